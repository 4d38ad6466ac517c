//! What a tally means: figures for people, and a [`Demand`] for the models.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::Tally;
use super::tally::SizeBin;
use crate::base::units::format_size;
use crate::base::{GIB, MIB, SECTOR};
use crate::model::demand::{Class, Demand, Pace};
use crate::model::reuse::{DISTANCES, ReuseCurve};

/// A pattern names the load when this share of the requests follow it.
const DOMINANT: f64 = 0.75;
/// Sizes with less than this share of both the requests and the bytes are left out of a demand.
const NEGLIGIBLE: f64 = 0.002;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Pattern {
    Sequential,
    Strided,
    Random,
    Mixed,
}

impl Pattern {
    /// The class of a load in which these shares of requests continue a run or repeat a jump.
    pub fn of(sequential: f64, strided: f64) -> Self {
        match () {
            () if sequential >= DOMINANT => Self::Sequential,
            () if strided >= DOMINANT => Self::Strided,
            () if 1.0 - sequential - strided >= DOMINANT => Self::Random,
            () => Self::Mixed,
        }
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(["sequential", "strided", "random", "mixed"][*self as usize])
    }
}

/// One window of a profile. Times are in seconds. Counts are exact for a trace; in a server's
/// windows, older requests count for less.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Summary {
    pub requests: u64,
    pub reads: u64,
    pub writes: u64,
    pub bytes: u64,
    pub active_time: f64,
    pub read_fraction: f64,
    pub mean_size: f64,
    pub sizes: Vec<Class>,
    /// The queue depth that 19 arrivals in 20 stay within.
    pub concurrency: u32,
    /// Requests a second while there were any.
    pub arrival_rate: f64,
    pub response_time: f64,
    pub think_time: f64,
    pub pattern: Pattern,
    pub sequential_fraction: f64,
    /// The mean length of the runs of two or more requests; 1 if there are none.
    pub run_count: f64,
    /// The mean number of lone requests for each such run.
    pub random_count: f64,
    pub re_references: Vec<ReReference>,
}

/// The share of accesses whose data is used again before `within_bytes` more are accessed.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct ReReference {
    pub within_bytes: u64,
    pub share: f64,
}

fn ratio(part: f64, whole: f64) -> f64 {
    if whole > 0.0 { part / whole } else { 0.0 }
}

impl SizeBin {
    fn class(&self, write: bool, share: f64) -> Class {
        let mean = (self.bytes / self.requests).min(GIB as f64);
        let sectors = (mean / SECTOR as f64).round().max(1.0);
        let size = sectors as u64 * SECTOR as u64;
        // Addresses spread over the multiples of 2^n end in n + 1 zero bits on average.
        let bits =
            (self.zero_bits / self.requests - 1.0).round().max(SECTOR.ilog2().into()).min(24.0);
        let alignment = match self.self_aligned >= 0.9 * self.requests {
            true if !size.is_power_of_two() => size,
            _ => 1 << bits as u32,
        };
        Class { write, size, alignment, share }
    }
}

impl Tally {
    pub fn summary(&self) -> Summary {
        let requests = self.requests();
        let reads: f64 = self.sizes[0].iter().map(|bin| bin.requests).sum();
        let sequential = ratio(self.continuations, requests);
        let (concurrency, response_time) =
            (self.concurrency(), ratio(self.response_time, self.timed));
        // By Little's law, each client's cycle of waiting and thinking takes this long.
        let cycle = f64::from(concurrency) * ratio(self.active_time, requests);
        let curve = self.reuse();
        Summary {
            requests: requests.round() as u64,
            reads: reads.round() as u64,
            writes: (requests - reads).round() as u64,
            bytes: self.bytes().round() as u64,
            active_time: self.active_time,
            read_fraction: ratio(reads, requests),
            mean_size: ratio(self.bytes(), requests),
            sizes: self.classes(),
            concurrency,
            arrival_rate: ratio(requests, self.active_time),
            response_time,
            think_time: (cycle - response_time).max(0.0),
            pattern: Pattern::of(sequential, ratio(self.strides, requests)),
            sequential_fraction: sequential,
            run_count: 1.0 + ratio(self.continuations, self.runs),
            random_count: ratio((requests - self.continuations - self.runs).max(0.0), self.runs),
            re_references: [MIB, 16 * MIB, 256 * MIB, 4 * GIB]
                .map(|within_bytes| ReReference { within_bytes, share: curve.within(within_bytes) })
                .into(),
        }
    }

    /// The load to predict for, unless there was none.
    pub fn demand(&self) -> Option<Demand> {
        let summary = self.summary();
        let [count, sum, squares] = self.address_moments;
        // The width of the even spread that has the same variance as the addresses.
        let span = (12.0 * (ratio(squares, count) - ratio(sum, count).powi(2))).max(0.0).sqrt();
        let gap = ratio(self.run_gaps, self.continuations);
        (!summary.sizes.is_empty()).then(|| Demand {
            pace: Pace::Closed { concurrency: summary.concurrency, think_time: summary.think_time },
            sequential: summary.sequential_fraction,
            streams: (gap * summary.sequential_fraction).max(1.0),
            span: Some((span + summary.mean_size) as u64),
            classes: summary.sizes,
        })
    }

    fn classes(&self) -> Vec<Class> {
        let (requests, bytes) = (self.requests(), self.bytes());
        let matters =
            |bin: &&SizeBin| bin.requests > NEGLIGIBLE * requests || bin.bytes > NEGLIGIBLE * bytes;
        let kept: f64 = self.sizes.iter().flatten().filter(matters).map(|bin| bin.requests).sum();
        let directions = [false, true].into_iter().zip(&self.sizes);
        let classes = directions.flat_map(|(write, bins)| {
            bins.iter().filter(matters).map(move |bin| bin.class(write, bin.requests / kept))
        });
        classes.collect()
    }

    fn concurrency(&self) -> u32 {
        let mut above: f64 = self.depths.iter().map(|bin| bin.arrivals).sum();
        let rare = above / 20.0;
        let usual = self.depths.iter().find(|bin| {
            above -= bin.arrivals;
            above < rare
        });
        usual.map_or(1, |bin| ratio(bin.depth, bin.arrivals).round().max(1.0) as u32)
    }

    /// The actuarial estimate: a watch that was given up on counts for as long as it lasted.
    fn reuse(&self) -> ReuseCurve {
        let mut watched: f64 = self.reused.iter().chain(&self.abandoned).sum();
        let mut unseen = 1.0;
        let mut curve = [1.0; DISTANCES];
        for (group, share) in curve.iter_mut().enumerate() {
            let (reused, abandoned) = (self.reused[group], self.abandoned[group]);
            // The last few watches are too few to tell anything.
            if watched >= 8.0 {
                unseen *= (1.0 - reused / (watched - abandoned / 2.0)).max(0.0);
            }
            watched -= reused + abandoned;
            *share = unseen;
        }
        ReuseCurve(curve)
    }
}

impl Demand {
    /// The load in a few words, such as `random 64 KiB requests, 70% reads, 8 at a time`.
    pub fn describe(&self, pattern: Pattern) -> String {
        let size = format_size(self.mean_size().round() as u64);
        let what = match (self.read_fraction() * 100.0).round() as u32 {
            100 => "reads".into(),
            0 => "writes".into(),
            percent => format!("requests ({percent}% reads)"),
        };
        let one_size = self.classes.iter().all(|class| class.size == self.classes[0].size);
        let pace = match self.pace {
            Pace::Closed { concurrency, think_time } if think_time >= 0.0005 => {
                format!("{concurrency} at a time with {:.1} ms between", think_time * 1e3)
            }
            Pace::Closed { concurrency, .. } => format!("{concurrency} at a time"),
            Pace::Open { rate } => format!("{rate:.1} a second"),
        };
        format!("{pattern} {what} of {size}{}, {pace}", if one_size { "" } else { " on average" })
    }
}
