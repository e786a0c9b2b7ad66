//! Taking over from a predecessor: a process that has ended, or this one's earlier state machine.
//!
//! The old forwarding goes on until the new state machine has worked out all of its own. New programs are given to the
//! hooks only when their maps are filled, so no layout of any map has to suit both.

use std::time::{Duration, Instant};

use roamcast_protocol::forwarding::NodeRoutes;

use crate::dataplane::Forwarding;

/// How long a node gets to register again. It allows for a slow router, and then for lost requests.
const REGISTRATION_TIMEOUT: Duration = Duration::from_secs(8);

/// The programs that a new state machine gets.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Programs {
    /// New ones, where none are attached.
    First,
    /// New ones, which are to replace those that are attached.
    Replaced,
    /// Those that are attached, with the predecessor's forwarding in their maps.
    Kept,
}

/// The time in which the predecessor's forwarding still holds.
pub(super) struct Takeover {
    /// What a node's state machine has asked for in the meantime.
    pub routes: NodeRoutes,
    /// What the state machine has asked for in the meantime, if the programs are kept.
    pub forwarding: Option<Forwarding>,
    until: Instant,
}

impl Takeover {
    /// `has_link` says that this is a node with an interface that is up.
    pub fn new(programs: Programs, has_link: bool) -> Self {
        let wait = if has_link && programs != Programs::First { REGISTRATION_TIMEOUT } else { Duration::ZERO };
        let forwarding = (programs == Programs::Kept).then(Forwarding::default);
        Self { routes: NodeRoutes::default(), forwarding, until: Instant::now() + wait }
    }

    pub fn is_complete(&self) -> bool {
        self.routes.default_route.is_some() || Instant::now() >= self.until
    }
}
