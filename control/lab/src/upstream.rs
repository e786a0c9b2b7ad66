//! A multicast router that takes a while to graft a branch, and prunes one at once.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use anyhow::Result;
use etherparse::IpNumber;
use roamcast_wire::ip;
use roamcast_wire::link::{Content, Frame, Packet, Payload};
use roamcast_wire::membership::{Message, RecordKind};

use crate::site::{Router, Site};
use crate::topology::Segment;
use crate::wire::Wire;

const ETHERNET_HEADER: usize = 14;

/// It stands between one agent and the backbone, and holds back nothing but the groups' datagrams.
pub struct SlowUpstream {
    branches: Arc<Mutex<Branches>>,
    wire: Wire,
}

/// What the agent has asked of it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Changes {
    pub joins: u32,
    pub leaves: u32,
}

#[derive(Default)]
struct Branches {
    joined: BTreeMap<IpAddr, Instant>,
    changes: Changes,
}

impl SlowUpstream {
    pub fn insert(site: &Site, router: &Router, graft: Duration) -> Result<Self> {
        let branches = Arc::<Mutex<Branches>>::default();
        let gate = Arc::clone(&branches);
        let listener = Arc::clone(&branches);
        let to_agent = move |frame: &[u8]| {
            let is_grafted = |group: IpAddr| lock(&gate).joined.get(&group).is_some_and(|at| at.elapsed() >= graft);
            routed_group(frame).is_none_or(is_grafted).then_some(Duration::ZERO)
        };
        let from_agent = move |frame: &[u8]| {
            if let Ok(Some(Frame {
                content: Content::Ip(Packet { payload: Payload::Membership(report), .. }), ..
            })) = Frame::parse(frame)
            {
                lock(&listener).hear(report);
            }
            Some(Duration::ZERO)
        };
        let wire =
            Wire::insert(&site.lab, &router.uplink, &site.backbone, None, Box::new(to_agent), Box::new(from_agent))?;
        Ok(Self { branches, wire })
    }

    pub fn changes(&self) -> Changes {
        lock(&self.branches).changes
    }

    /// What the agent's uplink is plugged into.
    pub fn segment(&self) -> &Segment {
        &self.wire.stub
    }
}

impl Branches {
    /// It knows groups and not their sources.
    fn hear(&mut self, report: Message) {
        match report {
            Message::Join(_, group) => self.set(group, true),
            Message::Leave(group) => self.set(group, false),
            Message::Report(records) => records.iter().for_each(|record| match record.kind {
                RecordKind::IsExclude | RecordKind::ToExclude => self.set(record.group, true),
                RecordKind::Block => {}
                _ => self.set(record.group, !record.sources.is_empty()),
            }),
            Message::Query(_) => {}
        }
    }

    fn set(&mut self, group: IpAddr, joined: bool) {
        // The router's own kernel joins those of IPv6's routers, of which one is not link-local.
        let joined = joined && !ip::is_link_local(group) && group != Ipv6Addr::new(0xff05, 0, 0, 0, 0, 0, 0, 2);
        if joined && !self.joined.contains_key(&group) {
            self.joined.insert(group, Instant::now());
            self.changes.joins += 1;
        } else if !joined && self.joined.remove(&group).is_some() {
            self.changes.leaves += 1;
        }
    }
}

fn routed_group(frame: &[u8]) -> Option<IpAddr> {
    let packet = ip::parse(frame.get(ETHERNET_HEADER..)?).ok()?;
    let is_membership = [IpNumber::IGMP, IpNumber::IPV6_ICMP].contains(&packet.protocol);
    Some(packet.destination).filter(|group| group.is_multicast() && !ip::is_link_local(*group) && !is_membership)
}

fn lock(branches: &Mutex<Branches>) -> MutexGuard<'_, Branches> {
    branches.lock().unwrap_or_else(PoisonError::into_inner)
}
