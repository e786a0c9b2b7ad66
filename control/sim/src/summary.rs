//! From a case's runs to means and confidence intervals.

use crate::formula::Formula;
use crate::measure::{Measure, Measures};
use crate::scenario::Case;

/// Student's t at 97.5% for 1 to 10 degrees of freedom.
const STUDENT: [f64; 10] = [12.706, 4.303, 3.182, 2.776, 2.571, 2.447, 2.365, 2.306, 2.262, 2.228];

pub struct Row<'a> {
    pub case: &'a Case,
    /// What the analysis of the locality paper gives, for a case that fits its model.
    pub formula: Option<Formula>,
    estimates: [Estimate; Measure::NAMES.len()],
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Estimate {
    /// The mean over the runs. NaN where a run had nothing to measure.
    pub mean: f64,
    /// Half the width of the 95% confidence interval. `None` for a single run.
    pub margin: Option<f64>,
}

impl<'a> Row<'a> {
    pub(crate) fn of<'b>(case: &'a Case, runs: impl Iterator<Item = &'b Measures> + Clone) -> Self {
        let estimate = |index: usize| Estimate::of(&runs.clone().map(|measures| measures[index]).collect::<Vec<f64>>());
        Self { case, formula: Formula::of(case), estimates: std::array::from_fn(estimate) }
    }

    pub fn get(&self, measure: Measure) -> Estimate {
        self.estimates[measure as usize]
    }
}

impl Estimate {
    fn of(values: &[f64]) -> Self {
        let count = values.len() as f64;
        let freedom = values.len().saturating_sub(1);
        let mean = values.iter().sum::<f64>() / count;
        let variance = values.iter().map(|value| (value - mean).powi(2)).sum::<f64>() / freedom as f64;
        // Beyond the table, this approximation is within 0.003.
        let student = |index: usize| STUDENT.get(index).copied().unwrap_or(1.96 + 2.4 / (freedom as f64 - 1.0));
        Self { mean, margin: freedom.checked_sub(1).map(|index| student(index) * (variance / count).sqrt()) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn intervals_follow_students_t() {
        assert_eq!(Estimate::of(&[4.0]), Estimate { mean: 4.0, margin: None });
        assert!((Estimate::of(&[1.0, 2.0, 3.0]).margin.unwrap() - 2.484).abs() < 0.001);
        // The samples' standard deviation is 6.205, and t is 2.086.
        assert!((Estimate::of(&Vec::from_iter((0..21).map(f64::from))).margin.unwrap() - 2.824).abs() < 0.004);
    }
}
