//! Taking the steps of whichever job is most urgent, at its pace, and the commands that steer it.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;
use std::time::Duration;

use tokio::sync::{Mutex, MutexGuard};
use tokio::time::{Instant, timeout_at};
use uuid::Uuid;

use super::job::{Job as _, Step};
use super::rebuild::{self, Rebuilder};
use super::report::{JobId, JobOutcome, JobStatus};
use super::request::{self, ReshapePreview, ReshapeRequest};
use super::reshape::Reshaper;
use super::scrub::{ScrubOptions, Scrubber};
use crate::array::error::{Error, IoError, refuse};
use crate::array::event::EventKind;
use crate::array::members::{Change, Progress, larger_areas};
use crate::array::parts::Parts;
use crate::base::counter::Counter;
use crate::base::task::{Signal, Uncancelled};
use crate::base::{BLOCK64, KIB, MIB};
use crate::format::{ArrayRecord, Job, JobKind, ScrubCounts};

/// The bytes of the export that a step covers, unless a rate limit calls for fewer.
const JOB_STEP: u64 = 16 * MIB;
/// Members idle or seek between steps. While no client is about, steps therefore grow until they
/// take this long or cover this much.
const IDLE_STEP: (Duration, u64) = (Duration::from_millis(500), 256 * MIB);
/// While clients are busy a job rests this many times as long as it works.
const REST_FACTOR: u32 = 3;
const LONGEST_REST: Duration = Duration::from_secs(2);
const HELD_UP_REST: Duration = Duration::from_secs(30);
const OUTCOMES_KEPT: usize = 64;

pub struct Jobs {
    parts: Parts,
    rebuild: Rebuilder,
    reshape: Reshaper,
    scrub: Scrubber,
    rate: Cell<Option<u64>>,
    /// Held during a step.
    turn: Mutex<()>,
    stopped: Cell<bool>,
    /// Fires when the rate changes, or the jobs are stopped.
    changed: Signal,
    client_requests: Counter,
    /// The recent bytes and time of the running job, rests included.
    pace: Cell<Option<(JobId, f64, f64)>>,
    outcomes: RefCell<VecDeque<JobOutcome>>,
}

/// A job that has been cancelled, to be reported once that is in the record.
pub struct Cancellation(JobOutcome);

/// The change that stops a scrub, drops the devices that a rebuild is filling, or turns a reshape
/// back.
pub fn cancel(record: &ArrayRecord) -> Result<(Change, Cancellation), Error> {
    let (kind, job) = record.jobs().next().map_or_else(no_job, Ok)?;
    let change = match (kind, record.reshape) {
        (JobKind::Rebuild, _) => rebuild::cancel(record)?,
        (_, Some(reshape)) => request::turn_back(record, reshape)?,
        _ => Change::ScrubCancelled,
    };
    let counts = record.scrub.filter(|_| kind == JobKind::Scrub).map(|it| it.counts);
    let error = Some(format!("the {kind} was cancelled"));
    Ok((
        change,
        Cancellation(JobOutcome::new(JobId(job.id), kind, error, counts.unwrap_or_default())),
    ))
}

/// The bytes for an idle array's next step, after one that covered `bytes` in this time.
fn next_stride(bytes: f64, took: Duration) -> u64 {
    let growth = IDLE_STEP.0.div_duration_f64(took).min(4.0);
    ((bytes * growth) as u64).clamp(JOB_STEP, IDLE_STEP.1) / MIB * MIB
}

fn no_job<T>() -> Result<T, Error> {
    refuse("no job is running", "`stripewise status` shows how the last one ended")
}

impl Jobs {
    pub fn new(parts: &Parts, rate: Option<u64>) -> Rc<Self> {
        Rc::new(Self {
            parts: parts.clone(),
            rebuild: Rebuilder::new(parts),
            reshape: Reshaper::new(parts),
            scrub: Scrubber::new(parts),
            rate: Cell::new(rate),
            turn: Mutex::new(()),
            stopped: Cell::new(false),
            changed: Signal::default(),
            client_requests: Counter::default(),
            pace: Cell::new(None),
            outcomes: RefCell::default(),
        })
    }

    /// Takes over from an earlier run of the same array.
    pub fn inherit(&self, earlier: &Self) {
        self.rate.set(earlier.rate.get());
        self.outcomes.replace(earlier.outcomes.borrow().clone());
    }

    pub fn last_outcome(&self) -> Option<JobOutcome> {
        self.outcomes.borrow().back().cloned()
    }

    fn current(&self) -> Option<(JobKind, Job)> {
        self.parts.members.record().jobs().next()
    }

    fn runnable(&self) -> Option<(JobKind, Job)> {
        self.current().filter(|(_, job)| !job.paused && !self.stopped.get())
    }

    pub fn note_client_request(&self) {
        self.client_requests.add(1);
    }

    pub async fn keep_running(&self, task: Uncancelled) -> Result<(), IoError> {
        let (members, mut stride) = (&self.parts.members, JOB_STEP);
        loop {
            members.when(|| self.runnable().is_some() || members.alive().is_err()).await;
            members.alive()?;
            let turn = self.turn.lock().await;
            let Some((kind, job)) = self.runnable() else { continue };
            let (id, started, requests) =
                (JobId(job.id), Instant::now(), self.client_requests.get());
            let most = self
                .rate
                .get()
                .map_or(stride, |rate| (rate / 8).clamp(64 * KIB, stride) / BLOCK64 * BLOCK64);
            let step = self.step(task, (id, kind), most).await?;
            drop(turn);
            let took = started.elapsed();
            let rest = match step {
                Step::HeldUp => HELD_UP_REST,
                _ if self.client_requests.get() == requests => Duration::ZERO,
                _ => LONGEST_REST.min(took * REST_FACTOR),
            };
            let bytes = if let Step::Covered(bytes) = step { bytes as f64 } else { 0.0 };
            self.rest(id, Instant::now() + rest, started, bytes).await;
            let alone = self.client_requests.get() == requests;
            if !alone || bytes > 0.0 {
                stride = if alone { next_stride(bytes, took) } else { JOB_STEP };
            }
            let (_, past_bytes, past_time) =
                self.pace.get().filter(|pace| pace.0 == id).unwrap_or((id, 0.0, 0.0));
            self.pace.set(Some((
                id,
                0.98 * past_bytes + bytes,
                0.98 * past_time + started.elapsed().as_secs_f64(),
            )));
        }
    }

    async fn step(
        &self,
        task: Uncancelled,
        (id, kind): (JobId, JobKind),
        most: u64,
    ) -> Result<Step, IoError> {
        if kind != JobKind::Reshape {
            // The members that the end of a reshape counted on may be about to change.
            self.reshape.forget_ending().await;
        }
        let step = match kind {
            JobKind::Rebuild => self.rebuild.step(task, most).await?,
            JobKind::Reshape => self.reshape.step(task, most).await?,
            JobKind::Scrub => self.scrub.step(task, most).await?,
        };
        if let Step::Ended(counts) = step {
            self.report(JobOutcome::new(id, kind, None, counts));
            self.parts.members.commit().await?;
        }
        Ok(step)
    }

    /// Sleeps until `earliest`, and as long as the rate limit asks, unless the job stops.
    async fn rest(&self, id: JobId, earliest: Instant, started: Instant, bytes: f64) {
        tokio::task::yield_now().await;
        while self.runnable().is_some_and(|(_, job)| job.id == id.0) {
            let allowed = self.rate.get().map_or(0.0, |rate| bytes / rate.max(1) as f64);
            let until = earliest.max(started + Duration::from_secs_f64(allowed));
            let change = async {
                tokio::select! {
                    biased;
                    () = self.changed.next() => {}
                    () = self.parts.members.next_change() => {}
                }
            };
            if until <= Instant::now() || timeout_at(until, change).await.is_err() {
                return;
            }
        }
    }

    /// Waits for the running step, saves the job's place, and keeps the next from starting.
    async fn between_steps(&self) -> Result<MutexGuard<'_, ()>, IoError> {
        let turn = self.turn.lock().await;
        self.rebuild.save().await?;
        Ok(turn)
    }

    /// As [`Self::between_steps`], for good.
    pub async fn stop(&self) -> Result<MutexGuard<'_, ()>, IoError> {
        self.stopped.set(true);
        self.changed.notify();
        self.between_steps().await
    }

    fn report(&self, outcome: JobOutcome) {
        let JobOutcome { mismatches, repaired, unrecoverable, .. } = outcome;
        let counts = format!(
            "{mismatches} blocks were wrong, {repaired} repaired, {unrecoverable} unrecoverable"
        );
        let geometry = self.parts.members.record().shape.geometry;
        let (event, detail) = match (&outcome.error, outcome.kind) {
            (Some(error), _) => (EventKind::JobFailed, error.clone()),
            (None, JobKind::Rebuild) => (EventKind::RebuildFinished, counts),
            (None, JobKind::Reshape) => {
                (EventKind::ReshapeFinished, format!("the array is now {geometry}"))
            }
            (None, JobKind::Scrub) => (EventKind::ScrubFinished, counts),
        };
        self.parts.members.announce(event, None, detail);
        let mut outcomes = self.outcomes.borrow_mut();
        if outcomes.len() == OUTCOMES_KEPT {
            outcomes.pop_front();
        }
        outcomes.push_back(outcome);
    }

    pub fn report_cancelled(&self, Cancellation(outcome): Cancellation) {
        self.report(outcome);
    }

    pub fn set_rate(&self, bytes_per_second: Option<u64>) {
        self.rate.set(bytes_per_second);
        self.changed.notify();
    }

    pub async fn start_scrub(&self, options: ScrubOptions) -> Result<JobId, Error> {
        self.parts.check_changeable()?;
        let (id, members) = (self.scrub.start(options)?, &self.parts.members);
        members.unless_failed(members.commit()).await?;
        Ok(id)
    }

    pub fn plan_reshape(
        &self,
        request: &ReshapeRequest,
        added_sizes: &[u64],
    ) -> Result<ReshapePreview, Error> {
        let (members, record) = (&self.parts.members, self.parts.members.record());
        let larger = larger_areas(&record, &|id| members.size_of(id));
        request.preview(&record, (self.reshape.allocated(), larger), added_sizes)
    }

    /// As [`Self::plan_reshape`], if it may also start now.
    pub fn check_reshape(
        &self,
        request: &ReshapeRequest,
        added_sizes: &[u64],
    ) -> Result<ReshapePreview, Error> {
        self.parts.check_changeable()?;
        let preview = self.plan_reshape(request, added_sizes)?;
        request.check_consent(&preview, self.parts.members.unavailable()).map(|()| preview)
    }

    /// Starts a reshape that has just been checked. The `added` members are spares so far.
    pub fn start_reshape(
        &self,
        request: &ReshapeRequest,
        preview: &ReshapePreview,
        added: Vec<Uuid>,
    ) -> JobId {
        let (members, ReshapePreview { from, to, .. }) = (&self.parts.members, *preview);
        let (total, keep_size) =
            (preview.size_before * preview.passes as u64, request.keeps_size(&from));
        members.change(Change::StartReshape { from, to, total, keep_size, added, pass: None });
        members.announce(EventKind::ReshapeStarted, None, format!("from {from} to {to}"));
        JobId(members.record().reshape.expect("it has just started").job.id)
    }

    /// The job that commands apply to, between two of its steps.
    async fn at_rest(&self) -> Result<(MutexGuard<'_, ()>, JobKind), Error> {
        self.parts.check_changeable()?;
        let turn = self.parts.members.unless_stuck(self.between_steps()).await?;
        self.current().map_or_else(no_job, |(kind, _)| Ok((turn, kind)))
    }

    pub async fn set_paused(&self, paused: bool) -> Result<(), Error> {
        let ((_turn, kind), members) = (self.at_rest().await?, &self.parts.members);
        members.note(Progress::Paused(kind, paused));
        Ok(members.unless_failed(members.commit()).await?)
    }

    pub async fn cancel(&self) -> Result<(), Error> {
        let ((_turn, kind), members) = (self.at_rest().await?, &self.parts.members);
        if kind == JobKind::Reshape {
            self.reshape.forget_ending().await;
        }
        let (change, cancellation) = cancel(&members.record())?;
        members.change(change);
        self.report_cancelled(cancellation);
        Ok(members.confirmed().await?)
    }

    pub async fn wait(&self, id: JobId) -> JobOutcome {
        let members = &self.parts.members;
        let find = || members.record().jobs().find(|(_, job)| job.id == id.0);
        let kind = find().map_or(JobKind::Rebuild, |(kind, _)| kind);
        let ended = async {
            members.when(|| find().is_none() || members.alive().is_err()).await;
            // It leaves the record during its last step, and its end counts once that is durable.
            drop(self.turn.lock().await);
            members.commit().await
        };
        let recorded = members.unless_failed(ended).await;
        let error = match recorded {
            // The one way for a job to leave the record unreported.
            Ok(()) => "the device that was being rebuilt failed",
            Err(IoError::Suspended) => "the array has failed; the job carries on when it resumes",
            Err(_) => "the array was stopped; the job carries on at its next start",
        };
        let outcome = self.outcomes.borrow().iter().rfind(|it| it.id == id).cloned();
        let outcome = outcome.filter(|_| find().is_none() && recorded != Err(IoError::Suspended));
        outcome.unwrap_or_else(|| {
            JobOutcome::new(id, kind, Some(error.into()), ScrubCounts::default())
        })
    }

    /// Waits until no job is left, and returns how the last one ended.
    pub async fn wait_for_all(&self) -> Option<JobOutcome> {
        let mut last = self.last_outcome();
        while let Some((_, job)) = self.current() {
            last = Some(self.wait(JobId(job.id)).await);
            if self.current().is_some_and(|(_, still)| still.id == job.id) {
                break;
            }
        }
        last
    }

    pub fn status(&self) -> Option<JobStatus> {
        let (kind, job) = self.current()?;
        let reshape = self.parts.members.record().reshape.filter(|_| kind == JobKind::Reshape);
        let (done_bytes, total_bytes) = match kind {
            JobKind::Rebuild => self.rebuild.progress(),
            JobKind::Reshape => self.reshape.progress(),
            JobKind::Scrub => self.scrub.progress(),
        };
        let left = total_bytes.saturating_sub(done_bytes);
        let pace = self.pace.get().filter(|&(id, bytes, time)| {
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
            rate_limit: self.rate.get(),
            target: reshape.map(|reshape| reshape.target),
        })
    }
}
