//! Multicast forwarding. A group's route becomes [`plans`], which point to [`lists`] of outputs.

pub(super) mod lists;
pub(super) mod path_change;
pub(super) mod plans;
pub(super) mod sources;
pub(super) mod spread;
pub(super) mod standby;
