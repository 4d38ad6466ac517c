//! A disk model fitted to the I/O that members were seen to do.
//!
//! Each timed command is explained as a sum of three parts, each known for a nominal disk of the
//! same kind, and least squares finds how much to scale each. Where the traffic cannot tell the
//! parts apart, as when every command has one size, they keep their nominal proportions.
//!
//! A rotating disk answers writes from its cache, and carries them out among later commands. So
//! only reads that no write came shortly before say how fast it is.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::disk::Direction::{self, Read, Write};
use super::disk::Disk;
use crate::base::{KIB, MIB, TIB};

/// Fewer commands than this leave the nominal figures in place.
const ENOUGH: f64 = 50.0;
/// Earlier commands count half whenever there are this many.
const MEMORY: f64 = 100_000.0;
/// How strongly the three scales are drawn together.
const RIDGE: f64 = 0.002;
/// A command that took longer says that the member was ill, not how fast it is.
const SLOWEST: f64 = 2.0;

const USUAL_RPM: [f64; 4] = [5400.0, 7200.0, 10_000.0, 15_000.0];
/// A disk within this share of one of those is taken to turn at it.
const NEAR_RPM: f64 = 0.25;
/// The seconds in which a rotating disk is taken to empty its write cache.
pub const WRITE_SHADOW: f64 = 0.5;

/// One command of one member. Times are in seconds.
#[derive(Clone, Copy, Debug)]
pub struct Timing {
    pub direction: Direction,
    pub offset: u64,
    pub length: u64,
    /// From its submission to its end.
    pub latency: f64,
    /// The commands and bytes in flight once it was submitted.
    pub depth: u32,
    pub bytes_in_flight: u64,
    /// Where the member's previous command ended, and how long before this one did.
    pub previous_end: u64,
    pub since_previous: f64,
    /// From the last write to a rotating disk until this command ended.
    pub since_write: f64,
}

impl Timing {
    /// Of a command that had its member to itself, long after any write.
    pub fn alone(direction: Direction, range: Range<u64>, latency: f64, previous_end: u64) -> Self {
        let (offset, length) = (range.start, range.end - range.start);
        Self {
            direction,
            offset,
            length,
            latency,
            depth: 1,
            bytes_in_flight: length,
            previous_end,
            since_previous: latency,
            since_write: f64::INFINITY,
        }
    }
}

/// The normal equations of a least-squares fit.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Sums {
    count: f64,
    products: [[f64; 3]; 3],
    with_time: [f64; 3],
}

impl Sums {
    fn add(&mut self, parts: [f64; 3], time: f64) {
        let keep = if self.count >= MEMORY { 0.5 } else { 1.0 };
        // Errors count in proportion, or the largest commands alone would decide.
        let weight = parts.iter().sum::<f64>().powi(-2);
        self.count = self.count * keep + 1.0;
        for (row, part) in parts.into_iter().enumerate() {
            self.with_time[row] = self.with_time[row] * keep + weight * part * time;
            for (sum, other) in self.products[row].iter_mut().zip(parts) {
                *sum = *sum * keep + weight * part * other;
            }
        }
    }

    /// The scale of each part, by coordinate descent so that none turns negative.
    fn scales(&self) -> Option<[f64; 3]> {
        let common = self.with_time.iter().sum::<f64>() / self.count;
        let (mut scales, ridge) = ([common; 3], RIDGE * self.count);
        for at in (0..3).cycle().take(900) {
            let row = self.products[at];
            let others: f64 = (0..3).filter(|&n| n != at).map(|n| row[n] * scales[n]).sum();
            let best = (self.with_time[at] - others + ridge * common) / (row[at] + ridge);
            scales[at] = best.max(common / 50.0);
        }
        (self.count >= ENOUGH && common > 0.0).then_some(scales)
    }
}

/// What all members of an array have shown so far.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SpeedEstimate {
    nominal: Disk,
    /// For reads and for writes. One arm does both alike, so a rotating disk uses only the first.
    sums: [Sums; 2],
    /// The sums are those of a probe, which traffic cannot better.
    #[serde(default)]
    probed: bool,
}

impl SpeedEstimate {
    pub fn new(rotational: bool, member_size: u64) -> Self {
        let disk = Disk::built_in(if rotational { "hdd" } else { "sata-ssd" });
        let nominal =
            Disk { capacity: member_size.clamp(MIB, 1024 * TIB), ..disk.expect("it is built in") };
        Self { nominal, sums: Default::default(), probed: false }
    }

    /// Whether it was made for the same kind and size of member as `other`.
    pub fn is_like(&self, other: &Self) -> bool {
        self.nominal == other.nominal
    }

    /// Whether reads of its own would say more of the members than their traffic has.
    pub fn wants_probe(&self) -> bool {
        self.nominal.is_rotational() && !self.probed
    }

    /// Goes by these reads of an idle member from now on.
    pub fn take_probe(&mut self, timings: &[Timing]) {
        self.sums = Default::default();
        timings.iter().for_each(|timing| self.add(timing));
        self.probed = true;
    }

    pub fn add(&mut self, timing: &Timing) {
        let (disk, direction) = (&self.nominal, timing.direction);
        if timing.latency > SLOWEST || timing.length == 0 || self.probed {
            return;
        }
        let (depth, rate) = (f64::from(timing.depth.max(1)), disk.transfer_rate(direction));
        if let Some(arm) = &disk.rotating {
            let is_shadowed =
                direction == Write || timing.since_write < timing.latency + WRITE_SHADOW;
            let was_read_ahead = timing.depth <= 1 && timing.offset == timing.previous_end;
            if is_shadowed || was_read_ahead {
                return;
            }
            // A drive that has a queue to choose from waits less for its platters.
            let turn = disk.revolution() / 2.0 / depth.cbrt();
            let [from, to] =
                [timing.previous_end, timing.offset].map(|at| at.min(disk.capacity - 1));
            let positioning = if from == to { 0.0 } else { disk.seek_time(from, to) + turn };
            let (inward, length) = (to as f64 / disk.capacity as f64, timing.length as f64);
            let parts = [
                disk.overhead() + positioning,
                length * (1.0 - inward) / arm.outer_rate as f64,
                length * inward / arm.inner_rate as f64,
            ];
            self.sums[0].add(parts, timing.latency.min(timing.since_previous));
        } else {
            let latency = disk.positioning_time(direction);
            let behind_others = (depth - 1.0) * latency / disk.parallelism() as f64;
            let parts = [latency, timing.bytes_in_flight as f64 / rate, behind_others];
            self.sums[direction as usize].add(parts, timing.latency);
        }
    }

    /// Whether too little has been seen for a fit.
    pub fn is_assumed(&self) -> bool {
        self.sums.iter().all(|sums| sums.count < ENOUGH)
    }

    /// The fitted disk, or the nominal one while too little has been seen.
    pub fn disk(&self) -> Disk {
        let [reads, writes] = [Read, Write].map(|direction| self.sums[direction as usize].scales());
        let (Some(read), Some(write)) = (reads.or(writes), writes.or(reads)) else {
            let description =
                format!("assumed, until more I/O has been seen: {}", self.nominal.description);
            return Disk { description, ..self.nominal.clone() };
        };
        let slowed = |rate: &mut u64, scale: f64| {
            *rate = ((*rate as f64 / scale) as u64).clamp(10 * KIB, TIB)
        };
        let mut disk = self.nominal.clone();
        (disk.name, disk.description) =
            ("observed".into(), "fitted to the members' own I/O".into());
        if let Some(arm) = &mut disk.rotating {
            let scale = read[0].clamp(0.01, 100.0);
            // Only the sum of seek and turn is seen, but platters come in few speeds.
            let off = |rpm: &f64| (rpm * scale / arm.rpm).ln().abs();
            let usual = USUAL_RPM.into_iter().filter(|rpm| off(rpm) < NEAR_RPM);
            arm.rpm = usual.min_by(|a, b| off(a).total_cmp(&off(b))).unwrap_or(arm.rpm / scale);
            let (before, turn) = (self.nominal.positioning_time(Read), 30.0 / arm.rpm);
            let scale = (scale * before - turn) / (before - self.nominal.revolution() / 2.0);
            let times = [&mut arm.seek_mean_ms, &mut arm.write_settle_ms, &mut disk.overhead_ms];
            times
                .into_iter()
                .chain(&mut arm.seek_min_ms)
                .chain(&mut arm.seek_max_ms)
                .for_each(|time| *time *= scale);
            slowed(&mut arm.outer_rate, read[1]);
            slowed(&mut arm.inner_rate, read[2]);
        }
        if let Some(solid) = &mut disk.solid {
            solid.read_latency_ms *= read[0];
            solid.write_latency_ms *= write[0];
            slowed(&mut solid.read_rate, read[1]);
            slowed(&mut solid.write_rate, write[1]);
            solid.parallelism =
                (f64::from(solid.parallelism) * read[0] / read[2]).round().clamp(1.0, 256.0) as u32;
            disk.flush_ms *= write[0];
        }
        disk
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::disk::{Command, Drive};

    /// Watches random reads of the given sizes, one at a time, on a modelled drive.
    fn observed(real: &Disk, sizes: &[u64]) -> Disk {
        let mut estimate = SpeedEstimate::new(real.is_rotational(), real.capacity);
        let (mut drive, mut random) = (Drive::new(real, 0.0), fastrand::Rng::with_seed(1));
        let (mut now, mut previous_end) = (0, 0);
        for &length in sizes.iter().cycle().take(2000) {
            let offset = random.u64(..real.capacity - length);
            drive.submit(Command { direction: Read, offset, length }, ());
            let (end, ()) = drive.start(now).unwrap();
            let latency = (end - now) as f64 / 1e9;
            estimate.add(&Timing::alone(Read, offset..offset + length, latency, previous_end));
            (now, previous_end) = (end, offset + length);
        }
        estimate.disk()
    }

    #[test]
    fn a_disk_is_recognised_from_its_own_io() {
        for name in ["maxtor250", "cheetah73", "hdd", "sata-ssd", "nvme"] {
            let real = Disk::built_in(name).unwrap();
            let fitted = observed(&real, &[4 * KIB, 64 * KIB, MIB]);
            assert_eq!(fitted.check(), Ok(()));
            for size in [4096.0, 1e6] {
                let ratio = fitted.service_time(Read, size) / real.service_time(Read, size);
                assert!((0.85..1.15).contains(&ratio), "{name} at {size}: {ratio}");
            }
        }
    }

    #[test]
    fn one_size_of_command_still_gives_that_sizes_time() {
        let real = Disk::built_in("nvme").unwrap();
        let fitted = observed(&real, &[64 * KIB]);
        let ratio = fitted.service_time(Read, 65536.0) / real.service_time(Read, 65536.0);
        assert!((ratio - 1.0).abs() < 0.02, "{ratio}");
    }

    #[test]
    fn a_rotating_disk_is_not_judged_by_what_its_write_cache_answers_or_delays() {
        let mut estimate = SpeedEstimate::new(true, TIB);
        for (direction, latency) in [(Write, 1e-4), (Read, 0.3)].into_iter().cycle().take(1000) {
            estimate.add(&Timing {
                direction,
                offset: MIB,
                length: MIB,
                latency,
                depth: 1,
                bytes_in_flight: MIB,
                previous_end: 0,
                since_previous: latency,
                since_write: latency + 0.1,
            });
        }
        assert!(estimate.is_assumed());
    }

    #[test]
    fn an_estimate_without_io_says_that_it_is_assumed() {
        assert!(SpeedEstimate::new(true, 32 * MIB).disk().description.starts_with("assumed"));
    }
}
