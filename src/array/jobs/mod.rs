//! The one mechanism for background work: rebuild, reshape and scrub.
//!
//! A job is a field of the superblock, so it resumes after a crash. One runs at a time, a step at
//! a time, the most urgent first; a step is short, and leaves the job able to stop for good.

mod passes;
mod rebuild;
mod reshape;
mod scrub;
mod shift;

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::fmt;
use std::rc::Rc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::sync::{Mutex, MutexGuard};
use tokio::time::Instant;

pub use reshape::{ReshapePreview, ReshapeRequest};
pub use scrub::ScrubOptions;

use super::error::{Error, refuse};
use super::map::IN_USE;
use super::{Array, IoError, JobStatus};
use crate::base::tuning::JOB_STEP;
use crate::base::{BLOCK64, KIB, MIB};
use crate::format::{ArrayRecord, Job, ScrubCounts};

/// Members idle between steps, so those of a rebuild grow to this while no client is about.
const IDLE_STEP: u64 = 64 * MIB;
/// While clients are busy a job rests this many times as long as it works.
const REST_FACTOR: u32 = 3;
const HELD_UP_REST: Duration = Duration::from_secs(30);
const OUTCOMES_KEPT: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct JobId(pub u64);

/// In order of urgency.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum JobKind {
    Rebuild,
    Reshape,
    Scrub,
}

impl fmt::Display for JobKind {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(out)
    }
}

/// How a job ended. The counts are in blocks.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct JobOutcome {
    pub id: JobId,
    pub kind: JobKind,
    /// Why it did not do what was asked.
    pub error: Option<String>,
    pub mismatches: u64,
    pub repaired: u64,
    pub unrecoverable: u64,
}

pub(super) struct Jobs {
    rate: Cell<Option<u64>>,
    /// Held during a step.
    turn: Mutex<()>,
    client_requests: Cell<u64>,
    /// The recent bytes and time of the running job, rests included.
    pace: Cell<Option<(JobId, f64, f64)>>,
    rebuild: RefCell<rebuild::Progress>,
    /// How far the end of a reshape has got. It starts afresh after a restart.
    ending: Cell<Option<reshape::Ending>>,
    scrub: Cell<scrub::Run>,
    /// The last step could not get on for want of a member.
    held_up: Cell<bool>,
    outcomes: RefCell<VecDeque<JobOutcome>>,
}

impl Jobs {
    pub fn new(rate: Option<u64>) -> Self {
        let (turn, client_requests, pace, rebuild, ending, scrub, outcomes) = Default::default();
        let (rate, held_up) = (Cell::new(rate), Cell::new(false));
        Self { rate, held_up, turn, client_requests, pace, rebuild, ending, scrub, outcomes }
    }

    /// Takes over from an earlier run of the same array.
    pub fn inherit(&self, earlier: &Self) {
        self.rate.set(earlier.rate.get());
        self.outcomes.replace(earlier.outcomes.borrow().clone());
    }

    pub fn last_outcome(&self) -> Option<JobOutcome> {
        self.outcomes.borrow().back().cloned()
    }
}

fn all_jobs(record: &ArrayRecord) -> impl Iterator<Item = (JobKind, Job)> + use<> {
    let jobs = [record.rebuild, record.reshape.map(|it| it.job), record.scrub.map(|it| it.job)];
    [JobKind::Rebuild, JobKind::Reshape, JobKind::Scrub]
        .into_iter()
        .zip(jobs)
        .filter_map(|(kind, job)| Some((kind, job?)))
}

/// Stops a scrub, drops the devices that a rebuild is filling, or turns a reshape back.
pub(super) fn cancel(record: &mut ArrayRecord) -> Result<(JobKind, Job), Error> {
    let (kind, job) = all_jobs(record).next().map_or_else(no_job, Ok)?;
    match kind {
        JobKind::Rebuild => rebuild::cancel(record)?,
        JobKind::Reshape => reshape::turn_back(record)?,
        JobKind::Scrub => record.scrub = None,
    }
    Ok((kind, job))
}

fn no_job<T>() -> Result<T, Error> {
    refuse("no job is running", "`stripewise status` shows how the last one ended")
}

impl Array {
    fn current_job(&self) -> Option<(JobKind, Job)> {
        all_jobs(&self.members.record()).next()
    }

    /// Tells jobs that a client wants the members.
    pub fn note_client_request(&self) {
        super::members::add(&self.jobs.client_requests, 1);
    }

    pub(super) async fn run_jobs(self: Rc<Self>) -> Result<(), IoError> {
        let runnable = || self.current_job().filter(|(_, job)| !job.paused && !self.closing.get());
        let mut alone = false;
        loop {
            self.members.changed.when(|| runnable().is_some() || self.alive().is_err()).await;
            self.alive()?;
            let turn = self.jobs.turn.lock().await;
            let Some((kind, job)) = runnable() else { continue };
            let (started, requests) = (Instant::now(), self.jobs.client_requests.get());
            let step = if kind == JobKind::Rebuild && alone { IDLE_STEP } else { JOB_STEP };
            let size = self
                .jobs
                .rate
                .get()
                .map_or(step, |rate| (rate / 8).clamp(64 * KIB, step) / BLOCK64 * BLOCK64);
            if kind != JobKind::Reshape {
                // The members that the end of a reshape counted on may be about to change.
                self.abandon_ending().await;
            }
            let bytes = match kind {
                JobKind::Rebuild => self.rebuild_step(job, size).await?,
                JobKind::Reshape => self.reshape_step(size).await?,
                JobKind::Scrub => self.scrub_step(size).await?,
            };
            drop(turn);
            let busy = self.jobs.client_requests.get() != requests;
            let rest = if self.jobs.held_up.take() {
                HELD_UP_REST
            } else if busy {
                (started.elapsed() * REST_FACTOR).min(Duration::from_secs(2))
            } else {
                Duration::ZERO
            };
            self.rest(job.id, Instant::now() + rest, started, bytes).await;
            alone = self.jobs.client_requests.get() == requests;
            let id = JobId(job.id);
            let (_, past_bytes, past_time) =
                self.jobs.pace.get().filter(|pace| pace.0 == id).unwrap_or((id, 0.0, 0.0));
            self.jobs.pace.set(Some((
                id,
                0.98 * past_bytes + bytes as f64,
                0.98 * past_time + started.elapsed().as_secs_f64(),
            )));
        }
    }

    /// Sleeps until `earliest`, and as long as the rate limit asks, unless the job stops.
    async fn rest(&self, id: u64, earliest: Instant, started: Instant, bytes: u64) {
        tokio::task::yield_now().await;
        while self.current_job().is_some_and(|(_, job)| job.id == id && !job.paused)
            && !self.closing.get()
        {
            let allowed =
                self.jobs.rate.get().map_or(0.0, |rate| bytes as f64 / rate.max(1) as f64);
            let until = earliest.max(started + Duration::from_secs_f64(allowed));
            if until <= Instant::now()
                || tokio::time::timeout_at(until, self.members.changed.next()).await.is_err()
            {
                return;
            }
        }
    }

    /// Waits for the running step, saves the job's place, and keeps the next from starting.
    pub(super) async fn stop_jobs(self: &Rc<Self>) -> Result<MutexGuard<'_, ()>, IoError> {
        let turn = self.jobs.turn.lock().await;
        self.save_rebuild_progress().await?;
        Ok(turn)
    }

    /// Reports a job that has just left the record.
    fn end_job(&self, kind: JobKind, job: Job, error: Option<String>, counts: ScrubCounts) {
        let ScrubCounts { mismatches, repaired, unrecoverable } = counts;
        let detail = match (&error, kind) {
            (Some(error), _) => error.clone(),
            (None, JobKind::Reshape) => format!("the array is now {}", self.geometry()),
            (None, _) => format!(
                "{mismatches} blocks were wrong, {repaired} repaired, {unrecoverable} unrecoverable"
            ),
        };
        let ended = ["rebuild-finished", "reshape-finished", "scrub-finished"][kind as usize];
        self.members.announce(if error.is_some() { "job-failed" } else { ended }, None, detail);
        let mut outcomes = self.jobs.outcomes.borrow_mut();
        if outcomes.len() == OUTCOMES_KEPT {
            outcomes.pop_front();
        }
        outcomes.push_back(JobOutcome {
            id: JobId(job.id),
            kind,
            error,
            mismatches,
            repaired,
            unrecoverable,
        });
        self.members.changed.notify();
    }

    pub fn set_job_rate(&self, bytes_per_second: Option<u64>) {
        self.jobs.rate.set(bytes_per_second);
        self.members.changed.notify();
    }

    pub async fn pause_job(self: &Rc<Self>) -> Result<(), Error> {
        self.set_paused(true).await
    }

    pub async fn resume_job(self: &Rc<Self>) -> Result<(), Error> {
        self.set_paused(false).await
    }

    /// The job that commands apply to, between two of its steps.
    async fn job_at_rest(self: &Rc<Self>) -> Result<(MutexGuard<'_, ()>, JobKind, Job), Error> {
        self.check_changeable()?;
        let turn = self.unless_stuck(self.stop_jobs()).await?;
        self.current_job().map_or_else(no_job, |(kind, job)| Ok((turn, kind, job)))
    }

    async fn set_paused(self: &Rc<Self>, paused: bool) -> Result<(), Error> {
        let (_turn, kind, _) = self.job_at_rest().await?;
        self.members.edit(|record| {
            let job = match kind {
                JobKind::Rebuild => record.rebuild.as_mut(),
                JobKind::Reshape => record.reshape.as_mut().map(|it| &mut it.job),
                JobKind::Scrub => record.scrub.as_mut().map(|it| &mut it.job),
            };
            job.into_iter().for_each(|job| job.paused = paused);
        });
        Ok(self.members.unless_failed(self.members.commit()).await?)
    }

    pub async fn cancel_job(self: &Rc<Self>) -> Result<(), Error> {
        let (_turn, kind, job) = self.job_at_rest().await?;
        let counts =
            self.members.record().scrub.filter(|_| kind == JobKind::Scrub).map(|it| it.counts);
        if kind == JobKind::Reshape {
            self.abandon_ending().await;
        }
        self.members.edit_roster(cancel)?;
        self.report_cancelled(kind, job, counts.unwrap_or_default());
        Ok(self.confirmed().await?)
    }

    pub(super) fn report_cancelled(&self, kind: JobKind, job: Job, counts: ScrubCounts) {
        self.end_job(kind, job, Some(format!("the {kind} was cancelled")), counts);
    }

    pub async fn wait_job(&self, id: JobId) -> JobOutcome {
        let find = || all_jobs(&self.members.record()).find(|(_, job)| job.id == id.0);
        let kind = find().map_or(JobKind::Rebuild, |(kind, _)| kind);
        let ended = async {
            self.members.changed.when(|| find().is_none() || self.alive().is_err()).await;
            // It leaves the record during its last step, and its end counts once that is durable.
            drop(self.jobs.turn.lock().await);
            self.members.commit().await
        };
        let recorded = self.members.unless_failed(ended).await;
        let outcome = self.jobs.outcomes.borrow().iter().rfind(|it| it.id == id).cloned();
        outcome.filter(|_| find().is_none() && recorded != Err(IoError::Suspended)).unwrap_or_else(
            || {
                let error = match recorded {
                    // The one way for a job to leave the record unreported.
                    Ok(()) => "the device that was being rebuilt failed",
                    Err(IoError::Suspended) => {
                        "the array has failed; the job carries on when it resumes"
                    }
                    Err(_) => "the array was stopped; the job carries on at its next start",
                };
                JobOutcome {
                    id,
                    kind,
                    error: Some(error.into()),
                    mismatches: 0,
                    repaired: 0,
                    unrecoverable: 0,
                }
            },
        )
    }

    /// Waits until no job is left, and returns how the last one ended.
    pub async fn wait_jobs(&self) -> Option<JobOutcome> {
        let mut last = self.jobs.last_outcome();
        while let Some((_, job)) = self.current_job() {
            last = Some(self.wait_job(JobId(job.id)).await);
            if self.current_job().is_some_and(|(_, still)| still.id == job.id) {
                break;
            }
        }
        last
    }

    /// The bytes that a job has covered, and that it has to in all. Free space that it skips takes
    /// no time, and so does not count.
    fn job_progress(&self, kind: JobKind, job: Job) -> (u64, u64) {
        let (size, record) = (self.size(), self.members.record());
        let below = |cursor: u64, marks| self.table.map.marked_bytes(0..cursor.min(size), marks);
        let (cursor, marks) = match (kind, record.reshape, record.scrub) {
            (JobKind::Rebuild, ..) => self.rebuild_place(),
            (JobKind::Reshape, Some(reshape), _) => {
                let (swept, to_sweep) = self.reshape_progress(&reshape);
                let (each_pass, part) = (below(size, IN_USE), swept % size);
                let this_pass = match reshape.pass.is_none_or(|pass| pass.upward) {
                    true => below(part, IN_USE),
                    false => self.table.map.marked_bytes(size - part..size, IN_USE),
                };
                return (swept / size * each_pass + this_pass, to_sweep / size * each_pass);
            }
            (.., Some(scrub)) if scrub.zero_holes => (job.cursor, 0),
            _ => (job.cursor, IN_USE),
        };
        (below(cursor, marks), below(size, marks))
    }

    pub(super) fn job_status(&self) -> Option<JobStatus> {
        let (kind, job) = self.current_job()?;
        let reshape = self.members.record().reshape.filter(|_| kind == JobKind::Reshape);
        let (done_bytes, total_bytes) = self.job_progress(kind, job);
        let left = total_bytes.saturating_sub(done_bytes);
        let pace = self.jobs.pace.get().filter(|&(id, bytes, time)| {
            id.0 == job.id && bytes > 0.0 && time > 0.0 && !job.paused
        });
        let rate = pace.map(|(_, bytes, time)| bytes / time);
        Some(JobStatus {
            id: JobId(job.id),
            kind,
            done_bytes,
            total_bytes: total_bytes.max(BLOCK64),
            paused: job.paused,
            bytes_per_second: rate.map(|rate| rate as u64),
            seconds_left: rate.map(|rate| (left as f64 / rate).ceil() as u64),
            rate_limit: self.jobs.rate.get(),
            target: reshape.map(|reshape| reshape.target),
        })
    }

    /// Leaves no copy of the map, the logs or the record that was written before this call still
    /// needed. Memory holds all of them, so there is nothing to read or compare.
    async fn renew_metadata(self: &Rc<Self>) -> Result<(), IoError> {
        self.table.map.touch_all();
        self.drain().await?;
        self.mark_log().await?;
        self.settle().await
    }

    /// The next run of whole bands at or after `cursor` whose regions have these marks.
    fn next_slice(&self, cursor: u64, marks: u8, most: u64) -> Option<std::ops::Range<u64>> {
        let run = self.table.map.first_run(cursor..self.size(), marks, most)?;
        self.bands(std::slice::from_ref(&run)).runs().first().cloned()
    }
}
