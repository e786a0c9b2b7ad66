//! The maps that several steps or the controller use, and the only code that turns a map's pointers into references.
//!
//! | Map | From | To |
//! |---|---|---|
//! | `FLOWS` | group, feed, and perhaps source | an entry of `PLANS`: outputs, the TTL rule, and the feed's lane |
//! | `OUTPUTS` | | hops, sorted by worker and device |
//! | `BATCHES` | | the outputs of one broadcast, and its devmap in `FANOUTS` |
//! | `HOPS` | | a device, link-level addresses and any tunnel header |
//! | `HOSTS` | home address | a node's bindings, or where it visits |
//! | `SOURCES` | under PIM, source and group | the one interface that it is taken from |
//! | `TUNNELS` | far end | the hop; nothing else opens a tunnel |
//!
//! Plans and lists of outputs never change: a new one is written, and one entry of `FLOWS` is switched. Hops change in
//! place, so a new next hop is one write however many groups use it. Arrays of hints spare most packets a hash lookup.
//!
//! The controller sets the sizes that are `1` here from its configured limits.

use core::mem::MaybeUninit;

use aya_ebpf::bindings::bpf_map_type::BPF_MAP_TYPE_PERCPU_ARRAY;
use aya_ebpf::bindings::{BPF_F_MMAPABLE, BPF_F_NO_PREALLOC};
use aya_ebpf::btf_maps::lpm_trie::Key;
use aya_ebpf::btf_maps::{Array, ArrayOfMaps, CpuMap, DevMap, HashMap, LpmTrie, PerCpuArray, RingBuf};
use aya_ebpf::helpers::bpf_map_lookup_elem;
use aya_ebpf::macros::btf_map;
use roamcast_abi::{
    Address, Backlog, Batch, COUNTER_PAGE, CacheKey, Cached, Counter, Endpoint, Feed, Fence, FlowKey, FragmentCounters,
    FragmentSet, GroupCounters, GroupState, HintPair, Hop, HopCounters, Host, Interface, LinkPrefix, Notice, Output,
    Plan, Reason, RecentDrops, Settings, Source, SourceKey, Totals,
};

use crate::address::{ANY, Addr, for_map, from_map, same};
use crate::sync::Lock;

pub const SLOTS: usize = Interface::SLOTS as usize;
/// Such an array starts on a page, so that values do not straddle more cache lines than they must.
pub const ALIGNED: usize = BPF_F_MMAPABLE as usize;
const ON_DEMAND: usize = BPF_F_NO_PREALLOC as usize;
const ID_COUNTERS: u32 = 1024;

/// The definition of a per-CPU array that names no types. Linux 6.1 takes an inner map only if it has BTF just as its
/// template does, and the controller makes them without.
#[repr(C)]
struct Page<const VALUE_SIZE: usize> {
    r#type: *const [i32; BPF_MAP_TYPE_PERCPU_ARRAY as usize],
    max_entries: *const [i32; COUNTER_PAGE as usize],
    key_size: *const [i32; size_of::<u32>()],
    value_size: *const [i32; VALUE_SIZE],
}

/// The loader fills it in and freezes it, so the verifier knows its fields as constants. It is `mut` so
/// that the compiler does not.
#[unsafe(no_mangle)]
#[unsafe(link_section = ".rodata.settings")]
static mut SETTINGS: MaybeUninit<Settings> = MaybeUninit::zeroed();
#[btf_map]
static FENCE: Array<Fence, 1> = Array::new();
#[btf_map]
static INTERFACES: Array<Interface, SLOTS> = Array::new();
#[btf_map]
static PREFIXES: LpmTrie<LinkPrefix, u8, { 8 * SLOTS }> = LpmTrie::new();

#[btf_map]
pub static HOPS: Array<Hop, 1, ALIGNED> = Array::new();
#[btf_map]
static TUNNELS: HashMap<Endpoint, u32, 1, ON_DEMAND> = HashMap::new();
#[btf_map]
static TUNNEL_HINTS: Array<HintPair, { roamcast_abi::TUNNEL_HINTS as usize / 2 }> = Array::new();
#[btf_map]
static HOSTS: HashMap<Address, Host, 1, ON_DEMAND> = HashMap::new();
#[btf_map]
static HOST_HINTS: Array<u64, { Host::HINT_WORDS as usize }> = Array::new();

#[btf_map]
static FLOWS: HashMap<FlowKey, u32, 1, ON_DEMAND> = HashMap::new();
#[btf_map]
static FLOW_HINTS: Array<HintPair, { roamcast_abi::FLOW_HINTS as usize / 2 }> = Array::new();
#[btf_map]
static PLANS: Array<Plan, 1, ALIGNED> = Array::new();
#[btf_map]
pub static OUTPUTS: Array<Output, 1> = Array::new();
#[btf_map]
static SOURCES: HashMap<SourceKey, Source, 1, ON_DEMAND> = HashMap::new();
#[btf_map]
static GROUP_STATES: Array<GroupState, 1, ALIGNED> = Array::new();
#[btf_map]
pub static CACHE: HashMap<CacheKey, Cached, 1, ON_DEMAND> = HashMap::new();
#[btf_map]
static CACHE_SCRATCH: PerCpuArray<Cached, 1> = PerCpuArray::new();
#[btf_map]
pub static NOTICES: RingBuf<Notice, { 1 << 16 }> = RingBuf::new();

#[btf_map]
static FRAGMENTS: Array<FragmentSet<Lock>, { FragmentSet::COUNT as usize }> = Array::new();
/// Counts the packets that have been fragmented, by their hop.
#[btf_map]
static FRAGMENT_IDS: Array<u64, { ID_COUNTERS as usize }> = Array::new();

/// Each XDP-capable interface once, at its slot in `INTERFACES`.
#[btf_map]
pub static PORTS: DevMap<SLOTS> = DevMap::new();
/// Devmaps that list each device once per copy, and are no larger: a broadcast walks all of one.
#[btf_map]
pub static FANOUTS: ArrayOfMaps<DevMap<1>, 1> = ArrayOfMaps::new();
#[btf_map]
pub static BATCHES: Array<Batch, 1> = Array::new();
/// A queue and a kernel thread for each CPU.
#[btf_map]
pub static WORKERS: CpuMap<1> = CpuMap::new();
/// What waits for the wide groups, and then for each worker's narrow ones. Each fills a cache line.
#[btf_map]
static SHARES: Array<[Backlog; 4], 1, ALIGNED> = Array::new();

#[btf_map]
static TOTALS: PerCpuArray<Totals, 1> = PerCpuArray::new();
/// When each reason may next be traced.
#[btf_map]
static NEXT_TRACES: Array<u64, { Reason::ALL.len() }> = Array::new();
#[btf_map]
static DROPS: PerCpuArray<Counter, { Reason::ALL.len() }> = PerCpuArray::new();
#[btf_map]
static RECENT_DROPS: Array<RecentDrops, { Reason::ALL.len() }> = Array::new();
#[btf_map]
static FRAGMENT_COUNTERS: PerCpuArray<FragmentCounters, 1> = PerCpuArray::new();
#[btf_map]
static HOP_COUNTERS: ArrayOfMaps<Page<{ size_of::<HopCounters>() }>, 1> = ArrayOfMaps::new();
#[btf_map]
static GROUP_COUNTERS: ArrayOfMaps<Page<{ size_of::<GroupCounters>() }>, 1> = ArrayOfMaps::new();
/// The frames from XDP that a driver has refused, at its interface's slot.
#[btf_map]
static REFUSALS: Array<u64, SLOTS> = Array::new();

#[inline(always)]
pub fn settings() -> &'static Settings {
    let settings = (&raw const SETTINGS).cast();
    // SAFETY: nothing writes it once the programs are loaded, and any bytes are a valid value.
    unsafe { &*settings }
}

/// `None` outside a cluster.
#[inline(always)]
pub fn fence() -> Option<&'static Fence> {
    if settings().is_fenced == 0 { None } else { FENCE.get(0) }
}

/// The address where an agent's tunnels end, or a node's home address.
#[inline(always)]
pub fn own_address() -> &'static Address {
    fence().map_or(&settings().address, |fence| &fence.address)
}

#[inline(always)]
pub fn interface(ifindex: u32) -> Option<&'static Interface> {
    for probe in 0..Interface::PROBES {
        let interface = INTERFACES.get(Interface::slot(ifindex, probe))?;
        if interface.ifindex == ifindex {
            return Some(interface);
        }
    }
    None
}

// A call costs more than all of a hinted lookup where the kernel guards returns against speculation, so
// hints are followed inline. Searches are not, so that their keys take stack only while they run.

#[inline(always)]
fn follow<const PAIRS: usize>(hints: &Array<HintPair, PAIRS>, place: u32) -> Option<u32> {
    hints.get(place / 2).map(|pair| pair[place as usize % 2])
}

/// Whether the longest prefix that holds the address says that it counts.
#[inline(never)]
pub fn has_prefix(ifindex: u32, address: Addr) -> bool {
    let address = for_map(address);
    PREFIXES.get(&Key::new(LinkPrefix::BITS, LinkPrefix { ifindex, address })).is_some_and(|counts| *counts != 0)
}

/// The hop of a known tunnel, or `Hop::NONE`.
#[inline(always)]
pub fn tunnel(address: Addr, port: u16) -> u32 {
    match follow(&TUNNEL_HINTS, Endpoint { address: for_map(address), port: port.into() }.hint()) {
        Some(index) if is_tunnel_from(index, address, port) => index,
        _ => search_tunnel(address, port),
    }
}

#[inline(always)]
fn is_tunnel_from(index: u32, address: Addr, port: u16) -> bool {
    HOPS.get(index).is_some_and(|hop| same(from_map(&hop.destination), address) && hop.destination_port == port)
}

#[inline(never)]
fn search_tunnel(address: Addr, port: u16) -> u32 {
    let endpoint = Endpoint { address: for_map(address), port: port.into() };
    // SAFETY: the value is copied at once, and any bytes are a valid one.
    unsafe { TUNNELS.get(endpoint).map_or(Hop::NONE, |hop| *hop) }
}

#[inline(always)]
pub fn host(address: Addr) -> Option<&'static Host> {
    if may_be_host(address) { search_host(address) } else { None }
}

#[inline(always)]
fn may_be_host(address: Addr) -> bool {
    let (word, bit) = Host::hint(&for_map(address));
    HOST_HINTS.get(word).is_some_and(|word| word & bit != 0)
}

#[inline(never)]
fn search_host(address: Addr) -> Option<&'static Host> {
    // SAFETY: the memory stays a `Host` for this run of the program, and any bytes are a valid one.
    unsafe { HOSTS.get(for_map(address)) }
}

/// The plan for every source of a group that has none of its own.
#[inline(always)]
pub fn group_plan(group: Addr, feed: Feed) -> Option<&'static Plan> {
    let key = FlowKey { group: for_map(group), source: Address::NONE, feed };
    hinted_plan(&key).or_else(|| plan(group, ANY, feed))
}

#[inline(always)]
fn hinted_plan(key: &FlowKey) -> Option<&'static Plan> {
    PLANS.get(follow(&FLOW_HINTS, key.hint())?).filter(|plan| plan.key.is(key))
}

/// The plan for a group and a source, either of which may be [`ANY`].
#[inline(never)]
pub fn plan(group: Addr, source: Addr, feed: Feed) -> Option<&'static Plan> {
    let address = |address: Addr| if same(address, ANY) { Address::NONE } else { for_map(address) };
    let key = &FlowKey { group: address(group), source: address(source), feed };
    if let Some(plan) = hinted_plan(key) {
        return Some(plan);
    }
    // The second try is for an entry that was replaced, and its memory reused, under the first.
    for _ in 0..2 {
        // SAFETY: the value is copied at once, and any bytes are a valid one.
        let plan = PLANS.get(unsafe { *FLOWS.get(key)? })?;
        if plan.key.is(key) {
            return Some(plan);
        }
    }
    None
}

#[inline(never)]
pub fn source(group: Addr, source: Addr) -> Option<&'static mut Source> {
    // SAFETY: the memory stays a `Source` for this run of the program. Other CPUs write only whole words of it.
    SOURCES
        .get_ptr_mut(SourceKey { group: for_map(group), source: for_map(source) })
        .map(|known| unsafe { &mut *known })
}

#[inline(always)]
pub fn notify(notice: &Notice) -> bool {
    NOTICES.output(notice, 0).is_ok()
}

#[inline(always)]
pub fn drops(reason: u32) -> Option<&'static mut Counter> {
    own(&DROPS, reason)
}

#[inline(always)]
pub fn recent_drops(reason: u32) -> Option<&'static mut RecentDrops> {
    shared(&RECENT_DROPS, reason)
}

#[inline(always)]
pub fn next_trace_ms(reason: u32) -> Option<&'static mut u64> {
    shared(&NEXT_TRACES, reason)
}

#[inline(always)]
pub fn group_state(slot: u32) -> Option<&'static mut GroupState> {
    shared(&GROUP_STATES, slot)
}

#[inline(always)]
pub fn fragment_set(index: u32) -> Option<&'static mut FragmentSet<Lock>> {
    shared(&FRAGMENTS, index)
}

#[inline(always)]
pub fn fragment_id(hop: u32) -> Option<&'static mut u64> {
    shared(&FRAGMENT_IDS, hop % ID_COUNTERS)
}

#[inline(always)]
pub fn share(index: u32) -> Option<&'static mut Backlog> {
    shared(&SHARES, index).map(|line| &mut line[0])
}

#[inline(always)]
pub fn group_counters(slot: u32) -> Option<&'static mut GroupCounters> {
    in_page(&GROUP_COUNTERS, slot)
}

#[inline(always)]
pub fn hop_counters(hop: u32) -> Option<&'static mut HopCounters> {
    in_page(&HOP_COUNTERS, hop)
}

#[inline(always)]
pub fn refusals(slot: u32) -> Option<&'static mut u64> {
    shared(&REFUSALS, slot)
}

#[inline(always)]
pub fn totals() -> Option<&'static mut Totals> {
    own(&TOTALS, 0)
}

#[inline(always)]
pub fn fragment_counters() -> Option<&'static mut FragmentCounters> {
    own(&FRAGMENT_COUNTERS, 0)
}

#[inline(always)]
pub fn cache_scratch() -> Option<&'static mut Cached> {
    own(&CACHE_SCRATCH, 0)
}

#[inline(always)]
fn in_page<T, const SIZE: usize>(pages: &ArrayOfMaps<Page<SIZE>, 1>, index: u32) -> Option<&'static mut T> {
    const { assert!(size_of::<T>() == SIZE) };
    let page = core::ptr::from_ref(pages.get(index / COUNTER_PAGE)?);
    let key = index % COUNTER_PAGE;
    // SAFETY: the page is a map, and the helper only reads the key.
    let value = unsafe { bpf_map_lookup_elem(page.cast_mut().cast(), (&raw const key).cast()) };
    // SAFETY: as in `own`, and the size is that of a `T`.
    unsafe { value.cast::<T>().as_mut() }
}

/// A value of an array that other CPUs write too.
#[inline(always)]
pub fn shared<T, const LEN: usize, const FLAGS: usize>(
    array: &Array<T, LEN, FLAGS>,
    index: u32,
) -> Option<&'static mut T> {
    // SAFETY: they write under the value's lock, or else whole aligned words, of which the last may win.
    array.get_ptr_mut(index).map(|value| unsafe { &mut *value })
}

/// This CPU's value of a per-CPU array.
#[inline(always)]
pub fn own<T, const LEN: usize>(array: &PerCpuArray<T, LEN>, index: u32) -> Option<&'static mut T> {
    // SAFETY: no other CPU has this value, and no caller holds two references to it.
    array.get_ptr_mut(index).map(|value| unsafe { &mut *value })
}
