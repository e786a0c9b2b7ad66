//! Outages of a node's link, and the replays that make up for them.

mod broadcast;
mod limits;
mod outages;
mod places;
