//! Where requests fall: a few addresses that stand for all those a class could use.

use std::ops::Range;

use crate::model::demand::Class;
use crate::raid::Geometry;

/// The stripe units that may be planned for one class with all of the load.
const EFFORT: f64 = 4096.0;
const MOST_SAMPLES: f64 = 32.0;

/// The nth of a sequence that fills 0 to 1 evenly.
fn spread(n: u64) -> f64 {
    (0.5 + n as f64 * 0.618_033_988_749_895).fract()
}

/// Requests of a class, each with the share of the class that it stands for.
///
/// What a request costs depends on its place in the stripe, and on whether it crosses one more
/// unit boundary than it must. Both are covered evenly, so that a few samples are nearly exact.
pub(super) fn requests(geometry: &Geometry, class: &Class) -> Vec<(f64, Range<u64>)> {
    let (unit, size, alignment) = (geometry.stripe_unit(), class.size, class.alignment);
    let effort = (EFFORT / (size / unit + 1) as f64).min(MOST_SAMPLES);
    let wanted = (effort * class.share.sqrt()).ceil().max(2.0) as u64;
    let cell = if unit.is_multiple_of(alignment) { unit } else { alignment };
    let width = geometry.stripe_width().max(geometry.band());
    let cycle = (1..=wanted * 2).find(|cells| (cells * cell).is_multiple_of(width));
    let count = cycle.map_or(wanted, |cycle| wanted.next_multiple_of(cycle));
    let start = |n: u64| {
        let anywhere = (spread(n) * 1021.0) as u64 + 64;
        cell * cycle.map_or(anywhere, |cycle| anywhere * cycle + n)
    };

    let places = cell / alignment;
    let fitting = ((unit - (size - 1) % unit - 1) / alignment + 1).min(places);
    let strata = [0..fitting, fitting..places].into_iter().filter(|stratum| !stratum.is_empty());
    let of_stratum = |stratum: Range<u64>| {
        let choices = (stratum.end - stratum.start) as f64;
        (0..count).map(move |n| {
            let place =
                stratum.start + (((n * 101 % count) as f64 + 0.5) / count as f64 * choices) as u64;
            let address = start(n) + place * alignment;
            (choices / (places * count) as f64, address..address + size)
        })
    };
    strata.flat_map(of_stratum).collect()
}
