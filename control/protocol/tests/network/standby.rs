//! The member of a cluster that follows an agent's records, and takes its place.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use roamcast_protocol::agent::{Agent, is_followed};
use roamcast_protocol::config::TunnelMembership::{GroupList, Mld};
use roamcast_protocol::config::{AgentConfig, Strategy};
use roamcast_protocol::forwarding::{Hop, Tunnel};
use roamcast_protocol::stored::{Filter, Key, Record, Session, Snapshot, Subscription};
use roamcast_protocol::{Action, Event, InterfaceId, InterfaceState, StateMachine};
use roamcast_wire::link::Content;
use roamcast_wire::{Family, SourceFilter};

use crate::harness::{Id, Kernel, Network, Role, ms, secs};
use crate::topology::{address, group, guest_link, in_family, interface_state};

pub struct Standby {
    of: Id,
    agent: Agent,
    interfaces: Vec<Option<InterfaceState>>,
    followed: BTreeMap<Key, Record>,
    /// All that it has asked of its dataplane.
    actions: Vec<Action>,
}

impl Standby {
    pub fn new(net: &Network, of: Id) -> Self {
        let (host, now) = (&net.hosts[of], net.clocks(of));
        let Role::Agent(config) = &host.role else { panic!("{of} is no agent") };
        let agent = Agent::standby(AgentConfig::clone(config), now, 1);
        Self { of, agent, interfaces: vec![None; host.ports.len()], followed: BTreeMap::new(), actions: Vec::new() }
    }

    /// Takes in how the agent's links and records have changed since the last call.
    pub fn follow(&mut self, net: &Network) {
        let (stored, now) = (&net.hosts[self.of].stored, net.clocks(self.of));
        for (port, known) in self.interfaces.iter_mut().enumerate() {
            let state = interface_state(net.family, self.of, &net.hosts[self.of], port);
            if std::mem::replace(known, state.clone()) != state {
                self.agent.handle(now, Event::Interface(InterfaceId(port), state));
            }
        }
        let gone = self.followed.values().filter(|old| !stored.contains_key(&old.key())).map(|old| match *old {
            Record::Node(node, id, _) => Record::Node(node, id, None),
            Record::Subscription(peer, group, _) => Record::Subscription(peer, group, None),
            _ => unreachable!(),
        });
        let new = stored.values().filter(|new| is_followed(new.key()) && self.followed.get(&new.key()) != Some(new));
        let records = Vec::from_iter(gone.chain(new.cloned()));
        self.followed.extend(records.iter().map(|record| (record.key(), record.clone())));
        self.agent.handle(now, Event::Follow(records));
        loop {
            for action in self.agent.poll(now) {
                match action {
                    Action::Measure(group) => self.agent.handle(now, Event::Traffic(group, Default::default())),
                    Action::Group(..) | Action::Host(..) => self.actions.push(action),
                    other => panic!("a standby does {other:?}"),
                }
            }
            if self.agent.deadline().is_none_or(|deadline| deadline > now.time) {
                return;
            }
        }
    }

    /// With the records that a cluster shares.
    pub fn take_over(mut self, net: &mut Network) {
        self.follow(net);
        let is_given = |key: Key| matches!(key, Key::Peer(_) | Key::Visitor(_) | Key::Members(..) | Key::Replay(_));
        let records = net.hosts[self.of].stored.values().filter(|record| is_given(record.key())).cloned().collect();
        self.agent.restore(net.clocks(self.of), Snapshot { records, floor: None });
        net.replace(self.of, Box::new(self.agent), self.actions);
    }
}

#[test]
fn after_any_time_it_has_the_forwarding_ready_and_keeps_it() {
    for (family, membership) in [(Family::V4, GroupList), (Family::V6, GroupList), (Family::V6, Mld)] {
        for strategy in [Strategy::Mom, Strategy::Bidirectional] {
            let mut net = Network::of(family, 1);
            let [home, first, second] = [(); 3].map(|()| net.agent(|config| config.strategy = strategy));
            [first, second].into_iter().for_each(|foreign| net.hosts[foreign].on_tree = false);
            let node = net.node(home, |config| config.tunnel_membership = membership);
            let (group, mut standby) = (in_family(family, group(1)), Standby::new(&net, home));
            net.listen(node, group, SourceFilter::ANY);
            for foreign in [first, second] {
                net.move_to(node, guest_link(foreign));
                net.run_checking(secs(400), |net| standby.follow(net));
            }
            let before = (net.hosts[home].kernel.groups.clone(), net.hosts[home].kernel.hosts.clone());
            let is_served = |net: &Network| assert!(net.receives(node, group, net.sending[0]), "at {:?}", net.now);
            is_served(&net);

            standby.take_over(&mut net);
            assert_eq!((net.hosts[home].kernel.groups.clone(), net.hosts[home].kernel.hosts.clone()), before);
            is_served(&net);
            net.run_checking(secs(400), is_served);
        }
    }
}

#[test]
fn what_ends_at_the_moment_of_the_takeover_runs_out_afterwards() {
    let mut net = Network::new(1);
    let [home, foreign] = net.agents();
    let (node, mut standby) = (net.visitor(home, foreign), Standby::new(&net, home));
    net.listen(node, group(1), SourceFilter::ANY);
    net.run_checking(secs(100), |net| standby.follow(net));
    [node, foreign].into_iter().for_each(|id| net.crash(id));
    standby.take_over(&mut net);
    assert!(net.tunnels(home, foreign));
    net.run(secs(100));
    net.assert_empty(home);
}

#[test]
fn it_tells_the_home_link_where_the_nodes_are() {
    let mut net = Network::new(1);
    let [home, foreign] = net.agents();
    let mut standby = Standby::new(&net, home);
    (0..3).for_each(|_| _ = net.visitor(home, foreign));
    net.run_checking(secs(5), |net| standby.follow(net));
    net.frames = Some(Vec::new());
    standby.take_over(&mut net);
    net.run(ms(1000));
    let announcements =
        net.frames.iter().flatten().filter(|(id, frame)| *id == home && matches!(frame.content, Content::Arp(_)));
    assert_eq!(announcements.count(), 3 * 3);
}

#[test]
fn a_sites_tunnel_leads_to_its_nat() {
    let mut net = Network::new(1);
    let [home, site] = net.agents();
    let (peer, nat) = (address(site).into(), SocketAddr::from(([203, 0, 113, 7], 4000)));
    let subscription =
        Subscription { filter: Filter::Except([].into()), forward: true, callback: false, for_site: true };
    let records = [
        Record::Peer(peer, Some(Session { accepted: None, incarnation: None, behind: Some(nat) })),
        Record::Subscription(peer, group(1), Some(subscription)),
    ];
    net.hosts[home].stored.extend(records.map(|record| (record.key(), record)));
    Standby::new(&net, home).take_over(&mut net);
    let tunnel = Tunnel { port: Some(nat.port()), ..Tunnel::between(address(home).into(), nat.ip()) };
    assert!(net.targets(home, group(1)).any(|target| target.hop == Hop::Tunnel(tunnel)));
}

#[test]
fn it_joins_its_groups_when_it_claims_the_address() {
    let mut net = Network::new(1);
    let [home, foreign] = net.agents();
    let (node, mut standby) = (net.visitor(home, foreign), Standby::new(&net, home));
    net.listen(node, group(1), SourceFilter::ANY);
    net.run_checking(secs(5), |net| standby.follow(net));
    standby.agent.handle(net.clocks(home), Event::Claim);
    let mut router = Kernel::default();
    for action in standby.agent.poll(net.clocks(home)) {
        let Action::Frame(InterfaceId::UPLINK, frame) = action else { panic!("a standby does {action:?}") };
        router.note_report(frame);
    }
    assert_eq!(router.upstream, [(group(1), SourceFilter::ANY)].into());
}
