//! The `[[agent.upstream]]` tables.

use std::net::IpAddr;

use ipnet::IpNet;
use roamcast_protocol::InterfaceId;
use roamcast_protocol::config::AgentConfig;
use roamcast_protocol::config::upstream::{Upstream, Way};
use roamcast_protocol::forwarding::LANES;
use toml::Spanned;

use super::check::{Fault, fault, group_range, same_family};
use super::file;
use super::values::{InterfaceName, Value};

/// A group has a lane for each feed, and one is its uplink's.
const MAX_FEEDS: usize = LANES - 1;
const MAX_RULES: usize = 256;

/// Adds the rules to `agent`, and returns the further uplinks in the order of their numbers.
pub(super) fn apply<'a>(
    table: &'a file::Agent,
    agent: &mut AgentConfig,
) -> Result<Vec<&'a Value<InterfaceName>>, Fault> {
    let family = agent.family();
    let mut uplinks: Vec<&Value<InterfaceName>> = Vec::new();
    for entry in &table.upstream {
        if agent.pim.is_some() {
            return Err(fault(
                entry,
                "under PIM the routes decide where a source comes from; remove this, or `routing`",
            ));
        }
        let file::Upstream { groups, sources, peers, interface } = entry.get_ref();
        let way = match (peers, interface) {
            (Some(peers), None) => Way::Peers(self::peers(peers, agent)?),
            (None, Some(name)) if name.get_ref().0.0 == table.uplink.get_ref().0.0 => {
                Way::Interface(InterfaceId::UPLINK)
            }
            (None, Some(name)) => {
                let known = uplinks.iter().position(|other| other.get_ref().0.0 == name.get_ref().0.0);
                let place = known.unwrap_or(uplinks.len());
                uplinks.extend(known.is_none().then_some(name));
                Way::Interface(InterfaceId(1 + agent.links.len() + place))
            }
            _ => return Err(fault(entry, "give either `peers` or `interface`")),
        };
        let group = |range: &Value<IpNet>| {
            same_family(family, range, range.get_ref().0.addr()).and_then(|()| group_range(range, 0))
        };
        let source = |range: &Value<IpNet>| match range.get_ref().0 {
            net if net.addr().is_multicast() => Err(fault(range, format!("{net} is of groups, and not of sources"))),
            net => same_family(family, range, net.addr()).map(|()| net),
        };
        let sources = ranges(sources, IpNet::new_assert(family.unspecified(), 0), source)?;
        for groups in ranges(groups, family.all_groups(), group)? {
            for sources in sources.iter().copied() {
                if agent.upstreams.iter().any(|other| (other.groups, other.sources) == (groups, sources)) {
                    return Err(fault(entry, format!("{groups} from {sources} has an upstream already; remove one")));
                } else if agent.upstreams.len() == MAX_RULES {
                    return Err(fault(entry, format!("there are more than {MAX_RULES} pairs of ranges; merge some")));
                }
                agent.upstreams.push(Upstream { groups, sources, way: way.clone() });
            }
        }
        if agent.upstreams.iter().any(|rule| agent.most_feeds(rule.groups.addr()) > MAX_FEEDS) {
            let message = format!("a group would have more than {MAX_FEEDS} feeds beside the uplink; narrow `groups`");
            return Err(fault(entry, message));
        }
    }
    Ok(uplinks)
}

/// A list that is left out is `all`.
fn ranges(
    list: &Option<Spanned<Vec<Value<IpNet>>>>,
    all: IpNet,
    check: impl Fn(&Value<IpNet>) -> Result<IpNet, Fault>,
) -> Result<Vec<IpNet>, Fault> {
    match list {
        None => Ok(vec![all]),
        Some(list) if list.get_ref().is_empty() => Err(fault(list, "the list is empty; leave it out to mean all")),
        Some(list) => list.get_ref().iter().map(check).collect(),
    }
}

fn peers(list: &Spanned<Vec<Value<IpAddr>>>, agent: &AgentConfig) -> Result<Vec<IpAddr>, Fault> {
    if !(1..=MAX_FEEDS).contains(&list.get_ref().len()) {
        return Err(fault(list, format!("list 1 to {MAX_FEEDS} agents")));
    }
    let mut peers = Vec::new();
    for value in list.get_ref() {
        let peer = value.get_ref().0;
        if peer == agent.address || peers.contains(&peer) {
            return Err(fault(value, format!("{peer} is this agent, or is listed twice; remove it")));
        } else if agent.peer(peer).is_none() {
            return Err(fault(value, format!("{peer} shares no key with this agent; add an [[agent.peer]] for it")));
        }
        peers.push(peer);
    }
    Ok(peers)
}
