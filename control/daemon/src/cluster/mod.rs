//! Agents that stand in for each other: etcd holds their state, and keepalived moves their addresses.
//!
//! | Part | Job | Thread |
//! |---|---|---|
//! | [`member`], [`mirror`], [`outbox`] | The records to take over with; messages that wait for etcd | The event loop |
//! | [`holder`], [`rival`], [`uplink`], [`duty`] | Whether to serve an address that the host holds; the dataplane's fence | Its own |
//! | [`session`], [`claim`] | Reads and writes [`etcd`], whose keys are in [`layout`] | Its own |

mod claim;
mod duty;
mod etcd;
mod holder;
mod layout;
mod member;
mod mirror;
mod outbox;
mod rival;
mod session;
mod state;
mod uplink;

pub(crate) use self::holder::Duty;
pub(crate) use self::member::{Member, Status};
pub(crate) use self::mirror::Mirror;
pub(crate) use self::state::News;
pub(crate) use self::uplink::Uplink;
