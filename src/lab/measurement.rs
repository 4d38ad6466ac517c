//! What a load achieved over a stretch of time.

use std::time::Duration;

use hdrhistogram::Histogram;
use serde::Serialize;

use super::workload::{Action, Request};

/// Counts of completed requests.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Tally {
    /// Reads and writes.
    pub requests: u64,
    pub reads: u64,
    pub writes: u64,
    pub flushes: u64,
    pub bytes: u64,
    pub written_bytes: u64,
    #[serde(skip)]
    pub elapsed: Duration,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct Measurement {
    pub bytes_per_second: f64,
    pub requests_per_second: f64,
    #[serde(rename = "latency_seconds")]
    pub latency: Latency,
    pub seconds: f64,
    #[serde(flatten)]
    pub tally: Tally,
    /// Requests came faster than they were served, until some had to be held back.
    pub overloaded: bool,
}

/// In seconds, from when a request was due.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct Latency {
    pub mean: f64,
    pub p50: f64,
    pub p90: f64,
    pub p99: f64,
    pub p999: f64,
    pub max: f64,
}

impl Measurement {
    /// Spreads the same work over more time: that of writing back what a cache still held.
    pub fn extend(&mut self, by: Duration) {
        self.tally.elapsed += by;
        self.seconds = self.tally.elapsed.as_secs_f64();
        let rate = |count: u64| if self.seconds > 0.0 { count as f64 / self.seconds } else { 0.0 };
        (self.bytes_per_second, self.requests_per_second) =
            (rate(self.tally.bytes), rate(self.tally.requests));
    }
}

/// A measurement under way.
pub(super) struct Window {
    opened: Duration,
    pub tally: Tally,
    pub overloaded: bool,
    nanoseconds: Histogram<u64>,
}

impl Window {
    pub fn open(now: Duration) -> Self {
        let nanoseconds = Histogram::new(3).expect("three digits are allowed");
        Self { opened: now, tally: Tally::default(), overloaded: false, nanoseconds }
    }

    pub fn record(&mut self, request: &Request, due: Duration, now: Duration) {
        let tally = &mut self.tally;
        tally.elapsed = now - self.opened;
        match request.action {
            Action::Flush => return tally.flushes += 1,
            Action::Trim => return,
            Action::Read => tally.reads += 1,
            Action::Write | Action::FuaWrite => {
                tally.writes += 1;
                tally.written_bytes += request.length;
            }
        }
        tally.requests += 1;
        tally.bytes += request.length;
        let latency = now.saturating_sub(due).as_nanos().min(1 << 60) as u64;
        self.nanoseconds.record(latency).expect("the histogram grows to fit");
    }

    pub fn close(self) -> Measurement {
        let [p50, p90, p99, p999, max] = [0.5, 0.9, 0.99, 0.999, 1.0]
            .map(|quantile| self.nanoseconds.value_at_quantile(quantile) as f64 / 1e9);
        let latency = Latency { mean: self.nanoseconds.mean() / 1e9, p50, p90, p99, p999, max };
        let Self { tally, overloaded, .. } = self;
        let mut measurement = Measurement { latency, tally, overloaded, ..Default::default() };
        measurement.extend(Duration::ZERO);
        measurement
    }
}
