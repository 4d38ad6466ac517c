//! The volume that clients see: an array behind a write-back cache, a read cache and read-ahead.
//!
//! - A dirty block is in memory and in the data log, and hides whatever lies under it.
//! - Clean blocks and read-ahead mirror what the *members* hold, dirty or not. They are filled under
//!   a read lock and corrected under a write lock, so a slow read never leaves old bytes behind.
//! - Writes that overlap take effect in the order in which they were first polled.
//! - What to destage, and when, is decided in `policy` and `dirty`, which do no I/O.

mod admission;
mod ahead;
mod clean;
mod commits;
mod contents;
mod counters;
mod destage;
mod direct;
mod dirty;
mod gather;
mod policy;
mod read;
mod service;
mod settings;
mod status;
#[cfg(test)]
mod tests;
mod trimmed;
mod volume;
mod write;
mod zero;

pub use read::Extent;
pub use service::Service;
pub use settings::{CacheMode, CacheSettings, LargeWrites, SyncMode};
pub use status::{CacheStatus, VolumeStatus};
pub use volume::Volume;
pub use zero::ZeroOptions;
