//! A rotating disk's write cache. A write is answered once it has room there, and goes to the
//! platters when no read waits or the cache is filling. As on SATA, a flush empties the cache, and
//! nothing passes a flush or a write that waits for room.

use std::collections::VecDeque;

use super::Direction;
use super::arm::Arm;
use super::command::Command;
use crate::base::MIB;

/// The most separate runs that it holds.
const RUNS: usize = 64;
/// A longer run is not added to, so that room comes free in steps.
const LONGEST_RUN: u64 = 4 * MIB;

pub struct WriteCache {
    capacity: u64,
    /// Both count the run that is on its way to the platters, if its length is given.
    bytes: u64,
    runs: usize,
    leaving: Option<u64>,
}

/// A command, or else a flush.
pub type Arrival<Tag> = (Option<Command>, Tag);

impl WriteCache {
    pub fn new(capacity: u64) -> Self {
        Self { capacity, bytes: 0, runs: 0, leaving: None }
    }

    /// Takes in what has arrived, as far as it can. Returns the first that it answers at once.
    pub fn admit<Tag: Default>(
        &mut self,
        now: u64,
        arrivals: &mut VecDeque<Arrival<Tag>>,
        arm: &mut Arm<Tag>,
    ) -> Option<Arrival<Tag>> {
        if let Some(length) = self.leaving.take_if(|_| now >= arm.free_at) {
            (self.bytes, self.runs) = (self.bytes - length, self.runs - 1);
        }
        loop {
            match arrivals.front()?.0 {
                Some(read) if read.direction == Direction::Read => {
                    arm.add(now, read, arrivals.pop_front()?.1, false)
                }
                Some(write) if self.bytes < self.capacity && self.runs < RUNS => {
                    self.keep(now, write, arm);
                    return arrivals.pop_front();
                }
                None if arm.waiting.is_empty() && now >= arm.free_at => {
                    return arrivals.pop_front();
                }
                _ => return None,
            }
        }
    }

    fn keep<Tag: Default>(&mut self, now: u64, write: Command, arm: &mut Arm<Tag>) {
        let mut runs = arm.waiting.iter_mut().filter(|it| it.cached).map(|it| &mut it.command);
        let meets = |run: &&mut Command| {
            run.length < LONGEST_RUN
                && (run.offset..=run.offset + run.length).contains(&write.offset)
        };
        if let Some(run) = runs.find(meets) {
            let added = (write.offset + write.length).saturating_sub(run.offset + run.length);
            (run.length, self.bytes) = (run.length + added, self.bytes + added);
        } else {
            (self.bytes, self.runs) = (self.bytes + write.length, self.runs + 1);
            arm.add(now, write, Tag::default(), true);
        }
    }

    /// Has the arm begin its next command. `pressed` says that something waits to come in.
    pub fn start<Tag>(&mut self, now: u64, arm: &mut Arm<Tag>, pressed: bool) -> Option<Tag> {
        let filling = 4 * self.bytes > 3 * self.capacity || 4 * self.runs > 3 * RUNS;
        let next = arm.start(now, pressed || filling || arm.waiting.iter().all(|it| it.cached))?;
        self.leaving = next.cached.then_some(next.command.length);
        Some(next.tag)
    }
}
