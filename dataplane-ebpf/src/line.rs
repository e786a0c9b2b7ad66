//! Where the rest of a burst waits, once XDP's copies have filled the transmit ring.
//!
//! TC must not send it at once. That would overtake the copies which the kernel holds back until the poll
//! is over, and what empties the ring may need this very CPU. A program cannot keep a frame, so those that
//! wait go round through the kernel's backlog. The kernel polls the backlog and the devices in turn, for the
//! same number of frames each, so every round of a frame pays for one copy to leave the ring.
//!
//! They go round by way of the tap, where no capture of the interface sees them again and again. A frame's
//! `tc_index` holds its ticket and its mark the interface, so it finds its way back even if the line forgets it.
//!
//! The line is for bursts, and is slower than XDP. One that lasts is overload, and closes it for a while.

use aya_ebpf::bindings::BPF_F_INGRESS;
use aya_ebpf::helpers::bpf_redirect;
use aya_ebpf::programs::TcContext;
use roamcast_abi::Outputs;

use crate::{burst, clock, maps};

const PLACES: u32 = 256;
/// The frames of one poll. The ring is emptied by so many at a time.
const TURN: u32 = 64;
const LONGEST_BURST_MS: u64 = 100;
const CLOSED_MS: u64 = 1000;

const TICKETS: u32 = 0x400;
/// Added to the ticket of a frame that goes round, and of one on its way back. That one may meet the other
/// family's program first.
const GOING_ROUND: u32 = 0x7400;
const RETURNING: u32 = if cfg!(feature = "ipv6") { 0x7c00 } else { 0x7800 };

/// This CPU's waiting frames.
#[repr(C)]
pub struct Line {
    state: State,
    /// The oldest ticket, and the one to give out next.
    first: u32,
    next: u32,
    /// The most copies that may still be in the ring.
    in_ring: u32,
    /// Frames that have gone round since the first did, while there was room for it.
    passed: u32,
    /// When the state's time is up.
    until_ms: u64,
    places: [Place; PLACES as usize],
}

#[repr(u32)]
#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Idle,
    /// Until its last frame is being sent, no fan-out may pass it.
    Busy,
    Closed,
}

#[repr(C)]
#[derive(Clone, Copy)]
struct Place {
    copies: u32,
    ring: u32,
    /// The frame's own.
    mark: u32,
}

/// Whether XDP must leave fan-outs to TC, so that they keep their order.
#[inline(always)]
pub fn is_busy() -> bool {
    maps::line().is_some_and(|line| line.state == State::Busy && clock::coarse_ms() <= line.until_ms)
}

/// Whether the latest burst may go on.
#[inline(always)]
pub fn has_time() -> bool {
    maps::line().is_some_and(|line| line.state != State::Closed && clock::coarse_ms() <= line.until_ms)
}

/// The frames that are waiting still leave in their order.
#[inline(always)]
pub fn close() {
    if let Some(line) = maps::line() {
        line.close(clock::coarse_ms());
    }
}

/// Whether a fan-out must wait, in which case [`join`] follows. Those that XDP never sends do not.
#[inline(always)]
pub fn must_wait(outputs: &Outputs) -> bool {
    let (copies, ring) = (u32::from(outputs.count), u32::from(outputs.ring));
    outputs.devmap != Outputs::NO_XDP && (2..=ring).contains(&copies) && reserve(copies, ring).is_some()
}

#[inline(never)]
fn reserve(copies: u32, ring: u32) -> Option<()> {
    let (line, by_xdp, now) = (maps::line()?, burst::take_copies(), clock::coarse_ms());
    match line.state {
        State::Busy if now > line.until_ms || line.len() >= PLACES => {
            line.close(now);
            return None;
        }
        State::Busy => {}
        State::Closed if now <= line.until_ms => return None,
        _ if by_xdp == 0 => return None,
        _ => {
            (line.state, line.until_ms) = (State::Busy, now + LONGEST_BURST_MS);
            (line.first, line.passed, line.in_ring) = (line.next, 0, by_xdp + TURN);
        }
    }
    *line.place(line.next) = Place { copies, ring, mark: 0 };
    Some(())
}

#[inline(never)]
pub fn join(ctx: &TcContext, ifindex: u32, mark: u32) -> Option<i32> {
    let line = maps::line()?;
    let ticket = line.next % TICKETS;
    line.place(ticket).mark = mark;
    line.next = line.next.wrapping_add(1);
    Some(arrive_again(ctx, maps::settings().tap, GOING_ROUND + ticket, ifindex))
}

/// For a frame on the tap: sends it round once more, or back to where it arrived. `None` if it is not waiting.
#[inline(always)]
pub fn go_round(ctx: &TcContext, tc_index: u32, ifindex: u32) -> Option<i32> {
    let ticket = ticket(tc_index, GOING_ROUND)?;
    Some(match maps::line()?.advance(ticket) {
        Some(mark) => arrive_again(ctx, ifindex, RETURNING + ticket, mark),
        None => arrive_again(ctx, maps::settings().tap, tc_index, ifindex),
    })
}

/// Whether the frame has been through the line. Its copies do not take the ticket along.
#[inline(always)]
pub fn has_waited(ctx: &TcContext, tc_index: u32) -> bool {
    let Some(ticket) = ticket(tc_index, RETURNING) else { return false };
    // SAFETY: a writable field of the context.
    unsafe { (*ctx.skb.skb).tc_index = 0 };
    if let Some(line) = maps::line()
        && line.state == State::Busy
        && (ticket + 1) % TICKETS == line.next % TICKETS
    {
        line.state = State::Idle;
    }
    true
}

impl Line {
    /// Counts a frame's round. Returns its mark if it may leave.
    #[inline(always)]
    fn advance(&mut self, ticket: u32) -> Option<u32> {
        let ahead = ticket.wrapping_sub(self.first) % TICKETS;
        if ahead >= self.len() {
            return Some(0);
        }
        let Place { copies, ring, .. } = *self.place(self.first);
        self.in_ring = self.in_ring.saturating_sub(1);
        let has_room = self.in_ring == 0 || self.in_ring + copies <= ring;
        self.passed = if has_room && ahead != 0 { self.passed + 1 } else { 0 };
        // If all have passed and the first was not among them, the backlog has lost it.
        if !has_room || ahead != 0 && self.passed <= self.len() {
            return None;
        }
        (self.first, self.passed) = (self.first.wrapping_add(ahead + 1), 0);
        self.in_ring = self.in_ring.max(TURN) + copies;
        Some(self.place(ticket).mark)
    }

    #[inline(always)]
    fn close(&mut self, now_ms: u64) {
        (self.state, self.until_ms) = (State::Closed, now_ms + CLOSED_MS);
    }

    #[inline(always)]
    fn len(&self) -> u32 {
        self.next.wrapping_sub(self.first)
    }

    #[inline(always)]
    fn place(&mut self, ticket: u32) -> &mut Place {
        &mut self.places[(ticket % PLACES) as usize]
    }
}

#[inline(always)]
fn ticket(tc_index: u32, kind: u32) -> Option<u32> {
    Some(tc_index.wrapping_sub(kind)).filter(|ticket| *ticket < TICKETS)
}

#[inline(always)]
fn arrive_again(ctx: &TcContext, ifindex: u32, tc_index: u32, mark: u32) -> i32 {
    // SAFETY: writable fields of the context, and a helper that only notes where the frame goes.
    unsafe {
        ((*ctx.skb.skb).tc_index, (*ctx.skb.skb).mark) = (tc_index, mark);
        bpf_redirect(ifindex, BPF_F_INGRESS.into()) as i32
    }
}
