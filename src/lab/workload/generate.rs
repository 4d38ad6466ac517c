//! The requests of a described workload. The same seed gives the same requests.

use std::f64::consts::TAU;
use std::ops::Range;
use std::time::Duration;

use fastrand::Rng;

use super::{Action, Arrivals, LONGEST_REQUEST, Request, Sizes, Workload};
use crate::base::BLOCK64;
use crate::base::units::format_size;

/// A workload fitted to a target.
#[derive(Clone, Debug)]
pub struct Generator {
    workload: Workload,
    span: u64,
    alignment: u64,
    /// Sizes that vary are multiples of this.
    step: u64,
    /// The middle of the normal curve, in steps.
    centre: f64,
}

/// The endless requests of one client, or of one queue of them.
pub struct Stream {
    generator: Generator,
    rng: Rng,
    /// The position in the cycle of one run and the lone requests after it.
    turn: u64,
    last: Request,
    writes: u64,
}

impl Generator {
    /// For a target of `size` bytes that takes only multiples of `grain`.
    pub fn new(workload: &Workload, size: u64, grain: u64) -> Result<Self, String> {
        workload.check()?;
        let span = workload.span.map_or(size, |span| span.min(size)) / grain * grain;
        let mean = workload.sizes.mean();
        if mean > span {
            return Err(format!(
                "a request of {} does not fit in the {} that the load may use",
                format_size(mean),
                format_size(span)
            ));
        }
        if matches!(workload.sizes, Sizes::Fixed(_)) && !mean.is_multiple_of(grain) {
            return Err(format!("requests here are multiples of {}", format_size(grain)));
        }
        let alignment = workload.alignment().next_multiple_of(grain);
        let step = (1 << alignment.trailing_zeros()).clamp(grain, BLOCK64.max(grain));
        let centre = match workload.sizes {
            Sizes::Normal { mean, deviation } => {
                centre_for(mean as f64 / step as f64, deviation as f64 / step as f64)
            }
            _ => 0.0,
        };
        Ok(Self { workload: workload.clone(), span, alignment, step, centre })
    }

    /// The requests of each client in turn.
    pub fn streams(&self) -> impl Iterator<Item = Stream> {
        let mut seeds = Rng::with_seed(self.workload.seed);
        let last = Request { action: Action::Read, offset: 0, length: 0 };
        std::iter::repeat_with(move || Stream {
            generator: self.clone(),
            rng: seeds.fork(),
            turn: 0,
            last,
            writes: 0,
        })
    }
}

/// Where to centre a normal curve so that what rounds to 1 or more has the given mean.
fn centre_for(mean: f64, deviation: f64) -> f64 {
    const POINTS: u32 = 400;
    if deviation == 0.0 {
        return mean.max(1.0);
    }
    let mean_about = |centre: f64| {
        let (from, to) = ((centre - 6.0 * deviation).max(0.5), centre + 6.0 * deviation);
        let (mut sum, mut weights) = (0.0, 0.0);
        for point in 0..POINTS {
            let size = from + (to - from) * (f64::from(point) + 0.5) / f64::from(POINTS);
            let weight = (-((size - centre) / deviation).powi(2) / 2.0).exp();
            (sum, weights) = (sum + weight * size.round(), weights + weight);
        }
        sum / weights
    };
    // The lower bound keeps at least a sixth of the draws.
    let (mut low, mut high) = (0.5 - deviation, mean + 1.0);
    for _ in 0..30 {
        let middle = (low + high) / 2.0;
        if mean_about(middle) < mean { low = middle } else { high = middle }
    }
    high
}

impl Stream {
    pub fn request(&mut self) -> Request {
        let Workload { run_count, random_count, read_fraction, .. } = self.generator.workload;
        let length = self.length();
        self.last = if (1..run_count).contains(&self.turn) {
            let end = self.last.offset + self.last.length;
            let offset = if end + length > self.generator.span { 0 } else { end };
            Request { offset, length, ..self.last }
        } else {
            let action = if self.rng.f64() < read_fraction { Action::Read } else { Action::Write };
            Request { action, offset: self.offset(length), length }
        };
        self.turn = (self.turn + 1) % run_count.saturating_add(random_count);
        self.writes += u64::from(self.last.action == Action::Write);
        self.last
    }

    /// Whether a flush is to follow the last request.
    pub fn flush_follows(&self) -> bool {
        let every = self.generator.workload.flush_every;
        self.last.action == Action::Write && self.writes.is_multiple_of(every)
    }

    /// The think time before the next request, or in an open load the gap between arrivals.
    pub fn pause(&mut self) -> Duration {
        let mean = match self.generator.workload.arrivals {
            Arrivals::Closed { think_time: Duration::ZERO, .. } => return Duration::ZERO,
            Arrivals::Closed { think_time, .. } => think_time.as_secs_f64(),
            Arrivals::Open { rate } => 1.0 / rate,
        };
        Duration::from_secs_f64(mean * self.exponential())
    }

    fn exponential(&mut self) -> f64 {
        (1.0 - self.rng.f64()).ln().abs()
    }

    fn length(&mut self) -> u64 {
        let Generator { step, centre, span, .. } = self.generator;
        let steps = match self.generator.workload.sizes {
            Sizes::Fixed(size) => return size,
            // Whole steps make it a geometric distribution, whose mean is exact.
            Sizes::Exponential(mean) => {
                let stops = (step as f64 / mean as f64).min(1.0);
                1.0 + (self.exponential() / -(1.0 - stops).ln()).floor()
            }
            Sizes::Normal { deviation, .. } => loop {
                let normal = (2.0 * self.exponential()).sqrt() * (TAU * self.rng.f64()).cos();
                let steps = (centre + normal * deviation as f64 / step as f64).round();
                if steps >= 1.0 {
                    break steps;
                }
            },
        };
        (steps as u64).saturating_mul(step).min(span).min(LONGEST_REQUEST)
    }

    fn offset(&mut self, length: u64) -> u64 {
        let Generator { span, alignment, .. } = self.generator;
        let starts = (span - length) / alignment + 1;
        let among: Range<u64> = match self.generator.workload.hot_spot {
            Some(hot) if starts > 1 => {
                let edge = ((starts as f64 * hot.space) as u64).clamp(1, starts - 1);
                if self.rng.f64() < hot.requests { 0..edge } else { edge..starts }
            }
            _ => 0..starts,
        };
        self.rng.u64(among) * alignment
    }
}
