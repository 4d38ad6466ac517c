//! Advice: the predictor's answer for each shape that the array could take, and what to do.

mod candidates;
mod classic;
#[cfg(test)]
mod tests;
mod wording;

use serde::{Deserialize, Serialize};

pub use candidates::{units, with_unit};
pub use classic::{RuleAdvice, classic_rules};
pub use wording::{command, percent, rate, seconds, shape, signed_percent};

use super::demand::Demand;
use super::disk::Disk;
use super::papers::fuzzy::RuleBase;
use super::predict::{EngineSettings, Prediction, Predictor, reshape_rate};
use crate::raid::{Geometry, Level};

/// A predicted gain below this is within the predictor's error, and no reason to move data.
pub const MODEL_ERROR: f64 = 0.10;
/// Fewer requests than this are no basis for advice.
pub const ENOUGH_REQUESTS: u64 = 300;
/// Candidates this close to the fastest are as good, and the one nearest the present shape wins.
const TIE: f64 = 0.005;

/// The array that advice is sought for.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Subject {
    pub geometry: Geometry,
    /// One member, with `used` set to what the array uses of it.
    pub disk: Disk,
    /// `None` for a bare array.
    pub engine: Option<EngineSettings>,
    /// The bytes that a reshape would have to move.
    pub stored_bytes: u64,
    /// The limit on background jobs, in bytes a second.
    pub job_rate: Option<u64>,
    /// The largest unit that the members have the slack to reshape to.
    pub largest_unit: u64,
}

pub struct Question<'a> {
    pub subject: &'a Subject,
    pub demand: &'a Demand,
    /// How many requests the demand was drawn from, unless it was described.
    pub requests_seen: Option<u64>,
    pub compare_levels: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Verdict {
    /// No candidate is faster.
    Keep,
    /// One is predicted to be faster, but by less than [`MODEL_ERROR`].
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
    /// Over the present shape: 0.5 is half as fast again.
    pub gain: f64,
    pub capacity: u64,
    /// Member losses that it always survives.
    pub tolerance: usize,
}

/// What it takes to get from the present shape to the recommended one.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Move {
    pub bytes: u64,
    /// On an otherwise idle array.
    pub seconds: f64,
    /// How long the load must go on afterwards to win back that much of the members' time.
    pub payback_seconds: f64,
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
}

impl Subject {
    /// How long a reshape takes while the array is otherwise idle.
    pub fn reshape_seconds(&self, to: &Geometry) -> f64 {
        let limit = self.job_rate.map_or(f64::INFINITY, |limit| limit.max(1) as f64);
        self.stored_bytes as f64 / reshape_rate(&self.disk, &self.geometry, to).min(limit)
    }
}

impl Question<'_> {
    fn predictor(&self) -> Predictor<'_> {
        Predictor { disk: &self.subject.disk, engine: self.subject.engine, demand: self.demand }
    }

    /// The prediction for one shape, with its gain over `present`.
    pub fn candidate(&self, geometry: Geometry, present: &Prediction) -> Candidate {
        let prediction = self.predictor().predict(&geometry);
        Candidate {
            geometry,
            gain: prediction.gain_over(present),
            prediction,
            capacity: geometry.capacity(self.subject.disk.size()),
            tolerance: geometry.tolerance(),
        }
    }

    pub fn advise(&self) -> Advice {
        let now = self.subject.geometry;
        let baseline = self.predictor().predict(&now);
        let present = self.candidate(now, &baseline);
        let levels = if self.compare_levels { &Level::ALL[..] } else { &[now.level()] };
        let mut candidates = Vec::new();
        for &level in levels {
            for variants in candidates::shapes(&now, level, self.demand) {
                let fitting = variants.into_iter().filter(|shape| self.fits(shape));
                let predicted = fitting.map(|shape| self.candidate(shape, &baseline));
                candidates.extend(fastest(&predicted.collect::<Vec<_>>(), &now).cloned());
            }
        }
        if !candidates.iter().any(|candidate| candidate.geometry == now) {
            candidates.push(present.clone());
        }
        candidates.sort_by_key(|at| (at.geometry.level() as u8, at.geometry.stripe_unit()));

        let allowed = candidates.iter().filter(|candidate| self.allows(candidate, &present));
        let allowed: Vec<_> = allowed.cloned().collect();
        let recommended = fastest(&allowed, &now).unwrap_or(&present).clone();
        let verdict = match recommended.gain {
            _ if self.requests_seen.is_some_and(|seen| seen < ENOUGH_REQUESTS) => {
                Verdict::TooLittleTraffic
            }
            _ if recommended.geometry == now => Verdict::Keep,
            ..MODEL_ERROR => Verdict::WithinError,
            _ => Verdict::Change,
        };
        let reshape = (verdict == Verdict::Change).then(|| self.move_to(&recommended));
        Advice { verdict, present, recommended, candidates, reshape }
    }

    /// What each classic rule would say, and how fast the predictor expects that to be.
    pub fn classic_advice(
        &self,
        advice: &Advice,
        fuzzy: &RuleBase,
    ) -> Vec<(RuleAdvice, Candidate)> {
        let (now, present) = (&self.subject.geometry, &advice.present.prediction);
        let rules = classic_rules(&self.subject.disk, now, self.demand, present, fuzzy);
        let predicted = |rule: RuleAdvice| {
            let geometry = candidates::with_unit(now, rule.stripe_unit)?;
            Some((rule, self.candidate(geometry, present)))
        };
        rules.into_iter().filter_map(predicted).collect()
    }

    pub fn move_to(&self, target: &Candidate) -> Move {
        let (subject, to) = (self.subject, &target.geometry);
        // A limit stretches the move, but takes no more from the clients in all.
        let work = subject.stored_bytes as f64 / reshape_rate(&subject.disk, &subject.geometry, to);
        let payback_seconds = work / target.gain.max(1e-9);
        Move { bytes: subject.stored_bytes, seconds: subject.reshape_seconds(to), payback_seconds }
    }

    fn fits(&self, shape: &Geometry) -> bool {
        let is_mirror = shape.level() == Level::TwoUnitMirror;
        let second = shape.second_unit().unwrap_or(0)
            / if is_mirror { 1 } else { shape.data_units() as u64 };
        shape.stripe_unit().max(second) <= self.subject.largest_unit
    }

    /// Speed is never recommended at the price of safety or room.
    fn allows(&self, candidate: &Candidate, present: &Candidate) -> bool {
        let (from, to) = (present.geometry.level(), candidate.geometry.level());
        let shrinks = (candidate.capacity as f64) < 0.95 * present.capacity as f64;
        from == to || (candidate.tolerance >= present.tolerance && !shrinks)
    }
}

fn fastest<'a>(candidates: &'a [Candidate], now: &Geometry) -> Option<&'a Candidate> {
    let best = candidates.iter().map(|at| 1.0 + at.gain).fold(0.0, f64::max);
    let doublings =
        |a: u64, b: u64| ((a.max(1) as f64 / b.max(1) as f64).log2().abs() * 16.0) as u32;
    let distance = |to: &Geometry| {
        let [second, second_now] = [to, now].map(|shape| shape.second_unit().unwrap_or(0));
        let unit = doublings(to.stripe_unit(), now.stripe_unit());
        (to.level() != now.level(), unit, doublings(second, second_now))
    };
    let tied = candidates.iter().filter(|at| 1.0 + at.gain >= best * (1.0 - TIE));
    tied.min_by_key(|at| distance(&at.geometry))
}
