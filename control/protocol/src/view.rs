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

    /// The hosts on an agent's links that have reported a group.
    fn listeners(&self) -> Vec<Listener> {
        Vec::new()
    }

    fn peers(&self) -> Vec<Peer> {
        Vec::new()
    }

    /// The groups that have a history, or on a node those that get replays.
    fn histories(&self) -> Vec<History>;

    /// What keeps a stream from a host or a node, though the daemon itself is sound.
    fn warnings(&self) -> Vec<Warning>;

    /// The PIM state, if PIM runs.
    fn routing(&self) -> Option<Routing> {
        None
    }

    /// For a node: `searching`, `registering`, `home` or `away`.
    fn location(&self) -> Option<&'static str> {
        None
    }
}

#[derive(Clone, Debug)]
pub struct Listener {
    pub interface: InterfaceId,
    pub group: IpAddr,
    pub mac: Mac,
    pub address: IpAddr,
    pub sources: String,
    pub expires_in: Duration,
}

#[derive(Clone, Debug)]
pub struct Warning {
    pub interface: InterfaceId,
    pub text: String,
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
    /// The group's strategy. `None` on a node.
    pub strategy: Option<Strategy>,
    /// The agent on the tree that the group comes from.
    pub forwarder: Option<IpAddr>,
    /// How much longer the group is likely to be held for members that have left.
    pub held_for: Option<Duration>,
    /// The sources that anyone here wants.
    pub sources: String,
    /// The home agents that are designated, or the forwarder.
    pub providers: Vec<IpAddr>,
    /// The providers that still forward until their successor delivers.
    pub resigning: Vec<IpAddr>,
    /// The providers that stand ready without forwarding.
    pub ready: Vec<IpAddr>,
    /// Under PIM: each source, the interface that it is taken from, and its upstream state.
    pub routes: Vec<(IpAddr, Option<InterfaceId>, &'static str)>,
}

#[derive(Clone, Debug, Serialize)]
pub struct History {
    pub group: IpAddr,
    /// On an agent `recording` or `replaying`; on a node `live`, `interrupted` or `replaying`.
    pub state: &'static str,
    /// The longest outage that is made up for.
    pub replay_ms: u64,
    /// On an agent, how far back the history is complete. On a node, how far the sockets are behind.
    pub held_ms: u64,
    pub held_datagrams: usize,
    pub held_bytes: usize,
    pub replayed: u64,
    pub gaps: u64,
}

#[derive(Clone, Debug)]
pub struct Routing {
    /// Each neighbour, with the time until it expires; `None` is never.
    pub neighbours: Vec<(InterfaceId, IpAddr, Option<Duration>)>,
    /// Message counts, by direction and kind.
    pub messages: Vec<([&'static str; 2], u64)>,
}

#[derive(Clone, Debug, Serialize)]
pub struct Peer {
    pub address: IpAddr,
    pub reachable: bool,
    pub rtt_ms: Option<f64>,
    /// Groups that this agent subscribes to at the peer.
    pub subscribed: usize,
    /// Groups that the peer subscribes to here.
    pub serving: usize,
}
