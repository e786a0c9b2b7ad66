//! One IP packet: its kind, its fields, and what is wrong with it.

use std::net::IpAddr;

use etherparse::{IpNumber, Ipv6ExtensionSlice, LaxIpSlice};
use roamcast_wire::discovery::Discovery;
use roamcast_wire::link::{self, Payload};
use roamcast_wire::{Family, ipv4};
use serde::Serialize;
use serde_json::{Value, json};

use crate::fields::{self, Fields};
use crate::kind::{self, Protocol};

/// The greatest depth of tunnels within tunnels.
const MAX_DEPTH: usize = 4;

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Packet {
    pub protocol: Protocol,
    pub kind: &'static str,
    pub source: IpAddr,
    pub destination: IpAddr,
    #[serde(flatten)]
    pub fields: Fields,
    /// Why roamcast would not accept the packet, or why its fields are missing.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub problem: Option<String>,
}

impl Packet {
    /// `None` for a packet that is not about mobility, membership or a tunnel.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        Self::at_depth(bytes, 0)
    }

    fn at_depth(bytes: &[u8], depth: usize) -> Option<Self> {
        let (ip, _) = LaxIpSlice::from_slice(bytes).ok()?;
        let source = ip.source_addr();
        let destination = ip.destination_addr();
        let payload = ip.payload();
        let offset = fragment_offset(&ip);
        // A later fragment starts with no header.
        let start = if offset == 0 { payload.payload } else { &[] };
        let (protocol, kind) = kind::of(Family::of(source), payload.ip_number, start)?;
        let mut packet = Self { protocol, kind, source, destination, fields: Fields::default(), problem: None };

        let udp = kind::udp(start).filter(|_| payload.ip_number == IpNumber::UDP);
        if let Some((header, _)) = &udp {
            packet
                .fields
                .add(json!({ "source_port": header.source_port, "destination_port": header.destination_port }));
        }
        packet.fields.add(json!({ "fragment_offset": payload.fragmented.then_some(offset) }));
        let data = udp.map(|(_, data)| data);
        let tunnelled = if protocol == Protocol::IpInIp { Some(start) } else { data.and_then(ipv4::in_tunnel_data) };
        packet.problem = match tunnelled {
            Some(_) if offset > 0 => None,
            Some(tunnelled) => {
                let inner = inner(tunnelled, depth + 1);
                packet.fields.add(json!({ "inner": inner }));
                inner.is_none().then(|| "the tunnel holds no whole IP header".to_owned())
            }
            None if payload.fragmented => Some("it is a first fragment, and is not reassembled".to_owned()),
            None if payload.incomplete => Some("only its start was captured".to_owned()),
            None => {
                let parsed = link::Packet::parse(bytes);
                let read = match (&parsed, data) {
                    // Some devices fill in UDP's checksum after the capture, so a wrong one hides nothing.
                    (_, Some(data)) => fields::of_message(data, &mut packet.fields),
                    (
                        Ok(Some(link::Packet { payload: Payload::Discovery(Discovery::Advertisement(heard)), .. })),
                        _,
                    ) if protocol == Protocol::Mip4 && !heard.is_from_agent() => return None,
                    (Ok(Some(parsed)), _) => fields::of_payload(parsed, &mut packet.fields),
                    _ => Ok(()),
                };
                parsed.and(read).err().map(|error| error.to_string())
            }
        };
        fields::as_sent(payload.ip_number, start, &mut packet.fields);
        Some(packet)
    }
}

/// Any packet in a tunnel has its addresses shown, and one that would be listed outside has its fields too.
fn inner(bytes: &[u8], depth: usize) -> Option<Value> {
    if let Some(packet) = (depth < MAX_DEPTH).then(|| Packet::at_depth(bytes, depth)).flatten() {
        return Some(json!(packet));
    }
    let (ip, _) = LaxIpSlice::from_slice(bytes).ok()?;
    let (ttl, length) = match &ip {
        LaxIpSlice::Ipv4(ip) => (ip.header().ttl(), ip.header().total_len().into()),
        LaxIpSlice::Ipv6(ip) => {
            (ip.header().hop_limit(), ip.header().header_len() + usize::from(ip.header().payload_length()))
        }
    };
    Some(json!({
        "source": ip.source_addr(),
        "destination": ip.destination_addr(),
        "ip_protocol": ip.payload_ip_number().0,
        "ttl": ttl,
        "length": length,
    }))
}

fn fragment_offset(ip: &LaxIpSlice<'_>) -> u16 {
    let offset = match ip {
        LaxIpSlice::Ipv4(ip) => Some(ip.header().fragments_offset()),
        LaxIpSlice::Ipv6(ip) => ip.extensions().clone().into_iter().find_map(|extension| match extension {
            Ipv6ExtensionSlice::Fragment(header) => Some(header.fragment_offset()),
            _ => None,
        }),
    };
    offset.map_or(0, |offset| 8 * offset.value())
}
