//! The daemon's kernel resources, which every part of the event loop works on.

use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr};

use roamcast_config::Config;
use roamcast_protocol::{Event, InterfaceId};

use super::home_interface::HomeInterface;
use super::sockets::Sockets;
use crate::dataplane::Dataplane;
use crate::kernel_state::KernelState;
use crate::network::Network;

pub(super) struct Io {
    pub config: Config,
    pub dataplane: Dataplane,
    pub network: Network,
    /// The node's home interface. `None` on an agent.
    pub home: Option<HomeInterface>,
    pub sockets: Sockets,
    /// Dropped after the sockets, which a successor needs as soon as the tap is free.
    pub kernel_state: KernelState,
    /// The frames that were read from the tap while the programs loaded.
    pub tap_backlog: VecDeque<Vec<u8>>,
    /// The events that the state machine has yet to receive.
    pub events: Vec<Event>,
}

impl Io {
    pub fn ifindex(&self, interface: InterfaceId) -> Option<u32> {
        self.dataplane.ports.device(interface).map(|device| device.state.ifindex)
    }

    pub fn send_udp(&self, from: IpAddr, via: Option<InterfaceId>, to: SocketAddr, data: &[u8]) -> std::io::Result<()> {
        self.sockets.udp.send(from, via.and_then(|via| self.ifindex(via)).unwrap_or(0), to, data)
    }
}
