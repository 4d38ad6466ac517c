//! Members: the open devices of an array, their health and queues, and the record that all of them
//! carry.
//!
//! - The record in memory is always safe to write. It changes only by a [`Progress`] or a [`Change`].
//! - No write or flush reports success while a change is unrecorded.
//! - A write or flush that succeeds has reached every device that still counts. One that cannot,
//!   waits: for space, for its device, or for that to be expelled. It fails only once closed.
//! - A read fails as [`ReadError::Unreadable`] only if its member has answered since.
//! - A device is expelled only if the array survives without it.

mod assemble;
mod change;
mod disk;
mod dropouts;
mod effort;
mod farewell;
mod flights;
mod inherit;
mod io;
pub mod note;
mod objection;
mod outage;
pub mod probe;
mod record;
mod relocation;
mod replicas;
mod revival;
mod state;
mod status;
#[cfg(test)]
mod tests;
mod transfer;
mod unflushed;

pub use assemble::{Assembly, are_diverged, assemble, assemble_with_ends, has_diverged, own_entry};
pub use change::{Change, Destination, Progress, larger_areas};
pub use effort::{Effort, Finding};
pub use inherit::flush_inherited;
pub use objection::Objection;
pub use relocation::Relocations;
pub use replicas::{Replicas, read_blocks};
pub use state::{Members, Target};
pub use status::{MemberState, MemberStatus};
pub use transfer::{Fetched, Keep, ReadError, WriteOptions, Writes};
