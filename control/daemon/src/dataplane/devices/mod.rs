//! The interfaces: what each can do, and its entry in the maps.

pub(super) mod capabilities;
pub(super) mod ports;
