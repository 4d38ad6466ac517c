//! Childers and Varki, "The Performance of Non-Redundant Striping in a SSA Disk Array": whether a
//! random read is best cut into one, two or four parts on four disks.

use anyhow::Result;

use super::{Study, greatest, percent, shares};
use crate::base::KIB;
use crate::lab::report::Sheet;
use crate::lab::workload::Workload;
use crate::raid::{GeometrySpec, Level};

const PARTS: [u64; 3] = [1, 2, 4];

/// Their Table 3: the concurrency, the request size and the best unit that they measured, in KiB.
const MEASURED: [(usize, u64, u64); 10] = [
    (2, 8, 8),
    (2, 128, 128),
    (2, 1024, 512),
    (2, 2048, 512),
    (2, 4096, 1024),
    (4, 8, 8),
    (4, 128, 128),
    (4, 1024, 512),
    (4, 2048, 2048),
    (4, 4096, 1024),
];

pub fn childers_varki(study: &mut Study) -> Result<()> {
    let cases = MEASURED.into_iter().flat_map(|(concurrency, size, _)| {
        PARTS.map(|parts| {
            let (unit, reads) =
                (size * KIB / parts, Workload::closed(size * KIB, concurrency, 1.0));
            (
                "ssa",
                GeometrySpec::new(Level::Raid0, 4, unit),
                Workload { alignment: Some(unit), ..reads },
            )
        })
    });
    let rates = study.run(cases.collect(), 10_000)?;
    let mut sheet = Sheet::new([
        ">concurrency",
        ">request",
        ">ours",
        ">paper",
        ">1 part",
        ">2 parts",
        ">4 parts",
    ]);
    for ((concurrency, size, paper), rates) in MEASURED.into_iter().zip(rates.chunks(PARTS.len())) {
        let shares = shares(rates);
        let ours = size / PARTS[greatest(shares.iter().copied()).0];
        let cells = [concurrency as u64, size, ours, paper].map(|cell| cell.to_string());
        sheet.row(cells.into_iter().chain(shares.into_iter().map(percent)));
    }
    let title =
        "Childers and Varki: the best unit in KiB, and each cut's share of the best throughput";
    study.tables.push((title.into(), sheet));
    Ok(())
}
