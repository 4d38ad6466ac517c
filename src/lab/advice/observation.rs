//! What a server tells of a running array, and the inquiry that follows from it.

use anyhow::Result;
use indicatif::ProgressBar;
use serde::{Deserialize, Serialize};

use super::evidence::Evidence;
use super::inquiry::{Inquiry, Witness};
use super::replay::Trial;
use super::sample::{Sample, quick_reads};
use super::script::{EFFORT, Script, effort};
use super::subject::Engine;
use crate::lab::workload::Action;
use crate::model::advice::{ENOUGH_REQUESTS, Finding, Subject, seconds};
use crate::model::profile::Tally;
use crate::raid::Geometry;

/// Beyond these the thread's time says more of its idling than of its work.
const SLOWNESS: (f64, f64) = (0.25, 8.0);

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Window {
    /// The last few minutes of traffic
    Recent,
    /// The last day or two of traffic
    Long,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Observation {
    pub name: String,
    pub subject: Subject,
    pub engine: Engine,
    /// The disk model is neither given nor fitted.
    pub disk_is_assumed: bool,
    pub recent: Tally,
    pub long: Tally,
    pub sample: Option<Sample>,
    /// The shape that the server's advisor leans to.
    pub favourite: Option<Geometry>,
}

impl Observation {
    /// The sample, if it says enough.
    fn full_sample(&self) -> Option<&Sample> {
        // Few large requests fill a sample too.
        let is_full = |it: &&Sample| {
            let requests = it.entries.iter().filter(|it| it.request.bytes() > 0).count() as u64;
            requests >= ENOUGH_REQUESTS || effort(requests, it.bytes()) >= EFFORT / 2
        };
        self.sample.as_ref().filter(is_full)
    }

    fn engine(&self) -> Engine {
        let mut engine = self.engine.clone();
        if let Some(slowness) = self.full_sample().and_then(Sample::processor_slowness) {
            engine.setup.processor_slowness = slowness.clamp(SLOWNESS.0, SLOWNESS.1);
        }
        engine
    }

    /// What makes the simulated members a poor likeness of the real ones.
    fn suspects(&self) -> Vec<String> {
        let shared =
            "Members share a disk, on which their places and its other users are not known.";
        let assumed =
            "Too little of the members' own I/O has been timed, so their speed is assumed.";
        let all = [(!self.engine.setup.shared.is_empty(), shared), (self.disk_is_assumed, assumed)];
        all.into_iter().filter(|(holds, _)| *holds).map(|(_, text)| text.into()).collect()
    }

    fn trial(&self, engine: Engine, script: Script, dirty_growth: u64) -> Trial {
        let (geometry, disk) = (self.subject.geometry, self.subject.disk.clone());
        Trial { geometry, disk, engine: Some(engine), script, shift: 0, dirty_growth }
    }

    /// Fails with the reason if the sample is not of the array as it is.
    fn witness(&self, sample: &Sample, is_the_load: bool) -> Result<Witness, String> {
        let [before, after] = sample.gauges;
        if after.geometry != self.subject.geometry {
            return Err("The array has had too little traffic since it was reshaped.".into());
        } else if !after.undisturbed {
            return Err("The array was degraded or ran a job during its latest requests.".into());
        }
        let mut suspects = self.suspects();
        if sample.entries.iter().any(|entry| entry.request.action == Action::Write) {
            suspects.push("Writes into unwritten space are faster than the replay's.".into());
        }
        let engine = self.engine().warmed(sample.table_in_memory());
        let growth = after.dirty_bytes.saturating_sub(before.dirty_bytes);
        Ok(Witness {
            trial: self.trial(engine, sample.script(), growth),
            is_the_load,
            bytes_per_second: sample.bytes() as f64 / sample.seconds().max(1e-9),
            quick_reads: Some(quick_reads(&sample.entries, &self.subject.disk)),
            suspects,
        })
    }

    /// Into another load. The array's own traffic, if it has had any, checks the replays.
    pub fn inquiry_into(&self, evidence: Evidence) -> Inquiry {
        let mut inquiry = Inquiry::new(self.subject.clone(), Some(self.engine()), evidence);
        inquiry.witness = self.full_sample().and_then(|sample| self.witness(sample, false).ok());
        if inquiry.witness.is_none() {
            inquiry.doubts = self.suspects();
            inquiry
                .evidence
                .notes
                .push("The array has had no traffic to check the replays by.".into());
        }
        inquiry
    }

    /// Into the load that the array has seen. By default that is the recent window, if it has
    /// enough traffic.
    pub fn inquiry(&self, window: Option<Window>, effort: u64) -> Inquiry {
        let has_enough = self.recent.requests() >= ENOUGH_REQUESTS as f64;
        let is_recent = window.map_or(has_enough, |window| window == Window::Recent);
        let tally = if is_recent { &self.recent } else { &self.long };
        let script = self.sample.as_ref().map(Sample::script);
        let flushes = script.as_ref().map_or(0.0, Script::flushes_per_write);
        let evidence = Evidence::drawn_from(tally, flushes, effort);
        let mut inquiry = Inquiry::new(self.subject.clone(), Some(self.engine()), evidence);
        let (Some((_, load)), Some(engine)) = (&mut inquiry.evidence.load, &mut inquiry.engine)
        else {
            return inquiry;
        };
        let Some((sample, script)) = self.full_sample().zip(script).filter(|_| is_recent) else {
            inquiry.witness = Some(Witness {
                trial: self.trial(engine.clone(), load.clone(), 0),
                is_the_load: true,
                bytes_per_second: tally.bytes() / tally.active_time().max(1e-9),
                quick_reads: None,
                suspects: self.suspects(),
            });
            return inquiry;
        };
        (*load, *engine) = (script, self.engine().warmed(sample.table_in_memory()));
        let (requests, time) = (sample.entries.len(), seconds(sample.seconds()));
        inquiry.evidence.notes =
            vec![format!("The latest {requests} requests, of {time}, were replayed.")];
        match self.witness(sample, true) {
            Ok(witness) => inquiry.witness = Some(witness),
            Err(doubt) => inquiry.doubts.push(doubt),
        }
        inquiry
    }

    /// The replays that the server's advisor goes by, on one thread.
    pub fn review(&self) -> Result<Finding> {
        let inquiry = self.inquiry(Some(Window::Recent), EFFORT);
        let inquiry = Inquiry { remedies: false, also: self.favourite, ..inquiry };
        let answer = inquiry.answer(1, &ProgressBar::hidden())?;
        let finding = answer.map(|it| Finding::of(&self.subject, &it.advice, self.favourite));
        Ok(finding.unwrap_or_default())
    }
}
