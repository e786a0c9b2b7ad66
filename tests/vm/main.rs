//! Scenarios that need a distribution's kernel and other people's routers. `cargo xtask test --vm` supplies both,
//! and they fail without.

#[macro_use]
#[path = "../runs.rs"]
#[expect(unused_macros, reason = "shared with the ordinary scenarios")]
mod runs;

#[path = "../packets.rs"]
#[expect(dead_code, reason = "shared with the ordinary scenarios")]
mod packets;
#[path = "../support.rs"]
#[expect(dead_code, reason = "shared with the ordinary scenarios")]
mod support;

mod kernel_tunnels;
mod network;
mod pim_dm;
mod pimd;
mod qdiscs;
mod veths;
mod vlans;
