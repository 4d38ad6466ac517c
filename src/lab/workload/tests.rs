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
