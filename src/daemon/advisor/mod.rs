//! The advisor of a running array: what it records and remembers. `review` acts on that.

mod probe;
mod replayer;
mod review;
mod stopwatch;

use std::cell::{Cell, RefCell};
use std::time::Instant;

use serde::{Deserialize, Serialize};
use tokio::sync::{Mutex, Notify};

use self::replayer::Replayer;
pub use self::replayer::{answer, thread_seconds};
pub use self::stopwatch::Stopwatches;
use crate::array::Array;
use crate::cache::Service;
use crate::lab::advice::{Gauges, Sampler};
use crate::lab::workload::{Action, Request};
use crate::model::advice::{Advisor, AdvisorMode, AdvisorSettings, Suggestion};
use crate::model::profile::{Recorder, Ticket};
use crate::model::speed::SpeedEstimate;

/// The standing suggestion, for `status`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Standing {
    #[serde(flatten)]
    pub suggestion: Suggestion,
    pub summary: String,
    pub command: String,
}

/// What is saved on the members.
#[derive(Serialize, Deserialize)]
struct Memory {
    advisor: Advisor,
    speed: SpeedEstimate,
}

/// One array's advisor, with its sensors.
pub struct Watcher {
    pub(super) stopwatches: Stopwatches,
    settings: Cell<AdvisorSettings>,
    recorder: RefCell<Recorder>,
    sampler: RefCell<Sampler>,
    replayer: Replayer,
    origin: Instant,
    /// No request has come since the last review.
    quiet: Cell<bool>,
    woken: Notify,
    memory: Mutex<Memory>,
    unsaved: Cell<bool>,
    standing: RefCell<Option<Suggestion>>,
}

/// A request that is being recorded. It ends when this is dropped.
pub(super) struct Recording<'a> {
    watcher: &'a Watcher,
    serial: u64,
    /// The profile has only reads and writes.
    ticket: Option<Ticket>,
    end: Option<Instant>,
}

impl Recording<'_> {
    pub fn finish(mut self, end: Instant) {
        self.end = Some(end);
    }
}

impl Drop for Recording<'_> {
    fn drop(&mut self) {
        let Watcher { sampler, recorder, origin, .. } = self.watcher;
        let now = self.end.unwrap_or_else(Instant::now) - *origin;
        sampler.borrow_mut().finish(self.serial, now.as_secs_f64());
        self.ticket.into_iter().for_each(|ticket| recorder.borrow_mut().finish(ticket, now));
    }
}

impl Watcher {
    /// Takes up where the last server left off.
    pub(super) async fn resume(
        array: &Array,
        stopwatches: Stopwatches,
        settings: AdvisorSettings,
    ) -> Self {
        let members = array.status().members;
        let size = stopwatches.smallest(|path| members.iter().any(|member| member.path == path));
        let fresh = SpeedEstimate::new(array.rotational(), size);
        let saved =
            array.load_note().await.and_then(|note| serde_json::from_slice::<Memory>(&note).ok());
        let memory = match saved.filter(|saved| saved.advisor.is_sound()) {
            Some(saved) if saved.speed.is_like(&fresh) => saved,
            saved => Memory {
                advisor: saved.map(|saved| saved.advisor).unwrap_or_default(),
                speed: fresh,
            },
        };
        Self {
            stopwatches,
            settings: settings.into(),
            recorder: RefCell::default(),
            sampler: RefCell::default(),
            replayer: Replayer::new(),
            origin: Instant::now(),
            quiet: true.into(),
            woken: Notify::new(),
            standing: memory.advisor.suggestion(&array.geometry()).cloned().into(),
            memory: memory.into(),
            unsaved: false.into(),
        }
    }

    pub(super) fn reconfigure(&self, settings: AdvisorSettings) {
        if self.settings.replace(settings) != settings {
            self.woken.notify_one();
        }
    }

    fn is_on(&self) -> bool {
        self.settings.get().mode != AdvisorMode::Off
    }

    pub(super) fn record(
        &self,
        service: &Service,
        request: Request,
        now: Instant,
    ) -> Option<Recording<'_>> {
        self.is_on().then(|| {
            if self.quiet.replace(false) {
                self.unsaved.set(true);
                self.woken.notify_one();
            }
            let (Request { action, offset, length }, now) = (request, now - self.origin);
            let gauges =
                || Gauges::of(&service.volume(), (thread_seconds(), self.stopwatches.work()));
            let serial = self.sampler.borrow_mut().arrive(request, now.as_secs_f64(), gauges);
            let arrive =
                || self.recorder.borrow_mut().arrive(action != Action::Read, offset, length, now);
            Recording {
                watcher: self,
                serial,
                ticket: (request.bytes() > 0).then(arrive),
                end: None,
            }
        })
    }
}
