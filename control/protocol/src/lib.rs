//! What agents and nodes do, as state machines with no sockets, clock or threads.
//!
//! A driver feeds a [`StateMachine`] [`Event`]s and the time, and carries out the [`Action`]s that it
//! then polls. Given the same inputs and seed, a state machine always does the same.
#![forbid(unsafe_code)]

pub mod agent;
pub mod config;
mod context;
mod event;
pub mod forwarding;
mod interface;
pub mod journal;
mod machine;
mod membership;
pub mod node;
mod pim;
pub mod provisioned;
mod replay;
mod silence;
pub mod stored;
mod time;
pub mod view;

pub use context::{Rejection, ReplayStats, Stats};
pub use event::{Action, Event, Listeners, Presence, Recorded};
pub use interface::{InterfaceId, InterfaceState, Route, Routes};
pub use machine::StateMachine;
pub use pim::PimConfig;
pub use replay::Datagram;
pub use time::{Now, RateLimit, Time};
