//! IPv6's messages against bytes worked out from their specifications.

use std::net::IpAddr;
use std::time::Duration;

use roamcast_wire::auth::{Algorithm, Security};
use roamcast_wire::discovery::{Advertisement, Discovery, Offers};
use roamcast_wire::extension::Extensions;
use roamcast_wire::link::{Packet, Payload};
use roamcast_wire::membership::{Message, Query};
use roamcast_wire::mobility::Mobility;
use roamcast_wire::registration::{Code, Flags, Reply, Request};
use roamcast_wire::{Error, Family, Mac, SourceFilter, Timestamp, ip, ipv6};

const UPDATE: &str = "6c00000000603c40 20010db800020000 0000000000000007 20010db800000000 0000000000000001 870201020000c910 \
         20010db800010000 0000000000000010 3b080500c4e30009 c000000f08040161 40621213016100ff 0e00000000000000 \
         0000000000000101 01000a08e9000000 8000000000091101 000001005a07acf3 50d52fe6fd16668b";
const ACKNOWLEDGEMENT: &str = "6c00000000482b40 20010db800000000 0000000000000001 20010db800020000 0000000000000007 8702020100000000 \
         20010db800010000 0000000000000010 3b050600fce69000 0009000f01040000 00000a08e9000000 8000000000091101 \
         00000100fa02b225 a46fdc7e822aa066";
const QUERY: &str = "6c00000000340001 fe80000000000000 0000000000000001 ff0e000000000000 0000000000000001 3a00050200000100 \
         8200cd3683880000 ff0e000000000000 0000000000000001 027d000120010db8 0000000000000000 00000001";
const ADVERTISEMENT: &str = "6c00000000603aff fe80000000000000 0000000000000001 ff02000000000000 0000000000000001 860042a100200003 \
         0000000000000000 0101020000000001 030440e000015180 0000384000000000 20010db800010000 0000000000000001 \
         07010000000003e8 fd04726f616d0007 012c300000000000 20010db800000000 0000000000000001";

fn bytes(text: &str) -> Vec<u8> {
    hex::decode(text.replace(' ', "")).unwrap()
}

fn address(text: &str) -> IpAddr {
    text.parse().unwrap()
}

fn security(algorithm: Algorithm) -> Security {
    Security { spi: 256, algorithm, key: (0..16).collect::<Vec<u8>>().into() }
}

fn request() -> Request {
    Request {
        flags: Flags::REVERSE_TUNNEL | Flags::DECAPSULATES,
        lifetime: 60,
        home_address: address("2001:db8:1::10"),
        home_agent: address("2001:db8::1"),
        care_of: address("2001:db8:2::7"),
        id: Timestamp(0xe900_0000_8000_0000),
        sequence: 9,
        own_address: Some(address("2001:db8:2::7")),
    }
}

fn enveloped(packet: &[u8]) -> Option<Vec<u8>> {
    let Payload::Mobility(Mobility::Binding(envelope)) = Packet::parse(packet).ok()??.payload else { return None };
    Some(envelope.emit())
}

#[test]
fn binding_update_with_a_name_and_a_group_list() {
    let groups = Some([(address("ff0e::1"), SourceFilter::ANY)].into());
    let (extensions, security) =
        (Extensions { groups, nai: Some(b"a@b"[..].into()), ..Extensions::default() }, security(Algorithm::HmacSha1));
    assert_eq!(Packet::binding(&request().emit(&extensions, Some(&security))).unwrap().emit(), bytes(UPDATE));
    let message = enveloped(&bytes(UPDATE)).unwrap();
    let (parsed, Ok(trailer)) = Request::parse(&message).unwrap() else { panic!("bad options") };
    assert_eq!((parsed, &trailer.extensions), (request(), &extensions));
    assert!(security.verifies(trailer.mobile_home.as_ref()));
}

#[test]
fn acknowledgement_with_a_status_of_rfc_4285() {
    let (reply, security) = (request().reply(Code::HA_IDENTIFICATION_MISMATCH), security(Algorithm::HmacSha1));
    let message = reply.emit(&Extensions::default(), Some(&security));
    assert_eq!(Packet::binding(&message).unwrap().emit(), bytes(ACKNOWLEDGEMENT));
    assert_eq!(Reply::parse(&enveloped(&bytes(ACKNOWLEDGEMENT)).unwrap()).unwrap().0, reply);
}

#[test]
fn a_relayed_update_is_covered_up_to_its_authenticator() {
    let relayed =
        Request { care_of: address("2001:db8::2"), flags: Flags::REVERSE_TUNNEL | Flags::SIMULTANEOUS, ..request() };
    let groups = (1..50).map(|n| (address(&format!("ff0e::{n}")), SourceFilter::ANY));
    let extensions = Extensions { groups: Some(groups.collect()), ..Extensions::default() };
    for algorithm in [Algorithm::HmacMd5, Algorithm::HmacSha1, Algorithm::HmacSha256] {
        let message = relayed.emit(&extensions, Some(&security(algorithm)));
        let verified = |message: &[u8]| {
            let (request, trailer) = Request::parse(message).ok()?;
            security(algorithm).verifies(trailer.ok()?.mobile_home.as_ref()).then_some(request)
        };
        assert_eq!(verified(&message), Some(relayed));
        for at in 0..message.len() {
            let mut damaged = message.clone();
            damaged[at] ^= 1;
            // The kind of envelope says nothing, and the home agent checks its own address.
            assert_eq!(verified(&damaged).is_some(), at == 3 || (36..52).contains(&at), "byte {at}");
        }
    }
}

#[test]
fn query_with_a_long_delay() {
    let query = Query {
        group: Some(address("ff0e::1")),
        sources: [address("2001:db8::1")].into(),
        max_response: Duration::from_secs(40),
        robustness: 2,
        interval: Duration::from_secs(125),
        ..Query::default()
    };
    let packet = Packet::membership(address("fe80::1"), Message::Query(query));
    assert_eq!(packet.emit(), bytes(QUERY));
    assert_eq!(Packet::parse(&bytes(QUERY)), Ok(Some(packet.clone())));
    assert_eq!(Packet::parse(&Packet { ttl: 2, ..packet.clone() }.emit()), Err(Error::Invalid("hop limit")));
    let routed = Packet { source: address("2001:db8::1"), ..packet };
    assert_eq!(Packet::parse(&routed.emit()), Err(Error::Invalid("source address")));
}

#[test]
fn advertisement_of_an_agent() {
    let heard = Advertisement {
        lifetime: 3,
        prefixes: vec!["2001:db8:1::1/64".parse::<ipnet::IpNet>().unwrap().into()],
        mac: Some(Mac([2, 0, 0, 0, 0, 1])),
        interval: Some(Duration::from_secs(1)),
        sequence: 7,
        registration_lifetime: 300,
        offers: Offers::HOME_AGENT | Offers::FOREIGN_AGENT,
        care_of: Some(address("2001:db8::1")),
        yields: true,
        ..Advertisement::default()
    };
    let packet = Packet::discovery(address("fe80::1"), Family::V6.all_nodes(), Discovery::Advertisement(heard));
    assert_eq!(packet.emit(), bytes(ADVERTISEMENT));
    assert_eq!(Packet::parse(&bytes(ADVERTISEMENT)), Ok(Some(packet)));
}

#[test]
fn fragments_fit_and_add_up() {
    let payload: Vec<u8> = (0..3000_u32).map(|n| n as u8).collect();
    let packet = ip::packet(address("2001:db8::1"), address("2001:db8::2"), 17.into(), &payload);
    let pieces = ipv6::fragment(&packet, 1280, 7).unwrap();
    let headers: Vec<String> = pieces.iter().map(|piece| hex::encode(&piece[40..48])).collect();
    assert_eq!(headers, ["1100000100000007", "110004d100000007", "110009a000000007"]);
    assert!(pieces.iter().all(|piece| piece.len() <= 1280 && ip::parse(piece).unwrap().is_fragment));
    assert_eq!(pieces.iter().flat_map(|piece| &piece[48..]).copied().collect::<Vec<u8>>(), payload);
}

proptest::proptest! {
    #![proptest_config(proptest::test_runner::Config {
        cases: 8000,
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        ..Default::default()
    })]

    /// One word is changed and a later one by as much the other way, so that the checksum mostly holds.
    #[test]
    fn what_parses_is_sent_on_as_the_same(kind in 0..4_usize, at in 2..80_usize, apart in 1..20_usize, by: u8) {
        let mut packet = bytes([UPDATE, ACKNOWLEDGEMENT, QUERY, ADVERTISEMENT][kind]);
        let words = packet.len() / 2;
        let [first, second] = [at, at + apart].map(|word| 2 * (word % words) + usize::from(by % 2));
        let by = by.min(packet[second]).min(u8::MAX - packet[first]);
        packet[first] += by;
        packet[second] -= by;
        if let Some(message) = enveloped(&packet) {
            let _ = (Request::parse(&message), Reply::parse(&message));
        }
        if let Ok(Some(parsed @ Packet { payload: Payload::Membership(_) | Payload::Mobility(Mobility::Binding(_)), .. })) = Packet::parse(&packet) {
            proptest::prop_assert_eq!(Packet::parse(&parsed.emit()), Ok(Some(parsed)));
        }
    }
}
