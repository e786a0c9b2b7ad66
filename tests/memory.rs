//! What an idle agent would take on a large machine, worked out from its maps on this one.

use std::collections::BTreeSet;
use std::fs;
use std::os::fd::{AsFd, AsRawFd};

use aya::maps::{MapInfo, MapType};

use crate::support::*;

scenarios!([(ipv4, "xdp", V4), (ipv6, "xdp", V6)] an_idle_agent_fits_128_cpus);

const CPUS: u64 = 128;
/// A worker's ring of pointers, its thread's stack and task, and its bulk queue on every CPU.
const WORKER: u64 = 8 * roamcast_abi::Queue::LEN as u64 + (16 << 10) + (10 << 10) + 96 * CPUS;
/// A receive and a transmit queue at each end of the queue's veth, and one end's ring and page pool.
const VETH_QUEUES: u64 = 12 << 10;

fn field(text: &str, name: &str) -> Option<u64> {
    text.lines().find_map(|line| line.strip_prefix(name))?.split_whitespace().next()?.parse().ok()
}

fn on_large_machine(map: &MapInfo) -> u64 {
    let descriptor = map.fd().unwrap();
    let info = fs::read_to_string(format!("/proc/self/fdinfo/{}", descriptor.as_fd().as_raw_fd())).unwrap();
    // What the kernel says that it takes here.
    let bytes = field(&info, "memlock:").unwrap();
    let per_cpu = u64::from(map.value_size().next_multiple_of(8)) * u64::from(map.max_entries());
    let more_cpus = CPUS - aya::util::nr_cpus().unwrap().min(CPUS as usize) as u64;
    match map.map_type().unwrap() {
        MapType::PerCpuArray => bytes + more_cpus * per_cpu,
        MapType::CpuMap => bytes + CPUS * (WORKER + VETH_QUEUES),
        // Its allocator keeps a few free elements for each CPU.
        MapType::Hash | MapType::LpmTrie => {
            bytes + CPUS * 4 * u64::from(map.key_size() + map.value_size() + 48).next_power_of_two()
        }
        _ => bytes,
    }
}

fn an_idle_agent_fits_128_cpus(site: &Site) -> Result<()> {
    let [agent] = agents(site, "");
    agent.daemon.status()?;
    let process = format!("/proc/{}", agent.daemon.process.id());
    let infos =
        fs::read_dir(format!("{process}/fdinfo"))?.filter_map(|entry| fs::read_to_string(entry.ok()?.path()).ok());
    let infos: Vec<String> = infos.collect();
    let ids = |name: &str| BTreeSet::from_iter(infos.iter().filter_map(|info| Some(field(info, name)? as u32)));
    // Those that it holds, and those that only its programs do.
    let (mut seen, programs) = (ids("map_id:"), ids("prog_id:"));
    let programs = aya::programs::loaded_programs().flatten().filter(|program| programs.contains(&program.id()));
    seen.extend(programs.flat_map(|program| program.map_ids().unwrap().unwrap()));
    let all: Vec<MapInfo> = seen.iter().map(|id| MapInfo::from_id(*id).unwrap()).collect();
    assert!(all.iter().any(|map| map.map_type().unwrap() == MapType::CpuMap));
    let maps: u64 = all.iter().map(on_large_machine).sum();
    // The development build's code is several times the release's, which is put in its place.
    let data = field(&fs::read_to_string(format!("{process}/status"))?, "RssAnon:").unwrap() << 10;
    println!("{} maps take {maps} bytes, and the process has {data} of data", seen.len());
    const CODE: u64 = 10 << 20;
    assert!(maps + data + CODE < 64_000_000, "{maps} + {data}");
    Ok(())
}
