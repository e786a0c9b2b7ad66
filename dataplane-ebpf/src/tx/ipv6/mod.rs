//! The headers that IPv6's copies get.

pub mod encap;
pub mod fragment;
pub mod readdress;
