//! From the file's tables to a configuration: defaults, ranges, and what must not contradict itself.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::net::{IpAddr, Ipv4Addr};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use bytesize::ByteSize;
use ipnet::IpNet;
use roamcast_protocol::config::{AgentConfig, DEFAULT_MAX_SKEW, Limits, LinkRoles, NodeConfig};
use roamcast_protocol::{InterfaceId, PimConfig};
use roamcast_wire::Family;
use roamcast_wire::auth::{Keys, Security};
use toml::Spanned;

use super::check::{Fault, duration, fault, group_range, millis, number, only_in, same_family, seconds};
use super::file::{self, File, Keyed};
use super::model::{Config, DEFAULT_RUN_DIR, DataplaneConfig, Role, SpeedSource};
use super::values::{Delivery, InterfaceName, LinkRole, Number, Value};
use super::{address, keys, routing, upstreams};

/// Half of the dataplane's interface table, which keeps its probes short.
const MAX_INTERFACES: usize = 512;
/// A walking speed, in metres a second.
const WALKING_SPEED: f64 = 2.0;
const MAX_MTU: u32 = 65_535;
/// The most listeners of a group that get a copy each, unless the link says otherwise.
const UNICAST_LISTENERS: u32 = 16;
const MAX_ENTRIES: u32 = 1 << 22;
const LONGEST_REPLAY: Duration = seconds(60);

pub(super) fn build(file: File, dir: &Path) -> Result<Config, Fault> {
    let max_skew = duration(&file.dataplane.max_skew, DEFAULT_MAX_SKEW, millis(10)..=seconds(10))?;
    let (role, interfaces) = match (&file.agent, &file.node) {
        (Some(table), None) => {
            let names = [&table.uplink].into_iter().chain(table.link.iter().map(|link| &link.interface));
            let mut agent = agent(table, &file.limits, max_skew, dir)?;
            let uplinks = upstreams::apply(table, &mut agent)?;
            (Role::Agent(agent.into()), interface_names(names.chain(uplinks))?)
        }
        (None, Some(table)) => {
            let node = NodeConfig { max_skew, history_limit: history_limit(&file.limits)?, ..node(table, dir)? };
            (Role::Node(node.into()), interface_names(table.interfaces.get_ref().iter())?)
        }
        (Some(_), Some(node)) => {
            return Err(fault(&node.home_address, "a daemon is an [agent] or a [node]; remove one of the two tables"));
        }
        (None, None) => {
            return Err(Fault(Some(0..0), "the file sets up nothing; add an [agent] or a [node] table".to_owned()));
        }
    };
    let mut config = Config {
        cluster: None,
        speed: file.node.as_ref().and_then(|node| node.speed.as_ref()).map(speed_source).transpose()?,
        dataplane: dataplane(&file, &role, max_skew)?,
        run_dir: dir.join(file.run_dir.unwrap_or(DEFAULT_RUN_DIR.into())),
        state_dir: dir.join(file.state_dir.unwrap_or("/var/lib/roamcast".into())),
        metrics: file.metrics.listen.map_or(Some((Ipv4Addr::LOCALHOST, 9434).into()), |listen| listen.0),
        interfaces,
        role,
    };
    config.make_room(0);
    let agent = config.agent().map(Arc::as_ref);
    Ok(Config { cluster: file.cluster.as_ref().map(|table| table.build(agent, dir)).transpose()?, ..config })
}

fn agent(table: &file::Agent, limits: &file::Limits, max_skew: Duration, dir: &Path) -> Result<AgentConfig, Fault> {
    let mut agent = AgentConfig::new(address::of_agent(table)?);
    if let Some(own) = table.node.iter().find(|node| node.home_address.get_ref().0 == agent.address) {
        return Err(fault(&own.home_address, "this is the agent's own address; give the node one on its home link"));
    }
    agent.strategy = table.strategy.map_or(agent.strategy, |strategy| strategy.0);
    let has = |link: &file::Link, role: LinkRole| link.roles.iter().any(|listed| listed.0 == role);
    agent.links = table
        .link
        .iter()
        .map(|link| LinkRoles { home: has(link, LinkRole::Home), foreign: has(link, LinkRole::Foreign) })
        .collect();
    let family = agent.family();
    for host in table.node.iter().chain(&table.visitor) {
        let address = host.home_address.get_ref().0;
        same_family(family, &host.home_address, address)?;
        agent.names.extend(host.nai.as_ref().map(|nai| (address, nai.get_ref().0.0.clone())));
    }
    let ranges = table.range.iter().map(|range| &range.groups);
    for prefix in table.peer.iter().map(|peer| &peer.address).chain(&table.scoped_groups).chain(ranges) {
        same_family(family, prefix, prefix.get_ref().0.addr())?;
    }
    if let Some(nai) = table.visitor.iter().find_map(|visitor| visitor.nai.as_ref()) {
        return Err(fault(nai, "only a node's home agent checks its nai; remove it here"));
    }
    agent.nodes = keyring(&table.node, |node| &node.home_address, dir)?;
    agent.visitors = keyring(&table.visitor, |visitor| &visitor.home_address, dir)?;
    agent.peers = keyring(&table.peer, |peer| &peer.address, dir)?;
    for (peer, ranges) in table.peer.iter().filter_map(|peer| Some((&peer.address, peer.groups.as_ref()?))) {
        let allowed = agent.peer_groups.entry(peer.get_ref().0).or_default();
        for (count, range) in ranges.iter().enumerate() {
            same_family(family, range, range.get_ref().0.addr())?;
            allowed.push(group_range(range, count)?);
        }
    }
    for (id, link) in (1..).map(InterfaceId).zip(&table.link) {
        match (link.delivery.map(|delivery| delivery.0), &link.unicast_listeners) {
            (Some(Delivery::Unicast), most) => {
                _ = agent.unicast.insert(id, number(most, UNICAST_LISTENERS, 1..=1024)? as usize)
            }
            (_, Some(most)) => return Err(fault(most, "this is for delivery = \"unicast\"; add that, or remove this")),
            (_, None) => {}
        }
    }
    for (count, range) in table.scoped_groups.iter().enumerate() {
        agent.scoped.push(group_range(range, count)?);
    }
    for (count, range) in table.range.iter().enumerate() {
        let net = group_range(&range.groups, count)?;
        if agent.ranges.insert(net, range.strategy.0).is_some() {
            return Err(fault(&range.groups, format!("{net} is listed twice; remove one of the entries")));
        }
    }
    agent.advertisement_interval =
        duration(&table.advertisement_interval, agent.advertisement_interval, millis(20)..=seconds(1800))?;
    agent.max_lifetime = lifetime(family, &table.max_lifetime, agent.max_lifetime)?;
    agent.nat_keepalive = lifetime(family, &table.nat_keepalive, agent.nat_keepalive)?;
    // Peers are remembered for 30 s, which must outlast any message that could be replayed.
    agent.replay_window = duration(&table.replay_window, agent.replay_window, seconds(3)..=seconds(15))?;
    agent.peer_timeout = duration(&table.peer_timeout, agent.peer_timeout, millis(100)..=seconds(20))?;
    table.mom.apply(&mut agent)?;
    table.mma.apply(&mut agent)?;
    table.predictive.apply(&mut agent)?;
    table.locality.apply(&mut agent)?;
    let limit =
        |value: &Number, default: usize| number(value, default as u32, 1..=MAX_ENTRIES).map(|limit| limit as usize);
    agent.limits = Limits {
        nodes: number(&limits.nodes, MAX_ENTRIES, (agent.nodes.len() as u32).max(1)..=MAX_ENTRIES)? as usize,
        groups: limit(&limits.groups, agent.limits.groups)?,
        visitors: limit(&limits.visitors, agent.limits.visitors)?,
        listeners: limit(&limits.listeners, agent.limits.listeners)?,
        pending: limit(&limits.pending, agent.limits.pending)?,
        peers: limit(&limits.peers, agent.limits.peers)?,
        history: history_limit(limits)?,
    };
    agent.replay.longest = duration(&table.replay.longest, agent.replay.longest, Duration::ZERO..=LONGEST_REPLAY)?;
    let default_rate = (agent.replay.bits_per_second / 1_000_000) as u32;
    agent.replay.bits_per_second =
        1_000_000 * u64::from(number(&table.replay.mbit_per_second, default_rate, 1..=100_000)?);
    routing::apply(table, limit(&limits.sources, PimConfig::default().max_sources)?, &mut agent)?;
    agent.max_skew = max_skew;
    Ok(agent)
}

fn history_limit(limits: &file::Limits) -> Result<usize, Fault> {
    let Some(value) = &limits.history else { return Ok(Limits::default().history) };
    let (least, most) = (ByteSize::kib(64), ByteSize::gib(64));
    let size = Some(value.get_ref().0).filter(|size| (least..=most).contains(size));
    let size = size.and_then(|size| usize::try_from(size.as_u64()).ok());
    size.ok_or_else(|| fault(value, format!("it is out of range; use a size from {least} to {most}")))
}

fn node(table: &file::Node, dir: &Path) -> Result<NodeConfig, Fault> {
    let mut node =
        NodeConfig::new(table.home_address.get_ref().0.0, table.home_agent.get_ref().0, security(table, dir)?);
    let family = Family::of(node.home_address.addr());
    same_family(family, &table.home_agent, node.home_agent)?;
    table.foreign_agent.iter().try_for_each(|agent| same_family(family, &agent.address, agent.address.get_ref().0))?;
    node.interfaces = table.interfaces.get_ref().len();
    if node.interfaces == 0 {
        return Err(fault(&table.interfaces, "a node needs an interface to roam with; list one, such as [\"wlan0\"]"));
    } else if node.home_agent == node.home_address.addr() {
        return Err(fault(&table.home_agent, "this is the node's own address; use the home agent's agent.address"));
    }
    node.foreign_agents = keyring(&table.foreign_agent, |agent| &agent.address, dir)?;
    node.lifetime = lifetime(family, &table.lifetime, node.lifetime)?;
    node.reverse_tunnel = *only_in(Family::V4, family, &table.reverse_tunnel)?.unwrap_or(&node.reverse_tunnel);
    node.home_scope = table.home_scope.unwrap_or(node.home_scope);
    node.simultaneous_bindings = table.simultaneous_bindings.unwrap_or(node.simultaneous_bindings);
    node.force_udp = *only_in(Family::V4, family, &table.force_udp)?.unwrap_or(&node.force_udp);
    node.nai = table.nai.as_ref().map(|nai| nai.get_ref().0.0.clone()).or(node.nai);
    node.receive = only_in(Family::V6, family, &table.receive)?.and_then(|way| way.0);
    node.send = only_in(Family::V6, family, &table.send)?.map_or(node.send, |way| way.0);
    node.tunnel_membership =
        only_in(Family::V6, family, &table.tunnel_membership)?.map(|way| way.0).unwrap_or_default();
    node.join_tree = table.join_tree;
    let replay = duration(&table.replay, Duration::ZERO, Duration::ZERO..=LONGEST_REPLAY)?;
    node.replay = (replay >= millis(1)).then_some(replay);
    node.prediction = table.prediction.build()?;
    if table.speed.is_some() {
        node.prediction.speed_threshold.get_or_insert(WALKING_SPEED);
    } else if let Some(threshold) = &table.prediction.speed_threshold {
        return Err(fault(threshold, "the node does not know its speed; add speed.gpsd or speed.command"));
    }
    Ok(node)
}

fn speed_source(table: &Spanned<file::Speed>) -> Result<SpeedSource, Fault> {
    match table.get_ref() {
        file::Speed { gpsd: Some(address), command: None } => {
            let parsed = address.get_ref().parse().map(SpeedSource::Gpsd);
            parsed.map_err(|_| fault(address, "expected an address and a port, such as \"127.0.0.1:2947\""))
        }
        file::Speed { gpsd: None, command: Some(line) } if line.get_ref().trim().is_empty() => {
            Err(fault(line, "it is empty; name a program that prints the speed"))
        }
        file::Speed { gpsd: None, command: Some(line) } => Ok(SpeedSource::Command(line.get_ref().clone())),
        _ => Err(fault(table, "give either `gpsd` or `command`")),
    }
}

fn dataplane(file: &File, role: &Role, max_skew: Duration) -> Result<DataplaneConfig, Fault> {
    let (groups, hosts, hops) = match role {
        Role::Agent(agent) => {
            let AgentConfig { limits, links, pim, unicast, upstreams, .. } = agent.as_ref();
            // A visitor may have a scope beside its address.
            let hops = 2 * limits.visitors
                + limits.peers
                + links.len()
                + unicast.len() * limits.listeners
                + 3 * upstreams.len();
            ((limits.groups + pim.map_or(0, |pim| pim.max_sources)) as u32, limits.visitors, hops)
        }
        Role::Node(node) => (number(&file.limits.groups, 512, 1..=MAX_ENTRIES)?, 1, 8 * node.interfaces),
    };
    let address = match role {
        Role::Agent(agent) => agent.address,
        Role::Node(node) => node.home_address.addr(),
    };
    let least_mtu = if address.is_ipv4() { 576 } else { 1280 };
    let mom = file.agent.as_ref().map(|agent| &agent.mom);
    Ok(DataplaneConfig {
        mode: file.dataplane.mode.map(|mode| mode.0).unwrap_or_default(),
        max_skew,
        cpus_per_group: number(&file.dataplane.cpus_per_group, 8, 1..=255)?,
        tunnel_mtu: number(&file.dataplane.tunnel_mtu, MAX_MTU, least_mtu..=MAX_MTU)?,
        trace: file.dataplane.trace.as_ref().map(|group| one_group(Family::of(address), group)).transpose()?,
        standby_timeout: duration(mom.map_or(&None, |mom| &mom.standby_timeout), millis(50), millis(1)..=seconds(10))?,
        standby_cache: number(mom.map_or(&None, |mom| &mom.standby_cache), 64, 0..=1024)?,
        groups,
        flows: number(&file.limits.flows, (8 * groups).max(1024), 16..=8 * MAX_ENTRIES)?,
        outputs: number(&file.limits.outputs, (16 * groups).max(1024), 16..=16 * MAX_ENTRIES)?,
        dedup_entries: number(&file.limits.sightings, 160_000, 1..=16 * MAX_ENTRIES)?,
        nodes: file.limits.nodes.as_ref().filter(|_| file.agent.is_some()).map_or(0, |nodes| *nodes.get_ref()),
        other_hosts: hosts as u32,
        other_hops: hops as u32 + 16,
    })
}

fn one_group(family: Family, value: &Value<IpNet>) -> Result<IpAddr, Fault> {
    let prefix = value.get_ref().0;
    same_family(family, value, prefix.addr())?;
    if !prefix.addr().is_multicast() || prefix.prefix_len() != prefix.max_prefix_len() {
        return Err(fault(
            value,
            format!("name one multicast group, such as {}", family.pick("239.1.1.1", "ff0e::1:1")),
        ));
    }
    Ok(prefix.addr())
}

fn interface_names<'a>(values: impl Iterator<Item = &'a Value<InterfaceName>>) -> Result<Vec<String>, Fault> {
    let mut names: Vec<String> = Vec::new();
    for value in values {
        let name = &value.get_ref().0.0;
        if names.contains(name) {
            return Err(fault(
                value,
                format!("interface {name} is used twice; list each once, and the uplink as no link"),
            ));
        } else if names.len() == MAX_INTERFACES {
            return Err(fault(
                value,
                format!("there are more than {MAX_INTERFACES} interfaces; share them among several agents"),
            ));
        }
        names.push(name.clone());
    }
    Ok(names)
}

fn keyring<T: Keyed, K: Copy + Ord + Display>(
    entries: &[T],
    name: impl Fn(&T) -> &Value<K>,
    dir: &Path,
) -> Result<BTreeMap<K, Keys>, Fault> {
    let mut keyring: BTreeMap<K, Keys> = BTreeMap::new();
    for entry in entries {
        let address = name(entry).get_ref().0;
        let security = security(entry, dir)?;
        match keyring.get_mut(&address) {
            None => _ = keyring.insert(address, security.into()),
            Some(Keys { first, second: second @ None }) if first.spi != security.spi => *second = Some(security.into()),
            Some(Keys { second: None, .. }) => {
                let remedy = "remove one of the entries, or give a new key another SPI";
                return Err(fault(name(entry), format!("{address} is listed twice with one SPI; {remedy}")));
            }
            Some(_) => return Err(fault(name(entry), format!("{address} has two keys already; remove the oldest"))),
        }
    }
    Ok(keyring)
}

fn security(table: &impl Keyed, dir: &Path) -> Result<Security, Fault> {
    let keying = table.keying();
    let spi = keys::spi(*keying.spi.get_ref()).map_err(|message| fault(keying.spi, message))?;
    Ok(Security { spi, algorithm: keying.algorithm, key: keys::resolve(keying.key, keying.key_file, dir, keying.spi)? })
}

/// Checks a lifetime. On the wire, one second above the limit means for ever in IPv4, and IPv6 counts in fours.
fn lifetime(family: Family, value: &Option<Value<Duration>>, default: u16) -> Result<u16, Fault> {
    Ok(duration(value, seconds(default.into()), seconds(family.pick(1, 4))..=seconds(65_534))?.as_secs() as u16)
}
