//! What the programs tell the controller.

use crate::{Address, Mac};

/// Something the controller should know at once; an entry of the `NOTICES` ring.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Notice {
    pub group: Address,
    pub source: Address,
    /// For [`Notice::FAILOVER`] the standby's term, for [`Notice::TOO_BIG`] the MTU, and otherwise the interface.
    pub subject: u32,
    pub kind: u32,
    /// Who put the datagram on the link.
    pub mac: Mac,
    pub ttl: u16,
}

impl Notice {
    pub const FAILOVER: u32 = 1;
    pub const OTHER_ROUTER: u32 = 2;
    /// A sample for PIM.
    pub const DATAGRAM: u32 = 3;
    /// The same, of a source that has no entry. The datagram itself follows through the tap.
    pub const NEW_SOURCE: u32 = 4;
    /// An IPv6 datagram does not fit a link. The entry goes on with up to [`Notice::QUOTED`] bytes of it.
    pub const TOO_BIG: u32 = 5;

    /// As much as an ICMPv6 error can hold (RFC 4443 §3.2).
    pub const QUOTED: usize = 1232;

    /// An entry of the ring, as the controller finds it.
    pub fn read(bytes: &[u8]) -> Option<Self> {
        // SAFETY: there are enough bytes, and any are a valid notice.
        (bytes.len() >= size_of::<Self>()).then(|| unsafe { bytes.as_ptr().cast::<Self>().read_unaligned() })
    }
}
