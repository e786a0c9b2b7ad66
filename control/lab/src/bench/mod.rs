//! `roamcast bench`: the shipped programs, run by the real daemon, beside the baselines.
//!
//! ```text
//! generator ──veth──► agent ──veth──► sink        all on one core
//! ```

mod details;
mod dut;
mod frames;
mod generator;
mod network;
mod peers;
mod programs;
mod rounds;
pub mod scale;
mod search;
mod setup;
mod statistics;
mod takeover;
mod test_bed;
mod trial;

pub use details::Details;
pub use rounds::{Row, measure};
pub use setup::{Case, FULL_POLL, History, Path, Setup, Size, in_families, setups};
