use super::*;
use crate::base::{GIB, KIB, MIB};
use crate::model::demand::Pace;
use crate::raid::GeometrySpec;

fn subject(level: Level, members: usize, unit: u64) -> Subject {
    let geometry = GeometrySpec::new(level, members, unit).build().unwrap();
    let disk = Disk::built_in("cheetah73").unwrap();
    Subject {
        geometry,
        disk,
        engine: None,
        stored_bytes: 100 * GIB,
        job_rate: None,
        largest_unit: 16 * MIB,
    }
}

fn ask<'a>(subject: &'a Subject, demand: &'a Demand) -> Question<'a> {
    Question { subject, demand, requests_seen: None, compare_levels: false }
}

#[test]
fn a_crowd_is_told_to_use_a_larger_unit_and_a_lone_client_a_smaller_one() {
    let (narrow, crowd) = (subject(Level::Raid5, 8, 16 * KIB), Demand::random(256 * KIB, 32, 1.0));
    let advice = ask(&narrow, &crowd).advise();
    assert_eq!(
        (advice.verdict, advice.recommended.geometry.stripe_unit()),
        (Verdict::Change, 256 * KIB)
    );
    assert_eq!(
        command(&narrow.geometry, &advice.recommended.geometry, Some("my tank")),
        "stripewise reshape --array 'my tank' --stripe-unit 256K"
    );
    assert!(advice.candidates.iter().all(|at| at.geometry.level() == Level::Raid5));

    let (wide, lone) = (subject(Level::Raid0, 8, 4 * MIB), Demand::random(2 * MIB, 1, 1.0));
    let advice = ask(&wide, &lone).advise();
    assert_eq!(
        (advice.verdict, advice.recommended.geometry.stripe_unit()),
        (Verdict::Change, 256 * KIB)
    );
}

#[test]
fn no_reshape_is_urged_without_a_clear_gain_and_enough_traffic() {
    let (subject, small) = (subject(Level::Raid5, 8, 64 * KIB), Demand::random(4 * KIB, 8, 1.0));
    let mut straddling = small.clone();
    (straddling.classes[0].size, straddling.classes[0].alignment) = (8 * KIB, 4 * KIB);
    let large = Demand::random(MIB, 32, 1.0);
    for (question, verdict, words) in [
        (ask(&subject, &small), Verdict::Keep, "Keep what you have: nothing"),
        (ask(&subject, &straddling), Verdict::WithinError, "within the model's error"),
        (
            Question { requests_seen: Some(20), ..ask(&subject, &large) },
            Verdict::TooLittleTraffic,
            "Too little",
        ),
    ] {
        let advice = question.advise();
        assert_eq!((advice.verdict, advice.reshape), (verdict, None));
        assert!(advice.headline().contains(words), "{}", advice.headline());
    }
}

#[test]
fn a_faster_level_is_shown_but_not_recommended_if_it_is_less_safe_or_smaller() {
    let (subject, writes) = (subject(Level::Raid5, 8, 64 * KIB), Demand::random(4 * KIB, 32, 0.0));
    let advice = Question { compare_levels: true, ..ask(&subject, &writes) }.advise();
    for level in Level::ALL {
        assert!(advice.candidates.iter().any(|at| at.geometry.level() == level), "{level}");
    }
    for level in [Level::Raid0, Level::Raid10] {
        assert!(advice.candidates.iter().any(|at| at.geometry.level() == level && at.gain > 0.4));
    }
    assert_eq!(advice.recommended.geometry.level(), Level::Raid5);
}

#[test]
fn levels_with_two_units_are_advised_on_both() {
    let crowd = Demand::random(256 * KIB, 32, 1.0);
    for (level, flag) in [
        (Level::Raid50, "--outer-unit"),
        (Level::Raid60, "--outer-unit"),
        (Level::TwoUnitMirror, "--second-unit"),
    ] {
        let subject = subject(level, 8, 4 * KIB);
        let advice = ask(&subject, &crowd).advise();
        assert_eq!((advice.verdict, advice.recommended.geometry.level()), (Verdict::Change, level));
        assert!(command(&subject.geometry, &advice.recommended.geometry, None).contains(flag));
        let raid0 = self::subject(Level::Raid0, 8, 4 * KIB).geometry;
        assert!(command(&raid0, &subject.geometry, None).contains(&format!("--level {level} ")));
    }
}

#[test]
fn an_open_load_that_is_kept_up_with_gains_in_response_time() {
    let subject = subject(Level::Raid0, 8, 4 * MIB);
    let open = Demand { pace: Pace::Open { rate: 2.0 }, ..Demand::random(2 * MIB, 1, 1.0) };
    let advice = ask(&subject, &open).advise();
    assert_eq!(advice.recommended.prediction.bytes_per_second, (4 * MIB) as f64);
    let gain = signed_percent(advice.recommended.gain).replace('+', " for ");
    let headline = advice.headline();
    assert!(headline.contains(&format!("{gain} faster responses")), "{headline}");
}

#[test]
fn a_rate_limit_lengthens_the_move_but_not_its_payback() {
    let (free, crowd) = (subject(Level::Raid5, 8, 16 * KIB), Demand::random(256 * KIB, 32, 1.0));
    let limited = Subject { job_rate: Some(MIB), ..free.clone() };
    let [free, limited] = [&free, &limited].map(|at| ask(at, &crowd).advise().reshape.unwrap());
    assert_eq!((limited.seconds, limited.payback_seconds), (102_400.0, free.payback_seconds));
    assert!(free.seconds < 10_000.0);
}

#[test]
fn every_classic_rule_has_its_say() {
    let (subject, demand) = (subject(Level::Raid5, 8, 64 * KIB), Demand::random(256 * KIB, 8, 0.7));
    let question = ask(&subject, &demand);
    let rules = question.classic_advice(&question.advise(), &RuleBase::default());
    assert_eq!(rules.len(), 7);
    assert!(rules.iter().all(|(rule, at)| at.geometry.stripe_unit() == rule.stripe_unit));
}
