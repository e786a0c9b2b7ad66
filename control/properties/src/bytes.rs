//! Framing a packet, and mending its checksums after a change.

use etherparse::checksum::Sum16BitWords;
use etherparse::{Ethernet2Header, IpNumber, IpSlice, Ipv6ExtensionSlice};
use roamcast_wire::{Family, Mac, ip};

pub const MAC: Mac = Mac([2, 0, 0, 0, 0, 1]);

pub fn ethernet(packet: &[u8]) -> Vec<u8> {
    let header = Ethernet2Header { source: MAC.0, destination: MAC.0, ether_type: ip::family(packet).ether_type() };
    [&header.to_bytes(), packet].concat()
}

/// Corrects the checksums, which would otherwise keep nearly every changed packet from the inner parsers.
pub fn mend(packet: &mut [u8]) {
    let Some((start, end, protocol, ends)) = layout(packet) else { return };
    let is_v4 = ip::family(packet) == Family::V4;
    if is_v4 {
        let header_len = 4 * usize::from(packet[0] & 0xf);
        seal(&mut packet[..header_len], 10, &[]);
    }
    let pseudo_header = [&ends[..], &((end - start) as u16).to_be_bytes(), &[0, protocol.0]].concat();
    let message = &mut packet[start..end];
    match protocol {
        IpNumber::ICMP | IpNumber::IGMP | IpNumber::PIM if is_v4 => seal(message, 2, &[]),
        IpNumber::IPV6_ICMP | IpNumber::PIM => seal(message, 2, &pseudo_header),
        IpNumber::MOBILITY_HEADER => seal(message, 4, &pseudo_header),
        IpNumber::UDP => seal(message, 6, &pseudo_header),
        _ => {}
    }
}

/// Where the payload starts and ends, its protocol, and the addresses that its checksum covers.
fn layout(packet: &[u8]) -> Option<(usize, usize, IpNumber, Vec<u8>)> {
    let ip = IpSlice::from_slice(packet).ok()?;
    let payload = ip.payload();
    let start = payload.payload.as_ptr().addr() - packet.as_ptr().addr();
    let mut ends = ip::family(packet).pick(packet.get(12..20), packet.get(8..40))?.to_vec();
    for extension in ip.ipv6().into_iter().flat_map(|ip| ip.extensions().clone()) {
        match extension {
            Ipv6ExtensionSlice::DestinationOptions(options) => {
                if let [_, _, _, _, 201, 16, home @ ..] = options.payload() {
                    ends[..16].copy_from_slice(home.get(..16)?);
                }
            }
            Ipv6ExtensionSlice::Routing(routing) => {
                if let [2, 1, _, _, _, _, home @ ..] = routing.payload() {
                    ends[16..].copy_from_slice(home.get(..16)?);
                }
            }
            _ => {}
        }
    }
    Some((start, start + payload.payload.len(), payload.ip_number, ends))
}

fn seal(message: &mut [u8], at: usize, pseudo_header: &[u8]) {
    let Some(field) = message.get_mut(at..at + 2) else { return };
    field.fill(0);
    let sum = Sum16BitWords::new().add_slice(pseudo_header).add_slice(message).ones_complement();
    message[at..at + 2].copy_from_slice(&sum.to_ne_bytes());
}
