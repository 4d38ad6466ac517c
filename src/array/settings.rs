//! How an array is to be served.

use std::time::Duration;

use crate::base::tuning::DEFAULT_TABLE_CACHE;

#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    /// Never write to a member. Recovery after a crash then happens in memory.
    pub read_only: bool,
    /// Accept stale members, a lost journal, or a log or map that is damaged on every copy.
    pub force: bool,
    /// A member that makes no progress for this long is down.
    pub member_timeout: Duration,
    /// The most bytes of the export that a job covers in a second.
    pub job_rate: Option<u64>,
    /// Memory for pages of the checksum table, in bytes.
    pub table_cache: u64,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            read_only: false,
            force: false,
            member_timeout: Duration::from_secs(15),
            job_rate: None,
            table_cache: DEFAULT_TABLE_CACHE,
        }
    }
}
