//! Messages that `netlink-packet-route` has no types for, and their attributes.

use std::convert::Infallible;

use netlink_packet_core::{
    DefaultNla, Emitable, NetlinkDeserializable, NetlinkHeader, NetlinkSerializable, NlasIterator,
};

pub(super) struct RawMessage {
    kind: u16,
    bytes: Vec<u8>,
}

/// A run of netlink attributes. One that is damaged ends it.
#[derive(Clone, Copy, Default)]
pub(super) struct Attributes<'a>(pub &'a [u8]);

impl RawMessage {
    /// `header` is the fixed part that precedes the attributes.
    pub fn new(kind: u16, header: &[u8], attributes: &[DefaultNla]) -> Self {
        let mut encoded = vec![0; attributes.buffer_len()];
        attributes.emit(&mut encoded);
        Self { kind, bytes: [header, &encoded].concat() }
    }

    pub fn first_byte(&self) -> u8 {
        self.bytes.first().copied().unwrap_or_default()
    }

    pub fn attributes(&self, header_len: usize) -> Attributes<'_> {
        Attributes(self.bytes.get(header_len..).unwrap_or_default())
    }
}

impl<'a> Attributes<'a> {
    pub fn iter(self) -> impl Iterator<Item = (u16, &'a [u8])> {
        NlasIterator::new(self.0).map_while(Result::ok).filter_map(|attribute| {
            let kind = attribute.kind();
            let end = usize::from(attribute.length());
            Some((kind, attribute.into_inner().get(4..end)?))
        })
    }

    pub fn get(self, kind: u16) -> Option<&'a [u8]> {
        self.iter().find(|(own, _)| *own == kind).map(|(_, value)| value)
    }

    pub fn nested(self, kind: u16) -> Self {
        Self(self.get(kind).unwrap_or_default())
    }

    /// The members of a nested list.
    pub fn list(self, kind: u16) -> impl Iterator<Item = Self> {
        self.nested(kind).iter().map(|(_, member)| Self(member))
    }

    pub fn array<const LEN: usize>(self, kind: u16) -> Option<[u8; LEN]> {
        self.get(kind)?.try_into().ok()
    }

    pub fn big_endian(self, kind: u16) -> Option<u32> {
        self.array(kind).map(u32::from_be_bytes)
    }

    pub fn text(self, kind: u16) -> Option<String> {
        self.get(kind).map(text)
    }
}

pub(super) fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).trim_end_matches('\0').to_owned()
}

impl NetlinkSerializable for RawMessage {
    fn message_type(&self) -> u16 {
        self.kind
    }

    fn buffer_len(&self) -> usize {
        self.bytes.len()
    }

    fn serialize(&self, buffer: &mut [u8]) {
        buffer.copy_from_slice(&self.bytes);
    }
}

impl NetlinkDeserializable for RawMessage {
    type Error = Infallible;

    fn deserialize(header: &NetlinkHeader, payload: &[u8]) -> Result<Self, Infallible> {
        Ok(Self { kind: header.message_type, bytes: payload.to_vec() })
    }
}
