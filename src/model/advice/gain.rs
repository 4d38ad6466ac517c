//! What one replay gains over another, and how sure that is.

use serde::{Deserialize, Serialize};

use crate::model::predict::Prediction;

/// Shapes that differ by less than this cannot be told apart.
pub const MODEL_ERROR: f64 = 0.10;
/// No gain is taken to be surer than this, which is about a replay's mean error on a running array.
const LEAST_MARGIN: f64 = 0.15;
/// A gain pays if its low end is at least this.
const LEAST_GAIN: f64 = 0.05;
/// The parts of a replay that are compared to see how steady a gain is.
pub const PHASES: usize = 8;

/// How one array did in a replay.
#[derive(Clone, Copy, Debug)]
pub struct Replayed {
    /// With the time to destage what it left in the cache.
    pub prediction: Prediction,
    /// Bytes a second if the cache may keep as much as the real one did.
    pub as_seen: f64,
    /// Each phase's share of the time that the gain is about.
    pub phases: [f64; PHASES],
}

/// 0.5 is half as fast again.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Gain {
    pub gain: f64,
    #[serde(default)]
    pub gain_low: f64,
    #[serde(default)]
    pub gain_high: f64,
}

impl Gain {
    /// `miss` is how far the replay of the present shape was from the measurement, as a share.
    pub fn of(new: &Replayed, old: &Replayed, miss: f64) -> Self {
        let gain = new.prediction.gain_over(&old.prediction);
        let seen = match new.prediction.goes_by_response(&old.prediction) {
            true => gain,
            false => new.as_seen / old.as_seen - 1.0,
        };
        // The standard error of a ratio of sums, from their paired terms.
        let squares: f64 = new.phases.iter().zip(old.phases).map(|(a, b)| (a - b).powi(2)).sum();
        let scatter = (squares * PHASES as f64 / (PHASES - 1) as f64).sqrt();
        let margin = 1.0 + LEAST_MARGIN.hypot(scatter).hypot(miss);
        Self {
            gain,
            gain_low: (1.0 + gain.min(seen)) / margin - 1.0,
            gain_high: (1.0 + gain.max(seen)) * margin - 1.0,
        }
    }

    pub fn pays(&self) -> bool {
        self.gain_low >= LEAST_GAIN
    }
}
