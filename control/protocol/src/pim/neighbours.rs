//! What a change of interfaces or neighbours means for the entries (§4.3).

use std::net::IpAddr;

use roamcast_wire::Mac;
use roamcast_wire::pim::{FOREVER, Hello};

use super::router::{MAX_ADDRESSES, Neighbour};
use super::table::Table;
use super::types::{PimInterface, Timer};
use crate::context::Context;
use crate::time::seconds;
use crate::{InterfaceId, Rejection};

pub(super) fn set_interface(table: &mut Table, cx: &mut Context, id: InterfaceId, new: Option<PimInterface>) {
    let new = new.map(|mut new| {
        new.prefixes.retain(|prefix| prefix.addr().is_ipv4() == new.address.is_ipv4());
        new
    });
    match (table.router.interfaces.get_mut(&id), new) {
        (None, None) => return,
        (Some(old), Some(new)) if old.address == new.address => {
            if old.prefixes == new.prefixes {
                return;
            }
            old.prefixes = new.prefixes;
            table.router.trigger_hello(cx, id);
        }
        (_, new) => {
            table.router.restart(cx, id, new);
            table.update_all(cx, |tree| tree.forget_interface(id));
        }
    }
    table.review_routes(cx);
}

/// §4.3.2 to §4.3.4.
pub(super) fn receive_hello(
    table: &mut Table,
    cx: &mut Context,
    id: InterfaceId,
    from: IpAddr,
    mac: Mac,
    mut hello: Hello,
) {
    if from.is_unspecified() || from.is_multicast() || mac.is_group() {
        return cx.reject(Rejection::Malformed, format_args!("a PIM hello from {from} at {mac}"));
    }
    if hello.holdtime == 0 {
        return lose_neighbour(table, cx, id, from);
    }
    let Some(interface) = table.router.interfaces.get_mut(&id) else { return };
    let known = interface.neighbours.get(&from).map(|neighbour| &neighbour.hello);
    if known.is_none() && interface.neighbours.len() >= table.router.config.max_neighbours {
        return cx.reject(Rejection::TableFull, format_args!("no room for the PIM neighbour {from}"));
    }
    hello.addresses.truncate(MAX_ADDRESSES);
    hello.addresses.shrink_to_fit();
    let fresh = known.is_none_or(|known| known.generation_id != hello.generation_id);
    let renumbered = known.is_some_and(|known| known.addresses != hello.addresses);
    match hello.holdtime {
        FOREVER => table.router.timers.cancel(Timer::NeighbourLiveness(id, from)),
        holdtime => table.router.timers.set(Timer::NeighbourLiveness(id, from), cx.after(seconds(holdtime))),
    }
    interface.neighbours.insert(from, Neighbour { mac, hello });
    if fresh {
        table.router.trigger_hello(cx, id);
        table.update_all(cx, |tree| tree.neighbour_started(id, from));
    } else if renumbered {
        table.update_all(cx, |tree| tree.prefer_neighbour());
    }
}

pub(super) fn lose_neighbour(table: &mut Table, cx: &mut Context, id: InterfaceId, address: IpAddr) {
    if table.router.interfaces.get_mut(&id).and_then(|interface| interface.neighbours.remove(&address)).is_some() {
        table.router.timers.cancel(Timer::NeighbourLiveness(id, address));
        table.update_all(cx, |tree| tree.neighbour_lost(id, address));
    }
}
