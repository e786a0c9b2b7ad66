//! The interfaces: what each can do, and its entry in the maps.

pub(super) mod abilities;
pub(super) mod ports;
