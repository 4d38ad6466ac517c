//! Jobs: the one mechanism for background work, and the rebuild, reshape and scrub that use it.
//!
//! - A job is a field of the record, so it resumes after a crash. All else that it keeps is a
//!   shortcut, and may be forgotten.
//! - One runs at a time, a step at a time, the most urgent first.
//! - A step is bounded, and leaves its job able to stop for good. Commands act between steps.

mod job;
mod passes;
mod rebuild;
mod report;
mod request;
mod reshape;
mod runner;
mod scrub;
mod shift;

pub use report::{JobId, JobOutcome, JobStatus};
pub use request::{ReshapePreview, ReshapeRequest, check_member_size};
pub use runner::{Cancellation, Jobs, cancel};
pub use scrub::ScrubOptions;
