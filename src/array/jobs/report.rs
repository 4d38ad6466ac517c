//! What is reported of a job.

use serde::{Deserialize, Serialize};

use crate::format::{JobKind, ScrubCounts};
use crate::raid::Geometry;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct JobId(pub u64);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct JobStatus {
    pub id: JobId,
    pub kind: JobKind,
    /// Of the regions that the job covers, which clients' writes and trims can change.
    pub done_bytes: u64,
    /// At least a block, so that scripts can divide by it.
    pub total_bytes: u64,
    pub paused: bool,
    pub bytes_per_second: Option<u64>,
    pub seconds_left: Option<u64>,
    pub rate_limit: Option<u64>,
    /// Where a reshape is going.
    pub target: Option<Geometry>,
}

/// How a job ended. The counts are in blocks.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct JobOutcome {
    pub id: JobId,
    pub kind: JobKind,
    /// Why it did not do what was asked.
    pub error: Option<String>,
    pub mismatches: u64,
    pub repaired: u64,
    pub unrecoverable: u64,
}

impl JobOutcome {
    pub(super) fn new(
        id: JobId,
        kind: JobKind,
        error: Option<String>,
        counts: ScrubCounts,
    ) -> Self {
        let ScrubCounts { mismatches, repaired, unrecoverable } = counts;
        Self { id, kind, error, mismatches, repaired, unrecoverable }
    }
}
