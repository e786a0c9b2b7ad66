//! Taking over from a predecessor: a process that has ended, or this one's machine before a reload.
//!
//! The old programs go on forwarding with their own maps while the new ones are filled. Only then do the hooks
//! change hands, so no layout of any map has to suit both.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use roamcast_protocol::agent::Agent;
use roamcast_protocol::forwarding::NodeRoutes;
use roamcast_protocol::memory::Legacy;
use roamcast_protocol::node::Node;
use roamcast_protocol::{Machine, Now, journal};

use super::herald::Herald;
use super::inputs::Input;
use super::{Driver, now};
use crate::config::{Config, Role};
use crate::dataplane::Dataplane;

/// For a node to register again. It allows for a slow router, and then for lost requests.
const NODE_PATIENCE: Duration = Duration::from_secs(8);

/// While the new dataplane is not attached yet.
pub(super) struct Succession {
    /// What a node's machine has asked for in the meantime.
    pub routes: NodeRoutes,
    until: Instant,
}

#[derive(Default)]
pub(crate) struct Reloads {
    pub applied: u64,
    pub refused: u64,
}

pub(super) fn machine(config: &Config, port: u16, now: Now) -> Result<Box<dyn Machine>> {
    let seed = getrandom::u64().map_err(|error| anyhow!("no random numbers: {error}"))?;
    Ok(match &config.role {
        Role::Agent(agent) => Box::new(Agent::new(Arc::clone(agent), now, seed)),
        Role::Node(node) => Box::new(Node::new(node.clone(), port, now, seed)),
    })
}

impl Driver {
    /// Starts a new machine and a new dataplane on their work. `is_live` says that old programs are attached.
    pub(super) fn take_over(&mut self, legacy: Legacy, is_live: bool) {
        self.interfaces = vec![None; self.config.interfaces.len()];
        self.listeners.forget();
        self.follow_listeners();
        self.follow_interfaces();
        let must_register = is_live && self.home.is_some() && self.interfaces.iter().any(Option::is_some);
        let until = Instant::now() + if must_register { NODE_PATIENCE } else { Duration::ZERO };
        self.succession = Some(Succession { routes: NodeRoutes::default(), until });
        self.machine.restore(now(self.started), legacy);
        self.store.rewrite(&*self.machine, &self.config.interfaces);
        self.flush();
        self.warn_of_omissions();
        // Parsing a file of many nodes takes far more memory than holding them does.
        roamcast_linux::return_free_memory();
    }

    pub(super) fn complete_succession(&mut self) {
        let is_due = |waiting: &mut Succession| waiting.routes.way_out.is_some() || Instant::now() >= waiting.until;
        let Some(Succession { routes, .. }) = self.succession.take_if(is_due) else { return };
        self.dataplane.activate(self.config.family(), &self.footprint.hooks);
        self.footprint.note_maps();
        self.follow_interfaces();
        if self.home.is_some() {
            self.set_routes(routes);
        } else if let Err(error) = self.dataplane.remove_stale_routes(self.config.family(), &mut self.network) {
            log::error!("cannot remove the routes of nodes that are no longer away: {error}");
        }
    }

    /// Applies the file as it is now, or nothing of it.
    pub(super) fn reload(&mut self) -> Result<String> {
        let outcome = self.apply_file();
        match &outcome {
            Ok(done) => {
                self.reloads.applied += 1;
                log::info!("{done}");
            }
            Err(error) => {
                self.reloads.refused += 1;
                log::error!("the configuration stays as it was: {error:#}");
            }
        }
        outcome
    }

    fn apply_file(&mut self) -> Result<String> {
        let config = Config::load(&self.file)?;
        let (old, prefix) = (&self.config, |config: &Config| match &config.role {
            Role::Node(node) => Some(node.home_address),
            Role::Agent(_) => None,
        });
        for (what, is_kept) in [
            ("the role or the address", (config.address(), prefix(&config)) == (old.address(), prefix(old))),
            ("run-dir", config.run_dir == old.run_dir),
            ("state-dir", config.state_dir == old.state_dir),
            ("metrics.listen", config.metrics == old.metrics),
        ] {
            ensure!(is_kept, "{}: {what} has changed, which takes a restart", self.file.display());
        }
        let port = self.sockets.udp.port()?;
        let mut dataplane = Herald::new(&self.config, &self.network)
            .during(&self.sockets.frames, || Dataplane::load(&config, &self.footprint, port, &mut self.network))?;
        // An interface that is in trouble already does not stand in the way of other changes.
        let is_new = |error: &anyhow::Error| self.link_failure != Some(format!("{error:#}"));
        dataplane.follow_links(&mut self.footprint, &mut self.network).err().filter(is_new).map_or(Ok(()), Err)?;
        let machine = machine(&config, port, now(self.started))?;
        self.watch(&dataplane).context("cannot wait for the new programs' notices")?;

        // Nothing fails from here on.
        self.read(Input::Notices, &mut []);
        self.flush();
        let records = journal::renumber(self.machine.recall(), &self.config.interfaces, &config.interfaces);
        self.dataplane.rings().into_iter().for_each(|ring| _ = self.epoll.delete(ring));
        (self.config, self.machine, self.dataplane) = (config, machine, dataplane);
        self.take_over(Legacy { records, floor: self.store.floor }, true);
        Ok(format!("reloaded {}: {}", self.file.display(), self.config.summary()))
    }
}
