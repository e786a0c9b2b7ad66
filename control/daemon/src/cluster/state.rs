//! What the event loop and the cluster's thread share, and what the thread tells the loop.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::{Mutex, MutexGuard, PoisonError};

use anyhow::Result;
use roamcast_config::ClusterConfig;
use roamcast_protocol::Time;
use roamcast_protocol::provisioned::Change;
use roamcast_protocol::stored::{Key, Record};
use tokio::sync::{mpsc, oneshot, watch};

use super::holder::{Duty, Holder};
use super::layout::Layout;
use super::uplink::Uplink;
use crate::clock::Clock;
use crate::dataplane::Fence;

pub(super) struct Shared {
    pub config: ClusterConfig,
    pub layout: Layout,
    pub clock: Clock,
    pub news: mpsc::UnboundedSender<News>,
    state: Mutex<State>,
    /// Wakes the tasks that wait for a change of the state.
    changed: watch::Sender<()>,
}

#[derive(Default)]
pub(super) struct State {
    pub holder: Holder,
    /// The cluster's addresses that the host has.
    pub held: Vec<IpAddr>,
    pub uplink: Option<Uplink>,
    /// The address that the dataplane's tables are for.
    pub prepared: Option<IpAddr>,
    /// The fences of the programs that may be attached.
    pub fences: Vec<Fence>,
    /// The revision of this member's claim, while that is the latest.
    pub claim: Option<i64>,
    /// The revision up to which each address's records have been handed to the event loop.
    pub read: BTreeMap<IpAddr, i64>,
    /// The highest revision that etcd has told of.
    pub revision: i64,
    pub has_nodes: bool,
    /// The event loop has merged all that etcd had before the claim, so that nothing later is overwritten.
    pub may_write: bool,
    /// The records that are yet to be written or, with `None`, deleted; and the latest ticket among them.
    pub unsaved: BTreeMap<Key, Option<Record>>,
    pub ticket: u64,
    pub provisions: Vec<(Vec<Change>, oneshot::Sender<Result<()>>)>,
    pub connection: Connection,
    /// Why some of etcd's nodes cannot be read, by their address.
    pub unreadable: BTreeMap<String, String>,
    pub is_stopping: bool,
}

#[derive(Clone, Default, PartialEq)]
pub(super) enum Connection {
    #[default]
    Starting,
    Up,
    /// A member of etcd has failed, and another may yet serve.
    Moving,
    /// Every member of etcd has failed, the last for this reason.
    Down(String),
}

pub(crate) enum News {
    /// With `is_whole`, there are no other nodes.
    Nodes {
        changes: Vec<Change>,
        is_whole: bool,
    },
    Records {
        address: IpAddr,
        changes: Vec<(Key, Option<Record>)>,
        is_whole: bool,
    },
    Duty(Duty),
    /// All records of the served address from before this member's claim have been told.
    Informed,
    /// etcd has the records up to this ticket.
    Saved(u64),
}

impl Shared {
    pub fn new(config: ClusterConfig, news: mpsc::UnboundedSender<News>) -> Self {
        let (layout, clock) = (Layout::new(&config), Clock::start());
        Self { config, layout, clock, news, state: Mutex::default(), changed: watch::Sender::new(()) }
    }

    pub fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn change<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let outcome = change(&mut self.lock());
        self.changed.send_replace(());
        outcome
    }

    /// Waits until `find` yields something. It may change the state, but wakes nobody by that.
    pub async fn wait_for<T>(&self, mut find: impl FnMut(&mut State) -> Option<T>) -> T {
        let mut changed = self.changed.subscribe();
        loop {
            if let Some(found) = find(&mut self.lock()) {
                return found;
            }
            // The sender lives as long as `self`.
            let _ = changed.changed().await;
        }
    }

    pub async fn wait_until(&self, holds: impl Fn(&State) -> bool) {
        self.wait_for(|state| holds(state).then_some(())).await
    }

    /// The event loop may have ended.
    pub fn tell(&self, news: News) {
        let _ = self.news.send(news);
    }
}

impl State {
    pub fn note_revision(&mut self, revision: Option<i64>) {
        self.revision = self.revision.max(revision.unwrap_or_default());
    }

    pub fn may_forward(&self, now: Time) -> bool {
        self.holder.may_forward(now) && self.holder.duty.address() == self.prepared && !self.is_stopping
    }

    /// Whether the records of the claimed address have been read up to the claim.
    pub fn is_informed(&self) -> bool {
        let read = self.holder.duty.address().and_then(|address| self.read.get(&address));
        read.zip(self.claim).is_some_and(|(read, claim)| *read >= claim)
    }
}
