//! The network, the group and the nodes of a case. `docs/simulator.md` describes each key.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::time::Duration;

use roamcast_config::check::{millis, seconds};
use roamcast_config::choices;
use roamcast_config::values::Parse;
use serde::Serialize;
use toml::Value;

use crate::addresses::{MAX_LANS, MAX_NODES_PER_HOME};

/// The longest delay between LANs. A registration fails if its round trip takes seven seconds.
const LONGEST_PATH: Duration = seconds(2);
const MAX_NODES: u32 = 200_000;
const LONGEST: Duration = seconds(365 * 86_400);

macro_rules! named {
    ($($name:ident = $what:literal { $($variant:ident = $text:literal),* })*) => {$(
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
        pub(crate) enum $name {
            $(#[serde(rename = $text)] $variant,)*
        }

        choices! { $name = $what [$(($text, $name::$variant)),*]; }
    )*};
}

named! {
    Layout = "a layout" { Plane = "plane", Mesh = "mesh" }
    Placement = "a placement" { Sparse = "sparse", Dense = "dense" }
    Source = "a kind of source" { Fixed = "fixed", Mobile = "mobile" }
    Mobility = "a way of moving" { Nearby = "nearby", Random = "random", Waypoint = "waypoint" }
}

/// Each line is a key, its field, its default, and how it is read.
macro_rules! parameters {
    ($($key:literal $field:ident: $type:ty = $default:expr, $read:ident($($range:expr)?);)*) => {
        #[derive(Clone, Copy, Debug)]
        pub(crate) struct Parameters {
            $(pub $field: $type,)*
        }

        impl Default for Parameters {
            fn default() -> Self {
                Self { $($field: $default,)* }
            }
        }

        impl Parameters {
            pub const KEYS: &[&str] = &[$($key,)*];

            pub fn set(&mut self, key: &str, value: &Value) -> Result<(), String> {
                match key {
                    $($key => self.$field = $read(value, $($range)?)?,)*
                    _ => return Err(format!("it is not one of {}", Self::KEYS.join(", "))),
                }
                Ok(())
            }

            /// A key's name and value in results.
            pub fn get(&self, key: &str) -> Option<(String, serde_json::Value)> {
                match key {
                    $($key => Some(in_results(stringify!($field), serde_json::json!(self.$field))),)*
                    _ => None,
                }
            }
        }
    };
}

parameters! {
    "lans" lans: u32 = 100, whole(2..=MAX_LANS);
    "layout" layout: Layout = Layout::Plane, text();
    "delay" delay: Duration = millis(1), time(Duration::from_micros(1)..=seconds(1));
    "graft-delay" graft_delay: Duration = seconds(1), time(Duration::ZERO..=seconds(3600));
    "max-skew" max_skew: Duration = millis(250), time(millis(10)..=seconds(10));
    "rate" rate: f64 = 100.0, real(0.001..=1e7);
    "source" source: Source = Source::Fixed, text();
    "tree" tree: u32 = 0, whole(0..=MAX_LANS);
    "placement" placement: Placement = Placement::Sparse, text();
    "tree-change-cost" tree_change_cost: u32 = 4000, whole(1..=u32::MAX);
    "homes" homes: u32 = 1, whole(1..=MAX_LANS);
    "nodes-per-home" nodes_per_home: u32 = 10, whole(1..=MAX_NODES_PER_HOME);
    "mobility" mobility: Mobility = Mobility::Nearby, text();
    "stay" stay: Duration = seconds(30), time(millis(100)..=LONGEST);
    "outage" outage: Duration = Duration::ZERO, time(Duration::ZERO..=seconds(60));
    "reach" reach: f64 = 1.5, real(1.0..=100.0);
    "at-home" at_home: f64 = 0.0, real(0.0..=1.0);
    "visit-homes" visit_homes: bool = true, truth();
    "speed" speed: f64 = 0.1, real(1e-6..=10.0);
    "warm-up" warm_up: Duration = seconds(60), time(Duration::ZERO..=LONGEST);
    "duration" duration: Duration = seconds(600), time(seconds(1)..=LONGEST);
    "runs" runs: u32 = 5, whole(1..=1000);
}

impl Parameters {
    pub fn nodes(&self) -> u32 {
        self.homes * self.nodes_per_home
    }

    /// A key that contradicts the others, and how.
    pub fn contradiction(&self) -> Option<(&'static str, String)> {
        let lans = self.lans;
        let cells = if self.layout == Layout::Mesh { 1.0 } else { f64::from(2 * lans).sqrt() };
        Some(if self.homes > lans {
            ("homes", format!("there are only {lans} `lans`"))
        } else if self.tree > lans {
            ("tree", format!("there are only {lans} `lans`"))
        } else if self.delay.mul_f64(cells) > LONGEST_PATH {
            (
                "delay",
                format!(
                    "it is that of one cell, and the {cells:.0} across the plane may take {LONGEST_PATH:?} at most"
                ),
            )
        } else if self.nodes() > MAX_NODES {
            ("nodes-per-home", format!("with {} `homes` that is more than {MAX_NODES} nodes", self.homes))
        } else if !self.visit_homes && self.homes == lans {
            ("visit-homes", "every LAN is a home, so there is none to visit; add `lans`".to_owned())
        } else if !self.visit_homes && self.mobility != Mobility::Random {
            ("visit-homes", "only `mobility = \"random\"` can keep nodes out of other homes".to_owned())
        } else if !self.outage.is_zero() && self.source == Source::Mobile {
            ("outage", "it needs `source = \"fixed\"`".to_owned())
        } else if self.at_home > 0.0 && self.mobility != Mobility::Random {
            ("at-home", "only `mobility = \"random\"` takes nodes home".to_owned())
        } else {
            return None;
        })
    }

    /// The events that one run takes besides, if its datagrams are sent one by one.
    pub fn stream_events(&self) -> f64 {
        (self.warm_up + self.duration).as_secs_f64() * self.rate * f64::from(3 * self.nodes() + self.lans)
    }

    /// Roughly how many events one run takes: some twenty for a move, and about one a second for each tunnel. A move
    /// also rewrites a list of outputs, which may have an entry for each node of a home.
    pub fn events(&self) -> f64 {
        let moves = if self.mobility == Mobility::Waypoint { self.speed / 2.0 } else { 1.0 / self.stay.as_secs_f64() };
        let nodes = f64::from(self.nodes());
        let lans = f64::from(self.lans);
        100.0 * (nodes + lans)
            + (self.warm_up + self.duration).as_secs_f64()
                * (nodes * ((20.0 + f64::from(self.nodes_per_home) / 30.0) * moves + 1.0) + lans / 50.0)
    }
}

/// A duration is given in seconds.
fn in_results(field: &str, value: serde_json::Value) -> (String, serde_json::Value) {
    match serde_json::from_value::<Duration>(value.clone()) {
        Ok(duration) => (format!("{field}_s"), duration.as_secs_f64().into()),
        Err(_) => (field.to_owned(), value),
    }
}

fn whole(value: &Value, range: RangeInclusive<u32>) -> Result<u32, String> {
    let number = value.as_integer().ok_or("expected a whole number")?;
    within(number, i64::from(*range.start())..=i64::from(*range.end()), |number| number).map(|number| number as u32)
}

fn real(value: &Value, range: RangeInclusive<f64>) -> Result<f64, String> {
    let number = value.as_float().or(value.as_integer().map(|number| number as f64));
    within(number.ok_or("expected a number")?, range, |number| number)
}

fn time(value: &Value, range: RangeInclusive<Duration>) -> Result<Duration, String> {
    within(text(value)?, range, humantime::format_duration)
}

fn truth(value: &Value) -> Result<bool, String> {
    value.as_bool().ok_or("expected true or false".to_owned())
}

pub(crate) fn text<T: Parse>(value: &Value) -> Result<T, String> {
    T::parse(value.as_str().ok_or(format!("expected {}, in quotes", T::EXPECTED))?.trim())
}

fn within<T: Copy + PartialOrd, D: Display>(value: T, range: RangeInclusive<T>, show: fn(T) -> D) -> Result<T, String> {
    let [given, least, most] = [value, *range.start(), *range.end()].map(show);
    if range.contains(&value) {
        Ok(value)
    } else {
        Err(format!("{given} is out of range; use a value from {least} to {most}"))
    }
}
