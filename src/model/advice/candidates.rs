//! The shapes that advice chooses among.

use crate::base::{BLOCK64, MIB};
use crate::model::demand::Demand;
use crate::raid::{Geometry, GeometrySpec, Level, MAX_UNIT};

/// The stripe units worth trying: powers of two from one block to 4 MiB, or beyond for larger
/// requests, and those that make the commonest request exactly one unit or one stripe.
pub fn units(geometry: &Geometry, demand: &Demand) -> Vec<u64> {
    let largest = demand.classes.iter().map(|class| class.size).max().unwrap_or(0);
    let most = (2 * largest).clamp(4 * MIB, MAX_UNIT);
    let doublings = (0..).map(|shift| BLOCK64 << shift);
    let mut units: Vec<_> = doublings.take_while(|&unit| unit <= most).collect();
    for class in &demand.classes {
        if class.share >= 0.25 && class.alignment.is_multiple_of(class.size) {
            let parts = [1, geometry.data_units() as u64].into_iter();
            let whole = parts.filter(|parts| class.size.is_multiple_of(parts * BLOCK64));
            units.extend(whole.map(|parts| class.size / parts).filter(|&unit| unit <= most));
        }
    }
    units.sort_unstable();
    units.dedup();
    units
}

/// The same array with another stripe unit. A second unit keeps its ratio to the first.
pub fn with_unit(geometry: &Geometry, stripe_unit: u64) -> Option<Geometry> {
    let scaled =
        |second: u64| (second * stripe_unit / geometry.stripe_unit()).next_multiple_of(BLOCK64);
    let second_unit = geometry.second_unit().map(scaled);
    let spec = GeometrySpec { stripe_unit, second_unit, ..geometry.spec() };
    spec.build().or(GeometrySpec { second_unit: None, ..spec }.build()).ok()
}

/// For each stripe unit, the shapes of `level` on the same members that have it. There are
/// several where the level has a second unit.
pub(super) fn shapes(now: &Geometry, level: Level, demand: &Demand) -> Vec<Vec<Geometry>> {
    let base = match level == now.level() {
        true => Ok(*now),
        false => {
            GeometrySpec::new(level, now.members(), now.stripe_unit().next_multiple_of(BLOCK64))
                .build()
        }
    };
    let Ok(base) = base else { return Vec::new() };
    if level == Level::Raid1 {
        return vec![vec![base]];
    }
    let variants = |stripe_unit: u64| {
        let width = stripe_unit * base.data_units() as u64;
        let seconds = match level {
            Level::Raid50 | Level::Raid60 => vec![Some(width), Some(4 * width)],
            Level::TwoUnitMirror => [1, 4, 16, 64].map(|times| Some(times * stripe_unit)).into(),
            _ => vec![None],
        };
        let build =
            |second_unit| GeometrySpec { stripe_unit, second_unit, ..base.spec() }.build().ok();
        seconds.into_iter().filter_map(build).collect()
    };
    units(&base, demand).into_iter().map(variants).collect()
}
