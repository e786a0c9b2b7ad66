//! PIM messages against the layouts of RFC 3973 §4.7.

use std::net::IpAddr;

use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;
use roamcast_wire::Error;
use roamcast_wire::pim::*;

const V4: &str = "10.0.0.1";
const V6: &str = "fe80::1";

fn ip(text: &str) -> IpAddr {
    text.parse().unwrap()
}

fn bytes(text: &str) -> Vec<u8> {
    hex::decode(text.replace([' ', '\n'], "")).unwrap()
}

fn parse(from: &str, bytes: &[u8]) -> Result<Option<Message>, Error> {
    Message::parse(bytes, ip(from), all_routers(ip(from)))
}

#[track_caller]
fn check(from: &str, text: &str, message: Message) {
    assert_eq!(hex::encode(message.emit(ip(from), all_routers(ip(from)))), hex::encode(bytes(text)));
    assert_eq!(parse(from, &bytes(text)), Ok(Some(message)));
}

/// Corrects the checksum, so that the parser gets as far as the body.
fn sealed(from: &str, mut message: Vec<u8>) -> Vec<u8> {
    message[2..4].fill(0);
    let mut covered = message.clone();
    covered.resize(message.len().next_multiple_of(2), 0);
    let mut sum: u32 = covered.chunks(2).map(|pair| u32::from(pair[0]) << 8 | u32::from(pair[1])).sum();
    if from == V6 {
        sum += 0xfe80 + 1 + 0xff02 + 0xd + message.len() as u32 + 103;
    }
    while sum > 0xffff {
        sum = (sum & 0xffff) + (sum >> 16);
    }
    message[2..4].copy_from_slice(&(!sum as u16).to_be_bytes());
    message
}

#[test]
fn hellos() {
    let hello = Hello {
        holdtime: 105,
        lan_prune_delay: Some(LanPruneDelay { propagation_delay: 500, override_interval: 2500 }),
        generation_id: Some(0x0102_0304),
        state_refresh: Some(60),
        addresses: vec![],
    };
    let text = "2000ce62 0001 0002 0069 0002 0004 01f4 09c4 0014 0004 01020304 0015 0004 013c0000";
    check(V4, text, Message::Hello(hello));
    let hello = Hello { holdtime: FOREVER, addresses: vec![ip("2001:db8::1")], ..Hello::default() };
    let text = "2000b1ff 0001 0002 ffff 0018 0012 0200 20010db8000000000000000000000001";
    check(V6, text, Message::Hello(hello));
}

#[test]
fn joins_prunes_and_grafts() {
    let lists = |holdtime, pruned| JoinPrune {
        upstream_neighbour: ip("10.0.0.2"),
        holdtime,
        groups: vec![GroupSet { group: ip("239.1.2.3"), joined: vec![ip("192.0.2.1")], pruned }],
    };
    let text = "230058bf 0100 0a000002 0001 00d2 01000020 ef010203 0001 0001 01000020 c0000201 01000020 c0000202";
    check(V4, text, Message::JoinPrune(lists(210, vec![ip("192.0.2.2")])));
    let text = "260019b5 0100 0a000002 0001 0000 01000020 ef010203 0001 0000 01000020 c0000201";
    check(V4, text, Message::Graft(lists(0, vec![])));
    let text = "270018b5 0100 0a000002 0001 0000 01000020 ef010203 0001 0000 01000020 c0000201";
    check(V4, text, Message::GraftAck(lists(0, vec![])));

    let groups = vec![GroupSet { group: ip("ff0e::7"), joined: vec![], pruned: vec![ip("2001:db8::9")] }];
    let text = "2300ab91 0200 fe800000000000000000000000000002 0001 00d2
        02000080 ff0e0000000000000000000000000007 0000 0001 02000080 20010db8000000000000000000000009";
    check(V6, text, Message::JoinPrune(JoinPrune { upstream_neighbour: ip("fe80::2"), holdtime: 210, groups }));
}

#[test]
fn asserts_and_state_refreshes() {
    let (group, source, metric) = (ip("239.1.2.3"), ip("192.0.2.1"), Metric { preference: 110, metric: 20 });
    let text = "25002557 01000020 ef010203 0100 c0000201 0000006e 00000014";
    check(V4, text, Message::Assert(Assert { group, source, metric }));
    let text = "2500a5d9 01000020 ef010203 0100 c0000201 7fffffff ffffffff";
    check(V4, text, Message::Assert(Assert { group, source, metric: Metric::INFINITE }));

    let refresh = StateRefresh {
        group,
        source,
        originator: ip("192.0.2.254"),
        metric,
        mask_len: 24,
        ttl: 16,
        prune_indicator: true,
        prune_now: false,
        assert_override: true,
        interval: 60,
    };
    let text = "2900a50b 01000020 ef010203 0100 c0000201 0100 c00002fe 0000006e 00000014 18 10 a0 3c";
    check(V4, text, Message::StateRefresh(refresh));
    let text = "2900e50b 01000020 ef010203 0100 c0000201 0100 c00002fe 0000006e 00000014 18 10 60 3c";
    check(V4, text, Message::StateRefresh(StateRefresh { prune_indicator: false, prune_now: true, ..refresh }));
}

#[test]
fn what_belongs_to_sparse_mode_is_ignored() {
    for kind in [0x21, 0x22, 0x24, 0x28] {
        assert_eq!(parse(V4, &[kind, 0, 0, 0, 1, 2]), Ok(None));
    }
    let with_priority_and_t_bit = bytes("20000000 0013 0004 00000001 0001 0002 0069 0002 0004 81f4 09c4");
    let lan_prune_delay = Some(LanPruneDelay { propagation_delay: 500, override_interval: 2500 });
    let hello = Hello { holdtime: 105, lan_prune_delay, ..Hello::default() };
    assert_eq!(parse(V4, &sealed(V4, with_priority_and_t_bit)), Ok(Some(Message::Hello(hello))));
    let with_r_bit = bytes("25000000 01008120 ef010203 0100 c0000201 ffffffff ffffffff");
    let cancel = Assert { group: ip("239.1.2.3"), source: ip("192.0.2.1"), metric: Metric::INFINITE };
    assert_eq!(parse(V4, &sealed(V4, with_r_bit)), Ok(Some(Message::Assert(cancel))));
}

#[test]
fn errors_name_their_field() {
    for (from, text, error) in [
        (V4, "10000000", Error::Invalid("PIM version")),
        (V4, "20000000", Error::Invalid("hold time option")),
        (V4, "20000000 0001 0001 69", Error::Invalid("hold time option")),
        (V4, "20000000 0001 0004 0069", Error::Truncated("option value")),
        (V6, "20000000 0001 0002 0069 0018 0006 0300 0a000001", Error::Invalid("address list")),
        (V6, "23000000 0100 0a000002 0000 00d2", Error::Invalid("upstream neighbour")),
        (V4, "23000000 0101 0a000002 0000 00d2", Error::Invalid("upstream neighbour")),
        (V4, "23000000 0100 0a000002 0001 00d2 01000020 ef010203 0000 ffff", Error::Truncated("pruned source")),
        (V4, "25000000 01000018 ef010200", Error::Invalid("group address")),
        (V4, "25000000 01000020 0a010203", Error::Invalid("group address")),
    ] {
        assert_eq!(parse(from, &sealed(from, bytes(text))), Err(error), "{text}");
    }
    assert_eq!(parse(V4, &[0x20, 0]), Err(Error::Truncated("PIM header")));
    assert_eq!(parse("fe80::2", &sealed(V6, bytes("20000000 0001 0002 0069"))), Err(Error::Checksum("PIM")));
}

fn message(from: &'static str) -> impl Strategy<Value = Message> {
    let address = move |top: u128| {
        any::<u128>().prop_map(move |bits| match (bits >> 8 | top << 120).to_be_bytes() {
            [a, b, c, d, ..] if from == V4 => IpAddr::from([a, b, c, d]),
            octets => IpAddr::from(octets),
        })
    };
    let (host, group) = (move || address(0x20), move || address(if from == V4 { 0xef } else { 0xff }));
    let metric = || (0..1_u32 << 31, any::<u32>()).prop_map(|(preference, metric)| Metric { preference, metric });
    let delay = (0..0x8000_u16, any::<u16>())
        .prop_map(|(propagation_delay, override_interval)| LanPruneDelay { propagation_delay, override_interval });
    let hello = (any::<(u16, Option<u32>, Option<u8>)>(), option::of(delay), vec(host(), 0..4)).prop_map(
        |((holdtime, generation_id, state_refresh), lan_prune_delay, addresses)| {
            Message::Hello(Hello { holdtime, lan_prune_delay, generation_id, state_refresh, addresses })
        },
    );
    let set = (group(), vec(host(), 0..3), vec(host(), 0..3));
    let set = set.prop_map(|(group, joined, pruned)| GroupSet { group, joined, pruned });
    let lists =
        (0..3_usize, host(), any::<u16>(), vec(set, 0..3)).prop_map(|(kind, upstream_neighbour, holdtime, groups)| {
            let wrap = [Message::JoinPrune, Message::Graft, Message::GraftAck][kind];
            wrap(JoinPrune { upstream_neighbour, holdtime, groups })
        });
    let assert = (group(), host(), metric());
    let assert = assert.prop_map(|(group, source, metric)| Message::Assert(Assert { group, source, metric }));
    let refresh = (group(), host(), host(), metric(), any::<([u8; 3], [bool; 3])>()).prop_map(
        |(group, source, originator, metric, ([mask_len, ttl, interval], flags))| {
            let [prune_indicator, prune_now, assert_override] = flags;
            Message::StateRefresh(StateRefresh {
                group,
                source,
                originator,
                metric,
                mask_len,
                ttl,
                prune_indicator,
                prune_now,
                assert_override,
                interval,
            })
        },
    );
    prop_oneof![hello, lists, assert, refresh]
}

fn sent() -> impl Strategy<Value = (&'static str, Message)> {
    prop_oneof![(Just(V4), message(V4)), (Just(V6), message(V6))]
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 4000,
        rng_seed: prop::test_runner::RngSeed::Fixed(1),
        ..ProptestConfig::default()
    })]

    #[test]
    fn messages_round_trip((from, message) in sent()) {
        prop_assert!(Message::KINDS.contains(&message.kind()));
        prop_assert_eq!(parse(from, &message.emit(ip(from), all_routers(ip(from)))), Ok(Some(message)));
    }

    #[test]
    fn no_damage_panics((from, message) in sent(), damage in vec(any::<(usize, u8)>(), 0..6), len in 4..300_usize) {
        let mut bytes = message.emit(ip(from), all_routers(ip(from)));
        bytes.truncate(len);
        for (at, byte) in damage {
            let at = at % bytes.len();
            bytes[at] = byte;
        }
        prop_assert_ne!(parse(from, &sealed(from, bytes)), Err(Error::Checksum("PIM")));
    }

    #[test]
    fn no_noise_panics(noise in vec(any::<u8>(), 0..40)) {
        let _ = (parse(V4, &noise), parse(V6, &noise));
    }
}
