//! A volume as a server keeps it: through outages of its members, and through a full store.
//!
//! It opens disconnected members again, and has requests wait for as long as their clients allow.
//! When the store is full it replaces the volume, by way of [`Halted`], for whatever the stuck
//! writes are in the way of.

use std::cell::{Cell, RefCell};
use std::collections::HashSet;
use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use tokio::sync::{Mutex, broadcast};
use tokio::task::spawn_local;
use tokio::time::{Instant, sleep, timeout};

use super::settings::CacheSettings;
use super::volume::Volume;
use super::zero::ZeroOptions;
use crate::array::{Amendment, Array, Error, Event, Halted, IoError, JobId, JobOutcome, Settings};
use crate::base::position::Address;
use crate::base::task::{Signal, detach};
use crate::member::{Member, Opener};
use crate::raid::Spans;

const FIRST_PAUSE: Duration = Duration::from_millis(50);
/// The longest pause between tries for a member: while clients wait for it, and otherwise.
const LONGEST_PAUSES: [Duration; 2] = [Duration::from_millis(500), Duration::from_secs(20)];
/// The least time between tries at a start: while clients wait for one, and otherwise.
const START_PAUSES: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(10)];
/// Reads wait during such a try, so the pause after it is at least this many times as long.
const REST_FACTOR: u32 = 4;

/// Why a volume is replaced.
enum Reason {
    Amend(Amendment),
    /// A stuck write is in the way of a read. An array that is held back has no such writes.
    Read,
    /// There may be space, or members, for a real start by now.
    Retry,
}

pub struct Service {
    volume: RefCell<Rc<Volume>>,
    opener: Opener,
    settings: RefCell<Settings>,
    /// Held while the volume is being replaced. It has the devices unless the array writes to them.
    halted: Mutex<Option<Halted>>,
    /// The volume is closed, and no other could be started yet.
    down: Cell<bool>,
    closed: Cell<bool>,
    /// No request waits any more.
    impatient: Cell<bool>,
    /// When the next try at a start may be made.
    next_start: Cell<Instant>,
    /// A request has failed for want of one.
    start_wanted: Cell<bool>,
    /// When requests began to fail for the present outage.
    stuck_since: Cell<Option<Instant>>,
    /// Bands that trims wait to have freed.
    to_free: RefCell<Vec<Range<u64>>>,
    /// Paths that a task is trying to open.
    sought: RefCell<HashSet<String>>,
    changed: Signal,
    events: broadcast::Sender<Event>,
}

impl Service {
    /// As [`Array::open`], but a full store does not stop it.
    pub async fn open(
        devices: Vec<Rc<dyn Member>>,
        opener: Opener,
        settings: Settings,
        cache: CacheSettings,
    ) -> Result<Rc<Self>, Error> {
        let mut halted = Halted::new(devices);
        let array = halted.start(&settings, &opener, false).await?;
        let service = Rc::new(Self {
            volume: RefCell::new(Volume::new(array.clone(), cache)),
            opener,
            settings: RefCell::new(settings),
            halted: Mutex::new(None),
            down: Cell::new(false),
            closed: Cell::new(false),
            impatient: Cell::new(false),
            next_start: Cell::new(Instant::now() + START_PAUSES[0]),
            start_wanted: Cell::new(false),
            stuck_since: Cell::new(None),
            to_free: RefCell::default(),
            sought: RefCell::default(),
            changed: Signal::default(),
            events: broadcast::channel(256).0,
        });
        *service.halted.lock().await = service.take_on(&array, halted);
        spawn_local(service.clone().tend());
        Ok(service)
    }

    pub fn volume(&self) -> Rc<Volume> {
        self.volume.borrow().clone()
    }

    pub fn array(&self) -> Rc<Array> {
        self.volume.borrow().array().clone()
    }

    /// Each change of health, and the end of each job.
    pub fn events(&self) -> broadcast::Receiver<Event> {
        self.events.subscribe()
    }

    /// Has the requests that wait for an outage to end fail, now and from now on.
    pub fn stop_waiting(&self) {
        self.impatient.set(true);
        self.changed.notify();
    }

    pub async fn close(&self) -> Result<(), IoError> {
        self.closed.set(true);
        self.stop_waiting();
        self.halted.lock().await.take();
        self.volume().close().await
    }

    /// The volume, once any replacement of it is over. Callers keep their order.
    pub async fn settled(&self) -> Rc<Volume> {
        if self.halted.try_lock().is_err() {
            drop(self.halted.lock().await);
        }
        self.volume()
    }

    fn is_replaced(&self, volume: &Rc<Volume>) -> bool {
        let replacing = || volume.array().alive().is_err() && self.halted.try_lock().is_err();
        !self.closed.get() && (replacing() || !Rc::ptr_eq(volume, &self.volume.borrow()))
    }

    /// Carries out a request, which must be safe to repeat. If the array is failed or out of space,
    /// it waits until that has lasted for `patience`.
    pub async fn request<T>(
        self: &Rc<Self>,
        patience: Duration,
        request: impl AsyncFn(&Rc<Volume>) -> Result<T, IoError>,
    ) -> Result<T, IoError> {
        loop {
            let volume = self.settled().await;
            match request(&volume).await {
                Ok(value) => return Ok(value),
                Err(error) => Box::pin(self.wait_out(error, &volume, patience)).await?,
            }
        }
    }

    /// Returns once a request that met an error is worth repeating, or fails if it never will be.
    async fn wait_out(
        self: &Rc<Self>,
        error: IoError,
        volume: &Rc<Volume>,
        patience: Duration,
    ) -> Result<(), IoError> {
        let error = match error {
            IoError::Io if self.is_replaced(volume) => return Ok(()),
            IoError::Io if self.down.get() => IoError::Suspended,
            IoError::Blocked if detach(self.clone().unblock(volume.clone())).await => return Ok(()),
            IoError::Suspended | IoError::NoSpace | IoError::Blocked => error,
            _ => return Err(error),
        };
        let since = self.stuck_since.get().unwrap_or_else(Instant::now);
        self.stuck_since.set(Some(since));
        self.start_wanted.set(true);
        self.changed.notify();
        let array = volume.array();
        let lasts = || match error {
            _ if self.impatient.get() || !Rc::ptr_eq(volume, &self.volume.borrow()) => false,
            IoError::NoSpace | IoError::Blocked => array.can_write().is_err(),
            _ => array.can_read().is_err(),
        };
        let over = async {
            // The error may be older than the state that it speaks of, but not twice in a row.
            tokio::task::yield_now().await;
            while lasts() {
                self.next_change(array).await;
            }
        };
        match patience.checked_sub(since.elapsed()).filter(|left| !left.is_zero()) {
            Some(left) if timeout(left, over).await.is_ok() && !self.impatient.get() => Ok(()),
            _ => Err(error),
        }
    }

    /// Says whether a read that was blocked on a volume is worth repeating.
    async fn unblock(self: Rc<Self>, volume: Rc<Volume>) -> bool {
        let mut halted = self.halted.lock().await;
        !Rc::ptr_eq(&volume, &self.volume())
            || self.replace(&mut halted, Reason::Read).await.is_ok()
            || volume.array().can_write().is_ok()
    }

    async fn next_change(&self, array: &Array) {
        tokio::select! {
            biased;
            () = self.changed.next() => {}
            () = array.next_change() => {}
        }
    }

    /// As [`Volume::zero`]. If the store is full, it first gives back what space it may.
    pub async fn zero(
        self: &Rc<Self>,
        patience: Duration,
        offset: u64,
        len: u64,
        options: ZeroOptions,
    ) -> Result<(), IoError> {
        self.clear(patience, offset..offset.saturating_add(len), options, false).await
    }

    /// As [`Volume::trim`]. While the store is full, it leaves what it cannot free as it is.
    pub async fn trim(
        self: &Rc<Self>,
        patience: Duration,
        offset: u64,
        len: u64,
        fua: bool,
    ) -> Result<(), IoError> {
        let options = ZeroOptions { may_trim: true, fua };
        self.clear(patience, offset..offset.saturating_add(len), options, true).await
    }

    async fn clear(
        self: &Rc<Self>,
        patience: Duration,
        range: Range<u64>,
        options: ZeroOptions,
        advisory: bool,
    ) -> Result<(), IoError> {
        let freed = Cell::new(!options.may_trim);
        let clear = async |volume: &Rc<Volume>| {
            let zero = async |volume: &Rc<Volume>| match advisory {
                true => volume.trim(range.start, range.end - range.start, options.fua).await,
                false => volume.zero(range.start, range.end - range.start, options).await,
            };
            let mut outcome = zero(volume).await;
            if outcome == Err(IoError::NoSpace) && !freed.get() {
                detach(self.clone().free(range.clone())).await?;
                freed.set(true);
                outcome = zero(&self.settled().await).await;
            }
            if advisory && outcome == Err(IoError::NoSpace) { Ok(()) } else { outcome }
        };
        self.request(patience, clear).await
    }

    /// Frees the whole bands of a range. Trims that arrive together share the work.
    async fn free(self: Rc<Self>, range: Range<u64>) -> Result<(), IoError> {
        self.to_free.borrow_mut().push(range.clone());
        let mut halted = self.halted.lock().await;
        if !self.to_free.borrow().contains(&range) {
            return Ok(());
        }
        let (array, ranges) = (self.array(), self.to_free.take());
        let bands: Spans<_> =
            ranges.iter().filter_map(|it| array.freeable(Address::range(it.clone()))).collect();
        if bands.is_empty() {
            return Ok(());
        }
        let replaced = self.replace(&mut halted, Reason::Amend(Amendment::Free(bands))).await;
        replaced.map_err(|error| {
            tracing::debug!(%error, "a trim could not free space");
            // The others find out for themselves.
            self.to_free.borrow_mut().extend(ranges.into_iter().filter(|other| *other != range));
            IoError::NoSpace
        })
    }

    /// As [`Array::cancel_job`], even if the job is stuck for lack of space.
    pub async fn cancel_job(self: &Rc<Self>) -> Result<(), Error> {
        let array = self.settled().await.array().clone();
        if !array.is_held_back() {
            match array.cancel_job().await {
                Err(Error::Io(IoError::NoSpace)) => {}
                outcome => return outcome,
            }
        }
        let service = self.clone();
        detach(async move {
            let mut halted = service.halted.lock().await;
            service.replace(&mut halted, Reason::Amend(Amendment::CancelJob)).await
        })
        .await
    }

    /// As [`Array::wait_job`], or without a job as [`Array::wait_jobs`].
    pub async fn wait_job(&self, id: Option<JobId>) -> Option<JobOutcome> {
        loop {
            let volume = self.settled().await;
            let outcome = match id {
                Some(id) => Some(volume.array().wait_job(id).await),
                None => volume.array().wait_jobs().await,
            };
            if !self.is_replaced(&volume) {
                return outcome;
            }
        }
    }

    /// Stops the array, amends its record, and starts another on the same devices.
    async fn replace(
        self: &Rc<Self>,
        slot: &mut Option<Halted>,
        reason: Reason,
    ) -> Result<(), Error> {
        let (old, started) = (self.volume(), Instant::now());
        let devices = if self.closed.get() { None } else { old.array().halt().await };
        let devices = devices.ok_or(IoError::NoSpace)?;
        old.retire();
        let mut halted = slot.take().unwrap_or_else(|| Halted::new(devices));
        halted.follow(old.array());
        for device in &mut halted.devices {
            if device.verify().is_err()
                && let Some(opened) = (self.opener)(device.info().path.clone()).await
            {
                *device = opened;
            }
        }
        let settings = self.settings.borrow().clone();
        let hold_back = matches!(reason, Reason::Read);
        let amended = match reason {
            Reason::Amend(amendment) => halted.amend(amendment, &settings).await,
            Reason::Read | Reason::Retry => Ok(()),
        };
        match halted.start(&settings, &self.opener, hold_back).await {
            Ok(array) => {
                self.volume.replace(Volume::new(array.clone(), old.settings()));
                *slot = self.take_on(&array, halted);
                if self.down.replace(false) {
                    array.report_resumed();
                }
            }
            Err(error) => {
                if !self.down.replace(true) {
                    old.array().report_down(error.to_string());
                }
                *slot = Some(halted);
            }
        }
        let rest = START_PAUSES[0].max(started.elapsed() * REST_FACTOR);
        self.next_start.set(Instant::now() + rest);
        self.start_wanted.set(false);
        self.changed.notify();
        amended
    }

    /// Passes on a new array's events. Returns its devices if they will be needed again.
    fn take_on(&self, array: &Rc<Array>, halted: Halted) -> Option<Halted> {
        let (mut events, relay) = (array.events(), self.events.clone());
        spawn_local(async move {
            loop {
                match events.recv().await {
                    Ok(event) => drop(relay.send(event)),
                    Err(broadcast::error::RecvError::Closed) => return,
                    Err(missed) => tracing::warn!("events raised no alert: {missed}"),
                }
            }
        });
        let in_memory = array.is_held_back() || array.read_only();
        // Consent to a loss covers one start.
        self.settings.borrow_mut().force &= in_memory;
        in_memory.then_some(halted)
    }

    /// Sets no timer while all is well.
    async fn tend(self: Rc<Self>) {
        while !self.closed.get() {
            let array = self.array();
            if array.can_write().is_ok() {
                self.stuck_since.set(None);
            }
            let wanted = array.operator().wanted_paths();
            // What a read-only array has recovered lies in its handles, so it cannot swap one.
            let cut_off = array.read_only() && array.can_read().is_err() && !wanted.is_empty();
            if !(self.down.get() || array.is_held_back() || cut_off) {
                for path in wanted.into_iter().filter(|_| !array.read_only()) {
                    if self.sought.borrow_mut().insert(path.clone()) {
                        spawn_local(self.clone().seek(path));
                    }
                }
                for path in array.operator().take_untold() {
                    let (opening, array) = ((self.opener)(path), array.clone());
                    spawn_local(async move {
                        if let Some(member) = opening.await {
                            array.operator().dismiss(member).await;
                        }
                    });
                }
                self.next_change(&array).await;
                continue;
            }
            let idle = if self.start_wanted.get() { Duration::ZERO } else { START_PAUSES[1] };
            let due = self.next_start.get() + idle;
            if tokio::time::timeout_at(due, self.changed.next()).await.is_err() {
                let mut halted = self.halted.lock().await;
                if Rc::ptr_eq(&array, &self.array()) {
                    let _ = self.replace(&mut halted, Reason::Retry).await;
                }
            }
        }
    }

    /// Keeps opening a device, and offering it to the array, for as long as that wants it.
    async fn seek(self: Rc<Self>, path: String) {
        let mut pause = FIRST_PAUSE;
        while !self.closed.get() && self.array().operator().wanted_paths().contains(&path) {
            if let Some(member) = (self.opener)(path.clone()).await
                && let Err(error) = self.array().operator().take_back(member).await
            {
                tracing::debug!(member = path, %error, "it cannot be taken back yet");
            }
            let array = self.array();
            let is_needed = || array.operator().is_disconnected(&path);
            if !is_needed() {
                // It may come to be needed during the pause.
                let needed = async {
                    while !is_needed() {
                        array.next_change().await;
                    }
                };
                pause = if timeout(pause, needed).await.is_ok() { FIRST_PAUSE } else { pause };
            } else {
                sleep(pause.min(LONGEST_PAUSES[0])).await;
            }
            pause = LONGEST_PAUSES[1].min(pause * 2);
        }
        self.sought.borrow_mut().remove(&path);
    }
}
