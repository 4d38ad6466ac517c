//! One replay: a script on one shape, in virtual time, until all that it wrote is in place.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Error, Result};
use tokio::sync::Notify;
use tokio::task::spawn_local;

use super::sample::{Entry, lulls, quick_reads, span};
use super::script::{Script, Step, effort};
use super::subject::Engine;
use crate::lab::driver::{Clock, Driver, Target};
use crate::lab::simulate::{Rig, Setup, Timeline, in_virtual_time, warm_data_cache};
use crate::lab::workload::{Action, Load, Request};
use crate::model::advice::{PHASES, Replayed};
use crate::model::disk::Disk;
use crate::model::predict::{Limit, Prediction};
use crate::raid::{Geometry, SlotSet};

/// An open load is not kept up with once its mean response is this share of the whole replay.
const BACKLOG: f64 = 0.05;

#[derive(Clone)]
pub struct Trial {
    pub geometry: Geometry,
    pub disk: Disk,
    /// `None` for a bare array.
    pub engine: Option<Engine>,
    pub script: Script,
    /// Every request starts this much earlier.
    pub shift: u64,
    /// How many more bytes the real cache held after the load than before it.
    pub dirty_growth: u64,
}

pub struct Outcome {
    pub replayed: Replayed,
    /// The share of the reads that waited for no member.
    pub quick_reads: f64,
}

/// The array, with a log of its requests.
struct Logged {
    rig: Rc<Rig>,
    timeline: Timeline,
    shift: u64,
    entries: RefCell<Vec<Entry>>,
}

impl Logged {
    async fn perform_since(&self, sent: Duration, request: Request) -> Result<()> {
        // Another shape may hold a little less.
        let (size, length) = (self.size(), request.length.min(self.size()));
        let offset = (request.offset.saturating_sub(self.shift) % size).min(size - length);
        let (request, index) = (Request { offset, length, ..request }, self.entries.borrow().len());
        self.entries.borrow_mut().push(Entry { request, sent: sent.as_secs_f64(), done: 0.0 });
        self.rig.perform(request).await?;
        self.entries.borrow_mut()[index].done = self.timeline.now().as_secs_f64();
        Ok(())
    }

    async fn play(self: &Rc<Self>, steps: &[Step]) -> Result<()> {
        let progress = Rc::new((RefCell::new(Vec::new()), Cell::new(None::<Error>), Notify::new()));
        let ((ends, failure, ended), start) = (&*progress, self.timeline.now());
        let until_ended = async |count: usize| {
            while ends.borrow().len() < count {
                ended.notified().await;
            }
            count.checked_sub(1).map_or(start, |last| ends.borrow()[last])
        };
        for &Step { request, flush_first, after, pause, due } in steps {
            let due = due.map(|due| start + due);
            let time = (until_ended(after).await + pause).max(due.unwrap_or(start));
            if time > self.timeline.now() {
                self.timeline.sleep_until(time).await;
            }
            let (this, progress) = (self.clone(), progress.clone());
            spawn_local(async move {
                let ((ends, failure, ended), mut sent) = (&*progress, due);
                for request in flush_first.then_some(Request::FLUSH).into_iter().chain([request]) {
                    let sent = sent.take().unwrap_or(this.timeline.now());
                    if let Err(error) = this.perform_since(sent, request).await {
                        failure.set(Some(error));
                    }
                }
                ends.borrow_mut().push(this.timeline.now());
                ended.notify_waiters();
            });
        }
        until_ended(steps.len()).await;
        failure.take().map_or(Ok(()), Err)
    }
}

impl Target for Logged {
    fn size(&self) -> u64 {
        self.rig.size()
    }

    fn grain(&self) -> u64 {
        self.rig.grain()
    }

    async fn perform(&self, request: Request) -> Result<()> {
        self.perform_since(self.timeline.now(), request).await
    }
}

/// What a replay took, in seconds where it is a time.
struct Totals {
    entries: Vec<Entry>,
    /// What the cache held at the last request's end, and the time to destage it.
    dirty_bytes: u64,
    drain: f64,
    busiest_member: f64,
    processor: f64,
    commands: [u64; 2],
}

impl Trial {
    pub fn run(&self) -> Result<Outcome> {
        let this = self.clone();
        let totals = in_virtual_time(async move |timeline| this.totals(timeline).await)?;
        let quick_reads = quick_reads(&totals.entries, &self.disk);
        Ok(Outcome { replayed: self.judge(&totals), quick_reads })
    }

    async fn totals(&self, timeline: Timeline) -> Result<Totals> {
        let Self { geometry, disk, engine, script, shift, .. } = self;
        let cache = engine.as_ref().map(|engine| &engine.cache);
        let setup = engine.as_ref().map_or_else(Setup::default, |engine| engine.setup.clone());
        let rig = Rig::set_up(&timeline, *geometry, disk, cache, SlotSet::EMPTY, &setup).await?;
        if let (Script::Described(workload, _), Some(cache)) = (script, cache) {
            warm_data_cache(cache, workload, &rig, &timeline).await?;
        }
        let (busy, processor, commands) = (rig.busy(), rig.processor_busy(), rig.commands());
        let (shift, entries) = (*shift, RefCell::default());
        let logged =
            Rc::new(Logged { rig: rig.clone(), timeline: timeline.clone(), shift, entries });
        match script {
            Script::Steps { steps, .. } => logged.play(steps).await?,
            &Script::Described(ref workload, most) => {
                let load = Load::Synthetic(workload.clone());
                let driver = Driver::start(logged.clone(), timeline.clone(), &load)?;
                driver
                    .measure(move |it| effort(it.requests + it.flushes, it.bytes) >= most)
                    .await?;
                driver.stop().await;
            }
        }
        let (ended, dirty_bytes) = (timeline.now(), rig.dirty_bytes());
        if let Some(volume) = rig.volume() {
            volume.drain().await?;
        }
        let busiest = rig.busy().into_iter().zip(busy).map(|(after, before)| after - before).max();
        let mut entries = logged.entries.take();
        entries.sort_by(|a, b| a.sent.total_cmp(&b.sent));
        Ok(Totals {
            entries,
            dirty_bytes,
            drain: (timeline.now() - ended).as_secs_f64(),
            busiest_member: Duration::from_nanos(busiest.unwrap_or(0)).as_secs_f64(),
            processor: (rig.processor_busy() - processor).as_secs_f64(),
            commands: [0, 1].map(|kind| rig.commands()[kind] - commands[kind]),
        })
    }

    fn judge(&self, totals: &Totals) -> Replayed {
        let Totals { entries, dirty_bytes, drain, busiest_member, processor, commands } = totals;
        let idle = match self.script {
            Script::Steps { idle, .. } => idle.as_secs_f64(),
            Script::Described(..) => 0.0,
        };
        let (whole, latency) = (span(entries), |entry: &Entry| entry.done - entry.sent);
        let active = (whole - idle).max(1e-9);
        let waiting = ((whole - lulls(entries).sum::<f64>()) / active).min(1.0);
        let moving = entries.iter().filter(|entry| entry.request.bytes() > 0);
        let requests = moving.clone().count().max(1) as f64;
        let bytes = moving.map(|entry| entry.request.length as f64).sum::<f64>().max(1.0);
        let waited: f64 = entries.iter().map(latency).sum();
        let work = busiest_member.max(*processor);
        let keeps_up =
            self.script.is_open() && waited / requests < BACKLOG * whole && work <= whole;

        // Clients that pause leave time to destage in, as far as the members have it.
        let seconds = if keeps_up { active } else { (active + waiting * drain).max(work - idle) };
        let kept = (self.dirty_growth as f64 / (*dirty_bytes).max(1) as f64).min(1.0);
        let flushes = entries
            .iter()
            .filter(|it| matches!(it.request.action, Action::Flush | Action::FuaWrite));
        let utilisation = (busiest_member / seconds).min(1.0);
        let limit = match () {
            () if processor > busiest_member && processor / seconds >= Limit::BUSY => {
                Limit::Processor
            }
            () if self.engine.is_some() && flushes.map(latency).sum::<f64>() > waited / 2.0 => {
                Limit::Log
            }
            () if seconds > 2.0 * active => Limit::Destage,
            () if utilisation >= Limit::BUSY => Limit::Members,
            () if waiting < 0.5 => Limit::Clients,
            () => Limit::Latency,
        };
        // Clients that go on would wait for that destaging.
        let waited = waited * if keeps_up { 1.0 } else { seconds / active };
        let prediction = Prediction {
            bytes_per_second: bytes / seconds,
            requests_per_second: requests / seconds,
            response_time: (waited / requests).max(1e-9),
            in_flight: waited / seconds,
            utilisation,
            member_reads: commands[0] as f64 / requests,
            member_writes: commands[1] as f64 / requests,
            limit,
            keeps_up,
        };
        let as_seen = bytes / (seconds - kept * (seconds - active));
        Replayed { prediction, as_seen, phases: phases(entries, keeps_up) }
    }
}

/// Each phase's share of the time that passed, or of the time that requests `waited`.
fn phases(entries: &[Entry], waited: bool) -> [f64; PHASES] {
    let times: [f64; PHASES] = std::array::from_fn(|phase| {
        let [from, to] = [phase, phase + 1].map(|edge| edge * entries.len() / PHASES);
        match waited {
            true => entries[from..to].iter().map(|entry| entry.done - entry.sent).sum(),
            false => span(&entries[..to]) - span(&entries[..from]),
        }
    });
    times.map(|time| time / times.iter().sum::<f64>().max(1e-12))
}
