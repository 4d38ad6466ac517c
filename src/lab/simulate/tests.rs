use std::time::Duration;

use super::*;
use crate::base::{GIB, KIB, MIB};
use crate::model::disk::Direction;
use crate::raid::{GeometrySpec, Level, Slot};

fn bare(level: Level, members: usize, disk: &str, workload: Workload) -> Simulation {
    let geometry = GeometrySpec::new(level, members, 64 * KIB).build().unwrap();
    Simulation::new(geometry, Disk::built_in(disk).unwrap(), Load::Synthetic(workload), None)
}

fn cached(level: Level, members: usize, disk: &str, workload: Workload) -> Simulation {
    let cache = Some(CacheSettings { size: 16 * MIB, ..CacheSettings::default() });
    Simulation { cache, ..bare(level, members, disk, workload) }
}

fn rate(simulation: &Simulation) -> f64 {
    simulation.run().unwrap().measurement.requests_per_second
}

#[track_caller]
fn assert_near(ours: f64, expected: f64, tolerance: f64) {
    assert!((ours / expected - 1.0).abs() <= tolerance, "{ours} is not near {expected}");
}

#[test]
fn one_client_waits_one_service_time_even_below_a_millisecond() {
    for name in ["lightning", "hdd", "nvme"] {
        let simulation = bare(Level::Raid0, 4, name, Workload::closed(4096, 1, 1.0));
        let Outcome { measurement, utilisation } = simulation.run().unwrap();
        let expected = simulation.disk.service_time(Direction::Read, 4096.0);
        assert_near(measurement.latency.mean, expected, 0.02);
        assert_near(measurement.requests_per_second, 1.0 / expected, 0.02);
        assert_near(utilisation.iter().sum(), 1.0 / simulation.disk.parallelism() as f64, 0.02);
    }
}

#[test]
fn an_open_load_queues_as_pollaczek_and_khinchine_say() {
    let disk = Disk::built_in("ssa").unwrap();
    let service = disk.service_time(Direction::Read, 4096.0);
    let offered = |load: f64| {
        let arrivals = Arrivals::Open { rate: load / service };
        let workload = Workload { arrivals, ..Workload::closed(4096, 1, 1.0) };
        bare(Level::Raid0, 1, "ssa", workload).run().unwrap().measurement
    };
    let second_moment = service * service + disk.positioning_variance(Direction::Read);
    let half = offered(0.5);
    assert_near(half.latency.mean, service + second_moment / service / 2.0, 0.05);
    assert!(!half.overloaded && offered(1.2).overloaded);
}

#[test]
fn thinking_clients_obey_the_response_time_law() {
    let arrivals = Arrivals::Closed { concurrency: 6, think_time: Duration::from_millis(40) };
    let workload = Workload { arrivals, ..Workload::closed(8192, 1, 0.5) };
    let measurement = bare(Level::Raid10, 4, "ssa", workload).run().unwrap().measurement;
    assert_near(measurement.requests_per_second * (measurement.latency.mean + 0.04), 6.0, 0.03);
}

#[test]
fn small_writes_cost_what_each_level_is_known_to() {
    let writes = |level| rate(&bare(level, 6, "sata-ssd", Workload::closed(512, 512, 0.0)));
    let (read, write) = (0.09, 0.05);
    assert_near(writes(Level::Raid10) / writes(Level::Raid0), 0.5, 0.05);
    assert_near(writes(Level::Raid5) / writes(Level::Raid0), write / (2.0 * (read + write)), 0.05);
    assert_near(writes(Level::Raid6) / writes(Level::Raid0), write / (3.0 * (read + write)), 0.05);
}

#[test]
fn a_failed_member_rests_while_the_others_work_harder() {
    for build in [bare, cached] {
        let mut healthy = build(Level::Raid5, 5, "lightning", Workload::closed(4096, 20, 1.0));
        healthy.length = Length::Requests(2000);
        let degraded = Simulation { failed: SlotSet::EMPTY.with(Slot(2)), ..healthy.clone() };
        assert_eq!(degraded.run().unwrap().utilisation[2], 0.0);
        assert!(rate(&degraded) < 0.7 * rate(&healthy));
    }
}

#[test]
fn the_seed_alone_decides_the_outcome() {
    for build in [bare, cached] {
        let run = |seed| {
            let workload = Workload { seed, span: Some(GIB), ..Workload::closed(16 * KIB, 8, 0.5) };
            let simulation = build(Level::Raid6, 6, "hdd", workload);
            Simulation { length: Length::Requests(1500), ..simulation }.run().unwrap()
        };
        let first = run(1);
        assert_eq!(first, run(1));
        assert_ne!(first, run(2));
    }
}

#[test]
fn a_cache_is_measured_only_once_it_is_steady() {
    let writes = cached(Level::Raid5, 4, "cheetah73", Workload::closed(16 * KIB, 8, 0.0));
    let longer = Simulation { length: Length::Requests(30_000), ..writes.clone() };
    assert_near(rate(&writes), rate(&longer), 0.05);

    let hot = Workload { span: Some(4 * MIB), ..Workload::closed(4096, 2, 1.0) };
    let outcome = cached(Level::Raid5, 4, "cheetah73", hot).run().unwrap();
    assert!(outcome.measurement.latency.p90 < 1e-4, "reads that fit in the cache are hits");
}

#[test]
fn writers_reach_the_log_one_at_a_time() {
    let latency = |clients| {
        let writes = cached(Level::Raid0, 16, "nvme", Workload::closed(4096, clients, 0.0));
        let setup = Setup { processor_slowness: 0.0, ..Setup::default() };
        Simulation { length: Length::Requests(500), setup, ..writes }
            .run()
            .unwrap()
            .measurement
            .latency
            .p50
    };
    assert_near(latency(2), 2.0 * latency(1), 0.1);
}

#[test]
fn members_that_share_a_disk_share_its_arm() {
    let apart = bare(Level::Raid0, 4, "ssa", Workload::closed(4096, 400, 1.0));
    let setup = Setup { shared: vec![vec![0, 2], vec![1, 3]], ..Setup::default() };
    assert_near(rate(&Simulation { setup, ..apart.clone() }), rate(&apart) / 2.0, 0.05);
}

#[test]
fn fast_members_leave_the_processor_as_the_limit() {
    let mut reads = cached(Level::Raid0, 8, "nvme", Workload::closed(4096, 256, 1.0));
    reads.setup.table_in_memory = 1.0;
    assert_near(rate(&reads), 0.5 / nominal_cost(4096), 0.05);
}

#[test]
fn a_load_that_hardly_writes_does_not_wait_for_the_cache_to_fill() {
    let mut rare = cached(Level::Raid5, 4, "nvme", Workload::closed(256 * KIB, 4, 0.999));
    rare.cache = Some(CacheSettings { size: 2 * MIB, ..CacheSettings::default() });
    assert!(rare.run().unwrap().measurement.tally.requests <= 10_000);
}

#[test]
fn writes_pay_for_their_pages_of_checksums() {
    let Simulation { geometry, disk, cache, failed, .. } =
        cached(Level::Raid0, 4, "sata-ssd", Workload::closed(4096, 1, 0.0));
    let written = in_virtual_time(async move |timeline| {
        use crate::lab::driver::Target;
        use crate::lab::workload::{Action, Request};
        let rig = Rig::new(&timeline, geometry, &disk, cache.as_ref(), failed).await.unwrap();
        for offset in (0..1000).map(|n| n * GIB) {
            rig.perform(Request { action: Action::Write, offset, length: 4096 }).await.unwrap();
        }
        rig.volume().unwrap().drain().await.unwrap();
        timeline.sleep_until(timeline.now() + Duration::from_secs(10)).await;
        rig.volume().unwrap().status().member_written_bytes_per_client_byte.unwrap()
    });
    // Two copies of a frame of two blocks, the block itself, and two copies of its page.
    assert!(written >= 7.0, "{written}");
}
