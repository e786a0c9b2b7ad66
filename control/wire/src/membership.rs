//! Group membership messages, in the terms that IGMP and MLD share.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Duration;

/// Numbered as in IGMP.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Version {
    V1,
    V2,
    #[default]
    V3,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    Query(Query),
    Report(Vec<Record>),
    /// A report of version 1 or 2.
    Join(Version, IpAddr),
    /// A leave of version 2.
    Leave(IpAddr),
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Query {
    pub version: Version,
    /// `None` for a general query.
    pub group: Option<IpAddr>,
    pub sources: BTreeSet<IpAddr>,
    pub max_response: Duration,
    /// Other routers are to leave their timers alone.
    pub suppress: bool,
    /// Zero where the version does not say.
    pub robustness: u8,
    /// Zero where the version does not say.
    pub interval: Duration,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    pub kind: RecordKind,
    pub group: IpAddr,
    pub sources: BTreeSet<IpAddr>,
}

/// RFC 9776 §4.2.13.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RecordKind {
    IsInclude = 1,
    IsExclude = 2,
    ToInclude = 3,
    ToExclude = 4,
    Allow = 5,
    Block = 6,
}

impl RecordKind {
    pub(crate) fn from_code(code: u8) -> Option<Self> {
        [Self::IsInclude, Self::IsExclude, Self::ToInclude, Self::ToExclude, Self::Allow, Self::Block]
            .into_iter()
            .find(|kind| *kind as u8 == code)
    }
}
