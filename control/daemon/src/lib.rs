//! Drives a state machine against the real kernel.
//!
//! [`driver`] turns sockets and netlink into the state machine's events and carries out its actions,
//! [`dataplane`] keeps the BPF maps in step, and [`observe`] answers `/metrics` and `roamcast show`.
//! [`kernel_state`] and [`store`] are what a process leaves to the next.

mod clock;
mod dataplane;
mod driver;
mod kernel_state;
mod network;
pub mod observe;
mod privileges;
mod store;

pub use dataplane::rules_out_xdp;
pub use driver::{replace, run};
pub use kernel_state::clean_up;
