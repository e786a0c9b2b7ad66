//! Scenarios that need a distribution's kernel and other people's routers. `cargo xtask test --vm` supplies both,
//! and they fail without.

#[macro_use]
#[path = "../runs.rs"]
#[expect(unused_macros, reason = "shared with the ordinary scenarios")]
mod runs;

#[path = "../bursts.rs"]
#[expect(dead_code, reason = "shared with the ordinary scenarios")]
mod bursts;
#[path = "../deliveries.rs"]
#[expect(dead_code, reason = "shared with the ordinary scenarios")]
mod deliveries;
#[path = "../endpoints.rs"]
#[expect(dead_code, reason = "shared with the ordinary scenarios")]
mod endpoints;
#[path = "../ffmpeg.rs"]
mod ffmpeg;
#[path = "../ip_fragment.rs"]
#[expect(dead_code, reason = "shared with the ordinary scenarios")]
mod ip_fragment;
#[path = "../packets.rs"]
#[expect(dead_code, reason = "shared with the ordinary scenarios")]
mod packets;
#[path = "../point_to_point.rs"]
mod point_to_point;
#[path = "../support.rs"]
#[expect(dead_code, reason = "shared with the ordinary scenarios")]
mod support;

mod air;
mod bonds;
mod frr;
mod igmpproxy;
mod kernel_tunnels;
mod network;
mod nics;
mod pim_dm;
mod pimd;
mod pppoe;
mod qdiscs;
mod queue;
mod veths;
mod vlans;
mod vrfs;
mod wifi;
mod wireguard;
