//! Tells the devices of an array from those of a copy of it, which have the same uuids. It only reads.

use uuid::Uuid;

use super::sight::{Sight, is_place, look};
use crate::array::MemberReport;
use crate::member::discover;

/// Why a device that nobody named goes with another set than `ours`, which are ids and paths.
///
/// It does if it is where it has always been, and so is a twin of one of ours.
pub async fn goes_with_others(report: &MemberReport, ours: &[(Uuid, String)]) -> Option<String> {
    if twin(report, report.member_uuid, &report.path).await.is_some() {
        return None;
    }
    for (id, path) in ours {
        if let Some(original) = twin(report, *id, path).await {
            return Some(format!(
                "{} goes with {original}, of which {path} is a copy",
                report.path
            ));
        }
    }
    None
}

/// Where `report` last knew a device to be, if it is still there and that is not `path`.
async fn twin<'a>(report: &'a MemberReport, id: Uuid, path: &str) -> Option<&'a str> {
    let (_, last) = report.last_paths().find(|(other, last)| *other == id && is_place(last))?;
    if last == path || discover::distinct([last.into(), path.into()]).len() == 1 {
        return None;
    }
    matches!(look(last).await, Sight::Member(_, there) if there.member_uuid == id).then_some(last)
}
