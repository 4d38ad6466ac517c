//! One open device: its handle, its counters, and what has been asked of it but is not yet safe.

use std::cell::{Cell, RefCell};
use std::io;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::Mutex;
use tokio::time::Instant;
use uuid::Uuid;

use super::flights::Flights;
use super::probe::Found;
use super::relocation::Relocations;
use super::unflushed::Unflushed;
use crate::base::counter::Counter;
use crate::base::task::Signal;
use crate::format::superblock::{Superblock, end_slot};
use crate::format::{ArrayRecord, Device};
use crate::member::{Member, MemberInfo};

/// Its fields are shared among the files of this folder, and go no further.
pub struct Disk {
    pub id: Uuid,
    /// What its latest handle said. A device may come back under another name, or larger.
    info: RefCell<Rc<MemberInfo>>,
    /// `None` from a disconnection until the device is opened anew.
    pub handle: RefCell<Option<Rc<dyn Member>>>,
    pub relocations: Relocations,
    /// The superblock slot to write next: the one that does not hold its newest.
    pub next_superblock: Cell<usize>,
    /// The bytes in the other slot when it was found, until they have been written again.
    pub inherited: RefCell<Option<Bytes>>,
    /// The latest generation that it is known to hold. A device with less is an old copy of it.
    pub known_generation: Cell<u64>,
    /// Another server has had it since it was disconnected, so all that this one knows of it is void.
    pub used_elsewhere: Cell<bool>,
    /// A superblock slot that refuses writes, and when that was found.
    pub bad_superblock: Cell<Option<(usize, Instant)>>,
    /// It has been taken out of service, and nobody need wait for it.
    pub dropped: Cell<bool>,
    pub lapse: RefCell<Option<Lapse>>,
    /// How many it has had.
    pub lapses: Counter,
    /// When its latest lapses began, apart from those of silence.
    pub stumbles: RefCell<Vec<Instant>>,
    pub flights: Rc<Flights>,
    pub unflushed: RefCell<Unflushed>,
    pub queue: Cell<u32>,
    pub position: Cell<u64>,
    /// A moving average over recent reads.
    pub read_time: Cell<Duration>,
    pub slow: Cell<bool>,
    pub probing: Cell<bool>,
    /// Rewrites in a row after which the block was still unreadable.
    pub failed_repairs: Cell<u32>,
    /// Names its latest spell as the target of a rebuild.
    pub tenure: Cell<u64>,
    pub counts: Counts,
    pub flushing: Cell<bool>,
    pub flush_ended: Signal,
    /// Held for the length of a durable write, which every other write waits for.
    pub sole_writer: Mutex<()>,
}

/// A device's time out of use, from an error or a silence until it has been brought up to date.
pub struct Lapse {
    pub why: String,
    pub stage: Stage,
    /// How often it has gone back to [`Stage::Checking`] after errors.
    pub improvements: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Stage {
    /// The first try to bring it back is under way.
    Checking,
    /// It answers with errors, or is disconnected.
    Failing,
    /// It has made no progress for the whole timeout.
    Silent,
    /// It came back changed, or without writes that cannot be sent again.
    Stale,
}

#[derive(Clone, Default)]
pub struct Counts {
    pub reads: Counter,
    pub writes: Counter,
    pub flushes: Counter,
    pub read_bytes: Counter,
    pub written_bytes: Counter,
    pub read_errors: Counter,
    pub wrong_blocks: Counter,
}

impl Disk {
    /// A device that has just been wiped.
    pub fn blank(member: Rc<dyn Member>) -> Rc<Self> {
        let disk = Self::new(Uuid::new_v4(), member, 0, Vec::new());
        disk.unflushed.borrow_mut().note_flushed(0);
        disk
    }

    pub fn found(device: &Found) -> Rc<Self> {
        let (id, relocated) = (device.superblock.device, device.superblock.relocated.clone());
        let disk = Self::new(id, device.member.clone(), device.next_slot, relocated);
        disk.known_generation.set(device.superblock.array.floor);
        disk.inherited.replace(device.bytes.clone());
        disk
    }

    fn new(id: Uuid, member: Rc<dyn Member>, next_slot: usize, relocated: Vec<u64>) -> Rc<Self> {
        Rc::new(Self {
            id,
            info: RefCell::new(Rc::new(member.info().clone())),
            handle: RefCell::new(Some(member)),
            relocations: Relocations::new(relocated),
            next_superblock: Cell::new(next_slot),
            inherited: RefCell::default(),
            known_generation: Cell::default(),
            used_elsewhere: Cell::default(),
            bad_superblock: Cell::default(),
            dropped: Cell::default(),
            lapse: RefCell::default(),
            lapses: Counter::default(),
            stumbles: RefCell::default(),
            flights: Rc::default(),
            unflushed: RefCell::default(),
            queue: Cell::default(),
            position: Cell::default(),
            read_time: Cell::default(),
            slow: Cell::default(),
            probing: Cell::default(),
            failed_repairs: Cell::default(),
            tenure: Cell::default(),
            counts: Counts::default(),
            flushing: Cell::default(),
            flush_ended: Signal::default(),
            sole_writer: Mutex::new(()),
        })
    }

    pub fn info(&self) -> Rc<MemberInfo> {
        self.info.borrow().clone()
    }

    pub fn path(&self) -> String {
        self.info().path.clone()
    }

    pub fn take_handle(&self, member: Rc<dyn Member>) {
        self.info.replace(Rc::new(member.info().clone()));
        self.handle.replace(Some(member));
    }

    pub fn member(&self) -> io::Result<Rc<dyn Member>> {
        self.handle.borrow().clone().ok_or_else(|| io::ErrorKind::NotConnected.into())
    }

    /// Where it has room for a copy of its superblock. A journal uses all that it has.
    pub fn end_slot(&self, array: &ArrayRecord) -> Option<u64> {
        let is_journal = array.device(self.id).is_some_and(Device::is_journal);
        end_slot(self.info().size).filter(|&at| at >= array.areas.member_size && !is_journal)
    }

    pub fn superblock(&self, array: ArrayRecord) -> Vec<Bytes> {
        let (relocated, end_copy) = (self.relocations.offsets(), self.end_slot(&array));
        vec![Superblock { device: self.id, array, relocated, end_copy }.encode()]
    }

    pub fn stage(&self) -> Option<Stage> {
        self.lapse.borrow().as_ref().map(|lapse| lapse.stage)
    }

    /// Whether it is in a lapse that a first try did not end.
    pub fn is_down(&self) -> bool {
        self.stage() > Some(Stage::Checking)
    }

    pub fn note_read_time(&self, started: Instant) {
        self.read_time.set((self.read_time.get() * 3 + started.elapsed()) / 4);
    }

    /// Counts an operation in the queue for as long as the value lives.
    pub fn enqueue(self: &Rc<Self>, end: u64) -> Queued {
        self.queue.set(self.queue.get() + 1);
        self.position.set(end);
        Queued(self.clone())
    }
}

pub struct Queued(Rc<Disk>);

impl Drop for Queued {
    fn drop(&mut self) {
        self.0.queue.set(self.0.queue.get() - 1);
    }
}
