//! The one mistake in a configuration that shows only on its own host: a node outside the home links.
//!
//! It is a warning, since a home network may be virtual (RFC 5944 §1.6).

use std::net::IpAddr;
use std::path::Path;

use ipnet::IpNet;
use roamcast_config::{Config, Error, Role, check_homes};
use roamcast_linux::netlink::Netlink;

/// `None` also where it cannot be told: on another host than the agent's, or before each home link has a prefix.
pub fn warning(path: &Path, config: &Config) -> Option<Error> {
    let Role::Agent(agent) = &config.role else { return None };
    let mut netlink = Netlink::open().ok()?;
    let addresses = netlink.addresses().ok()?;
    addresses.iter().find(|(_, own)| own.addr() == agent.address)?;
    let is_usable = |net: &IpNet| match net.addr() {
        IpAddr::V4(_) => agent.address.is_ipv4(),
        IpAddr::V6(address) => agent.address.is_ipv6() && !address.is_unicast_link_local(),
    };
    let mut prefixes = Vec::new();
    for (name, _) in config.interfaces.iter().skip(1).zip(&agent.links).filter(|(_, link)| link.home) {
        let ifindex = netlink.link(name).ok()?.ifindex;
        let mut own = addresses.iter().filter(|(on, net)| *on == ifindex && is_usable(net)).map(|(_, net)| *net);
        prefixes.push(own.next()?);
        prefixes.extend(own);
    }
    let has_stray = agent.nodes.keys().any(|node| !prefixes.iter().any(|net| net.contains(node)));
    // Finding the node's line takes a second reading, which a pipe does not allow.
    (has_stray && !prefixes.is_empty() && path.is_file()).then(|| check_homes(path, &prefixes).err())?
}
