//! The kernel's routes to a source, for PIM.

use std::net::IpAddr;

use ipnet::IpNet;
use roamcast_protocol::{InterfaceId, Route, Routes};

use super::io::Io;

/// The route preference that PIM compares before the metrics. The kernel's routes have none.
const PREFERENCE: u32 = 101;

/// A route for each next hop that is on a configured interface.
pub(super) fn find(io: &mut Io, source: IpAddr) -> Routes {
    let paths = io.network.netlink.paths(source).unwrap_or_default();
    let on_link = connected(io, source);
    // This host, and a node that is away, send as if from the link that their address belongs to.
    if io.network.has_address(source) || paths.iter().any(|path| path.own) {
        return on_link.into_iter().collect();
    }
    let route = |path: &roamcast_linux::netlink::Route| {
        let (interface, _) = io.dataplane.ports.find(path.ifindex)?;
        let routed = Route {
            interface,
            next_hop: path.gateway,
            prefix_len: path.destination.prefix_len(),
            preference: PREFERENCE,
            metric: path.metric,
        };
        Some(on_link.filter(|direct| direct.interface == interface && path.gateway.is_none()).unwrap_or(routed))
    };
    paths.iter().filter_map(route).collect()
}

/// The route by the longest of the interfaces' own prefixes. It wins an assert against any other.
fn connected(io: &Io, source: IpAddr) -> Option<Route> {
    let devices = io.dataplane.ports.iter().filter_map(|(id, port)| Some((id, port.device.as_ref()?)));
    let prefixes = devices.flat_map(|(id, device)| device.state.addresses.iter().map(move |prefix| (id, prefix)));
    let holding = prefixes.filter(|(_, prefix)| prefix.contains(&source));
    let (interface, prefix) = holding.max_by_key(|(_, prefix): &(InterfaceId, &IpNet)| prefix.prefix_len())?;
    Some(Route { interface, next_hop: None, prefix_len: prefix.prefix_len(), preference: 0, metric: 0 })
}
