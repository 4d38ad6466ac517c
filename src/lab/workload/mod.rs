//! Loads to put on an array: described by a few numbers, or recorded in a trace.

pub mod fio_job;
mod generate;
mod request;
#[cfg(test)]
mod tests;

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

pub use generate::{Generator, Stream};
pub use request::{Action, LONGEST_REQUEST, Request};

use super::trace::Source;
use crate::base::units::{format_duration, format_size};
use crate::base::{BLOCK64, SECTOR};

/// The most requests that any load keeps in flight.
pub const MAX_CONCURRENCY: usize = 4096;
/// A run of this many requests outlasts any measurement.
pub const ENDLESS_RUN: u64 = 1 << 20;

#[derive(Clone, Debug)]
pub enum Load {
    Synthetic(Workload),
    Trace(Replay),
}

/// A trace, and how to pace it.
#[derive(Clone, Debug)]
pub struct Replay {
    pub source: Source,
    /// Ignore the recorded times, and keep this many requests in flight.
    pub concurrency: Option<usize>,
    /// How many times faster than it was recorded.
    pub speed: f64,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Workload {
    pub sizes: Sizes,
    pub arrivals: Arrivals,
    /// The chance that a run reads. All requests of a run do the same.
    pub read_fraction: f64,
    /// Requests that follow on from each other before the next jump. 1 is a random load.
    pub run_count: u64,
    /// Lone random requests between two runs.
    pub random_count: u64,
    /// Clients that take turns in the same runs, as the requests in an fio job's queue do.
    pub depth: usize,
    /// The writes of such a group of clients between two of its flushes. 0 sends none.
    pub flush_every: u64,
    pub hot_spot: Option<HotSpot>,
    /// Runs start on multiples of this. See [`Workload::alignment`] for the default.
    pub alignment: Option<u64>,
    /// Use only this much of the array, from its start.
    pub span: Option<u64>,
    pub seed: u64,
}

/// Each holds its mean, in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sizes {
    Fixed(u64),
    Exponential(u64),
    /// A normal curve cut off at zero, and moved so that the mean still holds.
    Normal {
        mean: u64,
        deviation: u64,
    },
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Arrivals {
    /// Each client waits for its request, thinks for an exponential time, and sends the next.
    Closed { concurrency: usize, think_time: Duration },
    /// A Poisson stream of this many requests a second, whether or not the array keeps up.
    Open { rate: f64 },
}

/// A share of the runs goes to a share of the space, at its start.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct HotSpot {
    pub requests: f64,
    pub space: f64,
}

impl Arrivals {
    pub fn is_open(self) -> bool {
        matches!(self, Self::Open { .. })
    }
}

impl Sizes {
    pub fn mean(self) -> u64 {
        match self {
            Self::Fixed(mean) | Self::Exponential(mean) | Self::Normal { mean, .. } => mean,
        }
    }

    /// The same shape about another mean.
    pub fn with_mean(self, bytes: u64) -> Self {
        match self {
            Self::Fixed(_) => Self::Fixed(bytes),
            Self::Exponential(_) => Self::Exponential(bytes),
            Self::Normal { mean, deviation } => {
                let share = deviation as f64 / mean as f64;
                Self::Normal { mean: bytes, deviation: (bytes as f64 * share) as u64 }
            }
        }
    }
}

fn require(holds: bool, why: &str) -> Result<(), String> {
    if holds { Ok(()) } else { Err(why.into()) }
}

fn check_concurrency(concurrency: usize) -> Result<(), String> {
    let why = format!("the concurrency is from 1 to {MAX_CONCURRENCY}, not {concurrency}");
    require((1..=MAX_CONCURRENCY).contains(&concurrency), &why)
}

impl Workload {
    /// Random requests of one size from clients that do not think.
    pub fn closed(request_size: u64, concurrency: usize, read_fraction: f64) -> Self {
        Self {
            sizes: Sizes::Fixed(request_size),
            arrivals: Arrivals::Closed { concurrency, think_time: Duration::ZERO },
            read_fraction,
            run_count: 1,
            random_count: 0,
            depth: 1,
            flush_every: 0,
            hot_spot: None,
            alignment: None,
            span: None,
            seed: 1,
        }
    }

    /// By default the request size if that is fixed, as in fio, and otherwise a block.
    pub fn alignment(&self) -> u64 {
        self.alignment.unwrap_or(match self.sizes {
            Sizes::Fixed(size) => size,
            sizes if sizes.mean() > BLOCK64 => BLOCK64,
            _ => SECTOR as u64,
        })
    }

    pub fn check(&self) -> Result<(), String> {
        for (what, bytes) in [("request size", self.sizes.mean()), ("alignment", self.alignment())]
        {
            let most = format_size(LONGEST_REQUEST);
            require(
                (1..=LONGEST_REQUEST).contains(&bytes) && bytes.is_multiple_of(SECTOR as u64),
                &format!("the {what} is a multiple of 512 bytes up to {most}, not {bytes} bytes"),
            )?;
        }
        if let Sizes::Normal { mean, deviation } = self.sizes {
            require(deviation <= mean, "the deviation of sizes is at most their mean")?;
        }
        require((0.0..=1.0).contains(&self.read_fraction), "the read fraction is from 0 to 1")?;
        require(self.run_count > 0, "the run count is at least 1, which is a random load")?;
        require(self.depth > 0, "the depth of a queue is at least 1")?;
        match self.arrivals {
            Arrivals::Closed { concurrency, .. } => check_concurrency(concurrency),
            Arrivals::Open { rate } => require(
                (1e-3..=1e8).contains(&rate),
                "the arrival rate is from 0.001 to 100,000,000 requests a second",
            ),
        }
    }
}

impl Load {
    pub fn check(&self) -> Result<(), String> {
        match self {
            Self::Synthetic(workload) => workload.check(),
            Self::Trace(replay) => {
                require((1e-3..=1e9).contains(&replay.speed), "the speed is 0.001 or more")?;
                replay.concurrency.map_or(Ok(()), check_concurrency)
            }
        }
    }

    /// The clients of a closed load.
    pub fn concurrency(&self) -> Option<usize> {
        match self {
            Self::Synthetic(Workload {
                arrivals: Arrivals::Closed { concurrency, .. }, ..
            }) => Some(*concurrency),
            Self::Synthetic(_) => None,
            Self::Trace(replay) => replay.concurrency,
        }
    }

    /// What was amiss in a trace, once it has been replayed.
    pub fn warnings(&self) -> Vec<String> {
        match self {
            Self::Synthetic(_) => Vec::new(),
            Self::Trace(replay) => replay.source.warnings(),
        }
    }

    pub fn workload(&self) -> Option<&Workload> {
        match self {
            Self::Synthetic(workload) => Some(workload),
            Self::Trace(_) => None,
        }
    }
}

impl FromStr for HotSpot {
    type Err = String;
    fn from_str(text: &str) -> Result<Self, String> {
        let parts = text.split_once(['/', ':']).map(|(requests, space)| [requests, space]);
        let bare = |part: &str| part.trim().parse::<f64>().ok();
        // In 90/0.5 both are percentages, and in 0.9/0.1 neither is.
        let whole = match parts.into_iter().flatten().filter_map(bare).any(|part| part >= 1.0) {
            true => 100.0,
            false => 1.0,
        };
        let share = |part: &str| {
            let share = match part.trim().strip_suffix('%') {
                Some(percent) => bare(percent)? / 100.0,
                None => bare(part)? / whole,
            };
            (share > 0.0 && share < 1.0).then_some(share)
        };
        let shares = parts.and_then(|[requests, space]| share(requests).zip(share(space)));
        shares.map(|(requests, space)| Self { requests, space }).ok_or_else(|| {
            format!("{text:?} is not a hot spot: 90/10 sends 90% of requests to 10% of the space")
        })
    }
}

fn percent(share: f64) -> f64 {
    (share * 1e6).round() / 1e4
}

impl fmt::Display for Workload {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let size = format_size(self.sizes.mean());
        match self.sizes {
            Sizes::Fixed(_) => write!(out, "{size} requests"),
            Sizes::Exponential(_) => write!(out, "exponential sizes about {size}"),
            Sizes::Normal { .. } => write!(out, "normal sizes about {size}"),
        }?;
        write!(out, ", {}% reads, ", percent(self.read_fraction))?;
        match (self.run_count, self.random_count) {
            (1, _) => write!(out, "random"),
            (ENDLESS_RUN.., _) => write!(out, "sequential"),
            (run, 0) => write!(out, "runs of {run}"),
            (run, random) => write!(out, "runs of {run} with {random} random between"),
        }?;
        match self.arrivals {
            Arrivals::Open { rate } => write!(out, ", {rate} a second"),
            Arrivals::Closed { concurrency, think_time: Duration::ZERO } => {
                write!(out, ", concurrency {concurrency}")
            }
            Arrivals::Closed { concurrency, think_time } => {
                write!(out, ", concurrency {concurrency}, thinking {}", format_duration(think_time))
            }
        }?;
        if self.depth > 1 && self.run_count > 1 {
            write!(out, ", {} to a stream", self.depth)?;
        }
        match self.flush_every {
            0 => Ok(()),
            1 => write!(out, ", each write flushed"),
            writes => write!(out, ", a flush every {writes} writes"),
        }?;
        if let Some(HotSpot { requests, space }) = self.hot_spot {
            write!(out, ", {}% to {}% of the space", percent(requests), percent(space))?;
        }
        self.span.map_or(Ok(()), |span| write!(out, ", within {}", format_size(span)))
    }
}

impl fmt::Display for Load {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Replay { source, concurrency, speed } = match self {
            Self::Synthetic(workload) => return workload.fmt(out),
            Self::Trace(replay) => replay,
        };
        write!(out, "the trace {}, ", source.path.display())?;
        match concurrency {
            Some(concurrency) => write!(out, "at concurrency {concurrency}"),
            None if *speed == 1.0 => write!(out, "at its own pace"),
            None => write!(out, "at {speed} times its own pace"),
        }
    }
}
