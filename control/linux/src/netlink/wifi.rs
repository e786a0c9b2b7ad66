//! The kernel's announcements of Wi-Fi associations: an interface's own, and those of its stations.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};

use netlink_packet_core::{NLM_F_DUMP, NLM_F_REQUEST, NetlinkBuffer, NetlinkHeader, NetlinkMessage, NetlinkPayload};
use netlink_sys::Socket;
use netlink_sys::protocols::NETLINK_GENERIC;
use nix::libc;

use super::raw::{Attributes, RawMessage};
use super::socket::{BUFFER, messages};

/// The family that announces the others. Its group has the same number.
const CONTROL: u16 = libc::GENL_ID_CTRL as u16;
/// A command, a version and two spare bytes.
const HEADER_LEN: usize = 4;
const NL80211_CMD_NEW_STATION: u8 = 19;
const NL80211_CMD_DEL_STATION: u8 = 20;
const NL80211_CMD_CONNECT: u8 = 46;
const NL80211_CMD_ROAM: u8 = 47;
const NL80211_ATTR_IFINDEX: u16 = 3;
const NL80211_ATTR_MAC: u16 = 6;
const NL80211_ATTR_STATUS_CODE: u16 = 72;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum WifiEvent {
    /// The interface has associated with an access point.
    Associated,
    /// A station with this address has come to the interface, or has left it.
    StationAdded([u8; 6]),
    StationRemoved([u8; 6]),
}

#[derive(Debug)]
pub struct WifiMonitor(Socket);

impl WifiMonitor {
    /// It listens to nl80211 from when the kernel has that family. Asking for it by name would load its module.
    pub fn open() -> io::Result<Self> {
        let mut socket = Socket::new(NETLINK_GENERIC)?;
        socket.bind_auto()?;
        socket.set_non_blocking(true)?;
        socket.add_membership(CONTROL.into())?;
        let request = RawMessage::new(CONTROL, &[libc::CTRL_CMD_GETFAMILY as u8, 1, 0, 0], &[]);
        let mut message = NetlinkMessage::new(NetlinkHeader::default(), NetlinkPayload::InnerMessage(request));
        message.header.flags = NLM_F_REQUEST | NLM_F_DUMP;
        message.finalize();
        let mut bytes = vec![0; message.buffer_len()];
        message.serialize(&mut bytes);
        socket.send(&bytes, 0)?;
        Ok(Self(socket))
    }

    /// The events, each with the index of its interface.
    pub fn receive(&self) -> io::Result<Vec<(u32, WifiEvent)>> {
        let mut buffer = Vec::with_capacity(BUFFER);
        self.0.recv(&mut buffer, 0)?;
        let mut events = Vec::new();
        for message in messages(&buffer).filter_map(|bytes| NetlinkBuffer::new_checked(bytes).ok()) {
            let Some(([command, ..], attributes)) = message.payload().split_first_chunk::<HEADER_LEN>() else {
                continue;
            };
            let attributes = Attributes(attributes);
            match (message.message_type(), *command) {
                (CONTROL, _) => station_events(attributes).map_or(Ok(()), |group| self.0.add_membership(group))?,
                (CONTROL.., command) => events.extend(interface(attributes).zip(event(command, attributes))),
                _ => {}
            }
        }
        Ok(events)
    }
}

impl AsFd for WifiMonitor {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// The group `mlme`, if the family that is described is nl80211.
fn station_events(family: Attributes<'_>) -> Option<u32> {
    family.text(libc::CTRL_ATTR_FAMILY_NAME as u16).filter(|name| name == "nl80211")?;
    let mut groups = family.list(libc::CTRL_ATTR_MCAST_GROUPS as u16);
    let group =
        groups.find(|group| group.text(libc::CTRL_ATTR_MCAST_GRP_NAME as u16).is_some_and(|name| name == "mlme"))?;
    group.array(libc::CTRL_ATTR_MCAST_GRP_ID as u16).map(u32::from_ne_bytes)
}

fn event(command: u8, attributes: Attributes<'_>) -> Option<WifiEvent> {
    match command {
        NL80211_CMD_CONNECT | NL80211_CMD_ROAM => Some(WifiEvent::Associated),
        NL80211_CMD_NEW_STATION => attributes.array(NL80211_ATTR_MAC).map(WifiEvent::StationAdded),
        NL80211_CMD_DEL_STATION => attributes.array(NL80211_ATTR_MAC).map(WifiEvent::StationRemoved),
        _ => None,
    }
}

/// `None` for an attempt that has failed.
fn interface(event: Attributes<'_>) -> Option<u32> {
    let has_succeeded = event.array(NL80211_ATTR_STATUS_CODE).is_none_or(|status| status == [0, 0]);
    event.array(NL80211_ATTR_IFINDEX).map(u32::from_ne_bytes).filter(|_| has_succeeded)
}
