//! When to destage, and how fast.
//!
//! Below the low-water mark a block goes only for log space, age, a drain or a shutdown. Between
//! the marks one batch runs at a time, with rests that shrink to nothing at the high-water mark.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use tokio::time::Instant;

use super::dirty::{Taken, Wanted};
use super::{CacheMode, Volume};
use crate::array::Deadlines;
use crate::base::BLOCK64;
use crate::base::tuning::LONGEST_REST;

const BATCHES_AT_ONCE: usize = 4;
/// How long a batch that is not urgent gives way to client reads, just above the low mark.
const YIELD_TO_READS: Duration = Duration::from_millis(20);
/// A timer that is further off than this is set again on the way.
const LONGEST_SLEEP: Duration = Duration::from_secs(86_400);

#[derive(Default)]
struct Batches {
    running: Cell<usize>,
    /// When the latest one ended, and how long it took.
    latest: Cell<Option<(Instant, Duration)>>,
}

enum Next {
    Start(Taken),
    /// Until something changes, or until this time.
    Wait(Option<Instant>),
}

impl Volume {
    pub(super) async fn keep_destaging(self: Rc<Self>) {
        let batches = Rc::new(Batches::default());
        // One timer, moved only when it must be: this loop wakes for every frame that is logged.
        let mut timer = std::pin::pin!(tokio::time::sleep(LONGEST_SLEEP));
        while self.array.alive().is_ok() {
            match self.next_batch(&batches) {
                Next::Start(taken) => {
                    batches.running.set(batches.running.get() + 1);
                    tokio::task::spawn_local(self.clone().run_batch(taken, batches.clone()));
                }
                Next::Wait(None) => self.next_change().await,
                Next::Wait(Some(until)) => {
                    if until < timer.deadline() || timer.deadline() <= Instant::now() {
                        timer.as_mut().reset(until);
                    }
                    tokio::select! {
                        biased;
                        () = self.next_change() => {}
                        () = &mut timer => {}
                    }
                }
            }
        }
    }

    fn next_batch(&self, batches: &Batches) -> Next {
        let (settings, mut dirty, running) =
            (self.settings.get(), self.dirty.borrow_mut(), batches.running.get());
        let geometry = self.array.geometry();
        if !dirty.fits(&geometry) {
            if running > 0 {
                return Next::Wait(None);
            }
            dirty.regroup(&geometry);
        }
        let Some((position, since)) = dirty.oldest().filter(|_| running < BATCHES_AT_ONCE) else {
            return Next::Wait(None);
        };
        let (now, (low, high)) = (Instant::now(), settings.marks());
        let Deadlines { aging, due: logged_before, urgent } = match settings.mode {
            CacheMode::WriteBack => self.array.deadlines(),
            CacheMode::WriteThrough => Deadlines::NOW,
        };
        // A writer that the cache has no room for needs destaging whatever the marks say.
        let starved = self
            .blocks_awaited
            .get()
            .saturating_sub(settings.blocks().saturating_sub(dirty.waiting_blocks()));
        let excess = dirty.waiting_blocks().saturating_sub(low).max(starved);
        let (age, urgent) = (now - since, position < urgent || dirty.len() >= high || starved > 0);
        let expiry = now + settings.max_age.saturating_sub(age).min(LONGEST_SLEEP);
        let expired = age >= settings.max_age;
        if !urgent && running > 0 {
            return Next::Wait(None);
        } else if !urgent && !expired && position >= logged_before {
            if excess == 0 {
                return Next::Wait(Some(expiry));
            }
            let pressure = (dirty.len() - low) as f64 / (high - low) as f64;
            let ready = batches.latest.get().map_or(now, |(ended, took)| {
                let rest = took.mul_f64((1.0 - pressure) / pressure).min(LONGEST_REST);
                ended
                    + rest
                    + if self.member_reads.get() > 0 {
                        YIELD_TO_READS.mul_f64(1.0 - pressure)
                    } else {
                        Duration::ZERO
                    }
            });
            if ready > now {
                return Next::Wait(Some(ready.min(expiry)));
            }
        }
        // Groups that are nearly as old go along, so that age does not cause a batch for each.
        let dirtied_before = now.checked_sub(settings.max_age.mul_f64(0.9)).filter(|_| expired);
        let wanted = Wanted { logged_before, dirtied_before, excess, aging };
        dirty.take(&wanted, self.batch_limit()).map_or(Next::Wait(None), Next::Start)
    }

    fn batch_limit(&self) -> usize {
        self.array.batch_limit().min(self.settings.get().blocks() / 4)
    }

    async fn run_batch(self: Rc<Self>, taken: Taken, batches: Rc<Batches>) {
        let lock = self.array.lock_for_writing(taken.ranges.runs()).await;
        let started = Instant::now();
        let mut held = self.dirty.borrow().blocks_of(&taken, self.batch_limit());
        let blocks = held.iter().map(|(block, _)| block.clone()).collect();
        let cached = |address| self.clean.borrow().peek(address);
        if !held.is_empty() && self.array.destage(&lock, blocks, &cached).await.is_err() {
            // The array is closed. The blocks are in the log for its next start.
            held.clear();
        }
        self.dirty.borrow_mut().finish(taken, &held, started);
        self.share_memory();
        self.counters.destaged.add(held.len() as u64 * BLOCK64);
        self.allowance
            .set(self.allowance.get().map(|blocks| blocks.saturating_sub(held.len().div_ceil(2))));
        for (block, _) in held {
            self.ahead
                .borrow_mut()
                .forget(&(block.address..block.address + BLOCK64), &self.counters);
            self.clean.borrow_mut().insert(block.address, block.data);
        }
        drop(lock);
        batches.running.set(batches.running.get() - 1);
        batches.latest.set(Some((Instant::now(), started.elapsed())));
        self.array.data_log().changed.notify();
    }
}
