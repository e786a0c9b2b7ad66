//! Which points of attachment the node uses: the best two of those that its interfaces have found.

use std::time::Duration;

use super::attachment::Attachment;
use super::discovery::{MoveDetector, ROUTER_ANSWER_TIME, Standing};
use super::groups::Groups;
use super::point::Point;
use crate::agent::Predictor;
use crate::config::NodeConfig;
use crate::context::Context;
use crate::stored::{Key, Record};
use crate::{InterfaceId, Time};

/// A point that has failed is not tried again sooner, lest the node alternate between two that deny it at once.
const RETRY_DELAY: Duration = Duration::from_secs(4);

#[derive(Default)]
pub(super) struct Attachments {
    /// The attachments in use, the preferred one first.
    pub list: Vec<Attachment>,
    /// The index and interface of the attachment that ended last.
    pub last_ended: Option<(u8, InterfaceId)>,
    /// The index that each interface had under the node's predecessor, until it is attached.
    inherited: Vec<(InterfaceId, u8)>,
    /// Until then the node waits for all inherited interfaces, since registering on one would end the other's binding.
    pub awaits_until: Option<Time>,
    pub home_agent: HomeAgent,
    /// The replay that the home agent's latest acceptance has granted.
    pub replay: Option<Grant>,
}

#[derive(Clone, Copy)]
pub(super) struct Grant {
    pub replay: Duration,
    /// The round trip of the registration.
    pub round_trip: Duration,
}

/// What the home agent's replies have shown of it.
#[derive(Clone, Copy, Default, PartialEq, PartialOrd, Eq, Ord)]
pub(super) enum HomeAgent {
    #[default]
    Capable,
    /// It supports none of roamcast's extensions, so any binding makes it answer for the node on the home link.
    Standard,
    /// It keeps only the latest binding.
    SingleBinding,
}

impl Attachments {
    /// Brings the attachments in line with what the interfaces have found.
    pub fn update(
        &mut self,
        cx: &mut Context,
        config: &NodeConfig,
        detectors: &mut [MoveDetector],
        groups: &mut Groups,
        predictor: &mut Predictor,
    ) {
        let is_awaited =
            self.inherited.iter().any(|(id, _)| detectors.get(id.0).is_some_and(MoveDetector::is_searching));
        self.awaits_until.take_if(|until| !is_awaited || *until <= cx.time());
        if self.awaits_until.is_some() {
            return;
        }
        let points = self.choose(config, detectors);
        if self.list.iter().map(|attachment| (attachment.interface, attachment.point)).eq(points.iter().copied()) {
            return;
        }

        groups.are_routes_stale = true;
        cx.touch(Key::Attachments);
        let now = cx.time();
        let was_at_home = self.is_at_home();
        let ended: Vec<Attachment> =
            self.list.extract_if(.., |old| !points.contains(&(old.interface, old.point))).collect();
        self.last_ended = ended.last().map(|old| (old.index, old.interface)).or(self.last_ended);
        ended.iter().for_each(|old| predictor.record(&config.prediction, now - old.since));
        let lost_binding = ended.iter().any(|old| !old.is_home());
        for kept in self.list.iter_mut().filter(|_| lost_binding) {
            kept.register_alone(now);
        }
        for (interface, point) in points {
            let Some(detector) = detectors.get_mut(interface.0) else { continue };
            if self.list.iter().all(|attachment| attachment.interface != interface) {
                let inherited =
                    self.inherited.extract_if(.., |(old, _)| *old == interface).last().map(|(_, index)| index & 1);
                let inherited = inherited.filter(|index| self.list.iter().all(|other| other.index != *index));
                let index = inherited.unwrap_or(self.next_index());
                let mut attachment = Attachment::new(
                    index,
                    interface,
                    point,
                    detector.own_addresses(config),
                    detector.searching_since(now),
                    now,
                );
                if let Some(Standing::Failed(failed)) = detector.standing() {
                    attachment.next_request = Some(now.max(failed + RETRY_DELAY));
                }
                attachment.has_fallen_back = !attachment.is_home() && ended.iter().any(|old| old.has_fallen_back);
                attachment.report(now, config, &groups.joined());
                log::info!("interface {} is {point}", interface.0 + 1);
                self.list.push(attachment);
            }
        }
        self.list.sort_by_key(|attachment| attachment.interface);
        if self.is_at_home() != was_at_home {
            self.list.iter_mut().for_each(|attachment| attachment.register_again(now));
        }
    }

    /// The points to use, in the order of their interfaces.
    fn choose(&self, config: &NodeConfig, detectors: &[MoveDetector]) -> Vec<(InterfaceId, Point)> {
        let found = |detector: &MoveDetector| Some((detector.standing()?, detector.interface, detector.point()?));
        let mut found: Vec<(Standing, InterfaceId, Point)> = detectors.iter().filter_map(found).collect();
        found.sort_by_key(|(standing, interface, _)| (*standing, *interface));
        let is_gone = |standing: Standing| matches!(standing, Standing::Gone(_));
        let has_other = found.first().is_some_and(|(best, ..)| !is_gone(*best));
        let mut points: Vec<(InterfaceId, Point)> = Vec::new();
        for (_, interface, point) in found.into_iter().filter(|(standing, ..)| !(has_other && is_gone(*standing))) {
            // The home agent tells bindings apart by their care-of address.
            if points.iter().all(|(_, other)| other.care_of() != point.care_of()) {
                points.push((interface, point));
            }
        }
        points.truncate(if config.simultaneous_bindings && self.home_agent != HomeAgent::SingleBinding {
            2
        } else {
            1
        });
        points.sort_by_key(|(interface, _)| *interface);
        if self.home_agent == HomeAgent::Standard && matches!(points.first(), Some((_, Point::Home { .. }))) {
            points.truncate(1);
        }
        points
    }

    /// The index for a new attachment. The dataplane expects the other index to repeat what was just received.
    pub fn next_index(&self) -> u8 {
        self.list
            .first()
            .map(|other| other.index)
            .or(self.last_ended.map(|(index, _)| index))
            .map_or(0, |index| 1 - index)
    }

    pub fn is_at_home(&self) -> bool {
        self.list.first().is_some_and(Attachment::is_home)
    }

    /// The attachment that the node sends by. Until one is registered, its packets would have a foreign source.
    pub fn primary(&self) -> Option<&Attachment> {
        let home = self.list.first().filter(|first| first.is_home());
        home.or_else(|| self.list.iter().find(|attachment| attachment.is_bound()))
    }

    pub fn record(&self) -> Record {
        let own = self.list.iter().map(|attachment| (attachment.interface, attachment.index));
        Record::Attachments(self.inherited.iter().copied().chain(own).collect())
    }

    pub fn restore(&mut self, now: Time, indices: Vec<(InterfaceId, u8)>) {
        self.awaits_until = (indices.len() > 1).then(|| now + ROUTER_ANSWER_TIME);
        self.inherited = indices;
    }
}
