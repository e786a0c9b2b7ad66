//! Links, addresses, routes, neighbours and the firewall's rules.

mod address;
mod link;
mod monitor;
mod nexthop;
pub mod nftables;
mod own;
mod qdisc;
mod raw;
mod route;
mod socket;
mod wifi;
mod xdp;

pub use link::{Link, LinkChange, NewLink, POINT_TO_POINT};
pub use monitor::{Change, Monitor};
pub use own::Own;
pub use route::{Neighbour, Route};
pub use socket::{Netlink, Vrf};
pub use wifi::{WifiEvent, WifiMonitor};
pub use xdp::XdpFeatures;
