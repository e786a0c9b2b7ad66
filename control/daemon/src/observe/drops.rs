//! Puts a group's recent drops into words.

use roamcast_abi::Reason;

use crate::dataplane::{Dropped, DropsByReason, Ports};

/// The drops that harm a stream which someone may want.
pub(super) fn harmful(ports: &Ports, drops: &DropsByReason) -> impl Iterator<Item = String> {
    let harmful = drops.iter().filter(|(reason, _)| !is_routine(**reason));
    harmful.map(|(reason, dropped)| describe(ports, *reason, dropped))
}

/// The drops that explain why a wanted group does not flow. The routine ones do so only if its feeds bring datagrams.
pub(super) fn causes(ports: &Ports, drops: &DropsByReason, arrives: bool) -> Vec<String> {
    let cause = |(reason, dropped): (&Reason, &Dropped)| match reason {
        // A datagram that no router may forward makes no PIM entry, and starts no feed at another agent.
        Reason::NoMembers | Reason::SourceNotOnLink if dropped.ttl <= 1 && !arrives => {
            Some(describe(ports, Reason::TtlExpired, dropped))
        }
        _ if arrives || !is_routine(*reason) => Some(describe(ports, *reason, dropped)),
        _ => None,
    };
    let mut causes: Vec<String> = drops.iter().filter_map(cause).collect();
    causes.dedup();
    causes
}

/// Whether a healthy network has such drops: of floods, of spare copies, and of what is in flight at a handoff.
fn is_routine(reason: Reason) -> bool {
    matches!(
        reason,
        Reason::NoMembers
            | Reason::NotSubscribed
            | Reason::LinkLocal
            | Reason::OtherScope
            | Reason::Duplicate
            | Reason::Echo
            | Reason::FeedWarming
            | Reason::Standby
            | Reason::FragmentRepeated
    )
}

fn describe(ports: &Ports, reason: Reason, dropped: &Dropped) -> String {
    let place = ports.find(dropped.ifindex).map(|(id, _)| format!(" at {}", ports.name(id))).unwrap_or_default();
    format!("{} from {}{place}: {}", reason.name(), dropped.source, meaning(reason))
}

fn meaning(reason: Reason) -> &'static str {
    match reason {
        Reason::TtlExpired => "its TTL or hop limit allows no further hop; raise it at the sender",
        Reason::SourceNotOnLink => "the source is outside the link's prefixes, or another router forwards it",
        Reason::WrongInterface => "the route to the source leads elsewhere; see `ip route get`",
        Reason::NoMembers => "nobody wants this source",
        Reason::NotSubscribed => "this source was not asked of the tunnel",
        Reason::LinkLocal => "the group stays on its link",
        Reason::OtherScope => "the group has its meaning on another link",
        Reason::UnknownPeer => "its tunnel comes from an address that is no peer and holds no binding",
        Reason::UnknownNode => "no node is registered through its tunnel",
        Reason::MalformedTunnel => "its tunnel packet is damaged",
        Reason::Spoofed => "a visitor's address is used from another link-level address",
        Reason::Congestion => "its tunnel is congested",
        Reason::TunnelLoop => "a tunnel leads through itself",
        Reason::NoRoute => "an output has no route, or its next hop does not answer",
        Reason::TooBig => "it exceeds an output's MTU and must stay whole; send shorter datagrams",
        Reason::NoBuffer => "the kernel has no room for a copy",
        Reason::TransmitFailed => "an output's device refuses the copy",
        Reason::QueueFull => "the group is sent faster than its outputs are served",
        Reason::FragmentLost | Reason::FragmentRepeated | Reason::FragmentOverlap => {
            "its fragments do not fit together"
        }
        Reason::Duplicate | Reason::Standby | Reason::FeedWarming => "another feed serves the group",
        Reason::Echo => "it started here and came back",
        Reason::ArpWhileAway => "the node is away",
        Reason::Fenced => "this member of the cluster has been out of touch, and another may serve its address",
    }
}
