//! What lies under one name. It only reads.

use std::rc::Rc;
use std::time::Duration;

use futures_util::{StreamExt, stream};

use crate::array::{self, MemberReport};
use crate::base::task::within;
use crate::member::{self, Io, Member, OpenError, OpenOptions};
use crate::nbd::Uri;

const AT_ONCE: usize = 32;
/// Long enough for a disk to spin up.
const PATIENCE: Duration = Duration::from_secs(20);

/// What came of looking at one name.
pub enum Sight {
    /// With a handle that keeps nobody out.
    Member(Rc<dyn Member>, Box<MemberReport>),
    Other,
    /// It gives errors or no answer, which may pass.
    Unread(OpenError),
    Unopened(OpenError),
}

/// Whether a path that a superblock keeps means the same here. A relative one is from another
/// working folder.
pub fn is_place(path: &str) -> bool {
    path.starts_with('/') || Uri::is_uri(path)
}

/// Looks at each name, and keeps their order.
pub async fn look_at(names: &[String]) -> Vec<Sight> {
    stream::iter(names).map(|name| look(name)).buffered(AT_ONCE).collect().await
}

pub async fn look(name: &str) -> Sight {
    let options = OpenOptions { io: Io::Buffered, ..OpenOptions::inspect() };
    let silent = || OpenError::Io { path: name.into(), cause: std::io::ErrorKind::TimedOut.into() };
    match within(PATIENCE, member::open(name, &options)).await.unwrap_or_else(|| Err(silent())) {
        Ok(member) => read(name, member).await,
        Err(error) => Sight::Unopened(error),
    }
}

async fn read(name: &str, member: Rc<dyn Member>) -> Sight {
    let mut found = array::examine(std::slice::from_ref(&member)).await;
    match found.members.pop().filter(|report| !report.from_end_copy) {
        Some(report) => Sight::Member(member, report.into()),
        None if found.is_incomplete => {
            let cause = std::io::Error::other("it cannot be read");
            Sight::Unread(OpenError::Io { path: name.into(), cause })
        }
        None => Sight::Other,
    }
}

/// What a device's superblock says.
pub async fn report_of(member: &Rc<dyn Member>) -> Option<MemberReport> {
    match read(&member.info().path, member.clone()).await {
        Sight::Member(_, report) => Some(*report),
        _ => None,
    }
}
