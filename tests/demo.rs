//! `roamcast demo`, as a user runs it.

use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};

use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;
use roamcast_lab::traffic::BURST;

use crate::support::*;

fn demo(dir: &Path) -> Command {
    let mut command = Command::new(BINARY);
    command.arg("demo").current_dir(dir).env("TMPDIR", dir);
    command
}

/// Neither files nor processes.
fn assert_nothing_left(dir: &Path) {
    let lines = std::fs::read_dir("/proc")
        .unwrap()
        .filter_map(|entry| std::fs::read_to_string(entry.ok()?.path().join("cmdline")).ok());
    assert_eq!(lines.filter(|line| line.contains(dir.to_str().unwrap())).count(), 0);
    assert_eq!(std::fs::read_dir(dir).unwrap().count(), 0);
}

/// Checks that the source sent runs of 1500-byte packets among its short ones.
fn assert_bursts(capture: &Path, family: Family) -> Result<()> {
    // No router has lowered the source's TTL yet.
    let from_source = format!("udp.dstport == 5001 && {} == 16", family.pick("ip.ttl", "ipv6.hlim"));
    let mut tshark = Command::new("tshark");
    let output = tshark.arg("-nr").arg(capture).args(["-Y", &from_source, "-Tfields", "-eframe.len"]).output()?;
    let listing = String::from_utf8(output.stdout)?;
    let lengths: Vec<&str> = listing.lines().collect();
    let runs = lengths.chunk_by(|a, b| a == b);
    let bursts = runs.filter(|run| run[0] == "1514" && run.len() == BURST as usize).count();
    assert!(bursts >= 100, "{bursts} bursts in {} datagrams", lengths.len());
    Ok(())
}

#[test]
fn it_compares_the_strategies() -> Result<()> {
    let dir = tempfile::tempdir()?;
    let output = demo(dir.path()).args(["--strategy", "all", "--json", "--svg", "reception.svg"]).output()?;
    assert!(output.status.success(), "{output:?}");
    let rows: Vec<Value> = serde_json::from_slice(&output.stdout)?;
    assert_eq!(rows.len(), 30);
    let picture = std::fs::read_to_string(dir.path().join("reception.svg"))?;
    assert!(rows.iter().all(|row| picture.contains(row["strategy"].as_str().unwrap())));
    std::fs::remove_file(dir.path().join("reception.svg"))?;
    let number = |row: &Value, key: &str| row[key].as_f64().unwrap();
    for row in &rows {
        assert_eq!(number(row, "sent"), number(row, "received") + number(row, "lost"));
        assert!(
            row["duplicates"] == 0 && number(row, "handoffs") >= 2.0 && number(row, "worst_resume_ms") > 0.0,
            "{row}"
        );
        assert!(
            number(row, "forwarded_by_xdp") > 1000.0 * number(row, "forwarded_by_tc") && row["through_userspace"] == 0,
            "{row}"
        );
        // Only nodes that depend on one home agent alone notice that one failing.
        let has_it_as_forwarder = row["strategy"] == "mma" || row["strategy"] == "predictive";
        assert_eq!(
            number(row, "lost_at_rest") > 0.0,
            has_it_as_forwarder || row["strategy"] == "bidirectional" && row["node"] == "a",
            "{row}"
        );
    }
    let copies = |strategy: &str| number(rows.iter().find(|row| row["strategy"] == strategy).unwrap(), "tunnel_copies");
    assert!(copies("remote") == 0.0 && copies("mom") < 0.7 * copies("bidirectional"));
    assert!(copies("locality") < copies("predictive") && copies("mma") < copies("mom"));
    assert_nothing_left(dir.path());
    Ok(())
}

#[test]
fn tshark_finds_nothing_malformed_in_it() -> Result<()> {
    let dir = tempfile::tempdir()?;
    let output = demo(dir.path()).args(["--capture", "demo.pcap"]).output()?;
    assert!(output.status.success() && String::from_utf8(output.stdout)?.contains("Native XDP forwarded"));
    let kinds = [
        "mip.type == 1",
        "mip.type == 3",
        "udp.srcport == 434 && udp.dstport == 434 && !mip.type",
        "icmp.mip.type == 16",
        "icmp.type == 10",
        "igmp.type == 0x11",
        "igmp.type == 0x22",
        "ip.proto == 4",
        "ip.proto == 4 && ip.flags.mf == 1",
        "arp.isgratuitous",
    ];
    assert_bursts(&dir.path().join("demo.pcap"), Family::V4)?;
    crate::other_software::assert_well_formed(&dir.path().join("demo.pcap"), &kinds)
}

#[test]
fn it_runs_in_ipv6() -> Result<()> {
    let dir = tempfile::tempdir()?;
    let output = demo(dir.path()).args(["--family", "6", "--json", "--capture", "demo.pcap"]).output()?;
    assert!(output.status.success(), "{output:?}");
    let rows: Vec<Value> = serde_json::from_slice(&output.stdout)?;
    let number = |row: &Value, key: &str| row[key].as_f64().unwrap();
    assert_eq!((rows.len(), &rows[0]["home_address"]), (5, &json!("2001:db8:0:1::10")));
    for row in &rows {
        assert!(row["duplicates"] == 0 && row["lost_at_rest"] == 0 && row["through_userspace"] == 0, "{row}");
        assert!(number(row, "tunnel_copies") < 0.7 * number(row, "received_away"), "{row}");
    }
    let kinds = [
        "mip6.mhtype == 5",
        "mip6.mhtype == 6",
        "udp.port == 434",
        "icmpv6.type == 133",
        "icmpv6.type == 134",
        "icmpv6.type == 136",
        "icmpv6.type == 130",
        "icmpv6.type == 143",
        "ipv6.nxt == 41",
        "ipv6.fraghdr.nxt == 41",
    ];
    assert_bursts(&dir.path().join("demo.pcap"), Family::V6)?;
    crate::other_software::assert_well_formed(&dir.path().join("demo.pcap"), &kinds)
}

#[test]
fn it_shows_an_outage_with_and_without_replay() -> Result<()> {
    let dir = tempfile::tempdir()?;
    let arguments = "--outage 300ms --replay 3s --json --svg outage.svg --capture demo.pcap";
    let output = demo(dir.path()).args(arguments.split(' ')).output()?;
    assert!(output.status.success(), "{output:?}");
    let rows: Vec<Value> = serde_json::from_slice(&output.stdout)?;
    assert_eq!(rows.len(), 10);
    for [plain, twin] in rows.as_chunks().0 {
        let missed = 200 * plain["handoffs"].as_u64().unwrap();
        assert!(
            plain["replay_ms"] == 0 && plain["lost"].as_u64() > Some(missed) && plain["duplicates"] == 0,
            "{plain}"
        );
        assert!(twin["lost"] == 0 && twin["duplicates"] == 0 && twin["replayed"].as_u64() > Some(missed), "{twin}");
    }
    assert!(std::fs::read_to_string(dir.path().join("outage.svg"))?.contains("replayed"));
    crate::other_software::assert_well_formed(
        &dir.path().join("demo.pcap"),
        &["udp.payload[0] == 0xff && udp.payload[3] == 0x06"],
    )
}

#[test]
fn ctrl_c_leaves_nothing_behind() -> Result<()> {
    let dir = tempfile::tempdir()?;
    let mut child = demo(dir.path()).process_group(0).stderr(Stdio::piped()).spawn()?;
    // It says its first word once everything runs.
    std::io::Read::read_exact(child.stderr.as_mut().unwrap(), &mut [0])?;
    killpg(Pid::from_raw(child.id().cast_signed()), Signal::SIGINT)?;
    assert_eq!(child.wait()?.code(), Some(130));
    assert_nothing_left(dir.path());
    Ok(())
}

#[test]
fn without_privileges_it_says_what_it_needs() -> Result<()> {
    let dir = tempfile::tempdir()?;
    std::fs::set_permissions(dir.path(), std::fs::Permissions::from_mode(0o755))?;
    // By another process, since any that this one forked meanwhile would keep the copy open for writing.
    assert!(Command::new("cp").arg(BINARY).arg(dir.path()).status()?.success());
    std::fs::write(dir.path().join("node.toml"), roamcast_lab::site::node_config(1, 10, 1, ""))?;
    for args in [&["demo"][..], &["run", "-c", "node.toml"]] {
        let output =
            Command::new(dir.path().join("roamcast")).args(args).current_dir(dir.path()).uid(65534).output()?;
        let error = String::from_utf8(output.stderr)?;
        assert!(
            output.status.code() == Some(1) && error.contains("as root") && error.contains("CAP_NET_ADMIN"),
            "{error}"
        );
    }
    Ok(())
}
