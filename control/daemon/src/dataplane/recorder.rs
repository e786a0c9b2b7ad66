//! The ring through which the programs hand over datagrams for replay.

use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use anyhow::Result;
use aya::maps::{Array, Map, MapData, RingBuf};
use aya_obj::generated::bpf_map_type;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use nix::time::ClockId;
use roamcast_abi::{Record, Recorder as Word};
use roamcast_protocol::{Datagram, Event, Recorded};
use roamcast_wire::reassembly::Reassembly;

use super::maps::inner_maps::InnerMaps;
use super::programs::Programs;
use crate::clock::{Arrivals, Clock};

/// How long the programs go on diverting datagrams to a controller that has stopped reading them.
const LEASE: Duration = Duration::from_millis(1500);

pub(crate) struct Recorder {
    outer: InnerMaps,
    /// The ring is made when the first group needs it.
    ring: Option<RingBuf<MapData>>,
    /// Stands for the ring among the descriptors that the event loop waits on, from before there is one.
    epoll: Epoll,
    words: Array<MapData, u64>,
    arrivals: Arrivals,
    reassembly: Reassembly,
    unrecorded: u64,
    /// The diverted datagrams that have been read, and those that the programs know to be dealt with.
    diverted: u64,
    settled: u64,
}

impl Recorder {
    pub(super) fn new(programs: &mut Programs) -> Result<Self> {
        Ok(Self {
            outer: InnerMaps::take(programs, "RECORDINGS")?,
            ring: None,
            epoll: Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?,
            words: programs.take("RECORDER")?,
            arrivals: Arrivals::default(),
            reassembly: Reassembly::default(),
            unrecorded: 0,
            diverted: 0,
            settled: 0,
        })
    }

    pub(super) fn open(&mut self) -> Result<()> {
        if self.ring.is_none() {
            let kind = bpf_map_type::BPF_MAP_TYPE_RINGBUF as u32;
            let definition = aya_obj::Map::new_from_params(kind, 0, 0, Record::RING_BYTES, 0);
            let data = MapData::create(definition, "RECORDING", None)?;
            self.outer.set(0, &data)?;
            let ring: RingBuf<MapData> = Map::RingBuf(data).try_into()?;
            self.epoll.add(&ring, EpollEvent::new(EpollFlags::EPOLLIN | EpollFlags::EPOLLET, 0))?;
            self.ring = Some(ring);
            self.renew_lease();
        }
        Ok(())
    }

    /// Puts what has been recorded before the other `events`, since it may have waited longer. It takes no more than a ring's worth, however fast that fills.
    pub fn read(&mut self, clock: Clock, events: &mut Vec<Event>) {
        let Some(ring) = &mut self.ring else { return };
        self.arrivals.follow(clock);
        let mut recorded = Vec::new();
        let mut bytes = 0;
        while bytes < Record::RING_BYTES as usize
            && let Some(entry) = ring.next()
        {
            bytes += entry.len();
            let Some((record, packet)) = Record::read(&entry) else { continue };
            let at = self.arrivals.next(Duration::from_nanos(record.at_ns));
            self.diverted += u64::from(record.is_diverted != 0);
            let Some((packet, is_diverted)) = self.reassembly.push(at.0, packet, record.is_diverted != 0) else {
                continue;
            };
            let datagram = Datagram::new(at, packet);
            recorded.extend(datagram.map(|datagram| Recorded { datagram, lane: record.lane as u8, is_diverted }));
        }
        if bytes > 0 {
            events.insert(0, Event::Recorded(recorded));
            let total = self.words.get(&Word::UNRECORDED, 0).unwrap_or(self.unrecorded);
            let new = total - std::mem::replace(&mut self.unrecorded, total);
            events.extend((new > 0).then_some(Event::Unrecorded(new)));
        }
    }

    /// Tells the programs that the state machine has dealt with all that has been read.
    pub fn settle(&mut self) {
        if self.settled != self.diverted && self.words.set(Word::SETTLED, self.diverted, 0).is_ok() {
            self.settled = self.diverted;
        }
    }

    pub fn renew_lease(&mut self) {
        if let (Some(_), Ok(now)) = (&self.ring, ClockId::CLOCK_MONOTONIC_COARSE.now()) {
            let until = (Duration::from(now) + LEASE).as_nanos() as u64;
            self.words
                .set(Word::ALIVE_UNTIL_NS, until, 0)
                .unwrap_or_else(|error| log::error!("cannot hold datagrams: {error}"));
        }
    }

    /// Takes in the programs' wake-up, so that the next is noticed.
    pub fn acknowledge(&self) {
        let _ = self.epoll.wait(&mut [EpollEvent::empty()], EpollTimeout::ZERO);
    }
}

/// The programs may stay attached, with nobody to read what they divert.
impl Drop for Recorder {
    fn drop(&mut self) {
        let _ = self.words.set(Word::ALIVE_UNTIL_NS, 0, 0);
    }
}

impl AsFd for Recorder {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.epoll.0.as_fd()
    }
}
