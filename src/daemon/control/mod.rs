//! The control socket. A client sends one request as a line of JSON, and gets one line in reply,
//! or a line for each item of a stream.

mod client;
mod place;
mod replies;
mod serve;

use serde::{Deserialize, Serialize};

pub use self::client::Client;
pub use self::place::{is_live, own_place, service_place};
pub(super) use self::replies::Replies;
pub(super) use self::serve::accept;
use crate::array::{JobId, JobOutcome, JobStatus, ReshapePreview};
use crate::raid::{Layout, Level};

#[derive(Debug, Serialize, Deserialize)]
struct Envelope {
    array: Option<String>,
    request: Request,
}

/// Members are named by absolute path, URI or slot. Each comment gives the reply's type.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub enum Request {
    /// [`super::status::ServerStatus`], of every array unless one is named.
    Status,
    Drain,
    /// The member's name in full, as for `Remove`.
    Fail {
        member: String,
    },
    Remove {
        member: String,
    },
    /// [`Joining`].
    Add {
        new: Newcomer,
        journal: bool,
    },
    /// The old member's name in full, and the job.
    Replace {
        old: String,
        new: Newcomer,
        keep_size: bool,
    },
    /// [`JobId`].
    Scrub {
        check_only: bool,
        zero_holes: bool,
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        accept_damaged: bool,
    },
    /// [`Reshaping`].
    Reshape(Reshape),
    Pause,
    Resume,
    Cancel,
    Limit {
        bytes_per_second: Option<u64>,
    },
    /// A stream of [`Progress`], for one job or until none is left.
    Wait {
        job: Option<JobId>,
    },
    /// A stream of [`crate::lab::explain::Executed`]: the plans that the array carries out.
    FollowPlans,
    /// [`crate::lab::advice::Observation`]. With `forget`, the profile then starts afresh.
    Observe {
        forget: bool,
    },
    TestAlert,
    /// As SIGHUP, but the reply waits for the outcome.
    Reload,
    /// Stops an array that has no clients, and frees its members. A reload would start it again.
    Release {
        name: String,
    },
}

/// A device that is to join an array.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Newcomer {
    pub member: String,
    /// Creates the file if it is missing.
    pub member_size: Option<u64>,
    pub force: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Joining {
    pub role: Joined,
    pub job: Option<JobId>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Joined {
    Rebuilding(u8),
    CatchingUp(u8),
    Spare,
    Journal,
}

/// What is `None` stays as it is, where the new level allows.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Reshape {
    pub level: Option<Level>,
    pub layout: Option<Layout>,
    pub stripe_unit: Option<u64>,
    pub second_unit: Option<u64>,
    pub groups: Option<usize>,
    pub members: Option<usize>,
    pub add: Vec<String>,
    pub member_size: Option<u64>,
    pub keep_size: bool,
    pub force: bool,
    pub dry_run: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Reshaping {
    #[serde(flatten)]
    pub preview: ReshapePreview,
    /// On an otherwise idle array.
    pub estimated_seconds: f64,
    /// `None` after a dry run.
    pub job: Option<JobId>,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Progress {
    Running(JobStatus),
    /// The last item. It has no outcome if no job has run.
    Ended(Option<JobOutcome>),
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Reply {
    Ok(serde_json::Value),
    Error(String),
}
