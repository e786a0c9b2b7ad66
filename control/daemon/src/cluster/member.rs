//! The event loop's side of a cluster.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use roamcast_config::ClusterConfig;
use roamcast_linux::netlink::Netlink;
use roamcast_protocol::provisioned::Change;
use roamcast_protocol::stored::{Key, Record};
use roamcast_protocol::{Action, StateMachine};
use tokio::sync::{mpsc, oneshot};

use super::holder::{Duty, FENCE};
use super::layout::is_shared;
use super::mirror::Mirror;
use super::outbox::Outbox;
use super::state::{Connection, News, Shared, State};
use super::uplink::Uplink;
use super::{duty, session};
use crate::dataplane::Fence;

const IMPORT_PAUSE: Duration = Duration::from_secs(2);

pub(crate) struct Member {
    shared: Arc<Shared>,
    pub news: mpsc::UnboundedReceiver<News>,
    threads: Vec<JoinHandle<()>>,
    /// The duty that the event loop has acted on.
    pub duty: Duty,
    /// The times that this member has begun to serve.
    pub takeovers: u64,
    /// When it last did. etcd may lack what its predecessor accepted just before.
    pub floor: Option<u64>,
    mirrors: BTreeMap<IpAddr, Mirror>,
    outbox: Outbox,
    ticket: u64,
}

/// A member as operators see it.
pub(crate) struct Status {
    pub duty: Duty,
    pub has_etcd: bool,
    pub takeovers: u64,
    pub unsaved: usize,
}

impl Member {
    pub fn start(config: &ClusterConfig) -> Result<Self> {
        let (sender, news) = mpsc::unbounded_channel();
        let shared = Arc::new(Shared::new(config.clone(), sender));
        let number = getrandom::u64().map_err(|error| anyhow!("no random numbers: {error}"))?;
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let (for_duty, for_session, netlink) = (Arc::clone(&shared), Arc::clone(&shared), Netlink::open()?);
        let named = |name: &str| thread::Builder::new().name(name.to_owned());
        let threads = vec![
            named("fence").spawn(move || duty::run(&for_duty, netlink))?,
            named("etcd").spawn(move || runtime.block_on(session::run(&for_session, number)))?,
        ];
        let (duty, takeovers, floor, mirrors, outbox, ticket) = Default::default();
        Ok(Self { shared, news, threads, duty, takeovers, floor, mirrors, outbox, ticket })
    }

    pub fn served(&self) -> Option<IpAddr> {
        if let Duty::Serving(address) = self.duty { Some(address) } else { None }
    }

    /// Says which addresses the host has, and which device is the uplink.
    pub fn follow_host(&self, has_address: impl Fn(IpAddr) -> bool, uplink: Option<Uplink>) {
        let mut state = self.shared.lock();
        state.held = self.shared.config.addresses.iter().copied().filter(|address| has_address(*address)).collect();
        state.uplink = uplink;
    }

    /// Keeps the fence of new programs too. It is set before they can be attached.
    pub fn add_fence(&self, mut fence: Fence) {
        let mut state = self.shared.lock();
        if let Some(address) = state.holder.duty.address() {
            let is_open = state.may_forward(self.shared.clock.now().time);
            fence.open(address, if is_open { FENCE } else { Duration::ZERO });
        }
        state.fences.push(fence);
    }

    /// The latest programs have replaced all others.
    pub fn drop_old_fences(&self) {
        let fences = &mut self.shared.lock().fences;
        fences.drain(..fences.len().saturating_sub(1));
    }

    pub fn mirror(&mut self, address: IpAddr) -> &mut Mirror {
        self.mirrors.entry(address).or_default()
    }

    /// The address that the dataplane's tables are to be for: the one that the host holds, or else `agent.address`.
    pub fn wanted_address(&self) -> Option<IpAddr> {
        self.duty.address().or(self.shared.config.addresses.first().copied())
    }

    /// Says which address the dataplane's tables are for. The fence opens for no other.
    pub fn set_prepared(&self, address: Option<IpAddr>) {
        self.shared.lock().prepared = address;
    }

    /// Whether etcd has told of records that the serving state machine has not been given.
    pub fn has_unmerged(&self) -> bool {
        self.served().and_then(|address| self.mirrors.get(&address)).is_some_and(|mirror| !mirror.is_empty())
    }

    /// Keeps what a state machine knows, before it is replaced.
    pub fn absorb(&mut self, address: IpAddr, machine: &dyn StateMachine) {
        self.mirror(address).absorb(machine.records());
        self.outbox.clear();
    }

    /// The records to serve an address with. Those that etcd lacks are written.
    pub fn take_mirror(&mut self, address: IpAddr) -> Mirror {
        let mirror = self.mirrors.remove(&address).unwrap_or_default();
        self.save(mirror.unsaved());
        mirror
    }

    /// Deletes the records that a state machine has not taken over, since they have run out. A node's record outlasts
    /// the node, for its identification.
    pub fn delete_unused(&mut self, given: &Mirror, machine: &dyn StateMachine) {
        let mut unused: BTreeSet<Key> = given.records_but_nodes().map(Record::key).collect();
        let before_nodes = machine.records().take_while(|record| record.key() < Key::FIRST_NODE);
        before_nodes
            .chain(machine.records_after(Some(Key::LAST_NODE)))
            .for_each(|record| _ = unused.remove(&record.key()));
        self.enqueue(unused.into_iter().map(|key| (key, None)).collect());
    }

    pub fn start_writing(&self) {
        let duty = self.duty;
        self.shared.change(|state| state.may_write = state.holder.duty == duty);
    }

    /// Has etcd store a poll's records, and returns the actions that need not wait for that.
    pub fn pass(&mut self, records: Vec<Record>, actions: Vec<Action>) -> Vec<Action> {
        self.save(records);
        let is_writing = |state: &State| state.connection == Connection::Up && state.may_write && state.claim.is_some();
        if self.outbox.saved < self.ticket && !is_writing(&self.shared.lock()) {
            self.outbox.saved = self.ticket;
        }
        self.outbox.pass(actions, self.ticket)
    }

    /// Returns whether etcd has every record now.
    pub fn note_saved(&mut self, ticket: u64) -> bool {
        self.outbox.saved = self.outbox.saved.max(ticket);
        ticket == self.ticket
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.outbox.deadline()
    }

    /// Has etcd store the changes. They come back as [`News::Nodes`] before the outcome does.
    pub fn provision(&self, changes: Vec<Change>) -> impl Future<Output = Result<()>> + use<> {
        provision(&self.shared, changes)
    }

    /// Like [`Member::provision`], but tries until etcd has taken the changes.
    pub fn import_nodes(&self, changes: Vec<Change>) -> impl Future<Output = ()> + use<> {
        let shared = Arc::clone(&self.shared);
        async move {
            while let Err(error) = provision(&shared, changes.clone()).await {
                log::warn!("the provisioned nodes are not in etcd yet: {error:#}");
                tokio::time::sleep(IMPORT_PAUSE).await;
            }
        }
    }

    /// Whether the nodes in etcd have been read.
    pub fn has_nodes(&self) -> bool {
        self.shared.lock().has_nodes
    }

    pub fn status(&self) -> Status {
        let state = self.shared.lock();
        let has_etcd = matches!(state.connection, Connection::Up | Connection::Moving) && state.has_nodes;
        Status { duty: self.duty, has_etcd, takeovers: self.takeovers, unsaved: state.unsaved.len() }
    }

    pub fn problems(&self) -> Vec<String> {
        let state = self.shared.lock();
        let mut problems = Vec::new();
        if let Connection::Down(why) = &state.connection {
            problems.push(format!("no member of etcd works, so a successor would lack what changes now; {why}"));
        }
        if let Some((node, why)) = state.unreadable.first_key_value() {
            problems.push(format!("{} nodes in etcd cannot be read, such as {node}: {why}", state.unreadable.len()));
        }
        if let Duty::Yielding(address) = self.duty {
            problems.push(format!("another member holds {address} too, and serves it; check keepalived"));
        }
        if let Some(served) = self.served() {
            let others = state.held.iter().filter(|address| **address != served);
            problems.extend(others.map(|other| format!("this host holds {other}, but the agent serves {served}")));
        }
        problems
    }

    fn save(&mut self, records: Vec<Record>) {
        let shared = records.into_iter().filter(|record| is_shared(record.key()));
        self.enqueue(shared.map(|record| (record.key(), Some(record).filter(|record| !record.is_void()))).collect());
    }

    fn enqueue(&mut self, changes: Vec<(Key, Option<Record>)>) {
        if changes.is_empty() {
            return;
        }
        self.ticket += 1;
        self.shared.change(|state| {
            if state.holder.duty == self.duty {
                state.unsaved.extend(changes);
                state.ticket = self.ticket;
            }
        });
    }
}

/// Closes the fence, and then withdraws the claim.
impl Drop for Member {
    fn drop(&mut self) {
        self.shared.change(|state| {
            state.is_stopping = true;
            if let Some(address) = state.holder.duty.address() {
                state.fences.iter_mut().for_each(|fence| fence.open(address, Duration::ZERO));
            }
        });
        self.threads.drain(..).for_each(|thread| _ = thread.join());
    }
}

fn provision(shared: &Shared, changes: Vec<Change>) -> impl Future<Output = Result<()>> + use<> {
    let (done, outcome) = oneshot::channel();
    shared.change(|state| state.provisions.push((changes, done)));
    async { outcome.await.context("the connection to etcd has failed; see whether the change was made")? }
}
