//! The open devices of an array, their health, and the record that all of them carry.
//!
//! The record in memory is always safe to write. Whatever relies on a change to it calls
//! [`Members::commit`] first, and no write or flush reports success while a change of membership
//! is unrecorded.

use std::cell::{Cell, Ref, RefCell};
use std::rc::Rc;
use std::time::{Duration, SystemTime};

use futures_util::future::join_all;
use smallvec::SmallVec;
use tokio::sync::{Mutex, broadcast};
use uuid::Uuid;

use super::IoError;
use super::disk::{Counts, Disk, Ticker};
use super::status::{Event, State};
use crate::base::task::{Signal, detach};
use crate::format::superblock::{SLOT_OFFSETS, Superblock};
use crate::format::{ArrayRecord, MAX_JOURNALS, Role, Standing};
use crate::raid::{Health, MAX_MEMBERS, Slot, SlotSet};

/// The devices that serve one slot.
#[derive(Clone, Default)]
pub struct Route {
    pub reader: Option<Rc<Disk>>,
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
    /// The operator failed it, so it does not come back unasked.
    pub on_purpose: bool,
}

pub struct Members {
    record: RefCell<ArrayRecord>,
    disks: RefCell<Vec<Rc<Disk>>>,
    routes: RefCell<Vec<Route>>,
    pub dropouts: RefCell<Vec<Dropout>>,
    health: Cell<Health>,
    /// More members are gone than the array survives. Only a restart clears this.
    failed: Cell<bool>,
    /// Writes that are waiting for space under a member.
    pub(super) starved_writes: Cell<usize>,
    /// Superblock writes still needed before the present roster counts as recorded.
    rounds_owed: Cell<u8>,
    committing: Mutex<()>,
    /// Rises whenever a device starts to be rebuilt.
    pub rebuild_round: Cell<u64>,
    pub(super) slow: Cell<SlotSet>,
    pub(super) ticker: Rc<Ticker>,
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
            failed: Cell::new(false),
            starved_writes: Cell::new(0),
            rounds_owed: Cell::new(0),
            committing: Mutex::new(()),
            rebuild_round: Cell::new(0),
            slow: Cell::default(),
            ticker: Ticker::new(timeout),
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
        let targets = |record: &ArrayRecord| -> Vec<Uuid> {
            record.seats.iter().filter(|seat| seat.is_target()).map(|seat| seat.id).collect()
        };
        let (result, called_up) = self.edit(|record| {
            let before = targets(record);
            let result = change(record);
            let called_up = call_up_spares(record);
            let after = targets(record);
            if after.is_empty() {
                record.rebuild = None;
            } else if after.iter().any(|id| !before.contains(id)) {
                let job = record.rebuild.unwrap_or_else(|| record.new_job(false));
                record.rebuild = Some(crate::format::Job { cursor: 0, paused: false, ..job });
                self.rebuild_round.set(self.rebuild_round.get() + 1);
            }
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
        self.disks.borrow_mut().push(disk);
    }

    /// Closes every device. Whatever is tried afterwards fails.
    pub fn close(&self) {
        self.failed.set(true);
        self.disks.take().iter().for_each(|disk| disk.dropped.set(true));
        self.reroute();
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
        self.changed.notify();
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
        match (self.failed.get(), self.health().unreadable.is_empty()) {
            (true, _) => State::Failed,
            (false, true) => State::Healthy,
            (false, false) => State::Degraded,
        }
    }

    pub fn alive(&self) -> Result<(), IoError> {
        if self.failed.get() { Err(IoError::Io) } else { Ok(()) }
    }

    pub fn is_starved(&self) -> bool {
        self.starved_writes.get() > 0
    }

    /// Fails while writes can make no progress.
    pub fn can_write(&self) -> Result<(), IoError> {
        self.alive()?;
        if self.is_starved() { Err(IoError::NoSpace) } else { Ok(()) }
    }

    /// Waits for work that writes, but only for as long as writes can make progress.
    pub async fn unless_stuck<T>(
        &self,
        work: impl Future<Output = Result<T, IoError>>,
    ) -> Result<T, IoError> {
        let stuck = async {
            loop {
                self.can_write()?;
                self.changed.next().await;
            }
        };
        tokio::select! {
            biased;
            result = work => result,
            error = stuck => error,
        }
    }

    /// Whether the array would survive the loss of a device.
    pub fn can_spare(&self, id: Uuid) -> bool {
        let record = self.record();
        match record.seat(id).map(|seat| (seat.role, seat.standing)) {
            Some((Role::Member(slot), Standing::InSync)) => {
                record.survives(record.missing().with(slot))
            }
            _ => true,
        }
    }

    /// Takes a device out of service. If the array cannot do without it, the array stops instead
    /// and nothing is recorded, so that a restart with the device back finds all as it was.
    pub fn fail(self: &Rc<Self>, disk: &Disk, why: &str) {
        if disk.dropped.get() || self.failed.get() {
            return;
        }
        let (path, identity) = (disk.path().into(), disk.member.info().identity.clone());
        let dropout =
            Dropout { id: disk.id, path, identity, counts: disk.counts.clone(), on_purpose: false };
        self.dropouts.borrow_mut().push(dropout);
        if self.can_spare(disk.id) {
            self.edit(|record| record.send_away(disk.id));
            self.reroute();
            self.announce("member-failed", Some(disk.path()), why.into());
            self.edit_roster(|_| ());
        } else {
            self.failed.set(true);
            self.disks().iter().for_each(|disk| disk.dropped.set(true));
            self.changed.notify();
            let detail = format!("{why}; too few members remain, so all I/O stops until a restart");
            self.announce("array-failed", Some(disk.path()), detail);
        }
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

    /// Waits until the survivors durably know who is missing.
    pub async fn recorded(&self) -> Result<(), IoError> {
        self.changed.when(|| self.rounds_owed.get() == 0 || self.failed.get()).await;
        self.alive()
    }

    /// Makes the record, as it is now, durable on every device.
    pub fn commit(self: &Rc<Self>) -> impl Future<Output = Result<(), IoError>> + use<> {
        let members = self.clone();
        detach(async move {
            let _turn = members.committing.lock().await;
            loop {
                members.alive()?;
                members.write_superblocks().await;
                if members.rounds_owed.get() == 0 {
                    members.changed.notify();
                    return members.alive();
                }
            }
        })
    }

    async fn write_superblocks(self: &Rc<Self>) {
        let array = self.edit(|record| {
            record.generation += 1;
            record.written_at = SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_secs());
            record.clone()
        });
        // A change of roster during the round shows by raising this to two again.
        let owed = self.rounds_owed.get();
        self.rounds_owed.set(owed.min(1));
        let write = async |disk: Rc<Disk>| {
            // After a kill, the superblock that this one falls back on may not be durable yet.
            if disk.flushes.covered_writes.get() == 0 {
                self.flush_disk(disk.clone()).await;
            }
            let data = Superblock { device: disk.id, array: array.clone() }.encode();
            let slot = disk.next_superblock.replace(1 - disk.next_superblock.get());
            self.write_disk(disk.clone(), SLOT_OFFSETS[slot], vec![data], false).await;
            self.flush_disk(disk).await;
        };
        join_all(self.disks().into_iter().map(write)).await;
        self.edit(|record| record.floor = array.generation);
        if self.rounds_owed.get() < 2 {
            self.rounds_owed.set(owed.saturating_sub(1));
        }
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
