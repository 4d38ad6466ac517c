//! The arm of a rotating disk: which command it takes next, and how long that takes.

use std::collections::VecDeque;

use super::command::{Command, NANOSECONDS, nanoseconds};
use super::platters::{Platters, Spot};
use super::{Direction, Disk, Rotating};

/// A sector that began this many turns ago is still caught, which absorbs rounding.
const ANGLE_SLACK: f64 = 1e-4;
/// The oldest command goes next once it has been passed over this many times the queue depth.
const PATIENCE: usize = 4;

pub struct Waiting<Tag> {
    pub command: Command,
    pub tag: Tag,
    /// It is a write that was answered from the cache.
    pub cached: bool,
    spot: Spot,
    arrived: u64,
}

pub struct Arm<Tag> {
    pub waiting: VecDeque<Waiting<Tag>>,
    pub free_at: u64,
    pub busy: u64,
    /// Moves past the next cylinder.
    pub seeks: u64,
    platters: Platters,
    overhead: f64,
    /// The platters' angle at time zero.
    phase: f64,
    depth: usize,
    track_buffer: bool,
    look_ahead: u64,
    cylinder: u32,
    /// The last command, and when the head passed its end.
    last: Option<(Command, u64)>,
    passed_over: usize,
}

impl<Tag> Arm<Tag> {
    pub fn new(disk: &Disk, rotating: &Rotating, phase: f64) -> Self {
        Self {
            waiting: VecDeque::new(),
            free_at: 0,
            busy: 0,
            seeks: 0,
            platters: Platters::new(rotating, disk.capacity),
            overhead: disk.overhead(),
            phase: if rotating.synchronized { 0.0 } else { phase },
            depth: disk.queue_depth(),
            track_buffer: rotating.track_buffer,
            look_ahead: rotating.look_ahead,
            cylinder: 0,
            last: None,
            passed_over: 0,
        }
    }

    pub fn add(&mut self, now: u64, command: Command, tag: Tag, cached: bool) {
        let spot = self.platters.locate(command.offset);
        self.waiting.push_back(Waiting { command, tag, cached, spot, arrived: now });
    }

    /// Begins the nearest command if it is free. Cached writes count only `with_cached`.
    pub fn start(&mut self, now: u64, with_cached: bool) -> Option<Waiting<Tag>> {
        if now < self.free_at {
            return None;
        }
        let oldest = self.waiting.iter().position(|it| !it.cached);
        let starving = self.passed_over >= PATIENCE * self.depth;
        let of_kind =
            |cached| self.waiting.iter().enumerate().filter(move |(_, it)| it.cached == cached);
        let queued = of_kind(false).take(if starving { 1 } else { self.depth });
        let cached = of_kind(true).take_while(|_| with_cached && !starving);
        let times = queued.chain(cached).map(|(index, next)| (index, self.positioning(now, next)));
        let (index, positioning) = times.min_by(|a, b| a.1.total_cmp(&b.1))?;
        self.passed_over =
            if oldest.is_none_or(|it| it == index) { 0 } else { self.passed_over + 1 };
        let next = self.waiting.remove(index)?;
        let Command { offset, length, .. } = next.command;
        let passing = positioning + self.platters.transfer(offset, length);
        let time = nanoseconds(self.overhead + passing.max(0.0)).max(1);
        self.seeks += u64::from(self.cylinder.abs_diff(next.spot.cylinder) > 1);
        self.cylinder = self.platters.locate(offset + length).cylinder;
        self.free_at = now + time;
        self.last = Some((next.command, self.free_at - nanoseconds(-passing.min(0.0))));
        self.busy += time;
        Some(next)
    }

    /// The seek and the wait for the sector. It is negative if the data was read ahead.
    fn positioning(&self, now: u64, next: &Waiting<Tag>) -> f64 {
        let Command { direction, offset, .. } = next.command;
        if let Some((last, passed)) = self.last {
            let end = last.offset + last.length;
            let reading = (last.direction, direction) == (Direction::Read, Direction::Read);
            if reading && (end..end + self.look_ahead).contains(&offset) {
                let idle = (now - passed) as f64 / NANOSECONDS;
                let ahead = idle.min(self.platters.transfer(end, self.look_ahead));
                return self.platters.transfer(end, offset - end) - ahead;
            }
            let in_time = if next.cached { next.arrived <= passed } else { self.track_buffer };
            if offset == end && in_time {
                return 0.0;
            }
        }
        let revolution = self.platters.revolution;
        let angle = (now as f64 / NANOSECONDS + self.overhead) / revolution + self.phase;
        let seek = self.platters.seek(self.cylinder.abs_diff(next.spot.cylinder), direction);
        let ahead = next.spot.angle - angle - seek / revolution + ANGLE_SLACK;
        seek + (ahead - ahead.floor() - ANGLE_SLACK) * revolution
    }
}
