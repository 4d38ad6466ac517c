//! All the replays that one piece of advice takes.

use anyhow::Result;
use indicatif::ProgressBar;

use super::evidence::Evidence;
use super::replay::{Outcome, Trial};
use super::script::Script;
use super::subject::Engine;
use crate::base::MIB;
use crate::cache::{CacheSettings, SyncMode};
use crate::lab::simulate::{Setup, in_parallel};
use crate::model::advice::{
    Advice, Candidate, Check, Grounds, Remedy, RuleAdvice, Shortlist, Subject, classic_rules,
    percent, with_unit,
};
use crate::model::demand::Demand;
use crate::model::papers::fuzzy::RuleBase;
use crate::model::predict::Predictor;
use crate::raid::Geometry;

/// Shares of quick reads that differ by this much explain a difference in speed.
const QUICK_READS_APART: f64 = 0.2;

/// A load that a running array was seen to serve, and how it did.
pub(super) struct Witness {
    /// On the present shape.
    pub trial: Trial,
    /// It is the load that advice is sought for.
    pub is_the_load: bool,
    pub bytes_per_second: f64,
    /// The share of the reads that waited for no member, if that is known.
    pub quick_reads: Option<f64>,
    /// What may be to blame if the replay is off, besides those.
    pub suspects: Vec<String>,
}

pub struct Inquiry {
    pub subject: Subject,
    /// `None` for a bare array.
    pub engine: Option<Engine>,
    pub evidence: Evidence,
    pub compare_levels: bool,
    /// Whether to try changes other than of the shape.
    pub remedies: bool,
    /// A shape to replay whatever the shortlist holds.
    pub also: Option<Geometry>,
    pub(super) witness: Option<Witness>,
    /// Reasons not to trust the replays, whatever they find.
    pub(super) doubts: Vec<String>,
}

/// A shape's speed, and its gain over the present one.
#[derive(Clone, Copy, Debug, serde::Serialize)]
pub struct Estimate {
    pub bytes_per_second: f64,
    pub gain: f64,
    /// Otherwise the queueing model has scaled the nearest unit that was.
    pub replayed: bool,
}

pub struct Answer {
    pub advice: Advice,
    pub demand: Demand,
}

impl Inquiry {
    /// Into a described load or a trace.
    pub fn new(subject: Subject, engine: Option<Engine>, evidence: Evidence) -> Self {
        let whole = subject.geometry.capacity(subject.disk.size());
        let span = evidence.load.as_ref().and_then(|(demand, _)| demand.span);
        let span = span.unwrap_or(whole).min(whole);
        Self {
            subject,
            engine: engine.map(|engine| engine.warmed_by(span)),
            evidence,
            compare_levels: false,
            remedies: true,
            also: None,
            witness: None,
            doubts: Vec::new(),
        }
    }

    /// Asks about another size of cache. The check stays with the real one.
    pub fn suppose_cache(&mut self, size: u64) {
        self.engine.iter_mut().for_each(|engine| engine.cache.size = size);
        self.witness.iter_mut().for_each(|witness| witness.is_the_load = false);
    }

    /// Replays on so many threads. There is no answer if there were no requests.
    pub fn answer(&self, threads: usize, progress: &ProgressBar) -> Result<Option<Answer>> {
        let Some((demand, script)) = &self.evidence.load else { return Ok(None) };
        let own = self.witness.as_ref().filter(|witness| witness.is_the_load);
        let present = Trial {
            geometry: self.subject.geometry,
            disk: self.subject.disk.clone(),
            engine: self.engine.clone(),
            script: script.clone(),
            shift: 0,
            dirty_growth: own.map_or(0, |witness| witness.trial.dirty_growth),
        };
        let on = |geometry: &Geometry| Trial { geometry: *geometry, ..present.clone() };
        let run = |trials: &[Trial]| {
            progress.set_length(progress.position() + trials.len() as u64);
            in_parallel(trials, threads, progress, Trial::run)
        };
        let list = Shortlist::new(&self.subject, demand, self.compare_levels, self.also);
        let (remedies, with_remedies): (Vec<_>, Vec<_>) =
            if self.remedies { remedies(&present) } else { Vec::new() }.into_iter().unzip();
        let other = self.witness.iter().filter(|_| own.is_none()).map(|it| it.trial.clone());
        let trials: Vec<_> = list.first.iter().map(on).chain(with_remedies).chain(other).collect();
        let outcomes = run(&trials)?;
        let grounds = self.grounds(&outcomes[if own.is_some() { 0 } else { outcomes.len() - 1 }]);
        let mut replays = outcomes.iter().map(|outcome| outcome.replayed);
        let mut shapes: Vec<_> = list.first.iter().copied().zip(&mut replays).collect();
        let remedies: Vec<_> = remedies.into_iter().zip(replays).collect();
        while let next = list.next(&shapes)
            && !next.is_empty()
        {
            let outcomes = run(&next.iter().map(on).collect::<Vec<_>>())?;
            shapes.extend(next.into_iter().zip(outcomes.iter().map(|outcome| outcome.replayed)));
        }
        progress.finish_and_clear();
        let advice = Advice::weigh(&self.subject, &shapes, &remedies, grounds);
        Ok(Some(Answer { advice, demand: demand.clone() }))
    }

    /// `replay` is the witness's, if there is one.
    fn grounds(&self, replay: &Outcome) -> Grounds {
        let mut grounds = Grounds {
            requests_seen: self.evidence.summary.as_ref().map(|summary| summary.requests),
            check: None,
            doubts: self.doubts.clone(),
            notes: self.evidence.notes.clone(),
        };
        let Some(witness) = &self.witness else { return grounds };
        let check = *grounds.check.insert(Check {
            measured_bytes_per_second: witness.bytes_per_second,
            replayed_bytes_per_second: replay.replayed.as_seen,
        });
        if check.holds() {
            return grounds;
        }
        let is_apart = |real: &f64| real - replay.quick_reads > QUICK_READS_APART;
        grounds.doubts.extend(witness.quick_reads.filter(is_apart).map(|real| {
            format!(
                "{} of the array's reads waited for no member, and {} of the replay's, which has no \
                 unwritten space and none of what was cached before.",
                percent(real),
                percent(replay.quick_reads)
            )
        }));
        grounds.doubts.extend(witness.suspects.iter().cloned());
        let way = if check.miss() < 0.0 { "faster" } else { "slower" };
        grounds.doubts.push(format!(
            "The members may be {way} than their model: `stripewise bench` makes a better one for \
             `advisor.disk-model`, from spare disks of the same kind."
        ));
        grounds
    }
}

/// The changes that could matter to this load, each with the trial that shows how much.
fn remedies(present: &Trial) -> Vec<(Remedy, Trial)> {
    let aligned = |(offset, grid)| {
        (Remedy::Alignment { offset, grid }, Trial { shift: offset, ..present.clone() })
    };
    let mut all = Vec::from_iter(present.script.misalignment().map(aligned));
    let Some(engine) = &present.engine else { return all };
    let mut add =
        |remedy, engine| all.push((remedy, Trial { engine: Some(engine), ..present.clone() }));
    let flushes = present.script.flushes_per_write() > 0.0 || engine.cache.sync == SyncMode::Always;
    if flushes && !engine.setup.journal && present.disk.is_rotational() {
        let setup = Setup { journal: true, ..engine.setup.clone() };
        add(Remedy::Journal, Engine { setup, ..engine.clone() });
    }
    // A replay is too short to show what a cache gains beyond this.
    if engine.cache.size < 1024 * MIB && outgrows(&present.script, engine.cache.size) {
        let size = (4 * engine.cache.size).max(CacheSettings::default().size);
        add(
            Remedy::Cache { size },
            Engine { cache: CacheSettings { size, ..engine.cache }, ..engine.clone() },
        );
    }
    if let Some(size) = engine.table_needs.filter(|_| engine.setup.table_in_memory < 1.0) {
        add(Remedy::ChecksumMemory { size }, engine.clone().warmed(1.0));
    }
    all
}

/// Whether a script could tell a larger cache from one of this size.
fn outgrows(script: &Script, cache: u64) -> bool {
    match script {
        Script::Described(workload, effort) => {
            workload.sizes.mean() * effort > cache
                || workload.span.is_some()
                || workload.hot_spot.is_some()
        }
        Script::Steps { steps, .. } => {
            steps.iter().map(|it| it.request.bytes()).sum::<u64>() > cache / 2
        }
    }
}

impl Answer {
    /// For any shape of the present level.
    pub fn estimate(&self, subject: &Subject, shape: &Geometry) -> Estimate {
        let Advice { candidates, present, .. } = &self.advice;
        let off = |it: &&Candidate| {
            let doublings = (it.geometry.stripe_unit() as f64 / shape.stripe_unit() as f64).log2();
            (
                it.geometry != *shape,
                it.geometry.level() != shape.level(),
                (16.0 * doublings.abs()) as u32,
            )
        };
        let nearest = candidates.iter().min_by_key(off).unwrap_or(present);
        let model = Predictor::new(&subject.disk, &self.demand);
        let [there, here] = [&nearest.geometry, shape].map(|shape| model.predict(shape));
        Estimate {
            bytes_per_second: nearest.prediction.bytes_per_second * here.bytes_per_second
                / there.bytes_per_second,
            gain: (1.0 + nearest.gain.gain) * (1.0 + here.gain_over(&there)) - 1.0,
            replayed: nearest.geometry == *shape,
        }
    }

    /// What each classic rule would say, with the shape that has its unit.
    pub fn classic(&self, subject: &Subject, fuzzy: &RuleBase) -> Vec<(RuleAdvice, Geometry)> {
        let (now, present) = (&subject.geometry, &self.advice.present.prediction);
        let rules = classic_rules(&subject.disk, now, &self.demand, present, fuzzy);
        rules
            .into_iter()
            .filter_map(|rule| Some((rule, with_unit(now, rule.stripe_unit)?)))
            .collect()
    }
}
