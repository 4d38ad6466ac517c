//! What simulated disks have in common: their power, their store and their source of chance.

use std::cell::{Cell, RefCell};
use std::rc::{Rc, Weak};
use std::time::Duration;

use crate::base::task::Signal;

/// What a power cut can damage.
pub(super) trait Volatile {
    fn lose_power(&self);
}

/// The supply that a set of disks share with the server that uses them.
pub struct Power {
    pub(super) rng: RefCell<fastrand::Rng>,
    /// Writes, discards and flushes left before the cut.
    budget: Cell<Option<u64>>,
    off: Cell<bool>,
    /// Rises at each restore. What was opened or issued before it never completes.
    pub(super) boot: Cell<u64>,
    jitter: Cell<bool>,
    went_off: Signal,
    pub(super) disks: RefCell<Vec<Weak<dyn Volatile>>>,
    /// The blocks that are free in a store that all the disks share, if that is limited.
    pub(super) room: Cell<Option<u64>>,
    /// Disks that are made from now on say that they seek.
    pub rotational: Cell<bool>,
}

impl Power {
    pub fn new(seed: u64) -> Rc<Self> {
        let (budget, off, boot, jitter, went_off, disks, room, rotational) = Default::default();
        Rc::new(Self {
            rng: RefCell::new(fastrand::Rng::with_seed(seed)),
            budget,
            off,
            boot,
            jitter,
            went_off,
            disks,
            room,
            rotational,
        })
    }

    /// Has operations take a few random milliseconds, so that they overtake each other.
    pub fn set_jitter(&self, on: bool) {
        self.jitter.set(on);
    }

    /// How much longer the next operation takes, if there is jitter.
    pub(super) fn jitter(&self) -> Option<Duration> {
        let pick = || self.rng.borrow_mut().choice([0, 0, 1, 1, 2, 3, 9]);
        self.jitter.get().then(pick).flatten().map(Duration::from_millis)
    }

    /// Has the disks share a store with this many free blocks, as sparse files do.
    pub fn limit_room(&self, blocks: Option<u64>) {
        self.room.set(blocks);
    }

    pub fn room(&self) -> Option<u64> {
        self.room.get()
    }

    /// Lets this many more writes, discards and flushes complete, and then nothing.
    pub fn cut_after(&self, operations: u64) {
        self.budget.set(Some(operations));
    }

    pub fn cut(&self) {
        self.off.set(true);
        self.went_off.notify();
    }

    pub fn is_off(&self) -> bool {
        self.off.get()
    }

    pub async fn until_off(&self) {
        self.went_off.when(|| self.off.get()).await;
    }

    /// Keeps, loses or tears each write that was not flushed. Without this a cut is a `kill -9`.
    pub fn lose_caches(&self) {
        self.disks.borrow().iter().filter_map(Weak::upgrade).for_each(|disk| disk.lose_power());
    }

    pub fn restore(&self) {
        self.boot.set(self.boot.get() + 1);
        self.budget.set(None);
        self.off.set(false);
    }

    /// Counts an operation that changes a disk, and says whether it gets to complete.
    pub(super) fn spend(&self) -> bool {
        match self.budget.get() {
            Some(0) => self.cut(),
            left => self.budget.set(left.map(|left| left - 1)),
        }
        !self.off.get()
    }
}
