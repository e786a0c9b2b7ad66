//! The addresses of links.

use std::io;
use std::net::IpAddr;

use ipnet::IpNet;
use netlink_packet_core::{NLM_F_ACK, NLM_F_CREATE, NLM_F_EXCL};
use netlink_packet_route::address::{AddressAttribute, AddressHeaderFlags, AddressMessage};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage as Message};

use super::socket::{Netlink, PROTOCOL};

impl Netlink {
    /// Every address with its interface, primary ones first.
    pub fn addresses(&mut self) -> io::Result<Vec<(u32, IpNet)>> {
        self.addresses_that(|_| true)
    }

    /// The prefixes that point-to-point addresses name as their far ends.
    pub fn far_ends(&mut self) -> io::Result<Vec<(u32, IpNet)>> {
        let far_ends = self.dump(Message::GetAddress(AddressMessage::default()))?.into_iter().filter_map(|message| {
            let Message::NewAddress(AddressMessage { header, attributes, .. }) = message else { return None };
            let [near, far] = ends(&attributes);
            Some((
                header.index,
                IpNet::new(far.filter(|far| near.is_some_and(|near| near != *far))?, header.prefix_len).ok()?,
            ))
        });
        Ok(far_ends.collect())
    }

    /// The addresses whose preferred lifetime is over, or that have turned out to be duplicates.
    pub fn deprecated_addresses(&mut self) -> io::Result<Vec<(u32, IpNet)>> {
        let flags = AddressHeaderFlags::Deprecated | AddressHeaderFlags::Dadfailed;
        self.addresses_that(|message| message.header.flags.intersects(flags))
    }

    /// The IPv6 addresses that roamcast has added.
    pub(super) fn own_addresses(&mut self) -> io::Result<Vec<(u32, IpNet)>> {
        self.addresses_that(|message| message.attributes.contains(&AddressAttribute::Protocol(PROTOCOL.into())))
    }

    /// An IPv6 address can be used at once, with no check for a duplicate.
    pub fn add_address(&mut self, ifindex: u32, address: IpNet) -> io::Result<()> {
        self.add_unless_present(message(ifindex, address))
    }

    /// Like `add_address`, but marks the address with roamcast's protocol number.
    pub fn add_own_address(&mut self, ifindex: u32, address: IpNet) -> io::Result<()> {
        let mut message = message(ifindex, address);
        message.attributes.push(AddressAttribute::Protocol(PROTOCOL.into()));
        self.add_unless_present(message)
    }

    pub fn delete_address(&mut self, ifindex: u32, address: IpNet) -> io::Result<()> {
        self.request(Message::DelAddress(message(ifindex, address))).map(drop)
    }

    /// Replacing a single IPv6 address in a VRF would make the kernel delete its local route.
    fn add_unless_present(&mut self, address: AddressMessage) -> io::Result<()> {
        match self.exchange(Message::NewAddress(address), NLM_F_ACK | NLM_F_CREATE | NLM_F_EXCL) {
            Err(error) if error.kind() != io::ErrorKind::AlreadyExists => Err(error),
            _ => Ok(()),
        }
    }

    fn addresses_that(&mut self, are: impl Fn(&AddressMessage) -> bool) -> io::Result<Vec<(u32, IpNet)>> {
        let addresses = self.dump(Message::GetAddress(AddressMessage::default()))?.into_iter().filter_map(|message| {
            let Message::NewAddress(message) = message else { return None };
            let AddressMessage { header, attributes, .. } = Some(message).filter(&are)?;
            let [near, far] = ends(&attributes);
            Some((header.index, IpNet::new(near.or(far)?, header.prefix_len).ok()?))
        });
        Ok(addresses.collect())
    }
}

/// `Local` and `Address`. They differ only on a point-to-point link, and IPv6 otherwise leaves the first out.
fn ends(attributes: &[AddressAttribute]) -> [Option<IpAddr>; 2] {
    let mut ends = [None; 2];
    for attribute in attributes {
        match attribute {
            AddressAttribute::Local(address) => ends[0] = Some(*address),
            AddressAttribute::Address(address) => ends[1] = Some(*address),
            _ => {}
        }
    }
    ends
}

fn message(ifindex: u32, address: IpNet) -> AddressMessage {
    let mut message = AddressMessage::default();
    message.header.index = ifindex;
    message.header.prefix_len = address.prefix_len();
    (message.header.family, message.header.flags) = match address {
        IpNet::V4(_) => (AddressFamily::Inet, AddressHeaderFlags::empty()),
        IpNet::V6(_) => (AddressFamily::Inet6, AddressHeaderFlags::Nodad),
    };
    message.attributes = vec![AddressAttribute::Local(address.addr()), AddressAttribute::Address(address.addr())];
    message
}
