use std::time::Duration;

use super::*;
use crate::base::{GIB, KIB, MIB};
use crate::model::advice::{DailyWindow, Grounds, PHASES, Replayed, Shortlist};
use crate::model::disk::Disk;
use crate::model::predict::Predictor;
use crate::model::profile::Recorder;
use crate::raid::{GeometrySpec, Level};

/// A minute of random reads from clients that never pause.
fn minute(size: u64, clients: usize) -> Tally {
    let (mut recorder, mut random) = (Recorder::default(), fastrand::Rng::with_seed(1));
    let mut tickets = std::collections::VecDeque::new();
    for now in (0..=1200).map(|n| Duration::from_millis(50) * n) {
        if tickets.len() == clients {
            recorder.finish(tickets.pop_front().unwrap(), now);
        }
        let address = random.u64(..GIB / size) * size;
        tickets.push_back(recorder.arrive(false, address, size, now));
    }
    recorder.take()
}

/// One client with large requests, which wants them spread over every member.
fn lone() -> Tally {
    minute(MIB, 1)
}

/// Many clients, each of which wants a member to itself.
fn crowd() -> Tally {
    minute(128 * KIB, 32)
}

/// An array whose reshapes end at once, and for whose replays the queueing model stands in.
struct Bench {
    subject: Subject,
    grounds: Grounds,
    advisor: Advisor,
    situation: Situation,
    settings: AdvisorSettings,
}

impl Bench {
    fn new(mode: AdvisorMode, unit: u64, stored_bytes: u64) -> Self {
        let geometry = GeometrySpec::new(Level::Raid0, 8, unit).build().unwrap();
        let disk = Disk::built_in("ssa").unwrap();
        let subject = Subject { geometry, disk, stored_bytes, job_rate: None, largest_unit: MIB };
        Self {
            advisor: Advisor::default(),
            subject,
            grounds: Grounds::default(),
            situation: Situation {
                geometry,
                healthy: true,
                job_running: false,
                minute_of_day: 720,
            },
            settings: AdvisorSettings {
                mode,
                persist: Duration::from_secs(600),
                ..Default::default()
            },
        }
    }

    fn finding(&self) -> Finding {
        let subject = Subject { geometry: self.situation.geometry, ..self.subject.clone() };
        let demand = self.advisor.profile.recent.demand().unwrap();
        let favourite = self.advisor.favourite(&subject.geometry);
        let replay = |shape: Geometry| {
            let prediction = Predictor::new(&subject.disk, &demand).predict(&shape);
            let as_seen = prediction.bytes_per_second;
            (shape, Replayed { prediction, as_seen, phases: [0.0; PHASES] })
        };
        let shapes = Shortlist::new(&subject, &demand, false, favourite).first;
        let shapes: Vec<_> = shapes.into_iter().map(replay).collect();
        Finding::of(
            &subject,
            &Advice::weigh(&subject, &shapes, &[], self.grounds.clone()),
            favourite,
        )
    }

    fn run(&mut self, load: &Tally, minutes: usize) -> Vec<Decision> {
        let mut all = Vec::new();
        for _ in 0..minutes {
            self.advisor.absorb(load, &self.settings);
            let finding = self.advisor.wants_replay().then(|| self.finding());
            for decision in self.advisor.review(finding, &self.situation, &self.settings) {
                if let Decision::Reshape(suggestion) = &decision {
                    self.situation.geometry = suggestion.to;
                }
                all.push(decision);
            }
        }
        all
    }

    fn moves(&mut self, load: &Tally, minutes: usize) -> usize {
        self.run(load, minutes).iter().filter(|at| matches!(at, Decision::Reshape(_))).count()
    }

    fn suggests(&self) -> bool {
        self.advisor.suggestion(&self.situation.geometry).is_some()
    }
}

#[test]
fn a_suggestion_is_made_once_stands_and_is_withdrawn_when_the_load_goes() {
    let mut bench = Bench::new(AdvisorMode::Suggest, 16 * KIB, GIB);
    assert_eq!(bench.run(&crowd(), 2), []);
    let decisions = bench.run(&crowd(), 60);
    assert!(matches!(&decisions[..], [Decision::Suggest(to)] if to.to.stripe_unit() >= 128 * KIB));
    assert!(bench.suggests());
    assert_eq!(bench.run(&minute(4 * KIB, 32), 60), [Decision::Withdraw]);
    assert!(!bench.suggests());
}

#[test]
fn a_gain_that_wavers_about_the_threshold_does_not_flap() {
    let mut bench = Bench::new(AdvisorMode::Suggest, 16 * KIB, GIB);
    let [Decision::Suggest(first)] = &bench.run(&crowd(), 5)[..] else { panic!() };
    for factor in [1.1, 0.9, 1.5, 0.9, 1.1] {
        bench.settings.min_gain = first.gain.gain * factor;
        assert_eq!(bench.run(&crowd(), 5), []);
    }
}

#[test]
fn apply_waits_until_the_gain_has_lasted_and_then_reports_what_it_measured() {
    let mut bench = Bench::new(AdvisorMode::Apply, 16 * KIB, GIB);
    assert_eq!(bench.moves(&crowd(), 10), 0);
    assert_eq!(bench.moves(&crowd(), 2), 1);
    // The recordings do not speed up, so the gain that is measured is nothing.
    let decisions = bench.run(&crowd(), 60);
    assert!(
        matches!(decisions[..], [Decision::Measured { predicted, measured }] if predicted > 1.0 && measured.abs() < 0.01)
    );
}

#[test]
fn apply_leaves_alone_an_array_whose_move_would_not_repay_itself() {
    let mut bench = Bench::new(AdvisorMode::Apply, 16 * KIB, 2000 * GIB);
    assert_eq!(bench.moves(&crowd(), 120), 0);
    assert!(bench.suggests());
}

#[test]
fn apply_needs_a_healthy_idle_array_inside_its_window() {
    let obstacles: [fn(&mut Bench, bool); 3] = [
        |bench, there| bench.situation.healthy = !there,
        |bench, there| bench.situation.job_running = there,
        |bench, there| bench.situation.minute_of_day = if there { 12 * 60 } else { 23 * 60 },
    ];
    for obstacle in obstacles {
        let mut bench = Bench::new(AdvisorMode::Apply, 16 * KIB, GIB);
        (bench.settings.window, bench.situation.minute_of_day) = ("22:00-6".parse().ok(), 60);
        obstacle(&mut bench, true);
        assert_eq!(bench.moves(&crowd(), 30), 0);
        obstacle(&mut bench, false);
        assert_eq!(bench.moves(&crowd(), 30), 1);
    }
}

#[test]
fn a_gain_seen_by_day_is_applied_in_an_idle_night() {
    let mut bench = Bench::new(AdvisorMode::Apply, 16 * KIB, GIB);
    bench.settings.window = "01:00-05:00".parse().ok();
    assert_eq!(bench.moves(&crowd(), 30), 0);
    bench.situation.minute_of_day = 90;
    assert_eq!(bench.moves(&Tally::default(), 1), 1);
}

#[test]
fn phases_shorter_than_the_wait_cause_no_move_back_and_forth() {
    let mut bench = Bench::new(AdvisorMode::Apply, 128 * KIB, GIB);
    let moves: usize = (0..20).map(|_| bench.moves(&lone(), 5) + bench.moves(&crowd(), 5)).sum();
    assert!(moves <= 1, "{moves}");
}

#[test]
fn a_move_that_is_undone_doubles_the_wait() {
    let mut bench = Bench::new(AdvisorMode::Apply, 16 * KIB, GIB);
    let original = bench.situation.geometry;
    let mut waits = Vec::new();
    for _ in 0..3 {
        waits.push((1..).find(|_| bench.moves(&crowd(), 1) == 1).unwrap() / 10);
        bench.situation.geometry = original;
    }
    assert_eq!(waits, [1, 2, 4]);
}

#[test]
fn a_replay_that_is_not_trusted_withdraws_the_suggestion_and_moves_nothing() {
    let mut bench = Bench::new(AdvisorMode::Apply, 16 * KIB, GIB);
    assert!(matches!(bench.run(&crowd(), 5)[..], [Decision::Suggest(_)]));
    bench.grounds.doubts.push("It is a guess.".into());
    assert_eq!(bench.run(&crowd(), 60), [Decision::Withdraw]);
}

#[test]
fn a_favourite_that_an_earlier_release_saved_is_dropped() {
    let mut bench = Bench::new(AdvisorMode::Apply, 16 * KIB, GIB);
    bench.run(&crowd(), 5);
    let saved = serde_json::to_string(&bench.advisor).unwrap();
    for (name, stands) in [("checked_favourite", true), ("favourite", false)] {
        bench.advisor = serde_json::from_str(&saved.replace("checked_favourite", name)).unwrap();
        assert_eq!((bench.suggests(), bench.advisor.profile.long.requests() > 0.0), (stands, true));
    }
}

#[test]
fn too_little_traffic_decides_nothing() {
    let mut bench = Bench::new(AdvisorMode::Apply, 16 * KIB, GIB);
    let mut trickle = crowd();
    trickle.fade_and_add(0.001, &Tally::default());
    assert_eq!(bench.run(&trickle, 100), []);
}

#[test]
fn windows_are_read_as_people_write_them() {
    let window: DailyWindow = " 22:30 - 6 ".parse().unwrap();
    assert_eq!(window.to_string(), "22:30-06:00");
    assert_eq!(
        [1349, 1350, 0, 359, 360].map(|at| window.contains(at)),
        [false, true, true, true, false]
    );
    for wrong in ["", "22:00", "25:00-1", "1:60-2", "3-3", "night"] {
        assert!(wrong.parse::<DailyWindow>().is_err(), "{wrong}");
    }
}
