//! Links.

use std::io;
use std::net::IpAddr;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use netlink_packet_core::DefaultNla;
use netlink_packet_core::{NLM_F_ACK, NLM_F_CREATE, NLM_F_EXCL};
use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_packet_route::link::{
    InfoBridge, InfoData, InfoKind, InfoMacVlan, InfoVeth, InfoVrf, InfoVxlan, LinkAttribute, LinkFlags, LinkInfo,
    LinkLayerType, LinkMessage, LinkXdp, MacVlanMode,
};
use netlink_packet_route::tc::{TcAttribute, TcHandle, TcMessage};
use nix::libc;
use roamcast_wire::Mac;

use super::socket::Netlink;
use crate::namespace::Namespace;

const XDP_IN_DRIVER: u32 = 4;
const ARPHRD_RAWIP: u16 = 519;

/// The hardware types whose packets have no link-level header: those of tun and WireGuard, of PPP, and of modems.
pub const POINT_TO_POINT: [u16; 3] = [libc::ARPHRD_NONE, libc::ARPHRD_PPP, ARPHRD_RAWIP];

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Link {
    pub ifindex: u32,
    pub name: String,
    /// The MAC address. `None` unless the link uses Ethernet framing.
    pub mac: Option<Mac>,
    /// The link's packets have no link-level header.
    pub is_point_to_point: bool,
    pub mtu: u32,
    /// Up, with a carrier, and not waiting for a supplicant.
    pub running: bool,
    /// How often the carrier has come up, which shows a flap too short to be reported.
    pub carrier_ups: u32,
    /// Such as `veth` or `bridge`; empty for hardware.
    pub kind: String,
    /// The device that a VLAN or the like sits on.
    pub parent: Option<u32>,
    /// The bridge, bond or VRF that the link is a member of.
    pub master: Option<u32>,
    /// For a VRF, its routing table.
    pub vrf_table: Option<u32>,
    pub xdp_program: Option<u32>,
    pub transmit_drops: u64,
    pub received_packets: u64,
}

#[derive(Clone, Copy, Debug)]
pub enum NewLink<'a> {
    /// With the far end's name, index and namespace, if that is another.
    Veth {
        name: &'a str,
        ifindex: u32,
        namespace: Option<&'a Namespace>,
        queues: u32,
    },
    Bridge {
        snooping: bool,
    },
    /// A macvlan, with its parent's index.
    Macvlan(u32),
    /// A macvlan that receives nothing, and has the kernel split each GSO packet before its parent gets it.
    Segmenter(u32),
    /// A VXLAN device from this local address, without learning or UDP checksums.
    Vxlan(IpAddr),
}

#[derive(Clone, Copy, Debug)]
pub enum LinkChange<'a> {
    Up(bool),
    NoArp,
    AllMulticast(bool),
    Mtu(u32),
    QueueLength(u32),
    Mac(Mac),
    /// Joins a bridge, bond or VRF, or with zero leaves it.
    Master(u32),
    Namespace(&'a Namespace),
    /// With [`LinkChange::Namespace`], the link's index in the new namespace.
    Index(u32),
    Name(&'a str),
}

impl Link {
    pub(super) fn from_message(message: LinkMessage) -> Self {
        let header = message.header;
        let running = header.flags.contains(LinkFlags::Up | LinkFlags::Running | LinkFlags::LowerUp);
        let is_point_to_point = POINT_TO_POINT.contains(&header.link_layer_type.into());
        let mut link = Self { ifindex: header.index, running, is_point_to_point, ..Self::default() };
        for attribute in message.attributes {
            match attribute {
                LinkAttribute::IfName(name) => link.name = name,
                LinkAttribute::Xdp(xdp) => {
                    link.xdp_program =
                        xdp.iter().find_map(|xdp| if let LinkXdp::ProgId(id) = xdp { Some(*id) } else { None })
                }
                LinkAttribute::Mtu(mtu) => link.mtu = mtu,
                LinkAttribute::CarrierUpCount(count) => link.carrier_ups = count,
                LinkAttribute::Link(parent) => link.parent = Some(parent),
                LinkAttribute::Controller(master) => link.master = Some(master),
                LinkAttribute::Stats64(stats) => {
                    (link.transmit_drops, link.received_packets) = (stats.tx_dropped, stats.rx_packets)
                }
                LinkAttribute::Address(mac) if header.link_layer_type == LinkLayerType::Ether => {
                    link.mac = mac.try_into().ok().map(Mac)
                }
                LinkAttribute::LinkInfo(infos) => infos.into_iter().for_each(|info| link.note(info)),
                _ => {}
            }
        }
        link
    }

    fn note(&mut self, info: LinkInfo) {
        match info {
            LinkInfo::Kind(kind) => self.kind = kind.to_string(),
            LinkInfo::Data(InfoData::Vrf(options)) => {
                let table = |option: &InfoVrf| if let InfoVrf::TableId(table) = option { Some(*table) } else { None };
                self.vrf_table = options.iter().find_map(table);
            }
            _ => {}
        }
    }
}

impl Netlink {
    pub fn links(&mut self) -> io::Result<Vec<Link>> {
        Ok(self.dump(Message::GetLink(LinkMessage::default()))?.into_iter().filter_map(as_link).collect())
    }

    pub fn link(&mut self, name: &str) -> io::Result<Link> {
        self.request(Message::GetLink(named(name, 0)))?.and_then(as_link).ok_or(io::ErrorKind::NotFound.into())
    }

    pub fn link_at(&mut self, ifindex: u32) -> io::Result<Link> {
        let mut message = LinkMessage::default();
        message.header.index = ifindex;
        self.request(Message::GetLink(message))?.and_then(as_link).ok_or(io::ErrorKind::NotFound.into())
    }

    pub fn add_link(&mut self, name: &str, ifindex: u32, kind: NewLink<'_>) -> io::Result<()> {
        let mut message = named(name, ifindex);
        let (kind, data) = match kind {
            NewLink::Veth { name, ifindex, namespace, queues } => {
                let mut peer = named(name, ifindex);
                peer.attributes
                    .extend(namespace.map(|namespace| LinkAttribute::NetNsFd(namespace.as_fd().as_raw_fd())));
                for end in [&mut message, &mut peer] {
                    end.attributes.extend([LinkAttribute::NumTxQueues(queues), LinkAttribute::NumRxQueues(queues)]);
                }
                (InfoKind::Veth, InfoData::Veth(InfoVeth::Peer(peer)))
            }
            NewLink::Bridge { snooping } => {
                // Snooping takes hold once a querier has been heard for this long, in hundredths of a second.
                let options = vec![
                    InfoBridge::MulticastSnooping(snooping),
                    InfoBridge::MulticastIgmpVersion(3),
                    InfoBridge::MulticastMldVersion(2),
                    InfoBridge::MulticastQueryResponseInterval(10),
                ];
                (InfoKind::Bridge, InfoData::Bridge(options))
            }
            NewLink::Vxlan(local) => {
                let options = vec![
                    InfoVxlan::Id(1),
                    match local {
                        IpAddr::V4(local) => InfoVxlan::Local(local),
                        IpAddr::V6(local) => InfoVxlan::Local6(local),
                    },
                    InfoVxlan::Port(4789),
                    InfoVxlan::Learning(false),
                    InfoVxlan::UDPCsum(false),
                    InfoVxlan::UDPZeroCsumTX(true),
                    InfoVxlan::UDPZeroCsumRX(true),
                ];
                (InfoKind::Vxlan, InfoData::Vxlan(options))
            }
            NewLink::Macvlan(parent) => {
                message.attributes.push(LinkAttribute::Link(parent));
                (InfoKind::MacVlan, InfoData::MacVlan(vec![InfoMacVlan::Mode(MacVlanMode::Bridge)]))
            }
            NewLink::Segmenter(parent) => {
                // The size is for packets from a guest or a tunnel, whose segments the kernel has not counted. The
                // kernel accepts no size that is much smaller.
                let limits = [LinkAttribute::GsoMaxSegs(1), LinkAttribute::GsoMaxSize(512)];
                message.attributes.extend(limits.into_iter().chain([LinkAttribute::Link(parent)]));
                (InfoKind::MacVlan, InfoData::MacVlan(vec![InfoMacVlan::Mode(MacVlanMode::Source)]))
            }
        };
        message.attributes.push(LinkAttribute::LinkInfo(vec![LinkInfo::Kind(kind), LinkInfo::Data(data)]));
        self.exchange(Message::NewLink(message), NLM_F_ACK | NLM_F_CREATE | NLM_F_EXCL).map(drop)
    }

    /// Makes a snooping bridge query. It then forwards a group only to where it was joined.
    pub fn start_querier(&mut self, bridge: &str) -> io::Result<()> {
        let mut message = named(bridge, 0);
        let data = InfoData::Bridge(vec![InfoBridge::MulticastQuerier(true)]);
        message.attributes.push(LinkAttribute::LinkInfo(vec![LinkInfo::Kind(InfoKind::Bridge), LinkInfo::Data(data)]));
        self.request(Message::NewLink(message)).map(drop)
    }

    /// Gives a virtual device a queue of this many packets, as a NIC has.
    pub fn add_queue(&mut self, name: &str, packets: u32) -> io::Result<()> {
        const TCA_OPTIONS: u16 = 2;
        let mut queue = TcMessage::with_index(self.link(name)?.ifindex.cast_signed());
        queue.header.parent = TcHandle::ROOT;
        queue.attributes.push(TcAttribute::Kind("pfifo".to_owned()));
        queue.attributes.push(TcAttribute::Other(DefaultNla::new(TCA_OPTIONS, packets.to_ne_bytes().to_vec())));
        self.create(Message::NewQueueDiscipline(queue))
    }

    /// Undoes [`Netlink::add_queue`].
    pub fn delete_queue(&mut self, name: &str) -> io::Result<()> {
        let mut queue = TcMessage::with_index(self.link(name)?.ifindex.cast_signed());
        queue.header.parent = TcHandle::ROOT;
        self.request(Message::DelQueueDiscipline(queue)).map(drop)
    }

    pub fn delete_link(&mut self, name: &str) -> io::Result<()> {
        self.request(Message::DelLink(named(name, 0))).map(drop)
    }

    /// Adds, replaces or removes a program in the driver's XDP hook, if `old` is what is there.
    pub fn set_xdp(
        &mut self,
        ifindex: u32,
        old: Option<BorrowedFd<'_>>,
        new: Option<BorrowedFd<'_>>,
    ) -> io::Result<()> {
        const AS_EXPECTED: u32 = 16;
        let [old, new] = [old, new].map(descriptor);
        let flags = LinkXdp::Flags(XDP_IN_DRIVER | AS_EXPECTED);
        self.change_xdp(ifindex, vec![LinkXdp::Fd(new), flags, LinkXdp::ExpectedFd(old.cast_unsigned())])
    }

    /// Like `set_xdp`, whatever program is attached.
    pub fn replace_xdp(&mut self, ifindex: u32, new: Option<BorrowedFd<'_>>) -> io::Result<()> {
        self.change_xdp(ifindex, vec![LinkXdp::Fd(descriptor(new)), LinkXdp::Flags(XDP_IN_DRIVER)])
    }

    fn change_xdp(&mut self, ifindex: u32, xdp: Vec<LinkXdp>) -> io::Result<()> {
        let mut message = LinkMessage::default();
        message.header.index = ifindex;
        message.attributes = vec![LinkAttribute::Xdp(xdp)];
        self.request(Message::SetLink(message)).map(drop)
    }

    pub fn change_link(&mut self, name: &str, changes: &[LinkChange<'_>]) -> io::Result<()> {
        let mut message = named(name, 0);
        for change in changes {
            let mut flag = |flag: LinkFlags, on: bool| {
                message.header.change_mask |= flag;
                message.header.flags.set(flag, on);
            };
            match *change {
                LinkChange::Up(up) => flag(LinkFlags::Up, up),
                LinkChange::NoArp => flag(LinkFlags::Noarp, true),
                LinkChange::AllMulticast(on) => flag(LinkFlags::Allmulti, on),
                LinkChange::Name(new) => {
                    message.header.index = self.link(name)?.ifindex;
                    message.attributes[0] = LinkAttribute::IfName(new.to_owned());
                }
                LinkChange::Mtu(mtu) => message.attributes.push(LinkAttribute::Mtu(mtu)),
                LinkChange::QueueLength(frames) => message.attributes.push(LinkAttribute::TxQueueLen(frames)),
                LinkChange::Index(ifindex) => message.attributes.push(LinkAttribute::NewIfIndex(ifindex.cast_signed())),
                LinkChange::Mac(mac) => message.attributes.push(LinkAttribute::Address(mac.0.into())),
                LinkChange::Master(master) => message.attributes.push(LinkAttribute::Controller(master)),
                LinkChange::Namespace(to) => message.attributes.push(LinkAttribute::NetNsFd(to.as_fd().as_raw_fd())),
            }
        }
        self.request(Message::SetLink(message)).map(drop)
    }
}

fn descriptor(program: Option<BorrowedFd<'_>>) -> i32 {
    program.map_or(-1, |program| program.as_raw_fd())
}

fn as_link(message: Message) -> Option<Link> {
    if let Message::NewLink(message) = message { Some(Link::from_message(message)) } else { None }
}

fn named(name: &str, ifindex: u32) -> LinkMessage {
    let mut message = LinkMessage::default();
    message.header.index = ifindex;
    message.attributes.push(LinkAttribute::IfName(name.to_owned()));
    message
}
