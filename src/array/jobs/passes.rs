//! Planning a reshape's passes and steps. No I/O.
//!
//! A pass copies the data to a data area that starts a little lower or higher in the arena, from
//! the end at which the two areas lie apart. It therefore never overwrites what it has yet to
//! read, and needs no backup. When the slack is on the wrong side, a pass that changes nothing
//! but the offset comes first.

use std::ops::Range;

use crate::base::{BLOCK64, MIB};
use crate::format::{Areas, Pass, Shape};
use crate::raid::Geometry;

/// The distance, beyond the least that works, which lets a pass take steps of full size.
const HEADROOM: u64 = 64 * MIB;

/// How far apart two data areas must start for the lower never to reach the higher.
fn gap(low: &Geometry, high: &Geometry, size: u64) -> u64 {
    let drift = low.mean_depth(size).saturating_sub(high.mean_depth(size));
    (low.depth_step() + high.depth_step() + drift).next_multiple_of(MIB)
}

/// The least slack with which a pass between two geometries of equal capacity can run.
pub fn slack_needed(from: &Geometry, to: &Geometry) -> u64 {
    gap(from, to, 0) + to.depth_step().next_multiple_of(MIB)
}

/// The offsets at which a geometry's data area may start.
fn offsets(areas: &Areas, geometry: &Geometry, size: u64) -> Option<(u64, u64)> {
    let (arena, depth) = (areas.arena(), geometry.depth_below(size).max(areas.depth()));
    let highest = arena.end.checked_sub(depth)? / MIB * MIB;
    (highest >= arena.start).then_some((arena.start, highest))
}

fn upward(from: Shape, to: Shape) -> Pass {
    Pass { low: to, low_end: 0, high: from, high_start: 0, upward: true }
}

fn downward(from: Shape, to: Shape, size: u64) -> Pass {
    let end = |shape: Shape| size.next_multiple_of(shape.geometry.band());
    Pass { low: from, low_end: end(from), high: to, high_start: end(to), upward: false }
}

/// The passes that take `size` bytes from a shape to a geometry, if there is room for any.
pub fn route(areas: &Areas, size: u64, from: Shape, to: Geometry) -> Option<Vec<Pass>> {
    if from.geometry == to {
        return Some(Vec::new());
    }
    // Each option is a pass and its headroom.
    let options = |from: Shape, geometry: Geometry, all_the_way: bool| {
        let (lowest, highest) = offsets(areas, &geometry, size)?;
        let up = from
            .offset
            .checked_sub(gap(&geometry, &from.geometry, size))
            .filter(|&at| at >= lowest)
            .map(|nearest| {
                let offset = if all_the_way {
                    lowest
                } else {
                    nearest.saturating_sub(HEADROOM).clamp(lowest, highest)
                };
                (upward(from, Shape { geometry, offset }), nearest - offset)
            });
        let down = highest.checked_sub(from.offset + gap(&from.geometry, &geometry, size));
        Some([
            down.map(|headroom| {
                (downward(from, Shape { geometry, offset: highest }, size), headroom)
            }),
            up,
        ])
    };
    let mut routes: Vec<(Shape, Vec<Pass>)> = vec![(from, Vec::new())];
    for _ in 0..3 {
        for (from, passes) in &routes {
            let last = options(*from, to, false)?
                .into_iter()
                .flatten()
                .max_by_key(|(_, headroom)| HEADROOM.min(*headroom));
            if let Some((last, _)) = last {
                return Some(passes.iter().copied().chain([last]).collect());
            }
        }
        let shifted = routes.iter().flat_map(|(from, passes)| {
            let shifts = options(*from, from.geometry, true).into_iter().flatten().flatten();
            shifts.map(|(pass, _)| {
                (destination(&pass), passes.iter().copied().chain([pass]).collect())
            })
        });
        routes = shifted.collect();
    }
    None
}

pub fn destination(pass: &Pass) -> Shape {
    if pass.upward { pass.low } else { pass.high }
}

/// The addresses that a pass has yet to move.
pub fn remaining(pass: &Pass, size: u64) -> Range<u64> {
    if pass.upward { pass.low_end.min(size)..size } else { 0..pass.high_start.min(size) }
}

pub struct Move {
    /// Whole bands of the destination.
    pub range: Range<u64>,
    /// Whether anything is stored there. If not, only the pass's place changes.
    pub copies: bool,
    pub after: Pass,
}

/// The next step of an unfinished pass, given the nearest run of addresses in use, if any lies
/// within `reach`.
pub fn next_move(pass: &Pass, size: u64, in_use: Option<Range<u64>>, reach: u64) -> Move {
    let band = destination(pass).geometry.band();
    let (down_to, up_to) = (|at: u64| at / band * band, |at: u64| at.next_multiple_of(band));
    let (free, used) = match (pass.upward, in_use) {
        (true, Some(run)) => {
            (down_to(run.start).saturating_sub(pass.low_end), up_to(run.end) - pass.low_end)
        }
        (true, None) => (up_to(size.min(pass.low_end + reach)) - pass.low_end, 0),
        (false, Some(run)) => {
            (pass.high_start.saturating_sub(up_to(run.end)), pass.high_start - down_to(run.start))
        }
        (false, None) => (pass.high_start - down_to(pass.high_start.saturating_sub(reach)), 0),
    };
    let grown = |length: u64| match pass.upward {
        true => Pass { low_end: pass.low_end + length, ..*pass },
        false => Pass { high_start: pass.high_start - length, ..*pass },
    };
    let mut length = if free > 0 { free } else { used };
    // The copy must stay clear of the source as it is now, which a crash would go back to.
    while free == 0 && !grown(length).is_apart() {
        assert!(length > band.max(BLOCK64), "the gap leaves room for one band");
        length = down_to(length * 3 / 4).max(band);
    }
    let mut after = grown(length);
    let range = if pass.upward {
        let source = pass.high.geometry.band();
        after.high_start = if after.low_end >= size {
            size.next_multiple_of(source)
        } else {
            after.low_end / source * source
        };
        pass.low_end..after.low_end
    } else {
        after.low_end = after.high_start.next_multiple_of(pass.low.geometry.band());
        after.high_start..pass.high_start
    };
    Move { range, copies: free == 0, after }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::KIB;
    use crate::raid::{GeometrySpec, Level};

    #[test]
    fn every_route_runs_to_its_end_and_back_without_overlap() {
        let (mut rng, mut routed) = (fastrand::Rng::with_seed(1), 0);
        let areas = Areas::divide(96 * MIB, None).unwrap();
        let mut geometry = || loop {
            let unit = 4 * KIB * rng.choice([1, 3, 4, 16, 25, 256, 511]).unwrap();
            if let Ok(geometry) =
                GeometrySpec::new(rng.choice(Level::ALL).unwrap(), rng.usize(1..9), unit).build()
            {
                break geometry;
            }
        };
        for case in 0..600 {
            let (from, to) = (geometry(), geometry());
            let size = from.capacity(areas.depth()).min(to.capacity(areas.depth()));
            let from = Shape {
                geometry: from,
                offset: areas.arena().start + case % 3 * areas.slack / 2 / MIB * MIB,
            };
            for mut pass in route(&areas, size, from, to).into_iter().flatten() {
                routed += 1;
                for _there_and_back in 0..2 {
                    while let left = remaining(&pass, size)
                        && !left.is_empty()
                    {
                        let run = if pass.upward {
                            left.start..left.end.min(left.start + 5 * MIB)
                        } else {
                            left.end.saturating_sub(5 * MIB)..left.end
                        };
                        pass = next_move(&pass, size, Some(run), MIB).after;
                        assert!(
                            pass.is_apart() && pass.high_start.min(size) <= pass.low_end,
                            "{pass:?}"
                        );
                    }
                    pass.upward = !pass.upward;
                }
            }
        }
        assert!(routed > 400, "only {routed} passes were possible");
    }
}
