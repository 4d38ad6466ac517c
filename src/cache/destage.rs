//! Running the batches that the policy calls for.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use tokio::time::Instant;

use super::admission::Admission;
use super::contents::Contents;
use super::dirty::Taken;
use super::policy::{Decision, LONGEST_SLEEP, Situation, decide, scattered_limit};
use super::read::Reader;
use crate::base::BLOCK64;
use crate::base::task::{Uncancelled, uncancelled};

pub struct Destager {
    contents: Rc<Contents>,
    reader: Rc<Reader>,
    admission: Rc<Admission>,
    running: Cell<usize>,
    /// When the latest batch ended, and how long it took.
    latest: Cell<Option<(Instant, Duration)>>,
    /// A moving average over recent batches.
    time_a_block: Cell<Option<Duration>>,
}

impl Destager {
    pub fn new(
        contents: &Rc<Contents>,
        reader: &Rc<Reader>,
        admission: &Rc<Admission>,
    ) -> Rc<Self> {
        let (contents, reader, admission) = (contents.clone(), reader.clone(), admission.clone());
        Rc::new(Self {
            contents,
            reader,
            admission,
            running: Cell::new(0),
            latest: Cell::new(None),
            time_a_block: Cell::new(None),
        })
    }

    pub async fn keep_destaging(self: Rc<Self>) {
        // One timer, moved only when it must be: this loop wakes for every frame that is logged.
        let mut timer = std::pin::pin!(tokio::time::sleep(LONGEST_SLEEP));
        while self.contents.array.alive().is_ok() {
            match self.next_batch() {
                Ok(taken) => {
                    self.running.set(self.running.get() + 1);
                    let destager = self.clone();
                    drop(uncancelled(async move |task| destager.run_batch(task, taken).await));
                }
                Err(None) => self.contents.next_change().await,
                Err(Some(until)) => {
                    if until < timer.deadline() || timer.deadline() <= Instant::now() {
                        timer.as_mut().reset(until);
                    }
                    tokio::select! {
                        biased;
                        () = self.contents.next_change() => {}
                        () = &mut timer => {}
                    }
                }
            }
        }
    }

    /// The groups to destage now, or else when to look again if nothing changes.
    fn next_batch(&self) -> Result<Taken, Option<Instant>> {
        let (array, mut dirty) = (&self.contents.array, self.contents.dirty_mut());
        if !dirty.fits(&array.geometry()) {
            if self.running.get() > 0 {
                return Err(None);
            }
            dirty.regroup(&array.geometry());
        }
        let situation = Situation {
            now: Instant::now(),
            settings: self.contents.settings(),
            log: array.logs().usage(),
            dirty: dirty.len(),
            waiting: dirty.waiting_blocks(),
            oldest: dirty.oldest(),
            awaited: self.admission.blocks_awaited(),
            running: self.running.get(),
            latest: self.latest.get(),
            reading: self.reader.waits_for_members(),
        };
        match decide(&situation) {
            Decision::Start(wanted) => {
                let scattered = scattered_limit(self.time_a_block.get(), array.rotational());
                dirty.take(&wanted, self.batch_limit(), scattered).ok_or(None)
            }
            Decision::Wait(until) => Err(until),
        }
    }

    fn batch_limit(&self) -> usize {
        self.contents.array.stripes().batch_limit().min(self.contents.settings().blocks() / 4)
    }

    async fn run_batch(&self, task: Uncancelled, taken: Taken) {
        let (contents, stripes) = (&self.contents, self.contents.array.stripes());
        let lock = stripes.lock_for_writing(task, taken.ranges.runs()).await;
        let started = Instant::now();
        let mut held = contents.dirty().blocks_of(&taken, self.batch_limit());
        let blocks = held.iter().map(|(block, _)| block.clone()).collect();
        let cached = |address| contents.clean().peek(address);
        if !held.is_empty() && stripes.destage(&lock, blocks, &cached).await.is_err() {
            // The array is closed. The blocks are in the log for its next start.
            held.clear();
        }
        contents.dirty_mut().finish(taken, &held, started);
        contents.share_memory();
        contents.counters.destaged.add(held.len() as u64 * BLOCK64);
        self.admission.note_destaged(held.len());
        if let Some(time) = started.elapsed().checked_div(held.len() as u32) {
            let average = self.time_a_block.get().map_or(time, |average| (average * 7 + time) / 8);
            self.time_a_block.set(Some(average));
        }
        held.into_iter().for_each(|(block, _)| contents.correct(&lock, block));
        drop(lock);
        self.running.set(self.running.get() - 1);
        self.latest.set(Some((Instant::now(), started.elapsed())));
        contents.notify();
    }
}
