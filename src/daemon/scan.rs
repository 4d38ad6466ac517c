//! Finding out which arrays lie under some names. It only reads.

use std::rc::Rc;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use uuid::Uuid;

use crate::array::{self, Examination, MemberReport};
use crate::base::task::within;
use crate::member::{self, Io, Member, OpenError, OpenOptions, discover};
use crate::nbd::Uri;

const AT_ONCE: usize = 32;
/// Long enough for a disk to spin up.
const PATIENCE: Duration = Duration::from_secs(20);

/// What came of looking at one name.
pub enum Sight {
    /// With a handle that keeps nobody out.
    Member(Rc<dyn Member>, Box<MemberReport>),
    Other,
    Unopened(OpenError),
}

/// Looks at each name, and keeps their order.
pub async fn look_at(names: &[String]) -> Vec<Sight> {
    stream::iter(names).map(|name| look(name)).buffered(AT_ONCE).collect().await
}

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
            Sight::Unopened(error) => unread.push(error),
        }
    }
    (array::examine(&members).await, unread)
}

async fn look(name: &str) -> Sight {
    let options = OpenOptions { io: Io::Buffered, ..OpenOptions::inspect() };
    let silent = || OpenError::Io { path: name.into(), cause: std::io::ErrorKind::TimedOut.into() };
    match within(PATIENCE, member::open(name, &options)).await.unwrap_or_else(|| Err(silent())) {
        Ok(member) => match array::examine(std::slice::from_ref(&member)).await.members.pop() {
            Some(report) if !report.from_end_copy => Sight::Member(member, report.into()),
            _ => Sight::Other,
        },
        Err(error) => Sight::Unopened(error),
    }
}

/// The devices of one array beside those that are `known`: on this machine, under `search`, and
/// wherever any of them last knew the others to be. Those that were told to leave stay out, and
/// the names that have been `looked` at are not read again.
pub async fn find(
    uuid: Uuid,
    known: &[MemberReport],
    looked: Vec<String>,
    search: &[String],
) -> Vec<MemberReport> {
    let mut names = discover::distinct(looked);
    let (mut reports, mut done) = (known.to_vec(), names.len());
    names.extend([discover::under(search), discover::block_devices()].concat());
    loop {
        let newest = reports.iter().max_by_key(|report| report.generation);
        let last_paths = newest.into_iter().flat_map(|report| &report.last_paths);
        // A relative path is from another working folder.
        names.extend(last_paths.filter(|it| it.starts_with('/') || Uri::is_uri(it)).cloned());
        names = discover::distinct(names);
        if done >= names.len() {
            break;
        }
        reports.extend(look_at(&names[done..]).await.into_iter().filter_map(|sight| match sight {
            Sight::Member(_, report) if report.uuid == uuid => Some(*report),
            _ => None,
        }));
        done = names.len();
    }
    // Of a member and its copies, only one that is known counts. Without one, the start is refused.
    let is_known =
        |report: &MemberReport| known.iter().any(|it| it.member_uuid == report.member_uuid);
    reports.retain(|report| !report.dismissed && !is_known(report));
    reports
}
