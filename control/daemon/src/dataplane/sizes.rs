//! The size of each BPF map, from the configuration's limits.

use anyhow::Result;
use roamcast_abi::{COUNTER_PAGE, DEDUP_WAYS};
use roamcast_config::{Config, Role};

use super::groups::sources::MAX_DECLINED;
use super::groups::{plans, standby};
use super::programs::{Sizes, uses_xdp};
use super::queue::{batches, fanouts, workers};

pub(super) fn of(config: &Config) -> Result<Sizes> {
    let limits = &config.dataplane;
    let buckets = limits.dedup_entries.div_ceil(DEDUP_WAYS as u32).next_power_of_two();
    let workers = if uses_xdp(config) { workers::count()? } else { 1 };
    let sources = if let Role::Agent(agent) = &config.role { agent.pim.map(|pim| pim.max_sources) } else { None };
    let maps = vec![
        ("HOPS", config.hops()),
        ("HOP_COUNTERS", config.hops().div_ceil(COUNTER_PAGE)),
        ("TUNNELS", config.hops()),
        ("HOSTS", config.hosts()),
        ("FLOWS", limits.flows),
        ("PLANS", plans::plan_capacity(limits)),
        ("OUTPUTS", limits.outputs),
        ("GROUP_STATES", plans::slot_capacity(limits)),
        ("GROUP_COUNTERS", plans::slot_capacity(limits).div_ceil(COUNTER_PAGE)),
        ("SOURCES", sources.map_or(1, |sources| sources + MAX_DECLINED) as u32),
        ("FANOUTS", fanouts::CAPACITY),
        ("BATCHES", batches::capacity(if uses_xdp(config) { limits.outputs } else { 1 })),
        ("WORKERS", workers),
        ("SHARES", 1 + workers),
        ("DEDUP", buckets),
        ("CACHE", standby::capacity(config)),
    ];
    Ok(Sizes { buckets, workers, maps })
}
