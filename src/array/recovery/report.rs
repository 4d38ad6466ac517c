//! What a recovery did.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Recovery {
    pub log_bytes: u64,
    /// Blocks of the logs that one copy lacked.
    pub repaired_log_blocks: u64,
    pub repeated_batches: u64,
    /// Checked because direct writes may have been under way there.
    pub checked_bytes: u64,
    pub corrected_blocks: u64,
    pub lost_blocks: u64,
    pub replayed_bytes: u64,
}
