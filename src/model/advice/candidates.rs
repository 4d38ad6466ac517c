//! The shapes that advice chooses among, and the few of them that are worth a replay.

use super::gain::Replayed;
use super::subject::Subject;
use super::verdict::TIE;
use crate::base::{BLOCK64, MIB};
use crate::model::demand::Demand;
use crate::model::predict::Predictor;
use crate::raid::{Geometry, GeometrySpec, Level, MAX_UNIT};

/// The most shapes of the present level that are replayed.
const MOST_REPLAYS: usize = 9;

/// The queueing model says where to start, and the replays where to go on.
pub struct Shortlist {
    /// The present level's shapes, by rising unit.
    ladder: Vec<Geometry>,
    /// The shapes to replay first, the present one leading.
    pub first: Vec<Geometry>,
}

impl Shortlist {
    /// `also` is a shape that must be among them.
    pub fn new(subject: &Subject, demand: &Demand, levels: bool, also: Option<Geometry>) -> Self {
        let (now, model) = (subject.geometry, Predictor::new(&subject.disk, demand));
        let baseline = model.predict(&now);
        // Of shapes that are about as fast, this takes the one with the smallest unit.
        let fastest = |shapes: &[Geometry]| {
            let speed = |shape| 1.0 + model.predict(shape).gain_over(&baseline);
            let speeds: Vec<_> = shapes.iter().map(speed).collect();
            let best = speeds.iter().copied().fold(0.0, f64::max);
            speeds.iter().position(|&it| it >= best * (1.0 - TIE)).map(|at| shapes[at])
        };
        let ladder_of = |level| {
            let rung = |mut variants: Vec<Geometry>| {
                variants.retain(|shape| subject.fits(shape));
                fastest(&variants)
            };
            shapes(&now, level, demand).into_iter().filter_map(rung).collect::<Vec<_>>()
        };
        let ladder = ladder_of(now.level());
        let up_to = |unit: u64| ladder.iter().rfind(|it| it.stripe_unit() <= unit).copied();
        // The model cannot see that the engine writes whole stripes without logging them.
        let writes = demand.classes.iter().filter(|class| class.write);
        let bulk = writes.max_by_key(|class| (class.share * class.size as f64) as u64);
        let whole = bulk.and_then(|class| up_to(class.size / now.data_units() as u64));
        let spread = [now.stripe_unit() / 4, now.stripe_unit() * 4].map(up_to);
        let others = Level::ALL.into_iter().filter(|&level| levels && level != now.level());
        let wanted = [Some(now), also, fastest(&ladder), whole].into_iter().chain(spread);
        let mut first = Vec::new();
        for shape in wanted.chain(others.map(|level| fastest(&ladder_of(level)))).flatten() {
            if !first.contains(&shape) {
                first.push(shape);
            }
        }
        Self { ladder, first }
    }

    /// The neighbours of the fastest so far that are still to be replayed.
    pub fn next(&self, done: &[(Geometry, Replayed)]) -> Vec<Geometry> {
        let (now, baseline) = &done[0];
        let alike = done.iter().filter(|(shape, _)| shape.level() == now.level());
        let gain = |it: &Replayed| it.prediction.gain_over(&baseline.prediction);
        let best = alike.clone().max_by(|a, b| gain(&a.1).total_cmp(&gain(&b.1)));
        let unit = best.map_or(now, |(shape, _)| shape).stripe_unit();
        let below = self.ladder.iter().rfind(|it| it.stripe_unit() < unit);
        let above = self.ladder.iter().find(|it| it.stripe_unit() > unit);
        let is_new = |shape: &Geometry| done.iter().all(|(other, _)| other != shape);
        let neighbours = [above, below].into_iter().flatten().copied().filter(is_new);
        neighbours.take(MOST_REPLAYS.saturating_sub(alike.count())).collect()
    }
}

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
fn shapes(now: &Geometry, level: Level, demand: &Demand) -> Vec<Vec<Geometry>> {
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
