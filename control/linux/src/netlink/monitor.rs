//! The kernel's announcements of changes.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};

use netlink_packet_core::{NetlinkBuffer, NetlinkMessage, NetlinkPayload};
use netlink_packet_route::link::{LinkAttribute, LinkEvent, LinkMessage};
use netlink_packet_route::route::RouteHeader;
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage as Message};
use netlink_sys::Socket;
use netlink_sys::protocols::NETLINK_ROUTE;
use nix::libc;
use roamcast_wire::Family;

use super::link::Link;
use super::nexthop::{RTM_DELNEXTHOP, RTM_NEWNEXTHOP};
use super::route::Neighbour;
use super::socket::{BUFFER, PROTOCOL, messages};

const RTNLGRP_NEXTHOP: u32 = 32;
/// This netlink group exists since Linux 6.13.
const RTNLGRP_IPV4_MCADDR: u32 = 37;
const RTNLGRP_IPV6_MCADDR: u32 = 38;
const RTM_NEWMULTICAST: u16 = 56;
const RTM_DELMULTICAST: u16 = 57;

#[derive(Clone, Debug)]
pub enum Change {
    Link(Link),
    LinkGone(u32),
    /// The link's frames now take another switch port, as after a bond's failover or a guest's migration.
    Rejoin(u32),
    Addresses,
    /// Routes other than roamcast's own.
    Routes,
    Neighbour(Neighbour),
    /// The groups that sockets have joined.
    Memberships,
    /// Announcements were lost, so anything may have changed.
    Unknown,
}

#[derive(Debug)]
pub struct Monitor(Socket);

impl Monitor {
    pub fn open(family: Family) -> io::Result<Self> {
        let mut socket = Socket::new(NETLINK_ROUTE)?;
        socket.bind_auto()?;
        socket.set_non_blocking(true)?;
        for group in [
            libc::RTNLGRP_LINK,
            libc::RTNLGRP_NEIGH,
            RTNLGRP_NEXTHOP,
            family.pick(libc::RTNLGRP_IPV4_IFADDR, libc::RTNLGRP_IPV6_IFADDR),
            family.pick(libc::RTNLGRP_IPV4_ROUTE, libc::RTNLGRP_IPV6_ROUTE),
            family.pick(libc::RTNLGRP_IPV4_RULE, libc::RTNLGRP_IPV6_RULE),
        ] {
            socket.add_membership(group)?;
        }
        // Without this group, callers still find a new membership at their next look.
        let _ = socket.add_membership(family.pick(RTNLGRP_IPV4_MCADDR, RTNLGRP_IPV6_MCADDR));
        Ok(Self(socket))
    }

    pub fn receive(&self) -> io::Result<Vec<Change>> {
        let mut buffer = Vec::with_capacity(BUFFER);
        match self.0.recv(&mut buffer, 0) {
            Ok(_) => Ok(messages(&buffer).filter_map(change).collect()),
            Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => Ok(vec![Change::Unknown]),
            Err(error) => Err(error),
        }
    }
}

impl AsFd for Monitor {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

fn has_moved(link: &LinkMessage) -> bool {
    let events = [LinkEvent::IgmpResend, LinkEvent::NotifyPeers];
    events.into_iter().any(|event| link.attributes.contains(&LinkAttribute::Event(event)))
}

fn change(bytes: &[u8]) -> Option<Change> {
    let buffer = NetlinkBuffer::new_checked(bytes).ok()?;
    // A router may learn thousands of routes a second, so only their headers are parsed.
    match buffer.message_type() {
        libc::RTM_NEWROUTE | libc::RTM_DELROUTE => {
            return (!RouteHeader::parse(buffer.payload()).is_ok_and(|route| u8::from(route.protocol) == PROTOCOL))
                .then_some(Change::Routes);
        }
        libc::RTM_NEWRULE | libc::RTM_DELRULE | RTM_NEWNEXTHOP | RTM_DELNEXTHOP => return Some(Change::Routes),
        libc::RTM_NEWADDR | libc::RTM_DELADDR => return Some(Change::Addresses),
        RTM_NEWMULTICAST | RTM_DELMULTICAST => return Some(Change::Memberships),
        _ => {}
    }
    let Ok(NetlinkMessage { payload: NetlinkPayload::InnerMessage(message), .. }) = NetlinkMessage::deserialize(bytes)
    else {
        return Some(Change::Unknown);
    };
    match message {
        // A bridge reports on its ports in the same messages, under its own family.
        Message::NewLink(link) | Message::DelLink(link) if link.header.interface_family != AddressFamily::Unspec => {
            None
        }
        Message::NewLink(link) if has_moved(&link) => Some(Change::Rejoin(link.header.index)),
        // A wireless event has only the name.
        Message::NewLink(link) => Some(Link::from_message(link)).filter(|link| link.mtu != 0).map(Change::Link),
        Message::DelLink(link) => Some(Change::LinkGone(link.header.index)),
        Message::NewNeighbour(neighbour) => Neighbour::from_message(neighbour, false).map(Change::Neighbour),
        Message::DelNeighbour(neighbour) => Neighbour::from_message(neighbour, true).map(Change::Neighbour),
        _ => None,
    }
}
