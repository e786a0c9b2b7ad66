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
    /// The latest advertisement, and until when it holds.
    heard: Option<(Advertisement, Time)>,
    /// When to solicit next, and how many more times.
    solicitation: Option<(Time, u8)>,
}

impl LocalRouter {
    pub fn look_for(&mut self, now: Time) {
        self.solicitation = Some((now, SOLICITATIONS));
    }

    pub fn hear(&mut self, now: Time, advertisement: Advertisement) {
        // A daemon that stops sends a last advertisement without a router lifetime.
        let has_stopped = advertisement.lifetime == 0 && self.current(now).is_some_and(|known| known.lifetime != 0);
        let held = seconds(held_for(&advertisement));
        // Some daemons' periodic advertisements do not loop back to their own host.
        self.solicitation = (!has_stopped).then(|| (now + held / 2, SOLICITATIONS));
        self.heard = Some((advertisement, if has_stopped { now } else { now + held }));
    }

    /// The daemon's advertisement with what remains of each lifetime.
    pub fn current(&self, now: Time) -> Option<Advertisement> {
        let (heard, until) = self.heard.as_ref().filter(|(_, until)| *until > now)?;
        let age = held_for(heard).saturating_sub((*until - now).as_secs_f64().ceil() as u16);
        let mut current = Advertisement { lifetime: heard.lifetime.saturating_sub(age), ..heard.clone() };
        for prefix in &mut current.prefixes {
            for lifetime in [&mut prefix.valid, &mut prefix.preferred] {
                *lifetime = if *lifetime == u32::MAX { u32::MAX } else { lifetime.saturating_sub(age.into()) };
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

/// The seconds for which an advertisement holds. That of a router that is no default router holds for the longest
/// interval between two (RFC 4861 §6.2.1).
fn held_for(advertisement: &Advertisement) -> u16 {
    if advertisement.lifetime == 0 { 1800 } else { advertisement.lifetime }
}
