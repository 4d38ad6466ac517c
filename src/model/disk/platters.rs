//! Where a byte lies on a rotating disk, and how long the arm takes to get there.

use super::{Direction, MILLISECOND, Rotating};

/// Zones hold equally many cylinders, and bytes in proportion to their rate.
#[derive(Clone, Debug)]
pub struct Platters {
    zones: Vec<Zone>,
    cylinders_per_zone: f64,
    pub revolution: f64,
    /// A seek of x cylinders takes `root * sqrt(x - 1) + linear * (x - 1) + shortest`.
    root: f64,
    linear: f64,
    shortest: f64,
    write_settle: f64,
}

#[derive(Clone, Copy, Debug)]
struct Zone {
    start: f64,
    bytes: f64,
    rate: f64,
    /// The time that reading all earlier zones takes.
    elapsed: f64,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Spot {
    pub cylinder: u32,
    /// In turns, from 0 to 1.
    pub angle: f64,
}

impl Rotating {
    /// The shortest, mean and longest seek, in milliseconds.
    pub(super) fn seeks_ms(&self) -> [f64; 3] {
        let mean = self.seek_mean_ms;
        [self.seek_min_ms.unwrap_or(mean / 8.0), mean, self.seek_max_ms.unwrap_or(mean * 2.0)]
    }
}

impl Platters {
    pub fn new(rotating: &Rotating, capacity: u64) -> Self {
        let outer = rotating.outer_rate as f64;
        let inner = if rotating.inner_rate == 0 { outer } else { rotating.inner_rate as f64 };
        let count = if inner == outer { 1 } else { rotating.zones.unwrap_or(16) };
        let (mut start, mut elapsed) = (0.0, 0.0);
        let zone = |index: u32| {
            let inward = if count == 1 { 0.5 } else { f64::from(index) / f64::from(count - 1) };
            let rate = outer + (inner - outer) * inward;
            let bytes = capacity as f64 * rate / (f64::from(count) * (outer + inner) / 2.0);
            let zone = Zone { start, bytes, rate, elapsed };
            (start, elapsed) = (start + bytes, elapsed + bytes / rate);
            zone
        };
        // Chen and Lee's curve through the three seek times.
        let cylinders = f64::from(rotating.cylinders.unwrap_or(100_000));
        let [min, mean, max] = rotating.seeks_ms().map(|time| time * MILLISECOND);
        Self {
            zones: (0..count).map(zone).collect(),
            cylinders_per_zone: cylinders / f64::from(count),
            revolution: 60.0 / rotating.rpm,
            root: (15.0 * mean - 10.0 * min - 5.0 * max) / (3.0 * cylinders.sqrt()),
            linear: (7.0 * min - 15.0 * mean + 8.0 * max) / (3.0 * cylinders),
            shortest: min,
            write_settle: rotating.write_settle_ms * MILLISECOND,
        }
    }

    /// The zone of an offset, and the bytes before it in that zone.
    fn zone(&self, offset: u64) -> (usize, f64) {
        let index = self.zones.partition_point(|zone| zone.start <= offset as f64) - 1;
        (index, offset as f64 - self.zones[index].start)
    }

    /// How long reading from the start of the disk up to an offset takes. Changes of track are
    /// part of the sustained rate.
    fn elapsed(&self, offset: u64) -> f64 {
        let (index, within) = self.zone(offset);
        self.zones[index].elapsed + within / self.zones[index].rate
    }

    pub fn locate(&self, offset: u64) -> Spot {
        let (index, within) = self.zone(offset);
        let zones = index as f64 + within / self.zones[index].bytes;
        Spot {
            cylinder: (zones * self.cylinders_per_zone) as u32,
            angle: (self.elapsed(offset) / self.revolution).fract(),
        }
    }

    pub fn transfer(&self, offset: u64, length: u64) -> f64 {
        self.elapsed(offset + length) - self.elapsed(offset)
    }

    pub fn seek(&self, cylinders: u32, direction: Direction) -> f64 {
        let Some(further) = cylinders.checked_sub(1).map(f64::from) else { return 0.0 };
        let settle = if direction == Direction::Write { self.write_settle } else { 0.0 };
        self.root * further.sqrt() + self.linear * further + self.shortest + settle
    }
}
