//! The extensions that set up a tunnel in UDP (RFC 3519 §3.1 and §3.2).

use crate::reader::Error;

pub(crate) const REQUEST: u8 = 144;
pub(crate) const REPLY: u8 = 44;
const FORCED: u8 = 0x80;
const THROUGH_AGENT: u8 = 0x40;
/// The lowest reply code that declines.
const DECLINED: u8 = 64;

/// The sender can tunnel in UDP.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct UdpTunnelRequest {
    /// The tunnel is to run in UDP even where no NAT is seen.
    pub forced: bool,
    /// The `R` flag: a co-located address registers through a foreign agent.
    pub through_agent: bool,
    /// The IP protocol inside the tunnel. Zero leaves it to the request's `M` and `G` flags.
    pub encapsulation: u8,
}

/// The home agent will tunnel in UDP.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct UdpTunnelReply {
    /// The node has forced UDP.
    pub forced: bool,
    /// Seconds between keepalives; zero leaves it to the node.
    pub keepalive: u16,
}

impl UdpTunnelRequest {
    pub const IP_IN_UDP: u8 = 4;

    /// A node's request for IP in UDP, straight to its home agent.
    pub fn new(forced: bool) -> Self {
        Self { forced, through_agent: false, encapsulation: Self::IP_IN_UDP }
    }

    /// `None` for a form that is not understood, which is skipped (§3.1.3).
    pub(crate) fn parse(data: &[u8]) -> Option<Self> {
        let [0, _, flags, encapsulation, 0, 0] = *data else { return None };
        Some(Self { forced: flags & FORCED != 0, through_agent: flags & THROUGH_AGENT != 0, encapsulation })
    }

    pub fn emit(self, out: &mut Vec<u8>) {
        let flags = if self.forced { FORCED } else { 0 } | if self.through_agent { THROUGH_AGENT } else { 0 };
        out.extend([REQUEST, 6, 0, 0, flags, self.encapsulation, 0, 0]);
    }
}

impl UdpTunnelReply {
    /// `None` if the home agent declines.
    pub(crate) fn parse(data: &[u8]) -> Result<Option<Self>, Error> {
        let [0, code, flags, _, high, low] = *data else { return Err(Error::Invalid("UDP tunnel reply")) };
        Ok((code < DECLINED)
            .then_some(Self { forced: flags & FORCED != 0, keepalive: u16::from_be_bytes([high, low]) }))
    }

    pub(crate) fn emit(self, out: &mut Vec<u8>) {
        out.extend([REPLY, 6, 0, 0, if self.forced { FORCED } else { 0 }, 0]);
        out.extend(self.keepalive.to_be_bytes());
    }

    /// Writes the reply that declines a tunnel in UDP.
    pub fn emit_declined(out: &mut Vec<u8>) {
        out.extend([REPLY, 6, 0, DECLINED, 0, 0, 0, 0]);
    }
}
