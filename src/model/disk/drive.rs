//! One modelled disk in use: when each command completes. Times here are nanoseconds.

use std::collections::VecDeque;
use std::ops::Range;

use super::platters::{Platters, Spot};
use super::{Direction, Disk, Media, Solid};

const NANOSECONDS: f64 = 1e9;
/// A sector that began this many turns ago is still caught, which absorbs rounding.
const ANGLE_SLACK: f64 = 1e-4;
/// The oldest command goes next once it has been passed over this many times the queue depth.
const PATIENCE: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Command {
    pub direction: Direction,
    pub offset: u64,
    pub length: u64,
}

/// Call [`Drive::start`] until it returns `None`, after each submission and each completion.
pub struct Drive<Tag> {
    waiting: VecDeque<Waiting<Tag>>,
    overhead: f64,
    mechanism: Mechanism,
}

struct Waiting<Tag> {
    command: Command,
    spot: Spot,
    tag: Tag,
}

enum Mechanism {
    Arm(Arm),
    Flash(Flash),
}

struct Arm {
    platters: Platters,
    /// The platters' angle at time zero.
    phase: f64,
    depth: usize,
    track_buffer: bool,
    cylinder: u32,
    /// Where the last command ended.
    offset: Option<u64>,
    passed_over: usize,
    free_at: u64,
    busy: u64,
}

struct Flash {
    solid: Solid,
    /// When each lane is next free.
    lanes: Vec<u64>,
    /// The times for which the link is taken, in order.
    link: VecDeque<Range<u64>>,
    lanes_busy: u64,
    link_busy: u64,
}

fn nanoseconds(seconds: f64) -> u64 {
    (seconds * NANOSECONDS).round() as u64
}

impl<Tag> Drive<Tag> {
    /// `phase`, from 0 to 1, is where its platters stand at time zero unless synchronized.
    pub fn new(disk: &Disk, phase: f64) -> Self {
        let mechanism = match disk.media() {
            Media::Rotating(rotating) => Mechanism::Arm(Arm {
                platters: Platters::new(rotating, disk.capacity),
                phase: if rotating.synchronized { 0.0 } else { phase },
                depth: disk.queue_depth(),
                track_buffer: rotating.track_buffer,
                cylinder: 0,
                offset: None,
                passed_over: 0,
                free_at: 0,
                busy: 0,
            }),
            Media::Solid(solid) => Mechanism::Flash(Flash {
                solid: solid.clone(),
                lanes: vec![0; disk.parallelism()],
                link: VecDeque::new(),
                lanes_busy: 0,
                link_busy: 0,
            }),
        };
        Self { waiting: VecDeque::new(), overhead: disk.overhead(), mechanism }
    }

    pub fn submit(&mut self, command: Command, tag: Tag) {
        let spot = match &self.mechanism {
            Mechanism::Arm(arm) => arm.platters.locate(command.offset),
            Mechanism::Flash(_) => Spot::default(),
        };
        self.waiting.push_back(Waiting { command, spot, tag });
    }

    /// Begins a waiting command if the drive can, and says when it will complete.
    pub fn start(&mut self, now: u64) -> Option<(u64, Tag)> {
        match &mut self.mechanism {
            Mechanism::Arm(arm) => arm.start(now, self.overhead, &mut self.waiting),
            Mechanism::Flash(flash) => {
                let next = self.waiting.pop_front()?;
                Some((flash.serve(now, self.overhead, next.command), next.tag))
            }
        }
    }

    /// The time for which its busiest part has been, or is committed to be, at work.
    pub fn busy(&self) -> u64 {
        match &self.mechanism {
            Mechanism::Arm(arm) => arm.busy,
            Mechanism::Flash(flash) => {
                flash.link_busy.max(flash.lanes_busy / flash.lanes.len() as u64)
            }
        }
    }
}

impl Arm {
    fn start<Tag>(
        &mut self,
        now: u64,
        overhead: f64,
        waiting: &mut VecDeque<Waiting<Tag>>,
    ) -> Option<(u64, Tag)> {
        if now < self.free_at {
            return None;
        }
        let angle = (now as f64 / NANOSECONDS + overhead) / self.platters.revolution + self.phase;
        let depth = if self.passed_over < PATIENCE * self.depth { self.depth } else { 1 };
        let times = waiting.iter().take(depth).map(|next| self.positioning(angle, next));
        let (index, positioning) = times.enumerate().min_by(|a, b| a.1.total_cmp(&b.1))?;
        self.passed_over = if index == 0 { 0 } else { self.passed_over + 1 };
        let Waiting { command, tag, .. } = waiting.remove(index)?;
        let end = command.offset + command.length;
        let transfer = self.platters.transfer(command.offset, command.length);
        let time = nanoseconds(overhead + positioning + transfer).max(1);
        self.cylinder = self.platters.locate(end).cylinder;
        self.offset = Some(end);
        self.free_at = now + time;
        self.busy += time;
        Some((self.free_at, tag))
    }

    /// The seek and the wait for the sector, from when the platters stand at `angle`.
    fn positioning<Tag>(&self, angle: f64, next: &Waiting<Tag>) -> f64 {
        if self.track_buffer && self.offset == Some(next.command.offset) {
            return 0.0;
        }
        let revolution = self.platters.revolution;
        let distance = self.cylinder.abs_diff(next.spot.cylinder);
        let seek = self.platters.seek(distance, next.command.direction);
        let ahead = next.spot.angle - angle - seek / revolution + ANGLE_SLACK;
        seek + (ahead - ahead.floor() - ANGLE_SLACK) * revolution
    }
}

impl Flash {
    fn serve(&mut self, now: u64, overhead: f64, command: Command) -> u64 {
        let latency = nanoseconds(overhead + self.solid.latency(command.direction));
        let transfer = nanoseconds(command.length as f64 / self.solid.rate(command.direction));
        let lane = self.lanes.iter_mut().min().expect("a checked disk has a lane");
        *lane = now.max(*lane) + latency;
        let ready = *lane;
        self.lanes_busy += latency;
        self.link_busy += transfer;
        self.link.retain(|taken| taken.end > now);
        self.take_link(ready, transfer.max(1))
    }

    /// Gives a transfer whatever time earlier commands leave free from `ready` on, and returns its
    /// end. So the link never idles for a slow read while a quick write is ready.
    fn take_link(&mut self, ready: u64, transfer: u64) -> u64 {
        let place = self.link.partition_point(|taken| taken.end <= ready);
        let (mut start, mut end) = (ready, ready + transfer);
        while let Some(taken) = self.link.get(place).filter(|taken| taken.start < end) {
            (start, end) = (start.min(taken.start), end + taken.end - taken.start.max(ready));
            self.link.remove(place);
        }
        self.link.insert(place, start..end);
        end
    }
}
