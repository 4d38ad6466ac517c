use super::*;
use crate::base::KIB;
use crate::cache::CacheSettings;
use crate::lab::driver::Target;
use crate::lab::simulate::{Rig, in_virtual_time};
use crate::lab::workload::{Action, Request};
use crate::model::disk::Disk;
use crate::raid::{GeometrySpec, Level, Slot};

fn explain(
    level: Level,
    members: usize,
    failed: &[u8],
    request: (Direction, Range<u64>),
) -> Explanation {
    let geometry = GeometrySpec::new(level, members, 64 * KIB).build().unwrap();
    Explanation::new(geometry, true, failed.iter().copied().map(Slot).collect(), Some(request))
        .unwrap()
}

fn formulas(explanation: Explanation) -> Vec<String> {
    super::formulas(&explanation.scenario, &explanation.scenario.plan.stripes[0])
}

#[test]
fn each_method_shows_its_own_arithmetic() {
    let (write, read) = (|kib| (Direction::Write, 0..kib * KIB), (Direction::Read, 0..KIB));
    assert_eq!(formulas(explain(Level::Raid5, 5, &[], write(4))), ["P0* = P0 ⊕ (D0 ⊕ D0*)"]);
    assert_eq!(formulas(explain(Level::Raid5, 5, &[], write(192))), ["P0* = D0* ⊕ D1* ⊕ D2* ⊕ D3"]);
    assert_eq!(
        formulas(explain(Level::Raid6, 4, &[], write(128))),
        ["P0* = D0* ⊕ D1*", "Q0* = g⁰·D0* ⊕ g¹·D1*"]
    );
    assert_eq!(formulas(explain(Level::Raid5, 3, &[0], read.clone())), ["D0 = P0 ⊕ D1"]);
    assert_eq!(formulas(explain(Level::Raid6, 4, &[1, 3], read.clone())), ["g⁰·D0 = Q0 ⊕ g¹·D1"]);
    assert_eq!(
        formulas(explain(Level::Raid6, 4, &[1, 2], read)),
        ["D0 ⊕ D1 = P0", "g⁰·D0 ⊕ g¹·D1 = Q0"]
    );
    assert!(formulas(explain(Level::Raid10, 4, &[], write(4))).is_empty());
}

#[test]
fn the_picture_carries_values_that_add_up() {
    let explanation = explain(Level::Raid6, 7, &[], (Direction::Write, 64 * KIB..68 * KIB));
    let picture = flow::picture(&explanation.scenario, &[]);
    let sum = |tally: &picture::Tally| {
        let (name, total) = tally.total.clone().unwrap();
        assert_eq!(tally.terms.iter().fold(0, |sum, term| sum ^ term.1), total);
        (name, picture::bits(total))
    };
    let [(p_name, p), (q_name, q)] = [0, 1].map(|at| sum(&picture.tallies[at]));
    assert_eq!([p_name, q_name], ["P0*", "Q0*"]);
    // The sums fold the change in, and the arrows carry parity that was computed afresh.
    let written = |slot: usize| picture.disks[slot].write.clone();
    assert_eq!([written(6), written(0), written(1)], [Some(p), Some(q), None]);
    assert_eq!(picture.disks.iter().filter(|disk| disk.read.is_some()).count(), 3);
}

#[test]
fn every_unit_is_drawn_where_the_layout_puts_it() {
    let mut rng = fastrand::Rng::with_seed(3);
    let mut drawn = 0;
    for _ in 0..600 {
        let level = rng.choice(Level::ALL).unwrap();
        let mut spec = GeometrySpec::new(level, rng.usize(1..=18), 4096 * rng.u64(1..6));
        spec.layout = rng.choice(level.layouts()).copied();
        if level.is_nested() || level == Level::TwoUnitMirror {
            spec.second_unit = Some(spec.stripe_unit * rng.u64(1..9));
        }
        let Ok(geometry) = spec.build() else { continue };
        let (start, direction) =
            (rng.u64(..1 << 30), rng.choice([Direction::Read, Direction::Write]));
        let request = direction.zip(rng.bool().then(|| start..start + rng.u64(1..1 << 20)));
        let failed =
            (0..geometry.tolerance().min(rng.usize(..3))).map(|at| Slot(at as u8)).collect();
        let explanation = Explanation::new(geometry, rng.bool(), failed, request).unwrap();
        for row in grids(&explanation.scenario).iter().flat_map(|grid| grid.rows.iter().flatten()) {
            for unit in row.cells.iter().map(|cell| &cell.unit) {
                assert_eq!(unit.offset, row.offset, "{geometry}");
                let Some(address) = unit.address else { continue };
                let stripe = geometry.stripe_at(address);
                let (role, column) = stripe.locate(address).unwrap();
                let copies =
                    if stripe.has_parity() { role..role + 1 } else { 0..stripe.places.len() };
                let here = |at: &crate::raid::Place| {
                    (at.slot, at.offset + column) == (unit.slot, unit.offset)
                };
                assert!(stripe.places[copies].iter().any(here), "{geometry}: {unit:?}");
                drawn += 1;
            }
        }
        assert!(
            explanation.to_text().lines().count() < 400
                && explanation.to_svg().ends_with("</svg>\n")
        );
    }
    assert!(drawn > 5000);
}

#[test]
fn the_steps_send_direct_what_the_engine_does() {
    in_virtual_time(async |timeline| {
        let (disk, cache) = (Disk::built_in("lightning").unwrap(), CacheSettings::default());
        for (level, members, unit) in
            [(Level::Raid5, 3, 8), (Level::Raid10, 4, 64), (Level::Raid5, 4, 16384)]
        {
            let geometry = GeometrySpec::new(level, members, unit * KIB).build().unwrap();
            let rig =
                Rig::new(&timeline, geometry, &disk, Some(&cache), SlotSet::EMPTY).await.unwrap();
            let direct = || rig.volume().unwrap().status().cache.direct_bytes;
            let band = geometry.band();
            let writes =
                [(0, 16 * KIB), (0, 32 * KIB), (512, 32 * KIB), (4096, 100 * KIB), (0, band)];
            for (index, (start, length)) in (0..).zip(writes) {
                let (offset, before) = (index * 48 * 1024 * KIB + start, direct());
                rig.perform(Request { action: Action::Write, offset, length }).await.unwrap();
                let request = Some((Direction::Write, offset..offset + length));
                let explanation =
                    Explanation::new(geometry, false, SlotSet::EMPTY, request).unwrap();
                assert_eq!(
                    super::log_steps::direct_bytes(&explanation.scenario),
                    direct() - before,
                    "{geometry}: {length} at {offset}"
                );
            }
        }
    });
}
