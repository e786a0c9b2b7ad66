//! Another host on the uplink that has got this member's address later. It has no I/O.
//!
//! etcd tells two holders of each other only if both reach it. keepalived also announces each address that it adds, by
//! gratuitous ARP or a neighbour advertisement. A holder that hears that probes the sender for as long as it answers.

use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use roamcast_protocol::Time;
use roamcast_wire::Mac;
use roamcast_wire::arp::Arp;
use roamcast_wire::link::{Content, Frame, Packet, Payload};
use roamcast_wire::nd::Neighbour;

const PROBE_INTERVAL: Duration = Duration::from_millis(100);
/// A rival that leaves this many probes in a row unanswered has let go of the address.
const PROBES: u32 = 5;

#[derive(Default)]
pub(super) struct RivalWatch {
    rival: Option<Rival>,
    /// The earlier holder that probes this one, and until when that is believed. Its keepalived may announce again.
    prober: Option<(Mac, Time)>,
}

struct Rival {
    mac: Mac,
    unanswered: u32,
    next_probe: Time,
}

/// What a frame says of an address.
enum Sign {
    Announcement,
    Probe,
    Answer,
}

impl RivalWatch {
    /// Takes in another host's frame on the uplink, while this one holds `address`.
    pub fn hear(&mut self, now: Time, address: IpAddr, frame: &Frame) {
        let mac = frame.source;
        match sign(frame, address) {
            Some(Sign::Announcement) if self.prober.is_none_or(|(prober, until)| prober != mac || until < now) => {
                self.rival = Some(Rival { mac, unanswered: 0, next_probe: now });
            }
            Some(Sign::Probe) => {
                // Two holders that waited for each other would leave the address unserved.
                self.rival.take_if(|rival| rival.mac == mac);
                self.prober = Some((mac, now + PROBE_INTERVAL * PROBES));
            }
            Some(Sign::Answer) => {
                self.rival.iter_mut().filter(|rival| rival.mac == mac).for_each(|own| own.unanswered = 0)
            }
            Some(Sign::Announcement) | None => {}
        }
    }

    /// Returns the probe that is due. `own` are the uplink's link-level and link-local address.
    pub fn poll(&mut self, now: Time, address: IpAddr, own: Option<(Mac, IpAddr)>) -> Option<Frame> {
        self.rival.take_if(|rival| rival.next_probe <= now && rival.unanswered == PROBES);
        let rival = self.rival.as_mut().filter(|rival| rival.next_probe <= now)?;
        rival.unanswered += 1;
        rival.next_probe = now + PROBE_INTERVAL;
        own.map(|own| probe(own, rival.mac, address))
    }

    pub fn has_rival(&self) -> bool {
        self.rival.is_some()
    }

    pub fn deadline(&self) -> Option<Time> {
        self.rival.as_ref().map(|rival| rival.next_probe)
    }
}

/// The rival's kernel answers it. Neither form changes a neighbour cache (RFC 5227 §1.1, RFC 4861 §4.3).
fn probe((source, from): (Mac, IpAddr), destination: Mac, target: IpAddr) -> Frame {
    let content = match target {
        IpAddr::V4(target) => Content::Arp(Arp {
            is_request: true,
            sender: (source, Ipv4Addr::UNSPECIFIED),
            target: (Mac::default(), target),
        }),
        IpAddr::V6(_) => Content::Ip(Packet::neighbour(from, target, Neighbour::Solicitation { target, mac: None })),
    };
    Frame { source, destination, content }
}

fn sign(frame: &Frame, address: IpAddr) -> Option<Sign> {
    let is_unicast = !frame.destination.is_group();
    match &frame.content {
        Content::Arp(Arp { sender: (_, sender), target: (_, target), is_request }) => {
            match (*sender == address, *target == address) {
                (true, true) => Some(Sign::Announcement),
                (true, false) => (!is_request).then_some(Sign::Answer),
                (false, true) => (is_unicast && sender.is_unspecified()).then_some(Sign::Probe),
                (false, false) => None,
            }
        }
        Content::Ip(Packet { payload: Payload::Neighbour(message), .. }) => match *message {
            Neighbour::Advertisement { target, solicited, .. } if target == address => {
                Some(if solicited { Sign::Answer } else { Sign::Announcement })
            }
            Neighbour::Solicitation { target, mac: None } if target == address && is_unicast => Some(Sign::Probe),
            _ => None,
        },
        Content::Ip(_) => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const EARLIER: Mac = Mac([2, 0, 0, 0, 0, 1]);
    const LATER: Mac = Mac([2, 0, 0, 0, 0, 2]);

    fn at(ms: u64) -> Time {
        Time(Duration::from_millis(ms))
    }

    fn in_both_families(check: impl Fn(IpAddr, &dyn Fn(Mac) -> Frame)) {
        for address in ["198.18.0.1", "2001:db8::1"].map(|text| text.parse().unwrap()) {
            check(address, &|mac| Frame::announcement((mac, address), mac, address));
        }
    }

    #[test]
    fn a_rival_counts_until_five_probes_go_unanswered() {
        in_both_families(|address, announcement| {
            let mut watch = RivalWatch::default();
            watch.hear(at(0), address, &announcement(LATER));
            let probes = (0..20).filter_map(|step| watch.poll(at(50 * step), address, Some((EARLIER, address))));
            assert_eq!(Vec::from_iter(probes.map(|probe| probe.destination)), [LATER; 5]);
            assert!(!watch.has_rival());
        });
    }

    #[test]
    fn a_holder_never_yields_to_one_that_yields_to_it() {
        in_both_families(|address, announcement| {
            let mut watch = RivalWatch::default();
            watch.hear(at(0), address, &announcement(EARLIER));
            watch.hear(at(10), address, &probe((EARLIER, address), LATER, address));
            watch.hear(at(400), address, &announcement(EARLIER));
            assert!(!watch.has_rival());
            watch.hear(at(600), address, &announcement(EARLIER));
            assert!(watch.has_rival());
        });
    }
}
