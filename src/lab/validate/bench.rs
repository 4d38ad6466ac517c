//! The same scores against real members, from what `bench --json` wrote.

use anyhow::{Context, Result, ensure};
use serde::Deserialize;

use super::{Case, Trial};
use crate::lab::workload::Workload;
use crate::model::disk::Disk;
use crate::model::papers::fuzzy::RuleBase;
use crate::raid::{GeometrySpec, Level};

#[derive(Deserialize)]
struct Report {
    disk: Disk,
    runs: Vec<Run>,
}

#[derive(Deserialize)]
struct Run {
    load: String,
    level: Level,
    members: usize,
    stripe_unit: u64,
    request_size: u64,
    concurrency: usize,
    requests: u64,
    reads: u64,
    bytes_per_second: f64,
}

impl Run {
    /// Everything but the stripe unit.
    fn case(&self) -> (&str, u8, usize, u64, usize) {
        (&self.load, self.level as u8, self.members, self.request_size, self.concurrency)
    }
}

/// A trial for each load that the report has at several stripe units. The report does not say
/// more of its loads than their size, concurrency and mix, so they must be random and aligned.
pub fn trials(json: &str, cache_size: u64, span: u64) -> Result<Vec<Trial>> {
    let Report { disk, mut runs } =
        serde_json::from_str(json).context("it is not what `bench --json` writes")?;
    disk.check().map_err(anyhow::Error::msg)?;
    runs.retain(|run| run.bytes_per_second > 0.0);
    runs.sort_by(|a, b| a.case().cmp(&b.case()));
    let sweeps = runs.chunk_by(|a, b| a.case() == b.case()).filter(|sweep| sweep.len() > 1);
    let trial = |sweep: &[Run]| {
        let Run { level, members, stripe_unit, request_size, concurrency, .. } = sweep[0];
        let total = |of: fn(&Run) -> u64| sweep.iter().map(|run| of(run) as f64).sum::<f64>();
        let reads = total(|run| run.reads) / total(|run| run.requests);
        let case = Case {
            seed: 0,
            geometry: GeometrySpec::new(level, members, stripe_unit).build()?,
            disk: disk.clone(),
            workload: Workload {
                span: Some(span),
                ..Workload::closed(request_size, concurrency, reads)
            },
            cache_size: Some(cache_size),
        };
        let mut trial = case.predict(&RuleBase::default())?;
        let wished: Vec<u64> =
            trial.choices.iter().map(|&(_, point)| trial.points[point].stripe_unit).collect();
        trial.points.retain_mut(|point| {
            let run = sweep.iter().find(|run| run.stripe_unit == point.stripe_unit);
            point.guessed = false;
            run.map(|run| point.measured = run.bytes_per_second).is_some()
        });
        // Advice for a unit that was not measured gets the nearest that was.
        for ((_, choice), unit) in trial.choices.iter_mut().zip(wished) {
            let off = |&at: &usize| trial.points[at].stripe_unit.ilog2().abs_diff(unit.ilog2());
            *choice = (0..trial.points.len())
                .min_by_key(off)
                .context("its units are not powers of two")?;
        }
        Ok(trial)
    };
    let trials = sweeps.map(trial).collect::<Result<Vec<_>>>()?;
    ensure!(
        !trials.is_empty(),
        "it has no load at two stripe units\n  help: run bench with --sweep unit=16K..1M"
    );
    Ok(trials)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::base::{GIB, KIB, MIB};
    use crate::lab::validate::Validation;

    #[test]
    fn advice_is_scored_by_the_nearest_unit_that_was_measured() {
        let run = |stripe_unit: u64, bytes_per_second: f64| {
            json!({
                "load": "reads", "level": "5", "members": 4, "request_size": MIB, "concurrency": 32,
                "requests": 10, "reads": 10, "stripe_unit": stripe_unit, "bytes_per_second": bytes_per_second,
            })
        };
        let report =
            |runs: &[_]| json!({ "disk": Disk::built_in("cheetah73"), "runs": runs }).to_string();
        // These members are slower at the large unit, which no model would expect.
        let runs = [run(4 * KIB, 8e7), run(512 * KIB, 6e7)];
        let validation = Validation::of(trials(&report(&runs), 16 * MIB, GIB).unwrap());
        assert_eq!((validation.errors[0].points, validation.scores[0].mean), (2, 0.75));
        assert!(trials(&report(&runs[..1]), 16 * MIB, GIB).is_err());
    }
}
