//! The node's side of a registration (RFC 5944 §3.6, RFC 6275 §11.7).

use std::time::Duration;

use roamcast_wire::auth::{Between, Keys};
use roamcast_wire::extension::{Extensions, Trailer, UdpTunnelRequest};
use roamcast_wire::link::{Frame, Packet};
use roamcast_wire::registration::{Code, Flags, Reply, Request};
use roamcast_wire::{Memberships, PORT};

use super::attachments::{Attachments, Grant, HomeAgent};
use super::discovery::MoveDetector;
use super::groups::Groups;
use super::history::History;
use super::keepalive::Keepalive;
use super::point::Point;
use crate::config::{MulticastPath, NodeConfig};
use crate::context::Context;
use crate::replay::HOME_LIFETIME;
use crate::time::{Identifications, seconds};
use crate::{Action, InterfaceId, RateLimit, Rejection, Time};

/// RFC 5944 §3.6.3.
const FIRST_RETRANSMISSION: Duration = Duration::from_secs(1);
const MAX_RETRANSMISSION: Duration = Duration::from_secs(8);
/// The most requests that are sent without delay, each of which corrects what the one before was denied for.
const CORRECTED_ATTEMPTS: u32 = 3;
/// A home agent whose clock is this close refused an identification for its order, not for its time.
const CLOCKS_AGREE: Duration = Duration::from_secs(2);
/// Up to this offset either may be the cause: RFC 5944 §5.7.1's default window, plus a denial's rounding of a second.
const CLOCKS_MAY_AGREE: Duration = Duration::from_secs(8);

/// What the requests of all attachments have in common.
pub(super) struct Requests {
    pub port: u16,
    /// RFC 5944 §3.6.3: one request a second on average.
    pub rate: RateLimit,
    pub ids: Identifications,
    /// The sequence number of the last binding update.
    sequence: u16,
    /// The home agent has accepted one of the requests, and so refuses any that is earlier.
    was_accepted: bool,
}

impl Requests {
    pub fn new(port: u16) -> Self {
        let rate = RateLimit::new(Duration::from_secs(1), 60);
        Self { port, rate, ids: Identifications::default(), sequence: 0, was_accepted: false }
    }
}

/// The state that requests and replies read and change.
pub(super) struct Registration<'a> {
    pub cx: &'a mut Context,
    pub config: &'a NodeConfig,
    pub detectors: &'a mut [MoveDetector],
    pub attachments: &'a mut Attachments,
    pub groups: &'a mut Groups,
    pub history: &'a mut History,
    pub requests: &'a mut Requests,
}

impl Registration<'_> {
    pub fn send_requests(&mut self) {
        let now = self.cx.time();
        // A request that ends the other bindings goes first, lest it end one that was just made.
        let mut order: Vec<usize> = (0..self.attachments.list.len()).collect();
        order.sort_by_key(|position| !self.attachments.list[*position].alone);
        for position in order {
            let others_away = self
                .attachments
                .list
                .iter()
                .enumerate()
                .any(|(other, attachment)| other != position && !attachment.is_home());
            let attachment = &mut self.attachments.list[position];
            if attachment.next_request.is_none_or(|due| due > now) {
                continue;
            }
            if attachment.is_home() && others_away {
                // Deregistering would end the other attachment's binding, whose request says the node is also at home.
                attachment.next_request = None;
                attachment.handoff_since = None;
                attachment.trying_since = None;
            } else if self.requests.rate.allow(now) {
                let backoff = (FIRST_RETRANSMISSION * (1 << attachment.attempts.min(8))).min(MAX_RETRANSMISSION);
                attachment.attempts += 1;
                attachment.next_request = Some(self.cx.after_about(backoff, 1.0, 1.2));
                let has_failed = now - *attachment.trying_since.get_or_insert(now) >= FIRST_RETRANSMISSION;
                if (has_failed || attachment.attempts > CORRECTED_ATTEMPTS) && !attachment.is_home() {
                    attachment.fall_back(now, self.config, &self.groups.joined());
                }
                let Some(terms) = self.detectors.get(attachment.interface.0).map(MoveDetector::terms) else { continue };
                let limit = terms.max_lifetime.min(attachment.max_lifetime);
                let lifetime = if attachment.is_home() { 0 } else { self.config.lifetime.min(limit) };
                let simultaneous = others_away && !attachment.alone;
                self.send_request(position, lifetime, simultaneous);
            }
        }
    }

    /// Ends every binding, without waiting for a reply.
    pub fn deregister(&mut self) {
        for position in 0..self.attachments.list.len() {
            if self.attachments.list[position].is_bound() {
                self.send_request(position, 0, false);
            }
        }
    }

    pub fn receive_reply(&mut self, interface: InterfaceId, message: &[u8]) {
        let (reply, trailer) = match Reply::parse(message) {
            Ok((reply, Ok(trailer))) => (reply, trailer),
            Ok((_, Err(error))) | Err(error) => {
                return self.cx.reject(Rejection::Malformed, format_args!("registration reply: {error}"));
            }
        };
        let open = self.attachments.list.iter().enumerate().find_map(|(position, attachment)| {
            let (request, sent) = attachment.outstanding.filter(|_| attachment.interface == interface)?;
            (request.id.fraction() == reply.id.fraction() && request.home_address == reply.home_address)
                .then_some((position, request, sent))
        });
        let Some((position, request, sent)) = open else {
            return self.cx.reject(Rejection::Unsolicited, format_args!("a reply answers no open request"));
        };
        let foreign = self.foreign_security(self.attachments.list[position].point);
        if foreign.is_some_and(|security| !security.verifies(trailer.mobile_foreign.as_ref()))
            || !reply.code.is_from_foreign_agent() && !self.config.security.verifies(trailer.mobile_home.as_ref())
        {
            let what = format_args!("a reply with {} has another key, SPI or algorithm than this node", reply.code);
            return self.cx.reject(Rejection::Authentication, what);
        }
        self.cx.count_reply("node", reply.code);
        // RFC 6275 §10.3.2: that status only says that there was no binding to end.
        let was_unbound =
            reply.code == Code::HA_UNKNOWN_ADDRESS && request.lifetime == 0 && request.home_address.is_ipv6();
        if reply.code.is_accepted() || was_unbound {
            self.accepted(position, &request, sent, &reply, trailer);
        } else {
            self.denied(position, &request, &reply);
        }
    }

    fn send_request(&mut self, position: usize, lifetime: u16, simultaneous: bool) {
        let config = self.config;
        let point = self.attachments.list[position].point;
        let home_address = config.home_address.addr();
        let colocated = matches!(point, Point::Colocated { .. });
        let mut flags = Flags::empty();
        let nai = config.nai.as_ref().map(|nai| nai.as_bytes().into());
        let mut extensions = Extensions { nai, ..Extensions::default() };
        flags.set(Flags::DECAPSULATES, colocated);
        // The groups are listed at home too, so that the home agent can bridge its own join.
        let is_staying = lifetime != 0 || matches!(point, Point::Home { .. });
        let lists_groups = self.attachments.list[position].lists_groups(config);
        if config.receive == Some(MulticastPath::Local) {
            // Without a list, the home agent would ask through the tunnel.
            extensions.groups = Some(Memberships::new());
        } else if lists_groups && is_staying {
            extensions.groups = Some(self.groups.registered.clone());
            extensions.forwarders = self.history.forwarders(&self.groups.registered);
        }
        if config.replay.is_some() && is_staying {
            extensions.replay = config.replay;
            extensions.replay_groups = (!lists_groups).then(|| self.groups.registered.clone());
        }
        if lifetime != 0 {
            extensions.stay = self.history.predictor.predict(config);
            flags.set(Flags::SIMULTANEOUS, simultaneous);
            flags.set(Flags::BROADCAST, config.home_scope);
            flags.set(Flags::REVERSE_TUNNEL, self.asks_for_reverse_tunnel(position));
            extensions.plain_host = self.attachments.list[position].has_fallen_back && !colocated;
            extensions.at_home = self.attachments.is_at_home();
            extensions.udp_tunnel_request =
                (colocated && home_address.is_ipv4()).then(|| UdpTunnelRequest::new(config.force_udp));
        }
        let care_of = point.care_of().unwrap_or(home_address);
        let id = self.requests.ids.next(self.cx.now.wall);
        self.requests.sequence = self.requests.sequence.wrapping_add(1);
        let home_agent = config.home_agent;
        let sequence = self.requests.sequence;
        let own_address = home_address.is_ipv6().then(|| point.own_address().unwrap_or(home_address));
        let request = Request { flags, lifetime, home_address, home_agent, care_of, id, sequence, own_address };
        let mut data = request.emit(&extensions, Some(&config.security));
        self.foreign_security(point).inspect(|security| security.sign(Between::MobileForeign, &mut data));

        let attachment = &mut self.attachments.list[position];
        attachment.outstanding = Some((request, self.cx.time()));
        attachment.last_id = Some(id);
        attachment.has_called_for_tree = extensions.stay.join == Some(true);
        let from = (own_address.unwrap_or(home_address), self.requests.port);
        let interface = attachment.interface;
        let packet = match point {
            Point::Foreign { agent, .. } => Ok(Packet::udp(from, (agent, PORT), data)),
            _ if home_address.is_ipv6() => Packet::binding(&data),
            Point::Home { .. } => Ok(Packet::udp(from, (home_agent, PORT), data)),
            Point::Colocated { care_of, .. } => {
                let via = Some(interface);
                let to = (home_agent, PORT).into();
                return self.cx.act(Action::Udp { from: care_of, via, to, data });
            }
        };
        if let (Ok(packet), Some(router)) = (packet, point.router()) {
            self.cx.send_frame(interface, Frame::unicast(attachment.own_addresses.0, router, packet));
        }
    }

    /// Routers at a co-located address would take the home address for a spoofed source.
    fn asks_for_reverse_tunnel(&self, position: usize) -> bool {
        let attachment = &self.attachments.list[position];
        let detector = self.detectors.get(attachment.interface.0);
        let is_offered = detector.is_none_or(|detector| detector.terms().offers_reverse_tunnel);
        let is_colocated = matches!(attachment.point, Point::Colocated { .. });
        attachment.corrected_reverse_tunnel.unwrap_or(is_colocated || self.config.reverse_tunnel && is_offered)
    }

    fn accepted(&mut self, position: usize, request: &Request, sent: Time, reply: &Reply, trailer: Trailer<'_>) {
        let now = self.cx.time();
        let joined = self.groups.joined();
        let attachment = &mut self.attachments.list[position];
        // A change made while the request was outstanding needs another request at once.
        let outdated = attachment.attempts == 0;
        self.requests.was_accepted = true;
        attachment.outstanding = None;
        attachment.trying_since = None;
        attachment.is_in_doubt = false;
        attachment.denial = None;
        attachment.end_fallback(now);
        attachment.has_reverse_tunnel = request.flags.contains(Flags::REVERSE_TUNNEL);
        if self.detectors.get_mut(attachment.interface.0).is_some_and(|detector| detector.confirm(self.cx)) {
            self.detectors.iter_mut().for_each(MoveDetector::forget_failures);
        }
        if let Some(since) = attachment.handoff_since.take() {
            self.cx.act(Action::Handoff(now - since));
            self.history.keep_only(&Memberships::new());
        }
        // An agent that gets the groups from anywhere else says so next.
        self.history.assume_missing(&self.groups.registered, self.config.home_agent);
        let lifetime = seconds(reply.lifetime.min(request.lifetime));
        attachment.expires = (request.lifetime != 0).then(|| sent + lifetime);
        if attachment.is_bound() {
            attachment.watch.restart(now);
        }
        attachment.keepalive =
            trailer.extensions.udp_tunnel_reply.map(|reply| Keepalive::new(now, reply.keepalive, attachment.index));
        if !outdated {
            // Renewing halfway leaves time for retransmissions.
            attachment.next_request = attachment.expires.map(|_| sent + (lifetime / 2).max(FIRST_RETRANSMISSION / 2));
            if trailer.extensions.replay.is_some() {
                attachment.next_request.get_or_insert(sent + HOME_LIFETIME / 3);
            }
            attachment.attempts = 0;
            attachment.alone = false;
        }
        // A roamcast home agent answers a list with its scope, which is never empty.
        let is_ignored =
            request.lifetime != 0 && attachment.lists_groups(self.config) && trailer.extensions.scope.is_empty();
        attachment.is_list_ignored |= is_ignored;
        attachment.report(now, self.config, &joined);
        self.attachments.replay = trailer.extensions.replay.map(|replay| Grant { replay, round_trip: now - sent });
        // A second binding is roamcast's own extension in IPv6.
        let keeps_one = reply.code == Code::ACCEPTED_ALONE && request.home_address.is_ipv4()
            || is_ignored && request.home_address.is_ipv6();
        if keeps_one {
            self.attachments.home_agent = HomeAgent::SingleBinding;
        } else if is_ignored {
            self.attachments.home_agent = self.attachments.home_agent.max(HomeAgent::Standard);
        }
        if request.lifetime != 0 {
            self.groups.scope = trailer.extensions.scope;
            self.groups.are_routes_stale = true;
        }
        if !request.flags.contains(Flags::SIMULTANEOUS) {
            let ended = self
                .attachments
                .list
                .iter_mut()
                .filter(|other| !other.is_home() && other.last_id.is_some_and(|id| request.id.is_after(id)));
            ended.for_each(|other| other.register_again(now));
        }
    }

    /// The request stays open: anyone on the link could have sent a foreign agent's denial.
    fn denied(&mut self, position: usize, request: &Request, reply: &Reply) {
        let now = self.cx.now;
        let attachment = &mut self.attachments.list[position];
        log::warn!("registration {} denied with {}", attachment.point, reply.code);
        attachment.denial = Some(reply.code);
        let has_tunnel = request.flags.contains(Flags::REVERSE_TUNNEL);
        // Only one correction is made, since the two agents may contradict each other.
        let may_correct = attachment.corrected_reverse_tunnel.is_none() && request.home_address.is_ipv4();
        match reply.code {
            Code::HA_IDENTIFICATION_MISMATCH => {
                attachment.outstanding = None;
                if !reply.id.is_within(CLOCKS_AGREE, request.id) {
                    if self.requests.was_accepted && reply.id.is_within(CLOCKS_MAY_AGREE, request.id) {
                        self.requests.ids.converge(now.wall, reply.id);
                    } else {
                        self.requests.ids.resynchronise(now.wall, reply.id);
                    }
                }
            }
            Code::FA_LIFETIME_TOO_LONG if (1..request.lifetime).contains(&reply.lifetime) => {
                attachment.max_lifetime = reply.lifetime
            }
            // RFC 3024 §4.1.2.
            Code::FA_REVERSE_TUNNEL_UNAVAILABLE | Code::HA_REVERSE_TUNNEL_UNAVAILABLE if may_correct && has_tunnel => {
                attachment.corrected_reverse_tunnel = Some(false)
            }
            Code::FA_REVERSE_TUNNEL_REQUIRED | Code::HA_REVERSE_TUNNEL_REQUIRED if may_correct && !has_tunnel => {
                attachment.corrected_reverse_tunnel = Some(true)
            }
            Code::HA_TOO_MANY_BINDINGS if request.flags.contains(Flags::SIMULTANEOUS) => {
                self.attachments.home_agent = HomeAgent::SingleBinding
            }
            code => {
                // Another agent would not reach the home agent either, and the binding may still work.
                let is_final = code.is_from_foreign_agent() && !(attachment.is_bound() && code.is_unreachable());
                if let Some(detector) = self.detectors.get_mut(attachment.interface.0).filter(|_| is_final) {
                    detector.give_up(now.time, self.config);
                }
                return;
            }
        }
        attachment.trying_since = None;
        // The cause is corrected, so the next attempt need not wait, unless the last correction did not help.
        if attachment.attempts < CORRECTED_ATTEMPTS {
            attachment.next_request = Some(now.time);
        }
    }

    fn foreign_security(&self, point: Point) -> Option<&Keys> {
        let Point::Foreign { care_of, .. } = point else { return None };
        self.config.foreign_agents.get(&care_of)
    }
}
