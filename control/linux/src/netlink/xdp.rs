//! What a driver can do in XDP, from the `netdev` generic netlink family of Linux 6.3 and later.

use netlink_bindings::netdev::{Request, XdpAct, XdpRxMetadata};
use netlink_socket2::NetlinkSocket;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct XdpFeatures {
    /// The driver's frames can be redirected.
    pub redirect: bool,
    /// Frames can be redirected to the device.
    pub transmit: bool,
    /// The driver gives XDP the 802.1Q tag that it has stripped, which some do since Linux 6.8.
    pub tells_vlan_tags: bool,
}

impl XdpFeatures {
    /// `None` if the kernel does not tell.
    pub fn of(ifindex: u32) -> Option<Self> {
        let mut request = Request::new().op_dev_get_do();
        request.encode().push_ifindex(ifindex);
        let mut socket = NetlinkSocket::new();
        let mut replies = socket.request(&request).ok()?;
        let device = replies.recv_one().ok()?;
        let actions = device.get_xdp_features().ok()?;
        Some(Self {
            redirect: actions & XdpAct::Redirect as u64 != 0,
            transmit: actions & XdpAct::NdoXmit as u64 != 0,
            tells_vlan_tags: device
                .get_xdp_rx_metadata_features()
                .is_ok_and(|bits| bits & XdpRxMetadata::VlanTag as u64 != 0),
        })
    }
}
