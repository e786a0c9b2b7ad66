//! What agents and nodes do, as state machines with no sockets, clock or threads.
//!
//! A driver feeds a [`Machine`] [`Event`]s and the time, and carries out the [`Action`]s that it
//! then polls. Given the same inputs and seed, a machine always does the same.
#![forbid(unsafe_code)]

pub mod agent;
pub mod config;
mod context;
mod event;
pub mod forwarding;
pub mod journal;
mod membership;
pub mod memory;
pub mod node;
mod pim;
mod time;
pub mod view;

pub use context::{Rejection, Stats};
pub use event::{Action, Event, InterfaceId, InterfaceState, Listeners};
pub use pim::{PimConfig, Route};
pub use time::{Now, RateLimit, Time};

/// An agent or a node.
pub trait Machine {
    fn handle(&mut self, now: Now, event: Event);

    /// Runs the timers that are due, and returns all that is to be done, in order. Forwarding changes
    /// come before the messages that make others rely on them.
    fn poll(&mut self, now: Now) -> Vec<Action>;

    /// When [`Machine::poll`] is next needed if no event comes first.
    fn deadline(&self) -> Option<Time>;

    /// Takes leave of neighbours and peers. One more poll yields the farewells.
    fn shut_down(&mut self, now: Now);

    /// Takes over from a predecessor, or from none, once it has been told of its interfaces. From then on it
    /// keeps track for [`Machine::changes`].
    fn restore(&mut self, now: Now, legacy: memory::Legacy);

    /// The records that have changed since the last call. They are to be stored before a poll's messages are sent.
    fn changes(&mut self) -> Vec<memory::Record>;

    /// Every record.
    fn recall(&self) -> Box<dyn Iterator<Item = memory::Record> + '_>;

    fn view(&self) -> &dyn view::View;
}
