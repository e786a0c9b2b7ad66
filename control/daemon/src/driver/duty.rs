//! Acts on what the cluster tells its member: to serve an address or to stand by, and which nodes there are.

use std::collections::BTreeSet;
use std::net::IpAddr;

use futures_util::FutureExt;
use roamcast_protocol::Event;
use roamcast_protocol::provisioned::Change;
use roamcast_protocol::stored::{Key, Record, Snapshot};
use roamcast_wire::Family;
use tokio::task::JoinHandle;

use super::keeper::{Import, Keeper};
use super::reload;
use super::state::Driver;
use super::systemd;
use super::takeover::Programs;
use crate::clock;
use crate::cluster::{Duty, News};

pub(super) fn receive_all(driver: &mut Driver) {
    while let Keeper::Cluster { member, .. } = &mut driver.keeper
        && let Ok(news) = member.news.try_recv()
    {
        receive(driver, news);
    }
}

pub(super) fn receive(driver: &mut Driver, news: News) {
    let Keeper::Cluster { member, import } = &mut driver.keeper else { return };
    match news {
        News::Nodes { changes, is_whole } => provision(driver, changes, is_whole),
        News::Records { address, changes, is_whole } => member.follow(address, changes, is_whole),
        News::Saved(ticket) => {
            let is_imported = member.note_saved(ticket) && member.served() == Some(import.address);
            import.store.take_if(|_| is_imported).into_iter().for_each(|path| Import::finish(&path));
        }
        News::Informed => {
            // The member began to serve without etcd, which knows of registrations that it does not.
            if let Some(address) = member.served().filter(|_| member.has_unmerged()) {
                member.absorb(address, &*driver.machine);
                serve(driver, address);
            }
            driver.keeper.member().into_iter().for_each(|member| member.start_writing());
        }
        News::Duty(duty) => {
            let served = member.served();
            member.duty = duty;
            match duty.address() {
                Some(address) => log::info!("{} {address}", duty.name()),
                None => log::info!("{}", duty.name()),
            }
            if let Duty::Serving(address) = duty {
                member.takeovers += 1;
                member.floor = Some(clock::wall().0);
                serve(driver, address);
            } else if let Some(address) = served {
                member.absorb(address, &*driver.machine);
                driver.restart(Snapshot::default(), Programs::Kept);
            }
        }
    }
}

fn serve(driver: &mut Driver, address: IpAddr) {
    let Keeper::Cluster { member, .. } = &mut driver.keeper else { return };
    systemd::announce_long_step();
    let snapshot = Snapshot { records: member.take_records(address), floor: member.floor };
    // A node's record outlasts the node, for its identification.
    let given: BTreeSet<Key> =
        snapshot.records.iter().map(Record::key).filter(|key| !matches!(key, Key::Node(_))).collect();
    driver.io.config.serve(address);
    driver.io.dataplane.set_address(address, &mut driver.io.network);
    driver.restart(snapshot, Programs::Kept);
    if let Keeper::Cluster { member, .. } = &mut driver.keeper {
        member.delete_unused(given, &*driver.machine);
    }
}

/// With `is_whole`, etcd has no other nodes.
fn provision(driver: &mut Driver, mut changes: Vec<Change>, is_whole: bool) {
    let (Keeper::Cluster { member, import }, Some(known)) = (&mut driver.keeper, driver.machine.provisioned()) else {
        return;
    };
    // The agents of both families may share a cluster.
    changes.retain(|(node, _)| Family::of(*node) == driver.io.config.family());
    let new = changes.iter().filter(|(node, own)| own.is_some() && known.get(*node).is_none()).count();
    if is_whole {
        let listed: BTreeSet<IpAddr> = changes.iter().map(|(node, _)| *node).collect();
        let unlisted = known.after(None).filter(|(node, _)| !listed.contains(node));
        if let Some(path) = import.nodes.take() {
            let stored = member.import_nodes(unlisted.map(|(node, own)| (node, Some(own.clone()))).collect());
            import.storing = Some(tokio::spawn(stored.map(move |()| Import::finish(&path))));
        } else if import.storing.as_ref().is_none_or(JoinHandle::is_finished) {
            changes.extend(unlisted.map(|(node, _)| (node, None)));
        }
        changes.retain(|(node, own)| known.get(*node) != own.as_ref());
    }
    reload::make_room(driver, new).unwrap_or_else(|error| log::error!("{error:#}"));
    driver.machine.handle(driver.clock.now(), Event::Provision(changes));
}
