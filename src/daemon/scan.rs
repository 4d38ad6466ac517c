//! Finding out which arrays lie under some names. It only reads.

use uuid::Uuid;

use super::copies::goes_with_others;
use super::sight::{Sight, is_place, look_at};
use crate::array::{self, Examination, MemberReport, Objection};
use crate::config::ArrayConfig;
use crate::member::{OpenError, discover};

/// Examines whatever lies under some patterns, or without any on this machine's block devices.
/// Also gives the reason for each thing there that could not be read.
pub async fn survey(patterns: &[String]) -> (Examination, Vec<OpenError>) {
    let names =
        if patterns.is_empty() { discover::block_devices() } else { discover::under(patterns) };
    let (mut members, mut unread) = (Vec::new(), Vec::new());
    for sight in look_at(&discover::distinct(names)).await {
        match sight {
            Sight::Member(member, _) => members.push(member),
            Sight::Other | Sight::Unopened(OpenError::Missing { .. }) => {}
            Sight::Unread(error) | Sight::Unopened(error) => unread.push(error),
        }
    }
    (array::examine(&members).await, unread)
}

/// The devices of one array beside those that are `known` by name, and why each other one that
/// has its uuid is left out. The names that have been `looked` at are not read again, and what was
/// found `earlier` is judged anew.
pub async fn find(
    uuid: Uuid,
    (known, earlier): (&[MemberReport], Vec<MemberReport>),
    looked: Vec<String>,
    config: &ArrayConfig,
) -> (Vec<MemberReport>, Vec<String>) {
    let mut found = search(uuid, &[known, &earlier].concat(), looked, &config.search).await;
    found.splice(..0, earlier);
    // Of a member and its copies, only one that is known counts.
    found.retain(|it| known.iter().all(|own| own.member_uuid != it.member_uuid));
    let reused = found.iter().filter(|it| it.reused);
    let mut reasons: Vec<_> =
        reused.map(|it| format!("{} {}", it.path, Objection::Reused)).collect();
    found.retain(|it| !it.dismissed);
    let named: Vec<_> = known.iter().filter(|it| config.members.contains(&it.path)).collect();
    // A name that led nowhere may have been meant for the other side.
    let has_chosen = named.len() == config.members.len();
    let ours: Vec<_> = named.iter().map(|it| (it.member_uuid, it.path.clone())).collect();
    let mut kin = Vec::new();
    for report in found {
        if let Some(why) = goes_with_others(&report, &ours).await {
            reasons.push(why);
        } else if has_chosen && named.iter().any(|own| report.has_diverged_from(own)) {
            reasons.push(format!("{} {}", report.path, Objection::Diverged));
        } else {
            kin.push(report);
        }
    }
    let newest = known.iter().chain(&kin).max_by_key(|it| it.rank());
    let objection = |it: &MemberReport| it.objection(newest?);
    let mut taken = Vec::new();
    for report in &kin {
        let is_rival =
            |it: &MemberReport| it.member_uuid == report.member_uuid && objection(it).is_none();
        // Nothing here chooses between histories, or between a member and its copy: with both,
        // the start is refused.
        match objection(report).filter(|&it| it != Objection::Diverged) {
            Some(why) if !kin.iter().any(is_rival) => {
                reasons.push(format!("{} {why}", report.path))
            }
            _ => taken.push(report.clone()),
        }
    }
    (taken, reasons)
}

/// Looks on this machine, under `patterns`, and wherever any device last knew the others to be.
async fn search(
    uuid: Uuid,
    known: &[MemberReport],
    looked: Vec<String>,
    patterns: &[String],
) -> Vec<MemberReport> {
    let mut names = discover::distinct(looked);
    let (mut reports, mut done) = (Vec::new(), names.len());
    names.extend([discover::under(patterns), discover::block_devices()].concat());
    loop {
        let newest = known.iter().chain(&reports).max_by_key(|report| report.generation);
        let last_paths = newest.into_iter().flat_map(MemberReport::last_paths).map(|it| it.1);
        names.extend(last_paths.filter(|path| is_place(path)).map(String::from));
        names = discover::distinct(names);
        if done >= names.len() {
            return reports;
        }
        reports.extend(look_at(&names[done..]).await.into_iter().filter_map(|sight| match sight {
            Sight::Member(_, report) if report.uuid == uuid => Some(*report),
            _ => None,
        }));
        done = names.len();
    }
}
