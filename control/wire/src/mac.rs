//! Ethernet addresses, and how groups map to them.

use std::fmt;
use std::net::IpAddr;

use sha2::{Digest, Sha256};

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Mac(pub [u8; 6]);

impl Mac {
    pub const BROADCAST: Self = Self([0xff; 6]);

    /// RFC 1112 §6.4 and RFC 2464 §7.
    pub fn of_group(group: IpAddr) -> Self {
        match group {
            IpAddr::V4(group) => {
                let [_, b, c, d] = group.octets();
                Self([0x01, 0x00, 0x5e, b & 0x7f, c, d])
            }
            IpAddr::V6(group) => {
                let [.., a, b, c, d] = group.octets();
                Self([0x33, 0x33, a, b, c, d])
            }
        }
    }

    /// Where a home agent's scoped groups are sent on a foreign link: `03:00:3` and the top 28 bits of its
    /// address, or for IPv6 of that address's SHA-256.
    pub fn of_scope(home_agent: IpAddr) -> Self {
        let top = match home_agent {
            IpAddr::V4(address) => address.octets(),
            IpAddr::V6(address) => *Sha256::digest(address.octets()).first_chunk().unwrap_or(&[0; 4]),
        };
        let [a, b, c, d] = (3 << 28 | u32::from_be_bytes(top) >> 4).to_be_bytes();
        Self([0x03, 0x00, a, b, c, d])
    }

    pub fn is_group(self) -> bool {
        self.0[0] & 1 != 0
    }
}

impl fmt::Display for Mac {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [a, b, c, d, e, g] = self.0;
        write!(f, "{a:02x}:{b:02x}:{c:02x}:{d:02x}:{e:02x}:{g:02x}")
    }
}

impl fmt::Debug for Mac {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl serde::Serialize for Mac {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn groups_and_scopes_map_to_group_addresses() {
        assert_eq!(Mac::of_group("239.129.2.3".parse().unwrap()).to_string(), "01:00:5e:01:02:03");
        assert_eq!(Mac::of_group("ff02::1:ff00:7".parse().unwrap()).to_string(), "33:33:ff:00:00:07");
        assert_eq!(Mac::of_scope("128.233.128.79".parse().unwrap()).to_string(), "03:00:38:0e:98:04");
        assert_eq!(Mac::of_scope("2001:db8::1".parse().unwrap()).to_string(), "03:00:31:e0:3d:7e");
    }
}
