//! Routes and neighbours.

use std::io;
use std::net::IpAddr;

use ipnet::IpNet;
use netlink_packet_core::{NLM_F_ACK, NLM_F_APPEND, NLM_F_CREATE};
use netlink_packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourFlags, NeighbourMessage, NeighbourState,
};
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteFlags, RouteHeader, RouteMessage, RouteMetric, RouteNextHopFlags, RouteProtocol,
    RouteScope, RouteType, RouteVia,
};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage as Message};
use roamcast_wire::{Family, Mac};

use super::socket::{Netlink, PROTOCOL, Vrf};

const LOCAL_TABLE: u8 = 255;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Route {
    pub destination: IpNet,
    pub ifindex: u32,
    /// The gateway, which is taken to be on the link whatever the link's addresses are.
    pub gateway: Option<IpAddr>,
    pub source: Option<IpAddr>,
    pub metric: u32,
    pub mtu: Option<u32>,
    /// The destination is a subnet's broadcast address.
    pub broadcast: bool,
    /// The route bears roamcast's protocol number.
    pub own: bool,
    /// The table of a route that was read, if it is neither the main nor the local table.
    pub table: Option<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Neighbour {
    pub ifindex: u32,
    pub address: IpAddr,
    /// `None` while unresolved.
    pub mac: Option<Mac>,
    /// The kernel would probe the neighbour before relying on it for long.
    pub unconfirmed: bool,
}

impl Route {
    pub fn own(destination: IpNet, ifindex: u32) -> Self {
        Self { destination, ifindex, own: true, ..Self::default() }
    }

    fn message(&self, vrf: Option<Vrf>) -> RouteMessage {
        let mut message = RouteMessage::default();
        let header = &mut message.header;
        header.address_family = family(self.destination.addr());
        header.destination_prefix_length = self.destination.prefix_len();
        (header.table, header.kind) = match self.destination.addr() {
            _ if self.broadcast => (LOCAL_TABLE, RouteType::Broadcast),
            // The kernel keeps each interface's multicast route in the local table, which is searched first.
            IpAddr::V6(groups) if groups.is_multicast() => (LOCAL_TABLE, RouteType::Unicast),
            _ => (RouteHeader::RT_TABLE_MAIN, RouteType::Unicast),
        };
        header.protocol = if self.own { RouteProtocol::from(PROTOCOL) } else { RouteProtocol::Static };
        header.scope = if self.gateway.is_some() { RouteScope::Universe } else { RouteScope::Link };
        header.flags.set(RouteFlags::Onlink, self.gateway.is_some());
        let attributes = [
            Some(RouteAttribute::Destination(self.destination.network().into())),
            Some(RouteAttribute::Oif(self.ifindex)),
            Some(RouteAttribute::Priority(self.metric)),
            // This attribute overrides the header's table. A VRF has no local table of its own.
            self.table.or(vrf.map(|vrf| vrf.table)).map(RouteAttribute::Table),
            self.gateway.map(|gateway| RouteAttribute::Gateway(gateway.into())),
            self.source.map(|source| RouteAttribute::PrefSource(source.into())),
            self.mtu.map(|mtu| RouteAttribute::Metrics(vec![RouteMetric::Mtu(mtu)])),
        ];
        message.attributes = attributes.into_iter().flatten().collect();
        message
    }

    /// `None` for a route that does not lead out of an interface.
    fn from_message(message: Message) -> Option<Self> {
        let Message::NewRoute(RouteMessage { header, attributes, .. }) = message else { return None };
        let everything =
            if header.address_family == AddressFamily::Inet6 { Family::V6 } else { Family::V4 }.unspecified();
        let own = u8::from(header.protocol) == PROTOCOL;
        let broadcast = own && header.kind == RouteType::Broadcast;
        let mut route = Self { destination: IpNet::new_assert(everything, 0), own, broadcast, ..Self::default() };
        for attribute in attributes {
            match attribute {
                RouteAttribute::Destination(address) => {
                    route.destination = IpNet::new(ip(address)?, header.destination_prefix_length).ok()?
                }
                RouteAttribute::Oif(ifindex) => route.ifindex = ifindex,
                RouteAttribute::Gateway(_) | RouteAttribute::Via(_) => route.gateway = gateway(&attribute),
                RouteAttribute::PrefSource(address) => route.source = ip(address),
                RouteAttribute::Table(table) => {
                    route.table = Some(table)
                        .filter(|table| ![RouteHeader::RT_TABLE_MAIN, LOCAL_TABLE].map(u32::from).contains(table))
                }
                RouteAttribute::Priority(metric) => route.metric = metric,
                RouteAttribute::Metrics(metrics) => {
                    route.mtu = metrics
                        .iter()
                        .find_map(|metric| if let RouteMetric::Mtu(mtu) = metric { Some(*mtu) } else { None });
                }
                _ => {}
            }
        }
        (header.kind == RouteType::Unicast || broadcast).then_some(route)
    }
}

impl Neighbour {
    pub(super) fn from_message(message: NeighbourMessage, deleted: bool) -> Option<Self> {
        let mut address = None;
        let mut mac = None;
        for attribute in message.attributes {
            match attribute {
                NeighbourAttribute::Destination(NeighbourAddress::Inet(own)) => address = Some(own.into()),
                NeighbourAttribute::Destination(NeighbourAddress::Inet6(own)) => address = Some(own.into()),
                NeighbourAttribute::LinkLayerAddress(bytes) if !deleted => mac = bytes.try_into().ok().map(Mac),
                _ => {}
            }
        }
        let unconfirmed = deleted
            || matches!(message.header.state, NeighbourState::Stale | NeighbourState::Failed | NeighbourState::None);
        Some(Self { ifindex: message.header.ifindex, address: address?, mac, unconfirmed })
    }
}

impl Netlink {
    /// How the kernel would send from one address to another, through `ifindex` unless that is zero.
    pub fn route(&mut self, from: IpAddr, to: IpAddr, ifindex: u32) -> io::Result<Option<Route>> {
        let mut message = RouteMessage::default();
        let len = IpNet::from(to).prefix_len();
        let header = &mut message.header;
        header.address_family = family(to);
        header.destination_prefix_length = len;
        header.source_prefix_length = len;
        message.attributes = vec![
            RouteAttribute::Destination(to.into()),
            RouteAttribute::Source(from.into()),
            RouteAttribute::Oif(self.way_out(ifindex)),
        ];
        Ok(self.request(Message::GetRoute(message))?.and_then(Route::from_message))
    }

    /// The route to an address, with the destination and the metric of the table's entry that it follows from.
    pub fn route_entry(&mut self, to: IpAddr) -> io::Result<Option<Route>> {
        let way = self.look_up(to, RouteFlags::empty())?.and_then(Route::from_message);
        let entry = self.look_up(to, RouteFlags::FibMatch)?.and_then(Route::from_message);
        Ok(way.zip(entry).map(|(way, entry)| Route { destination: entry.destination, metric: entry.metric, ..way }))
    }

    /// The entry that the kernel's rules and tables give for an address, once for each of its next hops.
    pub fn paths(&mut self, to: IpAddr) -> io::Result<Vec<Route>> {
        let Some(Message::NewRoute(message)) = self.look_up(to, RouteFlags::FibMatch)? else { return Ok(Vec::new()) };
        let Some(entry) = Route::from_message(Message::NewRoute(message.clone())) else { return Ok(Vec::new()) };
        let mut next_hops = vec![(entry.ifindex, entry.gateway)];
        for attribute in &message.attributes {
            match attribute {
                // Without `nexthop_compat_mode`, the id is all that the kernel tells.
                RouteAttribute::NhId(id) => next_hops = self.next_hops(*id)?,
                RouteAttribute::MultiPath(hops) => {
                    let alive = hops.iter().filter(|hop| !hop.flags.contains(RouteNextHopFlags::Dead));
                    next_hops =
                        alive.map(|hop| (hop.interface_index, hop.attributes.iter().find_map(gateway))).collect();
                }
                _ => {}
            }
        }
        Ok(next_hops.into_iter().map(|(ifindex, gateway)| Route { ifindex, gateway, ..entry }).collect())
    }

    fn look_up(&mut self, to: IpAddr, flags: RouteFlags) -> io::Result<Option<Message>> {
        let mut message = RouteMessage::default();
        let header = &mut message.header;
        header.address_family = family(to);
        header.destination_prefix_length = IpNet::from(to).prefix_len();
        header.flags = flags;
        message.attributes = vec![RouteAttribute::Destination(to.into()), RouteAttribute::Oif(self.way_out(0))];
        self.request(Message::GetRoute(message))
    }

    pub fn routes(&mut self, of: Family) -> io::Result<Vec<Route>> {
        let mut message = RouteMessage::default();
        message.header.address_family = family(of.unspecified());
        Ok(self.dump(Message::GetRoute(message))?.into_iter().filter_map(Route::from_message).collect())
    }

    /// Replaces any route with the same destination and metric.
    pub fn add_route(&mut self, route: &Route) -> io::Result<()> {
        self.create(Message::NewRoute(route.message(self.vrf)))
    }

    pub fn delete_route(&mut self, route: &Route) -> io::Result<()> {
        self.request(Message::DelRoute(route.message(self.vrf))).map(drop)
    }

    pub fn neighbour(&mut self, ifindex: u32, address: IpAddr) -> Neighbour {
        let unknown = |unconfirmed: bool| Neighbour { ifindex, address, mac: None, unconfirmed };
        match self.request(Message::GetNeighbour(neighbour_message(ifindex, address))) {
            Ok(Some(Message::NewNeighbour(message))) => {
                Neighbour::from_message(message, false).unwrap_or(unknown(false))
            }
            // An entry that cannot be read may be permanent, and must not be probed.
            outcome => unknown(outcome.is_err_and(|error| error.kind() == io::ErrorKind::NotFound)),
        }
    }

    /// Makes the kernel resolve or confirm a neighbour, as if sending to it. A permanent entry would cease to be so.
    pub fn probe_neighbour(&mut self, ifindex: u32, address: IpAddr) -> io::Result<()> {
        let mut message = neighbour_message(ifindex, address);
        message.header.flags = NeighbourFlags::Use;
        self.create(Message::NewNeighbour(message))
    }

    pub fn add_permanent_neighbour(&mut self, ifindex: u32, address: IpAddr, mac: Mac) -> io::Result<()> {
        let mut message = neighbour_message(ifindex, address);
        message.header.state = NeighbourState::Permanent;
        message.attributes.push(NeighbourAttribute::LinkLayerAddress(mac.0.into()));
        message.attributes.push(NeighbourAttribute::Protocol(PROTOCOL.into()));
        self.create(Message::NewNeighbour(message))
    }

    /// Makes a VXLAN device send a copy of everything to one more endpoint.
    pub fn add_vxlan_endpoint(&mut self, ifindex: u32, address: IpAddr) -> io::Result<()> {
        let mut message = neighbour_message(ifindex, address);
        message.header.family = AddressFamily::Bridge;
        message.header.state = NeighbourState::Permanent;
        message.header.flags = NeighbourFlags::Own;
        message.attributes.push(NeighbourAttribute::LinkLayerAddress(vec![0; 6]));
        self.exchange(Message::NewNeighbour(message), NLM_F_ACK | NLM_F_CREATE | NLM_F_APPEND).map(drop)
    }

    pub fn delete_neighbour(&mut self, ifindex: u32, address: IpAddr) -> io::Result<()> {
        self.request(Message::DelNeighbour(neighbour_message(ifindex, address))).map(drop)
    }

    /// The interface that a lookup names: this one, or in place of zero the VRF's.
    fn way_out(&self, ifindex: u32) -> u32 {
        self.vrf.filter(|_| ifindex == 0).map_or(ifindex, |vrf| vrf.ifindex)
    }

    /// The permanent neighbours that roamcast has added.
    pub(super) fn own_neighbours(&mut self) -> io::Result<Vec<Neighbour>> {
        let is_own =
            |message: &NeighbourMessage| message.attributes.contains(&NeighbourAttribute::Protocol(PROTOCOL.into()));
        let neighbours =
            self.dump(Message::GetNeighbour(NeighbourMessage::default()))?.into_iter().filter_map(|message| {
                match message {
                    Message::NewNeighbour(message) if is_own(&message) => Neighbour::from_message(message, false),
                    _ => None,
                }
            });
        Ok(neighbours.collect())
    }
}

fn neighbour_message(ifindex: u32, address: IpAddr) -> NeighbourMessage {
    let mut message = NeighbourMessage::default();
    message.header.family = family(address);
    message.header.ifindex = ifindex;
    message.attributes.push(NeighbourAttribute::Destination(match address {
        IpAddr::V4(address) => NeighbourAddress::Inet(address),
        IpAddr::V6(address) => NeighbourAddress::Inet6(address),
    }));
    message
}

fn family(address: IpAddr) -> AddressFamily {
    if address.is_ipv4() { AddressFamily::Inet } else { AddressFamily::Inet6 }
}

fn gateway(attribute: &RouteAttribute) -> Option<IpAddr> {
    match attribute {
        RouteAttribute::Gateway(address) => ip(address.clone()),
        RouteAttribute::Via(RouteVia::Inet6(address)) => Some((*address).into()),
        _ => None,
    }
}

fn ip(address: RouteAddress) -> Option<IpAddr> {
    match address {
        RouteAddress::Inet(address) => Some(address.into()),
        RouteAddress::Inet6(address) => Some(address.into()),
        _ => None,
    }
}
