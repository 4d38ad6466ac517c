//! Chen and Lee, "Striping in a RAID Level 5 Disk Array": the stripe unit that guarantees the
//! greatest share of the best throughput to every load of a set.

use anyhow::Result;

use super::{Study, greatest, percent, shares};
use crate::base::KIB;
use crate::lab::report::{Plot, Scale, Sheet};
use crate::lab::workload::{Sizes, Workload};
use crate::raid::{GeometrySpec, Level};

const UNITS_KIB: [u64; 16] = [1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 256, 1024];
const CONCURRENCIES: [usize; 4] = [1, 4, 8, 20];
const SIZES_KIB: [u64; 5] = [4, 16, 100, 400, 1500];

/// Each array, and the paper's units for reads, writes and both. Those for the Elite3 and the
/// Wren4 are its coefficients times its disk performance products.
const ARRAYS: [(&str, usize, &str); 6] = [
    ("lightning", 17, "24, 6, 16"),
    ("elite3", 17, "29, 8, 25"),
    ("wren4", 17, "25, 6, 17"),
    ("lightning", 5, "-"),
    ("lightning", 9, "-"),
    ("lightning", 33, "-"),
];

/// A load, and its share of its best throughput at each unit.
struct Curve {
    reads: bool,
    concurrency: usize,
    size_kib: u64,
    shares: Vec<f64>,
}

impl Curve {
    fn workload(&self) -> Workload {
        let mean = self.size_kib * KIB;
        let sizes = match self.size_kib {
            ..100 => Sizes::Exponential(mean),
            _ => Sizes::Normal { mean, deviation: mean },
        };
        let closed = Workload::closed(mean, self.concurrency, f64::from(self.reads));
        Workload { sizes, alignment: Some(KIB), ..closed }
    }
}

fn measure(study: &mut Study, disk: &'static str, members: usize) -> Result<Vec<Curve>> {
    let (mut curves, mut cases) = (Vec::new(), Vec::new());
    for reads in [true, false] {
        for concurrency in CONCURRENCIES {
            for size_kib in SIZES_KIB {
                let curve = Curve { reads, concurrency, size_kib, shares: Vec::new() };
                let spec = |unit| GeometrySpec::new(Level::Raid5, members, unit * KIB);
                cases.extend(UNITS_KIB.map(|unit| (disk, spec(unit), curve.workload())));
                curves.push(curve);
            }
        }
    }
    for (curve, rates) in curves.iter_mut().zip(study.run(cases, 1000)?.chunks(UNITS_KIB.len())) {
        curve.shares = shares(rates);
    }
    Ok(curves)
}

/// The compromise unit for some of the loads, in KiB, and the share that it guarantees.
fn compromise(curves: &[Curve], among: impl Fn(&Curve) -> bool) -> [String; 2] {
    let worst =
        |unit| curves.iter().filter(|at| among(at)).map(|at| at.shares[unit]).fold(1.0, f64::min);
    let (unit, share) = greatest((0..UNITS_KIB.len()).map(worst));
    [UNITS_KIB[unit].to_string(), percent(share)]
}

pub fn chen_lee(study: &mut Study) -> Result<()> {
    let figures = [">reads", ">share", ">writes", ">share"];
    let mut by_array =
        Sheet::new([&["disks"], &figures[..], &[">both", ">share", "paper"]].concat());
    let mut by_concurrency = Sheet::new([&[">concurrency"], &figures[..], &["paper"]].concat());
    for (disk, members, paper) in ARRAYS {
        let curves = measure(study, disk, members)?;
        let [reads, writes] =
            [true, false].map(|reads| compromise(&curves, |at| at.reads == reads));
        let ours = [reads, writes, compromise(&curves, |_| true)].concat();
        by_array.row([vec![format!("{members} {disk}")], ours, vec![paper.into()]].concat());
        if by_array.rows.len() > 1 {
            continue;
        }
        for concurrency in CONCURRENCIES {
            let loads =
                |reads| move |at: &Curve| at.reads == reads && at.concurrency == concurrency;
            let ours = [true, false].map(|reads| compromise(&curves, loads(reads))).concat();
            // The paper's lines for this array, from its slopes and its product of 33 KB.
            let [read, write] =
                [0.22, 0.051].map(|slope| slope * 33.0 * (concurrency - 1) as f64 + 0.5);
            by_concurrency.row(
                [vec![concurrency.to_string()], ours, vec![format!("{read:.1}, {write:.1}")]]
                    .concat(),
            );
        }
        study.plots.extend(curves.chunks(SIZES_KIB.len()).map(plot));
    }
    study.tables.extend([
        ("Chen and Lee: the compromise unit in KiB, and the share of the best that it guarantees".into(), by_array),
        ("Chen and Lee: the same on 17 Lightnings, when the concurrency is known".into(), by_concurrency),
    ]);
    Ok(())
}

fn plot(curves: &[Curve]) -> Plot {
    let what = if curves[0].reads { "Reads" } else { "Writes" };
    let title = format!("{what} on 17 Lightnings at concurrency {}", curves[0].concurrency);
    let mut plot = Plot::new(&title, "stripe unit", Scale::Sizes, "% of the best throughput");
    for curve in curves {
        let points = UNITS_KIB.iter().zip(&curve.shares);
        let points = points.map(|(unit, share)| ((unit * KIB) as f64, share * 100.0));
        plot.series(&format!("mean size {} KiB", curve.size_kib), points);
    }
    plot
}

#[cfg(test)]
mod tests {
    use indicatif::ProgressBar;

    use super::*;

    #[test]
    fn even_short_runs_show_the_papers_trends() {
        let mut study = Study::new(Some(50), 1, ProgressBar::hidden);
        let curves = measure(&mut study, "lightning", 17).unwrap();
        let unit = |reads: bool, concurrencies: &[usize]| -> u64 {
            let among = |at: &Curve| at.reads == reads && concurrencies.contains(&at.concurrency);
            compromise(&curves, among)[0].parse().unwrap()
        };
        let (reads, writes) = (unit(true, &CONCURRENCIES), unit(false, &CONCURRENCIES));
        assert!((12..=48).contains(&reads) && writes < reads, "{reads} and {writes}");
        assert!(unit(true, &[1]) < unit(true, &[20]) && unit(false, &[1]) < unit(false, &[20]));
    }
}
