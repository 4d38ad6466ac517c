//! The advisor's loop: it reviews the recorded requests now and then, and acts on the outcome.
//!
//! It sleeps without a timer while there is no traffic, unless a reshape is waiting for its
//! window. Replays run in another process, so clients never wait for them.

use std::rc::Rc;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use tracing::{debug, info, warn};

use super::probe::probe;
use super::{Memory, Standing};
use crate::array::{MemberState, ReshapePreview, ReshapeRequest, State};
use crate::base::units::format_duration;
use crate::daemon::served::ServedArray;
use crate::daemon::stop::Stop;
use crate::lab::advice::{Engine, Observation, running_array, sized_like};
use crate::lab::load_disk;
use crate::model::advice::{
    Advisor, Decision, Finding, Situation, Subject, Suggestion, command, shape, signed_percent,
};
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
        self.probe_members().await;
        let mut memory = watcher.memory.lock().await;
        self.gather(&mut memory);
        let observation = self.observation(&memory);
        if forget {
            memory.advisor = Advisor::default();
            watcher.recorder.borrow_mut().forget_watches();
            watcher.sampler.borrow_mut().forget();
            watcher.standing.take();
            watcher.unsaved.set(true);
        }
        Ok(observation)
    }

    /// Times a few reads of a rotating member, once, at a moment when clients leave it alone.
    async fn probe_members(&self) {
        let (watcher, members) = (&self.watcher, self.array().status().members);
        let is_wanted = self.config.borrow().advisor_disk.is_none()
            && watcher.memory.lock().await.speed.wants_probe();
        let latest = || watcher.sampler.borrow().latest();
        let (before, active) =
            (latest(), members.iter().find(|it| it.state == MemberState::Active));
        if let Some(member) = active.filter(|_| is_wanted && before.is_some())
            && let Some(timings) =
                probe(&watcher.stopwatches, &member.path, || latest() == before).await
        {
            watcher.memory.lock().await.speed.take_probe(&timings);
            watcher.unsaved.set(true);
        }
    }

    fn observation(&self, memory: &Memory) -> Observation {
        let (watcher, profile) = (&self.watcher, &memory.advisor.profile);
        let [recent, long] = [&profile.recent, &profile.long]
            .map(|at| watcher.recorder.borrow().with_open_watches(at));
        let (subject, engine) = self.subject(memory);
        Observation {
            name: self.name.clone(),
            disk_is_assumed: self.config.borrow().advisor_disk.is_none()
                && memory.speed.is_assumed(),
            sample: watcher.sampler.borrow().sample(watcher.settings.get().recent()),
            favourite: memory.advisor.favourite(&subject.geometry),
            subject,
            engine,
            recent,
            long,
        }
    }

    /// How long a reshape would take on the idle array.
    pub(in crate::daemon) async fn reshape_seconds(&self, preview: &ReshapePreview) -> f64 {
        let mut memory = self.watcher.memory.lock().await;
        self.gather(&mut memory);
        let subject = Subject { stored_bytes: preview.bytes_to_move, ..self.subject(&memory).0 };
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

    fn subject(&self, memory: &Memory) -> (Subject, Engine) {
        let (config, observed) = (self.config.borrow(), memory.speed.disk());
        let given = config.advisor_disk.as_ref().and_then(|file| {
            load_disk(&file.to_string_lossy()).inspect_err(|cause| warn!("{cause:#}")).ok()
        });
        let disk = given.map_or(observed.clone(), |disk| sized_like(disk, &observed));
        let (subject, engine) = running_array(&self.array(), disk, config.cache, &config.settings);
        (Subject { job_rate: self.job_rate.get(), ..subject }, engine)
    }

    /// What replays find, if they are due. Any that fail count as not to be trusted.
    async fn replay(&self) -> Option<Finding> {
        let (watcher, mut memory) = (&self.watcher, self.watcher.memory.lock().await);
        watcher.quiet.set(true);
        self.gather(&mut memory);
        let is_due = memory.advisor.wants_replay()
            && watcher.replayer.is_rested(Instant::now())
            && self.array().status().job.is_none();
        let observation = is_due.then(|| self.observation(&memory))?;
        drop(memory);
        let geometry = observation.subject.geometry;
        let finding = watcher.replayer.replay(observation).await;
        let finding = finding.inspect_err(|cause| warn!("the advisor's review failed: {cause:#}"));
        let finding = finding.unwrap_or_default();
        match &finding.best {
            Some(best) => debug!("advisor: the replays found that {best}"),
            None => debug!("advisor: the replays found nothing to go by"),
        }
        (geometry == self.array().geometry()).then_some(finding)
    }

    async fn review(&self, finding: Option<Finding>) {
        let (watcher, mut memory) = (&self.watcher, self.watcher.memory.lock().await);
        // The profile may have been forgotten during the replays.
        let finding = finding.filter(|_| memory.advisor.wants_replay());
        let (status, time) = (self.array().status(), jiff::ZonedDateTime::now());
        let situation = Situation {
            geometry: status.geometry,
            healthy: status.state == State::Healthy
                && !status.read_only
                && status.damaged.is_empty()
                && !status.out_of_space,
            job_running: status.job.is_some(),
            minute_of_day: time.hour() as u16 * 60 + time.minute() as u16,
        };
        let decisions = memory.advisor.review(finding, &situation, &watcher.settings.get());
        watcher.standing.replace(memory.advisor.suggestion(&status.geometry).cloned());
        drop(memory);
        for decision in decisions {
            self.carry_out(decision, &status.geometry).await;
        }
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
                info!("advice: the suggestion no longer holds: `stripewise advise` says why")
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
                        signed_percent(gain.gain)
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
            }
            let finding = self.replay().await;
            if stop.is_raised() {
                return;
            }
            self.review(finding).await;
            if saved.is_none_or(|saved| saved.elapsed() >= SAVE_INTERVAL) {
                saved = Some(Instant::now());
                self.save_profile().await;
            }
        }
    }
}
