//! Drives a state machine against the real kernel.
//!
//! [`driver`] turns sockets and netlink into the state machine's events and carries out its actions,
//! [`dataplane`] keeps the BPF maps in step, and [`observe`] answers `/metrics` and `roamcast show`.
//! [`kernel_state`] and [`store`] are what a process leaves to the next, and [`cluster`] what it leaves to another
//! machine. [`provisioning`] adds and removes nodes.

mod clock;
mod cluster;
mod dataplane;
mod driver;
mod filter;
mod kernel_state;
mod network;
pub mod observe;
mod privileges;
pub mod provisioning;
mod store;

pub use dataplane::rules_out_xdp;
pub use driver::{replace, run};
pub use kernel_state::clean_up;
