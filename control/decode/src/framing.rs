//! What comes before a frame's IP packet.

use etherparse::{EtherType, SingleVlanHeader};
use pcap_file::DataLink;

#[derive(Clone, Copy)]
pub(crate) enum Framing {
    /// A header of `len` bytes, with an EtherType at `type_at`.
    Typed {
        type_at: usize,
        len: usize,
    },
    RawIp,
}

impl Framing {
    pub fn of(link_type: u32) -> Option<Self> {
        Some(match DataLink::from(link_type) {
            DataLink::ETHERNET => Self::Typed { type_at: 12, len: 14 },
            DataLink::LINUX_SLL => Self::Typed { type_at: 14, len: 16 },
            DataLink::LINUX_SLL2 => Self::Typed { type_at: 0, len: 20 },
            // Some programs write their system's own number for raw IP.
            DataLink::RAW | DataLink::IPV4 | DataLink::IPV6 | DataLink::Unknown(12 | 14) => Self::RawIp,
            _ => return None,
        })
    }

    /// The frame's VLANs, outermost first, and its IP packet if it has one.
    pub fn open(self, frame: &[u8]) -> Option<(Vec<u16>, &[u8])> {
        let Self::Typed { type_at, len } = self else { return Some((Vec::new(), frame)) };
        let (header, mut rest) = frame.split_at_checked(len)?;
        let mut ether_type = EtherType(u16::from_be_bytes(*header.get(type_at..)?.first_chunk()?));
        let mut vlans = Vec::new();
        while let EtherType::VLAN_TAGGED_FRAME | EtherType::PROVIDER_BRIDGING | EtherType::VLAN_DOUBLE_TAGGED_FRAME =
            ether_type
        {
            let (tag, after) = SingleVlanHeader::from_slice(rest).ok()?;
            vlans.push(tag.vlan_id.value());
            ether_type = tag.ether_type;
            rest = after;
        }
        matches!(ether_type, EtherType::IPV4 | EtherType::IPV6).then_some((vlans, rest))
    }
}
