//! What every part of a state machine has at hand: the time, the random generator, the outbox and the counters.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use roamcast_wire::Timestamp;
use roamcast_wire::link::Frame;
use roamcast_wire::registration::Code;

use crate::stored::Key;
use crate::{Action, InterfaceId, Now, RateLimit, Time};

macro_rules! rejections {
    ($($(#[$doc:meta])* $variant:ident = $name:literal,)*) => {
        /// Why a control message changed nothing.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub enum Rejection {
            $($(#[$doc])* $variant,)*
        }

        impl Rejection {
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }
        }
    };
}

rejections! {
    /// Truncated, or with a field or checksum that cannot be.
    Malformed = "malformed",
    /// The message's authenticator is missing or wrong.
    Authentication = "authentication",
    /// The message's timestamp has been used before, or is too far from this clock.
    Replay = "replay",
    /// For a home address that has no key here.
    UnknownNode = "unknown_node",
    /// From or through an agent that has no key here, or from a router that is no PIM neighbour.
    UnknownPeer = "unknown_peer",
    /// A report whose source address is not one of the link's.
    OffLink = "off_link",
    /// A reply to no request that is still open.
    Unsolicited = "unsolicited",
    /// The message asks for what is not offered.
    Refused = "refused",
    /// A table is at its limit.
    TableFull = "table_full",
    /// Answering would exceed a rate limit.
    RateLimited = "rate_limited",
}

#[derive(Clone, Debug, Default)]
pub struct Stats {
    pub rejected: BTreeMap<Rejection, u64>,
    /// Registration replies by role (`home`, `foreign`, `node`) and code.
    pub registrations: BTreeMap<(&'static str, Code), u64>,
    /// Standby feeds that took over.
    pub failovers: u64,
    /// Groups joined and left on the uplink.
    pub tree_joins: u64,
    pub tree_leaves: u64,
    /// Changes of the agent that a group's visitors get the group from.
    pub feed_handoffs: u64,
    pub replay: ReplayStats,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct ReplayStats {
    /// Datagrams that an agent has sent again, or that a node has got that way.
    pub replayed: u64,
    /// Replays that an agent could not make whole, or outages that have left a node a gap in a group.
    pub gaps: u64,
    /// Datagrams that `limits.history` has pushed out before their time.
    pub evicted: u64,
    /// Datagrams that the dataplane has had no room to record.
    pub unrecorded: u64,
}

pub(crate) struct Context {
    pub now: Now,
    pub stats: Stats,
    /// The stored records that are out of date, if a store is kept.
    pub touched: Option<BTreeSet<Key>>,
    /// Messages older than this may have been accepted already, with no record of it.
    pub floor: Option<Timestamp>,
    rng: fastrand::Rng,
    outbox: Vec<Action>,
    log_limit: RateLimit,
    denials: RateLimit,
}

impl Context {
    pub fn new(now: Now, seed: u64) -> Self {
        Self {
            now,
            stats: Stats::default(),
            touched: None,
            floor: None,
            rng: fastrand::Rng::with_seed(seed),
            outbox: Vec::new(),
            log_limit: RateLimit::new(Duration::from_secs(1), 20),
            denials: RateLimit::new(Duration::from_millis(10), 100),
        }
    }

    pub fn time(&self) -> Time {
        self.now.time
    }

    pub fn after(&self, delay: Duration) -> Time {
        self.now.time + delay
    }

    /// A time between `low` and `high` times `delay` from now.
    pub fn after_about(&mut self, delay: Duration, low: f64, high: f64) -> Time {
        self.now.time + delay.mul_f64(low + (high - low) * self.rng.f64())
    }

    pub fn touch(&mut self, key: Key) {
        self.touched.iter_mut().for_each(|touched| _ = touched.insert(key));
    }

    pub fn is_fresh(&self, id: Timestamp, window: Duration) -> bool {
        id.is_within(window, self.now.wall) && self.floor.is_none_or(|floor| id.is_after(floor))
    }

    pub fn on_wall_clock(&self, time: Time) -> u64 {
        self.now
            .wall
            .0
            .wrapping_add(Timestamp::from_unix(time.0).since(Timestamp::from_unix(self.now.time.0)).cast_unsigned())
    }

    /// Converts a wall time; `None` if it is past. Capped at the longest lifetime, in case the clock was set back.
    pub fn ahead(&self, wall: u64) -> Option<Time> {
        let units = u64::try_from(Timestamp(wall).since(self.now.wall)).ok()?;
        Some(self.after(Duration::from_millis(units / ((1 << 32) / 1000)).min(crate::time::seconds(u16::MAX))))
    }

    pub fn random(&mut self) -> u64 {
        self.rng.u64(..)
    }

    pub fn act(&mut self, action: Action) {
        self.outbox.push(action);
    }

    pub fn send_frame(&mut self, interface: InterfaceId, frame: Frame) {
        self.act(Action::Frame(interface, frame));
    }

    pub fn send_udp(&mut self, from: IpAddr, to: impl Into<SocketAddr>, data: Vec<u8>) {
        self.act(Action::Udp { from, via: None, to: to.into(), data });
    }

    /// The forwarding changes, and then the messages that were waiting for them.
    pub fn drain_after(&mut self, mut changes: Vec<Action>) -> Vec<Action> {
        changes.append(&mut self.outbox);
        changes
    }

    /// Counts a message that changed nothing, and logs it unless the log is being flooded.
    pub fn reject(&mut self, why: Rejection, what: fmt::Arguments<'_>) {
        *self.stats.rejected.entry(why).or_default() += 1;
        let notable = !matches!(why, Rejection::Unsolicited | Rejection::RateLimited);
        let level = if notable && self.log_limit.allow(self.now.time) { log::Level::Warn } else { log::Level::Debug };
        log::log!(level, "{}: {what}", why.name());
    }

    /// Whether the rate limit allows an answer now to a message that may be forged.
    pub fn may_deny(&mut self) -> bool {
        let allowed = self.denials.allow(self.now.time);
        if !allowed {
            self.reject(Rejection::RateLimited, format_args!("a denial is not sent"));
        }
        allowed
    }

    pub fn count_reply(&mut self, role: &'static str, code: Code) {
        *self.stats.registrations.entry((role, code)).or_default() += 1;
    }
}
