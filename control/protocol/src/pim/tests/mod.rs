mod asserts;
mod limits;
mod neighbours;
mod network;
mod prunes;
mod routes;

use std::net::IpAddr;

use roamcast_wire::pim::{GroupSet, Hello, JoinPrune, Message};

use self::network::Network;

/// LAN 0, router 1, LAN 1, router 2, LAN 2, router 3, LAN 3.
fn chain(net: &mut Network) {
    net.start(1, &[0, 1], None);
    net.start(2, &[1, 2], Some((1, 1, 10)));
    net.start(3, &[2, 3], Some((2, 2, 20)));
    net.begin();
}

/// Router 1 feeds LAN 1, from which routers 2 and 3 each serve the LAN of their number.
fn fork(net: &mut Network) {
    net.start(1, &[0, 1], None);
    net.start(2, &[1, 2], Some((1, 1, 10)));
    net.start(3, &[1, 3], Some((1, 1, 10)));
    net.begin();
}

/// Routers 2 and 3 both lead from LAN 1 to LAN 2, and 2 is the better. Router 4 routes through 3 and has a member.
fn diamond(net: &mut Network) {
    net.start(1, &[0, 1], None);
    net.start(2, &[1, 2], Some((1, 1, 10)));
    net.start(3, &[1, 2], Some((1, 1, 20)));
    net.start(4, &[2, 3], Some((2, 3, 30)));
    net.members(4, &[3]);
    net.begin();
}

fn hello(holdtime: u16) -> Message {
    Message::Hello(Hello { holdtime, ..Hello::default() })
}

fn prune(net: &Network, upstream_neighbour: IpAddr, holdtime: u16, pruned: Vec<IpAddr>) -> Message {
    let groups = vec![GroupSet { group: net.group(), joined: vec![], pruned }];
    Message::JoinPrune(JoinPrune { upstream_neighbour, holdtime, groups })
}
