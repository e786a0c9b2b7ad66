//! Ways to use a BPF map that several tables share.

pub(super) mod counters;
pub(super) mod fence;
pub(super) mod hints;
pub(super) mod inner_maps;
pub(super) mod pool;
pub(super) mod recent_drops;
