use super::*;
use crate::base::{KIB, MIB};
use crate::model::demand::Pace;
use crate::model::disk::BUILT_IN;
use crate::model::disk::Direction;
use crate::raid::{GeometrySpec, Layout};

fn bare(disk: &str, spec: GeometrySpec, demand: &Demand) -> Prediction {
    let disk = &Disk::built_in(disk).unwrap();
    Predictor::new(disk, demand).predict(&spec.build().unwrap())
}

fn near(found: f64, expected: f64, share: f64) {
    assert!((found / expected - 1.0).abs() <= share, "{found} is not near {expected}");
}

#[test]
fn small_reads_run_from_one_disks_speed_to_that_of_all() {
    let service = Disk::built_in("ssa").unwrap().service_time(Direction::Read, 4096.0);
    let spec = GeometrySpec::new(Level::Raid0, 8, 64 * KIB);
    for (clients, disks) in [(1, 1.0), (4000, 8.0)] {
        let found = bare("ssa", spec, &Demand::random(4 * KIB, clients, 1.0));
        near(found.requests_per_second, disks / service, 0.01);
    }
}

#[test]
fn member_accesses_are_the_planners() {
    for (level, size, reads, writes) in [
        (Level::Raid10, 4 * KIB, 0.0, 2.0),
        (Level::Raid5, 4 * KIB, 2.0, 2.0),
        (Level::Raid6, 4 * KIB, 3.0, 3.0),
        (Level::Raid5, 9 * 64 * KIB, 0.0, 10.0),
    ] {
        let found =
            bare("hdd", GeometrySpec::new(level, 10, 64 * KIB), &Demand::random(size, 4, 0.0));
        assert_eq!(
            [found.member_reads, found.member_writes].map(|count| (count * 1e6).round() / 1e6),
            [reads, writes]
        );
    }
}

#[test]
fn the_chance_of_crossing_a_unit_boundary_is_exact() {
    let mut demand = Demand::random(64 * KIB, 1, 1.0);
    demand.classes[0].alignment = 4 * KIB;
    let found = bare("hdd", GeometrySpec::new(Level::Raid0, 4, MIB), &demand);
    near(found.member_reads, 1.0 + 15.0 / 256.0, 1e-9);
}

#[test]
fn parity_that_does_not_rotate_is_the_bottleneck_of_small_writes() {
    let (spec, demand) =
        (GeometrySpec::new(Level::Raid5, 8, 64 * KIB), Demand::random(4 * KIB, 256, 0.0));
    let fixed = bare("ssa", GeometrySpec { layout: Some(Layout::ParityLast), ..spec }, &demand);
    near(bare("ssa", spec, &demand).gain_over(&fixed) + 1.0, 4.0, 0.1);
}

#[test]
fn an_open_load_is_an_m_g_1_queue_until_it_overloads_the_disk() {
    let (disk, spec) =
        (Disk::built_in("ssa").unwrap(), GeometrySpec::new(Level::Raid0, 1, 64 * KIB));
    let service = disk.service_time(Direction::Read, 4096.0);
    let at = |busy: f64| {
        bare(
            "ssa",
            spec,
            &Demand {
                pace: Pace::Open { rate: busy / service },
                ..Demand::random(4 * KIB, 1, 1.0)
            },
        )
    };
    let wait = (service + disk.positioning_variance(Direction::Read) / service) / 2.0;
    near(at(0.5).response_time, service + wait, 0.03);
    assert!(at(0.5).keeps_up && !at(2.0).keeps_up);
    near(at(2.0).requests_per_second, 1.0 / service, 0.01);
}

#[test]
fn every_level_on_every_disk_has_a_sane_prediction_under_any_load() {
    let mut random = fastrand::Rng::with_seed(1);
    for ((name, _), level) in
        BUILT_IN.into_iter().flat_map(|disk| Level::ALL.map(|level| (disk, level)))
    {
        for _ in 0..2 {
            let mut demand = Demand::random(
                512 << random.u32(..15),
                1 << random.u32(..12),
                random.f64().round(),
            );
            demand.sequential = [0.0, 0.5, 1.0][random.usize(..3)];
            demand.span = random.bool().then(|| 1 << random.u32(..50));
            let geometry = GeometrySpec::new(level, 8, 4096 << random.u32(..12)).build().unwrap();
            let disk = &Disk::built_in(name).unwrap();
            let found = Predictor::new(disk, &demand).predict(&geometry);
            let figures = [found.bytes_per_second, found.response_time, found.in_flight];
            assert!(
                figures.iter().all(|at| at.is_finite() && *at > 0.0),
                "{geometry} {demand:?} {found:?}"
            );
        }
    }
}

#[test]
fn members_that_always_work_together_wait_as_one() {
    // Halves of aligned requests pair 14 members off for good, but not 13.
    let gain_of_halves = |members| {
        let demand = Demand::random(64 * KIB, 8, 1.0);
        let [halves, whole] = [32 * KIB, 64 * KIB]
            .map(|unit| bare("wren4", GeometrySpec::new(Level::Raid5, members, unit), &demand));
        halves.gain_over(&whole)
    };
    assert!(gain_of_halves(14) > gain_of_halves(13) + 0.08);
}
