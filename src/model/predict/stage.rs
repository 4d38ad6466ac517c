//! One fork-join step: accesses that are issued together, and end with the slowest.

use super::device::Device;
use crate::model::disk::Direction;
use crate::raid::{Access, SlotSet};

/// What one member does in a stage, once it has reached the first of its accesses.
#[derive(Clone, Copy, Debug)]
pub(super) struct Visit {
    pub first: Access,
    pub accesses: f64,
    /// Transfers, and the hops between them.
    pub time: f64,
}

/// The visits that sorted, coalesced accesses make.
pub(super) fn visits(device: &Device, direction: Direction, accesses: &[Access]) -> Vec<Visit> {
    let visit = |own: &[Access]| {
        let bytes: f64 = own.iter().map(|access| f64::from(access.length)).sum();
        let gaps = own.windows(2).map(|pair| pair[1].offset as f64 - pair[0].end() as f64);
        // A drive that reorders skips what it would just miss, and takes it on the next turn.
        let choices = (own.len() as f64).min(device.queue_depth);
        let skipping = |gap: f64| {
            device.overhead + device.transfer(direction, gap) + device.revolution / choices
        };
        let hop = |gap: f64| device.hop(direction, gap).min(skipping(gap));
        let hops: f64 = gaps.filter(|_| device.rotating).map(hop).sum();
        Visit {
            first: own[0],
            accesses: own.len() as f64,
            time: device.transfer(direction, bytes) + hops,
        }
    };
    accesses.chunk_by(|a, b| a.slot == b.slot).map(visit).collect()
}

/// A time that is uniform from `least` to `least + range`.
#[derive(Clone, Copy)]
struct Uniform {
    least: f64,
    range: f64,
}

/// The mean of the largest of independent times: the integral of the chance that one is larger.
fn mean_largest(times: &[Uniform]) -> f64 {
    const STEPS: usize = 16;
    let from = times.iter().map(|time| time.least).fold(0.0, f64::max);
    let to = times.iter().map(|time| time.least + time.range).fold(0.0, f64::max);
    let step = (to - from) / STEPS as f64;
    let all_done = |n: usize| -> f64 {
        let now = from + (n as f64 + 0.5) * step;
        times.iter().map(|time| ((now - time.least) / time.range).min(1.0)).product()
    };
    if step > 0.0 { to - step * (0..STEPS).map(all_done).sum::<f64>() } else { to }
}

/// A stage's times if the arms are still where an earlier stage left them.
#[derive(Clone, Copy, Debug)]
pub(super) struct Undisturbed {
    /// Summed over the members, positioning included.
    pub work: f64,
    pub slowest: f64,
    /// The share of the members that the earlier stage used.
    pub revisited: f64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum After {
    /// The reads that fetched what this stage replaces.
    OwnReads,
    /// The requests before it in a sequential run.
    Run,
}

#[derive(Clone, Debug)]
pub(super) struct Stage {
    pub direction: Direction,
    /// How often it occurs, for each client request.
    pub weight: f64,
    /// The members that it visits, and the accesses that it makes.
    pub width: f64,
    pub accesses: f64,
    pub slots: SlotSet,
    /// How many they count as, since members that always work together act as one.
    pub teams: f64,
    /// The sum, the sum of squares and the largest of the visits' times.
    pub time: f64,
    pub time_squares: f64,
    pub longest: f64,
    /// What the platters' angles add to the mean of the slowest visit.
    pub rotation_spread: f64,
    /// How many visits are long enough to be the slowest.
    pub contenders: f64,
    pub follows: Option<(After, Undisturbed)>,
}

impl Stage {
    pub fn new(device: &Device, direction: Direction, weight: f64, visits: &[Visit]) -> Self {
        let times = || visits.iter().map(|visit| visit.time);
        let longest = times().fold(0.0, f64::max);
        let reach = device.revolution + 2.0 * device.seek_deviation + 1e-9;
        let slowest = match device.synchronized {
            true => slowest_in_step(device, direction, visits),
            false => {
                let range = device.revolution;
                mean_largest(&times().map(|least| Uniform { least, range }).collect::<Vec<_>>())
            }
        };
        Self {
            direction,
            weight,
            width: visits.len() as f64,
            accesses: visits.iter().map(|visit| visit.accesses).sum(),
            slots: visits.iter().map(|visit| visit.first.slot).collect(),
            teams: visits.len() as f64,
            time: times().sum(),
            time_squares: times().map(|time| time * time).sum(),
            longest,
            rotation_spread: (slowest - longest - device.revolution / 2.0).max(0.0),
            contenders: times().map(|time| (1.0 - (longest - time) / reach).max(0.0)).sum(),
            follows: None,
        }
    }

    /// Notes that the sorted accesses `earlier` came just before the stage's `visits`.
    pub fn after(
        mut self,
        device: &Device,
        what: After,
        earlier: &[Access],
        visits: &[Visit],
    ) -> Self {
        if !device.rotating {
            return self;
        }
        let (direction, revolution) = (self.direction, device.revolution);
        let last_on =
            |visit: &Visit| earlier.iter().rfind(|access| access.slot == visit.first.slot);
        // The stage starts when the slowest earlier access ends, so that member's angle is known.
        let latest = earlier.iter().max_by_key(|access| (access.length, access.offset));
        let time = |visit: &Visit| {
            let Some(last) = last_on(visit) else {
                let seek = device.positioning(direction, 1.0) - revolution / 2.0;
                return Uniform { least: seek + visit.time, range: revolution };
            };
            let gap = visit.first.offset as f64 - last.end() as f64;
            let in_step = |latest: &Access| {
                latest.slot == last.slot || device.synchronized && latest.end() == last.end()
            };
            if latest.is_some_and(in_step) || device.streams(gap) {
                return Uniform { least: device.hop(direction, gap) + visit.time, range: 0.0 };
            }
            Uniform {
                least: device.overhead + device.seek(gap.abs()) + visit.time,
                range: revolution,
            }
        };
        let times: Vec<_> = visits.iter().map(time).collect();
        let work = times.iter().map(|time| time.least + time.range / 2.0).sum();
        let slowest = match device.synchronized {
            true => {
                times.iter().map(|time| time.least + time.range / 2.0).fold(0.0, f64::max)
                    + self.rotation_spread
            }
            false => mean_largest(&times),
        };
        let revisited = visits.iter().filter_map(last_on).count() as f64 / self.width;
        self.follows = Some((what, Undisturbed { work, slowest, revisited }));
        self
    }
}

/// The mean of the slowest wait and transfer on spindles that turn together.
fn slowest_in_step(device: &Device, direction: Direction, visits: &[Visit]) -> f64 {
    const ANGLES: usize = 16;
    let Some(origin) = visits.first().map(|visit| visit.first.offset as f64) else { return 0.0 };
    let slowest = |n: usize| {
        let arrival = (n as f64 + 0.5) / ANGLES as f64 * device.revolution;
        let end = |visit: &Visit| {
            let start = device.transfer(direction, visit.first.offset as f64 - origin);
            (start - arrival).rem_euclid(device.revolution) + visit.time
        };
        visits.iter().map(end).fold(0.0, f64::max)
    };
    (0..ANGLES).map(slowest).sum::<f64>() / ANGLES as f64
}
