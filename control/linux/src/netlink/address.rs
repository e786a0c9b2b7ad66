//! The addresses of links.

use std::io;

use ipnet::IpNet;
use netlink_packet_route::address::{AddressAttribute, AddressHeaderFlags, AddressMessage};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage as Message};

use super::{Netlink, PROTOCOL};

impl Netlink {
    /// Every address with its interface, primary ones first.
    pub fn addresses(&mut self) -> io::Result<Vec<(u32, IpNet)>> {
        self.addresses_that(|_| true)
    }

    /// The IPv6 addresses that roamcast has added.
    pub(super) fn own_addresses(&mut self) -> io::Result<Vec<(u32, IpNet)>> {
        self.addresses_that(|message| message.attributes.contains(&AddressAttribute::Protocol(PROTOCOL.into())))
    }

    /// An IPv6 address can be used at once, with no check for a duplicate.
    pub fn add_address(&mut self, ifindex: u32, address: IpNet) -> io::Result<()> {
        self.create(Message::NewAddress(message(ifindex, address)))
    }

    /// The same, with roamcast's protocol number.
    pub fn add_own_address(&mut self, ifindex: u32, address: IpNet) -> io::Result<()> {
        let mut message = message(ifindex, address);
        message.attributes.push(AddressAttribute::Protocol(PROTOCOL.into()));
        self.create(Message::NewAddress(message))
    }

    pub fn delete_address(&mut self, ifindex: u32, address: IpNet) -> io::Result<()> {
        self.request(Message::DelAddress(message(ifindex, address))).map(drop)
    }

    fn addresses_that(&mut self, are: impl Fn(&AddressMessage) -> bool) -> io::Result<Vec<(u32, IpNet)>> {
        let addresses = self.dump(Message::GetAddress(AddressMessage::default()))?.into_iter().filter_map(|message| {
            let Message::NewAddress(message) = message else { return None };
            let AddressMessage { header, attributes, .. } = Some(message).filter(&are)?;
            // On a point-to-point link `Address` is the far end, and `Local` this one.
            let address = attributes.into_iter().filter_map(|attribute| match attribute {
                AddressAttribute::Local(address) => Some((true, address)),
                AddressAttribute::Address(address) => Some((false, address)),
                _ => None,
            });
            Some((header.index, IpNet::new(address.max()?.1, header.prefix_len).ok()?))
        });
        Ok(addresses.collect())
    }
}

fn message(ifindex: u32, address: IpNet) -> AddressMessage {
    let mut message = AddressMessage::default();
    (message.header.index, message.header.prefix_len) = (ifindex, address.prefix_len());
    (message.header.family, message.header.flags) = match address {
        IpNet::V4(_) => (AddressFamily::Inet, AddressHeaderFlags::empty()),
        IpNet::V6(_) => (AddressFamily::Inet6, AddressHeaderFlags::Nodad),
    };
    message.attributes = vec![AddressAttribute::Local(address.addr()), AddressAttribute::Address(address.addr())];
    message
}
