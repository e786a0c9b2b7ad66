//! The foreign agent. [`relay`] passes each [`request`] on to its home agent, and those that are accepted make
//! [`visitors`].

mod handover;
mod relay;
mod request;
mod visitors;

pub(super) use self::handover::HandedGroup;
pub(super) use self::relay::Foreign;
pub(super) use self::request::Sender;
