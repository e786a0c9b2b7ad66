//! The home agent's side of a registration (RFC 5944 §3.8, RFC 3024 §4.3, RFC 3519 §4.6, RFC 6275 §10.3).

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use roamcast_wire::auth::{Between, Keys, Security};
use roamcast_wire::extension::{Extensions, Services, Trailer, UdpTunnelReply};
use roamcast_wire::registration::{Code, Flags, Reply, Request};
use roamcast_wire::{Error, Mac, Timestamp, ip};

use super::away::{Binding, scope};
use super::bindings::Bindings;
use super::returns::Returns;
use crate::agent::shared::Shared;
use crate::forwarding::{Hop, Tunnel};
use crate::stored::Key;
use crate::time::seconds;
use crate::{InterfaceId, Rejection};

#[derive(Default)]
pub(crate) struct Home {
    pub bindings: Bindings,
    pub returns: Returns,
    /// The latest identification accepted from each node.
    pub accepted: BTreeMap<IpAddr, Timestamp>,
}

/// Where a request came from.
#[derive(Clone, Copy)]
pub(crate) enum Origin {
    /// From the network, with the sender's MAC address if the request came over one of the links.
    Network { from: SocketAddr, sender_mac: Option<Mac> },
    /// This agent is the foreign agent too.
    OwnLink(InterfaceId, Mac),
}

/// Why a request fails, and the code that says so, if it gets a reply at all.
struct Denial(Rejection, Option<Code>, &'static str);

impl Home {
    /// Returns the reply to send back.
    pub fn receive_request(&mut self, shared: &mut Shared, origin: Origin, message: &[u8]) -> Option<Vec<u8>> {
        let (request, trailer) = Request::parse(message)
            .inspect_err(|error| shared.cx.reject(Rejection::Malformed, format_args!("registration request: {error}")))
            .ok()?;
        let node = request.home_address;
        let signed = trailer.as_ref().ok();
        let named = |keys: &Keys| keys.named_by(signed.and_then(|trailer| trailer.mobile_home.as_ref())).clone();
        let Some(security) = shared.config.nodes.get(&node).map(named) else {
            shared
                .cx
                .reject(Rejection::UnknownNode, format_args!("{node} tries to register, and is no agent.node here"));
            return None;
        };
        // Decided by the care-of address, which unlike the packet's source is under the node's authenticator.
        let relayed = matches!(origin, Origin::Network { .. })
            && request.lifetime != 0
            && !request.flags.contains(Flags::DECAPSULATES);
        let peer = shared.config.peer(request.care_of).filter(|_| relayed);
        let peer = peer.map(|keys| keys.named_by(signed.and_then(|trailer| trailer.foreign_home.as_ref())).clone());

        let challenge = signed.and_then(|trailer| trailer.challenge);
        let nai = signed.and_then(|trailer| trailer.extensions.nai.clone());
        let outcome = self
            .authenticate(shared, &request, trailer, &security, peer.as_ref())
            .and_then(|trailer| self.register(shared, origin, &request, trailer, peer.is_some()));
        let (reply, extensions) = match outcome {
            Ok(accepted) => accepted,
            Err(Denial(why, code, what)) => {
                shared.cx.reject(why, format_args!("registration of {node} through {}: {what}", request.care_of));
                let mut reply = request.reply(code.filter(|_| shared.cx.may_deny())?);
                reply.home_agent = shared.config.address;
                if reply.code == Code::HA_IDENTIFICATION_MISMATCH {
                    reply.id = request.id.with_seconds_of(shared.cx.now.wall);
                }
                (reply, Extensions::default())
            }
        };
        shared.cx.count_reply("home", reply.code);
        let mut message = reply.emit(&Extensions { nai, ..extensions }, Some(&security));
        if let Some(peer) = peer {
            challenge.inspect(|challenge| challenge.emit(&mut message));
            peer.sign(Between::ForeignHome, &mut message);
        }
        Some(message)
    }

    /// RFC 5944 §3.8.2.1.
    fn authenticate<'a>(
        &self,
        shared: &Shared,
        request: &Request,
        trailer: Result<Trailer<'a>, Error>,
        security: &Security,
        peer: Option<&Security>,
    ) -> Result<Trailer<'a>, Denial> {
        let trailer = trailer.map_err(|error| match error {
            Error::UnknownExtension(_) => Denial(Rejection::Malformed, None, "it has an unknown extension"),
            // RFC 6275 §9.5.1.
            _ if request.home_address.is_ipv6() => Denial(Rejection::Malformed, None, "an option is poorly formed"),
            _ => Denial(Rejection::Malformed, Some(Code::HA_POORLY_FORMED_REQUEST), "an extension is poorly formed"),
        })?;
        if !security.verifies(trailer.mobile_home.as_ref()) {
            let code = trailer.mobile_home.as_ref().map(|_| Code::HA_NODE_FAILED_AUTHENTICATION);
            return Err(Denial(
                Rejection::Authentication,
                code,
                "the node's key, SPI or algorithm is not the one here",
            ));
        }
        let name = shared.config.names.get(&request.home_address);
        if name.is_some_and(|name| trailer.extensions.nai.as_deref() != Some(name.as_bytes())) {
            let code = Some(Code::HA_NODE_FAILED_AUTHENTICATION);
            return Err(Denial(Rejection::Authentication, code, "the node's nai is not the one here"));
        } else if request.home_address.is_ipv6() && request.id == Timestamp::default() {
            return Err(Denial(Rejection::Replay, Some(Code::HA_TIMESTAMP_REQUIRED), "it has no timestamp"));
        }
        if !shared.cx.is_fresh(request.id, shared.config.replay_window)
            || self.accepted.get(&request.home_address).is_some_and(|last| !request.id.is_after(*last))
        {
            let code = Some(Code::HA_IDENTIFICATION_MISMATCH);
            return Err(Denial(Rejection::Replay, code, "its timestamp is used, or the clocks differ"));
        }
        match peer {
            Some(peer) if !peer.verifies(trailer.foreign_home.as_ref()) => {
                let code = Some(Code::HA_FOREIGN_AGENT_FAILED_AUTHENTICATION);
                Err(Denial(
                    Rejection::Authentication,
                    code,
                    "the foreign agent's key, SPI or algorithm is not the one here",
                ))
            }
            None if trailer.foreign_home.is_some() && request.lifetime != 0 => {
                Err(Denial(Rejection::UnknownPeer, None, "the foreign agent is no agent.peer here"))
            }
            _ => Ok(trailer),
        }
    }

    /// RFC 5944 §3.8.2.2.
    fn register(
        &mut self,
        shared: &mut Shared,
        origin: Origin,
        request: &Request,
        trailer: Trailer<'_>,
        through_peer: bool,
    ) -> Result<(Reply, Extensions), Denial> {
        let refuse = |code: Code, what: &'static str| Denial(Rejection::Refused, Some(code), what);
        if request.home_agent != shared.config.address {
            return Err(refuse(Code::HA_UNKNOWN_ADDRESS, "its home agent is not agent.address"));
        }
        let mut reply = request.reply(Code::ACCEPTED);
        let mut extensions = Extensions::default();
        if request.lifetime == 0 {
            let sender_mac = if let Origin::Network { sender_mac, .. } = origin { sender_mac } else { None };
            self.bindings.deregister(shared, request, sender_mac);
            let node = request.home_address;
            if let (Some(mac), Some((link, _))) =
                (sender_mac.filter(|_| request.care_of == node), shared.links.find(node))
            {
                self.returns.begin(shared, (node, link, mac), &trailer.extensions);
            }
        } else {
            if request.flags.intersects(Flags::GRE | Flags::MINIMAL_ENCAPSULATION) {
                return Err(refuse(Code::HA_ENCAPSULATION_UNAVAILABLE, "only IP-in-IP is offered"));
            }
            reply.lifetime = request.lifetime.min(shared.config.max_lifetime);
            let hop = way_to_node(shared, origin, request, &trailer.extensions, &mut extensions)
                .map_err(|(code, what)| refuse(code, what))?;
            let trusted = through_peer || matches!(origin, Origin::OwnLink(..));
            let binding = Binding {
                care_of: request.care_of,
                own_address: request.own_address,
                hop,
                flags: request.flags,
                services: if trusted && trailer.extensions.groups.is_some() {
                    trailer.services
                } else {
                    Services::default()
                },
                through_peer,
                expires: shared.cx.after(seconds(reply.lifetime)),
            };
            if trailer.extensions.groups.is_some() {
                extensions.scope = scope(shared, request.home_address);
            }
            if !self.bindings.register(shared, request, binding, trailer.extensions) {
                return Err(Denial(
                    Rejection::TableFull,
                    Some(Code::HA_NO_RESOURCES),
                    "its groups exceed limits.groups",
                ));
            }
            self.returns.end(shared, request.home_address);
        }
        self.accepted.insert(request.home_address, request.id);
        shared.cx.touch(Key::Node(request.home_address));
        Ok((reply, extensions))
    }
}

/// The hop of a new binding. Notes in `answer` if it is a UDP tunnel.
fn way_to_node(
    shared: &Shared,
    origin: Origin,
    request: &Request,
    asked: &Extensions,
    answer: &mut Extensions,
) -> Result<Hop, (Code, &'static str)> {
    let own = shared.config.address;
    let care_of = request.care_of;
    let is_odd = |end: IpAddr| !ip::is_host(end) || end == own || end == request.home_address;
    let odd = (Code::HA_PROHIBITED, "no tunnel can end at that care-of address");
    let from = match origin {
        _ if request.own_address.is_some_and(is_odd) => return Err(odd),
        Origin::OwnLink(link, mac) => return Ok(Hop::Neighbour(link, mac)),
        _ if is_odd(care_of) => return Err(odd),
        Origin::Network { from, .. } => from,
    };
    let colocated = request.flags.contains(Flags::DECAPSULATES);
    let behind_nat = from.ip() != care_of;
    match asked.udp_tunnel_request {
        Some(_) if !colocated => Err((Code::HA_POORLY_FORMED_REQUEST, "a UDP tunnel needs a co-located address")),
        Some(force) if force || behind_nat => {
            answer.udp_tunnel_reply =
                Some(UdpTunnelReply { forced: !behind_nat, keepalive: shared.config.nat_keepalive });
            Ok(Hop::Tunnel(Tunnel { port: Some(from.port()), ..Tunnel::between(own, from.ip()) }))
        }
        _ => Ok(Hop::Tunnel(Tunnel::between(own, care_of))),
    }
}
