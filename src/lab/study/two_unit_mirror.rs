//! The two-unit mirror against RAID10, with each of its units and with the one between them.

use anyhow::Result;

use super::{Study, percent};
use crate::base::units::format_size;
use crate::base::{KIB, MIB};
use crate::lab::report::{Sheet, significant};
use crate::lab::workload::Workload;
use crate::raid::{GeometrySpec, Level};

const MEMBERS: usize = 8;
/// Either side of the disk's performance product, as the mirror's choice of set assumes.
const UNITS: [u64; 3] = [512 * KIB, 2 * MIB, 8 * MIB];

/// The request size, the concurrency and the read fraction.
const LOADS: [(u64, usize, f64); 10] = [
    (4 * KIB, 1, 1.0),
    (4 * KIB, 32, 1.0),
    (2 * MIB, 1, 1.0),
    (2 * MIB, 4, 1.0),
    (2 * MIB, 32, 1.0),
    (16 * MIB, 1, 1.0),
    (16 * MIB, 32, 1.0),
    (2 * MIB, 1, 0.0),
    (2 * MIB, 32, 0.0),
    (2 * MIB, 32, 0.7),
];

pub fn two_unit_mirror(study: &mut Study) -> Result<()> {
    let [small, _, large] = UNITS;
    let mirror = GeometrySpec {
        second_unit: Some(large),
        ..GeometrySpec::new(Level::TwoUnitMirror, MEMBERS, small)
    };
    let mut specs = UNITS.map(|unit| GeometrySpec::new(Level::Raid10, MEMBERS, unit)).to_vec();
    specs.push(mirror);
    let cases = LOADS.into_iter().flat_map(|(size, concurrency, reads)| {
        let workload =
            Workload { alignment: Some(4 * KIB), ..Workload::closed(size, concurrency, reads) };
        specs.iter().map(move |&spec| ("hdd", spec, workload.clone()))
    });
    let rates = study.run(cases.collect(), 5000)?;

    let mut sheet = Sheet::new([">request", ">concurrency", ">reads"]);
    sheet.headings.extend(UNITS.map(|unit| format!(">RAID10 {}", format_size(unit))));
    sheet.headings.push(">two units".into());
    for ((size, concurrency, reads), rates) in LOADS.into_iter().zip(rates.chunks(specs.len())) {
        let load = [format_size(size), concurrency.to_string(), percent(reads)];
        sheet.row(load.into_iter().chain(rates.iter().map(|rate| significant(rate / MIB as f64))));
    }
    let (small, large) = (format_size(small), format_size(large));
    let title = format!(
        "A mirror with units of {small} and {large} against RAID10, on {MEMBERS} hard disks, in MiB/s"
    );
    study.tables.push((title, sheet));
    Ok(())
}
