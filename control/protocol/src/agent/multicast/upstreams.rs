//! Divides what a group wants of the tree among the uplinks and the upstream peers.
//!
//! A site, which is an agent that has this one as its upstream, never gets what comes from this agent's own upstream
//! peers, and never makes it ask them. So agents that name each other form no loop, of datagrams or of subscriptions.

use std::collections::BTreeMap;
use std::net::IpAddr;

use roamcast_wire::SourceFilter;

use super::feeds::FeedId;
use crate::InterfaceId;
use crate::agent::peer::{Peers, Reach};
use crate::config::AgentConfig;
use crate::config::upstream::{Way, split};

/// The sources to ask each feed for. [`FeedId::Tree`] is the uplink's.
pub(super) type Parts = BTreeMap<FeedId, SourceFilter>;

pub(super) fn divide(
    config: &AgentConfig,
    peers: &Peers,
    group: IpAddr,
    own: &SourceFilter,
    for_sites: &SourceFilter,
) -> Parts {
    let by_interfaces =
        |filter: &SourceFilter| split(config.upstreams.iter().filter(|rule| rule.is_interface()), group, filter);
    let mut ways =
        Vec::from_iter(split(config.upstreams.iter(), group, own).into_iter().chain(by_interfaces(for_sites)));
    let mut parts = Parts::new();
    while let Some((way, filter)) = ways.pop() {
        let mut ask = |feed: FeedId| parts.entry(feed).or_default().merge(&filter);
        match way {
            Way::Interface(InterfaceId::UPLINK) => ask(FeedId::Tree),
            Way::Interface(uplink) => ask(FeedId::Uplink(*uplink)),
            Way::Peers(providers) => {
                providers.iter().copied().map(FeedId::Peer).for_each(ask);
                // While none of them answers, an uplink may bring the group after all.
                if providers.iter().all(|peer| peers.reach(*peer) != Reach::Answers) {
                    ways.extend(by_interfaces(&filter));
                }
            }
        }
    }
    parts
}
