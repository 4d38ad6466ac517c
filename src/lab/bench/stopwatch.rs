//! Times one load on one target.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Result, ensure};
use bytes::Bytes;

use crate::base::MIB;
use crate::base::buffer::Buffer;
use crate::lab::driver::{Clock, Driver, Target};
use crate::lab::measurement::Measurement;
use crate::lab::workload::Load;

/// A slow disk is given time for this many requests, up to four times the usual length.
const FEWEST_REQUESTS: u64 = 200;

/// Times loads on clocks from one source, real or simulated.
pub struct Stopwatch<C> {
    pub clock: Box<dyn Fn() -> C>,
    pub duration: Duration,
    /// Set to end the bench early.
    pub interrupted: Rc<Cell<bool>>,
}

impl<C: Clock> Stopwatch<C> {
    pub fn check(&self) -> Result<()> {
        ensure!(!self.interrupted.get(), "interrupted");
        Ok(())
    }

    /// Runs a described load for the set time, and a trace to its end.
    ///
    /// `settle` then makes the writes durable. Its time counts, so no cache hides their cost.
    pub async fn time(
        &self,
        target: Rc<impl Target>,
        load: &Load,
        settle: impl AsyncFnOnce() -> Result<()>,
    ) -> Result<Measurement> {
        let (duration, interrupted) = (self.duration, self.interrupted.clone());
        let timed = load.workload().is_some();
        let driver = Driver::start(target, (self.clock)(), load)?;
        let measured = driver
            .measure(move |tally| {
                let enough = if tally.requests < FEWEST_REQUESTS { 4 * duration } else { duration };
                interrupted.get() || (timed && tally.elapsed >= enough)
            })
            .await;
        driver.stop().await;
        let mut measurement = measured?;
        if measurement.tally.writes > 0 {
            let clock = (self.clock)();
            let started = clock.now();
            settle().await?;
            measurement.extend(clock.now() - started);
        }
        self.check().map(|()| measurement)
    }
}

/// Bytes to write that neither compress nor repeat soon, so no disk can cheat on them.
pub struct Noise {
    bytes: Bytes,
    next: Cell<usize>,
}

impl Noise {
    pub fn new() -> Self {
        let mut buffer = Buffer::new(16 * MIB as usize);
        fastrand::Rng::with_seed(1).fill(&mut buffer);
        Self { bytes: buffer.freeze(), next: Cell::new(0) }
    }

    /// Starts on a block boundary in memory.
    pub fn take(&self, len: usize) -> Bytes {
        if len > self.bytes.len() {
            let mut buffer = Buffer::new(len);
            for chunk in buffer.chunks_mut(self.bytes.len()) {
                chunk.copy_from_slice(&self.bytes[..chunk.len()]);
            }
            return buffer.freeze();
        }
        let start = if self.next.get() + len > self.bytes.len() { 0 } else { self.next.get() };
        self.next.set((start + len).next_multiple_of(crate::base::BLOCK));
        self.bytes.slice(start..start + len)
    }
}

/// The time that this thread has spent on a core, or waiting for one.
pub fn thread_time() -> Duration {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the call writes one `timespec` at the pointer.
    unsafe { libc::clock_gettime(libc::CLOCK_THREAD_CPUTIME_ID, &raw mut time) };
    let scheduler = std::fs::read_to_string("/proc/thread-self/schedstat").unwrap_or_default();
    let waited = scheduler.split(' ').nth(1).and_then(|field| field.parse().ok()).unwrap_or(0);
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32) + Duration::from_nanos(waited)
}
