//! The frames of a pcap or pcapng file, numbered as Wireshark numbers them.

use std::io::{self, Chain, Cursor, Read};
use std::iter;
use std::time::Duration;

use pcap_file::pcap::{PcapReader, PcapTsResolution};
use pcap_file::pcapng::blocks::{
    CUSTOM_BLOCK_COPIABLE, CUSTOM_BLOCK_NON_COPIABLE, ENHANCED_PACKET_BLOCK, PACKET_BLOCK, SIMPLE_PACKET_BLOCK,
    SYSTEMD_JOURNAL_EXPORT_BLOCK,
};
use pcap_file::pcapng::{Block, PcapNgReader};

use crate::Error;

/// Four times the longest frame that tcpdump saves.
const MAX_RECORD_BYTES: usize = 1 << 20;
/// The rest of pcap's field describes a frame check sequence.
const LINK_TYPE_BITS: u32 = 0xffff;

type Cause = Box<dyn std::error::Error>;
/// A pipe cannot be rewound, so the bytes that told the format are put back in front of it.
type Input<R> = Chain<Cursor<Vec<u8>>, R>;

pub(crate) struct Capture<R: Read> {
    format: Format<R>,
    frames: u64,
}

enum Format<R: Read> {
    Pcap(PcapReader<Input<R>>),
    PcapNg(PcapNgReader<Input<R>>),
}

pub(crate) struct Frame {
    pub number: u64,
    /// Since 1970.
    pub time: Option<Duration>,
    pub link_type: u32,
    pub bytes: Vec<u8>,
}

impl<R: Read> Capture<R> {
    pub fn open(mut input: R) -> Result<Self, Error> {
        let mut magic = Vec::new();
        input.by_ref().take(4).read_to_end(&mut magic).map_err(Error::Io)?;
        let input = Cursor::new(magic.clone()).chain(input);
        let format = match magic[..] {
            [0xa1, 0xb2, ..] | [_, _, 0xb2, 0xa1] => {
                PcapReader::with_capacity(input, MAX_RECORD_BYTES).map(Format::Pcap).map_err(Cause::from)
            }
            [0x0a, 0x0d, 0x0d, 0x0a] => {
                PcapNgReader::with_capacity(input, MAX_RECORD_BYTES).map(Format::PcapNg).map_err(Cause::from)
            }
            [0x1f, 0x8b, ..] => return Err(Error::Compressed),
            _ => return Err(Error::NotACapture),
        };
        Ok(Self { format: format.map_err(|cause| explain(&cause, 0))?, frames: 0 })
    }

    pub fn next_frame(&mut self) -> Result<Option<Frame>, Error> {
        let frame = match &mut self.format {
            Format::Pcap(reader) => next_record(reader, &mut self.frames),
            Format::PcapNg(reader) => next_packet_block(reader, &mut self.frames),
        };
        frame.map_err(|cause| explain(&cause, self.frames))
    }
}

/// Raw, since real files have frames longer than their header allows, and fractions of a whole second.
fn next_record(reader: &mut PcapReader<impl Read>, frames: &mut u64) -> Result<Option<Frame>, Cause> {
    let header = reader.header();
    let Some(record) = reader.next_raw_packet().transpose()? else { return Ok(None) };
    let fraction = match header.ts_resolution {
        PcapTsResolution::MicroSecond => Duration::from_micros(record.ts_frac.into()),
        PcapTsResolution::NanoSecond => Duration::from_nanos(record.ts_frac.into()),
    };
    *frames += 1;
    Ok(Some(Frame {
        number: *frames,
        time: Some(Duration::from_secs(record.ts_sec.into()) + fraction),
        link_type: u32::from(header.datalink) & LINK_TYPE_BITS,
        bytes: record.data.into_owned(),
    }))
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
        Some(error) => Error::Io(io::Error::new(error.kind(), error.to_string())),
        None => Error::Damaged { after, reason: innermost.to_string() },
    }
}
