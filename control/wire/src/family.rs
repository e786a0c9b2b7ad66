//! IPv4 and IPv6, and the addresses and sizes that each has for the same purpose.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::str::FromStr;

use ipnet::IpNet;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Family {
    #[default]
    V4 = 4,
    V6 = 6,
}

impl Family {
    pub fn of(address: IpAddr) -> Self {
        if address.is_ipv4() { Self::V4 } else { Self::V6 }
    }

    /// The first for IPv4, the second for IPv6.
    pub fn pick<T>(self, v4: T, v6: T) -> T {
        match self {
            Self::V4 => v4,
            Self::V6 => v6,
        }
    }

    pub fn unspecified(self) -> IpAddr {
        self.pick(Ipv4Addr::UNSPECIFIED.into(), Ipv6Addr::UNSPECIFIED.into())
    }

    pub fn all_nodes(self) -> IpAddr {
        self.link_group(1, 1)
    }

    pub fn all_routers(self) -> IpAddr {
        self.link_group(2, 2)
    }

    pub fn all_groups(self) -> IpNet {
        IpNet::new_assert(self.all_nodes(), self.pick(4, 8)).trunc()
    }

    /// The groups that are never routed (RFC 5771 §4); of IPv6's, the well-known ones.
    pub fn link_groups(self) -> IpNet {
        IpNet::new_assert(self.all_nodes(), self.pick(24, 16)).trunc()
    }

    pub fn address_len(self) -> usize {
        self.pick(4, 16)
    }

    /// The length of an IP header without options or extension headers.
    pub fn header_len(self) -> usize {
        self.pick(20, 40)
    }

    pub fn ether_type(self) -> etherparse::EtherType {
        self.pick(etherparse::EtherType::IPV4, etherparse::EtherType::IPV6)
    }

    /// The group in [`Family::link_groups`] that ends in `v4` or `v6`.
    pub(crate) fn link_group(self, v4: u8, v6: u16) -> IpAddr {
        self.pick(Ipv4Addr::new(224, 0, 0, v4).into(), Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, v6).into())
    }
}

impl fmt::Display for Family {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "IPv{}", *self as u8)
    }
}

impl FromStr for Family {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text {
            "4" => Ok(Self::V4),
            "6" => Ok(Self::V6),
            _ => Err("use 4 or 6"),
        }
    }
}

impl serde::Serialize for Family {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_u8(*self as u8)
    }
}
