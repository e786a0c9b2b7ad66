//! The thread that talks to etcd: it reads the nodes and the records, and writes what this member changes.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::net::IpAddr;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use futures_util::future::try_join_all;
use roamcast_protocol::stored::{Key, Record};
use tokio::time::{sleep, timeout};

use super::claim::Claim;
use super::etcd::{Client, Follower, Operation, Update};
use super::holder::Duty;
use super::layout::Layout;
use super::state::{Connection, News, Shared, State};

/// The pause before the next member of etcd is tried.
const PAUSE: Duration = Duration::from_millis(100);
/// How long a member that stops tries to withdraw its claim, which spares its successor a wait.
const FAREWELL: Duration = Duration::from_millis(500);
/// Values are read in pieces of this many, with the other tasks' turn in between.
const PIECE: usize = 1000;

struct Session<'a> {
    shared: &'a Shared,
    claim: Claim,
    nodes: Follower,
    records: BTreeMap<IpAddr, Follower>,
    /// The records that are being written, and must be again if that fails.
    writing: BTreeMap<Key, Option<Record>>,
}

/// `member` is a random number. It also spreads the agents over etcd's members.
pub(super) async fn run(shared: &Shared, member: u64) {
    let Shared { config, layout, .. } = shared;
    let records = config.addresses.iter().map(|address| (*address, Follower::new(layout.agent(*address)))).collect();
    let (claim, nodes) = (Claim::new(member), Follower::new(layout.nodes()));
    let mut session = Session { shared, claim, nodes, records, writing: BTreeMap::new() };
    let mut client = None;
    let work = async {
        let mut failures = 0;
        for url in config.etcd.iter().cycle().skip(member as usize % config.etcd.len()) {
            let Err(error) = match Client::connect(config, url).await {
                Ok(connected) => session.serve(client.insert(connected)).await,
                Err(error) => Err(error),
            };
            failures = if shared.lock().connection == Connection::Up { 1 } else { failures + 1 };
            let why = format!("etcd at {url}: {error:#}");
            if failures <= config.etcd.len() {
                log::warn!("{why}");
            }
            session.disconnect(if failures < config.etcd.len() { Connection::Moving } else { Connection::Down(why) });
            sleep(PAUSE).await;
        }
    };
    tokio::select! {
        () = work => {}
        () = shared.wait_until(|state| state.is_stopping) => {}
    }
    if let Some(client) = client {
        let _ = timeout(FAREWELL, session.claim.withdraw(shared, &client)).await;
    }
}

impl Session<'_> {
    async fn serve(&mut self, client: &Client) -> Result<Infallible> {
        let (shared, member) = (self.shared, self.claim.member());
        let records = self.records.iter_mut().map(|(address, own)| follow_records(shared, client, *address, own));
        tokio::select! {
            Err(error) = self.claim.keep(shared, client) => Err(error),
            Err(error) = follow_nodes(shared, client, &mut self.nodes) => Err(error),
            Err(error) = try_join_all(records) => Err(error),
            Err(error) = write_records(shared, client, &member, &mut self.writing) => Err(error),
            Err(error) = write_nodes(shared, client) => Err(error),
        }
    }

    fn disconnect(&mut self, connection: Connection) {
        let is_rewound = std::mem::take(&mut self.claim.is_rewound);
        for follower in self.records.values_mut().chain([&mut self.nodes]) {
            follower.disconnect();
            follower.revision.take_if(|_| is_rewound);
        }
        self.shared.change(|state| {
            if is_rewound {
                (state.revision, state.read) = Default::default();
            }
            put_back(state, &mut self.writing);
            if let Connection::Down(why) = &connection {
                state.provisions.drain(..).for_each(|(_, done)| _ = done.send(Err(anyhow!("{why}"))));
            }
            state.connection = connection;
        });
    }
}

/// Reads an update's values. The follower starts again from all keys if this is cut short.
async fn read<T>(
    follower: &mut Follower,
    update: &Update,
    mut one: impl FnMut(&str, Option<&[u8]>) -> Option<T>,
) -> Vec<T> {
    let mut values = Vec::new();
    let revision = follower.revision.take();
    for (index, piece) in update.changes.chunks(PIECE).enumerate() {
        if index > 0 {
            tokio::task::yield_now().await;
        }
        values.extend(piece.iter().filter_map(|(name, value)| one(name, value.as_deref())));
    }
    follower.revision = revision;
    values
}

async fn follow_nodes(shared: &Shared, client: &Client, follower: &mut Follower) -> Result<Infallible> {
    loop {
        let update = follower.next(client).await?;
        if update.is_whole {
            shared.lock().unreadable.clear();
        }
        let one = |name: &str, value: Option<&[u8]>| {
            let change = shared.layout.read_node(name, value);
            match &change {
                Err(error) if value.is_some() => shared.lock().unreadable.insert(name.to_owned(), error.to_string()),
                _ => shared.lock().unreadable.remove(name),
            };
            change.ok()
        };
        let changes = read(follower, &update, one).await;
        shared.lock().note_revision(follower.revision);
        shared.tell(News::Nodes { changes, is_whole: update.is_whole });
        shared.change(|state| state.has_nodes = true);
    }
}

/// Follows an address's records, except while this member writes them itself.
async fn follow_records(shared: &Shared, client: &Client, address: IpAddr, own: &mut Follower) -> Result<Infallible> {
    // The record of a node that is not known would be dropped.
    shared.wait_until(|state| state.has_nodes).await;
    let is_served = |state: &State| state.holder.duty == Duty::Serving(address);
    loop {
        shared.wait_until(|state| !(is_served(state) && state.may_write)).await;
        tokio::select! {
            biased;
            () = shared.wait_until(|state| is_served(state) && state.is_informed()) => {
                *own = Follower::new(shared.layout.agent(address));
                shared.change(|state| state.read.remove(&address));
                shared.tell(News::Informed);
                shared.wait_until(|state| !is_served(state) || state.may_write).await;
            }
            update = own.next(client) => {
                let update = update?;
                let changes = read(own, &update, Layout::read_record).await;
                shared.lock().note_revision(own.revision);
                shared.tell(News::Records { address, changes, is_whole: update.is_whole });
                shared.change(|state| state.read.extend(own.revision.map(|revision| (address, revision))));
            }
        }
    }
}

async fn write_records(
    shared: &Shared,
    client: &Client,
    member: &str,
    writing: &mut BTreeMap<Key, Option<Record>>,
) -> Result<Infallible> {
    loop {
        let take = |state: &mut State| {
            let (address, claim) = state.holder.duty.address().zip(state.claim)?;
            (state.may_write && !state.unsaved.is_empty()).then(|| {
                *writing = std::mem::take(&mut state.unsaved);
                (address, claim, state.ticket)
            })
        };
        let (address, claim, ticket) = shared.wait_for(take).await;
        let agent = shared.layout.agent(address);
        let operations = writing.iter().filter_map(|(key, record)| Layout::write_record(&agent, *key, record.as_ref()));
        if client.write(&Claim::guard(shared, member, address, claim), operations).await? {
            writing.clear();
            shared.tell(News::Saved(ticket));
        } else {
            // The next reading of the claims shows what has become of this one.
            shared.change(|state| {
                state.claim = None;
                put_back(state, writing);
            });
        }
    }
}

fn put_back(state: &mut State, writing: &mut BTreeMap<Key, Option<Record>>) {
    for (key, record) in std::mem::take(writing).into_iter().filter(|_| state.may_write) {
        state.unsaved.entry(key).or_insert(record);
    }
}

async fn write_nodes(shared: &Shared, client: &Client) -> Result<Infallible> {
    loop {
        let next = |state: &mut State| (!state.provisions.is_empty()).then(|| state.provisions.remove(0));
        let (changes, done) = shared.wait_for(next).await;
        let write = async {
            let operations: Vec<Operation> =
                changes.iter().map(|change| shared.layout.write_node(change)).collect::<Result<_>>()?;
            client.write(&[], operations.into_iter()).await.context("etcd has not taken the change")
        };
        let outcome = write.await.map(drop);
        if outcome.is_ok() {
            // The watch brings the same, but perhaps only after the client has been answered.
            shared.tell(News::Nodes { changes, is_whole: false });
        }
        let _ = done.send(outcome);
    }
}
