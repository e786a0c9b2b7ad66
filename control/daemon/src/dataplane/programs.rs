//! The BPF object: sizing its maps, loading its programs, and attaching them.

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::{Context, Result};
use aya::maps::{Map, MapError, MapInfo};
use aya::programs::{Program, ProgramError, ProgramFd, RawTracePoint, SchedClassifier, Xdp};
use aya::{Ebpf, EbpfLoader, VerifierLogLevel};
use aya_log::EbpfLogger;
use nix::time::{ClockId, clock_getres};
use roamcast_abi::{FragmentCounters, FragmentSet, Reason, Settings, Totals};
use roamcast_config::{Config, Mode, Role};
use roamcast_wire::{Family, Mac};

use crate::kernel_state::{Hook, HookPoint, Hooks, KernelState, Pins};
use crate::network::Network;

// Built by `cargo xtask build-ebpf`.
static IPV4: &[u8] = aya::include_bytes_aligned!("../../../../dataplane-ebpf/roamcast.bpf.o");
static IPV6: &[u8] = aya::include_bytes_aligned!("../../../../dataplane-ebpf/roamcast6.bpf.o");

pub(super) const COPY: &str = "roamcast_copy";
pub(super) const WORKER: &str = "roamcast_worker";
pub(super) const REQUEUE: &str = "roamcast_requeue";
const DIRECT: &str = "roamcast_direct";
const SENT: &str = "roamcast_sent";

pub(crate) struct Programs {
    object: Ebpf,
    family: Family,
    tap: u32,
    /// The names of the maps' pins.
    pinned: Vec<String>,
    attached: BTreeSet<Hook>,
    tracepoint: Tracepoint,
    /// The number of CPUs that the queue has a worker for.
    pub workers: u32,
}

/// The map sizes that follow from the configuration and the number of CPUs.
pub(crate) struct Sizes {
    /// The number of buckets in the dedup table.
    pub buckets: u32,
    pub workers: u32,
    /// The entries of each map whose size is not fixed.
    pub maps: Vec<(&'static str, u32)>,
}

/// The state of [`SENT`].
#[derive(PartialEq)]
enum Tracepoint {
    Untried,
    Attached,
    Refused,
}

impl Programs {
    /// `segmenter` is the segmenter device's index, or zero.
    pub fn load(config: &Config, kernel_state: &KernelState, segmenter: u32, sizes: &Sizes) -> Result<Self> {
        let limits = &config.dataplane;
        let family = config.family();
        let tap = &kernel_state.tap.link;
        let Sizes { buckets, workers, .. } = *sizes;
        let tick = Duration::from(clock_getres(ClockId::CLOCK_MONOTONIC_COARSE)?);
        let settings = Settings {
            address: config.address().into(),
            seed: kernel_state.notes.seed,
            max_skew_ms: limits.max_skew.as_millis() as u32,
            buckets,
            standby_timeout_us: limits.standby_timeout.as_micros() as u32,
            standby_cache: limits.standby_cache,
            tap: tap.ifindex,
            tap_mac: tap.mac.unwrap_or_default().0,
            scope_mac: match &config.role {
                Role::Node(node) if node.home_scope => Mac::of_scope(node.home_agent).0,
                _ => [0; 6],
            },
            tick: (tick.as_secs_f64() * f64::from(1000 << Settings::TICK_SHIFT)).round() as u32,
            is_node: matches!(config.role, Role::Node(_)).into(),
            workers: workers as u16,
            checks_reverse_path: matches!(&config.role, Role::Agent(agent) if agent.pim.is_some()).into(),
            segmenter,
            is_tracing: limits.trace.is_some().into(),
            is_fenced: config.cluster.is_some().into(),
            merges_udp_tunnels: config.merges_udp_tunnels().into(),
            traced: limits.trace.unwrap_or(family.unspecified()).into(),
        };
        let mut loader = EbpfLoader::new();
        // The programs read no kernel structures, so the kernel's own BTF need not be parsed.
        loader.btf(None).verifier_log_level(VerifierLogLevel::STATS).override_global("SETTINGS", &settings, true);
        for (name, entries) in &sizes.maps {
            loader.map_max_entries(name, *entries);
        }
        let mut pinned = Vec::new();
        let definitions = aya_obj::Object::parse(family.pick(IPV4, IPV6))?.maps;
        for (pins, (map, name)) in kernel_state.hooks.pins.iter().cycle().zip(lasting_maps(buckets)) {
            let fits = |info: MapInfo| {
                definitions.get(map).is_some_and(|own| {
                    let entries = if map == "DEDUP" { buckets } else { own.max_entries() };
                    let kind = info.map_type().ok().map(|kind| kind as u32);
                    (kind, info.value_size(), info.max_entries()) == (Some(own.map_type()), own.value_size(), entries)
                })
            };
            if !MapInfo::from_pin(pins.path(&name)).is_ok_and(fits) {
                pins.unpin(&name);
            }
            loader.map_pin_path(map, pins.path(&name));
            pinned.push(name);
        }
        let object = loader.load(family.pick(IPV4, IPV6));
        let object = object.context("cannot create the BPF maps; roamcast needs Linux 6.1 or later")?;
        let mut programs = Self {
            object,
            family,
            tap: tap.ifindex,
            pinned,
            attached: BTreeSet::new(),
            tracepoint: Tracepoint::Untried,
            workers,
        };

        // Load the programs while the object still holds every map, since they find the maps by descriptor.
        let refusal = |name: &str| format!("the kernel refuses the program {name}");
        for point in [HookPoint::Ingress, HookPoint::Egress] {
            programs.classifier(point)?.load().with_context(|| refusal(point.program(family)))?;
        }
        let xdp = [HookPoint::Xdp.program(family), WORKER, REQUEUE, COPY, DIRECT];
        for name in xdp.into_iter().filter(|_| uses_xdp(config)) {
            programs.xdp(name)?.load().with_context(|| refusal(name))?;
        }
        if uses_xdp(config) {
            // A kernel without BPF tracing still forwards, and `count_refusals` says what is missing.
            let _ = programs.program::<RawTracePoint>(SENT)?.load();
        }
        Ok(programs)
    }

    pub fn take<M: TryFrom<Map, Error = MapError>>(&mut self, name: &str) -> Result<M> {
        Ok(self.take_map(name)?.try_into()?)
    }

    pub fn take_map(&mut self, name: &str) -> Result<Map> {
        self.object.take_map(name).with_context(|| format!("the BPF object has no map {name}"))
    }

    pub fn logger<L: log::Log>(&mut self, logger: L) -> Result<EbpfLogger<L>> {
        Ok(EbpfLogger::init_with_logger(&mut self.object, logger)?)
    }

    /// The descriptor of an XDP program, which is loaded only if XDP is in use.
    pub fn descriptor(&mut self, name: &str) -> Result<ProgramFd> {
        Ok(self.xdp(name)?.fd()?.try_clone()?)
    }

    /// Starts to count the frames that drivers refuse. Returns the devmap program that a lone frame needs for that.
    pub fn count_refusals(&mut self) -> Option<ProgramFd> {
        if self.tracepoint == Tracepoint::Untried {
            let attached = self.program::<RawTracePoint>(SENT).and_then(|sent| Ok(sent.attach("xdp_devmap_xmit")?));
            let attached =
                attached.inspect_err(|error| log::warn!("what drivers refuse from XDP goes uncounted: {error:#}"));
            self.tracepoint = attached.map_or(Tracepoint::Refused, |_| Tracepoint::Attached);
        }
        self.descriptor(DIRECT).ok().filter(|_| self.tracepoint == Tracepoint::Attached)
    }

    /// Puts the programs on those of the hooks that do not have them yet, and frees all others.
    pub fn attach(&mut self, wanted: &BTreeSet<Hook>, hooks: &mut Hooks, network: &Network) -> Result<()> {
        let name = |ifindex: u32| network.links.get(&ifindex).map(|link| link.name.as_str());
        self.attached.retain(|hook| wanted.contains(hook));
        // XDP's hooks are checked each time, since a dispatcher may have been replaced or emptied.
        let due = wanted.iter().filter(|hook| hook.1 == HookPoint::Xdp || !self.attached.contains(hook));
        let (xdp, mut tc): (Vec<Hook>, Vec<Hook>) = due.partition(|hook| hook.1 == HookPoint::Xdp);
        // The tap goes first: its old program may not know the segments that the other hooks' new programs send it.
        tc.sort_by_key(|hook| hook.0 != self.tap);
        let mut outcome = Ok(());
        let mut note = |hook: Hook, put: Result<()>| match put {
            Ok(()) => Some(hook),
            Err(error) => {
                outcome = Err(error.context(format!("cannot attach to {}", name(hook.0).unwrap_or("an interface"))));
                None
            }
        };
        for hook @ (ifindex, point) in tc {
            let put = hooks.put_tc(hook, name(ifindex).unwrap_or_default(), self.classifier(point)?);
            self.attached.extend(note(hook, put));
        }
        for hook in xdp {
            let put = hooks.xdp.put(hook.0, self.xdp(HookPoint::Xdp.program(self.family))?.fd()?);
            self.attached.extend(note(hook, put));
        }
        hooks.retain(wanted, name);
        outcome
    }

    /// Unpins the maps of a predecessor, or of a configuration that was refused.
    pub fn unpin_other_maps(&self, pins: &Pins) {
        let others = pins.names().into_iter().filter(|name| name.starts_with("map-") && !self.pinned.contains(name));
        others.for_each(|name| pins.unpin(&name));
    }

    fn xdp(&mut self, name: &str) -> Result<&mut Xdp> {
        self.program(name)
    }

    fn classifier(&mut self, point: HookPoint) -> Result<&mut SchedClassifier> {
        self.program(point.program(self.family))
    }

    fn program<P>(&mut self, name: &str) -> Result<&mut P>
    where
        for<'a> &'a mut P: TryFrom<&'a mut Program, Error = ProgramError>,
    {
        Ok(self
            .object
            .program_mut(name)
            .with_context(|| format!("the BPF object has no program {name}"))?
            .try_into()?)
    }
}

/// The maps that programs write and their successors go on with, and their pins' names. A name spells out the
/// layout, so a map with another is never taken for it.
///
/// Raise a map's version with any change to what its bytes mean, and that of `DEDUP` with any change to the
/// fingerprint.
fn lasting_maps(buckets: u32) -> [(&'static str, String); 8] {
    let reasons = Reason::ALL.iter().map(|reason| reason.name()).collect::<Vec<&str>>().join(" ");
    [
        ("DEDUP", 1, buckets),
        ("FRAGMENTS", 1, FragmentSet::COUNT),
        ("FRAGMENT_IDS", 1, 0),
        ("FRAGMENT_COUNTERS", 1, size_of::<FragmentCounters>() as u32),
        ("TOTALS", 1, size_of::<Totals>() as u32),
        ("REFUSALS", 1, 0),
        // A GSO packet may be split by one load's program, and its segments come to another's.
        ("SEGMENTING", 1, 0),
        ("DROPS", 1, crc32fast::hash(reasons.as_bytes())),
    ]
    .map(|(map, version, shape)| (map, format!("map-{}-{version}-{shape}", map.to_lowercase())))
}

/// All that a node forwards goes to or comes from its own stack, which is TC's work.
pub(super) fn uses_xdp(config: &Config) -> bool {
    matches!(config.role, Role::Agent(_)) && config.dataplane.mode != Mode::Tc
}
