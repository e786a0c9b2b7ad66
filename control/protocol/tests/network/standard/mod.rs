//! One agent, and the requests and replies that nodes and agents of other makes may send it.

mod foreign_agent;
mod home_agent;
mod lone_agent;
mod udp_tunnels;
