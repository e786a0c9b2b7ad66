//! What a driver can do in XDP, from the `netdev` generic netlink family of Linux 6.3 and later.

use std::io;

use netlink_packet_core::{NLM_F_REQUEST, NlasIterator};
use netlink_sys::Socket;
use netlink_sys::protocols::NETLINK_GENERIC;
use nix::libc;

use super::socket::HEADER;

const GENERIC_HEADER: usize = 4;
const NETDEV_CMD_DEV_GET: u8 = 1;
const NETDEV_A_DEV_IFINDEX: u16 = 1;
const NETDEV_A_DEV_XDP_FEATURES: u16 = 3;
const NETDEV_A_DEV_XDP_RX_METADATA_FEATURES: u16 = 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct XdpFeatures {
    /// Its frames can be redirected.
    pub redirect: bool,
    /// Frames can be redirected to it.
    pub transmit: bool,
}

#[derive(Debug)]
pub struct XdpProbe {
    socket: Socket,
    family: Option<u16>,
}

impl XdpProbe {
    pub fn open() -> io::Result<Self> {
        let mut probe = Self { socket: Socket::new(NETLINK_GENERIC)?, family: None };
        let name = (libc::CTRL_ATTR_FAMILY_NAME as u16, &b"netdev\0\0"[..]);
        let id = probe.get(
            libc::GENL_ID_CTRL as u16,
            libc::CTRL_CMD_GETFAMILY as u8,
            name,
            libc::CTRL_ATTR_FAMILY_ID as u16,
        );
        probe.family = id.map(u16::from_ne_bytes);
        Ok(probe)
    }

    /// `None` if the kernel does not tell.
    pub fn features(&self, ifindex: u32) -> Option<XdpFeatures> {
        let bits = self.bits(ifindex, NETDEV_A_DEV_XDP_FEATURES)?;
        Some(XdpFeatures { redirect: bits & 2 != 0, transmit: bits & 4 != 0 })
    }

    /// Whether the driver gives XDP the 802.1Q tag that it has stripped, which some do since Linux 6.8.
    pub fn tells_vlan_tags(&self, ifindex: u32) -> bool {
        self.bits(ifindex, NETDEV_A_DEV_XDP_RX_METADATA_FEATURES).is_some_and(|bits| bits & 4 != 0)
    }

    fn bits(&self, ifindex: u32, attribute: u16) -> Option<u64> {
        let key = (NETDEV_A_DEV_IFINDEX, &ifindex.to_ne_bytes()[..]);
        self.get(self.family?, NETDEV_CMD_DEV_GET, key, attribute).map(u64::from_ne_bytes)
    }

    /// Asks with one attribute, whose length is a multiple of four, for another.
    fn get<const N: usize>(
        &self,
        family: u16,
        command: u8,
        (kind, value): (u16, &[u8]),
        wanted: u16,
    ) -> Option<[u8; N]> {
        let attribute = [&(4 + value.len() as u16).to_ne_bytes(), &kind.to_ne_bytes(), value].concat();
        let len = (HEADER + GENERIC_HEADER + attribute.len()) as u32;
        let header =
            [&len.to_ne_bytes()[..], &family.to_ne_bytes(), &NLM_F_REQUEST.to_ne_bytes(), &[0; 8], &[command, 1, 0, 0]];
        self.socket.send(&[header.concat(), attribute].concat(), 0).ok()?;
        let (answer, _) = self.socket.recv_from_full().ok()?;
        let attributes =
            answer.get(HEADER + GENERIC_HEADER..).filter(|_| answer.get(4..6) == Some(&family.to_ne_bytes()))?;
        NlasIterator::new(attributes)
            .map_while(Result::ok)
            .find(|attribute| attribute.kind() == wanted)?
            .value()
            .try_into()
            .ok()
    }
}
