//! Notices when the streams in the home agent's tunnel stop, which may mean that the home agent has gone.
//!
//! The node then renews its registration early. If that goes unanswered, it falls back to the link.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use roamcast_wire::Memberships;

use crate::context::Context;
use crate::forwarding::LANES;
use crate::silence::Patience;
use crate::{Action, Time};

/// A stream that has brought nothing for this long is reason to ask the home agent.
const SILENCE: Duration = Duration::from_secs(1);

/// The watch on one attachment's tunnel.
#[derive(Default)]
pub(super) struct TunnelWatch {
    streams: BTreeMap<IpAddr, (Stream, Patience)>,
    next_measurement: Option<Time>,
}

#[derive(Clone, Copy)]
enum Stream {
    /// Nothing has come since the link's and the tunnel's lane had these counts.
    Quiet([u64; 2]),
    /// The lanes' counts, and when the tunnel's last grew.
    Tunnelled([u64; 2], Time),
    /// The link brings the group, and so the agent there watches its feeds.
    OnLink,
}

impl TunnelWatch {
    /// Begins again after a registration, by which the groups or their way may have changed.
    pub fn restart(&mut self, now: Time) {
        self.streams.retain(|_, (stream, _)| !matches!(stream, Stream::OnLink));
        self.next_measurement.get_or_insert(now);
    }

    pub fn stop(&mut self) {
        self.streams.clear();
        self.next_measurement = None;
    }

    pub fn poll(&mut self, cx: &mut Context, groups: &Memberships) {
        if self.next_measurement.take_if(|due| *due <= cx.time()).is_none() {
            return;
        }
        self.streams.retain(|group, _| groups.contains_key(group));
        for group in groups.keys().filter(|group| !matches!(self.streams.get(group), Some((Stream::OnLink, _)))) {
            cx.act(Action::Measure(*group));
            self.next_measurement = Some(cx.after(Patience::WATCH));
        }
    }

    /// Takes in the counts of a group, for the attachment with this index. Returns whether its stream has stopped.
    pub fn measured(&mut self, now: Time, index: u8, group: IpAddr, counts: [u64; LANES]) -> bool {
        if self.next_measurement.is_none() {
            return false;
        }
        let counts @ [link, tunnel] = [0, 1].map(|side| counts[usize::from(2 * index + side)]);
        let (stream, patience) = self.streams.entry(group).or_insert((Stream::Quiet(counts), Patience::default()));
        match *stream {
            Stream::Quiet([_, before]) | Stream::Tunnelled([_, before], _) if tunnel != before => {
                *stream = Stream::Tunnelled(counts, now)
            }
            Stream::Quiet([before, _]) | Stream::Tunnelled([before, _], _) if link != before => {
                *stream = Stream::OnLink
            }
            Stream::Tunnelled(_, heard) if now - heard >= patience.wait(SILENCE) => {
                *stream = Stream::Quiet(counts);
                patience.note_pause();
                return true;
            }
            _ => {}
        }
        false
    }

    pub fn deadline(&self) -> Option<Time> {
        self.next_measurement
    }
}
