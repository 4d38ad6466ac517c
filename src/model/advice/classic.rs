//! The papers' rules and models, each put to the question that advice answers.

use serde::Serialize;

use super::candidates::units;
use crate::base::MIB;
use crate::model::demand::{Demand, Pace};
use crate::model::disk::Direction::{Read, Write};
use crate::model::disk::Disk;
use crate::model::papers::fuzzy::{Inputs, RuleBase};
use crate::model::papers::simitci::{self, Scaling};
use crate::model::papers::{rules, varki};
use crate::model::predict::Prediction;
use crate::raid::Geometry;

/// The multi-class analysis visits every population, so larger ones are scaled down to this.
const MOST_JOBS: f64 = 32.0;

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct RuleAdvice {
    pub rule: &'static str,
    /// What the rule gives, in bytes.
    pub exact_unit: f64,
    /// The candidate nearest to that.
    pub stripe_unit: u64,
}

/// Each rule's unit. The rules that want a concurrency or an arrival rate get the one that the
/// `present` prediction implies. A rule that has no answer is left out.
pub fn classic_rules(
    disk: &Disk,
    geometry: &Geometry,
    demand: &Demand,
    present: &Prediction,
    fuzzy: &RuleBase,
) -> Vec<RuleAdvice> {
    let (dpp, size, reads) = (disk.dpp(), demand.mean_size(), demand.read_fraction());
    let (disks, concurrency, rate) =
        (geometry.members(), present.in_flight, present.requests_per_second);
    let units = units(geometry, demand);
    let inputs = Inputs {
        rate: rate * disk.service_time(Read, size) / disks as f64,
        size: (size / dpp).log2(),
        // A disk model's rate is already what gets through its interface.
        network: 1.0,
        disk: (disk.transfer_rate(Read) / MIB as f64).log2(),
        clients: concurrency / disks as f64,
    };
    let answers = [
        ("Chen and Patterson", Some(rules::chen_patterson(dpp, concurrency))),
        ("Chen and Lee, by concurrency", Some(rules::chen_lee(dpp, concurrency, reads))),
        ("Chen and Lee, compromise", Some(rules::chen_lee_compromise(dpp, Some(reads)))),
        ("Lee and Katz", Some(rules::lee_katz(dpp, concurrency, size, disks))),
        ("Simitci and Reed, M/G/1", Some(size / best_width(disk, disks, size, rate) as f64)),
        ("Simitci and Reed, fuzzy", fuzzy.stripe_unit(&inputs, size, disks)),
        ("Varki, Merchant and Qiu", best_by_mva(disk, disks, demand, concurrency, &units)),
    ];
    let rounded = |(rule, exact): (&'static str, Option<f64>)| {
        let exact_unit = exact?;
        let off = |unit: &&u64| (**unit as f64 / exact_unit.max(1.0)).ln().abs();
        let stripe_unit = *units.iter().min_by(|a, b| off(a).total_cmp(&off(b)))?;
        Some(RuleAdvice { rule, exact_unit, stripe_unit })
    };
    answers.into_iter().filter_map(rounded).collect()
}

/// Where no width is stable, the narrowest comes closest.
fn best_width(disk: &Disk, disks: usize, size: f64, rate: f64) -> usize {
    let (revolution, full_seek) = (disk.revolution(), 2.0 * disk.mean_seek(Read));
    let system = simitci::System {
        disks,
        revolution,
        full_seek,
        setup: 2.0 * disk.positioning_time(Read) - revolution - full_seek,
        transfer: size / disk.transfer_rate(Read),
        dispatch: 0.0,
    };
    system.best_width(rate, Scaling::Uniform).map_or(1, |(width, _)| width)
}

/// The unit that would be fastest if the array were the paper's RAID 1/0 on these disks.
fn best_by_mva(
    disk: &Disk,
    disks: usize,
    demand: &Demand,
    in_flight: f64,
    units: &[u64],
) -> Option<f64> {
    let (count, think_time) = match demand.pace {
        Pace::Closed { concurrency, think_time } if f64::from(concurrency) <= MOST_JOBS => {
            (concurrency.into(), think_time)
        }
        _ => (in_flight.round().clamp(1.0, MOST_JOBS), 0.0),
    };
    let readers = (count * demand.read_fraction()).round();
    let load = [(false, readers), (true, count - readers)].map(|(write, count)| varki::Jobs {
        count: count as usize,
        write,
        size: demand.mean_size(),
        think_time,
        run_count: demand.run_length(),
        random_count: 0.0,
        re_reference_hits: 0.0,
    });
    let array = varki::Array {
        disks: disks.max(2) as f64,
        bus_rate: 1e12,
        read_positioning: disk.positioning_time(Read),
        write_positioning: disk.positioning_time(Write),
        sequential_positioning: disk.overhead(),
        busy_positioning: disk.queued_positioning_time(Write, f64::INFINITY),
        positioning_deviation: disk.positioning_variance(Read).max(0.0).sqrt(),
        revolution: disk.revolution(),
        transfer_rate: disk.transfer_rate(Read),
        ..varki::FC_60
    };
    let speed = |&unit: &u64| {
        let stripe_unit = unit as f64;
        (stripe_unit, varki::Array { stripe_unit, ..array }.throughput(&load).iter().sum::<f64>())
    };
    // Of equally fast units this takes the smallest.
    units.iter().rev().map(speed).max_by(|a, b| a.1.total_cmp(&b.1)).map(|(unit, _)| unit)
}
