//! Compiles each group's route into plans, and swaps them in without a moment in which none holds.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::ops::Bound;
use std::rc::Rc;

use anyhow::{Context, Result, ensure};
use aya::maps::{Array, HashMap, MapData};
use roamcast_abi::{self as abi, Address, FlowKey, GroupCounters, GroupState, Plan, Queue};
use roamcast_config::{Config, DataplaneConfig};
use roamcast_protocol::forwarding::{
    self, Feed, FeedRole, FeedRoute, GroupRoute, Hop, LANES, Outputs, Recording, Target, Ttl,
};
use roamcast_protocol::view::Table;
use roamcast_wire::SourceFilter;

use super::lists::{List, Lists};
use super::path_change;
use super::spread::Spread;
use super::standby::Standby;
use crate::dataplane::devices::ports::Ports;
use crate::dataplane::hops::Hops;
use crate::dataplane::maps::counters::{GroupTraffic, Paged, PastTotals};
use crate::dataplane::maps::hints::Hints;
use crate::dataplane::maps::pool::Pool;
use crate::dataplane::programs::Programs;
use crate::network::Network;

pub(crate) struct Groups {
    /// Boxed, since about half of a map's slots stay empty.
    groups: BTreeMap<Option<IpAddr>, Box<Group>>,
    /// Groups whose plans are not what their route says, or hold only for a change of path.
    outdated: BTreeSet<Option<IpAddr>>,
    pub(crate) lists: Lists,
    cpus_per_group: usize,
    slots: Pool,
    plan_indices: Pool,
    flow_count: usize,
    flow_limit: usize,
    flows: HashMap<MapData, FlowKey, u32>,
    hints: Hints,
    plans: Array<MapData, Plan>,
    states: Array<MapData, GroupState>,
    counters: Paged<GroupCounters>,
    /// The traffic of groups that are gone.
    past: PastTotals<IpAddr, GroupTraffic>,
}

struct Group {
    slot: u32,
    route: GroupRoute,
    spread: Spread,
    /// The index and content of each plan in force. Boxed, since a map of two allocates room for eleven.
    plans: BTreeMap<FlowKey, (u32, Box<Plan>)>,
    /// The hops and the lists that the plans in force refer to.
    hops: Box<[u32]>,
    lists: Box<[Rc<List>]>,
}

/// What a group's new plans refer to.
#[derive(Default)]
struct References {
    hops: BTreeMap<Hop, u32>,
    lists: Vec<Rc<List>>,
}

/// The size of the plan array, with room for old plans to wait out their quarantine.
pub(crate) fn plan_capacity(limits: &DataplaneConfig) -> u32 {
    limits.flows + limits.flows / 4
}

pub(crate) fn slot_capacity(limits: &DataplaneConfig) -> u32 {
    Queue::UNICAST_SLOTS + limits.groups + limits.groups / 4 + 2
}

impl Groups {
    pub(crate) fn new(config: &Config, programs: &mut Programs) -> Result<Self> {
        let limits = &config.dataplane;
        Ok(Self {
            groups: BTreeMap::new(),
            outdated: BTreeSet::new(),
            lists: Lists::new(limits.outputs, programs)?,
            cpus_per_group: limits.cpus_per_group.min(programs.workers) as usize,
            slots: Pool::new("groups", Queue::UNICAST_SLOTS..slot_capacity(limits)),
            plan_indices: Pool::new("flows", 1..plan_capacity(limits)),
            flow_count: 0,
            flow_limit: limits.flows as usize,
            flows: programs.take("FLOWS")?,
            hints: Hints(programs.take("FLOW_HINTS")?),
            plans: programs.take("PLANS")?,
            states: programs.take("GROUP_STATES")?,
            counters: Paged::take(programs, "GROUP_COUNTERS")?,
            past: PastTotals::default(),
        })
    }

    pub fn route(&self, group: IpAddr) -> &[FeedRoute] {
        self.groups.get(&Some(group)).map(|group| group.route.as_slice()).unwrap_or_default()
    }

    /// How many datagrams each lane has brought.
    pub fn lane_counts(&self, group: IpAddr) -> [u64; LANES] {
        let received = self.groups.get(&Some(group)).map(|group| self.counters.read(group.slot).received);
        std::array::from_fn(|lane| received.map_or(0, |received| received[lane].packets))
    }

    /// The groups from the one after `last`, or from the first.
    pub fn after(&self, last: Option<IpAddr>) -> impl Iterator<Item = IpAddr> {
        self.groups.range((Bound::Excluded(last), Bound::Unbounded)).filter_map(|(address, _)| *address)
    }

    pub fn traffic_of(&self, group: IpAddr) -> GroupTraffic {
        self.groups.get(&Some(group)).map(|group| self.counters.read(group.slot).into()).unwrap_or_default()
    }

    pub fn traffic(&self) -> BTreeMap<IpAddr, GroupTraffic> {
        let mut traffic = self.past.totals();
        for (address, group) in self.groups.iter().filter_map(|(address, group)| Some(((*address)?, group))) {
            *traffic.entry(address).or_default() += self.counters.read(group.slot).into();
        }
        traffic
    }

    /// On failure the old plans stay in force, and [`Groups::retry`] tries again.
    pub(crate) fn set(
        &mut self,
        address: Option<IpAddr>,
        route: GroupRoute,
        hops: &mut Hops,
        ports: &Ports,
        network: &mut Network,
    ) -> Result<()> {
        let mut group = match self.groups.remove(&address) {
            Some(group) => group,
            None => self.open()?.into(),
        };
        let mut held = References::default();
        let acquired = held.acquire_hops(&route, hops, ports, network);
        // Workers that share a transmit queue would overflow its ring.
        let queues = |target: &Target| {
            Some(ports.find(hops.get(&target.hop)?.1.value.ifindex)?.1.state.capabilities.queues as usize)
        };
        group.spread.follow(&group.route, &route, |target| self.cpus_per_group.min(queues(target).unwrap_or(1)));
        group.route = route;
        group.route.shrink_to_fit();
        let outcome = acquired
            .and_then(|()| self.compile(address, &group, &mut held, hops, ports))
            .and_then(|plans| self.install(&mut group, plans));
        let (mut unused_hops, mut unused_lists) = (held.hops.into_values().collect(), held.lists.into());
        if outcome.is_ok() {
            std::mem::swap(&mut unused_hops, &mut group.hops);
            std::mem::swap(&mut unused_lists, &mut group.lists);
        }
        if outcome.is_err() || group.plans.values().any(|(_, plan)| plan.has(Plan::CHANGED_PATH)) {
            self.outdated.insert(address);
        } else {
            self.outdated.remove(&address);
        }
        unused_lists.iter().for_each(|list| self.lists.release(list));
        unused_hops.into_iter().for_each(|hop| hops.release(hop));

        if group.route.is_empty() && group.plans.is_empty() {
            address.inspect(|address| self.past.add(*address, self.counters.read(group.slot).into()));
            self.slots.retire(group.slot, 1);
        } else {
            self.groups.insert(address, group);
        }
        outcome
    }

    pub(crate) fn mark_users(&mut self, moved: &BTreeSet<u32>) {
        let users = self.groups.iter().filter(|(_, group)| group.hops.iter().any(|hop| moved.contains(hop)));
        self.outdated.extend(users.map(|(address, _)| address));
    }

    pub(crate) fn mark_all(&mut self) {
        self.outdated.extend(self.groups.keys());
    }

    pub(crate) fn retry(&mut self, hops: &mut Hops, ports: &Ports, network: &mut Network) {
        for address in std::mem::take(&mut self.outdated) {
            let Some(route) = self.groups.get(&address).map(|group| group.route.clone()) else { continue };
            self.set(address, route, hops, ports, network)
                .unwrap_or_else(|error| log::debug!("{address:?} is still outdated: {error:#}"));
        }
    }

    /// Whether XDP leaves some feed of the group to TC for the sake of its outputs.
    pub fn needs_tc(&self, group: IpAddr) -> bool {
        self.groups
            .get(&Some(group))
            .is_some_and(|group| group.plans.values().any(|(_, plan)| plan.has(Plan::NEEDS_TC)))
    }

    pub(crate) fn standby(&self, address: IpAddr, term: u32) -> Option<Standby> {
        let group = self.groups.get(&Some(address))?;
        let Feed::Tunnel(tunnel) =
            group.route.iter().find(|feed_route| feed_route.role == FeedRole::Standby(term))?.feed
        else {
            return None;
        };
        Some(Standby {
            slot: group.slot,
            term,
            tunnel,
            primary_heard: self.states.get(&group.slot, 0).ok()?.primary_heard,
        })
    }

    /// The group's slot, if it has a standby feed and `route` has none.
    pub(crate) fn ends_standby(&self, address: Option<IpAddr>, route: &GroupRoute) -> Option<u32> {
        let has_standby =
            |route: &GroupRoute| route.iter().any(|feed_route| matches!(feed_route.role, FeedRole::Standby(_)));
        self.groups
            .get(&address)
            .filter(|group| has_standby(&group.route) && !has_standby(route))
            .map(|group| group.slot)
    }

    pub(crate) fn tables(&self) -> [Table; 2] {
        [Table { name: "flows", entries: self.flow_count, limit: self.flow_limit }, self.lists.table()]
    }

    fn open(&mut self) -> Result<Group> {
        let slot = self.slots.take(1)?;
        let cleared = self.counters.reset(slot).and_then(|()| Ok(self.states.set(slot, GroupState::default(), 0)?));
        cleared.inspect_err(|_| self.slots.retire(slot, 1))?;
        Ok(Group {
            slot,
            route: GroupRoute::new(),
            spread: Spread::default(),
            plans: BTreeMap::new(),
            hops: Box::default(),
            lists: Box::default(),
        })
    }

    /// One plan for each feed, and one more for each source that some output of that feed names.
    fn compile(
        &mut self,
        address: Option<IpAddr>,
        group: &Group,
        held: &mut References,
        hops: &Hops,
        ports: &Ports,
    ) -> Result<BTreeMap<FlowKey, Plan>> {
        let mut plans = BTreeMap::new();
        let sources_go_home = forwarding::sends_sources_home(&group.route);
        for feed_route in &group.route {
            let feed = feed(feed_route.feed, &held.hops)?;
            let sources: BTreeSet<IpAddr> =
                feed_route.outputs.iter().flat_map(|(_, filter)| filter.sources()).copied().collect();
            for source in sources.iter().copied().map(Some).chain([None]) {
                let admits = |filter: &SourceFilter| source.map_or(filter.is_exclude(), |source| filter.admits(source));
                let mut list = |outputs: &Outputs| {
                    let targets = outputs.iter().filter(|(_, filter)| admits(filter)).map(|(target, _)| target);
                    let (list, outputs) = self.lists.acquire(List::of(targets, &group.spread, hops, ports))?;
                    held.lists.push(list);
                    anyhow::Ok(outputs)
                };
                let outputs = list(&feed_route.outputs)?;
                let exclusive = list(&feed_route.exclusive)?;
                let key = FlowKey {
                    group: address.map_or(Address::NONE, Into::into),
                    source: source.map_or(Address::NONE, Into::into),
                    feed,
                };
                let mut plan = Plan { key, slot: group.slot, outputs, exclusive, ..policy(feed_route) };
                // XDP commits to a datagram before it knows which of the two lists it takes.
                let needs_tc = [outputs, exclusive].iter().any(|list| list.count != 0 && list.whole_batches == 0);
                plan.flags |= flags([
                    (Plan::HAS_SOURCES, source.is_none() && !sources.is_empty()),
                    (Plan::HAS_EXCLUSIVE, exclusive.count != 0),
                    (Plan::NEEDS_TC, needs_tc),
                    (Plan::SOURCES_GO_HOME, sources_go_home),
                ]);
                group.plans.get(&key).inspect(|(_, old)| path_change::note(old, &mut plan));
                plans.insert(key, plan);
            }
        }
        Ok(plans)
    }

    fn install(&mut self, group: &mut Group, plans: BTreeMap<FlowKey, Plan>) -> Result<()> {
        let added = plans.keys().filter(|key| !group.plans.contains_key(key)).count();
        ensure!(self.flow_count + added <= self.flow_limit, "the table of flows is full; see [limits]");
        let mut changed: Vec<&Plan> =
            plans.values().filter(|plan| group.plans.get(&plan.key).is_none_or(|(_, old)| **old != **plan)).collect();
        // The feeds in force must know of a new feed before it delivers, and a source must have its plan before the
        // plan for all others stops serving it.
        changed.sort_by_key(|plan| {
            (!group.plans.contains_key(&FlowKey { source: Address::NONE, ..plan.key }), plan.key.source.is_none())
        });

        let mut written = Vec::new();
        let prepared = changed.into_iter().try_for_each(|plan| {
            let index = self.plan_indices.take(1)?;
            written.push((index, *plan));
            anyhow::Ok(self.plans.set(index, plan, 0)?)
        });
        prepared.inspect_err(|_| written.iter().for_each(|(index, _)| self.plan_indices.retire(*index, 1)))?;

        for (index, plan) in written {
            // Only a kernel out of memory refuses this. Having no plan is then safer than one whose outputs are gone.
            let inserted = self.flows.insert(plan.key, index, 0).and_then(|()| self.hints.set(plan.key.hint(), index));
            self.flow_count += 1;
            if let Some(old) = group.plans.insert(plan.key, (index, plan.into())) {
                self.forget(old);
            }
            if let Err(error) = inserted {
                self.remove_plans(group, |_| true);
                return Err(error.into());
            }
        }
        self.remove_plans(group, |key| !plans.contains_key(key));
        Ok(())
    }

    fn remove_plans(&mut self, group: &mut Group, obsolete: impl Fn(&FlowKey) -> bool) {
        for (key, old) in group.plans.extract_if(.., |key, _| obsolete(key)) {
            self.flows.remove(&key).unwrap_or_else(|error| log::error!("cannot remove a flow: {error}"));
            self.forget(old);
        }
    }

    fn forget(&mut self, (index, plan): (u32, Box<Plan>)) {
        self.hints.withdraw(plan.key.hint(), index);
        self.plan_indices.retire(index, 1);
        self.flow_count -= 1;
    }
}

impl References {
    /// Acquires the hops of the route's outputs and feeds.
    fn acquire_hops(
        &mut self,
        route: &GroupRoute,
        hops: &mut Hops,
        ports: &Ports,
        network: &mut Network,
    ) -> Result<()> {
        for feed_route in route {
            let feed_hop = feed_route.feed.hop();
            for hop in feed_route.outputs.iter().map(|(target, _)| target.hop).chain(feed_hop) {
                if let std::collections::btree_map::Entry::Vacant(entry) = self.hops.entry(hop) {
                    entry.insert(hops.acquire(hop, ports, network)?);
                }
            }
        }
        Ok(())
    }
}

fn feed(feed: Feed, hops: &BTreeMap<Hop, u32>) -> Result<abi::Feed> {
    Ok(match feed {
        Feed::Tree => abi::Feed::TREE,
        Feed::Local => abi::Feed::LOCAL,
        Feed::Visitor => abi::Feed::VISITOR,
        Feed::Replay => abi::Feed::REPLAY,
        Feed::Tunnel(_) | Feed::Uplink(_) => {
            abi::Feed::tunnel(*feed.hop().and_then(|hop| hops.get(&hop)).context("a feed has no hop")?)
        }
        Feed::Attachment { index, home_side: false } => abi::Feed::attachment(index.into()),
        Feed::Attachment { index, home_side: true } => abi::Feed::attachment(index.into()).home_side(),
    })
}

/// The part of a plan that is the same for every source.
fn policy(feed_route: &FeedRoute) -> Plan {
    let flags = flags([
        (Plan::KEEP, feed_route.keep),
        (Plan::ORIGIN, matches!(feed_route.feed, Feed::Local | Feed::Visitor)),
        (Plan::PRIMARY, feed_route.role == FeedRole::Primary),
        (Plan::RECORD, feed_route.recording != Recording::Off),
        (Plan::DIVERT, feed_route.recording == Recording::Divert),
    ]);
    let lane = feed_route.lane.unwrap_or(Plan::NO_LANE);
    Plan {
        standby_term: if let FeedRole::Standby(term) = feed_route.role { term } else { 0 },
        lane,
        informed: 1 << lane | feed_route.merged_with | feed_route.expected,
        merged_with: feed_route.merged_with,
        expected: feed_route.expected,
        ttl: match feed_route.ttl {
            Ttl::Decrement => abi::Ttl::DECREMENT,
            Ttl::One => abi::Ttl::ONE,
            Ttl::Keep => abi::Ttl::KEEP,
        },
        flags,
        ..Plan::default()
    }
}

fn flags<const N: usize>(flags: [(u16, bool); N]) -> u16 {
    flags.iter().filter(|(_, is_set)| *is_set).map(|(flag, _)| flag).sum()
}
