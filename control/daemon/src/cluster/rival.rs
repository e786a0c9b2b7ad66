//! Another member on the uplink that has got this member's address later. It has no I/O.
//!
//! etcd tells two holders of each other only if both reach it. keepalived also announces each address that it adds, by
//! gratuitous ARP or a neighbour advertisement. A holder that hears that yields, and probes the sender. The sender's
//! daemon answers with the same announcement, to the prober alone, for as long as it means to serve.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use roamcast_protocol::Time;
use roamcast_wire::Mac;
use roamcast_wire::arp::Arp;
use roamcast_wire::link::{Content, Frame, Packet, Payload};
use roamcast_wire::nd::{Neighbour, solicited_group};

const PROBE_INTERVAL: Duration = Duration::from_millis(100);
/// A rival that leaves this many probes in a row unanswered does not serve the address.
const PROBES: u32 = 5;

/// The address that this member holds, and its own addresses on the uplink.
#[derive(Clone, Copy)]
pub(super) struct Holding {
    pub address: IpAddr,
    pub mac: Mac,
    pub link_address: IpAddr,
}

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
#[derive(PartialEq)]
enum Sign {
    Announcement,
    Probe,
    Answer,
}

impl RivalWatch {
    /// Takes in a frame from the uplink, and returns the answer to it.
    pub fn hear(&mut self, now: Time, own: Holding, frame: &Frame) -> Option<Frame> {
        let mac = Some(frame.source).filter(|mac| *mac != own.mac)?;
        match sign(frame, own.address)? {
            Sign::Announcement if self.prober.is_some_and(|(prober, until)| prober == mac && now <= until) => {}
            Sign::Announcement | Sign::Answer => {
                self.rival = Some(Rival { mac, unanswered: 0, next_probe: self.deadline().unwrap_or(now) });
            }
            Sign::Probe => {
                // Of two holders that wait for each other, the one with the higher link-level address serves.
                self.rival.take_if(|rival| rival.mac == mac && mac < own.mac);
                self.note_prober(now, mac);
                let answer = Frame::announcement((own.mac, own.link_address), own.mac, own.address);
                return self.rival.is_none().then_some(Frame { destination: mac, ..answer });
            }
        }
        None
    }

    /// Takes in frames while this member knows of no address of its own. A probe can come before the kernel's news of one.
    pub fn stand_by(&mut self, now: Time, addresses: &[IpAddr], frames: &[Frame]) {
        let is_probe = |frame: &&Frame| addresses.iter().any(|address| sign(frame, *address) == Some(Sign::Probe));
        self.rival = None;
        frames.iter().filter(is_probe).for_each(|probe| self.note_prober(now, probe.source));
    }

    /// Returns the probe that is due.
    pub fn poll(&mut self, now: Time, own: Holding) -> Option<Frame> {
        self.rival.take_if(|rival| rival.next_probe <= now && rival.unanswered == PROBES);
        let rival = self.rival.as_mut().filter(|rival| rival.next_probe <= now)?;
        rival.unanswered += 1;
        rival.next_probe = now + PROBE_INTERVAL;
        Some(own.probe(Some(rival.mac)))
    }

    pub fn has_rival(&self) -> bool {
        self.rival.is_some()
    }

    fn note_prober(&mut self, now: Time, mac: Mac) {
        self.prober = Some((mac, now + PROBE_INTERVAL * PROBES));
    }

    fn deadline(&self) -> Option<Time> {
        self.rival.as_ref().map(|rival| rival.next_probe)
    }
}

impl Holding {
    /// For one host, or with `None` for all. It changes no neighbour cache (RFC 5227 §1.1, RFC 4861 §4.3).
    pub fn probe(self, to: Option<Mac>) -> Frame {
        let Self { address: target, mac, link_address } = self;
        let solicitation = Neighbour::Solicitation { target, mac: None };
        match (target, to) {
            (IpAddr::V4(target), _) => {
                let arp =
                    Arp { is_request: true, sender: (mac, Ipv4Addr::UNSPECIFIED), target: (Mac::default(), target) };
                Frame { source: mac, destination: to.unwrap_or(Mac::BROADCAST), content: Content::Arp(arp) }
            }
            (_, Some(to)) => Frame::unicast(mac, to, Packet::neighbour(link_address, target, solicitation)),
            (_, None) => Frame::multicast(
                mac,
                Packet::neighbour(Ipv6Addr::UNSPECIFIED.into(), solicited_group(target), solicitation),
            ),
        }
    }
}

/// The kernel answers a probe too, which shows nothing of its daemon and so is no sign.
fn sign(frame: &Frame, address: IpAddr) -> Option<Sign> {
    let announcement = if frame.destination.is_group() { Sign::Announcement } else { Sign::Answer };
    match frame.content {
        Content::Arp(Arp { sender: (_, sender), target: (_, target), .. }) if target == address => {
            if sender == target {
                Some(announcement)
            } else {
                sender.is_unspecified().then_some(Sign::Probe)
            }
        }
        Content::Ip(Packet { payload: Payload::Neighbour(message), .. }) => match message {
            Neighbour::Advertisement { target, solicited: false, .. } if target == address => Some(announcement),
            Neighbour::Solicitation { target, mac: None } if target == address => Some(Sign::Probe),
            _ => None,
        },
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Two holders, of which the first has the lower link-level address.
    struct Pair {
        holdings: [Holding; 2],
        watches: [RivalWatch; 2],
        now: Time,
    }

    impl Pair {
        fn in_both_families() -> [Self; 2] {
            [["198.18.0.1", "198.18.0.9"], ["2001:db8::1", "fe80::9"]].map(|texts| {
                let [address, link_address] = texts.map(|text| text.parse().unwrap());
                let holdings = [1, 2].map(|last| Holding { address, mac: Mac([2, 0, 0, 0, 0, last]), link_address });
                Self { holdings, watches: Default::default(), now: Time::default() }
            })
        }

        fn send(&mut self, from: usize, frame: Frame) {
            let frame = Frame::parse(&frame.emit()).unwrap().unwrap();
            if let Some(answer) = self.watches[1 - from].hear(self.now, self.holdings[1 - from], &frame) {
                self.send(1 - from, answer);
            }
        }

        fn announce(&mut self, from: usize) {
            let Holding { address, mac, link_address } = self.holdings[from];
            self.send(from, Frame::announcement((mac, link_address), mac, address));
        }

        /// Returns which of them yields after this many tenths of a second.
        fn run(&mut self, tenths: u32, is_connected: bool) -> [bool; 2] {
            for _ in 0..tenths {
                self.now = self.now + PROBE_INTERVAL;
                let probes = [0, 1].map(|index| self.watches[index].poll(self.now, self.holdings[index]));
                for (from, probe) in probes.into_iter().enumerate().filter(|_| is_connected) {
                    probe.into_iter().for_each(|probe| self.send(from, probe));
                }
            }
            self.watches.each_ref().map(RivalWatch::has_rival)
        }
    }

    #[test]
    fn the_earlier_holder_yields_until_five_probes_go_unanswered_though_it_announces_again() {
        for later in [0, 1] {
            for mut pair in Pair::in_both_families() {
                let yielding = [later != 0, later != 1];
                pair.announce(later);
                assert_eq!(pair.run(50, true), yielding);
                pair.announce(1 - later);
                assert_eq!(pair.run(50, true), yielding);
                assert_eq!(pair.run(5, false), yielding);
                assert_eq!(pair.run(1, false), [false, false]);
            }
        }
    }

    #[test]
    fn the_later_holder_serves_if_the_first_probe_comes_before_it_knows_of_its_address() {
        for later in [0, 1] {
            for mut pair in Pair::in_both_families() {
                pair.announce(later);
                let probe = pair.watches[1 - later].poll(pair.now, pair.holdings[1 - later]).unwrap();
                pair.watches[later].stand_by(pair.now, &[pair.holdings[later].address], &[probe]);
                pair.announce(1 - later);
                assert_eq!(pair.run(50, true), [later != 0, later != 1]);
            }
        }
    }

    #[test]
    fn of_two_whose_announcements_cross_one_serves() {
        for mut pair in Pair::in_both_families() {
            pair.announce(0);
            pair.announce(1);
            assert_eq!(pair.run(50, true), [true, false]);
        }
    }

    #[test]
    fn a_probe_for_all_finds_the_holder_that_serves() {
        for mut pair in Pair::in_both_families() {
            pair.send(1, pair.holdings[1].probe(None));
            assert_eq!(pair.run(50, true), [false, true]);
        }
    }
}
