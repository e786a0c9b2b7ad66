//! A place where a program can be attached.

use aya::programs::TcAttachType;
use roamcast_wire::Family;

/// An interface's index, and the attachment point on it.
pub(crate) type Hook = (u32, HookPoint);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum HookPoint {
    Ingress,
    Egress,
    Xdp,
}

impl HookPoint {
    pub(super) const NAMES: [(&str, Self); 3] =
        [("ingress", Self::Ingress), ("egress", Self::Egress), ("xdp", Self::Xdp)];

    /// The name of the program for this point.
    pub fn program(self, family: Family) -> &'static str {
        match self {
            Self::Ingress => family.pick("roamcast_in", "roamcast6_in"),
            Self::Egress => family.pick("roamcast_out", "roamcast6_out"),
            Self::Xdp => family.pick("roamcast_xdp", "roamcast6_xdp"),
        }
    }

    pub(super) fn direction(self) -> TcAttachType {
        if self == Self::Egress { TcAttachType::Egress } else { TcAttachType::Ingress }
    }
}

pub(super) fn pin_name((ifindex, point): Hook) -> String {
    format!("{ifindex}-{}", HookPoint::NAMES[point as usize].0)
}
