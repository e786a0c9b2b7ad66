//! Applies another configuration: the file as it is now, or the present one with more room for nodes.

use anyhow::{Context, Result, ensure};
use roamcast_config::{Config, Role};
use roamcast_protocol::journal;
use roamcast_protocol::stored::Snapshot;

use super::advertiser::Advertiser;
use super::readiness::{Input, Readiness};
use super::speed::SpeedWatch;
use super::state::Driver;
use super::systemd;
use super::takeover::Programs;
use crate::dataplane::Dataplane;

/// Applies the file as it is now, or nothing of it.
pub(super) fn reload(driver: &mut Driver) -> Result<String> {
    let outcome = read(driver).and_then(|config| apply(driver, config, 0));
    *if outcome.is_ok() { &mut driver.reloads.applied } else { &mut driver.reloads.refused } += 1;
    outcome
        .map(|()| format!("reloaded {}: {}", driver.file.display(), driver.io.config.summary()))
        .inspect(|done| log::info!("{done}"))
        .inspect_err(|error| log::error!("the configuration stays as it was: {error:#}"))
}

/// Loads the programs with larger maps, if the present ones cannot take this many more nodes.
pub(super) fn make_room(driver: &mut Driver, more: usize) -> Result<()> {
    let (provisioned, room) = (driver.provisioned(), driver.io.dataplane.room);
    let Some(agent) = driver.io.config.agent() else { return Ok(()) };
    if (agent.nodes.len() + provisioned + more).min(agent.limits.nodes) <= room {
        return Ok(());
    }
    log::info!("loading the programs again, for more than {room} nodes; limits.nodes would reserve the room");
    apply(driver, driver.io.config.clone(), more).context("cannot make room for more nodes")
}

fn read(driver: &Driver) -> Result<Config> {
    let (file, old) = (driver.file.display(), &driver.io.config);
    let mut config = Config::load(&driver.file)?;
    if config.cluster.is_some() {
        config.serve(old.address());
    }
    let prefix = |config: &Config| if let Role::Node(node) = &config.role { Some(node.home_address) } else { None };
    for (what, is_kept) in [
        ("the role or the address", (config.address(), prefix(&config)) == (old.address(), prefix(old))),
        ("run-dir", config.run_dir == old.run_dir),
        ("state-dir", config.state_dir == old.state_dir),
        ("metrics.listen", config.metrics == old.metrics),
        ("[cluster] or its agent.address", config.cluster == old.cluster),
    ] {
        ensure!(is_kept, "{file}: {what} has changed, which takes a restart");
    }
    ensure!(
        config.cluster.is_none() || config.interfaces.starts_with(&old.interfaces),
        "{file}: a cluster knows a link by its place in the list; add links at the end, and give a spare one no roles"
    );
    Ok(config)
}

/// `more` nodes are about to be provisioned.
fn apply(driver: &mut Driver, mut config: Config, more: usize) -> Result<()> {
    systemd::announce_long_step();
    let provisioned = driver.provisioned();
    let nodes = config.agent().map_or(0, |agent| agent.nodes.len() + provisioned);
    let limit = config.agent().map_or(0, |agent| agent.limits.nodes);
    ensure!(more > 0 || nodes <= limit, "there are {nodes} nodes, and limits.nodes is {limit}");
    config.make_room(provisioned + more);
    // A takeover that is not complete may have programs that are not attached yet.
    let is_kept = driver.io.dataplane.is_active() && driver.io.dataplane.suits(&config, (nodes + more).min(limit));
    let new = if is_kept { None } else { Some(load(driver, &config)?) };
    let io = &mut driver.io;
    io.sockets.claim_pim(&config, io.network.netlink.vrf.map(|vrf| vrf.ifindex))?;
    if let Some((dataplane, _)) = &new {
        driver.keeper.add_programs(dataplane)?;
    } else {
        let ports = &mut io.dataplane.ports;
        ports.set_fixed_prefixes(&config.role).inspect_err(|_| _ = ports.set_fixed_prefixes(&io.config.role))?;
    }

    // Nothing fails from here on.
    driver.read(Input::Notices, &mut []);
    driver.flush();
    let records = journal::renumber(driver.machine.records(), &driver.io.config.interfaces, &config.interfaces);
    if let Some((dataplane, readiness)) = new {
        driver.readiness = readiness.into();
        driver.io.dataplane = dataplane;
        driver.reloads.program_loads += 1;
    }
    driver.speed = SpeedWatch::start(config.speed.clone());
    driver.io.config = config;
    let floor = driver.keeper.floor();
    driver.restart(Snapshot { records, floor }, if is_kept { Programs::Kept } else { Programs::Replaced });
    Ok(())
}

/// Loads programs beside those at work.
fn load(driver: &mut Driver, config: &Config) -> Result<(Dataplane, Readiness)> {
    let io = &mut driver.io;
    let advertiser =
        (!driver.keeper.is_standing_by()).then(|| Advertiser::new(&io.config, &io.network, driver.machine.records()));
    let port = io.sockets.udp.port()?;
    let mut load = || Dataplane::load(config, &io.kernel_state, port, &mut io.network);
    let mut dataplane = match advertiser {
        Some(advertiser) => advertiser.during(&io.sockets.frames, load),
        None => load(),
    }?;
    // An interface that is in trouble already does not stand in the way of other changes.
    match dataplane.follow_links(&mut io.kernel_state, &mut io.network) {
        Err(error) if driver.interfaces.failure != Some(format!("{error:#}")) => return Err(error),
        _ => {}
    }
    let readiness = Readiness::new(io, &dataplane).context("cannot wait for the new programs' notices")?;
    Ok((dataplane, readiness))
}
