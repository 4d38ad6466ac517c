//! What becomes of a device that errs or falls silent.
//!
//! It *lapses*: its operations wait while [`Contact::revive`] is tried again and again. If that
//! takes more than a moment and the array can do without it, it is expelled and they go on without
//! it. Otherwise the array is *suspended* for as long as it takes. Either way the layers above see
//! a delay and never an error, so none of them can take an outage for damage.

use std::io::{self, ErrorKind};
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::task::spawn_local;
use tokio::time::{Instant, sleep, timeout};
use uuid::Uuid;

use super::change::Change;
use super::disk::{Disk, Lapse, Stage};
use super::dropouts::Departure;
use super::flights::{Effect, Wait};
use super::probe::{FirstSector, Found, LONG_PATIENCE};
use super::revival::{Contact, NO_SPACE_RETRY, Overseer, Setback, is_full, is_gone};
use super::state::Members;
use super::unflushed::Kept;
use crate::array::event::EventKind;
use crate::base::BLOCK;
use crate::base::buffer::zeros;
use crate::base::task::within;
use crate::format::{Device, SCRATCH_OFFSET, Standing};
use crate::member::Op;
use crate::raid::SlotSet;

const FIRST_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_PAUSE: Duration = Duration::from_millis(250);
/// How long a device that the array can do without may be down.
const GRACE: Duration = Duration::from_secs(1);
/// The same, after a suspension: devices that went together seldom return at the same instant.
const GRACE_AFTER_OUTAGE: Duration = Duration::from_secs(3);
/// How long a silent device gets to answer a ping. One that is busy with a bad sector may.
const TICKS_TO_ANSWER: u32 = 2;
/// A device that stumbles this often within this time is not worth waiting for.
const MOST_STUMBLES: (usize, Duration) = (16, Duration::from_secs(60));
/// Each starts its grace afresh, so one that keeps wavering would never be expelled.
const MOST_IMPROVEMENTS: u32 = 2;

impl Overseer for Rc<Members> {
    async fn oversee<T: 'static>(&self, disk: &Rc<Disk>, op: (Op<T>, Effect)) -> io::Result<T> {
        self.watch(disk, op, || false).await
    }

    fn can_do_without(&self, disk: &Disk) -> bool {
        self.can_spare(disk.id)
    }

    fn note_improvement(&self, disk: &Disk) {
        // Telling a bad block takes longer than a device may be down.
        let may =
            |it: &&mut Lapse| it.stage == Stage::Failing && it.improvements < MOST_IMPROVEMENTS;
        if let Some(lapse) = disk.lapse.borrow_mut().as_mut().filter(may) {
            (lapse.stage, lapse.improvements) = (Stage::Checking, lapse.improvements + 1);
        }
        self.reassess();
    }

    fn note_relocation(&self, disk: &Disk, blocks: usize) {
        let detail = format!("{blocks} of its blocks refuse writes, and were moved: replace it");
        self.announce(EventKind::MemberAiling, Some(&disk.path()), detail);
        // That explains its error, which then says nothing about the device as a whole.
        disk.stumbles.borrow_mut().pop();
        // No write counts as done until both of its superblocks say where the blocks now are.
        self.change(Change::None);
    }
}

impl Members {
    /// Waits for an operation, and starts a lapse if its device stops making progress. It fails
    /// early if the device is dropped, or with `Interrupted` if `give_up` says so on a tick.
    pub(super) async fn watch<T: 'static>(
        self: &Rc<Self>,
        disk: &Rc<Disk>,
        (op, effect): (Op<T>, Effect),
        give_up: impl Fn() -> bool,
    ) -> io::Result<T> {
        let look = |wait: Wait| {
            let silence = || format!("no answer in {} s", self.timeout().as_secs_f64());
            match wait {
                _ if disk.dropped.get() => return Err(ErrorKind::NotConnected.into()),
                Wait::PassedOver if effect == Effect::Reads => {
                    return Err(ErrorKind::TimedOut.into());
                }
                Wait::Silent(TICKS_TO_ANSWER..) => self.lapse(disk, Stage::Silent, silence()),
                Wait::Silent(_) | Wait::PassedOver => self.lapse(disk, Stage::Checking, silence()),
                Wait::Usual => {}
            }
            if give_up() { Err(ErrorKind::Interrupted.into()) } else { Ok(()) }
        };
        // The first tick may come at once.
        disk.flights.wait(&self.ticker, self.patience + 1, (op, effect), look).await
    }

    /// Takes note of an error that concerns a whole device, or may have cost it its cache.
    pub(super) fn stumble(self: &Rc<Self>, disk: &Rc<Disk>, what: &str, error: &io::Error) {
        if disk.stage().is_none() && !is_full(error) {
            let mut stumbles = disk.stumbles.borrow_mut();
            stumbles.retain(|then| then.elapsed() < MOST_STUMBLES.1);
            stumbles.push(Instant::now());
        }
        self.lapse(disk, Stage::Checking, format!("{what} failed: {error}"));
    }

    /// Finds the devices that have vanished or grown. It sends them nothing, so none wakes up.
    pub fn look_round(self: &Rc<Self>) {
        for disk in self.disks().iter().filter(|disk| disk.stage().is_none()) {
            let Ok(member) = disk.member() else { continue };
            match member.verify() {
                Ok(()) => member.enlarged().into_iter().for_each(|it| disk.take_handle(it)),
                Err(error) => self.stumble(disk, "a check of its presence", &error),
            }
        }
    }

    /// Starts a lapse, or moves one on.
    fn lapse(self: &Rc<Self>, disk: &Rc<Disk>, stage: Stage, why: String) {
        let before = disk.stage();
        if disk.dropped.get() || before >= Some(stage) {
            return;
        }
        disk.lapse.borrow_mut().get_or_insert(Lapse { why, stage, improvements: 0 }).stage = stage;
        if before.is_none() {
            disk.lapses.add(1);
            spawn_local(self.clone().keep_reviving(disk.clone()));
        }
        self.reassess();
        if disk.is_down() && !self.deciding.replace(true) {
            spawn_local(self.clone().decide());
        }
    }

    async fn keep_reviving(self: Rc<Self>, disk: Rc<Disk>) {
        let (mut pause, mut starving, mut advised) = (FIRST_PAUSE, None, false);
        while !disk.dropped.get() {
            let error = match (Contact { overseer: &self, disk: &disk }).revive().await {
                Ok(()) if self.keeps_stumbling(&disk) => io::Error::other("it keeps failing"),
                Ok(()) => {
                    let why = disk.lapse.take().map(|lapse| lapse.why);
                    tracing::info!(member = disk.path(), ?why, "a member answers again");
                    return self.reassess();
                }
                Err(Setback::Stale(why)) => {
                    self.lapse(&disk, Stage::Stale, String::new());
                    self.advise_restart(&disk, why);
                    return;
                }
                Err(Setback::Unconfirmed(error)) => {
                    let why = "it cannot read back writes that it had acknowledged; if that lasts";
                    advised = advised || self.advise_restart(&disk, why);
                    error
                }
                Err(Setback::Error(error)) => error,
            };
            tracing::debug!(member = disk.path(), %error, "a member is still down");
            let stage = if is_full(&error) { Stage::Checking } else { Stage::Failing };
            // It has answered, if only with an error, so whatever it was before is over.
            disk.lapse.borrow_mut().iter_mut().for_each(|it| it.stage = it.stage.min(stage));
            if is_gone(&error) && disk.member().is_ok_and(|_| !disk.flights.is_changing()) {
                disk.handle.take();
            }
            starving = is_full(&error).then(|| starving.unwrap_or_else(|| self.starve(&disk)));
            self.lapse(&disk, stage, String::new());
            self.reassess();
            sleep(if is_full(&error) { NO_SPACE_RETRY } else { pause }).await;
            pause = LONGEST_PAUSE.min(pause * 2);
        }
    }

    fn keeps_stumbling(&self, disk: &Disk) -> bool {
        disk.stumbles.borrow().len() >= MOST_STUMBLES.0 && self.can_spare(disk.id)
    }

    /// Raises an alert if the array is waiting for a device, and says whether it did.
    fn advise_restart(&self, disk: &Disk, why: &str) -> bool {
        if self.suspended.get() {
            let detail = format!("{why}: unmount the array, and restart the server");
            self.announce(EventKind::ArrayFailed, Some(&disk.path()), detail);
        }
        self.suspended.get()
    }

    /// The slots whose member in sync has lapsed this far.
    pub(super) fn lapsed_slots(&self, at_least: Stage) -> SlotSet {
        let (record, disks) = (self.record(), self.disks.borrow());
        let lapsed = disks.iter().filter(|disk| disk.stage() >= Some(at_least));
        let devices = lapsed.filter_map(|disk| record.device(disk.id));
        let in_sync = devices.filter(|device| device.standing == Standing::InSync);
        in_sync.filter_map(|device| device.role.slot()).collect()
    }

    /// Suspends the array or resumes it, as the devices that are down demand.
    pub(super) fn reassess(&self) {
        self.lapsed.set(self.lapsed_slots(Stage::Checking));
        let overtaken = self.disks.borrow().iter().any(|disk| disk.used_elsewhere.get());
        let suspended = overtaken || !self.record().survives(self.unavailable());
        if !self.closed.get() && self.suspended.replace(suspended) != suspended {
            let down = self.disks().into_iter().filter(|disk| disk.is_down());
            let causes = down
                .filter_map(|disk| Some((disk.path(), disk.lapse.borrow().as_ref()?.why.clone())));
            match causes.last().filter(|_| suspended) {
                Some((path, why)) => {
                    self.dropouts.borrow_mut().note_outage();
                    let detail = format!("{why}; too few members answer, so I/O waits or fails");
                    self.announce(EventKind::ArrayFailed, Some(&path), detail);
                }
                None => self.announce_resumption(),
            }
        }
        self.changed.notify();
    }

    pub fn announce_resumption(&self) {
        self.announce(EventKind::ArrayResumed, None, "enough members answer again".into());
    }

    /// Expels the devices that are down, once they have had their time and the others have shown
    /// that they are not about to follow.
    async fn decide(self: Rc<Self>) {
        let down = || self.disks().into_iter().filter(|disk| disk.is_down()).collect::<Vec<_>>();
        let mut after_outage = false;
        while !down().is_empty() {
            if self.suspended.get() {
                after_outage = true;
                self.changed.when(|| !self.suspended.get() || self.closed.get()).await;
            }
            let suspects = down();
            let is_patient = after_outage || self.recovering.get();
            let hopeless = if is_patient { Stage::Stale } else { Stage::Silent };
            let waited_for = |disk: &Rc<Disk>| disk.is_down() && disk.stage() < Some(hopeless);
            let over = || self.suspended.get() || !suspects.iter().any(waited_for);
            let grace = match (self.recovering.get(), after_outage) {
                // Recovery may give up blocks for want of it, so it gets as long as a block would.
                (true, _) => self.persistence(),
                (false, true) => GRACE_AFTER_OUTAGE,
                (false, false) => GRACE,
            };
            within(grace, self.changed.when(over)).await;
            if !self.suspended.get() && suspects.iter().any(|disk| disk.is_down()) {
                self.roll_call().await;
            }
            for disk in suspects.iter().filter(|disk| disk.is_down() && !self.suspended.get()) {
                let why = disk.lapse.borrow().as_ref().map(|lapse| lapse.why.clone());
                let awaited =
                    after_outage || disk.stage() == Some(Stage::Silent) || disk.member().is_err();
                let departure = if awaited { Departure::Passing } else { Departure::Fault };
                self.expel(disk, &why.unwrap_or_default(), departure);
            }
        }
        self.deciding.set(false);
    }

    /// Has every device answer, or be found to be down.
    pub async fn roll_call(self: &Rc<Self>) {
        self.roll_call_without(Uuid::nil()).await;
    }

    pub async fn roll_call_without(self: &Rc<Self>, excused: Uuid) {
        let call = async |disk: Rc<Disk>| {
            let ping = async {
                if disk.stage().is_none()
                    && let Err(error) = (Contact { overseer: self, disk: &disk }).ping().await
                {
                    self.stumble(&disk, "a read", &error);
                }
                let checked = || disk.stage() != Some(Stage::Checking) || self.is_starved();
                self.changed.when(checked).await;
            };
            tokio::select! {
                biased;
                () = self.changed.when(|| disk.is_down() || disk.dropped.get()) => {}
                () = ping => {}
            }
        };
        join_all(self.disks().into_iter().filter(|disk| disk.id != excused).map(call)).await;
    }

    /// Waits until every member has taken a write and a flush, or has been expelled. A cache can
    /// answer a ping for a disk that is gone, but not this.
    pub async fn prove_alive(self: &Rc<Self>) {
        if self.in_memory {
            // The write would answer every later ping from memory.
            return Box::pin(self.roll_call()).await;
        }
        let is_member =
            |disk: &Rc<Disk>| self.record().device(disk.id).is_some_and(Device::is_member);
        let prove = async |disk: Rc<Disk>| {
            let write = (vec![zeros(BLOCK)], Kept::Data(vec![zeros(BLOCK)]));
            self.write_disk(disk.clone(), SCRATCH_OFFSET, write, false).await;
            self.flush_disk(disk).await;
        };
        let proofs = join_all(self.disks().into_iter().filter(is_member).map(prove));
        Box::pin(proofs).await;
    }

    /// Waits out a device's lapse, and says whether it is still in service.
    pub(super) async fn until_up(&self, disk: &Disk) -> bool {
        self.changed.when(|| disk.stage().is_none() || disk.dropped.get()).await;
        !disk.dropped.get()
    }

    /// The devices in service that have been disconnected, and have to be opened anew.
    pub fn disconnected(&self) -> Vec<String> {
        let disks = self.disks.borrow();
        let wanted = disks.iter().filter(|it| it.member().is_err() && !it.used_elsewhere.get());
        wanted.map(|disk| disk.path()).collect()
    }

    /// Takes a new handle for a disconnected device, and says whether that is what it was.
    pub fn reconnect(&self, device: &Found) -> bool {
        let found = &device.superblock;
        // It may have been enlarged by mistake, and cut back.
        let is_journal = self.record().device(found.device).is_some_and(Device::is_journal);
        let used = if is_journal { u64::MAX } else { self.record().areas.member_size };
        let same = |disk: &Rc<Disk>| {
            disk.member().is_err()
                && device.first_sector != FirstSector::Partitioned
                && device.member.info().size >= disk.info().size.min(used)
                && found.array.generation >= disk.known_generation.get()
        };
        let Some(disk) = self.disk(found.device).filter(same) else { return false };
        // A start writes the record twice before it changes anything else, and this server cannot
        // get further than one write ahead of a device that is down.
        if found.array.generation > self.record().generation {
            disk.used_elsewhere.set(true);
            self.reassess();
        } else {
            disk.take_handle(device.member.clone());
            let mut record = self.record.borrow_mut();
            record.device_mut(disk.id).into_iter().for_each(|it| it.set_path(device.path()));
        }
        true
    }

    /// The paths of the devices that are down.
    pub fn down(&self) -> Vec<String> {
        let disks = self.disks.borrow();
        disks.iter().filter(|disk| disk.is_down()).map(|disk| disk.path()).collect()
    }

    /// Waits until the array is suspended by devices that are not merely slow, or has been for long.
    pub async fn hopeless(&self) {
        let is_silent = |disk: &Rc<Disk>| disk.stage() == Some(Stage::Silent);
        loop {
            self.changed.when(|| self.suspended.get()).await;
            let started = Instant::now();
            while timeout(GRACE, self.changed.when(|| !self.suspended.get())).await.is_err() {
                if started.elapsed() > LONG_PATIENCE || !self.disks().iter().any(is_silent) {
                    return;
                }
            }
        }
    }
}
