//! The home agent's side of a registration (RFC 5944 §3.8, RFC 2794, RFC 6275 §10.3).

use std::collections::BTreeMap;
use std::net::IpAddr;

use roamcast_wire::auth::{Between, Keys, Security};
use roamcast_wire::extension::{Extensions, Services, Trailer, UdpTunnelReply};
use roamcast_wire::registration::{Code, Flags, Reply, Request};
use roamcast_wire::{Error, Timestamp, ip};

use super::away::{Binding, scope};
use super::bindings::Bindings;
use super::request::{Denial, Origin};
use super::returns::Returns;
use super::tunnel;
use crate::Rejection;
use crate::agent::shared::Shared;
use crate::replay::HOME_LIFETIME;
use crate::stored::Key;
use crate::time::seconds;

#[derive(Default)]
pub(crate) struct Home {
    pub bindings: Bindings,
    pub returns: Returns,
    /// The latest identification accepted from each node.
    pub accepted: BTreeMap<IpAddr, Timestamp>,
}

/// The foreign agent that relayed a request, if it shares a key with this agent.
struct Relay {
    security: Security,
    /// The care-of address is the foreign agent's, so it may be asked to serve the node's groups.
    is_care_of: bool,
}

impl Home {
    /// Returns the reply to send back.
    pub fn receive_request(&mut self, shared: &mut Shared, origin: Origin, message: &[u8]) -> Option<Vec<u8>> {
        let (received, trailer) = Request::parse(message)
            .inspect_err(|error| shared.cx.reject(Rejection::Malformed, format_args!("registration request: {error}")))
            .ok()?;
        let signed = trailer.as_ref().ok();
        let nai = signed.and_then(|trailer| trailer.extensions.nai.clone());
        let node = shared.nodes.home_address(received.home_address, nai.as_deref());
        let request = Request { home_address: node, ..received };
        let named = |keys: &Keys| keys.named_by(signed.and_then(|trailer| trailer.mobile_home.as_ref())).clone();
        let Some(security) = shared.nodes.keys(node).map(named) else {
            shared
                .cx
                .reject(Rejection::UnknownNode, format_args!("{node} tries to register, and is no agent.node here"));
            return None;
        };
        let relay = Relay::of(shared, origin, &request, signed);
        let challenge = signed.and_then(|trailer| trailer.challenge);
        let has_agent_asked_for_udp = signed.is_some_and(|trailer| trailer.agents_udp_tunnel_request.is_some());
        let through_peer = relay.as_ref().is_some_and(|relay| relay.is_care_of);
        let peer = relay.map(|relay| relay.security);
        let outcome = self.authenticate(shared, &request, trailer, &security, peer.as_ref()).and_then(|trailer| {
            check_addressee(shared, origin, &request)?;
            match request.lifetime {
                0 => self.deregister(shared, origin, &request, &trailer.extensions),
                _ => self.register(shared, origin, &request, trailer, through_peer),
            }
        });
        let (reply, extensions) = match outcome {
            Ok(accepted) => accepted,
            Err(Denial(why, code, what)) => {
                shared.cx.reject(why, format_args!("registration of {node} through {}: {what}", request.care_of));
                let code = code.filter(|_| shared.cx.may_deny())?;
                (denial(shared, &received, code), Extensions::default())
            }
        };
        shared.cx.count_reply("home", reply.code);
        let mut message = reply.emit(&Extensions { nai, ..extensions }, Some(&security));
        if has_agent_asked_for_udp && reply.code.is_accepted() {
            UdpTunnelReply::emit_declined(&mut message);
        }
        if let Some(peer) = peer {
            challenge.inspect(|challenge| challenge.emit(&mut message));
            peer.sign(Between::ForeignHome, &mut message);
        }
        Some(message)
    }

    /// Ends all that is done for a node that has been removed. Its identification stays, in case it is added again.
    pub fn dismiss(&mut self, shared: &mut Shared, node: IpAddr) {
        let Some(last) = self.accepted.get(&node) else { return };
        self.bindings.end(shared, node, last.shifted(1), |_| true);
        self.returns.end(shared, node);
        shared.replays.grants.end(&mut shared.cx, &mut shared.groups, node);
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
        let name = shared.nodes.nai(request.home_address);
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
        let node = request.home_address;
        let lifetime = request.lifetime.min(shared.config.max_lifetime);
        let mut extensions = Extensions::default();
        let hop = tunnel::negotiate(shared, origin, request, &trailer, &mut extensions)?;
        let is_trusted = through_peer || matches!(origin, Origin::OwnLink(..));
        let lists_groups = trailer.extensions.groups.is_some();
        // A roamcast agent always adds its challenge.
        let is_relayed = matches!(origin, Origin::Network { .. }) && !request.flags.contains(Flags::DECAPSULATES);
        let binding = Binding {
            home_agent: request.home_agent,
            care_of: request.care_of,
            own_address: request.own_address,
            hop,
            flags: request.flags,
            services: if is_trusted && lists_groups { trailer.services } else { Services::default() },
            through_peer,
            through_standard_agent: is_relayed && trailer.challenge.is_none(),
            expires: shared.cx.after(seconds(lifetime)),
        };
        if self.bindings.shares_far_end(&shared.config, node, &binding) {
            let what = "tunnels to that care-of address start at agent.address, which the node must name";
            return Err(Denial::refused(Code::HA_UNKNOWN_ADDRESS, what));
        }
        if lists_groups {
            extensions.scope = scope(shared, node);
        }
        if !self.bindings.register(shared, request, binding, &trailer.extensions) {
            return Err(Denial(Rejection::TableFull, Some(Code::HA_NO_RESOURCES), "its groups exceed limits.groups"));
        }
        extensions.replay = shared.grant_replay(request, shared.config.address, &trailer.extensions, seconds(lifetime));
        self.returns.end(shared, node);
        self.note_identification(shared, request);
        Ok((Reply { lifetime, ..request.reply(Code::ACCEPTED) }, extensions))
    }

    /// RFC 5944 §3.8.2.2, RFC 6275 §10.3.2.
    fn deregister(
        &mut self,
        shared: &mut Shared,
        origin: Origin,
        request: &Request,
        told: &Extensions,
    ) -> Result<(Reply, Extensions), Denial> {
        let node = request.home_address;
        // Even without a binding to end: a delayed earlier request must not make one.
        self.note_identification(shared, request);
        // A roamcast node, which lists its groups, also deregisters when it starts at home.
        if node.is_ipv6() && told.groups.is_none() && !self.bindings.has(node) {
            return Err(Denial::refused(Code::HA_UNKNOWN_ADDRESS, "it has no binding to end"));
        }
        let at_home = origin.at_home(shared, node);
        self.bindings.deregister(shared, request, at_home);
        if let Some((link, mac)) = at_home.filter(|_| request.care_of == node) {
            self.returns.begin(shared, (node, link, mac), told);
        }
        let replay = shared.grant_replay(request, shared.config.address, told, HOME_LIFETIME);
        Ok((request.reply(Code::ACCEPTED), Extensions { replay, ..Extensions::default() }))
    }

    fn note_identification(&mut self, shared: &mut Shared, request: &Request) {
        self.accepted.insert(request.home_address, request.id);
        shared.cx.touch(Key::Node(request.home_address));
    }
}

impl Relay {
    /// A deregistration has no Foreign-Home authenticator, and so no relay that counts (RFC 5944 §3.5.4).
    fn of(shared: &Shared, origin: Origin, request: &Request, trailer: Option<&Trailer<'_>>) -> Option<Self> {
        let Origin::Network { from, .. } = origin else { return None };
        let signature = trailer.and_then(|trailer| trailer.foreign_home.as_ref());
        // The care-of address comes first, since unlike the packet's source it is under the node's authenticator.
        let by_care_of = shared.config.peer(request.care_of).filter(|_| !request.flags.contains(Flags::DECAPSULATES));
        // A foreign agent may also relay a co-located address, or be behind a NAT.
        let by_source = || shared.config.peer(from.ip()).filter(|_| signature.is_some());
        let keys = by_care_of.or_else(by_source).filter(|_| request.lifetime != 0)?;
        Some(Self { security: keys.named_by(signature).clone(), is_care_of: by_care_of.is_some() })
    }
}

/// RFC 5944 §3.8.2.1 and §3.8.3.2. The denial is how a node discovers its home agent.
fn check_addressee(shared: &Shared, origin: Origin, request: &Request) -> Result<(), Denial> {
    if matches!(origin, Origin::Network { to, .. } if shared.addresses.is_broadcast(to)) {
        Err(Denial::refused(Code::HA_UNKNOWN_ADDRESS, "it is broadcast"))
    } else if !can_tunnel_from(shared, request.home_agent) {
        Err(Denial::refused(Code::HA_UNKNOWN_ADDRESS, "its home agent is no address of this agent"))
    } else {
        Ok(())
    }
}

fn can_tunnel_from(shared: &Shared, address: IpAddr) -> bool {
    address == shared.config.address || shared.addresses.is_own(address) && ip::is_host(address)
}

fn denial(shared: &Shared, request: &Request, code: Code) -> Reply {
    let mut reply = request.reply(code);
    // Code 136 gives the address to use instead. In IPv6 the field is the acknowledgement's source.
    if code == Code::HA_UNKNOWN_ADDRESS && reply.home_agent.is_ipv4() || !can_tunnel_from(shared, reply.home_agent) {
        reply.home_agent = shared.config.address;
    }
    if code == Code::HA_IDENTIFICATION_MISMATCH {
        reply.id = request.id.with_seconds_of(shared.cx.now.wall);
    }
    reply
}
