//! Runs the [`super::holder`], and keeps the dataplane's fence open for as long as that allows.
//!
//! It has a thread of its own, so that neither a busy event loop nor a large read from etcd closes the fence.

use std::time::Duration;

use roamcast_linux::netlink::Netlink;

use super::holder::{Duty, FENCE};
use super::state::{News, Shared};

const INTERVAL: Duration = Duration::from_millis(20);
/// The uplink is watched only while etcd has not answered for this long.
const SILENCE: Duration = Duration::from_millis(150);

pub(super) fn run(shared: &Shared, mut netlink: Netlink) {
    let mut received = None;
    while !shared.lock().is_stopping {
        let uplink = {
            let state = shared.lock();
            let is_silent = state.holder.silence(shared.clock.now().time) >= SILENCE;
            state.uplink.filter(|_| is_silent && state.holder.duty != Duty::StandingBy)
        };
        let count = uplink.and_then(|ifindex| netlink.link_at(ifindex).ok()).map(|link| link.received_packets);
        let has_traffic = std::mem::replace(&mut received, count).zip(count).is_some_and(|(old, new)| old != new);
        decide(shared, has_traffic);
        std::thread::sleep(INTERVAL);
    }
}

pub(super) fn decide(shared: &Shared, has_traffic: bool) {
    let mut state = shared.lock();
    let now = shared.clock.now().time;
    if has_traffic {
        state.holder.note_traffic(now);
    }
    let (old, is_informed, held) = (state.holder.duty, state.is_informed(), state.held.clone());
    state.holder.decide(now, &held, is_informed);
    let duty = state.holder.duty;
    let open_for = if state.may_forward(now) { FENCE } else { Duration::ZERO };
    if let Some(address) = duty.address().or(old.address()) {
        state.fences.iter_mut().for_each(|fence| fence.open(address, open_for));
    }
    if duty != old {
        if !matches!(duty, Duty::Serving(_)) {
            (state.claim, state.may_write) = (None, false);
            state.unsaved.clear();
        }
        shared.tell(News::Duty(duty));
        drop(state);
        shared.change(|_| ());
    }
}
