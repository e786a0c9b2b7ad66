//! `cargo xtask captures`: `roamcast decode` beside tshark.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{self, Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};
use serde_json::Value;

use crate::{setup, shell};

/// tshark's layer above IP, how its summary starts, and our protocol and kind. The first match holds.
const NAMES: &[(&str, &str, &str)] = &[
    ("icmp", "Mobile IP Advertisement", "mip4 agent_advertisement"),
    ("icmp", "Router solicitation", "mip4 agent_solicitation"),
    ("mip", "Reg Request", "mip4 registration_request"),
    ("mip", "Reg Reply", "mip4 registration_reply"),
    ("igmp", "Membership Query", "igmp query"),
    ("igmp", "Membership Report", "igmp report"),
    ("igmp", "Leave Group", "igmp leave"),
    ("icmpv6", "Multicast Listener Query", "mld query"),
    ("icmpv6", "Multicast Listener Report", "mld report"),
    ("icmpv6", "Multicast Listener Done", "mld done"),
    ("icmpv6", "Multicast Router Advertisement", "mld multicast_router_advertisement"),
    ("icmpv6", "Router Solicitation", "nd router_solicitation"),
    ("icmpv6", "Router Advertisement", "nd router_advertisement"),
    ("icmpv6", "Home Agent Address Discovery Request", "mip6 home_agent_discovery_request"),
    ("icmpv6", "Home Agent Address Discovery Reply", "mip6 home_agent_discovery_reply"),
    ("icmpv6", "Mobile Prefix Solicitation", "mip6 mobile_prefix_solicitation"),
    ("icmpv6", "Mobile Prefix Advertisement", "mip6 mobile_prefix_advertisement"),
    ("mipv6", "Binding Refresh Request", "mip6 binding_refresh_request"),
    ("mipv6", "Home Test Init", "mip6 home_test_init"),
    ("mipv6", "Care-of Test Init", "mip6 care_of_test_init"),
    ("mipv6", "Home Test", "mip6 home_test"),
    ("mipv6", "Care-of Test", "mip6 care_of_test"),
    ("mipv6", "Binding Update", "mip6 binding_update"),
    ("mipv6", "Binding Acknowledgement", "mip6 binding_acknowledgement"),
    ("mipv6", "Binding Error", "mip6 binding_error"),
    ("mipv6", "", "mip6 other"),
    ("pim", "Hello", "pim hello"),
    ("pim", "Register-stop", "pim register_stop"),
    ("pim", "Register", "pim register"),
    ("pim", "Join/Prune", "pim join_prune"),
    ("pim", "Bootstrap", "pim bootstrap"),
    ("pim", "Assert", "pim assert"),
    ("pim", "Graft-Ack", "pim graft_ack"),
    ("pim", "Graft", "pim graft"),
    ("pim", "Candidate-RP-Advertisement", "pim candidate_rp_advertisement"),
    ("pim", "State-Refresh", "pim state_refresh"),
    ("pim", "", "pim other"),
];
/// tshark does not know the messages between agents, and can say only that they are on Mobile IP's port.
const UNNAMED_ON_PORT: &str = "mip4 other";

/// The protocol and kind of each relevant frame.
type Kinds = BTreeMap<u64, String>;

pub fn compare(folder: &Path) -> Result<()> {
    let files = captures(folder).with_context(|| format!("cannot list {}", folder.display()))?;
    setup::test_tools()?;
    // With the tests' features, so that nothing is built again after them.
    let build = ["test", "--workspace", "--all-features", "--locked", "--no-run", "--test", "command_line"];
    shell::run(shell::cargo().args(build))?;

    let mut packets = 0;
    let mut differences = 0;
    for file in &files {
        let ours = decode(file)?;
        let theirs = tshark(file)?;
        let frames: BTreeSet<&u64> = ours.keys().chain(theirs.keys()).collect();
        println!("{}: {} packets", file.display(), frames.len());
        packets += frames.len();
        for frame in frames.into_iter().filter(|frame| ours.get(frame) != theirs.get(frame)) {
            let [ours, theirs] = [&ours, &theirs].map(|kinds| kinds.get(frame).map_or("nothing", String::as_str));
            println!("  frame {frame}: decode finds {ours}, and tshark {theirs}");
            differences += 1;
        }
    }
    ensure!(packets > 0, "{} has no .pcap or .pcapng file with a packet to compare", folder.display());
    ensure!(differences == 0, "decode and tshark differ on {differences} of {packets} packets");
    println!("decode and tshark agree on all {packets} packets of {} files", files.len());
    Ok(())
}

fn captures(folder: &Path) -> Result<BTreeSet<PathBuf>> {
    let paths = fs::read_dir(path::absolute(folder)?)?.map(|entry| Ok(entry?.path()));
    let mut paths = paths.collect::<Result<BTreeSet<PathBuf>>>()?;
    paths.retain(|path| {
        path.extension().is_some_and(|extension| ["pcap", "pcapng", "gz"].iter().any(|own| extension == *own))
    });
    Ok(paths)
}

fn decode(file: &Path) -> Result<Kinds> {
    let json = output(shell::command(shell::target_dir().join("debug/roamcast")).args(["decode", "--json"]).arg(file))?;
    let kind = |packet: &Value| {
        let name = match (packet["protocol"].as_str()?, packet["kind"].as_str()?) {
            ("roamcast", _) => UNNAMED_ON_PORT.to_owned(),
            (protocol, kind) => format!("{protocol} {kind}"),
        };
        Some((packet["frame"].as_u64()?, name))
    };
    let packets: Vec<Value> = serde_json::from_str(&json)?;
    packets.iter().map(|packet| kind(packet).with_context(|| format!("a key is missing from {packet}"))).collect()
}

fn tshark(file: &Path) -> Result<Kinds> {
    let mut tshark = shell::command("tshark");
    tshark.arg("-nr").arg(file).args(["-o", "ip.defragment:FALSE", "-o", "ipv6.defragment:FALSE", "-T", "fields"]);
    tshark.args(["-e", "frame.number", "-e", "frame.protocols", "-e", "udp.port", "-e", "_ws.col.Info"]);
    let mut kinds = Kinds::new();
    for line in output(&mut tshark)?.lines() {
        let [frame, layers, ports, summary] = line.splitn(4, '\t').collect::<Vec<&str>>()[..] else {
            bail!("tshark printed {line:?}");
        };
        if let Some(kind) = in_our_words(layers, ports, summary) {
            kinds.insert(frame.parse()?, kind.to_owned());
        }
    }
    Ok(kinds)
}

/// `layers` is such as `eth:ethertype:ip:udp:mip`.
fn in_our_words(layers: &str, ports: &str, summary: &str) -> Option<&'static str> {
    let named = |layer: &str| {
        NAMES.iter().find(|(known, start, _)| *known == layer && summary.starts_with(start)).map(|name| name.2)
    };
    let from_ip = layers.split(':').skip_while(|layer| !matches!(*layer, "ip" | "ipv6"));
    // The summary of a tunnel's packet is that of the packet inside.
    match from_ip.filter(|layer| !layer.starts_with("ipv6.")).collect::<Vec<&str>>()[..] {
        ["ip", "ip", ..] => Some("ipip ipv4_in_ipv4"),
        ["ip", "ipv6", ..] => Some("ipip ipv6_in_ipv4"),
        ["ipv6", "ip", ..] => Some("ipip ipv4_in_ipv6"),
        ["ipv6", "ipv6", ..] => Some("ipip ipv6_in_ipv6"),
        [_, "udp", "mip", "ip", ..] => Some("mip4 tunnel_data"),
        [_, "pim", "ip" | "ipv6", ..] => Some("pim register"),
        [_, "udp", ..] if ports.split(',').take(2).any(|port| port == "434") => named("mip").or(Some(UNNAMED_ON_PORT)),
        [_, layer, ..] => named(layer),
        _ => None,
    }
}

fn output(command: &mut Command) -> Result<String> {
    let output = command.output().with_context(|| format!("cannot start {}", command.get_program().display()))?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr).trim());
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}
