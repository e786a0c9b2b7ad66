//! Captures of every kind of packet, in every format, whole and damaged.

use std::io::Write;

use flate2::Compression;
use flate2::write::GzEncoder;
use pcap_file::DataLink;
use pcap_file::Endianness::{Big, Little};
use roamcast_decode::{Entry, Packet};
use roamcast_properties::capture::{ETHERNET, FRAMINGS, TIME, TWO_VLANS, list, pcap, pcapng};
use roamcast_properties::{bytes, samples};
use roamcast_wire::{Family, ip, ipv4, ipv6};
use serde_json::{Value, json};

fn packets() -> Vec<Vec<u8>> {
    samples::all().into_iter().map(|sample| sample.packet).collect()
}

fn sample(kind: &str) -> Vec<u8> {
    samples::all().into_iter().find(|sample| sample.kind == kind).unwrap().packet
}

fn decode(packet: &[u8]) -> Value {
    json!(Packet::decode(packet).unwrap())
}

fn frames_and_error(file: &[u8]) -> (Vec<u64>, String) {
    let (entries, error) = list(file);
    (entries.iter().map(|entry| entry.frame).collect(), error.map(|error| error.to_string()).unwrap_or_default())
}

#[test]
fn every_kind_is_named_in_every_format_and_framing() {
    let packets = [vec![samples::datagram(Family::V4), samples::datagram(Family::V6)], packets()].concat();
    let due: Vec<_> =
        (3..).zip(samples::all()).map(|(frame, sent)| (frame, sent.protocol.to_owned(), sent.kind)).collect();
    for order in [Little, Big] {
        let files = FRAMINGS.map(|framing| pcap(order, framing, &packets));
        for file in files.into_iter().chain([pcapng(order, &FRAMINGS, &packets)]) {
            let (entries, error) = list(&file);
            let name = |entry: &Entry| (entry.frame, entry.packet.protocol.to_string(), entry.packet.kind);
            assert_eq!(entries.iter().map(name).collect::<Vec<_>>(), due);
            assert!(error.is_none() && entries.iter().all(|entry| entry.time == Some(TIME)), "{error:?}");
        }
    }
}

#[test]
fn a_line_has_the_time_the_vlans_and_the_fields() {
    let (entries, _) = list(&pcap(Little, TWO_VLANS, &[sample("leave")]));
    assert_eq!(
        entries[0].to_string(),
        "    1 12:34:56.789000 vlan 100 vlan 7 198.18.1.1 > 224.0.0.2 igmp leave: version=2 group=239.1.2.3"
    );
}

#[test]
fn a_registration_shows_our_extensions_and_no_authenticator() {
    let due = json!({
        "protocol": "mip4", "kind": "registration_request", "source": "198.18.0.2", "destination": "198.18.0.1",
        "source_port": 434, "destination_port": 434,
        "home_address": "198.18.1.10", "home_agent": "198.18.0.1", "care_of": "198.18.0.2",
        "lifetime": 60, "flags": ["simultaneous", "reverse_tunnel"], "id": "e900000080000000",
        "groups": [{ "group": "239.1.2.3", "filter": "only 198.18.9.9" }], "at_home": true,
        "forwarders": [{ "from_group": "239.1.2.3", "forwarder": "198.18.0.1" }],
        "plain_host": true,
            "join": true, "expected_stay_ms": 5000, "udp_tunnel_request": { "forced": true }, "mobile_home_spi": 256,
        "service": "shared", "other_services": [{ "from_group": "239.1.2.3", "service": "local" }],
        "challenge": "0707070707070707", "foreign_home_spi": 256,
    });
    assert_eq!(decode(&sample("registration_request")), due);

    let update = decode(&sample("binding_update"));
    let shown = ["care_of", "agent", "nai"].map(|key| &update[key]);
    assert_eq!(shown, ["2001:db8:2::7", "2001:db8::2", "node@example.net"]);
    assert_eq!(update["groups"], json!([{ "group": "ff0e::123", "filter": "only 2001:db8:9::9" }]));

    let update = decode(&sample("peer_update"));
    let records: Vec<&Value> = update["records"].as_array().unwrap().iter().map(|record| &record["record"]).collect();
    assert_eq!(records, ["subscribe", "unsubscribe", "resign", "moved", "hand_over"]);
}

#[test]
fn a_status_that_roamcast_never_sends_keeps_its_number() {
    let mut packet = sample("binding_acknowledgement");
    // After the IPv6 header, the routing header and the start of the mobility header.
    packet[40 + 24 + 6] = 135;
    bytes::mend(&mut packet);
    let answer = decode(&packet);
    assert_eq!((&answer["code"], &answer["meaning"]), (&json!(135), &Value::Null));
}

#[test]
fn a_tunnel_shows_what_it_carries_to_a_limited_depth() {
    let datagram =
        json!({ "source": "198.18.9.9", "destination": "239.1.2.3", "ip_protocol": 17, "ttl": 255, "length": 92 });
    assert_eq!(decode(&sample("tunnel_data"))["inner"], datagram);
    assert_eq!(decode(&sample("ipv4_in_ipv6")[..70])["inner"], datagram);

    let tunnelled = |packet: Vec<u8>| ip::encapsulate([198, 18, 0, 1].into(), [198, 18, 0, 2].into(), &packet);
    assert_eq!(decode(&tunnelled(sample("done")))["inner"], decode(&sample("done")));
    let deep = (0..1000).fold(sample("done"), |packet, _| tunnelled(packet));
    assert_eq!(decode(&deep).to_string().matches("inner").count(), 4);
}

#[test]
fn a_damaged_packet_keeps_its_kind() {
    let flipped = |kind: &str, at: usize| {
        let mut packet = sample(kind);
        packet[at] ^= 1;
        decode(&packet)
    };
    let (leave, reply) = (flipped("leave", 26), flipped("registration_reply", 26));
    assert_eq!([&leave["kind"], &leave["problem"]], ["leave", "the IGMP checksum is wrong"]);
    assert_eq!([&reply["meaning"], &reply["problem"]], ["accepted", "the UDP checksum is wrong"]);
    let cut = decode(&sample("registration_request")[..40]);
    assert_eq!([&cut["kind"], &cut["problem"]], ["registration_request", "only its start was captured"]);
}

#[test]
fn only_a_first_fragment_is_read() {
    let tunnels = [ipv4::fragment(&sample("ipv4_in_ipv4"), 84), ipv6::fragment(&sample("ipv4_in_ipv6"), 112, 1)];
    for pieces in tunnels.map(Result::unwrap) {
        let shown = |piece: Value| json!([piece["fragment_offset"], piece["inner"]["destination"], piece["problem"]]);
        let pieces: Value = pieces.iter().map(|piece| shown(decode(piece))).collect();
        assert_eq!(pieces, json!([[0, "239.1.2.3", null], [64, null, null]]));
    }
    let pieces = ipv4::fragment(&sample("registration_request"), 84).unwrap();
    let kinds: Vec<&str> = pieces.iter().filter_map(|piece| Packet::decode(piece)).map(|packet| packet.kind).collect();
    assert!(pieces.len() > 1 && kinds == ["registration_request"]);
}

#[test]
fn a_damaged_file_gives_what_came_before_and_the_place() {
    let packets = &packets()[..3];
    let (old, mut new) = (pcap(Little, ETHERNET, packets), pcapng(Little, &[ETHERNET], packets));
    let cut = |place: &str| format!("the file is cut short {place}, or a length there is damaged");
    for file in [&old, &new] {
        assert_eq!(frames_and_error(&file[..file.len() - 1]), (vec![1, 2], cut("after frame 2")));
        assert_eq!(frames_and_error(&file[..10]), (vec![], cut("before its first frame")));
    }
    *new.last_mut().unwrap() = 1;
    let (frames, error) = frames_and_error(&new);
    assert!(frames == [1, 2] && error.starts_with("the file is damaged after frame 2: "), "{error}");

    assert!([&b""[..], b"[agent]\n"].iter().all(|file| frames_and_error(file).1.contains("not a pcap or pcapng")));
    assert!(frames_and_error(&[0x28, 0xb5, 0x2f, 0xfd]).1.contains("not with gzip"));
}

#[test]
fn a_gzipped_file_is_listed_as_far_as_it_is_whole() {
    let gzip = |bytes: &[u8]| {
        let mut encoder = GzEncoder::new(Vec::new(), Compression::none());
        encoder.write_all(bytes).unwrap();
        encoder.finish().unwrap()
    };
    for file in [pcap(Big, ETHERNET, &packets()[..3]), pcapng(Little, &[ETHERNET], &packets()[..3])] {
        // In two members, as `cat` makes of two files.
        let mut packed = [gzip(&file[..50]), gzip(&file[50..])].concat();
        assert_eq!(frames_and_error(&packed), (vec![1, 2, 3], String::new()));
        let (frames, error) = frames_and_error(&packed[..packed.len() - 20]);
        assert!(frames == [1, 2] && error.contains("cut short after frame 2"), "{error}");
        *packed.last_mut().unwrap() ^= 1;
        assert!(frames_and_error(&packed).1.contains("damaged"));
    }
}

#[test]
fn a_report_shows_its_other_records_beside_a_bad_one() {
    let record = |kind: u8, group: [u8; 4]| [[kind, 0, 0, 0], group].concat();
    let shown = |count: u8, records: &[Vec<u8>]| {
        let report = [vec![0x22, 0, 0, 0, 0, 0, 0, count], records.concat()].concat();
        let mut packet = ip::packet([198, 18, 1, 5].into(), [224, 0, 0, 22].into(), 2.into(), &report);
        bytes::mend(&mut packet);
        let report = decode(&packet);
        let records = report["records"].as_array().unwrap().iter().map(|own| json!([own["record"], own["group"]]));
        (records.collect::<Value>(), report["problem"].is_string())
    };
    let records = [record(4, [239, 1, 1, 1]), record(2, [10, 0, 0, 1]), record(9, [239, 1, 1, 2])];
    let all = json!([["to_exclude", "239.1.1.1"], ["is_exclude", "10.0.0.1"], ["9", "239.1.1.2"]]);
    assert_eq!(shown(3, &records), (all, true));
    assert_eq!(shown(2, &records[..1]), (json!([["to_exclude", "239.1.1.1"]]), true));
}

#[test]
fn an_unknown_link_type_hides_no_other_interface_and_is_reported() {
    let radio = (DataLink::IEEE802_11, ETHERNET.1);
    let (frames, error) = frames_and_error(&pcapng(Little, &[radio, ETHERNET], &packets()[..4]));
    assert!(frames == [2, 4] && error.contains("skipped: 2, the first of type 105"), "{error}");
}

#[test]
fn frames_are_counted_across_sections_of_either_byte_order() {
    let sections =
        [(Little, FRAMINGS[2]), (Big, FRAMINGS[4])].map(|(order, framing)| pcapng(order, &[framing], &packets()[..2]));
    assert_eq!(frames_and_error(&sections.concat()), (vec![1, 2, 3, 4], String::new()));
}
