//! Taking over from a predecessor: a process that has ended, or this one's state machine before a reload.
//!
//! The old programs go on forwarding with their own maps while the new ones are filled. Only then do the hooks get the
//! new programs, so no layout of any map has to suit both.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use roamcast_config::{Config, Role};
use roamcast_protocol::forwarding::NodeRoutes;

use super::advertiser::Advertiser;
use super::io::Io;
use crate::dataplane::Dataplane;

/// How long a node gets to register again. It allows for a slow router, and then for lost requests.
const REGISTRATION_TIMEOUT: Duration = Duration::from_secs(8);

/// The time in which the new programs are not attached yet.
pub(super) struct Takeover {
    /// What a node's state machine has asked for in the meantime.
    pub routes: NodeRoutes,
    until: Instant,
}

impl Takeover {
    pub fn new(must_register: bool) -> Self {
        let wait = if must_register { REGISTRATION_TIMEOUT } else { Duration::ZERO };
        Self { routes: NodeRoutes::default(), until: Instant::now() + wait }
    }

    pub fn is_complete(&self) -> bool {
        self.routes.default_route.is_some() || Instant::now() >= self.until
    }
}

/// Reads the file again and loads programs for it, beside those at work. `known_failure` is that of an interface which
/// is in trouble already, and does not stand in the way of other changes.
pub(super) fn prepare_reload(
    io: &mut Io,
    advertiser: Advertiser,
    file: &Path,
    known_failure: Option<&str>,
) -> Result<(Config, Dataplane)> {
    let config = Config::load(file)?;
    let old = &io.config;
    let prefix = |config: &Config| if let Role::Node(node) = &config.role { Some(node.home_address) } else { None };
    for (what, is_kept) in [
        ("the role or the address", (config.address(), prefix(&config)) == (old.address(), prefix(old))),
        ("run-dir", config.run_dir == old.run_dir),
        ("state-dir", config.state_dir == old.state_dir),
        ("metrics.listen", config.metrics == old.metrics),
    ] {
        ensure!(is_kept, "{}: {what} has changed, which takes a restart", file.display());
    }
    let port = io.sockets.udp.port()?;
    let mut dataplane =
        advertiser.during(&io.sockets.frames, || Dataplane::load(&config, &io.kernel_state, port, &mut io.network))?;
    match dataplane.follow_links(&mut io.kernel_state, &mut io.network) {
        Err(error) if known_failure != Some(&format!("{error:#}")) => Err(error),
        _ => Ok((config, dataplane)),
    }
}
