//! What every job does, and the steps that they share.

use std::ops::Range;
use std::slice::from_ref;

use crate::array::error::IoError;
use crate::array::parts::Parts;
use crate::base::position::Address;
use crate::base::task::Uncancelled;
use crate::format::ScrubCounts;

pub trait Job {
    /// Does a little of the job that the record names: about `most` bytes of the export, or less.
    async fn step(&self, task: Uncancelled, most: u64) -> Result<Step, IoError>;

    /// The bytes that it has covered, and that it has to in all. Free space that it skips takes no
    /// time, and so does not count.
    fn progress(&self) -> (u64, u64);
}

pub enum Step {
    /// This many bytes, which count towards the rate limit.
    Covered(u64),
    /// It cannot get on for want of a member.
    HeldUp,
    /// It has just left the record.
    Ended(ScrubCounts),
}

/// The next run of whole bands at or after `cursor` whose regions have these marks.
pub fn next_slice(parts: &Parts, cursor: Address, marks: u8, most: u64) -> Option<Range<Address>> {
    let record = parts.members.record();
    let run = parts.checksums.map().first_run(cursor..record.end(), marks, most)?;
    record.bands(from_ref(&run)).runs().first().cloned()
}

/// The progress of a job that has reached `cursor`, and covers the regions with these marks.
pub fn progress_at(parts: &Parts, cursor: Address, marks: u8) -> (u64, u64) {
    let end = parts.members.record().end();
    let below = |limit| parts.checksums.map().marked_bytes(Address::ZERO..limit, marks);
    (below(cursor.min(end)), below(end))
}

/// Leaves no copy of the map, the logs or the record that was written before this call still
/// needed. Memory holds all of them, so there is nothing to read or compare.
pub async fn renew_metadata(parts: &Parts) -> Result<(), IoError> {
    parts.checksums.rewrite_map();
    parts.logs.drain().await?;
    parts.logs.mark_and_settle().await
}
