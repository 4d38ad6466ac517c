//! The advisor's loop: it reviews the recorded requests now and then, and acts on the outcome.
//!
//! It sleeps without a timer while there is no traffic, unless a reshape is waiting for its
//! window. Predictions are computed on another thread, so clients never wait for them.

use std::rc::Rc;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use tracing::{debug, info, warn};

use super::{Memory, Observation, Standing};
use crate::array::{ReshapePreview, ReshapeRequest, State};
use crate::base::units::format_duration;
use crate::daemon::served::ServedArray;
use crate::daemon::stop::Stop;
use crate::lab::advice::{running_array, sized_like};
use crate::lab::load_disk;
use crate::model::advice::{Subject, command, shape, signed_percent};
use crate::model::advisor::{Advisor, Decision, Situation, Suggestion};
use crate::raid::Geometry;

/// A crash loses at most this much of the profile.
const SAVE_INTERVAL: Duration = Duration::from_secs(600);

impl ServedArray {
    pub(in crate::daemon) fn standing_advice(&self) -> Option<Standing> {
        let is_current = |standing: &Suggestion| {
            self.watcher.is_on()
                && standing.from == self.array().geometry()
                && self.array().status().job.is_none_or(|job| job.target.is_none())
        };
        let suggestion = self.watcher.standing.borrow().clone().filter(is_current)?;
        let command = command(&suggestion.from, &suggestion.to, Some(&self.name));
        Some(Standing { summary: suggestion.to_string(), command, suggestion })
    }

    /// With `forget`, the profile then starts afresh.
    pub(in crate::daemon) async fn observe(&self, forget: bool) -> Result<Observation> {
        let watcher = &self.watcher;
        ensure!(
            watcher.is_on(),
            "the advisor is off, so no load has been recorded\n  help: serve with --advisor suggest, \
             or describe the load: see `stripewise advise --help`"
        );
        let mut memory = watcher.memory.lock().await;
        self.gather(&mut memory);
        let profile = &memory.advisor.profile;
        let [recent, long] = [&profile.recent, &profile.long]
            .map(|at| watcher.recorder.borrow().with_open_watches(at));
        if forget {
            memory.advisor = Advisor::default();
            watcher.recorder.borrow_mut().forget_watches();
            watcher.standing.take();
            watcher.unsaved.set(true);
        }
        Ok(Observation { name: self.name.clone(), subject: self.subject(&memory), recent, long })
    }

    /// How long a reshape would take on the idle array.
    pub(in crate::daemon) async fn reshape_seconds(&self, preview: &ReshapePreview) -> f64 {
        let mut memory = self.watcher.memory.lock().await;
        self.gather(&mut memory);
        let subject = Subject { stored_bytes: preview.bytes_to_move, ..self.subject(&memory) };
        subject.reshape_seconds(&preview.to)
    }

    /// Keeps the profile for the next server. Nothing depends on it, so failure is no error.
    pub(in crate::daemon) async fn save_profile(&self) {
        let mut memory = self.watcher.memory.lock().await;
        if self.watcher.unsaved.replace(!self.watcher.quiet.get()) && !self.array().read_only() {
            self.gather(&mut memory);
            let note = serde_json::to_vec(&*memory).expect("it holds only what JSON can");
            if let Err(cause) = self.array().save_note(&note).await {
                debug!("the workload profile was not saved: {cause}");
            }
        }
    }

    /// Moves what the sensors hold into the memory.
    fn gather(&self, memory: &mut Memory) {
        let (watcher, members) = (&self.watcher, self.array().status().members);
        memory.advisor.absorb(&watcher.recorder.borrow_mut().take(), &watcher.settings.get());
        let timings =
            watcher.stopwatches.collect(|path| members.iter().any(|member| member.path == path));
        timings.iter().for_each(|timing| memory.speed.add(timing));
    }

    fn subject(&self, memory: &Memory) -> Subject {
        let (config, observed) = (self.config.borrow(), memory.speed.disk());
        let given = config.advisor_disk.as_ref().and_then(|file| {
            load_disk(&file.to_string_lossy()).inspect_err(|cause| warn!("{cause:#}")).ok()
        });
        let disk = given.map_or(observed.clone(), |disk| sized_like(disk, &observed));
        let subject = running_array(&self.array(), disk, &config.cache, &config.settings);
        Subject { job_rate: self.job_rate.get(), ..subject }
    }

    async fn review(&self) -> Result<()> {
        let (watcher, mut memory) = (&self.watcher, self.watcher.memory.lock().await);
        watcher.quiet.set(true);
        self.gather(&mut memory);
        let (status, time) = (self.array().status(), jiff::ZonedDateTime::now());
        let situation = Situation {
            subject: self.subject(&memory),
            healthy: status.state == State::Healthy
                && !status.read_only
                && status.damaged.is_empty()
                && !status.out_of_space,
            job_running: status.job.is_some(),
            minute_of_day: time.hour() as u16 * 60 + time.minute() as u16,
        };
        let (mut advisor, settings) = (memory.advisor.clone(), watcher.settings.get());
        let recent = watcher.recorder.borrow().with_open_watches(&advisor.profile.recent);
        let review = move || (advisor.review(&recent, &situation, &settings), advisor);
        let decisions;
        (decisions, memory.advisor) = tokio::task::spawn_blocking(review).await?;
        watcher.standing.replace(memory.advisor.suggestion(&status.geometry).cloned());
        drop(memory);
        for decision in decisions {
            self.carry_out(decision, &status.geometry).await;
        }
        Ok(())
    }

    async fn carry_out(&self, decision: Decision, now: &Geometry) {
        self.watcher.unsaved.set(true);
        match decision {
            Decision::Suggest(suggestion) => {
                let command = command(now, &suggestion.to, Some(&self.name));
                info!(
                    "advice: {suggestion}: `stripewise advise` explains, and `{command}` does it"
                );
            }
            Decision::Withdraw => {
                info!("advice: the load has changed, and the present stripe unit suits it")
            }
            // An operator may have begun something while the review ran.
            Decision::Reshape(_)
                if self.array().geometry() != *now || self.array().status().job.is_some() => {}
            Decision::Reshape(Suggestion { to, gain, held_seconds, .. }) => {
                let (target, held) =
                    (shape(&to, now), format_duration(Duration::from_secs(held_seconds as u64)));
                let request = ReshapeRequest { geometry: to, keep_size: true, force: false };
                match self.array().reshape(request, Vec::new()).await {
                    Ok(_) => info!(
                        "advisor: reshaping to {target}, whose predicted gain of {} has lasted {held}",
                        signed_percent(gain)
                    ),
                    Err(cause) => warn!("advisor: cannot reshape to {target}: {cause}"),
                }
                self.save_profile().await;
            }
            Decision::Measured { predicted, measured } => {
                let [predicted, measured] = [predicted, measured].map(signed_percent);
                info!(
                    "advisor: after the reshape, throughput was predicted {predicted} and measured {measured}"
                );
            }
        }
    }

    pub(in crate::daemon) async fn keep_advising(self: Rc<Self>, stop: Stop) {
        let (watcher, mut saved) = (&self.watcher, None::<Instant>);
        loop {
            let settings = watcher.settings.get();
            let is_ripe =
                watcher.memory.lock().await.advisor.is_ripe(&self.array().geometry(), &settings);
            if watcher.quiet.get() && !is_ripe {
                watcher.woken.notified().await;
                continue;
            }
            tokio::time::sleep(settings.interval).await;
            if stop.is_raised() {
                return;
            } else if !watcher.is_on() {
                watcher.quiet.set(true);
                continue;
            } else if let Err(cause) = self.review().await {
                warn!("the advisor's review failed: {cause:#}");
            }
            if saved.is_none_or(|saved| saved.elapsed() >= SAVE_INTERVAL) {
                saved = Some(Instant::now());
                self.save_profile().await;
            }
        }
    }
}
