//! The mobility header (RFC 6275 §6.1), with the home address option (§6.3) and the type 2 routing header (§6.4).
//!
//! Binding updates and acknowledgements become [`crate::registration`] messages through their [`Envelope`].

use std::net::IpAddr;

use etherparse::{IpNumber, Ipv6ExtensionSlice};

use crate::extension::{EXPERIMENTAL, put_experimental, subtype};
use crate::filter::MAX_RECORD;
use crate::ip::{self, View};
use crate::ipv6;
use crate::kind::{RELAYED_ACKNOWLEDGEMENT, RELAYED_UPDATE, VERSION};
use crate::reader::{Error, Reader, put_ip};

pub(crate) const UPDATE: u8 = 5;
pub(crate) const ACKNOWLEDGEMENT: u8 = 6;
const ERROR: u8 = 7;
const NO_NEXT_HEADER: u8 = 59;
const HOME_ADDRESS_OPTION: u8 = 201;
/// The routing header before its address: the type, one segment left, and four reserved bytes.
const TYPE_2_ROUTING: [u8; 6] = [2, 1, 0, 0, 0, 0];

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Mobility {
    /// A binding update or acknowledgement.
    Binding(Envelope),
    Error {
        status: Fault,
        home_address: IpAddr,
    },
    /// What may call for a binding error: a kind of header that is not known here, or a home address option
    /// before other payload, as route optimisation would send.
    Unexpected {
        status: Fault,
        home_address: Option<IpAddr>,
    },
}

/// The status of a binding error (RFC 6275 §6.1.9).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fault(pub u8);

/// A binding update or acknowledgement, and the addresses of the packet that carries it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Envelope {
    pub care_of: IpAddr,
    pub home_address: IpAddr,
    pub home_agent: IpAddr,
    /// The mobility header, with a checksum of zero.
    pub header: Vec<u8>,
}

impl Fault {
    pub const UNKNOWN_BINDING: Self = Self(1);
    pub const UNKNOWN_TYPE: Self = Self(2);
}

impl Mobility {
    /// `None` for a packet that has none of these headers.
    pub(crate) fn parse(bytes: &[u8], packet: &View<'_>) -> Result<Option<Self>, Error> {
        let (sent_by, routed_to) = home_addresses(bytes)?;
        if packet.protocol != IpNumber::MOBILITY_HEADER {
            return Ok(sent_by.map(|_| Self::Unexpected { status: Fault::UNKNOWN_BINDING, home_address: sent_by }));
        }
        let source = sent_by.unwrap_or(packet.source);
        let destination = routed_to.unwrap_or(packet.destination);
        if ip::transport_checksum(source, destination, packet.protocol, packet.payload) != [0, 0] {
            return Err(Error::Checksum("mobility header"));
        }
        let (kind, mut data) = read_header(packet.payload)?;
        let envelope = |care_of: IpAddr, home_address: IpAddr, home_agent: IpAddr| {
            let mut header = packet.payload.to_vec();
            header.splice(4..6, [0, 0]);
            Self::Binding(Envelope { care_of, home_address, home_agent, header })
        };
        Ok(Some(match kind {
            UPDATE if routed_to.is_some() => return Err(Error::Invalid("routing header")),
            ACKNOWLEDGEMENT if sent_by.is_some() => return Err(Error::Invalid("home address option")),
            UPDATE => envelope(packet.source, source, destination),
            ACKNOWLEDGEMENT => envelope(packet.destination, destination, source),
            ERROR => {
                let [status, _] = data.array("status")?;
                Self::Error { status: Fault(status), home_address: data.ip(6, "home address")? }
            }
            _ => Self::Unexpected { status: Fault::UNKNOWN_TYPE, home_address: sent_by },
        }))
    }

    /// The whole packet, whose payload `packet` lacks.
    pub(crate) fn emit(&self, packet: View<'_>) -> Vec<u8> {
        let mut source = packet.source;
        let mut destination = packet.destination;
        let mut extension = None;
        let with_address = |start: [u8; 6], address: IpAddr| [&start[..], &ipv6::address(address).octets()].concat();
        let mut header = match self {
            Self::Binding(Envelope { care_of, home_address, header, .. }) if care_of == home_address => header.clone(),
            Self::Binding(envelope @ Envelope { home_address, header, .. }) => {
                extension = Some(if envelope.is_update() {
                    source = *home_address;
                    // Padded to the option's alignment.
                    (IpNumber::IPV6_DESTINATION_OPTIONS, with_address([1, 2, 0, 0, HOME_ADDRESS_OPTION, 16], source))
                } else {
                    destination = *home_address;
                    (IpNumber::IPV6_ROUTE_HEADER, with_address(TYPE_2_ROUTING, destination))
                });
                header.clone()
            }
            Self::Error { status, home_address } => {
                let mut header = vec![NO_NEXT_HEADER, 2, ERROR, 0, 0, 0, status.0, 0];
                put_ip(&mut header, *home_address);
                header
            }
            // A binding refresh request, which only route optimisation has a use for.
            Self::Unexpected { .. } => vec![NO_NEXT_HEADER, 0, 0, 0, 0, 0, 0, 0],
        };
        let sum = ip::transport_checksum(source, destination, IpNumber::MOBILITY_HEADER, &header);
        header.iter_mut().skip(4).zip(sum).for_each(|(byte, sum)| *byte = sum);
        let extension = extension.as_ref().map(|(kind, body)| (*kind, body.as_slice()));
        ipv6::assemble(&View { protocol: IpNumber::MOBILITY_HEADER, payload: &header, ..packet }, extension.as_slice())
    }
}

impl Envelope {
    pub fn is_update(&self) -> bool {
        self.header.get(2) == Some(&UPDATE)
    }

    /// Writes the envelope as the start of a message on port 434, which agents may add extensions to.
    pub fn emit(&self) -> Vec<u8> {
        let mut fields = vec![if self.is_update() { RELAYED_UPDATE } else { RELAYED_ACKNOWLEDGEMENT }];
        [self.care_of, self.home_address, self.home_agent].into_iter().for_each(|address| put_ip(&mut fields, address));
        let mut out = Vec::new();
        put_experimental(&mut out, VERSION, &fields);
        self.header.chunks(MAX_RECORD).for_each(|piece| put_experimental(&mut out, subtype::PIECE, piece));
        out
    }

    /// Also returns where in the message the envelope ends.
    pub fn parse(message: &[u8]) -> Result<(Self, usize), Error> {
        let mut reader = Reader::new(message);
        let [EXPERIMENTAL, 50, VERSION, RELAYED_UPDATE | RELAYED_ACKNOWLEDGEMENT] = reader.array("type")? else {
            return Err(Error::Invalid("message type"));
        };
        let care_of = reader.ip(6, "care-of address")?;
        let home_address = reader.ip(6, "home address")?;
        let home_agent = reader.ip(6, "home agent")?;
        let mut header = Vec::new();
        while let [EXPERIMENTAL, len @ 1..=u8::MAX, subtype::PIECE, ..] = *reader.rest() {
            header.extend(reader.take(2 + usize::from(len), "mobility header")?.iter().skip(3));
        }
        Ok((Self { care_of, home_address, home_agent, header }, message.len() - reader.rest().len()))
    }
}

/// A header of `kind` that is still to be given its length.
pub(crate) fn start_header(kind: u8) -> Vec<u8> {
    vec![NO_NEXT_HEADER, 0, kind, 0, 0, 0]
}

/// A mobility header's kind, and what follows the checksum (RFC 6275 §9.2).
pub(crate) fn read_header(header: &[u8]) -> Result<(u8, Reader<'_>), Error> {
    let mut reader = Reader::new(header);
    match reader.array("mobility header")? {
        [NO_NEXT_HEADER, units, kind, _, _, _] if 8 + 8 * usize::from(units) == header.len() => Ok((kind, reader)),
        [NO_NEXT_HEADER, ..] => Err(Error::Invalid("length of the mobility header")),
        _ => Err(Error::Invalid("payload protocol")),
    }
}

/// The next option that is not a single byte of padding. Destination options and mobility options have one form.
pub(crate) fn next_option<'a>(reader: &mut Reader<'a>) -> Result<Option<(u8, &'a [u8])>, Error> {
    while !reader.is_empty() {
        if let kind @ 1.. = reader.u8("option")? {
            let len = reader.u8("option length")?;
            return Ok(Some((kind, reader.take(len.into(), "option")?)));
        }
    }
    Ok(None)
}

/// The addresses in the home address option and in the routing header.
fn home_addresses(packet: &[u8]) -> Result<(Option<IpAddr>, Option<IpAddr>), Error> {
    let address = |bytes: &[u8]| {
        let address = <[u8; 16]>::try_from(bytes).ok().map(IpAddr::from);
        address.filter(|address| ip::is_host(*address)).ok_or(Error::Invalid("home address"))
    };
    let mut sent_by = None;
    let mut routed_to = None;
    for extension in ipv6::parse(packet)?.extensions().clone() {
        match extension {
            Ipv6ExtensionSlice::DestinationOptions(options) => {
                let mut reader = Reader::new(options.payload());
                while let Some((kind, data)) = next_option(&mut reader)? {
                    sent_by = if kind == HOME_ADDRESS_OPTION { Some(address(data)?) } else { sent_by };
                }
            }
            Ipv6ExtensionSlice::Routing(routing) => match routing.payload() {
                [2, 1, _, _, _, _, rest @ ..] => routed_to = Some(address(rest)?),
                [2, ..] => return Err(Error::Invalid("routing header")),
                _ => {}
            },
            _ => {}
        }
    }
    Ok((sent_by, routed_to))
}
