//! Where a daemon's records and provisioned nodes are kept: in its own files, or in its cluster's etcd.

use std::fs;
use std::net::IpAddr;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use roamcast_config::Config;
use roamcast_protocol::agent::is_followed;
use roamcast_protocol::provisioned::Provisioned;
use roamcast_protocol::stored::{Record, Snapshot};
use roamcast_protocol::{Action, InterfaceId, StateMachine};
use tokio::task::JoinHandle;

use super::io::Io;
use crate::cluster::{Member, News, Uplink};
use crate::dataplane::Dataplane;
use crate::provisioning::NodeFile;
use crate::store::{self, Store};

pub(super) enum Keeper {
    Files { store: Store, nodes: NodeFile },
    Cluster { member: Member, import: Import },
}

/// The files that a member has from its time as a single agent, until etcd has what they hold.
pub(super) struct Import {
    /// The address that the store is of.
    pub address: IpAddr,
    pub store: Option<PathBuf>,
    pub nodes: Option<PathBuf>,
    /// The task that writes the nodes to etcd.
    pub storing: Option<JoinHandle<()>>,
}

impl Keeper {
    /// `is_inherited` says that a predecessor's programs have been forwarding until now.
    pub fn open(config: &Config, is_inherited: bool) -> Result<(Self, Snapshot, Provisioned)> {
        let open_store = || {
            let (store, mut snapshot) = Store::open(config, is_inherited)?;
            if is_inherited {
                log::info!("taking over from an earlier process, with {} records", snapshot.records.len());
            } else {
                snapshot.records.retain(Record::is_lasting);
            }
            anyhow::Ok((store, snapshot))
        };
        let (file, nodes) = NodeFile::open(config)?;
        let Some(cluster) = &config.cluster else {
            let (store, snapshot) = open_store()?;
            return Ok((Self::Files { store, nodes: file }, snapshot, nodes));
        };
        ensure!(
            nodes.is_empty() || cluster.seal_key.is_some(),
            "{} has nodes, whose keys etcd is to get sealed; set cluster.seal-key-file",
            file.path.display()
        );
        let store = Some(store::stem(config)?.with_added_extension("store")).filter(|path| path.exists());
        let mut member = Member::start(cluster)?;
        if store.is_some() {
            member.mirror(config.address()).import(open_store()?.1.records);
        }
        let path = (!nodes.is_empty()).then_some(file.path);
        let import = Import { address: config.address(), store, nodes: path, storing: None };
        Ok((Self::Cluster { member, import }, Snapshot::default(), nodes))
    }

    pub fn store(&self) -> Option<&Store> {
        if let Self::Files { store, .. } = self { Some(store) } else { None }
    }

    pub fn member(&self) -> Option<&Member> {
        if let Self::Cluster { member, .. } = self { Some(member) } else { None }
    }

    /// A member knows its nodes once it has read them from etcd.
    pub fn has_nodes(&self) -> bool {
        self.member().is_none_or(Member::has_nodes)
    }

    pub fn is_standing_by(&self) -> bool {
        self.member().is_some_and(|member| member.served().is_none())
    }

    /// What a new standby for this address starts from. `None` unless this is a member that stands by.
    pub fn records_to_follow(&mut self, address: IpAddr) -> Option<Vec<Record>> {
        let Self::Cluster { member, .. } = self else { return None };
        let is_standby = member.served().is_none();
        is_standby
            .then(|| member.mirror(address).records().filter(|record| is_followed(record.key())).cloned().collect())
    }

    /// See [`Snapshot::floor`].
    pub fn floor(&self) -> Option<u64> {
        match self {
            Self::Files { store, .. } => store.floor,
            Self::Cluster { member, .. } => member.floor,
        }
    }

    pub fn add_programs(&self, dataplane: &Dataplane) -> Result<()> {
        self.member().map_or(Ok(()), |member| dataplane.fence.try_clone().map(|fence| member.add_fence(fence)))
    }

    /// Tells a member of its host's addresses.
    pub fn follow_host(&self, io: &Io) {
        let Self::Cluster { member, .. } = self else { return };
        let uplink = io.ifindex(InterfaceId::UPLINK).map(|ifindex| {
            let link = io.network.links.get(&ifindex).filter(|link| link.mac.is_some());
            let state = link.and_then(|link| io.network.interface_state(link));
            Uplink { ifindex, own: state.and_then(|state| Some((state.mac, state.link_address()?))) }
        });
        member.follow_host(|address| io.network.has_address(address), uplink);
    }

    /// Starts to keep a new state machine's records.
    pub fn begin(&mut self, machine: &dyn StateMachine, interfaces: &[String]) {
        if let Self::Files { store, .. } = self {
            store.rewrite(machine, interfaces);
        }
    }

    /// Keeps a poll's records, and returns the actions that may be carried out now.
    pub fn pass(&mut self, records: Vec<Record>, actions: Vec<Action>) -> Vec<Action> {
        match self {
            Self::Files { store, .. } => {
                store.append(&records);
                actions
            }
            Self::Cluster { member, .. } => member.pass(records, actions),
        }
    }

    /// Does a little of any long work. Returns whether more is to be done at once.
    pub fn proceed(&mut self, machine: &dyn StateMachine) -> bool {
        let Self::Files { store, .. } = self else { return false };
        store.proceed(machine);
        store.is_busy()
    }

    pub fn tend(&mut self, interfaces: &[String]) {
        if let Self::Files { store, .. } = self {
            store.tend(interfaces);
        }
    }

    pub async fn next_news(&mut self) -> News {
        if let Self::Cluster { member, .. } = self
            && let Some(news) = member.news.recv().await
        {
            return news;
        }
        std::future::pending().await
    }

    pub fn problems(&self) -> Vec<String> {
        match self {
            Self::Files { store, .. } => store.trouble.iter().cloned().collect(),
            Self::Cluster { member, .. } => member.problems(),
        }
    }

    pub fn close(&mut self) {
        if let Self::Files { store, .. } = self {
            store.close();
        }
    }
}

impl Import {
    /// Renames a file that etcd has the contents of, so that it is not read again.
    pub fn finish(path: &Path) {
        let kept = path.with_added_extension("imported");
        match fs::rename(path, &kept) {
            Ok(()) => log::info!("etcd now has what {} holds; it may be deleted", kept.display()),
            Err(error) => log::error!("cannot rename {}, which etcd now has: {error}", path.display()),
        }
    }
}
