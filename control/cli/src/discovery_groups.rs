//! The groups on which devices look for each other. They are meant for one site, but routers forward them like any other.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use roamcast_config::{Config, Role};

const GROUPS: [(&str, IpAddr); 5] = [
    ("SSDP", IpAddr::V4(Ipv4Addr::new(239, 255, 255, 250))),
    ("SLP", IpAddr::V4(Ipv4Addr::new(239, 255, 255, 253))),
    ("SSDP", site_local(0xc)),
    ("SLP", site_local(0x116)),
    ("mDNS", site_local(0xfb)),
];

pub struct Leak {
    pub detail: String,
    pub remedy: String,
}

const fn site_local(id: u16) -> IpAddr {
    IpAddr::V6(Ipv6Addr::new(0xff05, 0, 0, 0, 0, 0, 0, id))
}

/// `None` if no such group would leave an agent's links by its uplink.
pub fn leak(config: &Config) -> Option<Leak> {
    let Role::Agent(agent) = &config.role else { return None };
    let [uplink, _, ..] = config.interfaces.as_slice() else { return None };
    let open =
        GROUPS.iter().filter(|(_, group)| group.is_ipv4() == agent.address.is_ipv4() && !agent.is_scoped(*group));
    let open: Vec<String> = open.map(|(protocol, group)| format!("{protocol} ({group})")).collect();
    let range = agent.family().pick("239.255.0.0/16", "ff05::/16");
    (!open.is_empty()).then(|| Leak {
        detail: format!("what hosts send to {} can leave by the uplink {uplink}", open.join(", ")),
        remedy: format!("unless that is meant, put \"{range}\" in agent.scoped-groups"),
    })
}
