//! A member of a cluster that serves no address. It follows the serving member's bindings and subscriptions, and keeps
//! their forwarding ready, so that a takeover does not take longer with their number.
//!
//! It sends nothing before [`Event::Claim`]. What would run out for want of an answer is kept until the agent serves.

use std::time::Duration;

use super::home::Home;
use super::peer::{self, Peers};
use super::routing;
use super::shared::Shared;
use crate::stored::Key;
use crate::time::{earliest, seconds};
use crate::{Action, Event, Time};

/// Whether a standby follows the records of this key. It gets the others when it takes over.
pub fn is_followed(key: Key) -> bool {
    matches!(key, Key::Node(_) | Key::Subscription(..))
}

/// Whether a standby acts on the event.
pub(super) fn heeds(event: &Event) -> bool {
    matches!(
        event,
        Event::Follow(_)
            | Event::Claim
            | Event::Provision(_)
            | Event::Interface(..)
            | Event::Listeners(_)
            | Event::Traffic(..)
    )
}

/// Reports every group on the uplinks, once.
pub(super) fn join(Shared { cx, config, links, groups, .. }: &mut Shared) {
    groups.reporters.values_mut().for_each(|reporter| reporter.restart(cx.time()));
    links.report_upstream(cx, config.family(), groups);
}

/// Returns the reports of [`join`], and the groups' new forwarding.
pub(super) fn poll(shared: &mut Shared) -> Vec<Action> {
    keep_subscriptions(shared);
    let mut actions = shared.cx.drain_after(Vec::new());
    actions.extend(routing::review_groups(shared));
    let Shared { cx, config, links, groups, peers, .. } = shared;
    links.report_upstream(cx, config.family(), groups);
    actions.extend(cx.drain_after(Vec::new()).into_iter().filter(|action| matches!(action, Action::Measure(_))));
    *peers = Peers::new(cx.now.wall, config.peer_timeout);
    (cx.stats.tree_joins, cx.stats.tree_leaves) = (0, 0);
    actions
}

pub(super) fn deadline(home: &Home, shared: &Shared) -> Option<Time> {
    earliest([home.bindings.next_expiry(), shared.groups.deadline()])
}

/// Starts all that a standby has left undone.
pub(super) fn take_over(home: &mut Home, shared: &mut Shared) {
    /// The queries follow the reports that bring the streams back.
    const QUERY_DELAY: Duration = Duration::from_millis(100);
    keep_subscriptions(shared);
    home.bindings.renew_reports(shared, QUERY_DELAY);
    let Shared { cx, config, links, groups, peers, .. } = shared;
    *peers = Peers::new(cx.now.wall, config.peer_timeout);
    groups.repeat_requests(cx);
    for (id, state) in links.restart(cx.time(), config) {
        routing::set_interface(shared, id, Some(&state));
    }
}

/// The peers renew their subscriptions at the member that serves, which stores no renewal.
fn keep_subscriptions(shared: &mut Shared) {
    shared.groups.subscriptions_kept_until = shared.cx.after(seconds(peer::LIFETIME));
}
