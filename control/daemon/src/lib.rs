//! Drives a protocol machine against the real kernel.
//!
//! [`driver`] turns sockets and netlink into the machine's events and carries out its actions,
//! [`dataplane`] keeps the BPF maps in step, and [`observe`] answers `/metrics` and `roamcast show`.
//! [`footprint`] and [`store`] are what a process leaves to the next.

mod clock;
mod dataplane;
mod driver;
mod footprint;
mod network;
pub mod observe;
mod privileges;
mod store;

pub use dataplane::rules_out_xdp;
pub use driver::{replace, run};
pub use footprint::clean_up;
