//! Speed on modelled hard disks of real size. The figures are the same on every machine.

use anyhow::Result;
use stripewise::base::units::format_size;
use stripewise::base::{BLOCK64, GIB, KIB, MIB, TIB};
use stripewise::raid::{Geometry, Level};

use crate::figures::{Table, heading};
use crate::spindles::{Load, Requests, geometry, levels, measure, raid5};

/// What one disk moves in a second.
const DISK_RATE: f64 = 180e6;

fn rate(geometry: Geometry, load: Load) -> f64 {
    let outcome = measure(geometry, load);
    outcome.bytes as f64 / outcome.seconds
}

/// The bytes a second at which the disks could take one stream of writes.
fn limit(geometry: &Geometry) -> f64 {
    DISK_RATE * geometry.capacity(TIB) as f64 / TIB as f64
}

pub fn run() -> Result<()> {
    heading(
        "On modelled hard disks",
        "The production engine in virtual time, on models of 1 TiB disks of 7200 rpm and 180 MB/s \
         with a 32 MiB write cache. Each load starts on a fresh server, and ends with a drain. \
         Seeks and flushes are those of all members.",
    );
    loads();
    streams();
    off_the_grid();
    Ok(())
}

fn loads() {
    use Load::*;
    let (stream, random) = (Requests::stream(MIB, 8, GIB), Requests::random);
    let loads = [
        ("Sequential write, 1 MiB, depth 8", Cold(stream)),
        ("Sequential write, 128 KiB, depth 32", Cold(Requests::stream(128 * KIB, 32, GIB))),
        ("Sequential write, flushed every 16 MiB", Cold(stream.flushing(16))),
        ("Sequential write, with a journal", Journaled(stream)),
        ("Sequential write into new space, degraded", Degraded(stream)),
        ("Sequential read", Cold(stream.reading(1.0))),
        ("Random read, depth 32", Cold(random(32, 2000).reading(1.0))),
        ("Random read, depth 32, with a journal", Journaled(random(32, 2000).reading(1.0))),
        ("Random read, depth 1", Cold(random(1, 300).reading(1.0))),
        ("Random write, depth 32", Cold(random(32, 2000))),
        ("Random write, each flushed", Cold(random(1, 300).flushing(1))),
        ("70% reads, depth 8, with flushes", Cold(random(8, 1200).reading(0.7).flushing(32))),
        ("Scrub", Scrub(4 * GIB)),
        ("Rebuild", Rebuild(4 * GIB)),
        ("Reshape", Reshape(8 * GIB)),
    ];
    let mut table = Table::new(["RAID5 4+1, 512 KiB unit", "Speed", "Seeks", "Flushes"]);
    for (name, load) in loads {
        let outcome = measure(raid5(), load);
        let (unit, bytes) = match load {
            Cold(it) | Journaled(it) if it.stream.is_none() => ("IOPS", BLOCK64),
            _ => ("MiB/s", MIB),
        };
        let speed = format!("{:.0} {unit}", (outcome.bytes / bytes) as f64 / outcome.seconds);
        table.row([name.into(), speed, outcome.seeks.to_string(), outcome.flushes.to_string()]);
    }
    table.print();
}

/// Shares of what the disks allow. Mirrors can read from every member.
fn streams() {
    let stream = Requests::stream(MIB, 8, GIB);
    let mut table = Table::new(["Array", "Unit", "Overwrite", "New space", "Read", "Reshape"]);
    for geometry in [64 * KIB, MIB].into_iter().flat_map(levels) {
        let (writing, all) = (limit(&geometry), DISK_RATE * geometry.members() as f64);
        let reading = if geometry.has_parity() { writing } else { all };
        let share = |load, limit: f64| format!("{:.2}", rate(geometry, load) / limit);
        let reshape = || share(Load::Reshape(8 * GIB), writing / 2.0);
        table.row([
            format!("RAID{} of {}", geometry.level(), geometry.members()),
            format_size(geometry.stripe_unit()),
            share(Load::Cold(stream), writing),
            share(Load::New(stream), writing),
            share(Load::Cold(stream.reading(1.0)), reading),
            if geometry.level() == Level::Raid1 { String::new() } else { reshape() },
        ]);
    }
    table.print();
}

fn off_the_grid() {
    let header = ["Writes from sector 63", "Request", "Depth", "Of aligned", "Seeks (aligned)"];
    let mut table = Table::new(header);
    let loads = [(MIB, 8), (128 * KIB, 32), (8 * KIB, 8), (MIB, 1), (64 * KIB, 1)];
    for (geometry, loads) in [
        (raid5(), &loads[..]),
        (geometry(Level::Raid5, 5, 64 * KIB), &loads),
        (geometry(Level::Raid10, 4, 64 * KIB), &loads),
        // Exactly one stripe is in flight.
        (geometry(Level::Raid5, 5, 256 * KIB), &[(128 * KIB, 8)]),
    ] {
        for &(size, depth) in loads {
            let stream = Requests::stream(size, depth, (16384 * size).min(512 * MIB));
            let [on, off] =
                [stream, stream.off_the_grid()].map(|it| measure(geometry, Load::Cold(it)));
            let array =
                format!("RAID{}, {}", geometry.level(), format_size(geometry.stripe_unit()));
            let share = format!("{:.2}", on.seconds / off.seconds);
            let seeks = format!("{} ({})", off.seeks, on.seeks);
            table.row([array, format_size(size), depth.to_string(), share, seeks]);
        }
    }
    table.print();
}
