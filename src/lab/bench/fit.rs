//! From what members did to a disk model that does the same.

use anyhow::{Result, anyhow};

use super::probe::Probe::{self, *};
use super::probe::{DEEP, Speeds, seeks};
use crate::base::BLOCK64;
use crate::lab::measurement::Measurement;
use crate::model::disk::{Direction, Disk, Rotating, Solid};

const USUAL_RPM: [f64; 5] = [5400.0, 5900.0, 7200.0, 10_000.0, 15_000.0];

/// The middle of some members' figures, which one odd member does not move.
pub fn median(members: &[&Speeds], probe: Probe, figure: fn(&Measurement) -> f64) -> Option<f64> {
    let mut values: Vec<_> = members.iter().filter_map(|at| at.get(&probe)).map(figure).collect();
    values.sort_by(f64::total_cmp);
    values.get(values.len() / 2).copied()
}

/// A model of the typical member. Of a mix of kinds it models the rotating, which set the pace.
pub fn fit(members: &[&Speeds], capacity: u64, description: String) -> Result<Disk> {
    let arms: Vec<_> = members.iter().copied().filter(|speeds| seeks(speeds)).collect();
    let members = if arms.is_empty() { members } else { &arms };
    let rate = |probe| median(members, probe, |run| run.bytes_per_second);
    let mean = |probe| median(members, probe, |run| run.latency.mean);
    let unmeasured = || anyhow!("no member was measured");

    let read_rate = rate(SequentialRead).ok_or_else(unmeasured)?;
    let write_rate = rate(SequentialWrite).unwrap_or(read_rate);
    let before_transfer = |mean: f64, rate: f64| (mean - BLOCK64 as f64 / rate).max(mean / 10.0);
    let read = before_transfer(mean(LoneRead).ok_or_else(unmeasured)?, read_rate);
    let peak = rate(DeepRead).ok_or_else(unmeasured)? / BLOCK64 as f64;
    let flush = mean(FlushedWrite).zip(mean(LoneWrite)).map_or(0.0, |(both, write)| both - write);
    let mut disk = Disk { name: "measured".into(), description, capacity, ..Disk::default() };

    if arms.is_empty() {
        let write = mean(LoneWrite).map_or(read, |mean| before_transfer(mean, write_rate));
        disk.flush_ms = milliseconds(flush);
        disk.solid = Some(Solid {
            read_latency_ms: milliseconds(read),
            write_latency_ms: milliseconds(write),
            read_rate: read_rate as u64,
            write_rate: write_rate as u64,
            parallelism: (peak * read).round().max(1.0) as u32,
        });
    } else {
        // After a short seek the wait is even over one turn, so 40% of it lies between these.
        let turn = median(members, NearbyRead, |run| (run.latency.p90 - run.latency.p50) / 0.4);
        let rpm = 60.0 / turn.unwrap_or(read).clamp(read / 10.0, 1.6 * read);
        let distance = |usual: &f64| (usual / rpm).ln().abs();
        let usual = USUAL_RPM.into_iter().min_by(|a, b| distance(a).total_cmp(&distance(b)));
        let rpm = usual.filter(|usual| distance(usual) < 0.15).unwrap_or(rpm.round());
        // The model has no write cache: a write pays for positioning, and its flush for the rest.
        disk.flush_ms = milliseconds(mean(FlushedWrite).map_or(0.0, |both| both - read));
        disk.rotating = Some(Rotating {
            rpm,
            seek_mean_ms: milliseconds(read - 30.0 / rpm),
            outer_rate: read_rate as u64,
            // An end that is faster than the start is a hole in a file.
            inner_rate: rate(InnerRead).map_or(0.0, |inner| inner.min(read_rate)) as u64,
            track_buffer: true,
            ..Rotating::default()
        });
        disk = with_queue_that_reaches(disk, peak);
    }
    disk.check().map_err(|why| anyhow!("no disk model fits these members: {why}"))?;
    Ok(disk)
}

/// Sets how many commands the drive chooses among, so that it serves `peak` of them a second.
fn with_queue_that_reaches(disk: Disk, peak: f64) -> Disk {
    if disk.check().is_err() {
        return disk;
    }
    let with_depth = |depth: usize| {
        let mut disk = disk.clone();
        disk.rotating.iter_mut().for_each(|rotating| rotating.queue_depth = Some(depth as u32));
        disk
    };
    let error = |disk: &Disk| {
        (disk.queued_positioning_time(Direction::Read, DEEP as f64) - 1.0 / peak).abs()
    };
    let best = (1..=DEEP).map(with_depth).min_by(|a, b| error(a).total_cmp(&error(b)));
    best.unwrap_or(disk)
}

/// To a tenth of a microsecond, and never negative.
fn milliseconds(seconds: f64) -> f64 {
    (seconds.max(0.0) * 1e7).round() / 1e4
}
