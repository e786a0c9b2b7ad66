//! The BPF object: sizing its maps, loading its programs, and attaching them.

use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use aya::maps::{Map, MapError};
use aya::programs::tc::{self, SchedClassifierLink};
use aya::programs::xdp::XdpLink;
use aya::programs::{ProgramError, ProgramFd, SchedClassifier, TcAttachType, Xdp, XdpMode};
use aya::util::KernelVersion;
use aya::{Ebpf, EbpfLoader, VerifierLogLevel};
use aya_log::EbpfLogger;
use nix::time::{ClockId, clock_getres};
use roamcast_abi::Settings;
use roamcast_linux::netlink::Link;
use roamcast_wire::{Family, Mac};

use super::sources::MAX_DECLINED;
use super::{fanouts, groups, standby};
use crate::config::{Config, Mode, Role};

// Built by `cargo xtask build-ebpf`.
static IPV4: &[u8] = aya::include_bytes_aligned!("../../../../dataplane-ebpf/roamcast.bpf.o");
static IPV6: &[u8] = aya::include_bytes_aligned!("../../../../dataplane-ebpf/roamcast6.bpf.o");

const XDP: &str = "roamcast_xdp";
const COPY: &str = "roamcast_copy";
const SIGHTINGS_PER_BUCKET: u32 = 5;

pub(super) struct Programs(Ebpf, Family);

impl Programs {
    pub fn load(config: &Config, tap: &Link) -> Result<Self> {
        let limits = &config.dataplane;
        let buckets = limits.sightings.div_ceil(SIGHTINGS_PER_BUCKET).next_power_of_two();
        let tick = Duration::from(clock_getres(ClockId::CLOCK_MONOTONIC_COARSE)?);
        let sources = if let Role::Agent(agent) = &config.role { agent.pim.map(|pim| pim.max_sources) } else { None };
        let settings = Settings {
            address: config.address().into(),
            seed: getrandom::u64().map_err(|error| anyhow!("no random numbers: {error}"))?,
            max_skew_ms: limits.max_skew.as_millis() as u32,
            bucket_mask: buckets - 1,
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
            checks_reverse_path: sources.is_some().into(),
        };
        let mut loader = EbpfLoader::new();
        // The programs read no kernel structures, so the kernel's own BTF need not be parsed.
        loader.btf(None).verifier_log_level(VerifierLogLevel::STATS).override_global("SETTINGS", &settings, true);
        for (name, entries) in [
            ("HOPS", limits.hops),
            ("HOP_COUNTERS", limits.hops),
            ("TUNNELS", limits.hops),
            ("HOSTS", limits.hosts),
            ("FLOWS", limits.flows),
            ("PLANS", groups::plan_capacity(limits)),
            ("OUTPUTS", limits.outputs),
            ("GROUP_STATES", groups::slot_capacity(limits)),
            ("GROUP_COUNTERS", groups::slot_capacity(limits)),
            ("SOURCES", sources.map_or(1, |sources| sources + MAX_DECLINED) as u32),
            ("FANOUTS", fanouts::CAPACITY),
            ("SIGHTINGS", buckets),
            ("CACHE", standby::CAPACITY),
        ] {
            loader.map_max_entries(name, entries);
        }
        let object = loader.load(config.family().pick(IPV4, IPV6));
        let mut programs =
            Self(object.context("cannot create the BPF maps; roamcast needs Linux 6.1 or later")?, config.family());

        // While the object still holds every map, since a program finds them by their descriptors.
        for (name, _) in programs.classifiers() {
            programs.classifier(name)?.load().with_context(|| format!("the kernel refuses the program {name}"))?;
        }
        for name in [XDP, COPY].into_iter().filter(|_| uses_xdp(config)) {
            programs.xdp(name)?.load().with_context(|| format!("the kernel refuses the program {name}"))?;
        }
        Ok(programs)
    }

    pub fn take<M: TryFrom<Map, Error = MapError>>(&mut self, name: &str) -> Result<M> {
        Ok(self.take_map(name)?.try_into()?)
    }

    pub fn take_map(&mut self, name: &str) -> Result<Map> {
        self.0.take_map(name).with_context(|| format!("the BPF object has no map {name}"))
    }

    pub fn logger(&mut self) -> Result<EbpfLogger<&'static dyn log::Log>> {
        Ok(EbpfLogger::init(&mut self.0)?)
    }

    /// The program for every devmap entry; `None` if XDP is not in use.
    pub fn copy_program(&mut self) -> Option<ProgramFd> {
        self.xdp(COPY).ok()?.fd().ok()?.try_clone().ok()
    }

    /// Dropping the links detaches the programs.
    pub fn attach_tc(&mut self, interface: &str) -> Result<Vec<SchedClassifierLink>> {
        let classifiers = self.classifiers();
        // Since 6.6 there is TCX, which needs no qdisc. An existing qdisc is no fault, and any other shows below.
        if KernelVersion::current().is_ok_and(|version| version < KernelVersion::new(6, 6, 0)) {
            let _ = tc::qdisc_add_clsact(interface);
            // Such filters outlive a daemon that is killed.
            classifiers.into_iter().for_each(|(name, hook)| _ = tc::qdisc_detach_program(interface, hook, name));
        }
        let attach = |(name, hook): (&str, TcAttachType)| {
            let program = self.classifier(name)?;
            let link = program.attach(interface, hook)?;
            Ok(program.take_link(link)?)
        };
        classifiers.into_iter().map(attach).collect()
    }

    /// In the driver only: generic XDP is slower than TC, and its copies of a broadcast share one buffer.
    pub fn attach_xdp(&mut self, ifindex: u32) -> Result<XdpLink, ProgramError> {
        let program: &mut Xdp = self.0.program_mut(XDP).ok_or(ProgramError::NotLoaded)?.try_into()?;
        let link = program.attach_to_if_index(ifindex, XdpMode::Driver)?;
        program.take_link(link)
    }

    fn classifiers(&self) -> [(&'static str, TcAttachType); 2] {
        let [ingress, egress] = self.1.pick(["roamcast_in", "roamcast_out"], ["roamcast6_in", "roamcast6_out"]);
        [(ingress, TcAttachType::Ingress), (egress, TcAttachType::Egress)]
    }

    fn xdp(&mut self, name: &str) -> Result<&mut Xdp> {
        Ok(self.0.program_mut(name).with_context(|| format!("the BPF object has no program {name}"))?.try_into()?)
    }

    fn classifier(&mut self, name: &str) -> Result<&mut SchedClassifier> {
        Ok(self.0.program_mut(name).with_context(|| format!("the BPF object has no program {name}"))?.try_into()?)
    }
}

/// All that a node forwards goes to or comes from its own stack, which is TC's work.
pub(super) fn uses_xdp(config: &Config) -> bool {
    matches!(config.role, Role::Agent(_)) && config.dataplane.mode != Mode::Tc
}
