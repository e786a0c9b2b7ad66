//! The strategies, in a file for each paper.
//!
//! A strategy decides three things: the [`service`] that a visitor's home agent is asked for, the [`interest`] that the
//! visitor has in a group here, and [the feeds](State::choose) that serve those interests. When
//! those feeds are lost, the [`fallback`] is the same for all.

mod choice;
mod fallback;
pub(crate) mod locality;
pub(crate) mod mma;
mod mobile_ipv6;
pub(crate) mod mom;
pub(crate) mod prediction;

use std::net::IpAddr;

use roamcast_wire::extension::{Service, Stay};

pub(crate) use self::choice::{Choice, Inputs};
use crate::InterfaceId;
use crate::agent::multicast::interest::Interest;
use crate::config::{AgentConfig, Strategy};

/// What the strategies keep for one group.
#[derive(Default)]
pub(crate) struct State {
    pub mom: mom::Mom,
    pub mma: mma::Mma,
    pub locality: locality::Locality,
    fallback: fallback::Fallback,
}

impl State {
    /// Takes note of a visitor's home agent, which is asked where there is no other way.
    pub fn note_home_agent(&mut self, config: &AgentConfig, agent: IpAddr) {
        self.mma.set_last_resort(agent);
        if agent != config.address {
            self.fallback.note_home_agent(agent);
        }
    }

    pub fn choose(&mut self, inputs: Inputs<'_>, visits: &mut locality::Visits) -> Choice {
        let mut choice = self.choose_by_paper(inputs, visits);
        self.fallback.complete(inputs, &mut choice);
        choice
    }

    fn choose_by_paper(&mut self, inputs: Inputs<'_>, visits: &mut locality::Visits) -> Choice {
        let rule = match inputs.config.strategy_of(inputs.group) {
            Strategy::Mom | Strategy::Bidirectional => return self.mom.choose(inputs),
            Strategy::Mma | Strategy::Predictive => mma::rule(inputs),
            Strategy::Locality => self.locality.rule(inputs, visits),
            Strategy::Remote => mobile_ipv6::LOCAL_MEMBERSHIP,
        };
        self.mma.choose(inputs, rule, self.fallback.has_joined)
    }
}

pub(crate) fn service(strategy: Strategy) -> Option<Service> {
    match strategy {
        Strategy::Mom => Some(Service::Shared),
        Strategy::Bidirectional => mobile_ipv6::TUNNEL_SERVICE,
        Strategy::Remote | Strategy::Mma | Strategy::Predictive | Strategy::Locality => Some(Service::Local),
    }
}

/// `stay` is what the visitor's registration says of its stay.
pub(crate) fn interest(
    config: &AgentConfig,
    group: IpAddr,
    home_agent: IpAddr,
    link: InterfaceId,
    stay: Stay,
) -> Option<Interest> {
    Some(match config.strategy_of(group) {
        Strategy::Bidirectional => return None,
        Strategy::Mom => mom::interest(config, home_agent, link),
        Strategy::Predictive => Interest::Visitor { link, joins: prediction::calls_for_tree(config, stay) },
        Strategy::Remote | Strategy::Mma | Strategy::Locality => {
            Interest::Visitor { link, joins: stay.join == Some(true) }
        }
    })
}
