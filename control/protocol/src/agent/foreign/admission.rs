//! What the foreign agent checks before it relays a request or believes a reply (RFC 5944 §3.7.2.1 and §3.7.3.1,
//! RFC 3024 §4.2.1, RFC 2794 §3).

use std::net::IpAddr;

use roamcast_wire::extension::Trailer;
use roamcast_wire::registration::{Code, Flags, Reply, Request};
use roamcast_wire::{Error, ip};

use super::request::{Pending, Sender};
use super::visitors::Visitors;
use crate::Rejection;
use crate::agent::shared::Shared;

pub(super) struct Denial(pub Rejection, pub Code, pub &'static str);

/// Also returns how much of the message the node's authenticator for its home agent spans.
pub(super) fn check_request<'a>(
    shared: &Shared,
    visitors: &Visitors,
    sender: &Sender,
    request: &Request,
    trailer: Result<Trailer<'a>, Error>,
) -> Result<(Trailer<'a>, usize), Denial> {
    let config = &shared.config;
    let node = request.home_address;
    let malformed = |what: &'static str| Denial(Rejection::Malformed, Code::FA_POORLY_FORMED_REQUEST, what);
    let trailer = trailer.map_err(|_| malformed("an extension is poorly formed"))?;
    if config.visitors.get(&node).is_some_and(|security| !security.verifies(trailer.mobile_foreign.as_ref())) {
        let what = "its key, SPI or algorithm is not that of its agent.visitor";
        return Err(Denial(Rejection::Authentication, Code::FA_NODE_FAILED_AUTHENTICATION, what));
    }
    let covered = trailer.mobile_home.as_ref().ok_or(malformed("it has no Mobile-Home authentication"))?.end;
    let nai = trailer.extensions.nai.as_deref();
    let asks_for_address = node.is_ipv4() && node.is_unspecified();
    if asks_for_address && nai.is_none() {
        return refuse(Code::FA_HOME_ADDRESS_REQUIRED, "it has neither a home address nor a name");
    } else if !ip::is_host(node) && !asks_for_address || sender.mac.is_group() {
        return Err(malformed("its address is not a host's"));
    }
    // A deregistration asks for no service, and is relayed whatever the binding was (RFC 5944 §3.7).
    if request.lifetime != 0 {
        check_service(shared, request)?;
    }
    if request.flags.contains(Flags::REVERSE_TUNNEL) && sender.ttl != u8::MAX {
        return refuse(Code::FA_TOO_DISTANT, "a request for a reverse tunnel must have TTL 255");
    } else if trailer.encapsulating_delivery && request.lifetime != 0 {
        return refuse(Code::FA_DELIVERY_STYLE_UNSUPPORTED, "only the direct delivery style is offered");
    }
    let home_agent = home_agent_of(shared, request);
    if home_agent == config.address {
        if !shared.nodes.contains(shared.nodes.home_address(node, nai)) {
            return Err(Denial(Rejection::UnknownNode, Code::FA_INVALID_HOME_AGENT, "it is no agent.node here"));
        }
    } else if !ip::is_host(home_agent) {
        return refuse(Code::FA_INVALID_HOME_AGENT, "its home agent is not a host");
    }
    check_visit(shared, visitors, &Request { home_agent, ..*request })?;
    Ok((trailer, covered))
}

/// Where a request is relayed to. Each of this agent's own addresses counts as `agent.address`.
pub(super) fn home_agent_of(shared: &Shared, request: &Request) -> IpAddr {
    if shared.addresses.is_meant_by(request.home_agent) { shared.config.address } else { request.home_agent }
}

/// The registration that an accepting reply grants, which has the reply's home address and home agent.
pub(super) fn check_grant(
    shared: &Shared,
    visitors: &Visitors,
    pending: &Pending,
    reply: &Reply,
    trailer: &Trailer<'_>,
) -> Result<Request, Denial> {
    let malformed = |code: Code, what: &'static str| Err(Denial(Rejection::Malformed, code, what));
    let is_own = pending.home_agent == shared.config.address;
    let node = reply.home_address;
    // Only a roamcast agent repeats the challenge, and an older one does not repeat the name in IPv4.
    let owes_name = node.is_ipv4() && pending.told.nai.is_some() && trailer.challenge.is_none();
    if owes_name && trailer.extensions.nai.is_none() {
        return malformed(Code::FA_MISSING_NAI, "the reply does not repeat its name");
    } else if reply.home_agent.is_unspecified() {
        return malformed(Code::FA_MISSING_HOME_AGENT, "the reply names no home agent");
    } else if node.is_unspecified() {
        return malformed(Code::FA_MISSING_HOME_ADDRESS, "the reply gives no home address");
    } else if !ip::is_host(node)
        || !is_own && (!ip::is_host(reply.home_agent) || shared.addresses.is_meant_by(reply.home_agent))
    {
        return malformed(Code::FA_POORLY_FORMED_REPLY, "the reply's home address or home agent cannot be");
    } else if node != pending.request.home_address && shared.config.visitors.contains_key(&node) {
        let what = "it is given the address of an agent.visitor, whose key it has not shown";
        return Err(Denial(Rejection::Authentication, Code::FA_NODE_FAILED_AUTHENTICATION, what));
    }
    // RFC 3024 §5.1.2.
    let home_agent = if is_own { pending.home_agent } else { reply.home_agent };
    let granted = Request { home_address: node, home_agent, ..pending.request };
    check_visit(shared, visitors, &granted)?;
    // The dataplane knows a visitor by its address alone (RFC 3024 appendix A.2). This waits for the reply, since two
    // requests may be pending at once.
    if visitors.is_taken(&granted, &pending.sender) {
        return refuse(Code::FA_PROHIBITED, "a visitor of another home agent has the same home address");
    }
    Ok(granted)
}

fn check_service(shared: &Shared, request: &Request) -> Result<(), Denial> {
    if request.flags.contains(Flags::DECAPSULATES) {
        refuse(Code::FA_PROHIBITED, "a co-located address registers straight with its home agent")
    } else if request.care_of != shared.config.address {
        refuse(Code::FA_INVALID_CARE_OF_ADDRESS, "its care-of address is not agent.address")
    } else if request.lifetime > shared.config.max_lifetime {
        refuse(Code::FA_LIFETIME_TOO_LONG, "its lifetime exceeds agent.max-lifetime")
    } else if request.flags.intersects(Flags::GRE | Flags::MINIMAL_ENCAPSULATION) {
        refuse(Code::FA_ENCAPSULATION_UNAVAILABLE, "only IP-in-IP is offered")
    } else {
        Ok(())
    }
}

/// Whether the node can be a visitor with this home address and home agent.
fn check_visit(shared: &Shared, visitors: &Visitors, request: &Request) -> Result<(), Denial> {
    let config = &shared.config;
    let node = request.home_address;
    let is_own = request.home_agent == config.address;
    let belongs_here =
        || shared.nodes.contains(node) || shared.links.find(node).is_some() || shared.addresses.is_own(node);
    if !is_own && config.peer(request.home_agent).is_none() {
        // Anyone can run a home agent, so an unknown one is not trusted.
        Err(Denial(Rejection::UnknownPeer, Code::FA_PROHIBITED, "its home agent is no agent.peer here"))
    } else if !is_own && belongs_here() {
        refuse(Code::FA_PROHIBITED, "its address belongs to this agent, but its home agent is another")
    } else if request.lifetime != 0 && !node.is_unspecified() && !visitors.has_room(shared, request) {
        Err(Denial(Rejection::TableFull, Code::FA_NO_RESOURCES, "limits.visitors or limits.peers is reached"))
    } else {
        Ok(())
    }
}

fn refuse<T>(code: Code, what: &'static str) -> Result<T, Denial> {
    Err(Denial(Rejection::Refused, code, what))
}
