//! Another daemon on this host, such as radvd, that sends router advertisements on a link.
//!
//! Hosts take the two daemons for one router, and go by the last advertisement that they heard (RFC 4861 §6.3.4). So
//! the agent repeats the other's flags, prefixes and what is left of its lifetimes, and thereby changes nothing in them.

use std::time::Duration;

use roamcast_wire::discovery::{Advertisement, Discovery};
use roamcast_wire::nd;

use crate::context::Context;
use crate::time::seconds;
use crate::{Action, InterfaceId, Time};

/// A router may delay its answer by half a second (RFC 4861 §6.2.6).
pub(super) const ANSWER_TIME: Duration = Duration::from_millis(600);
/// RFC 4861 §10.
const SOLICITATIONS: u8 = 3;
const SOLICITATION_INTERVAL: Duration = Duration::from_secs(4);

#[derive(Default)]
pub(crate) struct LocalRouter {
    /// The latest advertisement, and when its router lifetime ends.
    heard: Option<(Advertisement, Time)>,
    /// When to solicit next, and how many more times.
    solicitation: Option<(Time, u8)>,
}

impl LocalRouter {
    pub fn look_for(&mut self, now: Time) {
        self.solicitation = Some((now, SOLICITATIONS));
    }

    pub fn hear(&mut self, now: Time, advertisement: Advertisement) {
        let lifetime = seconds(advertisement.lifetime);
        // Some daemons' periodic advertisements do not loop back to their own host.
        self.solicitation = (!lifetime.is_zero()).then(|| (now + lifetime / 2, SOLICITATIONS));
        self.heard = Some((advertisement, now + lifetime));
    }

    /// The daemon's advertisement with what remains of each lifetime. `None` unless it makes this host a default router.
    pub fn current(&self, now: Time) -> Option<Advertisement> {
        let (heard, until) = self.heard.as_ref().filter(|(_, until)| *until > now)?;
        let mut current = heard.clone();
        current.lifetime = (*until - now).as_secs_f64().ceil() as u16;
        let age = u32::from(heard.lifetime.saturating_sub(current.lifetime));
        for prefix in &mut current.prefixes {
            for lifetime in [&mut prefix.valid, &mut prefix.preferred] {
                *lifetime = if *lifetime == u32::MAX { u32::MAX } else { lifetime.saturating_sub(age) };
            }
        }
        Some(current)
    }

    pub fn poll(&mut self, cx: &mut Context, link: InterfaceId) {
        if let Some((_, left)) = self.solicitation.take_if(|(due, _)| *due <= cx.time()) {
            cx.act(Action::SolicitLocalRouter(link));
            self.solicitation = (left > 1).then(|| (cx.after(SOLICITATION_INTERVAL), left - 1));
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        self.solicitation.map(|(due, _)| due)
    }

    pub fn to_stored(&self, cx: &Context) -> Option<(Vec<u8>, u64)> {
        let (heard, until) = self.heard.as_ref()?;
        Some((nd::emit_discovery(&Discovery::Advertisement(heard.clone())), cx.on_wall_clock(*until)))
    }

    pub fn restore(&mut self, cx: &Context, message: &[u8], until: u64) {
        self.heard = nd::parse_router_advertisement(message).zip(cx.ahead(until));
    }
}
