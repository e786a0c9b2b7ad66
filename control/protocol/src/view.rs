//! A state machine's state as operators see it. Field names are those of `roamcast show --json`.

use std::net::IpAddr;
use std::time::Duration;

use roamcast_wire::Mac;
use serde::Serialize;

use crate::config::Strategy;
use crate::{InterfaceId, Stats};

pub trait View {
    fn stats(&self) -> &Stats;

    fn tables(&self) -> Vec<Table>;

    fn bindings(&self) -> Vec<Binding>;

    fn visitors(&self) -> Vec<Visitor> {
        Vec::new()
    }

    fn groups(&self) -> Vec<Group>;

    fn peers(&self) -> Vec<Peer> {
        Vec::new()
    }

    /// Under PIM.
    fn routing(&self) -> Option<Routing> {
        None
    }

    /// For a node: `searching`, `registering`, `home` or `away`.
    fn location(&self) -> Option<&'static str> {
        None
    }
}

#[derive(Clone, Debug, Serialize)]
pub struct Table {
    pub name: &'static str,
    pub entries: usize,
    pub limit: usize,
}

#[derive(Clone, Debug, Serialize)]
pub struct Binding {
    pub home_address: IpAddr,
    pub care_of: IpAddr,
    /// `foreign-agent`, `co-located`, `udp`, or `local` for a link of the home agent itself.
    pub tunnel: &'static str,
    pub reverse_tunnel: bool,
    pub expires_in_s: u64,
    pub groups: Vec<IpAddr>,
}

#[derive(Clone, Debug, Serialize)]
pub struct Visitor {
    pub home_address: IpAddr,
    pub home_agent: IpAddr,
    pub interface: InterfaceId,
    pub mac: Mac,
    pub reverse_tunnel: bool,
    pub expires_in_s: u64,
    pub groups: Vec<IpAddr>,
}

#[derive(Clone, Debug)]
pub struct Group {
    pub group: IpAddr,
    /// On an agent.
    pub strategy: Option<Strategy>,
    /// The agent on the tree that it comes from.
    pub forwarder: Option<IpAddr>,
    /// How much longer it is likely to be held for members that have left.
    pub held_for: Option<Duration>,
    /// The sources that anyone here wants.
    pub sources: String,
    /// The home agents that are designated, or the forwarder.
    pub providers: Vec<IpAddr>,
    /// Those that still forward until their successor delivers.
    pub resigning: Vec<IpAddr>,
    /// Those that stand ready without forwarding.
    pub ready: Vec<IpAddr>,
    /// Under PIM: each source, the interface that it is taken from, and its upstream state.
    pub routes: Vec<(IpAddr, Option<InterfaceId>, &'static str)>,
}

#[derive(Clone, Debug)]
pub struct Routing {
    /// Each with how long it is believed to be there; `None` is for ever.
    pub neighbours: Vec<(InterfaceId, IpAddr, Option<Duration>)>,
    /// By direction and kind.
    pub messages: Vec<([&'static str; 2], u64)>,
}

#[derive(Clone, Debug, Serialize)]
pub struct Peer {
    pub address: IpAddr,
    pub reachable: bool,
    pub rtt_ms: Option<f64>,
    /// Groups that this agent subscribes to there.
    pub subscribed: usize,
    /// Groups that it subscribes to here.
    pub serving: usize,
}
