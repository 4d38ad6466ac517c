//! A disk model reduced to the few curves that the predictor asks for many times.

use crate::model::disk::Direction::{self, Read, Write};
use crate::model::disk::Disk;

/// The mean and spread of what a command waits for before its first byte moves.
#[derive(Clone, Debug)]
pub(super) struct Device {
    pub rotating: bool,
    pub synchronized: bool,
    pub revolution: f64,
    pub overhead: f64,
    /// Commands whose latencies overlap.
    pub lanes: f64,
    pub seek_deviation: f64,
    /// The bytes over which the load spreads on one member.
    pub span: f64,
    pub queue_depth: f64,
    track_buffer: bool,
    shortest_seek: f64,
    rate: [f64; 2],
    /// With 1, 2, 4... commands to choose from.
    positioning: [Vec<f64>; 2],
    /// The mean seek over 1, 2, 4... bytes.
    seeks: Vec<f64>,
}

/// Reads a table whose entries are for 1, 2, 4... at any point between.
fn by_doubling(table: &[f64], at: f64) -> f64 {
    let place = at.max(1.0).log2().min(table.len() as f64 - 1.0);
    let (below, above) = (table[place.floor() as usize], table[place.ceil() as usize]);
    below + (above - below) * place.fract()
}

impl Device {
    /// A member of which the load uses the first `span` bytes.
    pub fn new(member: &Disk, span: u64) -> Self {
        const STARTS: u64 = 8;
        let disk = &member.using(span.min(member.size()));
        let positioning = |direction| {
            let doublings = 0..=disk.queue_depth().next_power_of_two().ilog2();
            doublings.map(|n| disk.queued_positioning_time(direction, f64::from(1 << n))).collect()
        };
        let shortest_seek = disk
            .rotating
            .as_ref()
            .map_or(0.0, |arm| arm.seek_min_ms.unwrap_or(arm.seek_mean_ms / 8.0) / 1e3);
        let cylinders = disk.rotating.as_ref().and_then(|arm| arm.cylinders).unwrap_or(100_000);
        let cylinder = (disk.capacity / u64::from(cylinders)).max(1);
        let seek = |doublings: u32| {
            let distance = (1u64 << doublings).min(disk.capacity - 1);
            if distance < cylinder {
                return shortest_seek * distance as f64 / cylinder as f64;
            }
            let starts = (0..STARTS).map(|n| disk.size().saturating_sub(distance) / STARTS * n);
            starts.map(|start| disk.seek_time(start, start + distance)).sum::<f64>() / STARTS as f64
        };
        let seek_variance = disk.positioning_variance(Read) - disk.revolution().powi(2) / 12.0;
        Self {
            rotating: disk.is_rotational(),
            synchronized: disk.rotating.as_ref().is_some_and(|arm| arm.synchronized),
            revolution: disk.revolution(),
            overhead: disk.overhead(),
            lanes: disk.parallelism() as f64,
            seek_deviation: seek_variance.max(0.0).sqrt(),
            span: disk.size() as f64,
            queue_depth: disk.queue_depth() as f64,
            track_buffer: disk.rotating.as_ref().is_some_and(|arm| arm.track_buffer),
            shortest_seek,
            rate: [Read, Write].map(|direction| disk.transfer_rate(direction)),
            positioning: [Read, Write].map(positioning),
            seeks: (0..=member.size().next_power_of_two().ilog2()).map(seek).collect(),
        }
    }

    pub fn transfer(&self, direction: Direction, bytes: f64) -> f64 {
        bytes / self.rate[direction as usize]
    }

    /// For a random command, when the drive has `waiting` to choose from.
    pub fn positioning(&self, direction: Direction, waiting: f64) -> f64 {
        by_doubling(&self.positioning[direction as usize], waiting)
    }

    pub fn seek(&self, distance: f64) -> f64 {
        by_doubling(&self.seeks, distance)
    }

    /// The chance that a mean `seek` stands for a change of cylinder.
    pub fn moves_arm(&self, seek: f64) -> f64 {
        (seek / self.shortest_seek.max(1e-12)).min(1.0)
    }

    /// Whether a command that begins where the last one ended starts at once, however late.
    pub fn streams(&self, gap: f64) -> bool {
        self.track_buffer && gap == 0.0
    }

    /// From the end of one command to the first byte of a waiting one `gap` bytes further on,
    /// or back if that is negative.
    pub fn hop(&self, direction: Direction, gap: f64) -> f64 {
        if self.streams(gap) {
            return self.overhead;
        }
        let (seek, passing) = (self.seek(gap.abs()), self.transfer(direction, gap));
        // Further than this, zones leave the angle anyone's guess.
        if passing.abs() > 2.0 * self.revolution {
            return self.overhead + seek + self.revolution / 2.0;
        }
        let arrival = |ready: f64| ready + (passing - ready + 1e-9).rem_euclid(self.revolution);
        let crosses = self.moves_arm(seek);
        let moved = self.overhead + seek.max(self.shortest_seek);
        crosses * arrival(moved) + (1.0 - crosses) * arrival(self.overhead)
    }
}
