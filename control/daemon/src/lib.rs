//! Drives a protocol machine against the real kernel.
//!
//! [`driver`] turns sockets and netlink into the machine's events and carries out its actions,
//! [`dataplane`] keeps the BPF maps in step, and [`observe`] answers `/metrics` and `roamcast show`.

mod dataplane;
mod driver;
mod network;
pub mod observe;

pub use driver::run;
use roamcast_config as config;
