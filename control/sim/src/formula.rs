//! The locality paper's analysis of its own scheme and of MoM, to set beside the simulation.

use roamcast_protocol::config::Strategy;

use crate::measure::Measure;
use crate::parameters::{Layout, Mobility, Source};
use crate::scenario::Case;

/// The paper's figures for a case. A figure that the case's model does not give is NaN.
#[derive(Clone, Copy, Debug)]
pub struct Formula {
    pub delay_ms: f64,
    pub message_cost: f64,
    /// The message cost including the datagrams of holds that run out unused, which the paper leaves out.
    pub full_message_cost: f64,
    pub home_message_cost: f64,
}

impl Formula {
    /// `None` unless the case has the paper's model. In its Fig. 5 and 7 the visited LANs are home to nobody, and in
    /// its Fig. 6 the homes are visited too.
    pub(crate) fn of(case @ Case { parameters, .. }: &Case) -> Option<Self> {
        let model = (parameters.layout, parameters.mobility, parameters.source, parameters.tree);
        if model != (Layout::Mesh, Mobility::Random, Source::Mobile, 0) || parameters.at_home == 1.0 {
            return None;
        }
        let away = f64::from(parameters.nodes_per_home) * (1.0 - parameters.at_home);
        if !parameters.visit_homes {
            return Self::for_members(
                case,
                away * f64::from(parameters.homes) / f64::from(parameters.lans - parameters.homes),
            );
        }
        let visitors = away * f64::from(parameters.homes - 1) / f64::from(parameters.lans - 1);
        let visited = Self::for_members(case, visitors + f64::from(parameters.nodes_per_home) * parameters.at_home)?;
        // Under MoM a home agent stays on the tree for its nodes, wherever they are.
        let is_mom = case.settings.agent.strategy == Strategy::Mom;
        let home_message_cost = if is_mom { parameters.rate } else { visited.message_cost };
        Some(Self { delay_ms: f64::NAN, message_cost: f64::NAN, full_message_cost: f64::NAN, home_message_cost })
    }

    pub fn get(&self, measure: Measure) -> Option<f64> {
        let figure = match measure {
            Measure::DelayMs => self.delay_ms,
            Measure::MessageCost => self.message_cost,
            Measure::HomeMessageCost => self.home_message_cost,
            _ => f64::NAN,
        };
        figure.is_finite().then_some(figure)
    }

    /// The figures for a LAN that is home to nobody, and has `members` members on average: the paper's n.
    fn for_members(Case { parameters, settings, .. }: &Case, members: f64) -> Option<Self> {
        let rate = parameters.rate;
        let stay = parameters.stay.as_secs_f64();
        let idle = stay / members;
        let busy_share = 1.0 - (-members).exp();
        let renewals_per_second = (-members).exp() / idle;
        let locality = &settings.agent.locality;
        let (stretch, overhead, unused_holds) = match settings.agent.strategy {
            Strategy::Mom => (3.0 - 2.0 * parameters.at_home, 0.0, 0.0),
            Strategy::Locality if locality.max_overhead.is_infinite() => {
                let hold = locality.hold_time(rate).as_secs_f64();
                let active = idle * ((stay + hold) / idle).exp_m1();
                let stretch = 1.0 + locality.tunnel_time.as_secs_f64() / active;
                (stretch, locality.overhead(rate, idle), rate * hold * (-hold / idle).exp())
            }
            _ => return None,
        };
        let message_cost = rate * busy_share + renewals_per_second * overhead;
        Some(Self {
            delay_ms: 1000.0 * parameters.delay.as_secs_f64() * stretch,
            message_cost,
            full_message_cost: message_cost + renewals_per_second * unused_holds,
            home_message_cost: f64::NAN,
        })
    }
}
