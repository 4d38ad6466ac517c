use super::*;
use crate::base::{GIB, KIB};

fn requests(workload: &Workload, size: u64) -> Vec<Request> {
    let mut stream = Generator::new(workload, size, 512).unwrap().streams().next().unwrap();
    (0..40_000).map(|_| stream.request()).collect()
}

#[track_caller]
fn assert_mean(values: impl ExactSizeIterator<Item = f64>, expected: f64) {
    let mean = 1.0 / values.len() as f64 * values.sum::<f64>();
    assert!((mean / expected - 1.0).abs() < 0.02, "{mean} is not near {expected}");
}

#[test]
fn sizes_keep_their_mean_although_they_are_whole_and_positive() {
    let normal = |mean, deviation| Sizes::Normal { mean, deviation };
    for sizes in [
        Sizes::Exponential(KIB),
        Sizes::Exponential(4 * KIB),
        normal(4 * KIB, 4 * KIB),
        normal(100 * KIB, 0),
        normal(1500 * KIB, 1500 * KIB),
    ] {
        let workload = Workload { sizes, alignment: Some(KIB), ..Workload::closed(KIB, 1, 1.0) };
        let requests = requests(&workload, GIB);
        assert!(requests.iter().all(|at| at.length > 0 && (at.offset | at.length) % KIB == 0));
        assert_mean(requests.iter().map(|at| at.length as f64), sizes.mean() as f64);
    }
}

#[test]
fn runs_reads_and_hot_spots_come_in_the_shares_asked_for() {
    let hot_spot = Some("90/10".parse().unwrap());
    let workload =
        Workload { run_count: 4, random_count: 1, hot_spot, ..Workload::closed(8192, 1, 0.7) };
    let requests = requests(&workload, 100 * GIB);
    let follows = |pair: &[Request]| f64::from(pair[0].offset + 8192 == pair[1].offset);
    assert_mean(requests.windows(2).map(follows), 0.6);
    assert_mean(requests.iter().map(|at| f64::from(at.action == Action::Read)), 0.7);
    assert_mean(requests.iter().map(|at| f64::from(at.offset < 10 * GIB)), 0.9);
}

#[test]
fn requests_stay_inside_a_small_span() {
    let sizes = Sizes::Exponential(64 * KIB);
    let base = Workload::closed(KIB, 1, 0.5);
    let workload = Workload { sizes, run_count: 3, span: Some(100 * KIB), ..base };
    assert!(requests(&workload, GIB).iter().all(|at| at.offset + at.length <= 100 * KIB));
    assert!(Generator::new(&workload, 32 * KIB, 512).unwrap_err().contains("does not fit"));
}

#[test]
fn the_seed_alone_decides_the_requests() {
    let workload = Workload::closed(4096, 1, 0.5);
    assert_eq!(requests(&workload, GIB), requests(&workload, GIB));
    assert_ne!(requests(&workload, GIB), requests(&Workload { seed: 2, ..workload }, GIB));
}

#[test]
fn a_hot_spot_is_in_percentages_or_in_fractions() {
    for text in ["80/20", "0.8/0.2", "80%/20%", "80 : 20", "0.8/20%"] {
        assert_eq!(text.parse(), Ok(HotSpot { requests: 0.8, space: 0.2 }), "{text}");
    }
    assert_eq!("90/0.5".parse(), Ok(HotSpot { requests: 0.9, space: 0.005 }));
    for text in ["80", "100/20", "0/0.2", "-1/2", "nan/1"] {
        assert!(text.parse::<HotSpot>().is_err(), "{text}");
    }
}

fn job(options: &str) -> (Workload, Vec<String>) {
    fio_job::read(&format!("[job]\n{}", options.replace(' ', "\n")), None).unwrap()
}

#[test]
fn an_fio_job_is_the_load_that_it_describes() {
    let file = "; a database\n[global]\nioengine=libaio\ndirect=1\nsize=1g\nbs=4k\n\n[db]\n\
                rw=randrw\nrwmixwrite=25\nBS = 16K # pages\niodepth=8\nnumjobs=2\nfsync=4\n\
                random_distribution=zoned:90/10:10/90\n";
    let expected = Workload {
        depth: 8,
        flush_every: 4,
        span: Some(2 * GIB),
        hot_spot: Some(HotSpot { requests: 0.9, space: 0.1 }),
        ..Workload::closed(16 * KIB, 16, 0.75)
    };
    assert_eq!(fio_job::read(file, None), Ok((expected, Vec::new())));
    let stream = Workload { run_count: ENDLESS_RUN, ..Workload::closed(4096, 1, 1.0) };
    assert_eq!(job(""), (stream, Vec::new()));
    assert_eq!(job("rw=randwrite bs=4k,64k").0.sizes, Sizes::Fixed(64 * KIB));
    assert_eq!(job("rw=randread numjobs=2 filename=/x size=1g").0.span, Some(GIB));
}

#[test]
fn what_a_load_cannot_say_of_an_fio_job_draws_a_warning() {
    let warned = |options, phrase| {
        let (workload, warnings) = job(options);
        assert!(warnings.len() == 1 && warnings[0].contains(phrase), "{warnings:?}");
        workload
    };
    assert_eq!(warned("iodepth=32", "counts as 1").arrivals, Workload::closed(1, 1, 1.0).arrivals);
    assert_eq!(warned("bssplit=4k/75:36k/", "normal curve").sizes.mean(), 12 * KIB);
    let limited = warned("rw=randrw rate_iops=100 numjobs=2", "open load");
    assert_eq!(limited.arrivals, Arrivals::Open { rate: 400.0 });
    warned("random_distribution=zipf:1.2", "line 2: random_distribution=zipf:1.2 is left out");
}

#[test]
fn an_fio_job_that_is_no_load_is_refused_with_the_cause() {
    let two = "[a]\nrw=read\n[b]\nrw=write\n";
    assert_eq!(fio_job::read(two, Some("b")).unwrap().0.read_fraction, 0.0);
    assert!(fio_job::read(two, Some("c")).unwrap_err().contains("\"a\", \"b\""));
    for (text, cause) in [
        (two, "--fio-section"),
        ("[a]\n[b]\nstonewall", "take turns"),
        ("[global]\nbs=4k", "no job"),
        ("bs=4k", "line 1"),
        ("[a]\nbs=${BS}", "line 2: bs: \"${bs}\" has a variable"),
        ("[a]\nrw=trim", "line 2: rw"),
        ("[a]\nnumjobs=99999", "line 2: numjobs"),
        ("[a]\nbssplit=4k/80:8k/80", "add up to 100"),
        (&"[a]\n".repeat(300), "more than 256 jobs"),
    ] {
        let error = fio_job::read(text, None).unwrap_err();
        assert!(error.contains(cause), "{text:?} gave {error}");
    }
}

#[test]
fn an_fio_job_keeps_either_kind_of_sync_and_has_no_queue_while_it_thinks() {
    let read =
        |options: &str| fio_job::read(&format!("[a]\nrw=randwrite\n{options}"), None).unwrap();
    assert_eq!(read("fsync=4\nfdatasync=0").0.flush_every, 4);
    assert_eq!(read("fsync=8\nfdatasync=2").0.flush_every, 2);
    let (thinker, warnings) = read("ioengine=libaio\niodepth=8\nthinktime=10000");
    assert!(matches!(thinker.arrivals, Arrivals::Closed { concurrency: 1, .. }));
    assert_eq!(warnings, ["iodepth=8 counts as 1, as in fio with thinktime"]);
}
