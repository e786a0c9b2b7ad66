//! The point of attachment in use, and why a link gives none that works.

use std::net::IpAddr;

use roamcast_wire::Family;

use super::router::Router;
use crate::Time;
use crate::node::point::Point;

#[derive(Clone, Copy)]
pub(super) struct Choice {
    pub point: Point,
    /// The address of the point's router.
    pub router: Option<IpAddr>,
    /// Another program has configured the care-of address.
    pub is_borrowed: bool,
    /// A registration through the point has been accepted, and none has failed since.
    pub works: bool,
    pub standing: Standing,
}

/// The least is preferred. Of points that have failed, the one that did so longest ago is tried again first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Standing {
    Sound,
    /// No registration succeeds through the point, for which the home agent may be to blame.
    Failed(Time),
    /// The point's router or home agent does not answer on the link.
    Gone(Time),
}

impl Choice {
    pub fn uses(&self, router: &Router) -> bool {
        (self.router, self.point.router()) == (Some(router.address), Some(router.mac))
    }

    /// At home the default router may be another than the one that advertises the home prefix.
    pub fn depends_on(&self, router: &Router) -> bool {
        self.uses(router)
            || matches!(self.point, Point::Home { router: default, .. } if default == Some(router.address))
    }
}

/// What is wrong with a link that is up, if anything is.
pub(super) fn obstacle(family: Family, routers: &[Router], choice: Option<Choice>) -> Option<String> {
    let in_use = choice.and_then(|choice| routers.iter().find(|router| choice.uses(router)));
    if let Some(router) = in_use.filter(|router| !router.is_reachable()) {
        return Some(format!("the router {} does not answer", router.address));
    }
    // An address from another program may be left over from another link, until it has been seen to work.
    if choice.is_some_and(|choice| choice.works || !choice.is_borrowed || family == Family::V4) {
        return None;
    }
    let has_prefix = routers.iter().flat_map(|router| router.prefixes.values()).any(|prefix| prefix.formed.is_some());
    match routers.iter().find(|router| router.is_gateway()) {
        _ if family == Family::V4 => {
            Some("no foreign agent advertises, and the interface has no address with a route to the home agent".into())
        }
        None => Some("no default router advertises".into()),
        Some(_) if has_prefix => None,
        Some(Router { address, .. }) => Some(format!(
            "{address} advertises no usable prefix, which is a /64 open to autoconfiguration, and no address from \
             DHCPv6 works"
        )),
    }
}
