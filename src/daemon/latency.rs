//! How long clients wait, as counts that can be subtracted to give any interval.

use std::time::Duration;

use serde::{Deserialize, Serialize};

const BUCKETS: usize = 24;
const FIRST_BOUND: Duration = Duration::from_micros(8);

/// A histogram in which each bucket's bound is twice the one before. The last has no bound.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Latency {
    pub buckets: [u64; BUCKETS],
    pub total_seconds: f64,
}

impl Latency {
    pub fn record(&mut self, taken: Duration) {
        let steps = taken.as_micros() as u64 / FIRST_BOUND.as_micros() as u64;
        self.buckets[((u64::BITS - steps.leading_zeros()) as usize).min(BUCKETS - 1)] += 1;
        self.total_seconds += taken.as_secs_f64();
    }

    /// The upper bound of each bucket but the last.
    pub fn bounds() -> impl Iterator<Item = Duration> {
        (0..BUCKETS - 1).map(|index| FIRST_BOUND * (1 << index))
    }

    pub fn count(&self) -> u64 {
        self.buckets.iter().sum()
    }

    /// What was recorded after `earlier`.
    pub fn since(&self, earlier: &Self) -> Self {
        Self {
            buckets: std::array::from_fn(|at| self.buckets[at].saturating_sub(earlier.buckets[at])),
            total_seconds: self.total_seconds - earlier.total_seconds,
        }
    }

    /// The time within which this share of requests ended, interpolated inside its bucket.
    pub fn quantile(&self, share: f64) -> Option<Duration> {
        let mut left = share * self.count() as f64;
        for (index, &count) in self.buckets.iter().enumerate() {
            if count > 0 && left <= count as f64 {
                let upper = FIRST_BOUND * (1 << index);
                let lower = if index == 0 { Duration::ZERO } else { upper / 2 };
                return Some(lower + (upper - lower).mul_f64(left / count as f64));
            }
            left -= count as f64;
        }
        None
    }
}

/// Requests that were answered since the start, by kind.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Requests {
    pub read: Latency,
    pub write: Latency,
    pub flush: Latency,
    /// Trim, zero, cache and block status.
    pub other: Latency,
    /// How many of all these were answered with an error.
    pub errors: u64,
}

impl Requests {
    pub fn kinds(&self) -> [(&'static str, &Latency); 4] {
        [
            ("read", &self.read),
            ("write", &self.write),
            ("flush", &self.flush),
            ("other", &self.other),
        ]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantiles_of_an_interval_fall_in_the_right_buckets() {
        let mut latency = Latency::default();
        latency.record(Duration::from_secs(3600));
        let earlier = latency;
        assert_eq!(latency.since(&earlier).quantile(0.5), None);
        for micros in [100; 98].into_iter().chain([5000; 2]) {
            latency.record(Duration::from_micros(micros));
        }
        let micros = |share| latency.since(&earlier).quantile(share).unwrap().as_micros();
        assert!((64..128).contains(&micros(0.5)) && (4096..8192).contains(&micros(0.99)));
    }
}
