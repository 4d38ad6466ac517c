use super::*;
use crate::base::{GIB, KIB, MIB};
use crate::model::demand::Demand;
use crate::model::disk::Disk;
use crate::model::predict::{Prediction, Predictor};
use crate::raid::{Geometry, GeometrySpec, Level};

fn raid5(unit: u64) -> Geometry {
    GeometrySpec::new(Level::Raid5, 8, unit).build().unwrap()
}

fn subject() -> Subject {
    let (geometry, disk) = (raid5(64 * KIB), Disk::built_in("cheetah73").unwrap());
    Subject { geometry, disk, stored_bytes: 100 * GIB, job_rate: None, largest_unit: 16 * MIB }
}

fn at(bytes_per_second: f64) -> Replayed {
    let Subject { geometry, disk, .. } = subject();
    let any = Predictor::new(&disk, &Demand::random(MIB, 8, 1.0)).predict(&geometry);
    let prediction = Prediction { bytes_per_second, ..any };
    Replayed { prediction, as_seen: bytes_per_second, phases: [1.0 / PHASES as f64; PHASES] }
}

/// The present shape does 100 bytes a second.
fn weigh(other: Replayed, remedies: &[(Remedy, Replayed)], grounds: Grounds) -> Advice {
    let shapes = [(raid5(64 * KIB), at(100.0)), (raid5(MIB), other)];
    Advice::weigh(&subject(), &shapes, remedies, grounds)
}

fn measured(bytes_per_second: f64) -> Grounds {
    let check =
        Check { measured_bytes_per_second: bytes_per_second, replayed_bytes_per_second: 100.0 };
    Grounds { check: Some(check), ..Grounds::default() }
}

#[test]
fn a_change_needs_enough_traffic_and_a_low_end_that_pays() {
    let unsteady = Replayed { phases: [0.5, 0.5, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0], ..at(150.0) };
    let few = Grounds { requests_seen: Some(20), ..Grounds::default() };
    for (other, grounds, verdict, words) in [
        (at(101.0), Grounds::default(), Verdict::Keep, "Keep what you have: nothing"),
        (at(114.0), Grounds::default(), Verdict::WithinError, "14% (-1% to +31%), which is within"),
        (at(125.0), measured(100.0), Verdict::Change, "25% more throughput (+9% to +44%)"),
        (at(125.0), measured(83.0), Verdict::WithinError, "within the model's error"),
        (unsteady, Grounds::default(), Verdict::WithinError, "within the model's error"),
        (Replayed { as_seen: 90.0, ..at(150.0) }, measured(100.0), Verdict::WithinError, "(-22%"),
        (at(300.0), few, Verdict::TooLittleTraffic, "Too little"),
    ] {
        let advice = weigh(other, &[], grounds);
        assert!(advice.headline().contains(words), "{}", advice.headline());
        assert_eq!(advice.verdict, verdict);
        assert_eq!(advice.reshape.is_some(), verdict == Verdict::Change);
    }
}

#[test]
fn a_replay_that_is_a_quarter_off_the_measurement_recommends_nothing() {
    for (measurement, trusted) in [(79.0, false), (81.0, true), (133.0, true), (134.0, false)] {
        let advice = weigh(at(900.0), &[(Remedy::Journal, at(900.0))], measured(measurement));
        assert_eq!((advice.trusted, advice.verdict == Verdict::Change), (trusted, trusted));
        assert_eq!(advice.headline().starts_with("Cannot tell"), !trusted);
        assert_eq!(advice.problems.is_empty(), !trusted);
    }
}

#[test]
fn a_larger_problem_than_the_unit_is_named_first() {
    let remedies = [(Remedy::Cache { size: GIB }, at(103.0)), (Remedy::Journal, at(200.0))];
    for (unit, start, lesser) in [(150.0, "Flushes wait", 0), (250.0, "Change to", 1)] {
        let advice = weigh(at(unit), &remedies, Grounds::default());
        assert!(advice.headline().starts_with(start), "{}", advice.headline());
        assert_eq!((advice.problems.len(), advice.lesser_problems().count()), (1, lesser));
    }
}

#[test]
fn a_faster_level_is_not_recommended_if_it_is_less_safe_or_smaller() {
    let level = |level| (GeometrySpec::new(level, 8, 64 * KIB).build().unwrap(), at(300.0));
    let shapes = [(raid5(64 * KIB), at(100.0)), level(Level::Raid0), level(Level::Raid10)];
    assert_eq!(Advice::weigh(&subject(), &shapes, &[], Grounds::default()).verdict, Verdict::Keep);
}

#[test]
fn the_shortlist_climbs_to_a_peak_that_the_model_does_not_expect() {
    let list = Shortlist::new(&subject(), &Demand::random(MIB, 32, 1.0), false, None);
    let replay =
        |shape: Geometry| (shape, at(100.0 - f64::from(shape.stripe_unit().ilog2().abs_diff(13))));
    let (mut done, mut due) = (Vec::new(), list.first.clone());
    while !due.is_empty() {
        done.extend(due.into_iter().map(replay));
        due = list.next(&done);
    }
    assert!(done.iter().any(|(shape, _)| shape.stripe_unit() == 8 * KIB) && done.len() <= 9);
}

#[test]
fn a_rate_limit_lengthens_the_move_but_not_its_payback() {
    let (gain, limited) = (Gain::of(&at(200.0), &at(100.0), 0.0), Some(MIB));
    let [free, limited] = [None, limited]
        .map(|job_rate| Subject { job_rate, ..subject() }.move_to(&raid5(MIB), &gain));
    assert_eq!((limited.seconds, limited.payback_seconds), (102_400.0, free.payback_seconds));
    assert!(free.seconds < 10_000.0);
}
