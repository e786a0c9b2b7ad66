//! Addresses, forwarding and reverse-path filters.

use std::net::IpAddr;

use roamcast_config::Config;
use roamcast_linux::device::sysctl;
use roamcast_linux::netlink::Link;
use roamcast_wire::Family;

use super::finding::{Finding, Status, Verdict};
use super::survey::Survey;

pub fn check(survey: &Survey) -> Vec<Finding> {
    let links: Vec<&Link> = survey.interfaces().into_iter().filter_map(|name| survey.link(name)).collect();
    let mut findings = Vec::new();
    let vrf = |link: &Link| survey.vrf_of(link).map_or("default", |vrf| &vrf.name);
    if survey.config.is_some() && links.iter().any(|link| survey.vrf_of(link).is_some()) {
        findings.extend(links.iter().map(|link| same_vrf(link, vrf(link), vrf(links[0])).of("vrf", &link.name)));
    }
    if survey.family() == Some(Family::V6) {
        findings.extend(links.iter().map(|link| ipv6(link).of("ipv6", &link.name)));
    }
    if let Some(agent) = survey.agent() {
        let fixed = survey.config.as_ref().and_then(Config::fixed_address);
        findings.extend(fixed.map(|address| own_address(survey, address).of("address", address)));
        let names = survey.interfaces();
        let served = links.iter().filter(|link| names[1..1 + agent.links.len()].contains(&link.name.as_str()));
        findings.extend(served.map(|link| link_address(survey, link, agent.family()).of("address", &link.name)));
    }
    for family in survey.family().map_or(vec![Family::V4, Family::V6], |family| vec![family]) {
        findings.push(forwarding(survey, &links, family).of("forwarding", family));
    }
    // IPv6 has no such setting.
    if survey.family() != Some(Family::V6) {
        findings.extend(links.iter().map(|link| reverse_path(survey, link).of("reverse-path", &link.name)));
    }
    findings
}

fn same_vrf(link: &Link, vrf: &str, first: &str) -> Verdict {
    if vrf == first {
        return Verdict::ok(vrf);
    }
    let change = if first == "default" { "nomaster".to_owned() } else { format!("master {first}") };
    Verdict::fail(
        format!("it is in {vrf}, and the first interface in {first}"),
        format!("ip link set {} {change}", link.name),
    )
}

fn ipv6(link: &Link) -> Verdict {
    let setting = format!("ipv6/conf/{}/disable_ipv6", link.name);
    match sysctl(&setting).as_deref() {
        Some("0") => Verdict::ok("on"),
        Some(_) => Verdict::fail("it is turned off", assign(&[setting], 0)),
        None => Verdict::fail("the interface has none", "raise its MTU to 1280, or boot without ipv6.disable=1"),
    }
}

fn own_address(survey: &Survey, address: IpAddr) -> Verdict {
    let holder = survey.addresses.iter().find(|(_, own)| own.addr() == address);
    match holder.and_then(|(ifindex, _)| survey.links.iter().find(|link| link.ifindex == *ifindex)) {
        Some(link) => Verdict::ok(format!("on {}", link.name)),
        None if survey.config.as_ref().is_some_and(|config| config.cluster.is_some()) => {
            Verdict::ok("on no interface, so this member of the cluster stands by")
        }
        None => Verdict::fail("agent.address is on no interface", "add it with `ip address add`, or correct it"),
    }
}

fn link_address(survey: &Survey, link: &Link, family: Family) -> Verdict {
    let is_usable = |address: IpAddr| match address {
        IpAddr::V4(_) => family == Family::V4,
        IpAddr::V6(address) => family == Family::V6 && !address.is_unicast_link_local(),
    };
    match survey.addresses.iter().find(|(ifindex, own)| *ifindex == link.ifindex && is_usable(own.addr())) {
        Some((_, own)) => Verdict::ok(own),
        None => Verdict::fail(
            format!("the link has no {family} prefix"),
            format!("ip address add ADDRESS/LENGTH dev {}", link.name),
        ),
    }
}

fn forwarding(survey: &Survey, links: &[&Link], family: Family) -> Verdict {
    if survey.is_node() {
        return Verdict::ok("a node needs none");
    }
    let is_off = |setting: &String| sysctl(setting).is_none_or(|value| value == "0");
    let main = family.pick("ipv4/ip_forward", "ipv6/conf/all/forwarding").to_owned();
    let off: Vec<String> = match family {
        _ if is_off(&main) => vec![main],
        // In IPv4 the setting of the interface that a packet arrives on decides.
        Family::V4 => links.iter().map(|link| format!("ipv4/conf/{}/forwarding", link.name)).filter(is_off).collect(),
        Family::V6 => Vec::new(),
    };
    if off.is_empty() {
        return Verdict::ok("on");
    }
    // Without a configuration, this family may not be the one to be served.
    let status = if survey.config.is_some() { Status::Fail } else { Status::Warn };
    Verdict::new(status, "off, so an agent's nodes get no unicast", assign(&off, 1))
}

fn reverse_path(survey: &Survey, link: &Link) -> Verdict {
    let setting = format!("ipv4/conf/{}/rp_filter", link.name);
    // The kernel takes the higher of the two settings.
    match ["ipv4/conf/all/rp_filter", &setting].into_iter().filter_map(sysctl).max().as_deref() {
        Some("1") if survey.is_node() => Verdict::ok("strict; the node loosens it when it must"),
        Some("1") => Verdict::warn(
            "strict, so what a node sends from its home address without a reverse tunnel is dropped",
            assign(&[setting], 2),
        ),
        Some("2") => Verdict::ok("loose"),
        _ => Verdict::ok("off"),
    }
}

/// The command that assigns the settings, with slashes where a name has a dot, as a VLAN's does.
fn assign(settings: &[String], value: u8) -> String {
    let word = |setting: &String| {
        let name = format!("net/{setting}");
        format!("{}={value}", if name.contains('.') { name } else { name.replace('/', ".") })
    };
    format!(
        "sysctl -w {}, and keep that in /etc/sysctl.d",
        settings.iter().map(word).collect::<Vec<String>>().join(" ")
    )
}
