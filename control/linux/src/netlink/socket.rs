//! The routing socket. Requests block, since the kernel answers them at once.

use std::io;

use netlink_packet_core::{
    Emitable, ErrorMessage, NLM_F_ACK, NLM_F_CREATE, NLM_F_DUMP, NLM_F_REPLACE, NLM_F_REQUEST, NetlinkBuffer,
    NetlinkDeserializable, NetlinkHeader, NetlinkMessage, NetlinkPayload, NetlinkSerializable, NlasIterator,
};
use netlink_packet_route::RouteNetlinkMessage;
use netlink_sys::Socket;
use netlink_sys::protocols::NETLINK_ROUTE;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Vrf {
    pub ifindex: u32,
    pub table: u32,
}

/// Marks roamcast's routes and neighbours, as `proto 114` in `ip route`.
pub(super) const PROTOCOL: u8 = 114;
pub(super) const BUFFER: usize = 64 << 10;

#[derive(Debug)]
pub struct Netlink {
    /// Where routes are looked up and added, if not in the main table.
    pub vrf: Option<Vrf>,
    socket: Socket,
    sequence: u32,
    buffer: Vec<u8>,
}

impl Netlink {
    pub fn open() -> io::Result<Self> {
        Self::with_protocol(NETLINK_ROUTE)
    }

    pub(super) fn with_protocol(protocol: isize) -> io::Result<Self> {
        let socket = Socket::new(protocol)?;
        socket.set_cap_ack(true)?;
        socket.set_ext_ack(true)?;
        Ok(Self { vrf: None, socket, sequence: 0, buffer: Vec::with_capacity(BUFFER) })
    }

    pub(super) fn dump(&mut self, request: RouteNetlinkMessage) -> io::Result<Vec<RouteNetlinkMessage>> {
        self.exchange(request, NLM_F_DUMP)
    }

    pub(super) fn request(&mut self, request: RouteNetlinkMessage) -> io::Result<Option<RouteNetlinkMessage>> {
        Ok(self.exchange(request, NLM_F_ACK)?.pop())
    }

    pub(super) fn create(&mut self, request: RouteNetlinkMessage) -> io::Result<()> {
        self.exchange(request, NLM_F_ACK | NLM_F_CREATE | NLM_F_REPLACE).map(drop)
    }

    pub(super) fn exchange<M: NetlinkSerializable + NetlinkDeserializable>(
        &mut self,
        request: M,
        flags: u16,
    ) -> io::Result<Vec<M>> {
        self.sequence = self.sequence.wrapping_add(1);
        let mut message = NetlinkMessage::new(NetlinkHeader::default(), NetlinkPayload::InnerMessage(request));
        message.header.flags = NLM_F_REQUEST | flags;
        message.header.sequence_number = self.sequence;
        message.finalize();
        let mut bytes = vec![0; message.buffer_len()];
        message.serialize(&mut bytes);
        self.socket.send(&bytes, 0)?;

        let mut answers = Vec::new();
        loop {
            self.buffer.clear();
            self.socket.recv(&mut self.buffer, 0)?;
            // One odd device or route that the parser does not know must not hide the others.
            let parsed = messages(&self.buffer).filter_map(|bytes| NetlinkMessage::deserialize(bytes).ok());
            for answer in parsed.filter(|answer| answer.header.sequence_number == self.sequence) {
                match answer.payload {
                    NetlinkPayload::InnerMessage(answer) => answers.push(answer),
                    NetlinkPayload::Error(error) if error.code.is_some() => return Err(explained(&error)),
                    _ => return Ok(answers),
                }
            }
        }
    }
}

/// The error with the kernel's own message, if there is one. The message follows the request's header.
fn explained(error: &ErrorMessage) -> io::Error {
    const NLMSGERR_ATTR_MSG: u16 = 1;
    let header_len = NetlinkHeader::default().buffer_len();
    let mut attributes = NlasIterator::new(error.header.get(header_len..).unwrap_or_default()).map_while(Result::ok);
    let plain = error.to_io();
    match attributes.find(|attribute| attribute.kind() == NLMSGERR_ATTR_MSG) {
        Some(text) => io::Error::new(plain.kind(), String::from_utf8_lossy(text.value()).trim_end_matches('\0')),
        None => plain,
    }
}

/// The messages of one datagram.
pub(super) fn messages(mut bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let len = NetlinkBuffer::new_checked(bytes).ok()?.length() as usize;
        let message = bytes.get(..len)?;
        bytes = bytes.get(len.next_multiple_of(4)..).unwrap_or_default();
        Some(message)
    })
}
