//! A scenario file: parameters, the sweeps that vary them, and the strategies to compare at each point.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::ops::Range;
use std::path::Path;
use std::time::Duration;

use roamcast_config::check::{Fault, duration, fault};
use roamcast_config::strategy::{Locality, Mma, Mom, Prediction, Predictive};
use roamcast_config::values::Text;
use roamcast_config::{Error, choices, table};
use roamcast_protocol::config::{AgentConfig, Strategy};
use toml::{Spanned, Value};

use crate::measure::Measure;
use crate::network::Settings;
use crate::parameters::{self, Parameters, Source};

/// The papers' experiments and one of our own: each one's name and file.
pub const BUILT_IN: [(&str, &str); 7] = [
    ("mom", include_str!("../scenarios/mom.toml")),
    ("mma", include_str!("../scenarios/mma.toml")),
    ("mma-paths", include_str!("../scenarios/mma-paths.toml")),
    ("prediction", include_str!("../scenarios/prediction.toml")),
    ("locality", include_str!("../scenarios/locality.toml")),
    ("locality-members", include_str!("../scenarios/locality-members.toml")),
    ("outage", include_str!("../scenarios/outage.toml")),
];

const MAX_BYTES: u64 = 1 << 20;
const MAX_POINTS: usize = 500;
const MAX_STRATEGIES: usize = 12;
/// The most events in a scenario: a few hours of one core.
const MAX_EVENTS: f64 = 5e9;
const PLOT: &str = "plot";
const USUAL_PLOTS: [Measure; 4] = [Measure::TunnelCopies, Measure::PathStretch, Measure::Joins, Measure::MissedPercent];

choices! { Measure = "a measure" Measure::NAMES; }

type Keys = BTreeMap<Spanned<String>, Spanned<Value>>;

table!(File {
    #[serde(default)]
    parameters: Keys,
    #[serde(default)]
    sweep: Vec<Keys>,
    #[serde(default)]
    strategy: Vec<Variant>,
});

table!(Variant {
    name: Spanned<Text<Strategy>>,
    label: Option<String>,
    join_tree: Option<bool>,
    replay: Option<Spanned<Text<Duration>>>,
    #[serde(default)]
    mom: Mom,
    #[serde(default)]
    mma: Mma,
    #[serde(default)]
    predictive: Predictive,
    #[serde(default)]
    locality: Locality,
    #[serde(default)]
    prediction: Prediction,
});

pub struct Scenario {
    pub name: String,
    pub sweeps: Vec<Sweep>,
    /// The cases, ordered by sweep, then by point, then by strategy.
    pub cases: Vec<Case>,
}

pub struct Sweep {
    /// The parameters that the sweep sets, in the file's order, and how many values it gives each.
    pub keys: Vec<(String, usize)>,
    pub plots: Vec<Measure>,
}

/// One strategy at one point.
pub struct Case {
    pub sweep: usize,
    pub label: String,
    pub settings: Settings,
    pub(crate) parameters: Parameters,
}

impl Scenario {
    pub fn load(path: &Path) -> Result<Self, Error> {
        Self::parse(path, &roamcast_config::read(path, MAX_BYTES)?)
    }

    /// `path` names the scenario, and the file in errors.
    pub fn parse(path: &Path, text: &str) -> Result<Self, Error> {
        let name = path.file_stem().unwrap_or_default().to_string_lossy().into_owned();
        roamcast_config::parse(path, text, |file| Self::build(name, file))
    }

    pub fn trials(&self) -> u64 {
        self.cases.iter().map(|case| u64::from(case.parameters.runs)).sum()
    }

    fn build(name: String, mut file: File) -> Result<Self, Fault> {
        if file.parameters.is_empty() && file.sweep.is_empty() && file.strategy.is_empty() {
            return Err(Fault(Some(0..0), "the file describes nothing; add `[parameters]`".to_owned()));
        }
        let mut base = Parameters::default();
        file.parameters.iter().try_for_each(|(key, value)| set(&mut base, key, value.get_ref(), value.span()))?;
        if file.strategy.is_empty() {
            let every = |&(_, strategy): &(&str, Strategy)| Variant::plain(strategy);
            file.strategy = Strategy::NAMES.iter().map(every).collect();
        }
        check_labels(&file.strategy)?;
        if file.sweep.is_empty() {
            file.sweep.push(Keys::new());
        }

        let mut scenario = Self { name, sweeps: Vec::new(), cases: Vec::new() };
        let mut points = 0;
        let mut events = 0.0;
        for keys in &file.sweep {
            let (sweep, expanded) = expand(keys, base, MAX_POINTS.saturating_sub(points))?;
            points += expanded.len();
            let blame = |key: &str, message: String| match keys.get(key).or(file.parameters.get(key)) {
                Some(value) => fault(value, message),
                None => Fault(None, format!("`{key}`: {message}")),
            };
            for parameters in expanded {
                parameters.contradiction().map_or(Ok(()), |(key, message)| Err(blame(key, message)))?;
                for variant in &file.strategy {
                    let sweep = scenario.sweeps.len();
                    let settings = variant.settings(&parameters)?;
                    let case = Case { sweep, label: variant.label().to_owned(), settings, parameters };
                    events += case.events() * f64::from(parameters.runs);
                    scenario.cases.push(case);
                }
                if events > MAX_EVENTS {
                    let remedy = "shorten it or `warm-up`, or lower `runs` or `nodes-per-home`, or sweep less";
                    return Err(blame("duration", format!("the scenario would take many hours; {remedy}")));
                }
            }
            scenario.sweeps.push(sweep);
        }
        Ok(scenario)
    }
}

impl Case {
    /// A parameter's name and value in results.
    pub fn parameter(&self, key: &str) -> Option<(String, serde_json::Value)> {
        self.parameters.get(key)
    }

    /// Whether datagrams are sent one by one.
    pub(crate) fn has_stream(&self) -> bool {
        self.settings.replay.is_some() || !self.parameters.outage.is_zero()
    }

    pub(crate) fn events(&self) -> f64 {
        self.parameters.events() + if self.has_stream() { self.parameters.stream_events() } else { 0.0 }
    }

    pub fn runs(&self) -> u32 {
        self.parameters.runs
    }
}

impl Variant {
    fn plain(strategy: Strategy) -> Self {
        let (label, join_tree, replay, mom, mma, predictive, locality, prediction) = Default::default();
        Self {
            name: Spanned::new(0..0, Text(strategy)),
            label,
            join_tree,
            replay,
            mom,
            mma,
            predictive,
            locality,
            prediction,
        }
    }

    fn label(&self) -> &str {
        self.label.as_deref().unwrap_or(self.name.get_ref().0.name())
    }

    fn settings(&self, parameters: &Parameters) -> Result<Settings, Fault> {
        let mut agent = AgentConfig::new(Ipv4Addr::UNSPECIFIED.into());
        agent.strategy = self.name.get_ref().0;
        agent.max_skew = parameters.max_skew;
        agent.locality.tree_change_cost = parameters.tree_change_cost;
        self.mom.apply(&mut agent)?;
        self.mma.apply(&mut agent)?;
        self.predictive.apply(&mut agent)?;
        self.locality.apply(&mut agent)?;
        let Parameters { graft_delay, rate, .. } = *parameters;
        if let Some(replay) = self.replay.as_ref().filter(|_| parameters.source == Source::Mobile) {
            return Err(fault(replay, "it needs `source = \"fixed\"`"));
        }
        let replay = duration(&self.replay, Duration::ZERO, Duration::ZERO..=agent.replay.longest)?;
        let replay = Some(replay).filter(|replay| !replay.is_zero());
        Ok(Settings {
            agent,
            join_tree: self.join_tree,
            prediction: self.prediction.build()?,
            replay,
            graft_delay,
            rate,
        })
    }
}

fn check_labels(variants: &[Variant]) -> Result<(), Fault> {
    for (index, variant) in variants.iter().enumerate() {
        if index == MAX_STRATEGIES {
            return Err(fault(
                &variant.name,
                format!("there are more than {MAX_STRATEGIES} strategies; split the file"),
            ));
        } else if variants[..index].iter().any(|other| other.label() == variant.label()) {
            return Err(fault(
                &variant.name,
                format!("two strategies are called {:?}; give one a `label`", variant.label()),
            ));
        }
    }
    Ok(())
}

/// Every combination of a sweep's values, of which there may be at most `room`.
fn expand(keys: &Keys, base: Parameters, room: usize) -> Result<(Sweep, Vec<Parameters>), Fault> {
    let mut keys: Vec<(&Spanned<String>, &Spanned<Value>)> = keys.iter().collect();
    keys.sort_by_key(|(key, _)| key.span().start);
    let mut sweep = Sweep { keys: Vec::new(), plots: USUAL_PLOTS.into() };
    let mut points = vec![base];
    for (key, given) in keys {
        let values = given.get_ref().as_array().map_or(std::slice::from_ref(given.get_ref()), Vec::as_slice);
        if values.is_empty() {
            return Err(fault(given, "the list is empty; add a value"));
        } else if key.get_ref() == PLOT {
            let measures = values.iter().take(Measure::NAMES.len()).map(parameters::text);
            sweep.plots = measures.collect::<Result<_, _>>().map_err(|message| fault(given, message))?;
            continue;
        } else if points.len() * values.len() > room {
            return Err(fault(given, format!("the sweeps have more than {MAX_POINTS} points; list fewer values")));
        }
        sweep.keys.push((key.get_ref().clone(), values.len()));
        let vary = |(value, mut point): (&Value, Parameters)| set(&mut point, key, value, given.span()).map(|()| point);
        let combinations = values.iter().flat_map(|value| points.iter().map(move |point| (value, *point)));
        points = combinations.map(vary).collect::<Result<_, _>>()?;
    }
    if room == 0 {
        return Err(Fault(None, format!("`sweep`: there are more than {MAX_POINTS} points; remove some")));
    }
    Ok((sweep, points))
}

fn set(parameters: &mut Parameters, key: &Spanned<String>, value: &Value, span: Range<usize>) -> Result<(), Fault> {
    parameters.set(key.get_ref(), value).map_err(|message| Fault(Some(span), message))
}
