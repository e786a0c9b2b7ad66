//! The strategies' own tables, which a scenario file has too.

use std::time::Duration;

use roamcast_protocol::config::{
    AgentConfig, ForwarderChoice, Joining, PredictionConfig, Redundancy, Selection, SourcePath,
};

use crate::check::{Fault, duration, millis, number, real, seconds, within};
use crate::table;
use crate::values::{Number, Real, Text, Value};

const STAYS: std::ops::RangeInclusive<Duration> = Duration::ZERO..=seconds(30 * 86_400);

table!(#[derive(Default)] Mom {
    providers: Number,
    redundancy: Option<Text<Redundancy>>,
    selection: Option<Text<Selection>>,
    standby_timeout: Option<Value<Duration>>,
    standby_cache: Number,
    native_timeout: Option<Value<Duration>>,
});

table!(#[derive(Default)] Mma {
    selection: Option<Text<ForwarderChoice>>,
    join: Option<Text<Joining>>,
    silence_timeout: Option<Value<Duration>>,
});

table!(#[derive(Default)] Predictive {
    threshold: Option<Value<Duration>>,
});

table!(#[derive(Default)] Locality {
    tree_change_cost: Number,
    max_hold: Option<Value<Duration>>,
    tunnel_time: Option<Value<Duration>>,
    max_overhead: Real,
    sources: Option<Text<SourcePath>>,
});

table!(#[derive(Default)] Prediction {
    stays: Number,
    weight: Real,
    speed_threshold: Real,
    threshold: Option<Value<Duration>>,
});

impl Mom {
    pub fn apply(&self, AgentConfig { mom, .. }: &mut AgentConfig) -> Result<(), Fault> {
        mom.redundancy = self.redundancy.map_or(mom.redundancy, |choice| choice.0);
        let most = if mom.redundancy == Redundancy::Standby { 2 } else { 3 };
        mom.providers = number(&self.providers, mom.providers as u32, 1..=most)? as usize;
        mom.selection = self.selection.map_or(mom.selection, |choice| choice.0);
        mom.native_timeout = duration(&self.native_timeout, mom.native_timeout, millis(100)..=seconds(3600))?;
        Ok(())
    }
}

impl Mma {
    pub fn apply(&self, AgentConfig { mma, .. }: &mut AgentConfig) -> Result<(), Fault> {
        mma.selection = self.selection.map_or(mma.selection, |choice| choice.0);
        mma.join = self.join.map_or(mma.join, |choice| choice.0);
        mma.silence_timeout = duration(&self.silence_timeout, mma.silence_timeout, seconds(1)..=seconds(86_400))?;
        Ok(())
    }
}

impl Predictive {
    pub fn apply(&self, agent: &mut AgentConfig) -> Result<(), Fault> {
        agent.stay_threshold = duration(&self.threshold, agent.stay_threshold, STAYS)?;
        Ok(())
    }
}

impl Locality {
    pub fn apply(&self, AgentConfig { locality, .. }: &mut AgentConfig) -> Result<(), Fault> {
        locality.tree_change_cost = number(&self.tree_change_cost, locality.tree_change_cost, 1..=u32::MAX)?;
        locality.max_hold = duration(&self.max_hold, locality.max_hold, Duration::ZERO..=seconds(86_400))?;
        locality.tunnel_time = duration(&self.tunnel_time, locality.tunnel_time, millis(100)..=seconds(3600))?;
        locality.max_overhead = real(&self.max_overhead, locality.max_overhead, 0.0..=f64::INFINITY)?;
        locality.sources = self.sources.map_or(locality.sources, |choice| choice.0);
        Ok(())
    }
}

impl Prediction {
    pub fn build(&self) -> Result<PredictionConfig, Fault> {
        let default = PredictionConfig::default();
        Ok(PredictionConfig {
            stays: number(&self.stays, default.stays as u32, 1..=100)? as usize,
            weight: real(&self.weight, default.weight, 0.0..=1.0)?,
            speed_threshold: self.speed_threshold.as_ref().map(|speed| within(speed, 0.0..=1000.0)).transpose()?,
            threshold: self
                .threshold
                .is_some()
                .then(|| duration(&self.threshold, Duration::ZERO, STAYS))
                .transpose()?,
        })
    }
}
