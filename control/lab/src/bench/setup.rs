//! The cases, paths, sizes and polls that are measured.

use etherparse::{Ethernet2Header, UdpHeader};
use roamcast_wire::Family;
use serde::{Deserialize, Serialize};

/// The frames that a busy NIC hands over in one poll.
pub const FULL_POLL: u32 = 64;
/// Every link's MTU.
pub(super) const MTU: usize = 1500;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Case {
    /// From the tree into tunnels.
    Fanout,
    /// From a tunnel onto a link.
    Decap,
    /// From two tunnels onto a link.
    Merge,
    /// Unicast that the kernel routes past the programs.
    Pass,
    /// As `Fanout`, with a [`History`].
    Replay,
}

/// Which group the agent keeps for a node's replay.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum History {
    None,
    OtherGroup,
    ThisGroup,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Path {
    Xdp,
    Tc,
    Vxlan,
    Bare,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Setup {
    pub case: Case,
    pub fanout: u32,
    pub groups: u32,
    pub family: Family,
    /// The datagrams by which the second of two merged feeds trails the first.
    pub lag: u32,
    pub history: History,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Size {
    /// The same datagram in both families, in IPv4's shortest frame.
    Small,
    /// Seven MPEG-TS packets: a UDP payload of 1316 bytes.
    Video,
    /// A frame of 1400 bytes, which fits every tunnel.
    Large,
    /// A datagram that fills the MTU, and so is fragmented in a tunnel.
    Full,
}

/// What the generator sends to a setup.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Workload {
    pub size: Size,
    pub frames_per_poll: u32,
}

impl Setup {
    /// With one tunnel and one group, in IPv4.
    pub fn of(case: Case) -> Self {
        Self { case, fanout: 1, groups: 1, family: Family::V4, lag: 0, history: History::None }
    }

    pub(super) fn has_path(&self, path: Path) -> bool {
        match path {
            Path::Xdp | Path::Tc => true,
            Path::Vxlan => matches!(self.case, Case::Fanout | Case::Decap),
            Path::Bare => self.case != Case::Replay,
        }
    }

    /// Variants of the main cases get two workloads, which keeps a run short.
    pub(super) fn has_workload(&self, workload: Workload) -> bool {
        let is_variant = self.groups > 1 || self.lag > 0 || matches!(self.case, Case::Pass | Case::Replay);
        !is_variant || workload.frames_per_poll == FULL_POLL && matches!(workload.size, Size::Small | Size::Large)
    }

    pub(super) fn feeds(&self) -> u32 {
        if self.case == Case::Merge { 2 } else { 1 }
    }
}

impl Size {
    /// Without any tunnel header.
    pub fn frame_bytes(self, family: Family) -> u32 {
        let headers = Ethernet2Header::LEN + family.header_len() + UdpHeader::LEN;
        let bytes = match self {
            Self::Small => headers + 22,
            Self::Video => headers + 1316,
            Self::Large => 1400,
            Self::Full => Ethernet2Header::LEN + MTU,
        };
        bytes as u32
    }
}

impl Workload {
    /// The workload whose rows have the details.
    pub const DETAILED: Self = Self { size: Size::Small, frames_per_poll: FULL_POLL };
    pub const LONE: Self = Self { size: Size::Small, frames_per_poll: 1 };
    pub const ALL: [Self; 6] = [
        Self::DETAILED,
        Self { size: Size::Video, frames_per_poll: FULL_POLL },
        Self { size: Size::Large, frames_per_poll: FULL_POLL },
        Self { size: Size::Full, frames_per_poll: FULL_POLL },
        Self::LONE,
        Self { size: Size::Full, frames_per_poll: 1 },
    ];
}

/// Each list is measured in one go, so that its setups can be compared.
pub fn setups(quick: bool, families: &[Family]) -> Vec<Vec<Setup>> {
    let groups: &[u32] = if quick { &[1] } else { &[1, 10_000] };
    let lags: &[u32] = if quick { &[0] } else { &[0, 100, 1000, 10_000] };
    let fanouts: &[u32] = if quick { &[64] } else { &[2, 4, 16, 64, 256, 1024] };
    let mut setups = vec![groups.iter().map(|groups| Setup { groups: *groups, ..Setup::of(Case::Fanout) }).collect()];
    setups.extend(fanouts.iter().map(|fanout| vec![Setup { fanout: *fanout, ..Setup::of(Case::Fanout) }]));
    setups.push(vec![Setup::of(Case::Decap)]);
    setups.push(lags.iter().map(|lag| Setup { lag: *lag, ..Setup::of(Case::Merge) }).collect());
    setups.extend((!quick).then(|| vec![Setup::of(Case::Pass)]));
    let histories = [History::None, History::OtherGroup, History::ThisGroup];
    let replays = |fanout: u32| histories.map(|history| Setup { fanout, history, ..Setup::of(Case::Replay) }).into();
    setups.extend([1, 64].into_iter().filter(|_| !quick).map(replays));
    setups.iter().map(|setups| in_families(setups, families)).collect()
}

pub fn in_families(setups: &[Setup], families: &[Family]) -> Vec<Setup> {
    setups.iter().flat_map(|setup| families.iter().map(|family| Setup { family: *family, ..*setup })).collect()
}
