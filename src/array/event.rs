//! What an array tells those who watch it.

use std::fmt;

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum State {
    Healthy,
    Degraded,
    Failed,
}

impl fmt::Display for State {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(out)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EventKind {
    ArrayFailed,
    ArrayResumed,
    DataDamaged,
    JobFailed,
    JournalFailed,
    MemberAdded,
    MemberAiling,
    MemberFailed,
    MemberRemoved,
    MemberSynced,
    RebuildFinished,
    RebuildStarted,
    ReshapeFinished,
    ReshapeStarted,
    ScrubFinished,
    SpaceExhausted,
}

impl EventKind {
    /// What alert commands are told.
    pub fn name(self) -> &'static str {
        match self {
            Self::ArrayFailed => "array-failed",
            Self::ArrayResumed => "array-resumed",
            Self::DataDamaged => "data-damaged",
            Self::JobFailed => "job-failed",
            Self::JournalFailed => "journal-failed",
            Self::MemberAdded => "member-added",
            Self::MemberAiling => "member-ailing",
            Self::MemberFailed => "member-failed",
            Self::MemberRemoved => "member-removed",
            Self::MemberSynced => "member-synced",
            Self::RebuildFinished => "rebuild-finished",
            Self::RebuildStarted => "rebuild-started",
            Self::ReshapeFinished => "reshape-finished",
            Self::ReshapeStarted => "reshape-started",
            Self::ScrubFinished => "scrub-finished",
            Self::SpaceExhausted => "space-exhausted",
        }
    }

    pub fn is_failure(self) -> bool {
        matches!(
            self,
            Self::ArrayFailed | Self::JobFailed | Self::JournalFailed | Self::MemberFailed
        )
    }
}

/// A change of health, or the end of a job.
#[derive(Clone, Debug)]
pub struct Event {
    pub kind: EventKind,
    pub state: State,
    pub member: Option<String>,
    pub detail: String,
}
