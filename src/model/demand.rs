//! A load as the models see it, whether it was observed, traced or described.

use serde::{Deserialize, Serialize};

/// Requests of one direction and about one size.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Class {
    pub write: bool,
    pub size: u64,
    /// Every request starts at a multiple of this.
    pub alignment: u64,
    /// Its share of all requests.
    pub share: f64,
}

/// What makes the next request arrive. Times are in seconds.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", tag = "kind")]
pub enum Pace {
    /// Each client waits for its answer, then thinks.
    Closed { concurrency: u32, think_time: f64 },
    /// Requests arrive at this rate a second however the array is doing.
    Open { rate: f64 },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Demand {
    /// Not empty, with shares that add up to 1.
    pub classes: Vec<Class>,
    pub pace: Pace,
    /// The share of requests that begin where an earlier one ended.
    pub sequential: f64,
    /// How many sequential runs are under way at once.
    pub streams: f64,
    /// The bytes over which requests spread, if not the whole array.
    pub span: Option<u64>,
}

impl Demand {
    /// Random requests of one size, aligned to it, from clients that never pause.
    pub fn random(size: u64, concurrency: u32, read_fraction: f64) -> Self {
        let class = |write, share| Class { write, size, alignment: size, share };
        let classes = [class(false, read_fraction), class(true, 1.0 - read_fraction)];
        Self {
            classes: classes.into_iter().filter(|class| class.share > 0.0).collect(),
            pace: Pace::Closed { concurrency, think_time: 0.0 },
            sequential: 0.0,
            streams: concurrency.into(),
            span: None,
        }
    }

    pub fn mean_size(&self) -> f64 {
        self.classes.iter().map(|class| class.share * class.size as f64).sum()
    }

    pub fn read_fraction(&self) -> f64 {
        self.classes.iter().filter(|class| !class.write).fold(0.0, |sum, class| sum + class.share)
    }

    /// The mean number of requests in a sequential run, counting a lone request as a run of one.
    pub fn run_length(&self) -> f64 {
        1.0 / (1.0 - self.sequential).max(1e-6)
    }
}
