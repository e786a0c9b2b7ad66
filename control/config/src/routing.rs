//! The tables of the protocols that an agent runs with hosts and with other routers.

use std::time::Duration;

use roamcast_protocol::config::{AgentConfig, MembershipConfig};
use roamcast_protocol::{InterfaceId, PimConfig};
use roamcast_wire::Family;
use roamcast_wire::membership::Version;

use crate::check::{Fault, duration, fault, millis, number, only_in, seconds};
use crate::file::{self, Membership, Pim};
use crate::values::{Preset, Routing, Value};

const PROXY: &str = "this agent is a proxy; add routing = \"pim-dm\" to [agent]";

/// `sources` is the limit on PIM's entries.
pub(crate) fn apply(table: &file::Agent, sources: usize, agent: &mut AgentConfig) -> Result<(), Fault> {
    let family = agent.family();
    let membership = only_in(Family::V4, family, &table.igmp)?.or(only_in(Family::V6, family, &table.mld)?);
    agent.membership = membership.unwrap_or(&Membership::default()).build(family)?;
    agent.pim = match (table.routing.map(|routing| routing.0), &table.pim) {
        (Some(Routing::PimDense), Some(pim)) => Some(pim.get_ref().build(sources)?),
        (Some(Routing::PimDense), None) => Some(Pim::default().build(sources)?),
        (_, Some(pim)) => return Err(fault(pim, PROXY)),
        (_, None) => None,
    };
    for ((id, link), roles) in (1..).map(InterfaceId).zip(&table.link).zip(&agent.links) {
        match &link.pim {
            Some(pim) if agent.pim.is_none() => return Err(fault(pim, PROXY)),
            // Any visitor could pass for a router, and have every source flooded to it.
            pim if !pim.as_ref().map_or(!roles.foreign, |pim| *pim.get_ref()) => _ = agent.passive.insert(id),
            _ => {}
        }
    }
    Ok(())
}

impl Membership {
    fn build(&self, family: Family) -> Result<MembershipConfig, Fault> {
        let is_mobile = self.preset.is_some_and(|preset| preset.0 == Preset::Mobile);
        let default = if is_mobile { MembershipConfig::mobile() } else { MembershipConfig::default() };
        let query_interval = duration(&self.query_interval, default.query_interval, seconds(1)..=seconds(31_744))?;
        let response = default.query_response_interval.min(query_interval / 2);
        let latest = family.pick(3, 2);
        Ok(MembershipConfig {
            version: match latest - number(&self.version, latest, 1..=latest)? {
                0 => Version::V3,
                1 => Version::V2,
                _ => Version::V1,
            },
            robustness: number(&self.robustness, default.robustness.into(), 1..=7)? as u8,
            query_interval,
            query_response_interval: duration(
                &self.query_response_interval,
                response,
                millis(100)..=query_interval - millis(100),
            )?,
            last_member_interval: duration(
                &self.last_member_interval,
                default.last_member_interval,
                millis(100)..=seconds(25),
            )?,
            only_querier_forwards: self.only_querier_forwards.unwrap_or(default.only_querier_forwards),
        })
    }
}

impl Pim {
    /// The upper bounds are what the messages can carry.
    fn build(&self, max_sources: usize) -> Result<PimConfig, Fault> {
        let default = PimConfig::default();
        let holdtime =
            |value: &Option<Value<Duration>>, default: Duration| duration(value, default, seconds(4)..=seconds(65_534));
        let prune_holdtime = holdtime(&self.prune_time, default.prune_holdtime)?;
        // A refresh must come before the prune that it keeps up has run out.
        let refresh = default.state_refresh.unwrap_or_default().min(prune_holdtime / 3);
        let refresh =
            duration(&self.state_refresh_interval, refresh, seconds(1)..=seconds(255).min(prune_holdtime / 2))?;
        Ok(PimConfig {
            hello_period: duration(&self.hello_interval, default.hello_period, seconds(1)..=seconds(18_000))?,
            triggered_hello_delay: duration(
                &self.triggered_hello_delay,
                default.triggered_hello_delay,
                millis(1)..=seconds(60),
            )?,
            override_interval: duration(&self.override_interval, default.override_interval, millis(10)..=seconds(65))?,
            propagation_delay: duration(&self.propagation_delay, default.propagation_delay, millis(1)..=seconds(32))?,
            prune_holdtime,
            graft_retry: duration(&self.graft_retry, default.graft_retry, millis(50)..=seconds(60))?,
            assert_time: holdtime(&self.assert_time, default.assert_time)?,
            source_lifetime: holdtime(&self.source_lifetime, default.source_lifetime)?,
            state_refresh: self.state_refresh.unwrap_or(true).then_some(refresh),
            max_sources,
            ..default
        })
    }
}
