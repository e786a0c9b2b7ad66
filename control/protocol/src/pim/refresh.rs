//! State Refresh, which keeps prunes and asserts in place without flooding (§4.5).

use std::net::IpAddr;
use std::time::Duration;

use roamcast_wire::pim::{Message, Metric, StateRefresh};

use super::entry::{Claim, Tree};
use super::types::TreeTimer;
use crate::{InterfaceId, Rejection};

impl Tree<'_> {
    /// A datagram on the RPF interface (§4.5.2).
    pub fn originate(&mut self, ttl: u8) {
        let Some(interval) = self.router.config.state_refresh.filter(|_| self.is_directly_connected()) else { return };
        self.entry.refresh.ttl = self.entry.refresh.ttl.max(ttl);
        if !self.is_running(TreeTimer::StateRefresh) {
            self.set(TreeTimer::StateRefresh, interval);
        }
    }

    pub fn stop_originating(&mut self) {
        self.entry.refresh.ttl = 0;
        self.cancel(TreeTimer::StateRefresh);
    }

    pub fn send_own_refresh(&mut self) {
        let config = self.router.config;
        let (Some(period), Some(interval)) = (config.state_refresh, config.refresh_seconds()) else { return };
        let Some(interface) = self.rpf_interface().and_then(|id| self.router.interfaces.get(&id)) else { return };
        // An IPv6 interface's own address is link-local, and would mean nothing further down.
        let beside_source = interface.prefixes.iter().find(|prefix| prefix.contains(&self.key.source));
        let originator = beside_source.map_or(interface.address, |prefix| prefix.addr());
        self.set(TreeTimer::StateRefresh, period);
        self.entry.refresh.round = (self.entry.refresh.round + 1) % 3;
        self.spread(StateRefresh {
            group: self.key.group,
            source: self.key.source,
            originator,
            metric: Metric::INFINITE,
            mask_len: 0,
            ttl: self.entry.refresh.ttl,
            prune_indicator: false,
            prune_now: self.entry.refresh.round == 0,
            assert_override: false,
            interval,
        });
    }

    /// §4.5.1. Prune Now and Assert Override are for older routers, and are not heeded (§4.7.10).
    pub fn receive_refresh(&mut self, id: InterfaceId, from: IpAddr, refresh: StateRefresh) {
        self.receive_claim(id, Claim { metric: refresh.metric, address: from }, assert_time(&refresh));
        // The claim may just have made its sender RPF'(S).
        self.review_upstream();
        if !self.is_rpf_neighbour(id, from) {
            return;
        }
        self.keep_alive();
        self.receive_prune_indicator(refresh.prune_indicator);
        // Counting from the last refresh forwarded, not received, keeps a flood of refreshes from stopping them all.
        let now = self.cx.time();
        if self.entry.refresh.forwarded.is_some_and(|last| now - last < self.router.config.refresh_limit) {
            return self
                .cx
                .reject(Rejection::RateLimited, format_args!("a state refresh from {from} is not forwarded"));
        }
        self.entry.refresh.forwarded = Some(now);
        if refresh.ttl > 1 {
            self.spread(StateRefresh { ttl: refresh.ttl - 1, ..refresh });
        }
    }

    /// Sends a State Refresh downstream, with the fields that describe this router and each interface filled in.
    fn spread(&mut self, refresh: StateRefresh) {
        let Some(route) = self.entry.route else { return };
        let outgoing: Vec<InterfaceId> = self.router.with_neighbours().filter(|id| self.may_forward(*id)).collect();
        for id in outgoing {
            if self.router.is_refresh_capable(id) {
                self.renew_prune(id);
            }
            self.renew_win(id, assert_time(&refresh));
            let copy = StateRefresh {
                metric: self.own_metric(id),
                mask_len: route.prefix_len,
                prune_indicator: self.is_pruned(id),
                assert_override: !self.entry.asserts.contains_key(&id),
                ..refresh
            };
            self.router.send(id, None, Message::StateRefresh(copy));
        }
    }
}

/// How long a State Refresh keeps an assert in force (§4.6.4.1).
fn assert_time(refresh: &StateRefresh) -> Duration {
    Duration::from_secs(3 * u64::from(refresh.interval.max(1)))
}
