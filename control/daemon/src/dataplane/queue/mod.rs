//! The queue that XDP sends through: its workers, and the batches that they broadcast.

pub(super) mod batches;
pub(super) mod fanouts;
pub(super) mod workers;
