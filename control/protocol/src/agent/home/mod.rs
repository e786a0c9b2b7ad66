//! The home agent. [`registration`] checks and answers requests, and [`bindings`] holds the nodes that are [`away`].

mod away;
mod bindings;
pub(super) mod mobility_header;
pub(super) mod proxy_arp;
mod registration;
mod returns;

pub(super) use self::registration::{Home, Origin};
