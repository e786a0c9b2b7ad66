//! What a strategy decides on, and what it decides.

use std::net::IpAddr;
use std::time::Duration;

use roamcast_wire::SourceFilter;

use crate::Time;
use crate::agent::multicast::demand::Demand;
use crate::agent::multicast::feeds::Feeds;
use crate::agent::peer::Peers;
use crate::config::AgentConfig;

/// One group at the time of its review.
#[derive(Clone, Copy)]
pub(crate) struct Inputs<'a> {
    pub now: Time,
    pub config: &'a AgentConfig,
    pub group: IpAddr,
    pub demand: &'a Demand,
    pub feeds: &'a Feeds,
    /// The sources that have been requested from the tree.
    pub upstream: &'a SourceFilter,
    pub peers: &'a Peers,
}

/// Where a strategy gets the visitors' datagrams from.
#[derive(Default)]
pub(crate) struct Choice {
    /// The agents that are to forward, the primary first.
    pub providers: Vec<IpAddr>,
    /// The agents that are to stand ready to forward.
    pub ready: Vec<IpAddr>,
    /// The tree is to be joined for the visitors.
    pub joins: bool,
    /// The tree is to be joined for as long as the providers are lost.
    pub falls_back: bool,
    /// The tree serves the visitors.
    pub native: bool,
    /// How often traffic is to be measured, if the choice depends on it.
    pub watch: Option<Duration>,
}
