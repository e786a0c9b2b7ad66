//! The configuration of a state machine. The defaults here are the product's.

mod strategy;
pub mod upstream;

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use ipnet::IpNet;
use roamcast_wire::auth::{Keys, Security};
use roamcast_wire::membership::Version;
use roamcast_wire::{Family, SourceFilter, ip};

pub use self::strategy::{
    ForwarderChoice, Joining, LocalityConfig, MmaConfig, MomConfig, PredictionConfig, Redundancy, Selection,
    SourcePath, Strategy,
};
use self::upstream::{Upstream, Way};
use crate::forwarding::{FeedRoute, sends_sources_home};
use crate::{InterfaceId, PimConfig};

#[derive(Clone, Debug)]
pub struct AgentConfig {
    /// The agent's address. Every other address has the same family.
    pub address: IpAddr,
    pub strategy: Strategy,
    /// Ranges of groups that have another strategy.
    pub ranges: BTreeMap<IpNet, Strategy>,
    /// Link `n` here is interface `n + 1`; interface 0 is the uplink.
    pub links: Vec<LinkRoles>,
    /// The nodes whose home is here, by home address.
    pub nodes: BTreeMap<IpAddr, Keys>,
    /// The network access identifier that each of these nodes must send (RFC 2794, RFC 4283).
    pub names: BTreeMap<IpAddr, String>,
    /// The visitors that share a key with this agent, by home address.
    pub visitors: BTreeMap<IpAddr, Keys>,
    pub peers: BTreeMap<IpNet, Keys>,
    /// The only groups that the peers of an entry in `peers` may subscribe to. With no such list they may to all.
    pub peer_groups: BTreeMap<IpNet, Vec<IpNet>>,
    /// The interfaces that they name follow the links in number.
    pub upstreams: Vec<Upstream>,
    /// The links that send a copy to each listener, and up to how many listeners of a group.
    pub unicast: BTreeMap<InterfaceId, usize>,
    /// Groups that have meaning on one link alone.
    pub scoped: Vec<IpNet>,
    pub advertisement_interval: Duration,
    /// The longest registration, in seconds.
    pub max_lifetime: u16,
    /// How far a message's timestamp may be from this agent's clock.
    pub replay_window: Duration,
    /// How long another agent may leave an update unanswered. An update is sent at least twice as often.
    pub peer_timeout: Duration,
    /// Seconds between the keepalives of a node behind a NAT.
    pub nat_keepalive: u16,
    pub mom: MomConfig,
    pub mma: MmaConfig,
    /// Under `predictive`, a longer expected stay makes the agent join.
    pub stay_threshold: Duration,
    pub locality: LocalityConfig,
    pub membership: MembershipConfig,
    /// With `None`, the agent is a proxy below its uplink's router (RFC 4605).
    pub pim: Option<PimConfig>,
    /// The links on which PIM neither sends nor receives.
    pub passive: BTreeSet<InterfaceId>,
    pub limits: Limits,
    pub replay: ReplayConfig,
    /// The longest that one feed may lag another.
    pub max_skew: Duration,
}

#[derive(Clone, Copy, Debug)]
pub struct ReplayConfig {
    /// The longest outage that a node is granted. With zero, the agent keeps no history.
    pub longest: Duration,
    /// The most that all replays together send.
    pub bits_per_second: u64,
}

#[derive(Clone, Copy, Debug)]
pub struct LinkRoles {
    pub home: bool,
    pub foreign: bool,
}

/// The timers of RFC 9776 §8 and RFC 9777 §9.
#[derive(Clone, Copy, Debug)]
pub struct MembershipConfig {
    pub version: Version,
    pub robustness: u8,
    pub query_interval: Duration,
    pub query_response_interval: Duration,
    pub last_member_interval: Duration,
    /// A proxy serves a link's plain hosts only while it is the querier, as RFC 4605 §3 has it.
    pub only_querier_forwards: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// The most nodes, of the configuration and provisioned together.
    pub nodes: usize,
    pub groups: usize,
    pub visitors: usize,
    /// On each link, the most hosts that are remembered, and the most pairs of a host and a group.
    pub listeners: usize,
    /// The most registrations that await their home agent's reply.
    pub pending: usize,
    pub peers: usize,
    /// The most bytes of all groups' histories.
    pub history: usize,
}

#[derive(Clone, Debug)]
pub struct NodeConfig {
    pub interfaces: usize,
    pub home_address: IpNet,
    pub home_agent: IpAddr,
    pub security: Security,
    /// The foreign agents that share a key with this node, by care-of address.
    pub foreign_agents: BTreeMap<IpAddr, Keys>,
    /// The registration lifetime to ask for, in seconds.
    pub lifetime: u16,
    pub reverse_tunnel: bool,
    /// Ask for the home link's scoped groups and broadcasts.
    pub home_scope: bool,
    /// Hold a binding on each of two interfaces.
    pub simultaneous_bindings: bool,
    /// Tunnel in UDP from a co-located address even where no NAT is seen.
    pub force_udp: bool,
    /// Whether to ask each agent to join the tree, whatever the prediction.
    pub join_tree: Option<bool>,
    pub prediction: PredictionConfig,
    /// The longest outage that agents are to make up for.
    pub replay: Option<Duration>,
    /// The most bytes of the live stream that wait for a replay to end.
    pub history_limit: usize,
    /// The longest that one feed may lag another.
    pub max_skew: Duration,
    /// The node's network access identifier (RFC 2794, RFC 4283). The fields below it are for IPv6 only.
    pub nai: Option<String>,
    /// How multicast is received. With `None`, from the visited link's agent if any, and otherwise through the tunnel.
    pub receive: Option<MulticastPath>,
    pub send: MulticastPath,
    pub tunnel_membership: TunnelMembership,
}

/// Which way an IPv6 node's multicast takes while it is away.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MulticastPath {
    /// On the visited link, like any other host there.
    Local,
    /// Through the node's home agent.
    Tunnel,
}

/// How an IPv6 node tells its home agent which groups to tunnel.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum TunnelMembership {
    /// As a list in its binding updates.
    #[default]
    GroupList,
    Mld,
}

pub const DEFAULT_MAX_SKEW: Duration = Duration::from_millis(250);
const SOURCE_SPECIFIC: IpNet = IpNet::new_assert(IpAddr::V4(Ipv4Addr::new(232, 0, 0, 0)), 8);

impl AgentConfig {
    pub fn new(address: IpAddr) -> Self {
        Self {
            address,
            strategy: Strategy::default(),
            ranges: BTreeMap::new(),
            links: Vec::new(),
            nodes: BTreeMap::new(),
            names: BTreeMap::new(),
            visitors: BTreeMap::new(),
            peers: BTreeMap::new(),
            peer_groups: BTreeMap::new(),
            upstreams: Vec::new(),
            unicast: BTreeMap::new(),
            scoped: vec![Family::of(address).link_groups()],
            advertisement_interval: Duration::from_secs(1),
            max_lifetime: 300,
            replay_window: Duration::from_secs(7),
            peer_timeout: Duration::from_secs(2),
            nat_keepalive: 20,
            mom: MomConfig::default(),
            mma: MmaConfig::default(),
            stay_threshold: Duration::from_secs(10),
            locality: LocalityConfig::default(),
            membership: MembershipConfig::default(),
            pim: None,
            passive: BTreeSet::new(),
            limits: Limits::default(),
            replay: ReplayConfig { longest: Duration::from_secs(10), bits_per_second: 400_000_000 },
            max_skew: DEFAULT_MAX_SKEW,
        }
    }

    pub fn family(&self) -> Family {
        Family::of(self.address)
    }

    /// The association of the longest prefix that holds `address`.
    pub fn peer(&self, address: IpAddr) -> Option<&Keys> {
        self.peer_entry(address).map(|(_, keys)| keys)
    }

    pub fn may_subscribe(&self, peer: IpAddr, group: IpAddr) -> bool {
        let ranges = self.peer_entry(peer).and_then(|(prefix, _)| self.peer_groups.get(prefix));
        ranges.is_none_or(|ranges| ranges.iter().any(|range| range.contains(&group)))
    }

    fn peer_entry(&self, address: IpAddr) -> Option<(&IpNet, &Keys)> {
        let host = IpNet::from(address);
        match self.peers.range(..=host).next_back()? {
            // Of nested prefixes, the longer sorts later.
            entry @ (prefix, _) if prefix.contains(&address) => Some(entry),
            _ => {
                std::iter::successors(Some(host), IpNet::supernet).find_map(|prefix| self.peers.get_key_value(&prefix))
            }
        }
    }

    /// The feeds beside the uplink that a group has when all its sources are wanted.
    pub fn most_feeds(&self, group: IpAddr) -> usize {
        let feeds = |way: &Way| match way {
            Way::Interface(uplink) => usize::from(*uplink != InterfaceId::UPLINK),
            Way::Peers(peers) => peers.len(),
        };
        let mut ways = upstream::split(self.upstreams.iter(), group, &SourceFilter::ANY);
        // The interfaces serve other sites, and stand in for peers that do not answer.
        ways.extend(upstream::split(
            self.upstreams.iter().filter(|rule| rule.is_interface()),
            group,
            &SourceFilter::ANY,
        ));
        ways.into_keys().map(feeds).sum()
    }

    /// Whether the interface leads to a tree, as against being a link.
    pub fn is_uplink(&self, interface: InterfaceId) -> bool {
        interface == InterfaceId::UPLINK || interface.0 > self.links.len()
    }

    /// Divides sources into those that come by the uplink, in which a strategy has a say, and those of other upstreams.
    pub(crate) fn divide_at_uplink(&self, group: IpAddr, filter: SourceFilter) -> [SourceFilter; 2] {
        if self.upstreams.is_empty() {
            return [filter, SourceFilter::NONE];
        }
        let mut parts = upstream::split(self.upstreams.iter(), group, &filter);
        [parts.remove(&Way::Interface(InterfaceId::UPLINK)).unwrap_or_default(), parts.values().collect()]
    }

    /// The strategy of the longest range that holds `group`.
    pub fn strategy_of(&self, group: IpAddr) -> Strategy {
        // Of nested prefixes, the longer sorts later.
        self.ranges.iter().rfind(|(range, _)| range.contains(&group)).map_or(self.strategy, |(_, strategy)| *strategy)
    }

    pub fn uses(&self, strategy: Strategy) -> bool {
        self.strategy == strategy || self.ranges.values().any(|other| *other == strategy)
    }

    /// Whether visitors' datagrams to `group`, which has this route, enter the tree here.
    pub fn encapsulates_sources(&self, group: IpAddr, route: &[FeedRoute]) -> bool {
        let ranges = self.encapsulated_ranges().filter(|(range, _)| range.contains(&group));
        ranges.max_by_key(|(range, _)| range.prefix_len()).is_some_and(|(_, does)| does) && !sends_sources_home(route)
    }

    /// The ranges of groups in which visitors' datagrams may enter the tree here; the longest decides. A scoped group
    /// must not leave its link, and the receivers of a source-specific group ask for the node's own address.
    pub fn encapsulated_ranges(&self) -> impl Iterator<Item = (IpNet, bool)> {
        let exempt = || self.scoped.iter().copied().chain([SOURCE_SPECIFIC]);
        let ranges = self.ranges.iter().map(|(range, strategy)| (*range, *strategy));
        let ranges = [(self.family().all_groups(), self.strategy)].into_iter().chain(ranges);
        let ranges = ranges.filter(move |(range, _)| !exempt().any(|exempt| exempt.contains(range)));
        let encapsulates =
            self.locality.sources == SourcePath::Encapsulate && self.address.is_ipv4() && self.pim.is_none();
        ranges
            .map(move |(range, strategy)| (range, encapsulates && strategy == Strategy::Locality))
            .chain(exempt().map(|range| (range, false)))
    }

    pub fn is_scoped(&self, group: IpAddr) -> bool {
        is_within(&self.scoped, group) || ip::is_link_local(group)
    }
}

impl NodeConfig {
    pub fn new(home_address: IpNet, home_agent: IpAddr, security: Security) -> Self {
        Self {
            interfaces: 1,
            home_address,
            home_agent,
            security,
            foreign_agents: BTreeMap::new(),
            lifetime: 60,
            reverse_tunnel: true,
            home_scope: false,
            simultaneous_bindings: true,
            force_udp: false,
            join_tree: None,
            prediction: PredictionConfig::default(),
            replay: None,
            history_limit: Limits::default().history,
            max_skew: DEFAULT_MAX_SKEW,
            nai: home_agent.is_ipv6().then(|| home_address.addr().to_string().replace(':', "-")),
            receive: None,
            send: MulticastPath::Tunnel,
            tunnel_membership: TunnelMembership::default(),
        }
    }

    pub fn family(&self) -> Family {
        Family::of(self.home_agent)
    }
}

impl MembershipConfig {
    /// Timers for links whose members depart without a leave. The response time is the least of RFC 6636 §4.2.
    pub fn mobile() -> Self {
        let query_interval = Duration::from_secs(10);
        let query_response_interval = Duration::from_secs(5);
        Self { query_interval, query_response_interval, ..Self::default() }
    }
}

impl Default for MembershipConfig {
    fn default() -> Self {
        Self {
            version: Version::V3,
            robustness: 2,
            query_interval: Duration::from_secs(125),
            query_response_interval: Duration::from_secs(10),
            last_member_interval: Duration::from_secs(1),
            only_querier_forwards: false,
        }
    }
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            nodes: 1 << 22,
            groups: 4096,
            visitors: 4096,
            listeners: 4096,
            pending: 1024,
            peers: 2048,
            history: 64 << 20,
        }
    }
}

pub(crate) fn is_within(ranges: &[IpNet], group: IpAddr) -> bool {
    ranges.iter().any(|range| range.contains(&group))
}
