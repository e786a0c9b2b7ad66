//! The locality paper's analysis of its own scheme and of MoM, to set beside the simulation.

use roamcast_protocol::config::Strategy;

use crate::parameters::{Layout, Mobility, Source};
use crate::scenario::Case;
use crate::trial::Measure;

#[derive(Clone, Copy, Debug)]
pub struct Formula {
    pub delay_ms: f64,
    pub message_cost: f64,
    /// With the datagrams of holds that run out unused, which the paper leaves out.
    pub full_message_cost: f64,
}

impl Formula {
    /// `None` unless the case has the paper's model, in which visited LANs are all alike and home to nobody.
    pub(crate) fn of(Case { parameters, settings, .. }: &Case) -> Option<Self> {
        let model =
            (parameters.layout, parameters.mobility, parameters.source, parameters.visit_homes, parameters.tree);
        if model != (Layout::Mesh, Mobility::Random, Source::Mobile, false, 0) || parameters.at_home == 1.0 {
            return None;
        }
        let rate = parameters.rate;
        let delay_ms = 1000.0 * parameters.delay.as_secs_f64();
        let stay = parameters.stay.as_secs_f64();
        let members =
            f64::from(parameters.nodes()) * (1.0 - parameters.at_home) / f64::from(parameters.lans - parameters.homes);
        let idle = stay / members;
        let locality = &settings.agent.locality;
        // The share of the time in which a LAN has a member, and the renewal periods in a second.
        let busy = 1.0 - (-members).exp();
        let renewals = (-members).exp() / idle;
        match settings.agent.strategy {
            Strategy::Mom => Some(Self {
                delay_ms: delay_ms * (3.0 - 2.0 * parameters.at_home),
                message_cost: rate * busy,
                full_message_cost: rate * busy,
            }),
            Strategy::Locality if locality.max_overhead.is_infinite() => {
                let hold = locality.hold_time(rate).as_secs_f64();
                let active = idle * ((stay + hold) / idle).exp_m1();
                let message_cost = rate * busy + renewals * locality.overhead(rate, idle);
                Some(Self {
                    delay_ms: delay_ms * (1.0 + locality.tunnel_time.as_secs_f64() / active),
                    message_cost,
                    full_message_cost: message_cost + renewals * rate * hold * (-hold / idle).exp(),
                })
            }
            _ => None,
        }
    }

    pub fn get(&self, measure: Measure) -> Option<f64> {
        match measure {
            Measure::DelayMs => Some(self.delay_ms),
            Measure::MessageCost => Some(self.message_cost),
            _ => None,
        }
    }
}
