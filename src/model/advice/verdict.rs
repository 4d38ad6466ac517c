//! From the replays of a load to a recommendation, and whether to believe it.

use serde::{Deserialize, Serialize};

use super::gain::{Gain, Replayed};
use super::subject::{Move, Subject};
use crate::model::predict::Prediction;
use crate::raid::Geometry;

/// Fewer requests than this are no basis for advice.
pub const ENOUGH_REQUESTS: u64 = 300;
/// A replay that is further than this from the measurement is not trusted.
pub(super) const TOLERANCE: f64 = 0.25;
/// Candidates this close to the fastest are as good, and the one nearest the present shape wins.
pub(super) const TIE: f64 = 0.02;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Verdict {
    /// No candidate is faster.
    Keep,
    /// The low end of the best gain does not pay, or the replay is not trusted.
    WithinError,
    Change,
    TooLittleTraffic,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Candidate {
    #[serde(flatten)]
    pub geometry: Geometry,
    #[serde(flatten)]
    pub prediction: Prediction,
    /// Over the present shape.
    #[serde(flatten)]
    pub gain: Gain,
    pub capacity: u64,
    /// Member losses that it always survives.
    pub tolerance: usize,
}

/// A running array against its replay.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Check {
    pub measured_bytes_per_second: f64,
    pub replayed_bytes_per_second: f64,
}

/// A change that leaves the shape as it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case", tag = "kind")]
pub enum Remedy {
    /// Requests start `offset` bytes past the multiples of `grid`.
    Alignment {
        offset: u64,
        grid: u64,
    },
    Journal,
    Cache {
        size: u64,
    },
    ChecksumMemory {
        size: u64,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Problem {
    #[serde(flatten)]
    pub remedy: Remedy,
    #[serde(flatten)]
    pub gain: Gain,
}

/// What is known of how far the replays hold.
#[derive(Clone, Debug, Default)]
pub struct Grounds {
    /// How many requests the load was drawn from, unless it was described.
    pub requests_seen: Option<u64>,
    pub check: Option<Check>,
    /// Reasons not to trust them.
    pub doubts: Vec<String>,
    /// Limits that are no such reason.
    pub notes: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Advice {
    pub verdict: Verdict,
    /// The present shape.
    #[serde(flatten)]
    pub present: Candidate,
    /// The shape to choose if moving were free. The verdict says whether it is worth a reshape.
    pub recommended: Candidate,
    /// In order of level, then unit. The present shape is among them.
    pub candidates: Vec<Candidate>,
    /// For the verdict `Change`.
    pub reshape: Option<Move>,
    pub trusted: bool,
    pub check: Option<Check>,
    pub caveats: Vec<String>,
    /// The remedies that pay, the best first.
    pub problems: Vec<Problem>,
}

impl Check {
    /// The replay's error, as a share of the measurement.
    pub fn miss(&self) -> f64 {
        self.replayed_bytes_per_second / self.measured_bytes_per_second - 1.0
    }

    pub fn holds(&self) -> bool {
        self.miss().abs() <= TOLERANCE
    }
}

impl Advice {
    /// The first of the `shapes` is the present one.
    pub fn weigh(
        subject: &Subject,
        shapes: &[(Geometry, Replayed)],
        remedies: &[(Remedy, Replayed)],
        Grounds { requests_seen, check, doubts, notes }: Grounds,
    ) -> Self {
        let (now, baseline) = &shapes[0];
        let gain_of = |new| Gain::of(new, baseline, check.map_or(0.0, |it| it.miss()));
        let mut candidates = Vec::new();
        for (geometry, replayed) in shapes {
            candidates.push(Candidate {
                geometry: *geometry,
                prediction: replayed.prediction,
                gain: if geometry == now { Gain::default() } else { gain_of(replayed) },
                capacity: geometry.capacity(subject.disk.size()),
                tolerance: geometry.tolerance(),
            });
        }
        let present = candidates[0].clone();
        let recommended = fastest(&candidates, &present).clone();
        candidates.sort_by_key(|at| (at.geometry.level() as u8, at.geometry.stripe_unit()));

        let trusted = doubts.is_empty() && check.is_none_or(|it| it.holds());
        let verdict = match () {
            () if requests_seen.is_some_and(|it| it < ENOUGH_REQUESTS) => Verdict::TooLittleTraffic,
            () if trusted && recommended.geometry == *now => Verdict::Keep,
            () if trusted && recommended.gain.pays() => Verdict::Change,
            () => Verdict::WithinError,
        };
        let reshape = (verdict == Verdict::Change)
            .then(|| subject.move_to(&recommended.geometry, &recommended.gain));
        let mut problems = Vec::new();
        for (remedy, replayed) in remedies.iter().filter(|_| trusted) {
            problems.push(Problem { remedy: *remedy, gain: gain_of(replayed) });
        }
        problems.retain(|it| it.gain.pays() && verdict != Verdict::TooLittleTraffic);
        problems.sort_by(|a, b| b.gain.gain.total_cmp(&a.gain.gain));
        let caveats = [doubts, notes].concat();
        Self {
            verdict,
            present,
            recommended,
            candidates,
            reshape,
            trusted,
            check,
            caveats,
            problems,
        }
    }
}

/// Speed is never recommended at the price of safety or room.
fn is_allowed(candidate: &Candidate, present: &Candidate) -> bool {
    let (from, to) = (present.geometry.level(), candidate.geometry.level());
    let shrinks = (candidate.capacity as f64) < 0.95 * present.capacity as f64;
    from == to || (candidate.tolerance >= present.tolerance && !shrinks)
}

fn fastest<'a>(candidates: &'a [Candidate], present: &'a Candidate) -> &'a Candidate {
    let (now, allowed) =
        (&present.geometry, candidates.iter().filter(|it| is_allowed(it, present)));
    let best = allowed.clone().map(|at| 1.0 + at.gain.gain).fold(0.0, f64::max);
    let doublings =
        |a: u64, b: u64| ((a.max(1) as f64 / b.max(1) as f64).log2().abs() * 16.0) as u32;
    let distance = |to: &Geometry| {
        let [second, second_now] = [to, now].map(|shape| shape.second_unit().unwrap_or(0));
        let unit = doublings(to.stripe_unit(), now.stripe_unit());
        (to.level() != now.level(), unit, doublings(second, second_now))
    };
    let tied = allowed.filter(|at| 1.0 + at.gain.gain >= best * (1.0 - TIE));
    tied.min_by_key(|at| distance(&at.geometry)).unwrap_or(present)
}
