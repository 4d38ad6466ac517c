//! The commands that make a filesystem fit an array. Linux's NBD driver has no way to be told the
//! stripe geometry, nor a physical block size above the logical one.

use crate::base::{BLOCK64, KIB};
use crate::daemon::status::ArrayReport;
use crate::raid::Geometry;

/// Lines to append to a result. An array that holds data gets none, lest they be pasted.
pub fn advice(report: &ArrayReport, device: &str) -> Option<String> {
    let is_blank = report.array().allocated_bytes == 0 && report.volume.cache.dirty_bytes == 0;
    let [ext4, xfs] = commands(&report.array().geometry);
    is_blank
        .then(|| format!("\n\nMake a filesystem with one of:\n  {ext4} {device}\n  {xfs} {device}"))
}

fn commands(geometry: &Geometry) -> [String; 2] {
    let (mut ext4, mut xfs) =
        (format!("mkfs.ext4 -b {BLOCK64}"), format!("mkfs.xfs -s size={BLOCK64}"));
    let (unit, units) = (geometry.stripe_unit(), geometry.data_units() as u64);
    if units > 1 {
        let stride = unit / BLOCK64;
        ext4 += &format!(" -E stride={stride},stripe_width={}", stride * units);
        xfs += &format!(" -d su={}k,sw={units}", unit / KIB);
    }
    [ext4, xfs]
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::raid::{GeometrySpec, Level};

    #[test]
    fn the_width_counts_the_data_of_one_stripe_and_a_mirror_has_none() {
        for (level, members, ext4, xfs) in [
            (Level::Raid6, 5, " -E stride=16,stripe_width=48", " -d su=64k,sw=3"),
            (Level::Raid10, 4, " -E stride=16,stripe_width=32", " -d su=64k,sw=2"),
            (Level::Raid50, 8, " -E stride=16,stripe_width=48", " -d su=64k,sw=3"),
            (Level::Raid1, 3, "", ""),
        ] {
            let geometry = GeometrySpec::new(level, members, 64 * KIB).build().unwrap();
            let expected =
                [format!("mkfs.ext4 -b 4096{ext4}"), format!("mkfs.xfs -s size=4096{xfs}")];
            assert_eq!(commands(&geometry), expected);
        }
    }
}
