//! The frames of a pcap or pcapng file, numbered as Wireshark numbers them.

use std::io::{self, Cursor, Read};
use std::iter;
use std::time::Duration;

use flate2::read::MultiGzDecoder;
use pcap_file::Endianness;
use pcap_file::pcap::{PcapHeader, PcapTsResolution};
use pcap_file::pcapng::blocks::{
    CUSTOM_BLOCK_COPIABLE, CUSTOM_BLOCK_NON_COPIABLE, ENHANCED_PACKET_BLOCK, PACKET_BLOCK, SIMPLE_PACKET_BLOCK,
    SYSTEMD_JOURNAL_EXPORT_BLOCK,
};
use pcap_file::pcapng::{Block, PcapNgReader};

use crate::error::Error;

/// The longest record that is read: four times the longest frame that tcpdump saves.
const MAX_RECORD_BYTES: usize = 1 << 20;
/// The rest of pcap's field describes a frame check sequence.
const LINK_TYPE_BITS: u32 = 0xffff;

type Cause = Box<dyn std::error::Error>;
type Input<'a> = Box<dyn Read + 'a>;

pub(crate) struct Capture<'a> {
    format: Format<'a>,
    frames: u64,
}

enum Format<'a> {
    Pcap(Pcap<'a>),
    PcapNg(PcapNgReader<Input<'a>>),
}

/// A pcap file. Its records are read here, since `pcap_file` does not know the modified format.
struct Pcap<'a> {
    input: Input<'a>,
    header: PcapHeader,
    record_header_len: usize,
}

pub(crate) struct Frame {
    pub number: u64,
    /// The time of capture, since 1970.
    pub time: Option<Duration>,
    pub link_type: u32,
    pub bytes: Vec<u8>,
}

impl<'a> Capture<'a> {
    pub fn open(input: impl Read + 'a) -> Result<Self, Error> {
        let (mut magic, mut input) = peek(io::BufReader::new(input))?;
        if magic.starts_with(&[0x1f, 0x8b]) {
            (magic, input) = peek(io::BufReader::new(MultiGzDecoder::new(input)))?;
        }
        let format = match magic[..] {
            [0xa1, 0xb2, ..] | [_, _, 0xb2, 0xa1] => Pcap::open(input).map(Format::Pcap),
            [0x0a, 0x0d, 0x0d, 0x0a] => {
                PcapNgReader::with_capacity(input, MAX_RECORD_BYTES).map(Format::PcapNg).map_err(Cause::from)
            }
            // Zstandard, LZ4, xz and bzip2.
            [0x28, 0xb5, 0x2f, 0xfd] | [0x04, 0x22, 0x4d, 0x18] | [0xfd, b'7', b'z', b'X'] | [b'B', b'Z', b'h', _] => {
                return Err(Error::Compressed);
            }
            _ => return Err(Error::NotACapture),
        };
        Ok(Self { format: format.map_err(|cause| explain(&cause, 0))?, frames: 0 })
    }

    pub fn next_frame(&mut self) -> Result<Option<Frame>, Error> {
        let frame = match &mut self.format {
            Format::Pcap(pcap) => pcap.next_record(&mut self.frames),
            Format::PcapNg(reader) => next_packet_block(reader, &mut self.frames),
        };
        frame.map_err(|cause| explain(&cause, self.frames))
    }
}

/// The first four bytes, and all of the input again. A pipe cannot be rewound.
fn peek<'a>(mut input: impl Read + 'a) -> Result<(Vec<u8>, Input<'a>), Error> {
    let mut magic = Vec::new();
    input.by_ref().take(4).read_to_end(&mut magic).map_err(|error| explain(&error.into(), 0))?;
    Ok((magic.clone(), Box::new(Cursor::new(magic).chain(input))))
}

impl<'a> Pcap<'a> {
    fn open(mut input: Input<'a>) -> Result<Self, Cause> {
        let mut header = [0; 24];
        input.read_exact(&mut header)?;
        // The modified format differs only in adding an interface, a protocol and a packet type to each record.
        let record_header_len = match &mut header {
            [0xa1, 0xb2, high @ 0xcd, low @ 0x34, ..] | [low @ 0x34, high @ 0xcd, 0xb2, 0xa1, ..] => {
                [*high, *low] = [0xc3, 0xd4];
                24
            }
            _ => 16,
        };
        Ok(Self { input, header: PcapHeader::from_slice(&header)?.1, record_header_len })
    }

    /// Real files have frames longer than their header allows, and fractions of a whole second.
    fn next_record(&mut self, frames: &mut u64) -> Result<Option<Frame>, Cause> {
        let mut record = [0; 24];
        if self.input.read(&mut record[..1])? == 0 {
            return Ok(None);
        }
        self.input.read_exact(&mut record[1..self.record_header_len])?;
        let word = if self.header.endianness == Endianness::Big { u32::from_be_bytes } else { u32::from_le_bytes };
        let [seconds, fraction, len] = std::array::from_fn(|index| word(record.as_chunks().0[index]));
        if len as usize > MAX_RECORD_BYTES {
            return Err(io::Error::from(io::ErrorKind::UnexpectedEof).into());
        }
        let mut bytes = vec![0; len as usize];
        self.input.read_exact(&mut bytes)?;
        let fraction = match self.header.ts_resolution {
            PcapTsResolution::MicroSecond => Duration::from_micros(fraction.into()),
            PcapTsResolution::NanoSecond => Duration::from_nanos(fraction.into()),
        };
        *frames += 1;
        let time = Some(Duration::from_secs(seconds.into()) + fraction);
        Ok(Some(Frame { number: *frames, time, link_type: u32::from(self.header.datalink) & LINK_TYPE_BITS, bytes }))
    }
}

fn next_packet_block(reader: &mut PcapNgReader<impl Read>, frames: &mut u64) -> Result<Option<Frame>, Cause> {
    while let Some((block, state)) = reader.next_raw_block().transpose()? {
        let block = match block.type_ {
            ENHANCED_PACKET_BLOCK | PACKET_BLOCK | SIMPLE_PACKET_BLOCK => block.try_into_block(state)?,
            CUSTOM_BLOCK_COPIABLE | CUSTOM_BLOCK_NON_COPIABLE | SYSTEMD_JOURNAL_EXPORT_BLOCK => {
                *frames += 1;
                continue;
            }
            _ => continue,
        };
        let (interface, time, bytes) = match block {
            Block::EnhancedPacket(packet) => (packet.interface_id as usize, Some(packet.timestamp), packet.data),
            Block::Packet(packet) => (packet.interface_id.into(), Some(packet.timestamp), packet.data),
            Block::SimplePacket(packet) => (0, None, packet.data),
            _ => continue,
        };
        let link_type = state.interfaces().get(interface).ok_or("a frame's interface is not described")?.linktype;
        *frames += 1;
        return Ok(Some(Frame { number: *frames, time, link_type: link_type.into(), bytes: bytes.into_owned() }));
    }
    Ok(None)
}

fn explain(cause: &Cause, after: u64) -> Error {
    let innermost = iter::successors(Some(cause.as_ref()), |cause| cause.source()).last().unwrap_or(cause.as_ref());
    match innermost.downcast_ref::<io::Error>() {
        Some(error) if error.kind() == io::ErrorKind::UnexpectedEof => Error::CutShort { after },
        // Corrupt gzip data is reported as invalid input.
        Some(error) if error.kind() != io::ErrorKind::InvalidInput => {
            Error::Io(io::Error::new(error.kind(), error.to_string()))
        }
        _ => Error::Damaged { after, reason: innermost.to_string() },
    }
}
