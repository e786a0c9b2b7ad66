//! The first byte of each message on port 434.

pub const REQUEST: u8 = 1;
pub const REPLY: u8 = 3;
/// RFC 3519 §3.3.
pub const TUNNEL_DATA: u8 = 4;
/// RFC 4064 §3; see [`crate::peer`].
pub const EXPERIMENTAL: u8 = 255;
/// The version of the messages between agents.
pub(crate) const VERSION: u8 = 1;
/// The kinds of message between agents that carry a relayed binding update or acknowledgement.
pub(crate) const RELAYED_UPDATE: u8 = 4;
pub(crate) const RELAYED_ACKNOWLEDGEMENT: u8 = 5;
/// The kind of all messages of [`crate::replay`].
pub(crate) const REPLAY: u8 = 6;

/// A message's type, with IPv6's relayed requests and replies given the numbers of IPv4's.
pub fn of(message: &[u8]) -> Option<u8> {
    match message {
        [EXPERIMENTAL, _, _, RELAYED_UPDATE, ..] => Some(REQUEST),
        [EXPERIMENTAL, _, _, RELAYED_ACKNOWLEDGEMENT, ..] => Some(REPLY),
        _ => message.first().copied(),
    }
}

pub fn is_replay(message: &[u8]) -> bool {
    matches!(message, [EXPERIMENTAL, _, _, REPLAY, ..])
}
