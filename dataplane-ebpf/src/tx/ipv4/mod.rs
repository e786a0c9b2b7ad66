//! The headers that IPv4's copies get.

pub mod encap;
pub mod fragment;
