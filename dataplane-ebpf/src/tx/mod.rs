//! The last step: sending the copies.
//!
//! [`xdp`] redirects a single frame at once, and leaves more to the [`queue`] and its [`broadcast`]s. [`tc`] clones the
//! packet for each output. Both write the headers of [`copy`], and cut what is too big as [`fragment`] says.

pub mod broadcast;
mod copy;
pub mod fragment;
#[cfg_attr(not(feature = "ipv6"), path = "ipv4/mod.rs")]
#[cfg_attr(feature = "ipv6", path = "ipv6/mod.rs")]
pub mod ip;
mod offload;
pub mod queue;
pub mod refusals;
pub mod tc;
pub mod xdp;
