use std::time::Duration;

use indicatif::ProgressBar;

use super::sample::{Entry, Sample};
use super::script::{Excerpts, Script};
use super::*;
use crate::base::{GIB, KIB, MIB};
use crate::cache::CacheSettings;
use crate::lab::trace::Record;
use crate::lab::workload::{Action, Arrivals, Load, Request, Workload};
use crate::model::advice::{Advice, Remedy, Verdict, command};
use crate::model::disk::Disk;
use crate::model::profile::Recorder;
use crate::raid::{Geometry, GeometrySpec, Level};

fn shape(level: Level, members: usize, unit: u64) -> Geometry {
    GeometrySpec::new(level, members, unit).build().unwrap()
}

fn inquiry(geometry: Geometry, cache: Option<u64>, workload: Workload) -> Inquiry {
    let disk = Disk::built_in(if cache.is_some() { "hdd" } else { "cheetah73" }).unwrap();
    let cache = cache.map(|size| CacheSettings { size, ..CacheSettings::default() });
    let (subject, engine) = described_array(geometry, disk.using(64 * GIB), cache);
    let evidence = Evidence::of(&Load::Synthetic(workload), subject.stored_bytes, 1200).unwrap();
    Inquiry::new(subject, engine, evidence)
}

fn advise(inquiry: &Inquiry) -> Advice {
    inquiry.answer(1, &ProgressBar::hidden()).unwrap().unwrap().advice
}

fn gauges(dirty_bytes: u64, checksum_misses: u64) -> Gauges {
    let geometry = shape(Level::Raid0, 4, 64 * KIB);
    Gauges { geometry, undisturbed: true, dirty_bytes, checksum_misses, processor: (0.0, 0.0) }
}

/// Reads of a block each, by when they were sent and done, in milliseconds.
fn sample(times: impl IntoIterator<Item = (f64, f64)>) -> Sample {
    let entry = |(index, (sent, done)): (u64, (f64, f64))| Entry {
        request: Request {
            action: Action::Read,
            offset: fastrand::Rng::with_seed(index).u64(..1 << 24) * 4096,
            length: 4096,
        },
        sent: sent / 1e3,
        done: done / 1e3,
    };
    Sample { entries: (0..).zip(times).map(entry).collect(), gauges: [gauges(0, 0); 2] }
}

#[test]
fn a_crowd_is_told_to_use_a_larger_unit_and_a_lone_client_a_smaller_one() {
    for (now, size, clients, units) in [
        (shape(Level::Raid5, 8, 16 * KIB), 256 * KIB, 32, 256 * KIB..=4 * MIB),
        (shape(Level::Raid0, 8, 4 * MIB), 2 * MIB, 1, 4 * KIB..=512 * KIB),
    ] {
        let advice = advise(&inquiry(now, None, Workload::closed(size, clients, 1.0)));
        assert_eq!(advice.verdict, Verdict::Change);
        assert!(
            units.contains(&advice.recommended.geometry.stripe_unit()),
            "{}",
            advice.headline()
        );
    }
}

#[test]
fn levels_with_two_units_are_advised_on_both() {
    for (level, flag) in [(Level::Raid50, "--outer-unit"), (Level::TwoUnitMirror, "--second-unit")]
    {
        let now = shape(level, 8, 4 * KIB);
        let advice = advise(&inquiry(now, None, Workload::closed(256 * KIB, 32, 1.0)));
        assert_eq!((advice.verdict, advice.recommended.geometry.level()), (Verdict::Change, level));
        let line = command(&now, &advice.recommended.geometry, Some("my tank"));
        assert!(line.starts_with("stripewise reshape --array 'my tank' --stripe-unit "), "{line}");
        assert!(line.contains(flag), "{line}");
    }
}

#[test]
fn an_open_load_that_is_kept_up_with_gains_in_response_time() {
    let open =
        Workload { arrivals: Arrivals::Open { rate: 2.0 }, ..Workload::closed(2 * MIB, 1, 1.0) };
    let advice = advise(&inquiry(shape(Level::Raid0, 8, 4 * MIB), None, open));
    assert!(advice.headline().contains("% faster responses (+"), "{}", advice.headline());
}

#[test]
fn an_array_that_falls_behind_an_open_load_is_told_of_a_unit_that_keeps_up() {
    let (now, closed) = (shape(Level::Raid5, 5, 16 * KIB), Workload::closed(256 * KIB, 64, 1.0));
    let most = advise(&inquiry(now, None, closed.clone())).present.prediction.requests_per_second;
    let open = Workload { arrivals: Arrivals::Open { rate: 1.3 * most }, ..closed };
    let advice = advise(&inquiry(now, None, open));
    assert!(!advice.present.prediction.keeps_up && advice.recommended.prediction.keeps_up);
    assert!(advice.headline().contains("% faster responses (+"), "{}", advice.headline());
    assert!(advice.headline().contains("falls behind"), "{}", advice.headline());
}

#[test]
fn a_load_of_reads_is_not_explained_by_the_engines_own_few_writes() {
    let now = shape(Level::Raid5, 5, 16 * KIB);
    let advice = advise(&inquiry(now, Some(2 * MIB), Workload::closed(256 * KIB, 32, 1.0)));
    assert!(!advice.reason().contains("writes"), "{}", advice.reason());
}

#[test]
fn a_stream_keeps_the_depth_that_it_showed_when_the_array_stalled() {
    let times = [(0.0, 9.0), (0.1, 9.0), (0.2, 9.0), (9.1, 10.0), (10.1, 11.0), (11.1, 12.0)];
    let mut stream = sample(times);
    let after = |sample: &Sample| sample.script().steps()[5].after;
    assert_eq!(after(&stream), 5);
    (0..).zip(&mut stream.entries).for_each(|(index, it)| it.request.offset = index * 4096);
    assert_eq!(after(&stream), 3);
}

#[test]
fn writes_that_are_each_flushed_are_told_of_a_journal_first() {
    let flushed = Workload { flush_every: 1, span: Some(GIB), ..Workload::closed(4 * KIB, 1, 0.0) };
    let advice = advise(&inquiry(shape(Level::Raid5, 5, 64 * KIB), Some(256 * MIB), flushed));
    assert!(advice.headline().starts_with("Flushes wait"), "{}", advice.headline());
}

#[test]
fn too_little_memory_for_data_or_for_checksums_is_named() {
    let reads = |span| Workload { span: Some(span), ..Workload::closed(4 * KIB, 8, 1.0) };
    let raid0 = shape(Level::Raid0, 4, 64 * KIB);
    let advice = advise(&inquiry(raid0, Some(2 * MIB), reads(16 * MIB)));
    assert_eq!(advice.problems[0].remedy, Remedy::Cache { size: 256 * MIB });

    let cold = inquiry(raid0, Some(2 * MIB), reads(240 * GIB));
    assert_eq!(advise(&cold).problems[0].remedy, Remedy::ChecksumMemory { size: 256 * MIB });
}

#[test]
fn a_sample_keeps_the_queue_depth_of_bursts_and_the_pauses_of_clients_that_think() {
    let waits = |sample: Sample| -> Vec<_> {
        let wait =
            |step: &script::Step| (step.after, step.pause.as_secs_f64().mul_add(1e3, 0.5) as u64);
        sample.script().steps().iter().map(wait).collect()
    };
    // Three clients are answered together, and come back one by one.
    let burst = [(0.0, 10.0), (0.1, 10.0), (0.2, 10.0), (10.1, 20.0), (10.2, 20.0), (10.3, 20.0)];
    assert_eq!(waits(sample(burst))[3..], [(1, 0), (2, 0), (3, 0)]);
    let thinker = [(0.0, 10.0), (15.0, 20.0), (27.0, 30.0)];
    assert_eq!(waits(sample(thinker)), [(0, 0), (1, 5), (2, 7)]);
    // One waits for both of those before it, as a flush would.
    let barrier = [(0.0, 10.0), (0.1, 20.0), (20.1, 30.0), (30.1, 40.0), (30.2, 40.0)];
    assert_eq!(waits(sample(barrier))[2..], [(2, 0), (2, 0), (3, 0)]);
}

#[test]
fn an_idle_night_counts_in_neither_the_measurement_nor_the_replay() {
    let night = sample([(0.0, 10.0), (3.6e7, 3.6e7 + 10.0)]);
    assert!((night.seconds() - 0.02).abs() < 1e-6);
    let Script::Steps { steps, idle } = night.script() else { panic!() };
    assert!(steps[1].pause.abs_diff(idle) < Duration::from_micros(1) && idle.as_secs() <= 120);
}

#[test]
fn the_sampler_is_bounded_and_starts_afresh_when_the_array_is_disturbed() {
    let mut sampler = Sampler::default();
    let mut send = |count: u32, length: u64, gauges: Gauges| {
        for _ in 0..count {
            let request = Request { action: Action::Write, offset: 0, length };
            let serial = sampler.arrive(request, 1.0, || gauges);
            sampler.finish(serial, 2.0);
        }
        sampler.sample(Duration::MAX).unwrap().entries.len() as u64
    };
    assert!((EFFORT * 9 / 10..=EFFORT).contains(&send(100_000, 4096, gauges(0, 0))));
    assert!(send(100_000, 4 * MIB, gauges(0, 0)) <= EFFORT / 16);
    assert!(send(100, 4096, Gauges { undisturbed: false, ..gauges(0, 0) }) <= 100);
}

#[test]
fn an_array_is_trusted_only_if_its_replay_is_as_fast_as_it_was() {
    let Inquiry { subject, engine, .. } =
        inquiry(gauges(0, 0).geometry, Some(2 * MIB), Workload::closed(4096, 1, 1.0));
    // Those members take about 6 ms for a read.
    for (each, why) in [(6.0, None), (20.0, Some("slower than")), (0.01, Some("for no member"))] {
        let sample = sample((0..400).map(|it| (f64::from(it) * each, f64::from(it + 1) * each)));
        let mut recorder = Recorder::default();
        for Entry { request, sent, done } in &sample.entries {
            let ticket =
                recorder.arrive(false, request.offset, 4096, Duration::from_secs_f64(*sent));
            recorder.finish(ticket, Duration::from_secs_f64(*done));
        }
        let (recent, engine) = (recorder.take(), engine.clone().unwrap());
        let seen = Observation {
            name: String::new(),
            subject: subject.clone(),
            engine,
            disk_is_assumed: false,
            long: recent.clone(),
            recent,
            sample: Some(sample),
            favourite: None,
        };
        let advice = advise(&seen.inquiry(None, EFFORT));
        assert_eq!(advice.trusted, why.is_none(), "{:?}", advice.check);
        assert!(why.is_none_or(|why| advice.reason().contains(why)), "{}", advice.reason());
    }
}

#[test]
fn excerpts_of_a_long_trace_come_from_all_of_it() {
    let mut excerpts = Excerpts::new(800);
    for offset in (0..100_000).map(|it| it * 4096) {
        let request = Request { action: Action::Read, offset, length: 512 };
        excerpts.add(Record { request, flush_first: false, device: 0, time: None, latency: None });
    }
    let source = crate::lab::trace::Source::new("trace".into(), Default::default());
    let replay = crate::lab::workload::Replay { source, concurrency: None, speed: 1.0 };
    let script = excerpts.script(&replay, GIB);
    assert!((400..=800).contains(&script.steps().len()));
    assert!(script.steps().last().unwrap().request.offset > 75_000 * 4096);
}
