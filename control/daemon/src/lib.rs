//! Drives a protocol machine against the real kernel.
//!
//! [`driver`] turns sockets and netlink into the machine's events and carries out its actions,
//! [`dataplane`] keeps the BPF maps in step, and [`observe`] answers `/metrics` and `roamcast show`.
//! [`footprint`] and [`store`] are what a process leaves to the next.

mod dataplane;
mod driver;
mod footprint;
mod network;
pub mod observe;
mod store;

pub use dataplane::rules_out_xdp;
pub use driver::{replace, run};
pub use footprint::clean_up;
use roamcast_config as config;
use roamcast_linux::privileges::{self, BPF, NET_ADMIN, NET_RAW, PERFMON};
use roamcast_wire::Timestamp;

fn wall_clock() -> Timestamp {
    Timestamp::from_unix(std::time::UNIX_EPOCH.elapsed().unwrap_or_default())
}

fn check_privileges() -> anyhow::Result<()> {
    let missing = privileges::missing(&[NET_ADMIN, NET_RAW, BPF, PERFMON]);
    anyhow::ensure!(
        missing.is_empty(),
        "roamcast loads BPF programs and changes routes: run it as root, or give it {}",
        missing.join(", ")
    );
    Ok(())
}
