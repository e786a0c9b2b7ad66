//! Summaries of repeated measurements.

/// The value that so many percent of the values lie below.
pub(super) fn percentile(values: impl Iterator<Item = f64>, percent: usize) -> Option<f64> {
    let mut values: Vec<f64> = values.collect();
    values.sort_by(f64::total_cmp);
    values.get(values.len() * percent / 100).copied()
}

pub(super) fn median(values: impl Iterator<Item = f64>) -> Option<f64> {
    percentile(values, 50)
}

/// The median of a comparison within each round, since the machine's speed drifts between rounds.
pub(super) fn paired(own: &[f64], other: &[f64], compare: fn(f64, f64) -> f64) -> Option<f64> {
    median(own.iter().zip(other).map(|(own, other)| compare(*own, *other)))
}

pub(super) fn ratio(own: f64, other: f64) -> f64 {
    own / other.max(1.0)
}
