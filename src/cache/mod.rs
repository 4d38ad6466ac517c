//! The volume that clients see: an array behind a write-back cache, a read cache and read-ahead.
//!
//! A dirty block is in memory and in the data log, and hides whatever lies under it. Clean blocks
//! and read-ahead mirror what the *members* hold, dirty or not: they are filled under the array's
//! read lock and corrected under its write lock, so a slow read can never leave old bytes behind.

mod ahead;
mod clean;
mod commits;
mod destage;
mod dirty;
mod gather;
mod read;
mod service;
mod settings;
mod status;
mod write;
mod zero;

use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::rc::Rc;

use tokio::sync::Mutex;

pub use read::Extent;
pub use service::{Opener, Service};
pub use settings::{CacheMode, CacheSettings, LargeWrites, SyncMode};
pub use status::{CacheStatus, VolumeStatus};
pub use zero::ZeroOptions;

use crate::array::{Array, IoError};
use crate::base::range_lock::RangeLock;
use crate::base::task::Signal;

/// Every method takes any alignment, and may be dropped at any point. Writes that overlap take
/// effect in the order in which they were first polled.
pub struct Volume {
    array: Rc<Array>,
    settings: Cell<CacheSettings>,
    dirty: RefCell<dirty::Dirty>,
    clean: RefCell<clean::Clean>,
    ahead: RefCell<ahead::ReadAhead>,
    gathering: gather::Gathering,
    commits: commits::Commits,
    /// Held by a write until it has its place in the log, or has ended if it takes none.
    order: RangeLock,
    /// The queue of writers that wait for room.
    admission: Mutex<()>,
    /// How many blocks the first of them needs.
    blocks_awaited: Cell<usize>,
    /// While the log winds down: how many blocks may be dirty.
    allowance: Cell<Option<usize>>,
    /// Client reads that are waiting for members.
    member_reads: Cell<usize>,
    /// Fires when the settings change, or a writer starts to wait for room.
    changed: Signal,
    counters: status::Counters,
}

impl Volume {
    /// The settings must have passed [`CacheSettings::check`].
    pub fn new(array: Rc<Array>, settings: CacheSettings) -> Rc<Self> {
        let volume = Rc::new(Self {
            dirty: RefCell::new(dirty::Dirty::new(&array.geometry())),
            clean: RefCell::new(clean::Clean::new(settings.blocks())),
            array,
            settings: Cell::new(settings),
            ahead: RefCell::default(),
            gathering: Default::default(),
            commits: Default::default(),
            order: RangeLock::default(),
            admission: Mutex::new(()),
            allowance: Cell::new(None),
            blocks_awaited: Cell::new(0),
            member_reads: Cell::new(0),
            changed: Signal::default(),
            counters: Default::default(),
        });
        tokio::task::spawn_local(volume.clone().keep_destaging());
        volume
    }

    /// A volume like this one, which has been closed, on another run of its array.
    fn succeeded_by(&self, array: Rc<Array>) -> Rc<Self> {
        // Requests that waited may hold on to this one for a while yet.
        self.clean.replace(clean::Clean::new(1));
        Self::new(array, self.settings.get())
    }

    pub fn array(&self) -> &Rc<Array> {
        &self.array
    }

    pub fn size(&self) -> u64 {
        self.array.size()
    }

    pub fn reconfigure(&self, settings: CacheSettings) {
        if self.settings.replace(settings).size != settings.size {
            self.clean.replace(clean::Clean::new(settings.blocks()));
            self.ahead.borrow_mut().forget(&(0..u64::MAX), &self.counters);
        }
        self.changed.notify();
    }

    /// Makes durable every write that has been acknowledged, whoever sent it.
    pub async fn flush(&self) -> Result<(), IoError> {
        self.commits.note_flush();
        self.array.unless_stuck(self.array.flush()).await
    }

    /// Destages every write acknowledged so far, and makes it durable in place.
    pub async fn drain(&self) -> Result<(), IoError> {
        self.array.can_write()?;
        self.array.unless_stuck(self.array.drain_and_settle()).await
    }

    /// Destages everything, marks the array clean and closes its members.
    pub async fn close(&self) -> Result<(), IoError> {
        let closed = self.array.close().await;
        self.changed.notify();
        closed
    }

    /// Checks a client's request, and returns its addresses.
    fn accept(&self, offset: u64, length: u64, writes: bool) -> Result<Range<u64>, IoError> {
        if writes && self.array.read_only() {
            return Err(IoError::ReadOnly);
        }
        let end = offset
            .checked_add(length)
            .filter(|&end| end <= self.size())
            .ok_or(IoError::OutOfRange)?;
        if writes { self.array.can_write() } else { self.array.can_read() }?;
        self.array.note_client_request();
        Ok(offset..end)
    }

    /// Waits for a change in the cache or the data log.
    async fn next_change(&self) {
        tokio::select! {
            biased;
            () = self.changed.next() => {}
            () = self.array.data_log().changed.next() => {}
        }
    }

    /// Drops what is cached of the members' contents. The caller holds the range for writing.
    fn forget(&self, range: &Range<u64>) {
        self.clean.borrow_mut().forget(range);
        self.ahead.borrow_mut().forget(range, &self.counters);
    }

    /// Gives clean blocks whatever memory dirty ones and read-ahead leave.
    fn share_memory(&self) {
        let taken = self.dirty.borrow().len() + self.ahead.borrow().blocks();
        self.clean.borrow_mut().limit(self.settings.get().blocks().saturating_sub(taken));
    }
}

/// Raises a gauge for as long as it lives.
struct Raised<'a>(&'a Cell<usize>, usize);

impl<'a> Raised<'a> {
    fn by(gauge: &'a Cell<usize>, amount: usize) -> Self {
        gauge.set(gauge.get() + amount);
        Self(gauge, amount)
    }
}

impl Drop for Raised<'_> {
    fn drop(&mut self) {
        self.0.set(self.0.get() - self.1);
    }
}
