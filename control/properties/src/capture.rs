//! Capture files, as `roamcast decode` lists them.

use std::time::Duration;

use etherparse::EtherType;
use pcap_file::pcap::{PcapHeader, PcapPacket, PcapTsResolution, PcapWriter};
use pcap_file::pcapng::PcapNgWriter;
use pcap_file::pcapng::blocks::enhanced_packet::EnhancedPacketBlock;
use pcap_file::pcapng::blocks::interface_description::InterfaceDescriptionBlock;
use pcap_file::{DataLink, Endianness};
use roamcast_decode::{Decoder, Entry, Error};
use roamcast_wire::ip;

use crate::bytes::{self, MAC};
use crate::samples;

/// That of every frame: 12:34:56.789 UTC.
pub const TIME: Duration = Duration::from_millis(1_700_051_696_789);

/// A link type, and how it frames an IP packet.
pub type Framing = (DataLink, fn(&[u8]) -> Vec<u8>);

pub const ETHERNET: Framing = (DataLink::ETHERNET, bytes::ethernet);
pub const TWO_VLANS: Framing = (DataLink::ETHERNET, |packet| {
    [&MAC.0[..], &MAC.0, &[0x88, 0xa8, 0, 100, 0x81, 0, 0xe0, 7], &ether_type(packet), packet].concat()
});
pub const FRAMINGS: [Framing; 5] = [
    ETHERNET,
    TWO_VLANS,
    (DataLink::LINUX_SLL, |packet| [&[0, 0, 0, 1, 0, 6][..], &MAC.0, &[0, 0], &ether_type(packet), packet].concat()),
    (DataLink::LINUX_SLL2, |packet| {
        [&ether_type(packet)[..], &[0, 0, 0, 0, 0, 2, 0, 1, 0, 6], &MAC.0, &[0, 0], packet].concat()
    }),
    (DataLink::RAW, <[u8]>::to_vec),
];

pub fn seeds() -> Vec<Vec<u8>> {
    let packets: Vec<Vec<u8>> = samples::all().into_iter().map(|sample| sample.packet).collect();
    let orders = [Endianness::Little, Endianness::Big].into_iter().cycle();
    let files = packets.chunks(3).zip(FRAMINGS.into_iter().cycle()).zip(orders);
    files
        .flat_map(|((packets, framing), order)| [pcap(order, framing, packets), pcapng(order, &[framing], packets)])
        .collect()
}

pub fn ethernet_pcap(packets: &[Vec<u8>]) -> Vec<u8> {
    pcap(Endianness::Little, ETHERNET, packets)
}

/// In microseconds if it is little-endian, and otherwise in nanoseconds.
pub fn pcap(endianness: Endianness, (datalink, frame): Framing, packets: &[Vec<u8>]) -> Vec<u8> {
    let is_little = endianness == Endianness::Little;
    let ts_resolution = if is_little { PcapTsResolution::MicroSecond } else { PcapTsResolution::NanoSecond };
    let header = PcapHeader { datalink, endianness, ts_resolution, ..PcapHeader::default() };
    let mut writer = PcapWriter::with_header(Vec::new(), header).unwrap();
    for frame in packets.iter().map(|packet| frame(packet)) {
        writer.write_packet(&PcapPacket::new(TIME, frame.len() as u32, frame).unwrap()).unwrap();
    }
    writer.into_inner()
}

/// With an interface for each framing, which take turns.
pub fn pcapng(endianness: Endianness, framings: &[Framing], packets: &[Vec<u8>]) -> Vec<u8> {
    let mut writer = PcapNgWriter::with_endianness(Vec::new(), endianness).unwrap();
    for (link_type, _) in framings {
        writer.write_pcapng_block(InterfaceDescriptionBlock::new(*link_type, 0)).unwrap();
    }
    for (packet, (interface_id, (_, frame))) in packets.iter().zip((0..).zip(framings).cycle()) {
        let data = frame(packet);
        let original_len = data.len() as u32;
        let data = data.into();
        let block = EnhancedPacketBlock { interface_id, timestamp: TIME, original_len, data, options: Vec::new() };
        writer.write_pcapng_block(block).unwrap();
    }
    writer.into_inner()
}

/// What can be read of a file, and why no more can.
pub fn list(bytes: &[u8]) -> (Vec<Entry>, Option<Error>) {
    let results: Vec<Result<Entry, Error>> = Decoder::new(bytes).map_or_else(|error| vec![Err(error)], Vec::from_iter);
    let mut entries = Vec::new();
    let mut failure = None;
    for result in results {
        assert!(failure.is_none(), "something follows {failure:?}");
        match result {
            Ok(entry) => entries.push(entry),
            Err(error) => failure = Some(error),
        }
    }
    (entries, failure)
}

pub fn check(bytes: &[u8]) -> bool {
    let (entries, failure) = list(bytes);
    assert!(entries.is_sorted_by(|first, second| first.frame < second.frame));
    entries.iter().for_each(check_entry);
    assert!(failure.iter().all(|error| is_one_line(&error.to_string())), "{failure:?}");
    let (before_the_cut, _) = list(&bytes[..bytes.len() * 2 / 3]);
    assert!(entries.starts_with(&before_the_cut));
    failure.is_none()
}

/// No packet can steer a terminal, or hide one key of its object behind another.
pub(crate) fn check_entry(entry: &Entry) {
    assert!(is_one_line(&entry.to_string()), "{entry:?}");
    let object = serde_json::to_value(entry).unwrap();
    let packet = &entry.packet;
    assert!(object["frame"] == entry.frame && object["kind"] == packet.kind, "{object}");
    assert!(object["protocol"] == packet.protocol.to_string() && object["source"] == packet.source.to_string());
}

fn is_one_line(text: &str) -> bool {
    !text.is_empty() && !text.contains(char::is_control)
}

fn ether_type(packet: &[u8]) -> [u8; 2] {
    let EtherType(number) = ip::family(packet).ether_type();
    number.to_be_bytes()
}
