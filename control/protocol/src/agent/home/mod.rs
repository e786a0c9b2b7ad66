//! The home agent. [`registration`] checks and answers each [`request`], [`tunnel`] settles how the node is reached,
//! and [`bindings`] holds the nodes that are [`away`].

mod announcements;
mod away;
mod bindings;
pub(super) mod mobility_header;
pub(super) mod proxy_arp;
mod registration;
mod request;
mod returns;
mod tunnel;

pub(super) use self::registration::Home;
pub(super) use self::request::{LastHop, Origin};
