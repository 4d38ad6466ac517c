//! Which devices serve where, and what that means for the array.

use std::cell::{Cell, Ref, RefCell};
use std::rc::Rc;
use std::time::Duration;

use smallvec::SmallVec;
use tokio::sync::{Mutex, broadcast};
use uuid::Uuid;

use super::disk::{Disk, Stage};
use super::dropouts::{Departure, Dropout, Dropouts};
use super::farewell::Farewell;
use super::probe::Found;
use super::status::{MemberState, MemberStatus};
use crate::array::error::{Error, IoError};
use crate::array::event::{Event, EventKind, State};
use crate::base::counter::Counter;
use crate::base::position::Address;
use crate::base::task::{Signal, TICK, Ticker};
use crate::base::tuning::LEAST_PERSISTENCE;
use crate::format::{ArrayRecord, Device, LogStart, MAX_JOURNALS, Reshape, Role, Shape, Standing};
use crate::member::{Member, MemberInfo};
use crate::raid::{Health, MAX_MEMBERS, Slot, SlotSet};

/// All that a start needs beside the roster: where the logs start, where the data lies, and whether
/// the array is clean.
pub(super) type Bearings = ([LogStart; 2], Shape, Option<Reshape>, bool);

/// The devices that serve one slot.
#[derive(Clone, Default)]
pub(super) struct Route {
    pub reader: Option<Rc<Disk>>,
    /// A member that is catching up.
    pub returning: Option<Rc<Disk>>,
    /// The reader, and any device that is being filled.
    pub writers: SmallVec<[Rc<Disk>; 1]>,
}

/// A device that a rebuild is filling.
#[derive(Clone, Copy)]
pub struct Target {
    pub id: Uuid,
    pub slot: Slot,
    /// It needs only what it missed.
    pub returning: bool,
    /// How far it is filled.
    pub cursor: Address,
    tenure: u64,
}

impl Target {
    /// Whether both are the same device, and it has not left in between.
    pub fn is(&self, other: &Self) -> bool {
        (self.id, self.tenure) == (other.id, other.tenure)
    }
}

/// Its fields are shared among the files that hold its methods.
pub struct Members {
    pub(super) record: RefCell<ArrayRecord>,
    pub(super) unsaved: Cell<bool>,
    pub(super) disks: RefCell<Vec<Rc<Disk>>>,
    routes: RefCell<Vec<Route>>,
    pub(super) dropouts: RefCell<Dropouts>,
    health: Cell<Health>,
    pub(super) tenures: Counter,
    /// Writes go to an overlay, and never reach the devices.
    pub(super) in_memory: bool,
    pub(super) closed: Cell<bool>,
    /// It was closed only to be started again.
    halted: Cell<bool>,
    /// More members are down than the array survives.
    pub(super) suspended: Cell<bool>,
    /// A start after a crash is under way.
    pub(super) recovering: Cell<bool>,
    /// The members may go to md next, so they keep no superblock where it would survive that.
    pub(super) handing_over: Cell<bool>,
    /// What the superblocks at the members' ends say, as far as that matters.
    pub(super) at_ends: Cell<Option<Bearings>>,
    /// A task is deciding about the devices that are down.
    pub(super) deciding: Cell<bool>,
    /// Writes that are waiting for space under a member.
    starved_writes: Cell<usize>,
    pub(super) farewells: RefCell<Vec<Farewell>>,
    /// Superblock writes still needed before the present roster counts as recorded.
    pub(super) rounds_owed: Cell<u8>,
    pub(super) committing: Mutex<()>,
    /// The slots whose member is slow, and those whose member has lapsed.
    pub(super) slow: Cell<SlotSet>,
    pub(super) lapsed: Cell<SlotSet>,
    pub(super) ticker: Rc<Ticker>,
    /// The member timeout, in ticks.
    pub(super) patience: u32,
    /// Fires when health or the record changes.
    pub(super) changed: Signal,
    events: broadcast::Sender<Event>,
}

impl Members {
    /// For the devices that an assembly found in service.
    pub fn found(
        record: ArrayRecord,
        serving: &[Found],
        timeout: Duration,
        in_memory: bool,
    ) -> Rc<Self> {
        Self::new(record, serving.iter().map(Disk::found).collect(), timeout, in_memory)
    }

    /// For a new array, whose record has no roster yet.
    pub fn blank(
        mut record: ArrayRecord,
        devices: Vec<(Rc<dyn Member>, Role)>,
        timeout: Duration,
    ) -> Rc<Self> {
        let enrol = |(member, role)| {
            let disk = Disk::blank(member);
            record.roster.push(Device::new(disk.id, role, Standing::InSync, &disk.path()));
            disk
        };
        let disks = devices.into_iter().map(enrol).collect();
        Self::new(record, disks, timeout, false)
    }

    fn new(
        record: ArrayRecord,
        disks: Vec<Rc<Disk>>,
        timeout: Duration,
        in_memory: bool,
    ) -> Rc<Self> {
        let members = Rc::new(Self {
            record: RefCell::new(record),
            unsaved: Cell::new(false),
            disks: RefCell::new(disks),
            routes: RefCell::default(),
            dropouts: RefCell::default(),
            health: Cell::default(),
            tenures: Counter::default(),
            in_memory,
            closed: Cell::new(false),
            halted: Cell::new(false),
            suspended: Cell::new(false),
            recovering: Cell::new(false),
            handing_over: Cell::new(false),
            at_ends: Cell::new(None),
            deciding: Cell::new(false),
            starved_writes: Cell::new(0),
            farewells: RefCell::default(),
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

    /// Waits for a change of health or of the record.
    pub fn next_change(&self) -> impl Future<Output = ()> {
        self.changed.next()
    }

    /// Waits until something holds that such a change brings about.
    pub fn when(&self, holds: impl FnMut() -> bool) -> impl Future<Output = ()> {
        self.changed.when(holds)
    }

    pub fn events(&self) -> broadcast::Receiver<Event> {
        self.events.subscribe()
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
            if !disks.iter().any(|disk| disk.flights.is_changing()) {
                break;
            }
            tokio::time::sleep(TICK / 25).await;
        }
        disks.iter().filter_map(|disk| disk.handle.take()).collect()
    }

    pub(super) fn reroute(&self) {
        let record = self.record();
        let mut routes = vec![Route::default(); MAX_MEMBERS + MAX_JOURNALS];
        self.disks.borrow_mut().retain(|disk| {
            let device = record.device(disk.id).filter(|device| !device.is_away());
            disk.dropped.set(device.is_none());
            if let Some((slot, device)) =
                device.and_then(|device| Some((device.role.slot()?, device)))
            {
                let route = &mut routes[slot.index()];
                // A new journal joins when the log starts afresh: it may be too short until then.
                if device.is_member() || device.standing == Standing::InSync {
                    route.writers.push(disk.clone());
                }
                if device.standing == Standing::InSync {
                    route.reader = Some(disk.clone());
                } else if device.standing == Standing::CatchingUp {
                    route.returning = Some(disk.clone());
                }
            }
            device.is_some()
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

    pub(super) fn route(&self, slot: Slot) -> Ref<'_, Route> {
        Ref::map(self.routes.borrow(), |routes| &routes[slot.index()])
    }

    pub fn is_catching_up(&self, slot: Slot) -> bool {
        self.route(slot).returning.is_some()
    }

    pub(super) fn disks(&self) -> Vec<Rc<Disk>> {
        self.disks.borrow().clone()
    }

    pub(super) fn disk(&self, id: Uuid) -> Option<Rc<Disk>> {
        self.disks.borrow().iter().find(|disk| disk.id == id).cloned()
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
    pub(super) fn starve(&self, disk: &Disk) -> Starving<'_> {
        if self.starved_writes.replace(self.starved_writes.get() + 1) == 0 {
            let detail = "no space is left under it: writes fail until some is freed".into();
            self.announce(EventKind::SpaceExhausted, Some(&disk.path()), detail);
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

    /// Waits for the work of a start, unless the members run out of space or too many stop
    /// answering. Nobody would reconnect them, so on any error they are let go.
    pub async fn unless_start_fails<T>(
        &self,
        work: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        self.recovering.set(!self.record().clean);
        let outcome = tokio::select! {
            biased;
            outcome = work => outcome,
            () = self.when(|| self.is_starved()) => Err(IoError::NoSpace.into()),
            () = self.hopeless() => Err(Error::failed_at_start(self.down())),
        };
        self.recovering.set(false);
        if outcome.is_err() {
            self.halt().await;
        }
        outcome
    }

    pub fn timeout(&self) -> Duration {
        TICK * self.patience
    }

    /// How long a fault must last before any data is given up for it.
    pub fn persistence(&self) -> Duration {
        self.timeout().max(LEAST_PERSISTENCE)
    }

    /// The slots that have no member in sync that is answering.
    pub fn unavailable(&self) -> SlotSet {
        self.record().missing().union(self.lapsed_slots(Stage::Failing))
    }

    /// Whether the array would survive the loss of a device.
    pub fn can_spare(&self, id: Uuid) -> bool {
        let record = self.record();
        match record.device(id).map(|device| (device.role, device.standing)) {
            Some((Role::Member(slot), Standing::InSync)) => {
                record.survives(self.unavailable().with(slot))
            }
            _ => true,
        }
    }

    pub fn size_of(&self, id: Uuid) -> Option<u64> {
        self.disk(id).map(|disk| disk.info().size)
    }

    pub fn identity_of(&self, id: Uuid) -> Option<String> {
        self.disk(id).map(|disk| disk.info().identity.clone())
    }

    pub fn path_of(&self, id: Uuid) -> Option<String> {
        self.disk(id).map(|disk| disk.path())
    }

    pub fn rotational(&self) -> bool {
        self.disks.borrow().iter().any(|disk| disk.info().rotational)
    }

    pub fn is_in_service(&self, identity: &str) -> bool {
        self.disks.borrow().iter().any(|disk| disk.info().identity == identity)
    }

    /// The same, unless it has been disconnected.
    pub fn holds(&self, identity: &str) -> bool {
        self.disks.borrow().iter().any(|it| it.info().identity == identity && it.member().is_ok())
    }

    pub fn targets(&self) -> Vec<Target> {
        let record = self.record();
        let target = |(id, cursor)| {
            let (device, tenure) = (record.device(id)?, self.disk(id)?.tenure.get());
            let returning = device.standing == Standing::CatchingUp;
            Some(Target { id, slot: device.role.slot()?, returning, cursor, tenure })
        };
        record.fills().into_iter().filter_map(target).collect()
    }

    /// Finds a device by path, identity or slot. One in service comes before one that is not.
    pub fn find(&self, name: &str) -> Option<Device> {
        let named = |device: &&Device| {
            self.disk(device.id).is_some_and(|it| it.path() == name || it.info().identity == name)
                || self.dropouts.borrow().get(device.id).is_some_and(|it| it.is_named(name))
                || device.path == name
                || name.parse().is_ok_and(|slot| device.role == Role::Member(Slot(slot)))
        };
        let record = self.record();
        record.roster.iter().filter(named).min_by_key(|it| (it.is_away(), it.is_target())).cloned()
    }

    /// The ids and paths of the devices that were expelled while this server ran.
    pub fn expelled(&self) -> Vec<(Uuid, String)> {
        self.dropouts.borrow().iter().map(|it| (it.id, it.path.clone())).collect()
    }

    /// Whether a write from before a device was expelled could yet land on it.
    pub fn is_unsettled(&self, info: &MemberInfo) -> bool {
        let dropouts = self.dropouts.borrow();
        let mut same =
            dropouts.iter().filter(|it| it.is_named(&info.path) || it.is_named(&info.identity));
        same.any(|it| it.is_changing())
    }

    /// The devices that dropped out by themselves and could catch up: all of them, or only those
    /// that are `expected` back soon.
    pub fn absent(&self, expected: bool) -> Vec<(Uuid, String)> {
        let (record, dropouts) = (self.record(), self.dropouts.borrow());
        let has_role =
            |it: &&Dropout| it.was_spare || record.device(it.id).is_some_and(Device::is_away);
        let away = dropouts.iter().filter(has_role);
        let wanted = away.filter(|it| it.departure != Departure::OnPurpose);
        let wanted = wanted.filter(|it| !expected || dropouts.is_expected(it));
        wanted.map(|it| (it.id, it.path.clone())).collect()
    }

    pub fn note_return(&self, id: Uuid) {
        self.dropouts.borrow_mut().note_return(id);
    }

    /// Takes over from an earlier run of the same array.
    pub fn inherit(&self, earlier: &Self) {
        self.dropouts
            .borrow_mut()
            .inherit(&earlier.dropouts.borrow(), |id| self.disk(id).is_some());
    }

    /// Whether a slot has no member in sync, but one that may yet come back with its data.
    pub fn is_awaited(&self, slot: Slot) -> bool {
        let (record, dropouts) = (self.record(), self.dropouts.borrow());
        let mut holders = record.roster.iter().filter(|device| device.role == Role::Member(slot));
        !self.health().can_read(slot)
            && holders.any(|device| device.is_away() && !dropouts.is_written_off(device.id))
    }

    /// The devices whose roles are `wanted`.
    pub fn statuses(&self, wanted: impl Fn(Role) -> bool) -> Vec<MemberStatus> {
        let (record, dropouts) = (self.record(), self.dropouts.borrow());
        let status =
            |it: &Device| MemberStatus::of(it, self.disk(it.id).as_deref(), dropouts.get(it.id));
        record.roster.iter().filter(|device| wanted(device.role)).map(status).collect()
    }

    /// The spares, and those that have dropped out and are not yet removed.
    pub fn spares(&self) -> Vec<MemberStatus> {
        let (mut spares, dropouts) =
            (self.statuses(|role| role == Role::Spare), self.dropouts.borrow());
        spares.extend(dropouts.iter().filter(|it| it.was_spare).map(|it| {
            MemberStatus::of(&Device::new(it.id, Role::Spare, Standing::InSync, ""), None, Some(it))
        }));
        spares
    }

    /// The spare in service that has this identity, and its handle.
    pub fn spare(&self, identity: &str) -> Option<(Uuid, Rc<dyn Member>)> {
        let disk = self.disks().into_iter().find(|disk| disk.info().identity == identity)?;
        self.record().device(disk.id).filter(|device| device.role == Role::Spare)?;
        Some((disk.id, disk.member().ok()?))
    }

    /// Why a device is not to be taken back unasked, going by how it left.
    pub fn unexpected(&self, id: Uuid, info: &MemberInfo) -> Option<&'static str> {
        let dropouts = self.dropouts.borrow();
        match dropouts.get(id) {
            None if self.disk(id).is_some() => Some("is a copy of a device that is in service"),
            None => dropouts.is_written_off(id).then_some("was removed"),
            Some(it) if it.departure == Departure::OnPurpose => Some("was failed"),
            Some(it) if it.departure == Departure::Fault && !it.is_replugged_as(info) => {
                Some("was expelled for errors, and has not been plugged in anew")
            }
            Some(_) => dropouts.keeps_dropping_out(id).then_some("keeps dropping out"),
        }
    }

    pub fn is_replugged(&self, id: Uuid, info: &MemberInfo) -> bool {
        self.dropouts.borrow().get(id).is_some_and(|it| it.is_replugged_as(info))
    }

    /// Where the spares were last seen that were lost before this server ran, or at its start.
    pub fn lost_spares(&self) -> Vec<String> {
        let (record, dropouts) = (self.record(), self.dropouts.borrow());
        record.lost_spares().filter(|(id, _)| dropouts.get(*id).is_none()).map(|it| it.1).collect()
    }

    /// The ids and paths of the devices in service that are connected.
    pub fn connected(&self) -> Vec<(Uuid, String)> {
        let disks = self.disks.borrow();
        disks.iter().filter(|it| it.member().is_ok()).map(|it| (it.id, it.path())).collect()
    }

    /// The devices that serve a slot or are being filled for it, or else one that has left it.
    pub fn holders(&self, slot: Slot) -> Vec<MemberStatus> {
        let mut holders = self.statuses(|role| role == Role::Member(slot));
        holders.sort_by_key(|it| (it.is_away(), it.state != MemberState::Active));
        holders.truncate(holders.iter().filter(|it| !it.is_away()).count().max(1));
        if holders.is_empty() {
            holders.push(MemberStatus::missing(Role::Member(slot), ""));
        }
        holders
    }

    pub fn announce(&self, kind: EventKind, member: Option<&str>, detail: String) {
        let (array, state) = (self.record().name.clone(), self.state());
        match state {
            State::Healthy if !kind.is_failure() => {
                tracing::info!(?array, member, %state, ?detail, "{}", kind.name())
            }
            _ => tracing::warn!(?array, member, %state, ?detail, "{}", kind.name()),
        }
        // Nobody need be listening.
        let _ = self.events.send(Event { kind, state, member: member.map(Into::into), detail });
    }
}

pub(super) struct Starving<'a>(&'a Members);

impl Drop for Starving<'_> {
    fn drop(&mut self) {
        self.0.starved_writes.set(self.0.starved_writes.get() - 1);
        self.0.changed.notify();
    }
}
