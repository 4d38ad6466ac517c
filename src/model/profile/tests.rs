use std::collections::VecDeque;
use std::time::Duration;

use super::*;
use crate::base::{GIB, KIB, MIB};

const MS: Duration = Duration::from_millis(1);

/// Records (write, address, length) from `clients` that take turns: one arrives every `gap`, and
/// each is answered `think` before its client comes again.
fn record(
    clients: u32,
    gap: Duration,
    think: Duration,
    requests: impl Iterator<Item = (bool, u64, u64)>,
) -> Tally {
    let mut recorder = Recorder::default();
    let mut waiting = VecDeque::new();
    let mut now = Duration::ZERO;
    for (write, address, length) in requests {
        while waiting.front().is_some_and(|&(done, _)| done <= now) {
            let (done, ticket) = waiting.pop_front().unwrap();
            recorder.finish(ticket, done);
        }
        let ticket = recorder.arrive(write, address, length, now);
        waiting.push_back((now + gap * clients - think, ticket));
        now += gap;
    }
    let tally = recorder.take();
    recorder.with_open_watches(&tally)
}

fn random(size: u64, alignment: u64, span: u64) -> impl Iterator<Item = (bool, u64, u64)> {
    let mut random = fastrand::Rng::with_seed(1);
    (0..).map(move |_| (random.f64() < 0.3, random.u64(..span / alignment) * alignment, size))
}

fn near(found: f64, expected: f64, within: f64) {
    assert!((found - expected).abs() <= within, "{found} is not within {within} of {expected}");
}

#[test]
fn a_random_load_is_described_as_it_was_made() {
    for gap in [MS, MS / 100] {
        let tally = record(8, gap, gap / 2, random(64 * KIB, 4 * KIB, 100 * GIB).take(20_000));
        let summary = tally.summary();
        assert_eq!((summary.requests, summary.bytes), (20_000, 20_000 * 64 * KIB));
        assert_eq!((summary.pattern, summary.concurrency), (Pattern::Random, 8));
        assert!(summary.sizes.iter().all(|at| (at.size, at.alignment) == (64 * KIB, 4 * KIB)));
        near(summary.read_fraction, 0.7, 0.01);
        near(summary.arrival_rate * gap.as_secs_f64(), 1.0, 0.01);
        near(summary.think_time / gap.as_secs_f64(), 0.5, 0.02);
        near(tally.demand().unwrap().span.unwrap() as f64 / GIB as f64, 100.0, 2.0);
    }
}

#[test]
fn alignment_is_found_whether_or_not_it_is_a_power_of_two() {
    for (size, alignment) in [(MIB, MIB), (8 * KIB, 512), (192 * KIB, 192 * KIB), (4 * KIB, MIB)] {
        let tally = record(1, MS, Duration::ZERO, random(size, alignment, 100 * GIB).take(2000));
        assert!(tally.summary().sizes.iter().all(|class| class.alignment == alignment), "{size}");
    }
}

#[test]
fn interleaved_runs_are_followed_and_measured() {
    let address = |n: u64| n % 4 * GIB + n / 64 * 7 * MIB + n / 4 % 16 * 8 * KIB;
    let tally = record(4, MS, Duration::ZERO, (0..6400).map(|n| (false, address(n), 8 * KIB)));
    assert_eq!(tally.summary().pattern, Pattern::Sequential);
    near(tally.summary().run_count, 16.0, 1.5);
    near(tally.demand().unwrap().streams, 4.0, 0.5);
}

#[test]
fn strides_and_mixtures_are_told_from_runs() {
    let pattern = |address: &dyn Fn(u64) -> u64| {
        let requests = (0..1000).map(|n| (false, address(n), 4 * KIB));
        record(1, MS, Duration::ZERO, requests).summary().pattern
    };
    assert_eq!(pattern(&|n| n * MIB), Pattern::Strided);
    assert_eq!(pattern(&|n| GIB - n * 4 * KIB), Pattern::Strided);
    assert_eq!(pattern(&|n| if n % 2 == 0 { n * 2 * KIB } else { n * n * MIB }), Pattern::Mixed);
}

#[test]
fn re_reference_distances_are_those_of_an_even_load() {
    for span in [32 * MIB, 256 * MIB, 100 * GIB] {
        let tally = record(1, MS, Duration::ZERO, random(16 * KIB, 16 * KIB, span).take(100_000));
        let found = tally.summary().re_references[2];
        near(found.share, 1.0 - (-(found.within_bytes as f64) / span as f64).exp(), 0.05);
    }
}

#[test]
fn idle_time_is_not_think_time() {
    let mut recorder = Recorder::default();
    for now in (0..200).map(|n| MS * n + Duration::from_secs(3600) * (n / 100)) {
        let ticket = recorder.arrive(false, 0, 4096, now);
        recorder.finish(ticket, now + MS);
    }
    near(recorder.take().summary().arrival_rate, 1000.0, 20.0);
}

#[test]
fn the_recent_window_follows_a_change_that_the_long_one_only_notes() {
    let mut profile = Profile::default();
    for (size, minutes) in [(4 * KIB, 600), (MIB, 20)] {
        let minute = record(1, 100 * MS, Duration::ZERO, random(size, size, GIB).take(600));
        (0..minutes).for_each(|_| profile.absorb(&minute, 120.0));
    }
    assert!(profile.recent.summary().mean_size > 0.99 * MIB as f64);
    assert!(profile.long.summary().mean_size < 0.05 * MIB as f64);
}

#[test]
fn absurd_requests_and_empty_tallies_are_harmless() {
    assert_eq!(Tally::default().demand(), None);
    assert_eq!(Tally::default().summary().requests, 0);
    let requests = [(true, u64::MAX, u64::MAX), (false, 0, 0), (false, u64::MAX, 1)];
    let tally = record(1, MS, Duration::ZERO, requests.into_iter().cycle().take(99));
    assert_eq!(tally.summary().requests, 99);
}
