//! The lab's addresses are written once, in IPv4. In an IPv6 lab each stands for its counterpart:
//!
//! | Written | In IPv6 |
//! |---|---|
//! | `198.18.3.10/24` | `2001:db8:0:3::10/64` |
//! | `198.19.3.10/16` | `2001:db8:1:3::10/48` |
//! | `239.1.2.3` | `ff0e::1:2:3` |
//! | `239.255.2.3/16` | `ff05::255:2:3/16` |
//! | `232.1.2.3` | `ff3e::1:2:3` |
//! | `224.0.0.251` | `ff02::251` |
//!
//! Hosts, sockets and configurations take either form.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use ipnet::IpNet;
use roamcast_wire::Family;

pub fn in_family(family: Family, address: impl Into<IpAddr>) -> IpAddr {
    let address: IpAddr = address.into();
    let (Family::V6, IpAddr::V4(written)) = (family, address) else { return address };
    // So that it reads the same in hexadecimal.
    let digits = |octet: u8| u16::from(octet / 100) << 8 | u16::from(octet / 10 % 10) << 4 | u16::from(octet % 10);
    let [_, b, c, d] = written.octets().map(digits);
    let group = |first: u16| Ipv6Addr::new(first, 0, 0, 0, 0, b, c, d).into();
    match written.octets() {
        [0, ..] => family.unspecified(),
        [224, 0, 0, _] => group(0xff02),
        [232, ..] => group(0xff3e),
        [239, 255, ..] => group(0xff05),
        [224..=255, ..] => group(0xff0e),
        [_, second, ..] => Ipv6Addr::new(0x2001, 0xdb8, second.wrapping_sub(18).into(), c, 0, 0, 0, d).into(),
    }
}

pub fn socket_in_family(family: Family, address: impl Into<SocketAddr>) -> SocketAddr {
    let address: SocketAddr = address.into();
    SocketAddr::new(in_family(family, address.ip()), address.port())
}

pub fn net_in_family(family: Family, net: IpNet) -> IpNet {
    let address = in_family(family, net.addr());
    match net.prefix_len() {
        _ if address == net.addr() => net,
        0 => IpNet::new_assert(address, 0),
        4 => family.all_groups(),
        ..=16 if address.is_multicast() => IpNet::new_assert(address, 16).trunc(),
        32 => address.into(),
        len @ ..=16 => IpNet::new_assert(address, len + 32),
        len @ ..=24 => IpNet::new_assert(address, len + 40),
        // The hosts below 100.
        _ => IpNet::new_assert(address, 120),
    }
}

/// The text with every address and prefix in it replaced.
pub fn text_in_family(family: Family, text: &str) -> String {
    let is_part = |c: char| c.is_ascii_digit() || "./".contains(c);
    let replace = |piece: &str| {
        let word = piece.trim_end_matches(|c: char| !is_part(c));
        let net = word.parse().map(|net: IpNet| net_in_family(family, net).to_string());
        let either = net.or_else(|_| word.parse().map(|address: IpAddr| in_family(family, address).to_string()));
        either.map_or(piece.to_owned(), |in_family| piece.replacen(word, &in_family, 1))
    };
    text.split_inclusive(|c: char| !is_part(c)).map(replace).collect()
}

/// The address `n` after another.
pub fn nth(first: IpAddr, n: u32) -> IpAddr {
    match first {
        IpAddr::V4(first) => IpAddr::from((first.to_bits() + n).to_be_bytes()),
        IpAddr::V6(first) => IpAddr::from((first.to_bits() + u128::from(n)).to_be_bytes()),
    }
}
