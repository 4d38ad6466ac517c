//! One open device: its counters, its flushes, and how long to wait for it.

use std::cell::Cell;
use std::io;
use std::rc::Rc;
use std::time::Duration;

use tokio::sync::Mutex;
use tokio::time::Instant;
use uuid::Uuid;

use crate::base::task::Signal;
use crate::member::{Member, Op};

/// How often waiting operations look at the clock. One shared timer costs far less than one each.
pub const TICK: Duration = Duration::from_millis(250);

pub struct Disk {
    pub id: Uuid,
    pub member: Rc<dyn Member>,
    /// The superblock slot to write next: the one that does not hold its newest.
    pub next_superblock: Cell<usize>,
    /// It has been taken out of service, and nobody need wait for it.
    pub dropped: Cell<bool>,
    pub queue: Cell<u32>,
    pub position: Cell<u64>,
    /// A moving average over recent reads.
    pub read_time: Cell<Duration>,
    pub slow: Cell<bool>,
    pub probing: Cell<bool>,
    /// Rewrites in a row after which the block was still unreadable.
    pub failed_repairs: Cell<u32>,
    pub counts: Counts,
    pub flushes: Flushes,
    /// Held for the length of a durable write, which every other write waits for.
    pub sole_writer: Mutex<()>,
}

#[derive(Clone, Default)]
pub struct Counts {
    pub reads: Cell<u64>,
    pub writes: Cell<u64>,
    pub flushes: Cell<u64>,
    pub read_bytes: Cell<u64>,
    pub written_bytes: Cell<u64>,
    pub read_errors: Cell<u64>,
    pub wrong_blocks: Cell<u64>,
}

/// Group commit: a flush covers the writes that had completed when it began.
#[derive(Default)]
pub struct Flushes {
    pub completed_writes: Cell<u64>,
    pub covered_writes: Cell<u64>,
    pub running: Cell<bool>,
    pub ended: Signal,
}

pub fn add(counter: &Cell<u64>, amount: u64) {
    counter.set(counter.get() + amount);
}

impl Disk {
    pub fn new(id: Uuid, member: Rc<dyn Member>, next_superblock: usize) -> Rc<Self> {
        let disk = Self {
            id,
            member,
            next_superblock: Cell::new(next_superblock),
            dropped: Cell::default(),
            queue: Cell::default(),
            position: Cell::default(),
            read_time: Cell::default(),
            slow: Cell::default(),
            probing: Cell::default(),
            failed_repairs: Cell::default(),
            counts: Counts::default(),
            flushes: Flushes::default(),
            sole_writer: Mutex::new(()),
        };
        // A killed server may have left writes in the device's cache.
        disk.flushes.completed_writes.set(1);
        Rc::new(disk)
    }

    pub fn path(&self) -> &str {
        &self.member.info().path
    }

    pub fn has_unflushed_writes(&self) -> bool {
        self.flushes.covered_writes.get() < self.flushes.completed_writes.get()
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

pub struct Queued(pub Rc<Disk>);

impl Drop for Queued {
    fn drop(&mut self) {
        self.0.queue.set(self.0.queue.get() - 1);
    }
}

/// Ticks while anybody waits, and not otherwise, so that an idle server sleeps.
pub struct Ticker {
    patience: u32,
    running: Cell<bool>,
    wanted: Cell<bool>,
    tick: Signal,
}

impl Ticker {
    pub fn new(timeout: Duration) -> Rc<Self> {
        let patience = timeout.div_duration_f64(TICK).ceil() as u32 + 1;
        Rc::new(Self {
            patience,
            running: Cell::new(false),
            wanted: Cell::new(false),
            tick: Signal::default(),
        })
    }

    /// Waits for an operation. It fails if the device is dropped or takes too long, or with
    /// `Interrupted` if `give_up` says so on a tick. Counting ticks, not seconds, keeps a pause of
    /// the whole process from being blamed on a device.
    pub async fn wait<T>(
        self: &Rc<Self>,
        disk: &Disk,
        mut op: Op<T>,
        give_up: impl Fn() -> bool,
    ) -> io::Result<T> {
        for _ in 0..self.patience {
            tokio::select! {
                biased;
                result = &mut op => return result,
                () = self.next_tick() => {}
            }
            if disk.dropped.get() {
                return Err(io::ErrorKind::NotConnected.into());
            } else if give_up() {
                return Err(io::ErrorKind::Interrupted.into());
            }
        }
        let waited = (TICK * (self.patience - 1)).as_secs_f64();
        Err(io::Error::new(io::ErrorKind::TimedOut, format!("no answer in {waited} s")))
    }

    async fn next_tick(self: &Rc<Self>) {
        self.wanted.set(true);
        if !self.running.replace(true) {
            let ticker = self.clone();
            tokio::task::spawn_local(async move {
                while ticker.wanted.get() {
                    tokio::time::sleep(TICK).await;
                    ticker.wanted.set(false);
                    ticker.tick.notify();
                    // Whoever still waits has said so by the time that this returns.
                    tokio::time::sleep(Duration::from_millis(1)).await;
                }
                ticker.running.set(false);
            });
        }
        self.tick.next().await;
    }
}
