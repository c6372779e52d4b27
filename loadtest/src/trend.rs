//! Whether a quantity has stopped growing.

use serde::Serialize;

/// Growth within this share is noise.
const TOLERANCE: f64 = 0.05;

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
pub enum Unit {
    Bytes,
    Count,
}

impl Unit {
    /// Growth within this amount is noise too, however small the quantity.
    fn slack(self) -> f64 {
        match self {
            Self::Bytes => 512.0 * 1024.0,
            Self::Count => 8.0,
        }
    }
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Trend {
    pub name: String,
    pub unit: Unit,
    pub third_quarter: f64,
    pub last_quarter: f64,
    pub levels_off: bool,
    /// Pairs of seconds and value.
    pub samples: Vec<(f64, f64)>,
}

impl Trend {
    /// Compares the means of the last two quarters of the samples. The first half is warm-up.
    pub fn of(name: String, unit: Unit, samples: Vec<(f64, f64)>) -> Self {
        let quarter = samples.len().div_ceil(4).max(1);
        let mean = |part: &[(f64, f64)]| part.iter().map(|(_, value)| value).sum::<f64>() / part.len() as f64;
        let mut means = samples.rchunks(quarter).map(mean);
        let last_quarter = means.next().unwrap_or(0.0);
        let third_quarter = means.next().unwrap_or(0.0);
        let levels_off = last_quarter - third_quarter <= unit.slack().max(third_quarter * TOLERANCE);
        Self { name, unit, third_quarter, last_quarter, levels_off, samples }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn levels_off(value: fn(f64) -> f64) -> bool {
        let samples = (0..240).map(f64::from).map(|at| (at, value(at))).collect();
        Trend::of(String::new(), Unit::Count, samples).levels_off
    }

    #[test]
    fn warm_up_a_sawtooth_and_shrinking_level_off() {
        assert!(levels_off(|at| at.min(100.0) * 100.0));
        assert!(levels_off(|at| 1000.0 + at % 12.0 * 100.0));
        assert!(levels_off(|at| 5000.0 - at * 10.0));
    }

    #[test]
    fn steady_growth_does_not_level_off_even_on_a_large_base() {
        assert!(!levels_off(|at| at));
        assert!(!levels_off(|at| 10_000.0 + at * 15.0));
    }
}
