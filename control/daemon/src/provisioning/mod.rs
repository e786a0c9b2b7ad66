//! Adding and removing an agent's nodes while it runs.

mod changes;
mod file;
mod order;

pub(crate) use self::changes::Roster;
pub(crate) use self::file::NodeFile;
pub use self::order::{BATCH, Order};
