//! Links, addresses, routes and neighbours.

mod address;
mod link;
mod monitor;
mod own;
mod qdisc;
mod route;
mod socket;
mod xdp;

pub use link::{Link, LinkChange, NewLink, POINT_TO_POINT};
pub use monitor::{Change, Monitor};
pub use own::Own;
pub use route::{Neighbour, Route};
pub use socket::{Netlink, Vrf};
pub use xdp::XdpFeatures;
