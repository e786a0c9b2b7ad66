//! The tunnel of a new binding: its ends and its encapsulation (RFC 3024 §4.3.1, RFC 3519 §4.6).

use std::net::{IpAddr, SocketAddr};

use roamcast_wire::extension::{Extensions, Trailer, UdpTunnelReply, UdpTunnelRequest};
use roamcast_wire::ip;
use roamcast_wire::registration::{Code, Flags, Request};

use super::request::{Denial, Origin};
use crate::agent::shared::Shared;
use crate::forwarding::{Hop, Tunnel};

const OTHER_ENCAPSULATIONS: Flags = Flags::GRE.union(Flags::MINIMAL_ENCAPSULATION);

/// The hop to the care-of address. Notes in `answer` what becomes of the node's request for a tunnel in UDP.
pub(super) fn negotiate(
    shared: &Shared,
    origin: Origin,
    request: &Request,
    trailer: &Trailer<'_>,
    answer: &mut Extensions,
) -> Result<Hop, Denial> {
    let check_end = |end: IpAddr| {
        let is_odd = !ip::is_host(end) || shared.addresses.is_meant_by(end) || end == request.home_address;
        if is_odd {
            Err(Denial::refused(Code::HA_PROHIBITED, "no tunnel can end at that care-of address"))
        } else {
            Ok(())
        }
    };
    request.own_address.map_or(Ok(()), check_end)?;
    let asked = trailer.extensions.udp_tunnel_request;
    if asked.is_some() && !request.flags.contains(Flags::DECAPSULATES) {
        return Err(Denial::refused(Code::HA_POORLY_FORMED_REQUEST, "a UDP tunnel needs a co-located address"));
    }
    let hop = match origin {
        Origin::OwnLink(link, mac) => Hop::Neighbour(link, mac),
        Origin::Network { from, .. } => {
            trailer.agents_udp_tunnel_request.map_or(Ok(()), |asked| check_agents_request(request, asked, from))?;
            if let Some(asked) = asked.filter(|asked| needs_udp(request, *asked, from)) {
                check_end(from.ip())?;
                check_udp(request, asked, from)?;
                let keepalive = shared.config.nat_keepalive;
                answer.udp_tunnel_reply = Some(UdpTunnelReply { forced: asked.forced, keepalive });
                let port = Some(from.port());
                return Ok(Hop::Tunnel(Tunnel { port, ..Tunnel::between(request.home_agent, from.ip()) }));
            }
            check_end(request.care_of)?;
            Hop::Tunnel(Tunnel::between(request.home_agent, request.care_of))
        }
    };
    if request.flags.intersects(OTHER_ENCAPSULATIONS) {
        return Err(Denial::refused(Code::HA_ENCAPSULATION_UNAVAILABLE, "only IP-in-IP is offered"));
    }
    answer.udp_tunnel_declined = asked.is_some();
    Ok(hop)
}

/// A source other than the care-of address is the sign of a NAT.
fn needs_udp(request: &Request, asked: UdpTunnelRequest, from: SocketAddr) -> bool {
    asked.forced || asked.through_agent || from.ip() != request.care_of
}

fn check_udp(request: &Request, asked: UdpTunnelRequest, from: SocketAddr) -> Result<(), Denial> {
    let carries_ip = match asked.encapsulation {
        0 => !request.flags.intersects(OTHER_ENCAPSULATIONS),
        encapsulation => encapsulation == UdpTunnelRequest::IP_IN_UDP,
    };
    if !carries_ip {
        Err(Denial::refused(Code::HA_UDP_ENCAPSULATION_UNAVAILABLE, "only IP is offered in UDP"))
    } else if asked.through_agent {
        // The port would have to be learnt from the first keepalive, which the dataplane takes for a stranger's.
        Err(Denial::refused(Code::HA_PROHIBITED, "a UDP tunnel must be registered without a foreign agent"))
    } else if from.port() == 0 {
        Err(Denial::refused(Code::HA_PROHIBITED, "no UDP tunnel can end at port 0"))
    } else {
        Ok(())
    }
}

/// A foreign agent gets no tunnel in UDP, since the dataplane takes keepalives only from a node's home address.
fn check_agents_request(request: &Request, asked: UdpTunnelRequest, from: SocketAddr) -> Result<(), Denial> {
    if request.flags.contains(Flags::DECAPSULATES) {
        Err(Denial::refused(Code::HA_POORLY_FORMED_REQUEST, "a foreign agent asks for a co-located node's UDP tunnel"))
    } else if needs_udp(request, asked, from) {
        Err(Denial::refused(Code::HA_PROHIBITED, "no UDP tunnel is offered to a foreign agent"))
    } else {
        Ok(())
    }
}
