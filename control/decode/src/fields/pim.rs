//! PIM dense mode.

use roamcast_wire::pim::{GroupSet, Message};
use serde_json::{Value, json};

use super::values::list;

pub(super) fn message(message: &Message) -> Value {
    let group =
        |set: &GroupSet| json!({ "group": set.group, "joined": list(&set.joined), "pruned": list(&set.pruned) });
    match message {
        Message::Hello(hello) => json!({
            "holdtime": hello.holdtime,
            "propagation_delay_ms": hello.lan_prune_delay.map(|delay| delay.propagation_delay),
            "override_interval_ms": hello.lan_prune_delay.map(|delay| delay.override_interval),
            "generation_id": hello.generation_id,
            "refresh_interval": hello.state_refresh,
            "addresses": list(&hello.addresses),
        }),
        Message::JoinPrune(lists) | Message::Graft(lists) | Message::GraftAck(lists) => json!({
            "upstream_neighbour": lists.upstream_neighbour,
            "holdtime": lists.holdtime,
            "groups": list(lists.groups.iter().map(group)),
        }),
        Message::Assert(assert) => json!({
            "group": assert.group,
            "sender": assert.source,
            "preference": assert.metric.preference,
            "metric": assert.metric.metric,
        }),
        Message::StateRefresh(refresh) => json!({
            "group": refresh.group,
            "sender": refresh.source,
            "originator": refresh.originator,
            "preference": refresh.metric.preference,
            "metric": refresh.metric.metric,
            "mask_len": refresh.mask_len,
            "ttl": refresh.ttl,
            "prune_indicator": refresh.prune_indicator,
            "prune_now": refresh.prune_now,
            "assert_override": refresh.assert_override,
            "refresh_interval": refresh.interval,
        }),
    }
}
