//! Programs that the device holds itself, for where a pinned link would not outlast the process. They are found
//! again by their names, which takes `CAP_SYS_ADMIN`.

use std::os::fd::{AsFd, BorrowedFd};

use anyhow::{Context, Result};
use aya::programs::{ProgramFd, SchedClassifier, loaded_programs};
use roamcast_linux::bpf;
use roamcast_linux::netlink::{Link, Netlink};
use roamcast_wire::Family;

use super::hook::{Hook, HookPoint};

/// The family's own program at a hook of this link. Only a release without a dispatcher has one at XDP's.
pub(super) fn find(link: &Link, point: HookPoint, family: Family) -> Option<ProgramFd> {
    let attached = match point {
        HookPoint::Xdp => link
            .xdp_program
            .and_then(|id| loaded_programs().flatten().find(|info| info.id() == id))
            .into_iter()
            .collect(),
        _ => SchedClassifier::query_tcx(&link.name, point.direction()).ok()?.1,
    };
    let is_own = |name: &str| name == point.program(family) || name == family.pick("roamcast_idle", "roamcast6_idle");
    attached.into_iter().find(|info| info.name_as_str().is_some_and(is_own))?.fd().ok()
}

/// Replaces the family's own program in one step, or with `None` removes it. Others' programs stay.
pub(super) fn set((ifindex, point): Hook, family: Family, new: Option<BorrowedFd<'_>>) -> Result<()> {
    let mut netlink = Netlink::open()?;
    let link = netlink.link_at(ifindex).context("it is gone")?;
    let old = find(&link, point, family);
    Ok(match (point, old.as_ref().map(AsFd::as_fd), new) {
        (_, None, None) => Ok(()),
        (HookPoint::Xdp, old, new) => netlink.set_xdp(ifindex, old, new),
        (_, old, new) => bpf::set_tcx(ifindex, point == HookPoint::Egress, old, new),
    }?)
}
