//! The frames that each path is sent, and those that it should deliver.

use std::net::IpAddr;

use anyhow::Result;
use etherparse::{Ethernet2Header, IpFragOffset, IpNumber, UdpHeader};
use roamcast_abi::bench::{Head, Load};
use roamcast_wire::{Family, Mac, ip, ipv4, ipv6};

use super::network::{AGENT, FIRST_ENDPOINT, FIRST_GROUP, Hosts, PROVIDERS, SOURCE, mac};
use super::setup::{Case, MTU, Path, Setup, Size};
use crate::plan::{in_family, nth};

/// The bytes of the outer payload in the first of roamcast's two fragments.
const FIRST_FRAGMENT: usize = 80;
const IPV6_FRAGMENT_HEADER: usize = 8;
const VXLAN_PORT: u16 = 4789;
const VXLAN_HEADER: [u8; 8] = [8, 0, 0, 0, 0, 0, 1, 0];

#[derive(Default)]
pub(super) struct Stream {
    /// The frame that the generator copies for each of a poll, before it writes a head over the copy.
    pub template: Vec<u8>,
    pub heads: Vec<Head>,
    pub load: Load,
}

/// The frames of one copy at the sink.
struct Expected {
    lens: [u32; 2],
    mac: Mac,
    first_address: IpAddr,
    addresses: u32,
}

impl Stream {
    /// With no path, the sink stands in the agent's place.
    pub fn new(hosts: &Hosts, setup: Setup, path: Option<Path>, size: Size) -> Result<Self> {
        let family = setup.family;
        let agent = in_family(family, AGENT);
        let group = in_family(family, FIRST_GROUP);
        let endpoint = in_family(family, FIRST_ENDPOINT);
        let agent_mac = mac(&hosts.agent, "eth0")?;
        let sink_mac = mac(&hosts.sink, "eth0")?;
        let group_mac = Mac::of_group(group);
        let payload_len =
            size.frame_bytes(family) as usize - Ethernet2Header::LEN - family.header_len() - UdpHeader::LEN;
        let datagram = |to: IpAddr| udp(in_family(family, SOURCE), to, 5000, &vec![0; payload_len]);

        // One packet for each group or feed.
        let (to_mac, packets): (Mac, Vec<Vec<u8>>) = match setup.case {
            Case::Fanout | Case::Replay => {
                let mut groups: Vec<IpAddr> = (0..setup.groups).map(|n| nth(group, n)).collect();
                fastrand::Rng::with_seed(0).shuffle(&mut groups);
                (group_mac, groups.into_iter().map(datagram).collect())
            }
            Case::Decap | Case::Merge => {
                let providers = PROVIDERS[..setup.feeds() as usize].iter().map(|provider| in_family(family, *provider));
                (agent_mac, providers.map(|from| encapsulate(path, from, agent, &datagram(group))).collect())
            }
            Case::Pass => (agent_mac, vec![datagram(endpoint)]),
        };
        let fragments = packets.iter().map(|packet| fragment(path, packet)).collect::<Result<Vec<_>>>()?;
        let sent_lens = frame_lens(&fragments[0]);
        let frames: Vec<Vec<u8>> = fragments.iter().flatten().map(|packet| frame(to_mac, packet)).collect();

        let unchanged = |first_address: IpAddr| Expected { lens: sent_lens, mac: to_mac, first_address, addresses: 1 };
        let expected = match (setup.case, path) {
            (Case::Pass, None) => unchanged(endpoint),
            (Case::Pass, Some(_)) => Expected { mac: sink_mac, ..unchanged(endpoint) },
            (Case::Fanout | Case::Replay, None | Some(Path::Bare)) => {
                Expected { addresses: setup.groups, ..unchanged(group) }
            }
            (Case::Decap | Case::Merge, None | Some(Path::Bare)) => unchanged(agent),
            (Case::Fanout | Case::Replay, Some(_)) => {
                let copy = fragment(path, &encapsulate(path, agent, endpoint, &datagram(group)))?;
                Expected { lens: frame_lens(&copy), mac: sink_mac, first_address: endpoint, addresses: setup.fanout }
            }
            (Case::Decap | Case::Merge, Some(_)) => {
                Expected { lens: frame_lens(&[datagram(group)]), mac: group_mac, first_address: group, addresses: 1 }
            }
        };

        let fragment_header = if sent_lens[1] == 0 { 0 } else { family.pick(0, IPV6_FRAGMENT_HEADER) };
        let load = Load {
            heads: frames.len() as u32,
            number_at: (Ethernet2Header::LEN + fragment_header + packets[0].len() - payload_len) as u32,
            feeds: setup.feeds(),
            lag: setup.lag,
            sent_lens,
            expected_lens: expected.lens,
            endpoints: setup.fanout,
            first_address: match expected.first_address {
                IpAddr::V4(address) => address.to_bits(),
                IpAddr::V6(address) => address.to_bits() as u32,
            },
            addresses: expected.addresses,
            expected_mac: expected.mac.0,
            address_at: (Ethernet2Header::LEN + family.header_len() - 4) as u16,
            ..Load::default()
        };
        // A second fragment is all payload beyond its head, so it may repeat the first fragment's bytes there.
        let mut template = frames[0].clone();
        template.resize(sent_lens[0].max(sent_lens[1]) as usize, 0);
        let head = |frame: &Vec<u8>| Head(std::array::from_fn(|word| u64::from_ne_bytes(frame.as_chunks().0[word])));
        Ok(Self { template, heads: frames.iter().map(head).collect(), load })
    }

    /// The frames in which one feed brings a datagram.
    pub fn frames_per_packet(&self) -> u32 {
        count_frames(self.load.sent_lens)
    }

    pub fn frames_per_copy(&self) -> u32 {
        count_frames(self.load.expected_lens)
    }
}

fn encapsulate(path: Option<Path>, from: IpAddr, to: IpAddr, datagram: &[u8]) -> Vec<u8> {
    if path != Some(Path::Vxlan) {
        return ip::encapsulate(from, to, datagram);
    }
    let inner = frame(Mac::of_group(in_family(Family::of(to), FIRST_GROUP)), datagram);
    udp(from, to, VXLAN_PORT, &[&VXLAN_HEADER[..], &inner].concat())
}

/// Cuts a packet that exceeds the MTU as the path's own sender does: the kernel fills the first fragment, and
/// roamcast keeps it short. The identification is zero.
fn fragment(path: Option<Path>, packet: &[u8]) -> Result<Vec<Vec<u8>>> {
    if packet.len() <= MTU {
        return Ok(vec![packet.to_vec()]);
    }
    let view = ip::parse(packet)?;
    let family = ip::family(packet);
    let room = (MTU - family.header_len() - family.pick(0, IPV6_FRAGMENT_HEADER)) & !7;
    let (first, second) = view.payload.split_at(if path == Some(Path::Vxlan) { room } else { FIRST_FRAGMENT });
    let piece = |offset: u16, payload: &[u8]| {
        let more_fragments = offset == 0;
        if family == Family::V6 {
            let [high, low] = (offset | u16::from(more_fragments)).to_be_bytes();
            let extension = (IpNumber::IPV6_FRAGMENTATION_HEADER, &[high, low, 0, 0, 0, 0][..]);
            return Ok(ipv6::assemble(&ip::View { payload, ..view }, &[extension]));
        }
        let mut header = ipv4::parse(packet)?.header().to_header();
        header.dont_fragment = false;
        header.more_fragments = more_fragments;
        header.fragment_offset = IpFragOffset::try_new(offset / 8)?;
        anyhow::Ok(ipv4::assemble(header, payload))
    };
    Ok(vec![piece(0, first)?, piece(first.len() as u16, second)?])
}

fn udp(from: IpAddr, to: IpAddr, port: u16, payload: &[u8]) -> Vec<u8> {
    let header = UdpHeader { source_port: 4000, destination_port: port, length: 8 + payload.len() as u16, checksum: 0 };
    ip::packet(from, to, IpNumber::UDP, &[&header.to_bytes(), payload].concat())
}

fn frame(to: Mac, packet: &[u8]) -> Vec<u8> {
    [&to.0[..], &[2, 0, 0, 0, 0, 1], &ip::family(packet).ether_type().0.to_be_bytes(), packet].concat()
}

fn frame_lens(packets: &[Vec<u8>]) -> [u32; 2] {
    [0, 1].map(|index| packets.get(index).map_or(0, |packet| (Ethernet2Header::LEN + packet.len()) as u32))
}

fn count_frames([_, second]: [u32; 2]) -> u32 {
    if second == 0 { 1 } else { 2 }
}
