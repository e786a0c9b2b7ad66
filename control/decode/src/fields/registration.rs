//! Registrations and binding updates, and their answers. Of an authenticator only the SPI is shown.

use std::net::IpAddr;

use roamcast_wire::auth::Signature;
use roamcast_wire::extension::{Service, Trailer, UdpTunnelRequest};
use roamcast_wire::mobility::Envelope;
use roamcast_wire::registration::{Code, Flags, Reply, Request};
use roamcast_wire::{Error, Family, SourceFilter};
use serde_json::{Value, json};

use super::values::{Fields, flags, list, timestamp};

/// The offset of the status in a binding acknowledgement (RFC 6275 §6.1.8).
const STATUS_AT: usize = 6;

pub(super) fn request(message: &[u8], fields: &mut Fields) -> Result<(), Error> {
    let (request, trailer) = Request::parse(message)?;
    // A binding update only implies the other flags.
    let sent = Family::of(request.home_address).pick(Flags::all(), Flags::SIMULTANEOUS | Flags::BROADCAST);
    fields.add(json!({
        "home_address": request.home_address,
        "home_agent": request.home_agent,
        "care_of": request.own_address.unwrap_or(request.care_of),
        "agent": request.own_address.is_some_and(|own| own != request.care_of).then_some(request.care_of),
        "lifetime": request.lifetime,
        "flags": flags((request.flags & sent).iter_names()),
        "id": request.home_address.is_ipv4().then(|| timestamp(request.id)),
    }));
    trailer.map(|trailer| fields.add(extensions(&trailer)))
}

pub(super) fn reply(message: &[u8], fields: &mut Fields) -> Result<(), Error> {
    let (reply, trailer) = Reply::parse(message)?;
    // A status that roamcast does not know has been read as the nearest that it does.
    let status = Envelope::parse(message).ok().and_then(|(envelope, _)| envelope.header.get(STATUS_AT).copied());
    let is_known =
        status.is_none_or(|status| [reply.code.number(Family::V6), Code::HA_UNSPECIFIED.0].contains(&status));
    fields.add(json!({
        "code": status.unwrap_or(reply.code.0),
        "meaning": is_known.then_some(reply.code.meaning()),
        "home_address": reply.home_address,
        "home_agent": reply.home_agent,
        "care_of": reply.own_address,
        "lifetime": reply.lifetime,
        "id": reply.home_address.is_ipv4().then(|| timestamp(reply.id)),
    }));
    trailer.map(|trailer| fields.add(extensions(&trailer)))
}

fn extensions(trailer: &Trailer<'_>) -> Value {
    let Trailer { extensions, services, .. } = trailer;
    let group = |(group, filter): (&IpAddr, &SourceFilter)| json!({ "group": group, "filter": filter.to_string() });
    let forwarder = |(group, agent): &(IpAddr, Option<IpAddr>)| json!({ "from_group": group, "forwarder": agent });
    let other =
        |(group, given): &(IpAddr, Option<Service>)| json!({ "from_group": group, "service": given.map(service) });
    let spi = |signature: &Option<Signature<'_>>| signature.as_ref().map(|signature| signature.spi);
    json!({
        "nai": extensions.nai.as_ref().map(|nai| nai.escape_ascii().to_string()),
        "groups": extensions.groups.as_ref().map(|groups| groups.iter().map(group).collect::<Value>()),
        "at_home": extensions.at_home.then_some(true),
        "forwarders": list(extensions.forwarders.entries().iter().map(forwarder)),
        "plain_host": extensions.plain_host.then_some(true),
        "join": extensions.stay.join,
        "expected_stay_ms": extensions.stay.expected.map(|stay| stay.as_millis()),
        "replay_ms": extensions.replay.map(|replay| replay.as_millis()),
        "replay_groups": extensions.replay_groups.as_ref().map(|groups| groups.iter().map(group).collect::<Value>()),
        "scope": list(&extensions.scope),
        "udp_tunnel_request": extensions.udp_tunnel_request.map(udp_tunnel_request),
        "udp_tunnel_reply": extensions.udp_tunnel_reply.map(|reply| json!({ "forced": reply.forced, "keepalive": reply.keepalive })),
        "udp_tunnel_declined": extensions.udp_tunnel_declined.then_some(true),
        "mobile_home_spi": spi(&trailer.mobile_home),
        "encapsulating_delivery": trailer.encapsulating_delivery.then_some(true),
        "mobile_foreign_spi": spi(&trailer.mobile_foreign),
        "agent_udp_tunnel_request": trailer.agents_udp_tunnel_request.map(udp_tunnel_request),
        "service": services.usual.map(service),
        "other_services": list(services.others.entries().iter().map(other)),
        "challenge": trailer.challenge.map(|challenge| format!("{:016x}", u64::from_be_bytes(challenge.0))),
        "foreign_home_spi": spi(&trailer.foreign_home),
    })
}

/// Shows the `R` flag and the encapsulation only where they differ from the usual.
fn udp_tunnel_request(request: UdpTunnelRequest) -> Value {
    let mut shown = json!({ "forced": request.forced });
    if request.through_agent {
        shown["through_agent"] = true.into();
    }
    if request.encapsulation != UdpTunnelRequest::IP_IN_UDP {
        shown["encapsulation"] = request.encapsulation.into();
    }
    shown
}

fn service(service: Service) -> &'static str {
    match service {
        Service::Shared => "shared",
        Service::Local => "local",
    }
}
