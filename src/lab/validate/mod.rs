//! Holds advice, the queueing model and the classic rules against the simulator.

pub mod bench;
mod case;
pub mod fit;
pub mod phases;

use anyhow::{Context, Result};
use indicatif::ProgressBar;
use serde::Serialize;

pub use case::{Case, Suite};

use super::advice::{Answer, EFFORT, Evidence, Inquiry, described_array};
use super::report::Sheet;
use super::simulate::{self, Length, Simulation};
use super::workload::{Load, Workload};
use crate::base::MIB;
use crate::cache::CacheSettings;
use crate::model::advice::{units, with_unit};
use crate::model::demand::Demand;
use crate::model::papers::fuzzy::RuleBase;
use crate::model::predict::Predictor;
use crate::raid::Geometry;

/// A unit that delivers less of the best than this may have had bad luck, or the best good luck.
const NEAR_BEST: f64 = 0.95;

/// One stripe unit of a case, in bytes a second.
#[derive(Clone, Debug, Serialize)]
pub struct Point {
    pub stripe_unit: u64,
    /// By the queueing model for a bare array, and otherwise by `advise`.
    pub predicted: f64,
    /// `advise` did not replay this unit, so the prediction is a guess and is not scored.
    pub guessed: bool,
    /// In the simulator, or on real members.
    pub measured: f64,
    /// Whether `measured` comes from a second, longer run.
    pub repeated: bool,
    #[serde(skip)]
    geometry: Geometry,
}

#[derive(Clone, Debug, Serialize)]
pub struct Trial {
    pub seed: u64,
    pub case: String,
    pub cached: bool,
    pub points: Vec<Point>,
    /// Who gave advice, `advise` first, and which of the points they chose.
    pub choices: Vec<(&'static str, usize)>,
    #[serde(skip)]
    demand: Demand,
}

/// How much of the best simulated throughput one adviser's units deliver.
#[derive(Clone, Debug, Serialize)]
pub struct Score {
    pub adviser: &'static str,
    pub mean: f64,
    pub worst: f64,
    /// The share of the cases in which it delivers at least 90%.
    pub within_a_tenth: f64,
}

/// The predictions' error, as a share of the simulated throughput.
#[derive(Clone, Debug, Serialize)]
pub struct Errors {
    pub arrays: &'static str,
    pub cases: usize,
    pub points: usize,
    pub mean: f64,
    pub median: f64,
    pub p95: f64,
    pub worst: f64,
}

#[derive(Clone, Debug, Serialize)]
pub struct Validation {
    /// For all cases, then for the bare and the cached ones.
    pub errors: Vec<Errors>,
    pub scores: Vec<Score>,
    pub trials: Vec<Trial>,
}

impl Case {
    fn cache(&self) -> Option<CacheSettings> {
        self.cache_size.map(|size| CacheSettings { size, ..CacheSettings::default() })
    }

    /// What `advise` and the rules say, with nothing measured yet.
    fn predict(&self, fuzzy: &RuleBase) -> Result<Trial> {
        let (subject, engine) = described_array(self.geometry, self.disk.clone(), self.cache());
        // Advice must not see the very requests that it is scored on.
        let load = Load::Synthetic(Workload { seed: !self.workload.seed, ..self.workload.clone() });
        let evidence = Evidence::of(&load, self.geometry.capacity(self.disk.size()), EFFORT)?;
        let mut inquiry = Inquiry::new(subject, engine, evidence);
        inquiry.remedies = false;
        let answer = inquiry.answer(1, &ProgressBar::hidden())?.context("the load is empty")?;
        let (Answer { advice, demand }, subject) = (&answer, &inquiry.subject);
        let rules = answer.classic(subject, fuzzy).into_iter().map(|(it, shape)| (it.rule, shape));
        let chosen: Vec<_> =
            [("stripewise advise", advice.recommended.geometry)].into_iter().chain(rules).collect();

        let units = units(&self.geometry, demand).into_iter().filter(|&unit| unit <= 4 * MIB);
        let mut shapes: Vec<_> = units.filter_map(|unit| with_unit(&self.geometry, unit)).collect();
        let mut place = |shape: Geometry| {
            shapes.iter().position(|&known| known == shape).unwrap_or_else(|| {
                shapes.push(shape);
                shapes.len() - 1
            })
        };
        let choices = chosen.into_iter().map(|(adviser, shape)| (adviser, place(shape))).collect();
        let point = |geometry: Geometry| {
            let (predicted, guessed) = match (self.cache_size, answer.estimate(subject, &geometry))
            {
                (None, _) => {
                    (Predictor::new(&self.disk, demand).predict(&geometry).bytes_per_second, false)
                }
                (_, estimate) => (estimate.bytes_per_second, !estimate.replayed),
            };
            Point {
                stripe_unit: geometry.stripe_unit(),
                predicted,
                guessed,
                measured: 0.0,
                repeated: false,
                geometry,
            }
        };
        let points = shapes.into_iter().map(point).collect();
        Ok(Trial {
            seed: self.seed,
            case: self.to_string(),
            cached: self.cache_size.is_some(),
            points,
            choices,
            demand: demand.clone(),
        })
    }

    /// Long enough to turn the write cache over four times, and for chance to average out.
    /// A repeat is longer still, and draws other requests.
    fn simulation(&self, point: &Point) -> Simulation {
        let seed = self.workload.seed ^ u64::from(point.repeated) << 32;
        let load = Load::Synthetic(Workload { seed, ..self.workload.clone() });
        let size = self.workload.sizes.mean();
        let least = 300.max(15 * load.concurrency().unwrap_or(1) as u64);
        let requests = match self.cache_size {
            None => (4096 * MIB / size).min(4000),
            Some(_) if self.workload.read_fraction == 1.0 => (192 * MIB / size).min(4000),
            Some(cache) => {
                let turns = 4.0 * cache as f64 / (1.0 - self.workload.read_fraction) / size as f64;
                (192 * MIB / size).min(4000).max(turns.min(32_000.0) as u64)
            }
        };
        let first = requests.max(least);
        // Settles are rare and long, so a few hundred requests can be off by a quarter.
        let again = (4 * first).max((3072 * MIB / size).clamp(2000, 6000));
        Simulation {
            length: Length::Requests(if point.repeated { again } else { first }),
            ..Simulation::new(point.geometry, self.disk.clone(), load, self.cache())
        }
    }
}

impl Trial {
    /// The share of the best simulated throughput that a point delivers.
    fn delivered(&self, point: usize) -> f64 {
        self.points[point].measured / self.points.iter().map(|at| at.measured).fold(0.0, f64::max)
    }

    /// The points to run again: any adviser's that falls short, and the best that it is held
    /// against. The best of many short runs is mostly the luckiest.
    fn in_doubt(&self) -> Vec<usize> {
        let chosen = |point: usize| self.choices.iter().any(|&(_, choice)| choice == point);
        let is_short = |point: usize| chosen(point) && self.delivered(point) < NEAR_BEST;
        let points = 0..self.points.len();
        let any_short = points.clone().any(is_short);
        let matters = |point: usize| is_short(point) || (any_short && self.delivered(point) == 1.0);
        points.filter(|&point| matters(point) && !self.points[point].repeated).collect()
    }
}

fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}

impl Validation {
    /// Simulates every candidate unit of every case, and then again those that are in doubt.
    pub fn run(cases: &[Case], progress: &ProgressBar) -> Result<Self> {
        let fuzzy = RuleBase::default();
        progress.set_length(cases.len() as u64);
        let mut trials =
            simulate::in_parallel(cases, simulate::cores(), progress, |it| it.predict(&fuzzy))?;
        let mut due: Vec<Vec<usize>> =
            trials.iter().map(|trial| (0..trial.points.len()).collect()).collect();
        while due.iter().any(|points| !points.is_empty()) {
            let runs = due.iter().enumerate();
            let runs =
                runs.flat_map(|(case, points)| points.iter().map(move |&point| (case, point)));
            let simulation =
                |(case, point): (usize, usize)| cases[case].simulation(&trials[case].points[point]);
            let simulations: Vec<_> = runs.clone().map(simulation).collect();
            progress.reset();
            for ((case, point), outcome) in runs.zip(simulate::run_all(&simulations, progress)?) {
                trials[case].points[point].measured = outcome.measurement.bytes_per_second;
            }
            due = trials.iter().map(Trial::in_doubt).collect();
            for (trial, points) in trials.iter_mut().zip(&due) {
                points.iter().for_each(|&point| trial.points[point].repeated = true);
            }
        }
        Ok(Self::of(trials))
    }

    pub fn of(trials: Vec<Trial>) -> Self {
        let kinds = [("all", None), ("bare", Some(false)), ("with cache", Some(true))];
        let errors =
            kinds.into_iter().filter_map(|(name, cached)| errors(name, &trials, cached)).collect();
        let advisers = trials.first().into_iter().flat_map(|trial| &trial.choices);
        let scores = advisers.map(|&(adviser, _)| score(adviser, &trials)).collect();
        Self { errors, scores, trials }
    }

    pub fn sheets(&self) -> [Sheet; 2] {
        let percent = |share: f64| format!("{:.1}%", share * 100.0);
        let mut errors = Sheet::new([
            "throughput error",
            ">cases",
            ">predictions",
            ">mean",
            ">median",
            ">95th percentile",
            ">worst",
        ]);
        for Errors { arrays, cases, points, mean, median, p95, worst } in &self.errors {
            let counts = [arrays.to_string(), cases.to_string(), points.to_string()];
            errors.row(counts.into_iter().chain([*mean, *median, *p95, *worst].map(percent)));
        }
        let mut scores = Sheet::new([
            "share of the best throughput",
            ">mean",
            ">worst",
            ">cases at 90% or more",
        ]);
        for Score { adviser, mean, worst, within_a_tenth } in &self.scores {
            scores.row(
                [adviser.to_string()]
                    .into_iter()
                    .chain([*mean, *worst, *within_a_tenth].map(percent)),
            );
        }
        [errors, scores]
    }
}

fn errors(arrays: &'static str, trials: &[Trial], cached: Option<bool>) -> Option<Errors> {
    let trials = trials.iter().filter(|trial| cached.is_none_or(|cached| trial.cached == cached));
    let points = trials.clone().flat_map(|trial| &trial.points).filter(|at| !at.guessed);
    let mut errors: Vec<f64> = points.map(|at| (at.predicted / at.measured - 1.0).abs()).collect();
    errors.sort_by(f64::total_cmp);
    let (worst, points) = (*errors.last()?, errors.len());
    let [median, p95] = [50, 95].map(|percent| errors[points * percent / 100]);
    Some(Errors { arrays, cases: trials.count(), points, mean: mean(&errors), median, p95, worst })
}

fn score(adviser: &'static str, trials: &[Trial]) -> Score {
    let of_trial = |trial: &Trial| {
        let (_, point) = trial.choices.iter().find(|(name, _)| *name == adviser)?;
        Some(trial.delivered(*point))
    };
    let shares: Vec<f64> = trials.iter().filter_map(of_trial).collect();
    let good = shares.iter().filter(|&&share| share >= 0.9).count();
    Score {
        adviser,
        mean: mean(&shares),
        worst: shares.iter().copied().fold(1.0, f64::min),
        within_a_tenth: good as f64 / shares.len() as f64,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_unit_that_falls_short_is_run_again_with_the_best_whoever_chose_it() {
        let geometry = Case::draw(Suite::Core, 1).geometry;
        let (stripe_unit, predicted, guessed, repeated) = Default::default();
        let point =
            |measured| Point { stripe_unit, predicted, guessed, measured, repeated, geometry };
        let mut trial = Trial {
            seed: 1,
            case: String::new(),
            cached: false,
            points: [50.0, 90.0, 91.0, 97.0, 100.0].map(point).into(),
            choices: vec![("near enough", 3)],
            demand: Demand::random(MIB, 1, 1.0),
        };
        assert!(trial.in_doubt().is_empty());
        trial.choices.push(("short", 1));
        assert_eq!(trial.in_doubt(), [1, 4]);

        (trial.points[1].repeated, trial.points[4].repeated) = (true, true);
        assert!(trial.in_doubt().is_empty());
        trial.points[4].measured = 92.0;
        assert_eq!(trial.in_doubt(), [3], "the next best may have been lucky too");
    }
}
