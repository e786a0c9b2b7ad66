//! An agent on its own in virtual time. The tests play everyone else, message by message.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use ipnet::IpNet;
use roamcast_protocol::agent::Agent;
use roamcast_protocol::config::{AgentConfig, LinkRoles};
use roamcast_protocol::forwarding::HostRoute;
use roamcast_protocol::stored::Snapshot;
use roamcast_protocol::{Action, Event, InterfaceId, InterfaceState, Now, Rejection, StateMachine, Time, journal};
use roamcast_wire::auth::{Algorithm, Between, Security};
use roamcast_wire::extension::{Extensions, Trailer};
use roamcast_wire::link::{Content, Frame, Packet, Payload};
use roamcast_wire::mobility::Mobility;
use roamcast_wire::nd::Neighbour;
use roamcast_wire::registration::{Code, Flags, Reply, Request};
use roamcast_wire::{Family, Mac, PORT, Timestamp};

pub const HOME_LINK: InterfaceId = InterfaceId(1);
pub const GUEST_LINK: InterfaceId = InterfaceId(2);
pub const NODE_PORT: u16 = 4340;
pub const NODE_MAC: Mac = Mac([2, 0, 0, 0, 1, 1]);
pub const OTHER_MAC: Mac = Mac([2, 0, 0, 0, 1, 2]);

pub const ALL_AGENTS: IpAddr = IpAddr::V4(Ipv4Addr::new(224, 0, 0, 11));
pub const AGENT: IpAddr = v4(0, 1);
/// The agent's second address on its uplink.
pub const ON_UPLINK: IpAddr = v4(0, 2);
pub const ON_HOME_LINK: IpAddr = v4(1, 1);
pub const ON_GUEST_LINK: IpAddr = v4(2, 1);
/// Two nodes of the agent.
pub const NODE: IpAddr = v4(1, 10);
pub const SECOND_NODE: IpAddr = v4(1, 11);
/// Two agents in the subnet whose key the agent has.
pub const PEER: IpAddr = v4(5, 1);
pub const SECOND_PEER: IpAddr = v4(5, 2);
/// A care-of address that is no peer's.
pub const AFAR: IpAddr = v4(9, 9);

pub const fn v4(subnet: u8, host: u8) -> IpAddr {
    IpAddr::V4(Ipv4Addr::new(198, 18, subnet, host))
}

pub fn in_family(family: Family, address: IpAddr) -> IpAddr {
    let (Family::V6, IpAddr::V4(address)) = (family, address) else { return address };
    let [.., subnet, host] = address.octets();
    Ipv6Addr::new(0x2001, 0xdb8, subnet.into(), 0, 0, 0, 0, host.into()).into()
}

pub fn node_key() -> Security {
    Security { spi: 256, algorithm: Algorithm::HmacMd5, key: vec![1; 16].into() }
}

pub fn peer_key() -> Security {
    Security { spi: 300, algorithm: Algorithm::HmacMd5, key: vec![2; 16].into() }
}

pub fn named(name: &str) -> Extensions {
    Extensions { nai: Some(name.as_bytes().into()), ..Extensions::default() }
}

pub fn signed(request: &Request) -> Vec<u8> {
    signed_with(request, &Extensions::default())
}

pub fn signed_with(request: &Request, extensions: &Extensions) -> Vec<u8> {
    request.emit(extensions, Some(&node_key()))
}

/// An IPv4 request with these bytes before its authenticator.
pub fn signed_after(request: &Request, bytes: &[u8]) -> Vec<u8> {
    let mut message = [&request.emit(&Extensions::default(), None), bytes].concat();
    node_key().sign(Between::MobileHome, &mut message);
    message
}

pub fn countersigned(mut message: Vec<u8>) -> Vec<u8> {
    peer_key().sign(Between::ForeignHome, &mut message);
    message
}

/// A registration message that the agent has sent.
#[derive(Debug)]
pub struct Sent {
    pub from: IpAddr,
    pub to: SocketAddr,
    /// The link and the MAC address, unless the kernel was to route it.
    pub neighbour: Option<(InterfaceId, Mac)>,
    pub message: Vec<u8>,
}

impl Sent {
    pub fn reply(&self) -> Reply {
        Reply::parse(&self.message).unwrap().0
    }

    pub fn trailer(&self) -> Trailer<'_> {
        Reply::parse(&self.message).unwrap().1.unwrap()
    }

    pub fn code(&self) -> Code {
        self.reply().code
    }

    pub fn is_signed(&self) -> bool {
        node_key().verifies(self.trailer().mobile_home.as_ref())
    }

    fn of(packet: Packet, neighbour: Option<(InterfaceId, Mac)>) -> Option<Self> {
        let (port, message) = match packet.payload {
            Payload::Udp { destination_port, data, .. } => (destination_port, data),
            Payload::Mobility(Mobility::Binding(envelope)) => (0, envelope.emit()),
            _ => return None,
        };
        Some(Self { from: packet.source, to: (packet.destination, port).into(), neighbour, message })
    }
}

pub struct LoneAgent {
    pub family: Family,
    pub hosts: BTreeMap<IpAddr, HostRoute>,
    /// Each gratuitous ARP and unsolicited neighbour advertisement: the link, the address, and where it is said to be.
    pub announced: Vec<(InterfaceId, IpAddr, Mac)>,
    pub machine: Agent,
    config: AgentConfig,
    elapsed: Duration,
}

impl LoneAgent {
    pub fn new() -> Self {
        Self::of(Family::V4, |_| {})
    }

    pub fn of(family: Family, configure: impl FnOnce(&mut AgentConfig)) -> Self {
        let mut config = AgentConfig::new(in_family(family, AGENT));
        config.links = vec![LinkRoles { home: true, foreign: true }, LinkRoles { home: false, foreign: true }];
        config.nodes = [NODE, SECOND_NODE].map(|node| (in_family(family, node), node_key().into())).into();
        config.peers.insert(on_link(family, PEER).trunc(), peer_key().into());
        configure(&mut config);
        let elapsed = Duration::ZERO;
        let machine = start(&config, elapsed, Snapshot::default());
        Self { family, hosts: BTreeMap::new(), announced: Vec::new(), machine, config, elapsed }
    }

    /// Starts a successor from the stored form of the state.
    pub fn restart(&mut self) {
        let names = ["uplink", "home", "guest"].map(String::from);
        let mut store = journal::header(&names, None);
        store.extend(self.machine.records().flat_map(|record| journal::entry(&record)));
        self.machine = start(&self.config, self.elapsed, journal::read(&store, &names).unwrap().snapshot);
        self.hosts.clear();
        self.poll();
    }

    /// A request of [`NODE`] for a co-located address, later than any before.
    pub fn request(&mut self) -> Request {
        self.elapsed += Duration::from_millis(1);
        let care_of = in_family(self.family, AFAR);
        Request {
            flags: Flags::DECAPSULATES,
            lifetime: 60,
            home_address: in_family(self.family, NODE),
            home_agent: in_family(self.family, AGENT),
            care_of,
            id: clocks(self.elapsed).wall,
            sequence: 0,
            own_address: care_of.is_ipv6().then_some(care_of),
        }
    }

    /// Delivers a message by the uplink, and returns what the agent sends.
    pub fn by_uplink(&mut self, from: IpAddr, to: IpAddr, message: Vec<u8>) -> Option<Sent> {
        self.deliver(match Packet::binding(&message) {
            Ok(packet) => Event::Frame(InterfaceId::UPLINK, Frame::unicast(OTHER_MAC, own_mac(0), packet)),
            Err(_) => Event::Udp { from: (from, NODE_PORT).into(), to, data: message },
        })
    }

    /// Sends a request from its care-of address to its home agent.
    pub fn register(&mut self, message: Vec<u8>) -> Option<Sent> {
        let (request, _) = Request::parse(&message).unwrap();
        self.by_uplink(request.care_of, request.home_agent, message)
    }

    pub fn on_link(&mut self, link: InterfaceId, mac: Mac, packet: Packet) -> Option<Sent> {
        self.deliver(Event::Frame(link, Frame::unicast(mac, own_mac(link.0), packet)))
    }

    /// Returns what the agent sends meanwhile.
    pub fn run(&mut self, duration: Duration) -> Vec<Sent> {
        let end = self.elapsed + duration;
        let mut sent = Vec::new();
        while let Some(Time(due)) = self.machine.deadline().filter(|due| due.0 <= end) {
            self.elapsed = self.elapsed.max(due);
            sent.extend(self.poll());
        }
        self.elapsed = end;
        sent
    }

    pub fn rejected(&self, why: Rejection) -> u64 {
        self.machine.view().stats().rejected.get(&why).copied().unwrap_or_default()
    }

    fn deliver(&mut self, event: Event) -> Option<Sent> {
        self.machine.handle(clocks(self.elapsed), event);
        let mut sent = self.poll();
        assert!(sent.len() <= 1, "{sent:?}");
        sent.pop()
    }

    fn poll(&mut self) -> Vec<Sent> {
        let actions = self.machine.poll(clocks(self.elapsed));
        let sent = actions.into_iter().filter_map(|action| self.perform(action));
        sent.filter(|sent| Request::parse(&sent.message).is_ok() || Reply::parse(&sent.message).is_ok()).collect()
    }

    fn perform(&mut self, action: Action) -> Option<Sent> {
        match action {
            Action::Host(node, route) if route == HostRoute::default() => _ = self.hosts.remove(&node),
            Action::Host(node, route) => _ = self.hosts.insert(node, route),
            Action::Udp { from, to, data, .. } => return Some(Sent { from, to, neighbour: None, message: data }),
            Action::Routed(packet) => return Sent::of(packet, None),
            Action::Frame(link, frame) => match frame.content {
                Content::Arp(arp) => self.announced.push((link, arp.sender.1.into(), arp.sender.0)),
                Content::Ip(Packet {
                    payload: Payload::Neighbour(Neighbour::Advertisement { target, mac: Some(mac), .. }),
                    ..
                }) => self.announced.push((link, target, mac)),
                Content::Ip(packet) => return Sent::of(packet, Some((link, frame.destination))),
            },
            _ => {}
        }
        None
    }
}

pub fn to_port_434(from: IpAddr, to: IpAddr, message: Vec<u8>) -> Packet {
    Packet::udp((from, NODE_PORT), (to, PORT), message)
}

fn start(config: &AgentConfig, elapsed: Duration, snapshot: Snapshot) -> Agent {
    let family = config.family();
    let now = clocks(elapsed);
    let mut machine = Agent::new(config.clone(), now, 1);
    let link_local = family.pick(None, "fe80::1/64".parse::<IpNet>().ok());
    for (index, own) in [&[AGENT, ON_UPLINK][..], &[ON_HOME_LINK], &[ON_GUEST_LINK]].into_iter().enumerate() {
        let addresses = own.iter().map(|own| on_link(family, *own)).chain(link_local).collect();
        let state = InterfaceState { mac: own_mac(index), addresses, ..InterfaceState::default() };
        machine.handle(now, Event::Interface(InterfaceId(index), Some(state)));
    }
    machine.restore(now, snapshot);
    machine
}

fn on_link(family: Family, address: IpAddr) -> IpNet {
    IpNet::new_assert(in_family(family, address), family.pick(24, 64))
}

fn own_mac(interface: usize) -> Mac {
    Mac([2, 0, 0, 0, 0, interface as u8])
}

fn clocks(elapsed: Duration) -> Now {
    Now { time: Time(elapsed), wall: Timestamp::from_unix(Duration::from_secs(1_800_000_000) + elapsed) }
}
