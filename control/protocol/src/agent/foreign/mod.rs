//! The foreign agent. [`relay`] passes each [`request`] that [`admission`] allows on to its home agent. It is
//! [`pending`] until the reply, and those that are accepted make [`visitors`].

mod admission;
mod handover;
mod pending;
mod relay;
mod request;
mod visitors;

pub(super) use self::handover::HandedGroup;
pub(super) use self::relay::Foreign;
pub(super) use self::request::Sender;
