//! Asks and hears the other daemons on this host that send router advertisements. Their packets leave by the
//! interface and never arrive on it, so only an ICMPv6 socket gets them.

use std::io;

use roamcast_protocol::{Event, InterfaceId};
use roamcast_wire::discovery::Discovery;
use roamcast_wire::{Family, ip, nd};

use super::io::Io;

pub(super) fn solicit(io: &Io, interface: InterfaceId) -> io::Result<()> {
    let (Some(socket), Some(device)) = (&io.sockets.router_advertisements, io.dataplane.ports.device(interface)) else {
        return Ok(());
    };
    let state = &device.state;
    let own = state.addresses.iter().map(|own| own.addr()).find(|own| ip::is_link_local(*own));
    let mac = io.network.links.get(&state.ifindex).and_then(|link| link.mac);
    let message = nd::emit_discovery(&Discovery::Solicitation(mac));
    socket.send(
        own.ok_or(io::ErrorKind::AddrNotAvailable)?,
        state.ifindex,
        (Family::V6.all_routers(), 0).into(),
        &message,
    )
}

pub(super) fn read(io: &mut Io, buffer: &mut [u8]) -> io::Result<()> {
    let received = io.sockets.router_advertisements.as_ref().ok_or(io::ErrorKind::WouldBlock)?.receive(buffer)?;
    if let Some((interface, device)) = io.dataplane.ports.find(received.ifindex)
        && device.state.addresses.iter().any(|own| own.addr() == received.from.ip())
        && let Some(advertisement) = nd::parse_router_advertisement(&buffer[..received.len])
    {
        io.events.push(Event::LocalRouter(interface, advertisement));
    }
    Ok(())
}
