//! Joins IPv4 fragments. A router may cut a datagram on one way and not on another, so only whole ones can be compared.

use std::collections::VecDeque;
use std::time::Duration;

use etherparse::defrag::IpDefragBuf;
use etherparse::{IpFragOffset, Ipv4Header};

use crate::ipv4;

const MAX_INCOMPLETE: usize = 64;
/// Short, since an identification comes round again.
const TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Reassembly(VecDeque<Incomplete>);

struct Incomplete {
    /// That of the fragment which came first, or of the first fragment once that has come.
    header: Ipv4Header,
    since: Duration,
    payload: IpDefragBuf,
    is_marked: bool,
}

impl Reassembly {
    /// Returns the packet that this one completes, and whether any fragment of it was marked. What is no IPv4 fragment
    /// is complete as it is.
    pub fn push(&mut self, now: Duration, packet: &[u8], is_marked: bool) -> Option<(Box<[u8]>, bool)> {
        let Some(fragment) = ipv4::parse(packet).ok().filter(|packet| packet.is_payload_fragmented()) else {
            return Some((packet.into(), is_marked));
        };
        let header = fragment.header().to_header();
        let key = |header: &Ipv4Header| (header.source, header.destination, header.protocol, header.identification);
        self.0.retain(|other| now < other.since + TIMEOUT);
        let known = self.0.iter().position(|other| key(&other.header) == key(&header));
        let mut own = known.and_then(|position| self.0.remove(position)).unwrap_or_else(|| Incomplete {
            payload: IpDefragBuf::new(header.protocol, Vec::new(), Vec::new()),
            header: header.clone(),
            since: now,
            is_marked,
        });
        own.payload.add(header.fragment_offset, header.more_fragments, fragment.payload().payload).ok()?;
        own.is_marked |= is_marked;
        if header.fragment_offset == IpFragOffset::ZERO {
            own.header = Ipv4Header { more_fragments: false, ..header };
        }
        if !own.payload.is_complete() {
            self.0.truncate(MAX_INCOMPLETE - 1);
            self.0.push_front(own);
            return None;
        }
        let fits = own.header.header_len() + own.payload.data().len() <= u16::MAX.into();
        fits.then(|| (ipv4::assemble(own.header, own.payload.data()).into(), own.is_marked))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::link::Packet;

    #[test]
    fn fragments_are_joined_in_any_order_but_not_late() {
        let whole = Packet::udp(([192, 0, 2, 1], 1), ([239, 1, 1, 1], 2), (0..3000).map(|n| n as u8).collect()).emit();
        let [first, second, third] = &ipv4::fragment(&whole, 1200).unwrap()[..] else { panic!() };
        let mut reassembly = Reassembly::default();
        assert_eq!(reassembly.push(Duration::ZERO, &whole, false), Some((whole.clone().into(), false)));
        assert_eq!(reassembly.push(Duration::ZERO, third, true), None);
        assert_eq!(reassembly.push(Duration::ZERO, first, false), None);
        let (joined, is_marked) = reassembly.push(Duration::ZERO, second, false).unwrap();
        assert!(is_marked && ipv4::parse(&joined).unwrap().payload().payload == &whole[20..]);

        let late = [(0, first), (0, second), (1, third)];
        assert!(late.iter().all(|(at, own)| reassembly.push(Duration::from_secs(*at), own, false).is_none()));
    }
}
