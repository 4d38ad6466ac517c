//! The classic closed formulas for the stripe unit.
//!
//! `dpp` is the disk performance product: mean positioning time times transfer rate, or what a
//! disk could have moved in the time it takes to get there. `concurrency` is the mean number of
//! requests at the array, so clients that think count as fewer (Childers and Varki, "The
//! Performance of Non-Redundant Striping in a SSA Disk Array").

use crate::base::SECTOR;

fn growing_with_concurrency(slope: f64, dpp: f64, concurrency: f64) -> f64 {
    slope * dpp * (concurrency - 1.0).max(0.0) + SECTOR as f64
}

/// Chen and Patterson, "Maximizing Performance in a Striped Disk Array": no redundancy, so reads
/// and writes are alike, and request size does not matter.
pub fn chen_patterson(dpp: f64, concurrency: f64) -> f64 {
    growing_with_concurrency(0.25, dpp, concurrency)
}

/// Chen and Lee, "Striping in a RAID Level 5 Disk Array", when concurrency is known. They give a
/// slope for reads and one for writes; a mix is taken to lie in proportion between them.
pub fn chen_lee(dpp: f64, concurrency: f64, read_fraction: f64) -> f64 {
    let slope = 0.25 * read_fraction + 0.056 * (1.0 - read_fraction);
    growing_with_concurrency(slope, dpp, concurrency)
}

/// Chen and Lee's compromise when nothing is known but, perhaps, that the load only reads or only
/// writes.
pub fn chen_lee_compromise(dpp: f64, read_fraction: Option<f64>) -> f64 {
    match read_fraction {
        Some(reads) if reads >= 0.995 => 0.69 * dpp,
        Some(reads) if reads <= 0.005 => 0.18 * dpp,
        _ => 0.5 * dpp,
    }
}

/// Lee and Katz, "An Analytic Performance Model of Disk Arrays", as Childers and Varki quote it.
/// It is 0 for a lone client: spread each request as thinly as possible.
pub fn lee_katz(dpp: f64, concurrency: f64, request_size: f64, disks: usize) -> f64 {
    (dpp * (concurrency - 1.0).max(0.0) * request_size / disks as f64).sqrt()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::disk::Disk;

    fn dpp(name: &str) -> f64 {
        Disk::built_in(name).unwrap().dpp()
    }

    #[test]
    fn lee_and_katz_give_the_table_of_childers_and_varki() {
        for (concurrency, table) in
            [(2.0, [14, 58, 164, 232, 328]), (4.0, [25, 100, 284, 401, 568])]
        {
            let units = [8.0, 128.0, 1024.0, 2048.0, 4096.0]
                .map(|size| lee_katz(dpp("ssa"), concurrency, size * 1024.0, 4) / 1024.0);
            assert_eq!(units.map(|unit| unit.round() as u32), table);
        }
    }

    #[test]
    fn half_the_performance_product_gives_chen_and_lees_units() {
        for (name, paper) in [("lightning", 18.0), ("elite3", 38.0), ("wren4", 20.0)] {
            let disk = Disk::built_in(name).unwrap();
            let unit = chen_lee_compromise(disk.using(disk.capacity).dpp(), None) / 1000.0;
            assert!((unit - paper).abs() < 1.0, "{unit} against {paper}");
        }
    }

    #[test]
    fn chen_and_lee_want_smaller_units_for_writes_and_larger_for_more_clients() {
        assert_eq!(chen_lee(33_000.0, 1.0, 1.0), 512.0);
        assert_eq!(chen_lee(33_000.0, 5.0, 1.0), 33_512.0);
        assert_eq!(chen_patterson(33_000.0, 5.0), 33_512.0);
        assert_eq!(chen_lee(33_000.0, 5.0, 0.0).round(), 7904.0);
        let compromises = [1.0, 0.0, 0.5].map(|reads| chen_lee_compromise(100.0, Some(reads)));
        assert_eq!(compromises.map(f64::round), [69.0, 18.0, 50.0]);
    }
}
