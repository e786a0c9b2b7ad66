//! What XDP can do on a device, and why not the rest.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use anyhow::Result;
use roamcast_config::{Config, Mode, Role};
use roamcast_linux::device;
use roamcast_linux::netlink::{Link, XdpFeatures};

use crate::dataplane::programs::uses_xdp;
use crate::dataplane::queue::batches::Senders;
use crate::kernel_state::KernelState;
use crate::network::Network;

/// The slots in a veth's ring. The same is assumed of any driver that does not report its ring.
const VETH_RING: u32 = 256;
const RETRY: Duration = Duration::from_secs(30);

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Capabilities {
    /// Why frames that arrive on the device are not handled in XDP, if they are not.
    pub no_xdp_in: Option<String>,
    /// Why XDP does not send to the device, if it does not.
    pub no_xdp_out: Option<String>,
    /// XDP may take a frame whose tag was stripped for an untagged one.
    pub hides_tags: bool,
    /// The device's transmit queues, and the slots in each one's ring.
    pub(crate) queues: u32,
    pub(crate) ring: u32,
    pub(crate) senders: Senders,
    /// The device does not count the XDP frames that it refuses among its own drops.
    pub(crate) hides_refusals: bool,
}

pub(crate) struct Prober {
    /// Why XDP is not tried at all, if it is not.
    no_xdp: Option<String>,
    pub insists_on_xdp: bool,
    workers: u32,
    refusals: BTreeMap<u32, Refusal>,
}

/// Why a device has no XDP, where finding that out again might reset it.
struct Refusal {
    why: String,
    /// The device's MTU and whether it carried VLANs. XDP is tried again if either changes.
    circumstances: (u32, bool),
    /// When to try again after the driver's own refusal, whose cause someone may remove.
    until: Option<Instant>,
}

impl Default for Capabilities {
    fn default() -> Self {
        let (no_xdp_in, no_xdp_out, hides_tags, hides_refusals) = Default::default();
        Self { no_xdp_in, no_xdp_out, hides_tags, queues: 1, ring: VETH_RING, senders: Senders::Any, hides_refusals }
    }
}

impl Prober {
    /// `no_queue` says why XDP's queue could not be set up, if it could not.
    pub fn new(config: &Config, workers: u32, no_queue: Option<String>) -> Self {
        let is_realtime =
            nix::sys::utsname::uname().is_ok_and(|name| name.version().to_string_lossy().contains("PREEMPT_RT"));
        let no_xdp = match config.role {
            Role::Node(_) => Some("a node's datagrams are for its own stack"),
            _ if !uses_xdp(config) => Some("dataplane.mode is tc"),
            _ => is_realtime.then_some("a real-time kernel may preempt a fan-out halfway"),
        };
        Self {
            no_xdp: no_xdp.map(str::to_owned).or(no_queue),
            insists_on_xdp: config.dataplane.mode == Mode::Xdp && uses_xdp(config),
            workers,
            refusals: BTreeMap::new(),
        }
    }

    /// Probes a device. It attaches a dispatcher if there is none, since only that shows whether the driver takes one.
    pub fn probe(&mut self, link: &Link, kernel_state: &mut KernelState, network: &mut Network) -> Capabilities {
        self.refusals.retain(|ifindex, _| network.links.contains_key(ifindex));
        let hides_tags = match self.receive(link, kernel_state, network) {
            Ok(hides_tags) => hides_tags,
            Err(why) => {
                return Capabilities { no_xdp_in: Some(why.clone()), no_xdp_out: Some(why), ..Capabilities::default() };
            }
        };
        let queues = device::transmit_queues(&link.name).unwrap_or(1);
        let cpus = u8::try_from(queues).unwrap_or(u8::MAX);
        Capabilities {
            no_xdp_in: None,
            no_xdp_out: self.transmit(link, XdpFeatures::of(link.ifindex), network),
            hides_tags,
            queues,
            ring: device::transmit_ring(&link.name).unwrap_or(VETH_RING),
            senders: match link.kind.as_str() {
                "veth" => Senders::Preferred(cpus),
                _ if queues < self.workers => Senders::Only(cpus),
                _ => Senders::Any,
            },
            hides_refusals: !["veth", "tun"].contains(&link.kind.as_str()),
        }
    }

    /// Whether the device hides tags from XDP, or why XDP does not get its frames.
    fn receive(&mut self, link: &Link, kernel_state: &mut KernelState, network: &mut Network) -> Result<bool, String> {
        if let Some(why) = self.no_xdp.as_deref().or(rules_out_xdp(link)) {
            return Err(why.to_owned());
        }
        // The kernel does not announce every change of a device's program.
        let link = &network.netlink.link_at(link.ifindex).unwrap_or_else(|_| link.clone());
        let is_on_it = |other: &Link| other.kind == "vlan" && other.parent == Some(link.ifindex);
        let circumstances @ (_, carries_vlans) = (link.mtu, network.links.values().any(is_on_it));
        let holds = |refusal: &&Refusal| {
            refusal.circumstances == circumstances && refusal.until.is_none_or(|until| Instant::now() < until)
        };
        if let Some(refusal) = self.refusals.get(&link.ifindex).filter(holds) {
            return Err(refusal.why.clone());
        }
        self.refusals.remove(&link.ifindex);
        let tells_tags = XdpFeatures::of(link.ifindex).is_some_and(|features| features.tells_vlan_tags);
        let (why, until) = match kernel_state.hooks.xdp.reserve(link, tells_tags, &mut network.netlink) {
            Ok(dispatcher) => match self.judge(link, dispatcher.reads_tags, carries_vlans, kernel_state) {
                Ok(hides_tags) => return Ok(hides_tags),
                Err(why) => (why.to_owned(), None),
            },
            // Checking a foreign program again does not touch the driver.
            Err(error) if link.xdp_program.is_some() => return Err(format!("{error:#}")),
            Err(error) => (format!("{error:#}"), Some(Instant::now() + RETRY)),
        };
        self.refusals.insert(link.ifindex, Refusal { why: why.clone(), circumstances, until });
        Err(why)
    }

    /// Like `receive`, for a device that has accepted a dispatcher.
    fn judge(
        &self,
        link: &Link,
        reads_tags: bool,
        carries_vlans: bool,
        kernel_state: &mut KernelState,
    ) -> Result<bool, &'static str> {
        if link.running && XdpFeatures::of(link.ifindex).is_some_and(|features| !features.redirect) {
            Err("its driver cannot redirect from XDP")
        } else if reads_tags || link.kind != "veth" && kernel_state.notes.stop_tag_stripping(link) {
            Ok(false)
        } else if link.kind != "veth" {
            Err("it strips VLAN tags, and XDP would take one VLAN's frames for another's")
        } else if carries_vlans {
            Err("it carries VLANs, whose tags XDP may not see")
        } else {
            // On a veth it is the far end that decides where a tag goes.
            Ok(true)
        }
    }

    /// Why XDP does not send to a device that it receives from, if it does not.
    fn transmit(&self, link: &Link, features: Option<XdpFeatures>, network: &mut Network) -> Option<String> {
        let cannot = match (link.kind.as_str(), features.map(|features| features.transmit)) {
            ("veth", None) if !self.insists_on_xdp => Some(
                "before Linux 6.3 nothing tells whether its far end has GRO or XDP; if so, set dataplane.mode = \"xdp\"",
            ),
            ("veth", Some(false)) => Some("its far end has neither GRO nor XDP (`ethtool -K PEER gro on`)"),
            (_, Some(false)) => Some("its driver cannot transmit from XDP"),
            _ => None,
        };
        cannot.map(str::to_owned).or_else(|| {
            let shaper = if self.insists_on_xdp { None } else { network.netlink.shaper(link.ifindex).ok()? };
            shaper.map(|kind| format!("it has the qdisc {kind}, which XDP would pass by"))
        })
    }
}

/// Why a kind of device gets no XDP program, whatever its driver would say.
pub fn rules_out_xdp(link: &Link) -> Option<&'static str> {
    if link.is_point_to_point {
        Some("it has no Ethernet header")
    } else if link.kind == "bond" {
        Some("it is a bond, where XDP would also take the frames of backup members")
    } else {
        None
    }
}
