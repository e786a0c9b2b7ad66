//! The capabilities that the daemon needs.

use roamcast_linux::privileges::{self, BPF, NET_ADMIN, NET_RAW, PERFMON};

pub(crate) fn check() -> anyhow::Result<()> {
    let missing = privileges::missing(&[NET_ADMIN, NET_RAW, BPF, PERFMON]);
    anyhow::ensure!(
        missing.is_empty(),
        "roamcast loads BPF programs and changes routes: run it as root, or give it {}",
        missing.join(", ")
    );
    Ok(())
}
