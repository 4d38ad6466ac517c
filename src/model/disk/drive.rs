//! One modelled disk in use: when each command completes. Times here are nanoseconds.

use std::collections::VecDeque;
use std::ops::Range;

use super::arm::Arm;
use super::command::{Command, nanoseconds};
use super::write_cache::{Arrival, WriteCache};
use super::{Disk, Media, Solid};

/// Call [`Drive::start`] until it returns `None`, after each submission and each completion. Work
/// that nobody waits for has the default tag.
pub struct Drive<Tag> {
    arrivals: VecDeque<Arrival<Tag>>,
    overhead: f64,
    flush_time: f64,
    flushes: u64,
    mechanism: Mechanism<Tag>,
}

enum Mechanism<Tag> {
    Arm(Box<Arm<Tag>>, Option<WriteCache>),
    Flash(Flash),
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

impl<Tag: Default> Drive<Tag> {
    /// `phase`, from 0 to 1, is where its platters stand at time zero unless synchronized.
    pub fn new(disk: &Disk, phase: f64) -> Self {
        let mechanism = match disk.media() {
            Media::Rotating(rotating) => Mechanism::Arm(
                Box::new(Arm::new(disk, rotating, phase)),
                (rotating.write_cache > 0).then(|| WriteCache::new(rotating.write_cache)),
            ),
            Media::Solid(solid) => Mechanism::Flash(Flash {
                solid: solid.clone(),
                lanes: vec![0; disk.parallelism()],
                link: VecDeque::new(),
                lanes_busy: 0,
                link_busy: 0,
            }),
        };
        let (overhead, flush_time) = (disk.overhead(), disk.flush_time());
        Self { arrivals: VecDeque::new(), overhead, flush_time, flushes: 0, mechanism }
    }

    pub fn submit(&mut self, command: Command, tag: Tag) {
        self.arrivals.push_back((Some(command), tag));
    }

    pub fn flush(&mut self, tag: Tag) {
        self.flushes += 1;
        self.arrivals.push_back((None, tag));
    }

    /// Begins a waiting command if the drive can, and says when it will complete.
    pub fn start(&mut self, now: u64) -> Option<(u64, Tag)> {
        let flushed = now + nanoseconds(self.flush_time);
        match &mut self.mechanism {
            Mechanism::Arm(arm, Some(cache)) => match cache.admit(now, &mut self.arrivals, arm) {
                Some((Some(_), tag)) => Some((now + nanoseconds(self.overhead), tag)),
                Some((None, tag)) => Some((flushed, tag)),
                None => {
                    cache.start(now, arm, !self.arrivals.is_empty()).map(|it| (arm.free_at, it))
                }
            },
            Mechanism::Arm(arm, None) => {
                while let Some((command, tag)) = self.arrivals.pop_front() {
                    let Some(command) = command else { return Some((flushed, tag)) };
                    arm.add(now, command, tag, false);
                }
                arm.start(now, false).map(|next| (arm.free_at, next.tag))
            }
            Mechanism::Flash(flash) => {
                let (command, tag) = self.arrivals.pop_front()?;
                Some((command.map_or(flushed, |it| flash.serve(now, self.overhead, it)), tag))
            }
        }
    }

    /// How often its arm has moved past the next cylinder.
    pub fn seeks(&self) -> u64 {
        if let Mechanism::Arm(arm, _) = &self.mechanism { arm.seeks } else { 0 }
    }

    pub fn flushes(&self) -> u64 {
        self.flushes
    }

    /// The time for which its busiest part has been, or is committed to be, at work.
    pub fn busy(&self) -> u64 {
        match &self.mechanism {
            Mechanism::Arm(arm, _) => arm.busy,
            Mechanism::Flash(flash) => {
                flash.link_busy.max(flash.lanes_busy / flash.lanes.len() as u64)
            }
        }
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
