//! Under PIM, a source's datagrams are forwarded only from the interface that leads back to it.

use roamcast_abi::{Hop, LinkPrefix, Notice, Reason, SlowPath};

use crate::address::for_map;
use crate::parse::Packet;
use crate::verdict::Stop;
use crate::{clock, maps};

/// How often the controller hears that a source still sends, and that it arrives where it should not.
const REPORT_INTERVALS_MS: [u32; 2] = [1000, 50];

/// `home_link` is the hop of the link that a reverse tunnel's datagram counts as coming from.
#[inline(never)]
pub fn check(packet: &Packet, home_link: u32, is_tc: bool) -> Result<(), Stop> {
    let source = packet.header.source();
    let group = packet.header.destination();
    let home_link = maps::HOPS.get(home_link).filter(|_| home_link != Hop::NONE);
    let ifindex = home_link.map_or(packet.interface.ifindex, |hop| hop.ifindex);
    let Some(known) = maps::source(group, source) else {
        if maps::has_prefix(LinkPrefix::SCOPED, group) {
            return Ok(());
        } else if !is_tc {
            return Err(Stop::PASS);
        } else if SlowPath::is_held(packet.ethernet.source.octets()) {
            return Err(Stop::drop(Reason::WrongInterface));
        }
        report(packet, ifindex, Notice::NEW_SOURCE);
        return Err(Stop::HOLD);
    };
    let is_wrong = usize::from(known.ifindex != ifindex);
    let now = clock::coarse_ms() as u32;
    if now.wrapping_sub(known.reported_ms[is_wrong]) >= REPORT_INTERVALS_MS[is_wrong]
        && report(packet, ifindex, Notice::DATAGRAM)
    {
        known.reported_ms[is_wrong] = now;
    }
    if is_wrong == 0 { Ok(()) } else { Err(packet.refuse(Reason::WrongInterface)) }
}

#[inline(never)]
fn report(packet: &Packet, ifindex: u32, kind: u32) -> bool {
    maps::notify(&Notice {
        group: for_map(packet.header.destination()),
        source: for_map(packet.header.source()),
        subject: ifindex,
        kind,
        mac: packet.ethernet.source.octets(),
        ttl: packet.header.ttl.into(),
    })
}
