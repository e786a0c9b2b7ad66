//! Clusters, with Debian's etcd and keepalived.

mod faults;
mod pair;
mod setups;
