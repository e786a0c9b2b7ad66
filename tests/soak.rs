//! Rounds of random faults. After each, the network must come back to the state that it had after the first.
//! `cargo xtask soak` runs many.

use std::collections::BTreeMap;
use std::fs;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use aya::maps::{HashMap, Map, MapData, MapInfo, MapType};
use fastrand::Rng;
use nix::sys::signal::Signal;
use roamcast_abi::{Address, Endpoint, FlowKey};
use roamcast_lab::wire::{Fate, Wire};
use roamcast_wire::link::{Content, Frame, Packet, Payload};

use crate::support::*;

scenarios! {
    [(xdp, "xdp", V4)]
    the_network_settles_and_does_not_grow,
}

const RATE: u32 = 200;
const FAULTS: usize = 12;
/// What the allocator may keep beyond the first round's.
const SLACK_KIB: u64 = 1024;
/// Short enough for all that a lost message leaves behind to run out while the test waits.
const AGENT_KEYS: &str = "max-lifetime = \"4s\"\nigmp = { query-interval = \"2s\", last-member-interval = \"100ms\" }";

fn the_network_settles_and_does_not_grow(site: &Site) -> Result<()> {
    let setting = |name: &str, default: u64| std::env::var(name).map_or(default, |value| value.parse().unwrap());
    let (mut rng, is_lossy) = (Rng::with_seed(setting("SOAK_SEED", 1)), Arc::new(AtomicBool::new(false)));
    let agents: [Agent; 3] = agents(site, AGENT_KEYS);
    let wires = agents.each_ref().map(|agent| {
        let [there, back] = [rng.fork(), rng.fork()].map(|rng| losing_control(rng, &is_lossy));
        Wire::insert(&site.lab, &agent.router.uplink, &site.backbone, None, there, back).unwrap()
    });
    let members =
        [(0, 10), (1, 10), (0, 11)].map(|(home, node)| Member::at(site, &agents[home], node, &agents[2]).unwrap());
    // The first agent and the first node are never killed, so that their memory tells of all rounds.
    let daemons: Vec<&Daemon> =
        agents.iter().zip(&members).flat_map(|(agent, member)| [&agent.daemon, &member.node.daemon]).collect();

    let mut first = None;
    for round in 0..=setting("SOAK_ROUNDS", 2) {
        let stream = Stream::start(&site.source, GROUP, RATE)?;
        is_lossy.store(round > 0, Ordering::Relaxed);
        for _ in 0..if round == 0 { 0 } else { FAULTS } {
            let (at, node) = (rng.usize(..agents.len()), &members[rng.usize(..members.len())].node);
            let Agent { router, .. } = &agents[at];
            match rng.u8(..10) {
                0..6 => _ = node.ports[0].plug(&router.link)?,
                6 => _ = router.downlink.plug(&router.link)?,
                7 => _ = router.uplink.plug(&wires[at].stub)?,
                _ => daemons[rng.usize(2..daemons.len())].restart(Signal::SIGKILL)?,
            }
            stream.run_for(rng.u32(1..RATE / 3))?;
        }
        is_lossy.store(false, Ordering::Relaxed);

        members.iter().try_for_each(|member| member.node.ports[0].plug(&agents[2].router.link).map(drop))?;
        await_feeds(&agents[2], &["198.18.0.1", "198.18.0.2"])?;
        let state = || daemons.iter().map(|daemon| entries(daemon)).collect::<Result<Vec<_>>>();
        wait_until("all three are visitors", || Ok(agents[2].daemon.status()?["visitors"] == 3))?;
        let (settled, memory) = match &first {
            Some(first) => first,
            None => &*first.insert((
                stream.run_for(RATE).and_then(|_| state())?,
                [0, 1].map(|index| resident_kib(daemons[index])),
            )),
        };
        if wait_until("it has settled", || Ok(state()? == *settled)).is_err() {
            assert_eq!(state()?, *settled, "in round {round}");
        }
        members.iter().for_each(|member| member.receiver.arrivals().clear());
        members.iter().for_each(|member| assert_flows(&member.receiver, &stream));
        let now = [0, 1].map(|index| resident_kib(daemons[index]));
        println!("round {round}: settled; the agent and the node that are never killed hold {now:?} KiB");
        assert!(now.iter().zip(memory).all(|(now, first)| *now <= first + SLACK_KIB), "they held {memory:?}");
    }
    Ok(())
}

/// Loses a fifth of the registrations and peer messages while the flag is up.
fn losing_control(mut rng: Rng, is_lossy: &Arc<AtomicBool>) -> Fate {
    let is_lossy = Arc::clone(is_lossy);
    Box::new(move |frame| {
        let is_control = matches!(
            Frame::parse(frame),
            Ok(Some(Frame { content: Content::Ip(Packet { payload: Payload::Udp { .. }, destination, .. }), .. })) if !destination.is_multicast()
        );
        (!is_control || !is_lossy.load(Ordering::Relaxed) || rng.u8(..5) > 0).then_some(Duration::ZERO)
    })
}

/// The sizes of a daemon's tables by its own account, and of its hash maps by the kernel's.
fn entries(daemon: &Daemon) -> Result<BTreeMap<String, u64>> {
    let counters = daemon.show("counters")?;
    // Peers stay on record for a while after their last message, and requests are pending at each renewal.
    let tables = counters.iter().filter(|row| row["name"] == "roamcast_table_entries");
    let mut entries: BTreeMap<String, u64> = tables
        .map(|row| (row["labels"]["table"].as_str().unwrap().to_owned(), row["value"].as_u64().unwrap()))
        .filter(|(table, _)| !["peers", "pending"].contains(&table.as_str()))
        .collect();
    for descriptor in fs::read_dir(format!("/proc/{}/fdinfo", daemon.process.id()))? {
        let info = fs::read_to_string(descriptor?.path()).unwrap_or_default();
        if info.contains("link_type:") {
            *entries.entry("links".to_owned()).or_default() += 1;
        }
        let Some(map) = field(&info, "map_id:").and_then(|id| MapInfo::from_id(id as u32).ok()) else { continue };
        let count = match (map.map_type()?, map.name_as_str()) {
            (MapType::Hash, Some("FLOWS")) => keys::<FlowKey, u32>(&map)?,
            (MapType::Hash, Some("TUNNELS")) => keys::<Endpoint, u32>(&map)?,
            (MapType::Hash, Some("HOSTS")) => keys::<Address, roamcast_abi::Host>(&map)?,
            _ => continue,
        };
        entries.insert(map.name_as_str().unwrap().to_owned(), count);
    }
    assert!(entries.contains_key("FLOWS") && entries.contains_key("links"));
    Ok(entries)
}

fn keys<K: aya::Pod, V: aya::Pod>(map: &MapInfo) -> Result<u64> {
    Ok(HashMap::<_, K, V>::try_from(Map::HashMap(MapData::from_id(map.id())?))?.keys().count() as u64)
}

/// Without the pages of its files, which come in as more of the code is run.
pub fn resident_kib(daemon: &Daemon) -> u64 {
    field(&fs::read_to_string(format!("/proc/{}/status", daemon.process.id())).unwrap(), "RssAnon:").unwrap()
}

fn field(text: &str, name: &str) -> Option<u64> {
    text.lines().find_map(|line| line.strip_prefix(name)?.split_whitespace().next()?.parse().ok())
}
