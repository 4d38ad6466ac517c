//! The open devices of an array, their health, and the record that all of them carry.
//!
//! The record in memory is always safe to write. Whatever relies on a change to it calls
//! [`Members::commit`] first, and no write or flush reports success while a change of membership
//! is unrecorded.

mod disk;
mod flights;
mod io;
mod outage;
mod relocation;
mod revival;
mod superblocks;
mod unflushed;

use std::cell::{Cell, Ref, RefCell};
use std::rc::Rc;
use std::time::Duration;

use smallvec::SmallVec;
use tokio::sync::{Mutex, broadcast};
use tokio::time::Instant;
use uuid::Uuid;

use self::disk::{Counts, Stage};
pub use self::disk::{Disk, add};
use self::flights::Flights;
pub use self::io::{Fetched, Keep, ReadError, WriteOptions, Writes};
pub use self::relocation::Relocations;
pub use self::revival::is_full;
use super::IoError;
use super::status::{Event, State};
use crate::base::task::{Signal, TICK, Ticker};
use crate::format::{ArrayRecord, MAX_JOURNALS, Role, Standing};
use crate::member::Member;
use crate::raid::{Health, MAX_MEMBERS, Slot, SlotSet};

/// A device is taken back unasked no more often than this.
const MOST_RETURNS: (usize, Duration) = (3, Duration::from_secs(3600));

/// The devices that serve one slot.
#[derive(Clone, Default)]
pub struct Route {
    pub reader: Option<Rc<Disk>>,
    /// A member that is catching up.
    pub returning: Option<Rc<Disk>>,
    /// The reader, and any device that is being filled.
    pub writers: SmallVec<[Rc<Disk>; 1]>,
}

/// A device that was taken out of service while this server ran.
#[derive(Clone)]
pub struct Dropout {
    pub id: Uuid,
    pub path: String,
    pub identity: String,
    pub counts: Counts,
    pub departure: Departure,
    flights: Rc<Flights>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Departure {
    Fault,
    /// It was silent, or went in an outage of the whole array, and is likely to answer again.
    Passing,
    /// The operator failed it, so it does not come back unasked.
    OnPurpose,
}

impl Dropout {
    /// Whether a write that it was given may yet land.
    pub fn is_changing(&self) -> bool {
        self.flights.is_changing()
    }

    fn note_outage(&mut self) {
        if self.departure == Departure::Fault {
            self.departure = Departure::Passing;
        }
    }
}

pub struct Members {
    record: RefCell<ArrayRecord>,
    disks: RefCell<Vec<Rc<Disk>>>,
    routes: RefCell<Vec<Route>>,
    pub dropouts: RefCell<Vec<Dropout>>,
    health: Cell<Health>,
    /// When each device was last taken back after a passing fault.
    returns: RefCell<Vec<(Uuid, Instant)>>,
    /// Members that are away, and that the operator does not expect back.
    written_off: RefCell<Vec<Uuid>>,
    closed: Cell<bool>,
    /// It was closed only to be started again.
    halted: Cell<bool>,
    /// More members are down than the array survives.
    suspended: Cell<bool>,
    /// A task is deciding about the devices that are down.
    deciding: Cell<bool>,
    /// Writes that are waiting for space under a member.
    starved_writes: Cell<usize>,
    /// Members that have left in good order, each with the record that tells it so.
    farewells: RefCell<Vec<(Rc<Disk>, ArrayRecord)>>,
    untold: RefCell<Vec<String>>,
    /// Superblock writes still needed before the present roster counts as recorded.
    rounds_owed: Cell<u8>,
    committing: Mutex<()>,
    /// The slots whose member is slow, and those whose member has lapsed.
    slow: Cell<SlotSet>,
    lapsed: Cell<SlotSet>,
    ticker: Rc<Ticker>,
    /// The member timeout, in ticks.
    patience: u32,
    /// Fires when health, the roster or a job changes.
    pub changed: Signal,
    pub events: broadcast::Sender<Event>,
}

impl Members {
    pub fn new(record: ArrayRecord, disks: Vec<Rc<Disk>>, timeout: Duration) -> Rc<Self> {
        let members = Rc::new(Self {
            record: RefCell::new(record),
            disks: RefCell::new(disks),
            routes: RefCell::default(),
            dropouts: RefCell::default(),
            health: Cell::default(),
            returns: RefCell::default(),
            written_off: RefCell::default(),
            closed: Cell::new(false),
            halted: Cell::new(false),
            suspended: Cell::new(false),
            deciding: Cell::new(false),
            farewells: RefCell::default(),
            untold: RefCell::default(),
            starved_writes: Cell::new(0),
            rounds_owed: Cell::new(0),
            committing: Mutex::new(()),
            slow: Cell::default(),
            lapsed: Cell::default(),
            ticker: Rc::default(),
            patience: (timeout.div_duration_f64(TICK).ceil() as u32).min(u32::MAX - 1),
            changed: Signal::default(),
            events: broadcast::channel(256).0,
        });
        members.reroute();
        members
    }

    pub fn record(&self) -> Ref<'_, ArrayRecord> {
        self.record.borrow()
    }

    /// Changes the record in memory, leaving the roster as it is.
    pub fn edit<T>(&self, change: impl FnOnce(&mut ArrayRecord) -> T) -> T {
        change(&mut self.record.borrow_mut())
    }

    /// Changes who serves where, puts spares to work, and starts to record the result.
    pub fn edit_roster<T>(self: &Rc<Self>, change: impl FnOnce(&mut ArrayRecord) -> T) -> T {
        let (result, called_up) = self.edit(|record| {
            let role = |record: &ArrayRecord, id| record.seat(id).map(|seat| seat.role);
            let before: Vec<_> =
                record.fills().into_iter().map(|it| (it, role(record, it.0))).collect();
            let result = change(record);
            let called_up = call_up_spares(record);
            // A target keeps its place only for as long as it keeps its slot.
            let kept = |(id, _)| {
                let same =
                    before.iter().find(|(fill, was)| fill.0 == id && *was == role(record, id));
                (id, same.map(|((_, cursor), _)| *cursor))
            };
            let after: Vec<_> = record.fills().into_iter().map(kept).collect();
            if after.iter().any(|(_, cursor)| cursor.is_none()) {
                let job = record.rebuild.unwrap_or_else(|| record.new_job(false));
                record.rebuild = Some(crate::format::Job { paused: false, ..job });
            }
            for (id, _) in after.iter().filter(|(_, cursor)| cursor.is_none()) {
                self.disk(*id).into_iter().for_each(|disk| disk.filled.set(None));
            }
            record.set_fills(after.into_iter().map(|(id, at)| (id, at.unwrap_or(0))).collect());
            (result, called_up)
        });
        // The second round records that the first reached everybody, which is how assembly tells
        // a member that ran apart from one that merely saw an unfinished write.
        self.rounds_owed.set(2);
        self.reroute();
        for (path, slot) in called_up {
            self.announce(
                "rebuild-started",
                Some(&path),
                format!("the spare takes over slot {slot}"),
            );
        }
        drop(self.commit());
        result
    }

    /// Makes a device available. It serves once the roster gives it a seat.
    pub fn attach(&self, disk: Rc<Disk>) {
        self.dropouts.borrow_mut().retain(|it| it.id != disk.id && it.path != disk.path());
        self.written_off.borrow_mut().retain(|id| *id != disk.id);
        self.disks.borrow_mut().push(disk);
    }

    /// Closes every device. Whatever is tried afterwards fails.
    pub fn close(&self) {
        self.closed.set(true);
        self.halted.set(false);
        self.disks.take().iter().for_each(|disk| disk.dropped.set(true));
        self.farewells.take();
        self.reroute();
    }

    /// Closes the array as a kill would, and returns the devices once they are at rest.
    pub async fn halt(&self) -> Vec<Rc<dyn Member>> {
        let (disks, was_serving) = (self.disks(), self.state() != State::Failed);
        self.close();
        self.halted.set(was_serving);
        for _ in 0..self.patience.saturating_mul(25) {
            if disks.iter().any(|disk| disk.flights.is_changing()) {
                tokio::time::sleep(TICK / 25).await;
            }
        }
        disks.iter().filter_map(|disk| disk.handle.take()).collect()
    }

    fn reroute(&self) {
        let record = self.record();
        let mut routes = vec![Route::default(); MAX_MEMBERS + MAX_JOURNALS];
        self.disks.borrow_mut().retain(|disk| {
            let seat = record.seat(disk.id).filter(|seat| !seat.is_away());
            disk.dropped.set(seat.is_none());
            if let Some((slot, seat)) = seat.and_then(|seat| Some((seat.role.slot()?, seat))) {
                let route = &mut routes[slot.index()];
                // A new journal joins when the log starts afresh: it may be too short until then.
                if seat.is_member() || seat.standing == Standing::InSync {
                    route.writers.push(disk.clone());
                }
                if seat.standing == Standing::InSync {
                    route.reader = Some(disk.clone());
                } else if seat.standing == Standing::CatchingUp {
                    route.returning = Some(disk.clone());
                }
            }
            seat.is_some()
        });
        let lacking = |lacks: fn(&Route) -> bool| {
            record.slots().filter(|slot| lacks(&routes[slot.index()])).collect()
        };
        let unreadable = lacking(|route| route.reader.is_none());
        self.health
            .set(Health { unreadable, unwritable: lacking(|route| route.writers.is_empty()) });
        self.routes.replace(routes);
        drop(record);
        self.reassess();
    }

    pub fn route(&self, slot: Slot) -> Ref<'_, Route> {
        Ref::map(self.routes.borrow(), |routes| &routes[slot.index()])
    }

    pub fn disks(&self) -> Vec<Rc<Disk>> {
        self.disks.borrow().clone()
    }

    pub fn disk(&self, id: Uuid) -> Option<Rc<Disk>> {
        self.disks.borrow().iter().find(|disk| disk.id == id).cloned()
    }

    pub fn dropout(&self, id: Uuid) -> Option<Dropout> {
        self.dropouts.borrow().iter().find(|it| it.id == id).cloned()
    }

    pub fn health(&self) -> Health {
        self.health.get()
    }

    pub fn state(&self) -> State {
        match (self.can_read().is_err() && !self.halted.get(), self.unavailable().is_empty()) {
            (true, _) => State::Failed,
            (false, true) => State::Healthy,
            (false, false) => State::Degraded,
        }
    }

    /// Fails once the array is closed.
    pub fn alive(&self) -> Result<(), IoError> {
        if self.closed.get() { Err(IoError::Io) } else { Ok(()) }
    }

    /// Fails while reads can make no progress.
    pub fn can_read(&self) -> Result<(), IoError> {
        self.alive()?;
        if self.suspended.get() { Err(IoError::Suspended) } else { Ok(()) }
    }

    /// Whether every device answers, and the survivors know who is missing.
    pub fn is_steady(&self) -> bool {
        self.rounds_owed.get() == 0 && self.disks.borrow().iter().all(|it| it.stage().is_none())
    }

    /// Counts a write as waiting for space, for as long as the result lives.
    fn starve(&self, disk: &Disk) -> Starving<'_> {
        if self.starved_writes.replace(self.starved_writes.get() + 1) == 0 {
            let detail = "no space is left under it: writes fail until some is freed".into();
            self.announce("space-exhausted", Some(disk.path()), detail);
            self.changed.notify();
        }
        Starving(self)
    }

    pub fn is_halted(&self) -> bool {
        self.halted.get()
    }

    pub fn is_starved(&self) -> bool {
        self.starved_writes.get() > 0
    }

    /// Fails while writes can make no progress.
    pub fn can_write(&self) -> Result<(), IoError> {
        self.can_read()?;
        if self.is_starved() { Err(IoError::NoSpace) } else { Ok(()) }
    }

    /// Waits for work that writes, but only for as long as writes can make progress.
    pub fn unless_stuck<T>(
        &self,
        work: impl Future<Output = Result<T, IoError>>,
    ) -> impl Future<Output = Result<T, IoError>> {
        self.changed.unless(|| self.can_write(), work)
    }

    /// Waits for work that reads, but only for as long as reads can make progress.
    pub fn unless_suspended<T>(
        &self,
        work: impl Future<Output = Result<T, IoError>>,
    ) -> impl Future<Output = Result<T, IoError>> {
        // A member that waits for space to redo what a failed flush dropped cannot be read.
        let blocked = || self.is_starved() && !self.lapsed.get().is_empty();
        let check = move || if blocked() { Err(IoError::Blocked) } else { self.can_read() };
        self.changed.unless(check, work)
    }

    /// Waits for what an operator has asked for, unless the array fails and stays so. The work must
    /// be of a kind that goes on by itself.
    pub async fn unless_failed<T>(
        &self,
        work: impl Future<Output = Result<T, IoError>>,
    ) -> Result<T, IoError> {
        tokio::select! {
            biased;
            result = work => result,
            () = self.hopeless() => Err(IoError::Suspended),
        }
    }

    pub fn timeout(&self) -> Duration {
        TICK * self.patience
    }

    /// The slots that have no member in sync that is answering.
    pub fn unavailable(&self) -> SlotSet {
        self.record().missing().union(self.lapsed_slots(Stage::Failing))
    }

    /// Whether the array would survive the loss of a device.
    pub fn can_spare(&self, id: Uuid) -> bool {
        let record = self.record();
        match record.seat(id).map(|seat| (seat.role, seat.standing)) {
            Some((Role::Member(slot), Standing::InSync)) => {
                record.survives(self.unavailable().with(slot))
            }
            _ => true,
        }
    }

    /// Takes out of service a device that the array can do without.
    pub fn expel(self: &Rc<Self>, disk: &Rc<Disk>, why: &str, departure: Departure) {
        if disk.dropped.get() {
            return;
        }
        assert!(self.can_spare(disk.id), "the array cannot do without {}", disk.path());
        if departure == Departure::OnPurpose {
            self.bid_farewell(disk);
        }
        self.dropouts.borrow_mut().push(Dropout {
            id: disk.id,
            path: disk.path().into(),
            identity: disk.info.identity.clone(),
            counts: disk.counts.clone(),
            departure,
            flights: disk.flights.clone(),
        });
        self.edit(|record| record.send_away(disk.id));
        self.reroute();
        self.announce("member-failed", Some(disk.path()), why.into());
        self.edit_roster(|_| ());
    }

    /// The members that were expelled for what looks like a passing fault, and could catch up.
    pub fn expected_back(&self) -> Vec<Dropout> {
        let (record, mut returns) = (self.record(), self.returns.borrow_mut());
        returns.retain(|(_, then)| then.elapsed() < MOST_RETURNS.1);
        let expected = |it: &&Dropout| {
            it.departure == Departure::Passing
                && record.seat(it.id).is_some_and(|seat| seat.is_away())
                && returns.iter().filter(|(id, _)| *id == it.id).count() < MOST_RETURNS.0
        };
        self.dropouts.borrow().iter().filter(expected).cloned().collect()
    }

    /// Takes over what an earlier run of the same array knew of devices that are still away.
    pub fn inherit(&self, earlier: &Self) {
        let away = |it: &&Dropout| self.disk(it.id).is_none() && self.dropout(it.id).is_none();
        let dropouts: Vec<_> = earlier.dropouts.borrow().iter().filter(away).cloned().collect();
        self.dropouts.borrow_mut().extend(dropouts);
        self.written_off.replace(earlier.written_off.take());
    }

    pub fn note_return(&self, id: Uuid) {
        self.returns.borrow_mut().push((id, Instant::now()));
    }

    /// Notes that the operator has given a member up.
    pub fn write_off(&self, id: Uuid) {
        self.written_off.borrow_mut().push(id);
        self.changed.notify();
    }

    /// Whether a slot has no member in sync, but one that may yet come back with its data.
    pub fn is_awaited(&self, slot: Slot) -> bool {
        let (record, written_off) = (self.record(), self.written_off.borrow());
        let mut holders = record.seats.iter().filter(|seat| seat.role == Role::Member(slot));
        !self.health().can_read(slot)
            && holders.any(|seat| seat.is_away() && !written_off.contains(&seat.id))
    }

    pub fn announce(&self, kind: &'static str, member: Option<&str>, detail: String) {
        let (array, state) = (self.record().name.clone(), self.state());
        match state {
            State::Healthy if !kind.ends_with("failed") => {
                tracing::info!(?array, member, %state, ?detail, "{kind}")
            }
            _ => tracing::warn!(?array, member, %state, ?detail, "{kind}"),
        }
        // Nobody need be listening.
        let _ = self.events.send(Event { kind, state, member: member.map(Into::into), detail });
    }
}

struct Starving<'a>(&'a Members);

impl Drop for Starving<'_> {
    fn drop(&mut self) {
        self.0.starved_writes.set(self.0.starved_writes.get() - 1);
        self.0.changed.notify();
    }
}

/// Gives each slot that has no device a spare, and returns those that it used.
fn call_up_spares(record: &mut ArrayRecord) -> Vec<(String, Slot)> {
    let mut called_up = Vec::new();
    for slot in record.slots() {
        let role = Role::Member(slot);
        if !record.seats.iter().any(|seat| seat.role == role && !seat.is_away())
            && let Some(spare) = record.seats.iter_mut().find(|seat| seat.role == Role::Spare)
        {
            (spare.role, spare.standing) = (role, Standing::Rebuilding);
            called_up.push((spare.path.clone(), slot));
        }
    }
    called_up
}
