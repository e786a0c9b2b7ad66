//! `roamcast decode` beside Wireshark's programs.

use std::net::IpAddr;
use std::path::Path;
use std::process::Command;

use fastrand::Rng;

use crate::support::*;

/// Our key, tshark's fields for it, and how many of our units make one of theirs.
const NUMBERS: [(&str, &[&str], u64); 8] = [
    ("mobile_home_spi", &["mip6.auth.mobility_spi"], 1),
    ("sequence", &["mip6.bu.seqnr", "mip6.ba.seqnr"], 1),
    ("lifetime", &["mip6.bu.lifetime", "mip6.ba.lifetime"], 4),
    ("code", &["mip6.ba.status"], 1),
    ("status", &["mip6.be.status"], 1),
    ("refresh", &["mip6.bra.interval"], 4),
    ("nonce_index", &["mip6.hot.nindex", "mip6.cot.nindex"], 1),
    ("identifier", &["icmpv6.mip6.identifier"], 1),
];
const TEXTS: [(&str, &[&str]); 3] = [
    ("alternate_care_of", &["mip6.acoa.acoa"]),
    ("nai", &["mip6.mnid.identifier"]),
    ("cookie", &["mip6.hoti.cookie", "mip6.coti.cookie", "mip6.hot.cookie", "mip6.cot.cookie"]),
];
const FLAGS: [(&str, &[&str]); 12] = [
    ("acknowledge", &["mip6.bu.a_flag"]),
    ("home_registration", &["mip6.bu.h_flag"]),
    ("link_local", &["mip6.bu.l_flag"]),
    ("key_management", &["mip6.bu.k_flag", "mip6.ba.k_flag"]),
    ("map_registration", &["mip6.bu.m_flag"]),
    ("mobile_router", &["mip6.nemo.bu.r_flag", "mip6.nemo.ba.r_flag"]),
    ("proxy_registration", &["mip6.bu.p_flag", "mip6.ba.p_flag"]),
    ("force_udp", &["mip6.bu.f_flag"]),
    ("tlv_header", &["mip6.bu.t_flag", "mip6.ba.t_flag"]),
    ("bulk", &["mip6.bu.b_flag", "mip6.ba.b_flag"]),
    ("managed", &["icmpv6.mip6.flag.m"]),
    ("other", &["icmpv6.mip6.flag.o"]),
];
const TIMESTAMP: &str = "mip6.mseg_id.timestamp";
const PACKETS: usize = 400;

/// Any of Mobile IPv6's messages with random fields, and with a checksum that is right or not.
fn random_packet(rng: &mut Rng) -> Vec<u8> {
    let kind = rng.choice([1, 2, 3, 4, 5, 5, 5, 6, 6, 7, 144, 145, 146, 147]).unwrap();
    let mut random = |len: usize| Vec::from_iter(std::iter::repeat_with(|| rng.u8(..)).take(len));
    let (protocol, message) = if kind >= 144 {
        (58, [vec![kind, 0, 0, 0], random(4)].concat())
    } else {
        let mut header =
            [vec![59, 0, kind, 0, 0, 0], random([10, 10, 18, 18, 6, 6, 18][usize::from(kind) - 1])].concat();
        if (5..=6).contains(&kind) && header[7] % 2 == 0 {
            header.extend([&[8, 7, 1][..], b"a@b.cd", &[0, 2, 2], &random(2)].concat());
            header.extend([&[3, 16, 0x20][..], &random(15), &[10, 8], &random(8), &[9, 17, 1], &random(16)].concat());
        }
        header.resize(header.len().next_multiple_of(8), 0);
        header[1] = (header.len() / 8 - 1) as u8;
        (135, header)
    };
    let [from, to]: [IpAddr; 2] = ["2001:db8:2::7", "2001:db8::1"].map(|address| address.parse().unwrap());
    let mut packet = ip::packet(from, to, protocol.into(), &message);
    if rng.bool() {
        roamcast_properties::bytes::mend(&mut packet);
    }
    packet
}

fn write_capture(file: &Path) -> Result<()> {
    let mut rng = Rng::with_seed(1);
    let packets: Vec<Vec<u8>> = (0..PACKETS).map(|_| random_packet(&mut rng)).collect();
    Ok(std::fs::write(file, roamcast_properties::capture::ethernet_pcap(&packets))?)
}

fn json_of(command: &mut Command) -> Result<Vec<Value>> {
    let output = command.output()?;
    anyhow::ensure!(output.status.success(), "{output:?}");
    Ok(serde_json::from_slice(&output.stdout)?)
}

fn decode(file: &Path) -> Result<Vec<Value>> {
    json_of(Command::new(BINARY).args(["decode", "--json"]).arg(file))
}

#[test]
fn they_agree_on_the_fields_of_mobile_ipv6() -> Result<()> {
    let file = tempfile::NamedTempFile::new()?;
    write_capture(file.path())?;
    let fields =
        NUMBERS.iter().map(|(_, fields, _)| *fields).chain(TEXTS.iter().chain(&FLAGS).map(|(_, fields)| *fields));
    let mut tshark = Command::new("tshark");
    tshark
        .arg("-Tjson")
        .arg("-nr")
        .arg(file.path())
        .args(fields.flatten().chain(&[TIMESTAMP]).map(|field| format!("-e{field}")));
    let [ours, theirs] = [decode(file.path())?, json_of(&mut tshark)?];
    assert_eq!([ours.len(), theirs.len()], [PACKETS; 2]);
    for (ours, theirs) in ours.iter().zip(&theirs) {
        let value = |fields: &[&str]| fields.iter().find_map(|field| theirs["_source"]["layers"][field][0].as_str());
        for (key, fields, unit) in NUMBERS {
            let number = value(fields).map(|text| unit * text.parse::<u64>().unwrap());
            assert_eq!(ours[key].as_u64(), number, "{key} of {ours}");
        }
        for (key, fields) in TEXTS {
            assert_eq!(ours[key].as_str(), value(fields).map(|text| text.trim_start_matches("0x")), "{key} of {ours}");
        }
        for (flag, fields) in FLAGS {
            let is_set = ours["flags"].as_array().is_some_and(|flags| flags.contains(&json!(flag)));
            assert_eq!(is_set, matches!(value(fields), Some("1" | "True")), "{flag} of {ours}");
        }
        // tshark gives a date, and prints the timestamp's lower half, with a sign, as its nanoseconds.
        let nanoseconds = value(&[TIMESTAMP]).map(|date| date.split_once('.').unwrap().1.trim_end_matches(" UTC"));
        let lower_half = ours["id"].as_str().map(|id| u32::from_str_radix(&id[id.len() - 8..], 16).unwrap());
        assert_eq!(lower_half, nanoseconds.map(|text| text.parse::<i32>().unwrap().cast_unsigned()), "id of {ours}");
    }
    Ok(())
}

#[test]
fn it_reads_what_editcap_and_gzip_write() -> Result<()> {
    let dir = tempfile::tempdir()?;
    write_capture(&dir.path().join("plain"))?;
    let script = "editcap -F modpcap plain modified; editcap -F pcapng plain new; gzip -k plain modified new";
    assert!(Command::new("sh").args(["-ec", script]).current_dir(&dir).status()?.success());
    let plain = decode(&dir.path().join("plain"))?;
    for name in ["modified", "plain.gz", "modified.gz", "new.gz"] {
        assert!(decode(&dir.path().join(name))? == plain, "{name}");
    }
    Ok(())
}
