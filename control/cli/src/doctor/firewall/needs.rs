//! The packets that must pass the firewall of an agent or a node.
//!
//! They are few. The dataplane forwards before any hook of the IP stack, and the daemon reads IGMP, MLD, PIM and a
//! link's registrations from a packet socket, which comes before the firewall too.

use std::net::IpAddr;

use ipnet::IpNet;
use roamcast_daemon::observe::{Row, Topic};
use roamcast_linux::inspect;
use roamcast_linux::netlink::{Link, Netlink};
use roamcast_protocol::config::{AgentConfig, NodeConfig};
use roamcast_wire::{Family, PORT, ip};

use super::packet::{ICMPV6, IGMP, MOBILITY_HEADER, PIM, Packet, ROUTING_HEADER, State, UDP, Way};
use crate::doctor::finding::Status;
use crate::doctor::survey::{Survey, tap};

/// How many addresses of a prefix of peers are tried singly.
const SAMPLE: usize = 256;

pub struct Need<'a> {
    /// The packets, in words that follow "drops".
    pub what: String,
    pub consequence: &'static str,
    /// The finding's status if they are dropped.
    pub status: Status,
    pub test: Test<'a>,
}

pub enum Test<'a> {
    /// One of these must pass.
    Any(Vec<Packet<'a>>),
    /// Addresses of which only some are in use. To drop most of them is to list those, and to drop a few is a mistake.
    Sample(Vec<Packet<'a>>),
}

fn need<'a>(status: Status, what: String, consequence: &'static str, packet: Packet<'a>) -> Need<'a> {
    Need { what, consequence, status, test: Test::Any(vec![packet]) }
}

fn anywhere(family: Family) -> IpNet {
    IpNet::new_assert(family.unspecified(), 0)
}

fn addresses(rows: &[Row], key: &str) -> Vec<IpAddr> {
    rows.iter().filter_map(|row| row.get(key)?.as_str()?.parse().ok()).collect()
}

/// For a host that has no configuration yet, and may become an agent on any interface.
pub fn of_host(survey: &Survey) -> Vec<Need<'_>> {
    let links: Vec<&Link> = survey.interfaces().into_iter().filter_map(|name| survey.link(name)).collect();
    let registrations = |family: Family| {
        let any = anywhere(family);
        let packets = links.iter().map(|link| Packet::new(Way::In(link), any, any, UDP).with_ports(None, PORT));
        let what = format!("{family} UDP to port {PORT} of this host");
        Need { what, consequence: "no node can register", status: Status::Warn, test: Test::Any(packets.collect()) }
    };
    [Family::V4, Family::V6].into_iter().map(registrations).collect()
}

pub fn of_agent<'a>(survey: &'a Survey, agent: &AgentConfig) -> Vec<Need<'a>> {
    let mut needs = frames(survey, agent);
    if let Some(uplink) = survey.link(survey.interfaces()[0]) {
        needs.extend(peers(survey, agent, uplink));
        needs.extend(home_agent(survey, agent, uplink));
        needs.extend(tunnels(survey, agent, uplink));
    }
    needs.extend(sockets(survey, agent.family()));
    needs
}

pub fn of_node<'a>(survey: &'a Survey, node: &NodeConfig) -> Vec<Need<'a>> {
    let family = Family::of(node.home_agent);
    let mut needs = sockets(survey, family);
    let location = survey.status.as_ref().ok().and_then(|status| status.get("location")?.as_str());
    if matches!(location, Some("home" | "away")) {
        return needs;
    }
    let consequence = "the node cannot register there";
    for link in survey.interfaces().into_iter().filter_map(|name| survey.link(name)) {
        let any = anywhere(family);
        let request = Packet::new(Way::Frame(link), any, any, UDP).with_ports(None, PORT);
        // Only from a co-located address in IPv4 does a request go through a socket.
        let is_colocated = |(ifindex, own): &&(u32, IpNet)| {
            *ifindex == link.ifindex && family == Family::V4 && own.addr().is_ipv4() && *own != node.home_address
        };
        let request = survey.addresses.iter().find(is_colocated).map_or(request, |(_, own)| Packet {
            way: Way::Out(link),
            source: own.addr().into(),
            destination: node.home_agent.into(),
            ..request
        });
        needs.push(need(Status::Fail, format!("UDP to port {PORT} out of {}", link.name), consequence, request));
    }
    needs
}

/// What the agent sends as frames, which only an egress hook can drop.
fn frames<'a>(survey: &'a Survey, agent: &AgentConfig) -> Vec<Need<'a>> {
    let family = agent.family();
    let mut needs = Vec::new();
    for (index, name) in survey.interfaces().into_iter().enumerate() {
        let Some(link) = survey.link(name) else { continue };
        let frame = |protocol: u8| Packet::new(Way::Frame(link), anywhere(family), family.link_groups(), protocol);
        let mld_type = if index == 0 && agent.pim.is_none() { 143 } else { 130 };
        let membership =
            family.pick(frame(IGMP), Packet { extension: Some(0), ..frame(ICMPV6).with_icmp_type(mld_type) });
        let what = format!("{} out of {name}", family.pick("IGMP", "MLD"));
        needs.push(need(Status::Fail, what, "memberships there lapse", membership));
        if agent.pim.is_some() && agent.passive.iter().all(|passive| passive.0 != index) {
            needs.push(need(Status::Fail, format!("PIM out of {name}"), "no router there knows this one", frame(PIM)));
        }
    }
    needs
}

/// Registrations that are relayed and the protocol between agents, which both go from port 434 to port 434.
fn peers<'a>(survey: &'a Survey, agent: &AgentConfig, uplink: &'a Link) -> Vec<Need<'a>> {
    let consequence = "registrations and subscriptions fail";
    let own = IpNet::from(agent.address);
    let mut netlink = Netlink::open().ok();
    let mut link_to = |peer: IpNet| {
        let route = netlink.as_mut().and_then(|netlink| netlink.route_entry(peer.addr()).ok()?);
        route.and_then(|route| survey.links.iter().find(|link| link.ifindex == route.ifindex)).unwrap_or(uplink)
    };
    // An agent without nodes speaks first, so what it hears are replies.
    let state = if survey.some_node.is_none() { State::Established } else { State::New };
    let in_use =
        addresses(&survey.rows(Topic::Peers), "address").into_iter().filter(|peer| agent.peer(*peer).is_some());
    let mut needs = Vec::new();
    for prefix in agent.peers.keys().copied().chain(in_use.map(IpNet::from)).filter(|prefix| *prefix != own) {
        let link = link_to(prefix);
        let inward =
            |peer: IpNet| Packet { state, ..Packet::new(Way::In(link), peer, own, UDP).with_ports(Some(PORT), PORT) };
        let outward = |peer: IpNet| Packet::new(Way::Out(link), own, peer, UDP).with_ports(Some(PORT), PORT);
        let ways: [(&str, &dyn Fn(IpNet) -> Packet<'a>); 2] = [("from", &inward), ("to", &outward)];
        for (direction, packet) in ways {
            needs.push(need(
                Status::Fail,
                format!("UDP port {PORT} {direction} {prefix}"),
                consequence,
                packet(prefix),
            ));
            let hosts = prefix.hosts().take(SAMPLE).map(IpNet::from).filter(|host| *host != own);
            let what = format!("UDP port {PORT} {direction} some of {prefix}");
            needs.push(Need {
                what,
                consequence,
                status: Status::Warn,
                test: Test::Sample(hosts.map(packet).collect()),
            });
        }
    }
    needs
}

/// What passes between a home agent and nodes that may be anywhere.
fn home_agent<'a>(survey: &'a Survey, agent: &AgentConfig, uplink: &'a Link) -> Vec<Need<'a>> {
    let Some(node) = &survey.some_node else { return Vec::new() };
    let any = anywhere(agent.family());
    let own = IpNet::from(agent.address);
    let mut needs = Vec::new();
    if agent.family() == Family::V6 {
        let packet =
            Packet { extension: Some(ROUTING_HEADER), ..Packet::new(Way::Out(uplink), own, any, MOBILITY_HEADER) };
        let what = "the mobility header (protocol 135) from this host".to_owned();
        let status = if agent.peers.is_empty() { Status::Fail } else { Status::Warn };
        needs.push(need(status, what, "a node that registers by itself gets no acknowledgement", packet));
    } else {
        let request = Packet::new(Way::In(uplink), any, own, UDP).with_ports(None, PORT);
        let mut reply =
            Packet { way: Way::Out(uplink), source: own, destination: any, state: State::Established, ..request };
        reply.start.rotate_left(2);
        for (direction, packet) in [("to", request), ("from", reply)] {
            needs.push(need(
                Status::Fail,
                format!("UDP {direction} port {PORT} of this host"),
                "no node can register",
                packet,
            ));
        }
    }
    if let Some(tap) = survey.link(tap(agent.family())) {
        let packet = Packet::new(Way::Forward { from: tap, to: uplink }, (*node).into(), any, UDP);
        let what = format!("what is forwarded from {} to {}", tap.name, uplink.name);
        needs.push(need(Status::Warn, what, "nodes that are away can send no unicast", packet));
    }
    needs
}

/// What the tunnels need of the IP stack.
fn tunnels<'a>(survey: &'a Survey, agent: &AgentConfig, uplink: &'a Link) -> Vec<Need<'a>> {
    if survey.some_node.is_none() && agent.peers.is_empty() {
        return Vec::new();
    }
    let family = agent.family();
    let any = anywhere(family);
    let protocol = ip::tunnel_protocol(family).0;
    // A standard node's reports come through its tunnel, so its binding stays without groups.
    let awaits_reports = survey
        .rows(Topic::Bindings)
        .iter()
        .any(|row| row.get("groups").and_then(|groups| groups.as_array()).is_some_and(Vec::is_empty));
    let has_fragments = survey.rows(Topic::Counters).iter().any(|row| {
        row.get("name").is_some_and(|name| name == "roamcast_unmatched_fragments_total")
            && row.get("value").is_some_and(|value| value != 0)
    });
    let mut needs = vec![need(
        if awaits_reports || has_fragments { Status::Warn } else { Status::Ok },
        format!("IP-in-IP (protocol {protocol}) to this host"),
        "reports that nodes tunnel are lost, and so are tunnel packets that the kernel must reassemble",
        Packet::new(Way::In(uplink), any, agent.address.into(), protocol),
    )];
    if family == Family::V6 {
        let consequence = "tunnels find no next hop";
        for (way, kind, direction) in [(Way::Out(uplink), 135, "out of"), (Way::In(uplink), 136, "from")] {
            let packet = Packet::new(way, any, any, ICMPV6).with_icmp_type(kind);
            needs.push(need(
                Status::Fail,
                format!("neighbour discovery {direction} {}", uplink.name),
                consequence,
                packet,
            ));
        }
        let links = survey.interfaces().into_iter().skip(1).zip(&agent.links).filter(|(_, roles)| roles.foreign);
        for link in links.filter_map(|(name, _)| survey.link(name)) {
            let packet = Packet::new(Way::Forward { from: link, to: uplink }, any, any, protocol);
            let what = format!("IP-in-IP (protocol {protocol}) that is forwarded from {}", link.name);
            needs.push(need(Status::Warn, what, "visitors can send nothing through their home agents", packet));
        }
    }
    needs
}

/// The groups that this host's own sockets have joined. The kernel does not tell which socket has joined which.
fn sockets(survey: &Survey, family: Family) -> Vec<Need<'_>> {
    let bound = inspect::udp_sockets(family);
    let ports_of = |address: IpAddr| -> Vec<u16> {
        bound.iter().filter(|own| own.ip() == address && own.port() != PORT).map(|own| own.port()).collect()
    };
    let is_served = |link: &&Link| link.name == tap(family) || survey.interfaces().contains(&link.name.as_str());
    let joined = inspect::joined_groups(family).into_iter().filter(|(_, group)| !ip::is_link_local(*group));
    let need = |(ifindex, group): (u32, IpAddr)| {
        let link = survey.links.iter().filter(is_served).find(|link| link.ifindex == ifindex)?;
        let ports = Some(ports_of(group)).filter(|ports| !ports.is_empty());
        let datagram = Packet::new(Way::In(link), anywhere(family), group.into(), UDP);
        let ports = ports.unwrap_or_else(|| {
            let own = survey.status.as_ref().ok().and_then(|status| status.get("port")?.as_u64());
            ports_of(family.unspecified()).into_iter().filter(|port| Some(u64::from(*port)) != own).collect()
        });
        Some(Need {
            what: format!("UDP to {group} on {}", link.name),
            consequence: "the sockets that have joined it get nothing",
            status: Status::Fail,
            test: Test::Any(ports.into_iter().map(|port| datagram.with_ports(None, port)).collect()),
        })
    };
    joined.filter_map(need).collect()
}
