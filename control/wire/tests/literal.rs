//! Each message against bytes worked out from its specification.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use roamcast_wire::arp::Arp;
use roamcast_wire::auth::{Algorithm, Between, Security};
use roamcast_wire::discovery::{Advertisement, Discovery, Offers};
use roamcast_wire::extension::{Extensions, Service, Services, Stay};
use roamcast_wire::link::{Frame, Packet};
use roamcast_wire::membership::{Message, Query, Record, RecordKind, Version};
use roamcast_wire::registration::{Code, Flags, Reply, Request};
use roamcast_wire::{Error, Mac, Memberships, Runs, SourceFilter, Timestamp, igmp, ipv4, peer};

const GROUP: IpAddr = IpAddr::V4(Ipv4Addr::new(239, 1, 2, 3));
const HOME_AGENT: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 1);
const REQUEST: Request = Request {
    flags: Flags::REVERSE_TUNNEL,
    lifetime: 60,
    home_address: IpAddr::V4(Ipv4Addr::new(198, 18, 1, 10)),
    home_agent: IpAddr::V4(HOME_AGENT),
    care_of: IpAddr::V4(Ipv4Addr::new(198, 18, 0, 2)),
    sequence: 0,
    own_address: None,
    id: Timestamp(0xe900_0000_8000_0000),
};

fn bytes(text: &str) -> Vec<u8> {
    hex::decode(text.replace(' ', "")).unwrap()
}

fn security(algorithm: Algorithm) -> Security {
    Security { spi: 256, algorithm, key: (0..16).collect::<Vec<u8>>().into() }
}

fn signed_request() -> Vec<u8> {
    let groups = Some(Memberships::from([(GROUP, SourceFilter::ANY)]));
    REQUEST.emit(&Extensions { groups, ..Extensions::default() }, Some(&security(Algorithm::HmacMd5)))
}

#[test]
fn request_with_groups_and_hmac_md5() {
    let expected = bytes(
        "0102003c c612010a c6120001 c6120002 e900000080000000 ff0701 4100ef010203 \
         2014 00000100 a22c931d33e55962e98b2b80bb24f8c3",
    );
    assert_eq!(signed_request(), expected);
    let (request, trailer) = Request::parse(&expected).unwrap();
    let trailer = trailer.unwrap();
    assert_eq!((request, &trailer.extensions.groups.unwrap()[&GROUP]), (REQUEST, &SourceFilter::ANY));
    assert!(security(Algorithm::HmacMd5).verifies(trailer.mobile_home.as_ref()));
    assert!(!security(Algorithm::HmacSha256).verifies(trailer.mobile_home.as_ref()));
}

#[test]
fn reply_with_scope_and_hmac_sha256() {
    let expected = bytes(
        "0300003c c612010a c6120001 e900000080000000 ff0703 1804e0000000 \
         2024 00000100 dba707729dd6e4bcfcf109f2dd8a1af778fffa954b63731a6dec7dcf3023db48",
    );
    let extensions = Extensions { scope: vec!["224.0.0.0/24".parse().unwrap()], ..Extensions::default() };
    let mut message = REQUEST.reply(Code::ACCEPTED).emit(&extensions, None);
    security(Algorithm::HmacSha256).sign(Between::MobileHome, &mut message);
    assert_eq!(message, expected);
    let (reply, trailer) = Reply::parse(&expected).unwrap();
    assert_eq!((reply, trailer.unwrap().extensions), (REQUEST.reply(Code::ACCEPTED), extensions));
}

#[test]
fn no_changed_bit_and_no_prefix_of_a_request_verifies() {
    let message = signed_request();
    let flipped = (0..message.len() * 8).map(|bit| {
        let mut changed = message.clone();
        changed[bit / 8] ^= 1 << (bit % 8);
        changed
    });
    for changed in flipped.chain((0..message.len()).map(|len| message[..len].to_vec())) {
        if let Ok((_, Ok(trailer))) = Request::parse(&changed) {
            assert!(!security(Algorithm::HmacMd5).verifies(trailer.mobile_home.as_ref()), "{changed:02x?}");
        }
    }
}

#[test]
fn an_extension_counts_only_under_its_authenticator() {
    let mut message = signed_request();
    message.extend(bytes("ff0701 4100ef090909"));
    security(Algorithm::HmacSha256).sign(Between::ForeignHome, &mut message);
    Service::Shared.emit(&mut message);
    let trailer = Request::parse(&message).unwrap().1.unwrap();
    assert_eq!((trailer.extensions.groups.unwrap().len(), trailer.services.usual), (1, None));
}

#[test]
fn forwarders_stay_and_services() {
    let (other, agent) = (IpAddr::from([239, 9, 9, 9]), IpAddr::from(HOME_AGENT));
    let extensions = Extensions {
        forwarders: Runs::new(None, [(GROUP, Some(agent)), (other, None)]),
        stay: Stay { join: Some(false), expected: Some(Duration::from_secs(5)) },
        ..Extensions::default()
    };
    let mut message = REQUEST.emit(&extensions, None);
    assert_eq!(message[24..], bytes("ff1506 04ef010203 04c6120001 04ef090909 0400000000  ff0607 02 00001388"));
    security(Algorithm::HmacMd5).sign(Between::MobileHome, &mut message);
    let (usual, signed) = (Some(Service::Shared), message.len());
    let services = Services { usual, others: Runs::new(usual, [(GROUP, usual), (other, None)]) };
    services.emit(&mut message);
    assert_eq!(message[signed..], bytes("ff0202 01  ff0708 00 04ef090909"));
    let trailer = Request::parse(&message).unwrap().1.unwrap();
    assert_eq!((trailer.extensions, trailer.services), (extensions, services));
}

#[test]
fn a_flood_of_forwarders_is_refused_early() {
    for extension in ["ff0106", "ff0b06 04ef010203 04c6120001"] {
        let message = [REQUEST.emit(&Extensions::default(), None), bytes(extension).repeat(200)].concat();
        assert_eq!(Request::parse(&message).unwrap().1.err(), Some(Error::Invalid("number of entries for groups")));
    }
}

#[test]
fn records_that_hand_a_node_over() {
    let (home_address, agent) = (REQUEST.home_address, IpAddr::from(HOME_AGENT));
    let filter = SourceFilter::ANY;
    for (record, text) in [
        (
            peer::Record::Moved { home_address, id: Timestamp(9), to: Some(agent) },
            "ff1313 0000000000000009 04c612010a 04c6120001",
        ),
        (
            peer::Record::HandOver { home_address, group: GROUP, filter: filter.clone(), forwarder: agent },
            "ff1114 04c612010a 04c6120001 4100ef010203",
        ),
        (
            peer::Record::Subscribe {
                group: GROUP,
                filter,
                forward: true,
                callback: false,
                for_site: false,
                lifetime: 30,
            },
            "ff0a10 03001e 4100ef010203",
        ),
    ] {
        assert_eq!(record.emit(), bytes(text));
        let body = peer::Body::Update(vec![record]);
        let message = peer::Message { from: agent, to: agent, incarnation: Timestamp(1), id: Timestamp(2), body };
        assert_eq!(peer::Message::parse(&message.emit(&security(Algorithm::HmacMd5))).unwrap().0, message);
    }
}

#[test]
fn unknown_extensions_are_skipped_only_from_128_on() {
    let with = |extension: &str| [REQUEST.emit(&Extensions::default(), None), bytes(extension)].concat();
    assert!(Request::parse(&with("c802abcd")).unwrap().1.is_ok());
    assert_eq!(Request::parse(&with("6402abcd")).unwrap().1.err(), Some(Error::UnknownExtension(100)));
    assert_eq!(Request::parse(&with("c805ab")).unwrap().1.err(), Some(Error::Truncated("extension")));
}

#[test]
fn advertisement() {
    let expected = bytes("090028b3 01020003 c6120101 00000000 100a0007 012c3100 c6120001 ff04726f616d 13011800");
    let message = Discovery::Advertisement(Advertisement {
        lifetime: 3,
        prefixes: vec!["198.18.1.1/24".parse::<ipnet::IpNet>().unwrap().into()],
        routers: vec![([198, 18, 1, 1].into(), 0)],
        sequence: 7,
        registration_lifetime: 300,
        offers: Offers::HOME_AGENT | Offers::FOREIGN_AGENT | Offers::REVERSE_TUNNEL,
        care_of: Some(HOME_AGENT.into()),
        yields: true,
        ..Advertisement::default()
    });
    assert_eq!(message.emit(), expected);
    assert_eq!(Discovery::parse(&expected), Ok(Some(message)));
    assert_eq!(Discovery::Solicitation(None).emit(), bytes("0a00f5ff00000000"));
    assert_eq!(Discovery::parse(&bytes("0a00f5fe00000000")), Err(Error::Checksum("ICMP")));
}

#[test]
fn igmp_of_every_version() {
    let sources = BTreeSet::from([IpAddr::from([10, 0, 0, 1])]);
    let query = |version, seconds| Query { version, max_response: Duration::from_secs(seconds), ..Query::default() };
    let interval = Duration::from_secs(125);
    let specific =
        Query { group: Some(GROUP), sources: sources.clone(), robustness: 2, interval, ..query(Version::V3, 10) };
    let allow = Record { kind: RecordKind::Allow, group: [232, 1, 1, 1].into(), sources };
    for (text, message) in [
        ("1100eeff 00000000", Message::Query(query(Version::V1, 10))),
        ("110aeef5 00000000", Message::Query(query(Version::V2, 1))),
        ("1164f117 ef010203 027d0001 0a000001", Message::Query(specific)),
        ("1600f8fa ef010203", Message::Join(Version::V2, GROUP)),
        ("1700f7fa ef010203", Message::Leave(GROUP)),
        ("2200e5f9 00000001 05000001 e8010101 0a000001", Message::Report(vec![allow])),
    ] {
        assert_eq!(igmp::emit(&message), bytes(text));
        assert_eq!(igmp::parse(&bytes(text)), Ok(Some(message)));
    }
}

#[test]
fn peer_update() {
    let records = vec![
        peer::Record::Subscribe {
            group: GROUP,
            filter: SourceFilter::ANY,
            forward: true,
            callback: true,
            for_site: false,
            lifetime: 30,
        },
        peer::Record::Resign { group: GROUP },
        peer::Record::Moved { home_address: REQUEST.home_address, id: Timestamp(9), to: None },
    ];
    let (from, to) = (REQUEST.care_of, HOME_AGENT.into());
    let message =
        peer::Message { from, to, incarnation: Timestamp(1), id: Timestamp(2), body: peer::Body::Update(records) };
    let emitted = message.emit(&security(Algorithm::HmacSha256));
    let expected = bytes(
        "ff1c0101 0000000000000002 0000000000000001 04c6120002 04c6120001 \
         ff0a10 01001e 4100ef010203  ff0612 04ef010203  ff0e13 0000000000000009 04c612010a  2224 00000100",
    );
    assert_eq!(emitted[..emitted.len() - 32], expected);
    let (parsed, signature) = peer::Message::parse(&emitted).unwrap();
    assert_eq!(parsed, message);
    assert!(security(Algorithm::HmacSha256).verifies(signature.as_ref()));
}

#[test]
fn a_subscription_with_many_sources_spans_records() {
    let filter = SourceFilter::Include((0..=255).map(|n| IpAddr::from([10, 0, 0, n])).collect());
    let subscribe = |group| peer::Record::Subscribe {
        group,
        filter: filter.clone(),
        forward: false,
        callback: true,
        for_site: false,
        lifetime: 1,
    };
    let body = peer::Body::Update(vec![subscribe(GROUP), subscribe([232, 0, 0, 1].into())]);
    let message = peer::Message { from: GROUP, to: GROUP, incarnation: Timestamp(1), id: Timestamp(2), body };
    assert_eq!(peer::Message::parse(&message.emit(&security(Algorithm::HmacMd5))).unwrap().0, message);
}

#[test]
fn frames_round_trip_and_checksums_are_checked() {
    let mac = Mac([2, 0, 0, 0, 0, 1]);
    let udp = Packet::udp(([198, 18, 1, 10], 4000), ([224, 0, 0, 11], 434), signed_request());
    for frame in
        [Frame::announcement((mac, HOME_AGENT.into()), mac, HOME_AGENT.into()), Frame::multicast(mac, udp.clone())]
    {
        assert_eq!(Frame::parse(&frame.emit()), Ok(Some(frame)));
    }
    assert_eq!(
        Arp::gratuitous(mac, HOME_AGENT).emit(),
        bytes("000108000604 0001 020000000001 c6120001 000000000000 c6120001")
    );
    let mut damaged = udp.emit();
    *damaged.last_mut().unwrap() ^= 1;
    assert_eq!(Packet::parse(&damaged), Err(Error::Checksum("UDP")));
}

#[test]
fn fragments_fit_and_carry_only_copied_options() {
    let payload: Vec<u8> = (0..3000_u32).map(|n| n as u8).collect();
    // Record route, which stays in the first fragment, and router alert, which is copied.
    let options = [7, 3, 4, 1, 0x94, 4, 0, 0].into();
    let packet = ipv4::assemble(etherparse::Ipv4Header { options, ..Default::default() }, &payload);
    let mut whole = Vec::<u8>::new();
    for (index, piece) in ipv4::fragment(&packet, 1500).unwrap().iter().enumerate() {
        let ip = ipv4::parse(piece).unwrap();
        assert!(piece.len() <= 1500);
        assert_eq!(ip.header().options().len(), if index == 0 { 8 } else { 4 });
        assert_eq!(usize::from(ip.header().fragments_offset().byte_offset()), whole.len());
        whole.extend(ip.payload().payload);
        assert_eq!(ip.header().more_fragments(), whole.len() < payload.len());
    }
    assert_eq!(whole, payload);
}

proptest::proptest! {
    #![proptest_config(proptest::test_runner::Config {
        cases: 4000,
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        ..Default::default()
    })]

    /// Also runs every other parser on the bytes, none of which may panic.
    #[test]
    fn a_request_with_any_extensions_keeps_its_fixed_part(
        tail in proptest::collection::vec(proptest::sample::select(&[0_u8, 1, 2, 3, 4, 6, 7, 32, 34, 44, 65, 97, 144, 239, 255][..]), 0..60),
    ) {
        let message = [REQUEST.emit(&Extensions::default(), None), tail.clone()].concat();
        proptest::prop_assert_eq!(Request::parse(&message).unwrap().0, REQUEST);
        let _ = (Reply::parse(&tail), peer::Message::parse(&[&[255, 1][..], &tail].concat()), Frame::parse(&tail));
        let _ = (igmp::parse(&tail), Discovery::parse(&tail), Arp::parse(&tail), ipv4::fragment(&tail, 28));
    }
}
