//! Runs the [`super::holder`], and keeps the dataplane's fence open for as long as that allows.
//!
//! It has a thread of its own, so that neither a busy event loop nor a large read from etcd closes the fence.

use std::time::Duration;

use roamcast_linux::netlink::Netlink;
use roamcast_wire::Family;

use super::holder::{Duty, FENCE};
use super::rival::{Holding, RivalWatch};
use super::state::{News, Shared};
use super::uplink::NeighbourSocket;

const INTERVAL: Duration = Duration::from_millis(20);
/// The uplink is watched only while etcd has not answered for this long.
const SILENCE: Duration = Duration::from_millis(150);

pub(super) fn run(shared: &Shared, mut netlink: Netlink) {
    let mut received = None;
    let mut neighbours = Neighbours::default();
    while !shared.lock().is_stopping {
        let uplink = {
            let state = shared.lock();
            let is_silent = state.holder.silence(shared.clock.now().time) >= SILENCE;
            state.uplink.filter(|_| is_silent && state.holder.duty != Duty::StandingBy)
        };
        let count = uplink.and_then(|uplink| netlink.link_at(uplink.ifindex).ok()).map(|link| link.received_packets);
        let has_traffic = std::mem::replace(&mut received, count).zip(count).is_some_and(|(old, new)| old != new);
        decide(shared, has_traffic, neighbours.rivals.has_rival());
        neighbours.listen(shared);
    }
}

#[derive(Default)]
struct Neighbours {
    socket: Option<NeighbourSocket>,
    rivals: RivalWatch,
    /// This process knows whether another holder came later: it has seen its host without the address, or has asked.
    knows_order: bool,
}

impl Neighbours {
    /// Waits for the next decision, which a frame on the uplink brings forward.
    fn listen(&mut self, shared: &Shared) {
        let uplink = shared.lock().uplink;
        let wanted = uplink.and_then(|uplink| Some((Family::of(uplink.own?.1), uplink.ifindex)));
        self.socket.take_if(|socket| Some(socket.ifindex) != wanted.map(|(_, ifindex)| ifindex));
        if let (None, Some((family, ifindex))) = (&self.socket, wanted) {
            let socket = NeighbourSocket::open(family, ifindex);
            self.socket = socket.inspect_err(|error| log::debug!("cannot listen on the uplink: {error}")).ok();
        }
        let frames = self.socket.as_ref().map(|socket| socket.receive(INTERVAL)).unwrap_or_else(|| {
            std::thread::sleep(INTERVAL);
            Vec::new()
        });

        let (address, holds_none) = {
            let state = shared.lock();
            (state.holder.duty.address(), state.held.is_empty())
        };
        self.knows_order |= uplink.is_some() && holds_none;
        let (own, now) = (uplink.and_then(|uplink| uplink.own), shared.clock.now().time);
        let (Some(socket), Some(address), Some((mac, link_address))) = (&self.socket, address, own) else {
            return self.rivals.stand_by(now, &shared.config.addresses, &frames);
        };
        let own = Holding { address, mac, link_address };
        if !std::mem::replace(&mut self.knows_order, true) {
            socket.send(&own.probe(None));
        }
        frames.iter().filter_map(|frame| self.rivals.hear(now, own, frame)).for_each(|answer| socket.send(&answer));
        self.rivals.poll(now, own).inspect(|probe| socket.send(probe));
    }
}

fn decide(shared: &Shared, has_traffic: bool, has_rival: bool) {
    let mut state = shared.lock();
    let now = shared.clock.now().time;
    if has_traffic {
        state.holder.note_traffic(now);
    }
    state.holder.has_rival = has_rival;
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
