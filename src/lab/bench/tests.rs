//! The probes run on modelled disks in virtual time, where the right answers are known.

use super::limit::Part;
use super::meter::{Flow, Meter, Traffic};
use super::*;
use crate::base::BLOCK;
use crate::lab::measurement::Measurement;
use crate::lab::simulate::disk::ModelledDisk;
use crate::lab::simulate::in_virtual_time;
use crate::lab::sweep::Point;
use crate::lab::workload::{Arrivals, Load, Workload};
use crate::member::Overlay;
use crate::member::sim::{Power, SimDisk};
use crate::model::disk::Direction::{Read, Write};
use crate::raid::{GeometrySpec, Level};

/// What each of two members does alone, and both at once, if they are one disk or two.
fn probe_pair(name: &str, one_disk: bool) -> (Speeds, BTreeMap<Probe, Together>) {
    let disk = Disk::built_in(name).unwrap();
    let duration = Duration::from_millis(if disk.is_rotational() { 10_000 } else { 100 });
    in_virtual_time(async move |timeline| {
        let new = || Rc::new(ModelledDisk::new(&timeline, "disk".into(), &disk, 0.0, None));
        let first = new();
        let second = if one_disk { first.clone() } else { new() };
        let noise = Rc::new(Noise::new());
        let mut subjects = [first, second].map(|member| Subject::new(member, noise.clone()));
        let clock = Box::new(move || timeline.clone());
        let stopwatch = Stopwatch { clock, duration, interrupted: Rc::default() };
        let speeds = subjects[0].alone(&stopwatch, true).await.unwrap();
        let mut together = BTreeMap::new();
        for probe in Probe::PEAKS {
            let sum = 2.0 * speeds[&probe].bytes_per_second;
            let all = probe::together(&stopwatch, &subjects, probe, sum).await.unwrap();
            together.insert(probe, Together { cpu: 0.0, ..all });
        }
        (speeds, together)
    })
}

#[test]
fn the_fitted_model_is_the_disk_that_was_measured() {
    for name in ["hdd", "cheetah73", "sata-ssd", "nvme"] {
        let real = Disk::built_in(name).unwrap();
        let fitted = fit::fit(&[&probe_pair(name, false).0], real.size(), String::new()).unwrap();
        assert_eq!(Disk::from_toml(&fitted.to_toml()).as_ref(), Ok(&fitted));
        assert_eq!(fitted.is_rotational(), real.is_rotational(), "{name}");
        let figures: [fn(&Disk) -> f64; 6] = [
            |disk| disk.positioning_time(Read),
            |disk| disk.positioning_time(Write),
            |disk| disk.transfer_rate(Read),
            |disk| disk.transfer_rate(Write),
            |disk| disk.queued_positioning_time(Read, 32.0),
            |disk| disk.revolution() + 1e-9,
        ];
        for (index, figure) in figures.into_iter().enumerate() {
            let ratio = figure(&fitted) / figure(&real);
            assert!((0.85..1.15).contains(&ratio), "{name}: figure {index}: {ratio}: {fitted:?}");
        }
    }
}

#[test]
fn each_plateau_is_traced_to_the_part_that_is_full() {
    let (speeds, apart) = probe_pair("sata-ssd", false);
    let (_, shared) = probe_pair("sata-ssd", true);
    assert!(apart.values().all(|all| !all.is_contended()));
    assert!(shared[&Probe::SequentialRead].is_contended());

    // For one second, each of two members reads this share of what it can alone.
    let limit = |together, share: f64, cpu: f64, socket: f64, arrivals| {
        let bytes = share * speeds[&Probe::SequentialRead].bytes_per_second;
        let reads = Flow { requests: bytes as u64 / MIB, jumps: 0, bytes: bytes as u64 };
        let machine = Machine { kernel: "", xor: 1e11, pq: 1e11, checksum: 1e11, socket };
        let point = Point {
            geometry: GeometrySpec::new(Level::Raid0, 2, MIB).build().unwrap(),
            load: Load::Synthetic(Workload { arrivals, ..Workload::closed(MIB, 1, 1.0) }),
            values: Vec::new(),
        };
        let run = Measurement { seconds: 1.0, bytes_per_second: 2.0 * bytes, ..Default::default() };
        let capacities = Capacities { members: vec![&speeds; 2], together, machine: &machine };
        capacities.limit(&point, &run, &[Traffic { reads, ..Traffic::default() }; 2], cpu).part
    };
    let closed = Arrivals::Closed { concurrency: 1, think_time: Duration::ZERO };
    assert_eq!(limit(&apart, 0.95, 0.2, 1e10, closed), Part::Members);
    assert_eq!(limit(&shared, 0.48, 0.2, 1e10, closed), Part::SharedPath);
    assert_eq!(limit(&apart, 0.48, 0.98, 1e10, closed), Part::Cpu);
    assert_eq!(limit(&apart, 0.95, 0.2, 1e8, closed), Part::Socket);
    assert_eq!(limit(&apart, 0.48, 0.2, 1e10, closed), Part::Latency);
    assert_eq!(limit(&apart, 0.48, 0.2, 1e10, Arrivals::Open { rate: 1.0 }), Part::Load);
}

#[test]
fn arrays_grow_through_the_widths_that_their_level_allows() {
    let widths = |level, members| widths(GeometrySpec::new(level, members, MIB)).values;
    assert_eq!(widths(Level::Raid6, 6), [4, 5, 6]);
    assert_eq!(widths(Level::Raid6, 24), [4, 5, 6, 8, 10, 13, 17, 22, 24]);
}

#[test]
fn the_meter_passes_on_a_durable_write_and_counts_it_once() {
    in_virtual_time(async |_| {
        let (disk, block) = (SimDisk::new("disk", MIB, &Power::new(0)), vec![7; BLOCK]);
        let meter = Meter::new(disk.open());
        meter.write_durably(0, &[block.clone().into()]).unwrap().await.unwrap();
        disk.lose_cache();
        assert_eq!(disk.peek(0, BLOCK), block);
        let writes = Flow { requests: 1, jumps: 0, bytes: BLOCK as u64 };
        assert_eq!(meter.take(), Traffic { writes, ..Traffic::default() });

        let declining = Meter::new(Overlay::over(disk.open()));
        assert!(declining.write_durably(0, &[block.into()]).is_none());
        assert_eq!(declining.take(), Traffic::default());
    });
}
