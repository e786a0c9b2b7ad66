//! Nexthop objects, as `ip nexthop` and routing daemons make them.

use std::io;
use std::net::IpAddr;

use netlink_packet_core::{DefaultNla, NLM_F_ACK};

use super::raw::RawMessage;
use super::socket::Netlink;

pub(super) const RTM_NEWNEXTHOP: u16 = 104;
pub(super) const RTM_DELNEXTHOP: u16 = 105;
const RTM_GETNEXTHOP: u16 = 106;
const NHA_ID: u16 = 1;
const NHA_GROUP: u16 = 2;
const NHA_OIF: u16 = 5;
const NHA_GATEWAY: u16 = 6;
/// The sizes of `struct nhmsg` and `struct nexthop_grp`.
const HEADER_LEN: usize = 8;
const MEMBER_LEN: usize = 8;

/// An interface, and the gateway on it unless the destination is on the link.
pub(super) type NextHop = (u32, Option<IpAddr>);

impl Netlink {
    /// The next hop with this id, or those of the group with it. No group is a member of another.
    pub(super) fn next_hops(&mut self, id: u32) -> io::Result<Vec<NextHop>> {
        let object = self.nexthop_object(id)?;
        let Some(group) = object.attributes(HEADER_LEN).get(NHA_GROUP) else {
            return Ok(next_hop(&object).into_iter().collect());
        };
        let ids = group.chunks(MEMBER_LEN).filter_map(<[u8]>::first_chunk).map(|id| u32::from_ne_bytes(*id));
        // A member that has just been deleted must not hide the others.
        Ok(ids.filter_map(|id| next_hop(&self.nexthop_object(id).ok()?)).collect())
    }

    fn nexthop_object(&mut self, id: u32) -> io::Result<RawMessage> {
        let id = DefaultNla::new(NHA_ID, id.to_ne_bytes().into());
        let mut answers = self.exchange(RawMessage::new(RTM_GETNEXTHOP, &[0; HEADER_LEN], &[id]), NLM_F_ACK)?;
        answers.pop().ok_or(io::ErrorKind::NotFound.into())
    }
}

/// `None` for a blackhole.
fn next_hop(object: &RawMessage) -> Option<NextHop> {
    let attributes = object.attributes(HEADER_LEN);
    let ipv4 = attributes.array::<4>(NHA_GATEWAY).map(IpAddr::from);
    let ipv6 = attributes.array::<16>(NHA_GATEWAY).map(IpAddr::from);
    Some((u32::from_ne_bytes(attributes.array(NHA_OIF)?), ipv4.or(ipv6)))
}
