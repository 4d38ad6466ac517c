//! Seeded cases: an array, its disks and a load, each drawn at random.

use std::fmt;
use std::time::Duration;

use fastrand::Rng;
use serde::Serialize;

use crate::base::units::format_size;
use crate::base::{BLOCK64, GIB, KIB, MIB};
use crate::lab::workload::{Arrivals, Sizes, Workload};
use crate::model::disk::{BUILT_IN, Direction, Disk};
use crate::raid::{Geometry, GeometrySpec, Level};

/// What cases are drawn from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Suite {
    /// Levels 0, 10, 5 and 6 under random requests of one size
    Core,
    /// Also levels 50, 60 and the two-unit mirror, varying sizes, runs and think time
    Wide,
}

#[derive(Clone, Debug)]
pub struct Case {
    pub seed: u64,
    /// With a stripe unit that is drawn too, for advice to start from.
    pub geometry: Geometry,
    pub disk: Disk,
    pub workload: Workload,
    /// `None` for a bare array.
    pub cache_size: Option<u64>,
}

fn pick<T: Copy>(random: &mut Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())]
}

impl Case {
    pub fn draw(suite: Suite, seed: u64) -> Self {
        use Level::*;
        let random = &mut Rng::with_seed(seed.wrapping_mul(0x9e37_79b9_7f4a_7c15) ^ suite as u64);
        let levels = [Raid0, Raid10, Raid5, Raid6, Raid50, Raid60, TwoUnitMirror];
        let level = pick(random, if suite == Suite::Core { &levels[..4] } else { &levels });
        let geometry = loop {
            let spec = GeometrySpec::new(level, random.usize(4..=17), BLOCK64 << random.u32(..=8));
            if let Ok(geometry) = spec.build() {
                break geometry;
            }
        };
        let disk = Disk::built_in(pick(random, &BUILT_IN).0).expect("it is built in").unbuffered();
        let size = BLOCK64 << random.u32(..=9);
        let concurrency = 32f64.powf(random.f64()).round() as usize;
        let mix = f64::from(random.u8(2..=8)) / 10.0;
        let mut workload = Workload::closed(size, concurrency, pick(random, &[1.0, 0.0, mix]));
        (workload.alignment, workload.seed) = (random.bool().then_some(BLOCK64), seed);
        // Caches are smaller than the default, since a case must turn one over several times.
        let cache_size = random.bool().then(|| pick(random, &[16 * MIB, 32 * MIB]));
        if cache_size.is_some() {
            workload.span = pick(random, &[None, Some(GIB), Some(8 * GIB)]);
        }
        if suite == Suite::Wide {
            if random.bool() {
                (workload.sizes, workload.alignment) =
                    (Sizes::Exponential(size.clamp(8 * KIB, MIB)), None);
            }
            workload.run_count = pick(random, &[1, 1, 8, 64]);
            let thought = pick(random, &[0.0, 0.0, 1.0, 4.0])
                * disk.service_time(Direction::Read, size as f64);
            workload.arrivals =
                Arrivals::Closed { concurrency, think_time: Duration::from_secs_f64(thought) };
        }
        Self { seed, geometry, disk, workload, cache_size }
    }
}

impl fmt::Display for Case {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { geometry, disk, workload, .. } = self;
        let cache =
            self.cache_size.map_or("bare".into(), |size| format!("{} cache", format_size(size)));
        let alignment = format_size(workload.alignment());
        write!(
            out,
            "{} on {} x {}, {cache}; {workload}, aligned to {alignment}",
            geometry.level().title(),
            geometry.members(),
            disk.name
        )
    }
}
