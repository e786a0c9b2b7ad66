//! The places where programs are attached. They outlast the programs, which are replaced in one step each.

use std::collections::{BTreeMap, BTreeSet};
use std::os::fd::AsFd;

use anyhow::{Result, ensure};
use aya::programs::SchedClassifier;
use aya::programs::links::{FdLink, PinnedLink};
use aya::programs::tc::{self, NlOptions, SchedClassifierLink, TcAttachOptions, TcHandle};
use aya::util::KernelVersion;
use roamcast_linux::netlink::{Link, Netlink};
use roamcast_wire::Family;

use super::direct;
use super::hook::{Hook, HookPoint, pin_name};
use super::pins::Pins;
use super::xdp::XdpHooks;

pub(crate) struct Hooks {
    /// `None` where there is no BPF file system. The links then end with the process.
    pub pins: Option<Pins>,
    pub xdp: XdpHooks,
    family: Family,
    /// The kernel has TCX, as since Linux 6.6. Before that, TC has filters instead of links, which last without a pin.
    has_tcx: bool,
    links: BTreeMap<Hook, FdLink>,
    /// The hooks whose programs are attached without links. `None` where links are used.
    direct: Option<BTreeSet<Hook>>,
    /// The hooks that may have TC filters.
    filtered: BTreeSet<Hook>,
}

impl Hooks {
    /// Adopts what a predecessor has left on any of the `interfaces`.
    pub(super) fn open(pins: Option<Pins>, family: Family, interfaces: &[Link], is_direct: bool) -> Self {
        let adopt = |name: &String| {
            let (ifindex, point) = name.split_once('-')?;
            let (_, point) = HookPoint::NAMES.into_iter().find(|(known, _)| *known == point)?;
            Some(((ifindex.parse().ok()?, point), PinnedLink::from_pin(pins.as_ref()?.path(name)).ok()?.into()))
        };
        let links = pins.as_ref().map(Pins::names).unwrap_or_default().iter().filter_map(adopt).collect();
        let has_tcx = KernelVersion::current().map_or(true, |version| version >= KernelVersion::new(6, 6, 0));
        let tc = interfaces
            .iter()
            .flat_map(|link| [HookPoint::Ingress, HookPoint::Egress].map(|point| (link.ifindex, point)));
        let filtered = tc.filter(|_| !has_tcx).collect();
        let all = interfaces.iter().flat_map(|link| HookPoint::NAMES.map(|(_, point)| (link, point)));
        let own = all.filter(|(link, point)| direct::find(link, *point, family).is_some());
        let direct = is_direct.then(|| own.map(|(link, point)| (link.ifindex, point)).collect());
        let xdp = XdpHooks::open(pins.clone(), family, interfaces, is_direct);
        Self { pins, xdp, family, has_tcx, links, direct, filtered }
    }

    pub fn put_tc(&mut self, hook: Hook, interface: &str, program: &mut SchedClassifier) -> Result<()> {
        let direction = hook.1.direction();
        if let Some(attached) = self.direct.as_mut().filter(|_| self.has_tcx) {
            return direct::set(hook, self.family, Some(program.fd()?.as_fd())).map(|()| _ = attached.insert(hook));
        }
        if self.has_tcx {
            let reused = self.links.remove(&hook).and_then(|link| program.attach_to_link(link.try_into().ok()?).ok());
            let is_new = reused.is_none();
            let link = reused.map_or_else(|| program.attach(interface, direction), Ok)?;
            return self.keep(hook, program.take_link(link)?.try_into()?, is_new);
        }
        // An ingress qdisc takes the place of clsact, and would treat the egress filter as an ingress one.
        ensure!(
            !Netlink::open()?.qdiscs(hook.0)?.iter().any(|kind| kind == "ingress"),
            "it has the qdisc `ingress`, and before Linux 6.6 roamcast needs `clsact` there, which takes the same \
             filters; run `tc qdisc delete dev {interface} ingress` and add them again under `clsact`"
        );
        // An existing clsact is no error, and any other failure shows below.
        let _ = tc::qdisc_add_clsact(interface);
        let priority = self.family.pick(114, 116);
        let handle = TcHandle::new(0, 1);
        let replaced =
            program.attach_to_link(SchedClassifierLink::attached(interface, direction, priority, handle, None)?);
        let options = TcAttachOptions::Netlink(NlOptions { priority, handle, classid: None });
        let filter = replaced.or_else(|_| program.attach_with_options(interface, direction, options))?;
        self.filtered.insert(hook);
        // Dropping the link would remove the filter.
        std::mem::forget(program.take_link(filter)?);
        Ok(())
    }

    /// Detaches from all hooks that are not `wanted`. `name` gives an interface's name, if it still exists.
    pub fn retain<'a>(&mut self, wanted: &BTreeSet<Hook>, name: impl Fn(u32) -> Option<&'a str>) {
        self.xdp.retain(|ifindex| wanted.contains(&(ifindex, HookPoint::Xdp)));
        for (hook, _link) in self.links.extract_if(.., |hook, _| !wanted.contains(hook)) {
            self.pins.iter().for_each(|pins| pins.unpin(&pin_name(hook)));
        }
        for hook in self.direct.iter_mut().flat_map(|attached| attached.extract_if(.., |hook| !wanted.contains(hook))) {
            let _ = direct::set(hook, self.family, None);
        }
        for (ifindex, point) in self.filtered.extract_if(.., |hook| !wanted.contains(hook)) {
            if let Some(interface) = name(ifindex) {
                let _ = tc::qdisc_detach_program(interface, point.direction(), point.program(self.family));
            }
        }
    }

    fn keep(&mut self, hook: Hook, mut link: FdLink, is_new: bool) -> Result<()> {
        if let Some(pins) = self.pins.as_ref().filter(|_| is_new) {
            pins.unpin(&pin_name(hook));
            link = link.pin(pins.path(&pin_name(hook)))?.into();
        }
        self.links.insert(hook, link);
        Ok(())
    }
}
