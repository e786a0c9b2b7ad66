//! Acts on what the cluster tells its member: to serve an address or to stand by, and which nodes there are.

use std::collections::BTreeSet;
use std::net::IpAddr;

use futures_util::FutureExt;
use roamcast_protocol::Event;
use roamcast_protocol::agent::is_followed;
use roamcast_protocol::provisioned::Change;
use roamcast_protocol::stored::{Key, Snapshot};
use roamcast_wire::Family;
use tokio::task::JoinHandle;

use super::keeper::{Import, Keeper};
use super::reload;
use super::state::Driver;
use super::systemd;
use super::takeover::Programs;
use crate::clock;
use crate::cluster::{Duty, Mirror, News};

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
        News::Records { address, changes, is_whole } => {
            if is_whole {
                systemd::announce_long_step();
            }
            let records = member.mirror(address).follow(changes, is_whole);
            if member.served().is_none() && address == driver.io.config.address() {
                driver.machine.handle(driver.clock.now(), Event::Follow(records));
            }
        }
        News::Saved(ticket) => {
            let is_imported = member.note_saved(ticket) && member.served() == Some(import.address);
            import.store.take_if(|_| is_imported).into_iter().for_each(|path| Import::finish(&path));
        }
        News::Informed => {
            // The member began to serve without etcd, which knows of registrations that it does not.
            if let Some(address) = member.served().filter(|_| member.has_unmerged()) {
                systemd::announce_long_step();
                member.absorb(address, &*driver.machine);
                let (mirror, floor) = (member.take_mirror(address), member.floor);
                driver.restart(Snapshot { records: mirror.records().cloned().collect(), floor }, Programs::Kept);
                discard(driver, mirror);
            }
            driver.keeper.member().into_iter().for_each(|member| member.start_writing());
        }
        News::Duty(duty) => change(driver, duty),
    }
}

fn change(driver: &mut Driver, duty: Duty) {
    let Keeper::Cluster { member, .. } = &mut driver.keeper else { return };
    let served = member.served();
    member.duty = duty;
    match duty.address() {
        Some(address) => log::info!("{} {address}", duty.name()),
        None => log::info!("{}", duty.name()),
    }
    if let Duty::Serving(address) = duty {
        return take_over(driver, address);
    }
    served.into_iter().for_each(|address| member.absorb(address, &*driver.machine));
    if let Some(wanted) = member.wanted_address().filter(|to| served.is_some() || *to != driver.io.config.address()) {
        stand_by(driver, wanted);
    }
    if matches!(duty, Duty::Claiming(_)) {
        driver.machine.handle(driver.clock.now(), Event::Claim);
        driver.flush();
    }
}

/// Builds the tables of an address from its records.
fn stand_by(driver: &mut Driver, address: IpAddr) {
    systemd::announce_long_step();
    driver.keeper.member().into_iter().for_each(|member| member.set_prepared(None));
    driver.io.config.serve(address);
    driver.io.dataplane.set_address(address, &mut driver.io.network);
    driver.restart(Snapshot::default(), Programs::Kept);
}

/// Has the standby serve the address that it has followed.
fn take_over(driver: &mut Driver, address: IpAddr) {
    let Keeper::Cluster { member, .. } = &mut driver.keeper else { return };
    member.takeovers += 1;
    member.floor = Some(clock::wall().0);
    let mirror = member.take_mirror(address);
    let records = mirror.records_but_nodes().filter(|record| !is_followed(record.key())).cloned().collect();
    driver.io.dataplane.sources.clear();
    driver.machine.restore(driver.clock.now(), Snapshot { records, floor: member.floor });
    driver.flush();
    discard(driver, mirror);
}

/// Frees the records that the state machine has taken over. A million take a while, so another thread does that.
fn discard(driver: &mut Driver, mirror: Mirror) {
    if let Keeper::Cluster { member, .. } = &mut driver.keeper {
        member.delete_unused(&mirror, &*driver.machine);
    }
    tokio::task::spawn_blocking(|| {
        drop(mirror);
        roamcast_linux::return_free_memory();
    });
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
    // A node's first binding may be read before the node is.
    let is_standby = member.served().is_none();
    let mirror = member.mirror(driver.io.config.address());
    let added = changes.iter().filter(|(node, _)| is_standby && known.get(*node).is_none());
    let early = added.filter_map(|(node, _)| mirror.get(Key::Node(*node))).cloned().collect();
    reload::make_room(driver, new).unwrap_or_else(|error| log::error!("{error:#}"));
    driver.machine.handle(driver.clock.now(), Event::Provision(changes));
    driver.machine.handle(driver.clock.now(), Event::Follow(early));
}
