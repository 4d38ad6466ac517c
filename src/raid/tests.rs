use std::collections::HashSet;
use std::ops::Range;
use std::slice::from_ref;

use super::*;

const UNIT: u64 = 16384;

fn geometry(level: Level, members: usize, layout: Option<Layout>) -> Geometry {
    GeometrySpec { layout, ..GeometrySpec::new(level, members, UNIT) }.build().unwrap()
}

fn every_geometry() -> impl Iterator<Item = Geometry> {
    let shapes = Level::ALL.into_iter().flat_map(|level| {
        level.layouts().iter().flat_map(move |&layout| (1..=9).map(move |n| (level, layout, n)))
    });
    shapes.flat_map(|(level, layout, members)| {
        [None, Some(5 * UNIT)].into_iter().filter_map(move |second_unit| {
            let spec = GeometrySpec::new(level, members, UNIT);
            GeometrySpec { layout: Some(layout), second_unit, ..spec }.build().ok()
        })
    })
}

fn picture(geometry: &Geometry, rows: u64) -> Vec<String> {
    let row = |row: u64| {
        let stripe = geometry.stripe_at(row * geometry.stripe_width());
        let mut cells = vec![String::new(); geometry.members()];
        for (role, place) in stripe.places.iter().enumerate() {
            cells[place.slot.index()] = match stripe.addresses.get(role) {
                Some(address) => (address / UNIT).to_string(),
                None => ["P", "Q"][role - stripe.data_units()].into(),
            };
        }
        cells.join(" ")
    };
    (0..rows).map(row).collect()
}

#[test]
fn parity_rotates_as_in_md() {
    let five = |layout| picture(&geometry(Level::Raid5, 4, Some(layout)), 3).join(" / ");
    assert_eq!(five(Layout::LeftSymmetric), "0 1 2 P / 4 5 P 3 / 8 P 6 7");
    assert_eq!(five(Layout::LeftAsymmetric), "0 1 2 P / 3 4 P 5 / 6 P 7 8");
    assert_eq!(five(Layout::RightSymmetric), "P 0 1 2 / 5 P 3 4 / 7 8 P 6");
    assert_eq!(five(Layout::RightAsymmetric), "P 0 1 2 / 3 P 4 5 / 6 7 P 8");
    assert_eq!(five(Layout::ParityFirst), "P 0 1 2 / P 3 4 5 / P 6 7 8");
    assert_eq!(five(Layout::ParityLast), "0 1 2 P / 3 4 5 P / 6 7 8 P");
    let six = |layout| picture(&geometry(Level::Raid6, 5, Some(layout)), 3).join(" / ");
    assert_eq!(six(Layout::LeftSymmetric), "Q 0 1 2 P / 3 4 5 P Q / 7 8 P Q 6");
    assert_eq!(six(Layout::LeftAsymmetric), "Q 0 1 2 P / 3 4 5 P Q / 6 7 P Q 8");
}

#[test]
fn no_two_units_share_a_place_and_all_fit_the_stated_depth() {
    for geometry in every_geometry() {
        let size = geometry.capacity(200 * UNIT);
        assert!(size > 0 && geometry.depth_below(size) <= 200 * UNIT, "{geometry}");
        let (mut places, mut bytes) = (HashSet::new(), 0);
        for stripe in geometry.stripes_in(from_ref(&(0..size))) {
            bytes += stripe.length * stripe.data_units() as u64;
            let (low, high) =
                (stripe.addresses.iter().min().unwrap(), stripe.addresses.iter().max().unwrap());
            assert!(!stripe.has_parity() || low / geometry.band() == high / geometry.band());
            for place in &stripe.places {
                assert!(places.insert((place.slot, place.offset)), "{geometry}");
                assert!(place.offset >= geometry.depth_from(*high), "{geometry}");
                assert!(
                    place.offset + stripe.length <= geometry.depth_below(low + 1),
                    "{geometry}"
                );
            }
        }
        assert_eq!(bytes, size, "{geometry}");
    }
}

#[test]
fn data_and_metadata_survive_every_loss_that_the_geometry_claims_to() {
    let spreads = |it| [Spread::for_logs(it), Spread::for_table(it)].map(|spread| (it, spread));
    for (geometry, spread) in every_geometry().flat_map(spreads) {
        let stripes = geometry.stripes_in(from_ref(&(0..geometry.capacity(80 * UNIT))));
        let chunks = 0..spread.capacity(7);
        let places: Vec<_> = chunks.clone().flat_map(|n| spread.places(n)).collect();
        let distinct: HashSet<_> = places.iter().map(|place| (place.slot, place.offset)).collect();
        assert!(distinct.len() == places.len() && places.iter().all(|place| place.offset < 7));
        for bits in 0..1u32 << geometry.members() {
            let missing: SlotSet =
                geometry.slots().filter(|slot| bits >> slot.0 & 1 == 1).collect();
            if !geometry.survives(missing) {
                assert!(bits.count_ones() as usize > geometry.tolerance(), "{geometry}");
                continue;
            }
            let health = Health::without(missing);
            assert!(stripes.iter().all(|stripe| stripe.recovery_roles(&health).is_ok()));
            let kept = |chunk| spread.places(chunk).any(|at| health.can_read(at.slot));
            assert!(chunks.clone().all(kept), "{geometry} without {bits:b}");
        }
    }
}

fn write(range: Range<u64>, missing: &[u8], at_hand: AtHand) -> (Method, usize, usize) {
    let health = Health::without(missing.iter().copied().map(Slot).collect());
    let plan = plan_write(&geometry(Level::Raid5, 5, None), &health, &[range], at_hand).unwrap();
    (plan.stripes[0].method, plan.reads().len(), plan.writes().len())
}

#[test]
fn the_cheapest_possible_write_method_is_chosen() {
    assert_eq!(write(0..4096, &[], None), (Method::ReadModifyWrite, 2, 2));
    assert_eq!(write(0..3 * UNIT, &[], None), (Method::ReconstructWrite, 1, 4));
    assert_eq!(write(0..8 * UNIT, &[], None), (Method::FullStripe, 0, 5));
    assert_eq!(write(0..4096, &[], Some(&|at| at >= UNIT)), (Method::ReconstructWrite, 0, 2));
    assert_eq!(write(0..4096, &[0], None), (Method::ReconstructWrite, 3, 1));
    assert_eq!(write(0..3 * UNIT, &[3], None), (Method::ReadModifyWrite, 4, 4));
    assert_eq!(write(0..4096, &[4], None), (Method::PlainWrite, 0, 1));
    assert_eq!(write(0..UNIT + 4096, &[1], None), (Method::RecoverWrite, 4, 2));
}

#[test]
fn mirror_reads_follow_load_and_position() {
    let reader = |loads: [Load; 2]| {
        let mirror = geometry(Level::Raid1, 2, None);
        let range = 8 * UNIT..12 * UNIT;
        let plan = plan_read(&mirror, &Health::default(), &[range], &|slot| loads[slot.index()]);
        let [read] = plan.unwrap().reads()[..] else { panic!("one access serves the request") };
        read.slot.0
    };
    let load = |queue, position| Load { queue, position };
    assert_eq!(reader([load(3, 0), load(0, 0)]), 1);
    assert_eq!(reader([load(0, 0), load(1, 8 * UNIT)]), 1);
    assert_eq!(reader([load(0, 0), load(4, 8 * UNIT)]), 0);
    assert_eq!(reader([load(0, 0), load(0, 7 * UNIT)]), 1);
}

#[test]
fn a_two_unit_mirror_spreads_a_read_only_while_idle() {
    let mirror = geometry(Level::TwoUnitMirror, 8, None);
    let accesses = |queue| {
        let range = 0..16 * UNIT;
        let plan =
            plan_read(&mirror, &Health::default(), &[range], &|_| Load { queue, position: 0 });
        plan.unwrap().reads().len()
    };
    assert_eq!((accesses(0), accesses(4)), (4, 1));
}
