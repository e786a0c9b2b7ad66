//! The outcome of deciding about a packet.

use core::num::NonZeroU32;

use roamcast_abi::{GroupCounters, Outputs, Reason};

/// Why a packet is not forwarded.
///
/// One integer and not an enum with fields: the compiler leaves a variant's unused field undefined
/// and may still move it about, which the verifier refuses.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Stop(NonZeroU32);

impl Stop {
    /// It is not roamcast's, or not this hook's.
    pub const PASS: Self = Self(NonZeroU32::MIN);
    /// The controller is to have it until its source is known.
    pub const HOLD: Self = Self(NonZeroU32::MIN.saturating_add(16));
    /// The kernel must not get it, but it is no drop: the controller has it, or it is held, or it is a spare copy.
    pub const CONSUMED: Self = Self(NonZeroU32::MIN.saturating_add(Self::DROPPED));
    const COUNTED: u32 = 2;
    const DROPPED: u32 = 4;

    /// It is left to the host's stack, and the reason is counted.
    #[inline(always)]
    pub fn decline(reason: Reason) -> Self {
        Self(Self::PASS.0 | Self::COUNTED | (reason as u32) << 8)
    }

    #[inline(always)]
    pub fn drop(reason: Reason) -> Self {
        Self(Self::decline(reason).0 | Self::DROPPED)
    }

    /// The same reason, but the host's stack still gets the packet.
    #[inline(always)]
    pub fn but_kept(self) -> Self {
        Self(Self::PASS.0 | self.0.get() & !Self::DROPPED)
    }

    /// An outcome as the plain integer that an exported function must return.
    #[inline(always)]
    pub fn encode(outcome: Result<(), Self>) -> u32 {
        outcome.map_or_else(|stop| stop.0.get(), |()| 0)
    }

    #[inline(always)]
    pub fn decode(outcome: u32) -> Result<(), Self> {
        NonZeroU32::new(outcome).map_or(Ok(()), |stop| Err(Self(stop)))
    }

    #[inline(always)]
    pub fn is_drop(self) -> bool {
        self.0.get() & Self::DROPPED != 0
    }

    /// The number of the reason that is counted, if one is.
    #[inline(always)]
    pub fn reason(self) -> Option<u32> {
        if self.0.get() & Self::COUNTED != 0 { Some(self.0.get() >> 8) } else { None }
    }

    #[inline(always)]
    pub fn count(self, bytes: u32) {
        if let Some(counter) = self.reason().and_then(crate::maps::drops) {
            counter.add(bytes);
        }
    }
}

/// The copies to make of a datagram. Fields that name a hop are zero for none.
#[repr(C)]
#[derive(Clone, Copy, Default)]
pub struct Delivery {
    /// Hops that get a copy with `direct_ttl`: unicast, or a mobile source's way home.
    pub direct: [u32; 2],
    /// The group's outputs, which get a copy with `ttl`.
    pub outputs: Outputs,
    /// The hop that the datagram came by, which gets no copy.
    pub arrived_by: u32,
    /// The link whose scope the datagram belongs to.
    pub scope: u32,
    /// The group's slot, or zero.
    pub slot: u32,
    pub direct_ttl: u8,
    pub ttl: u8,
    /// Non-zero if the host's stack gets the packet too.
    pub keep: u16,
}

impl Delivery {
    #[inline(always)]
    pub fn send_to(&mut self, hops: [u32; 2]) -> Result<(), Stop> {
        self.direct = hops;
        Ok(())
    }

    #[inline(always)]
    pub fn group_counters(&self) -> Option<&'static mut GroupCounters> {
        if self.slot == 0 { None } else { crate::maps::group_counters(self.slot) }
    }
}
