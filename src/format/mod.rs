//! The bytes on a member, as `docs/internals/format.md` describes them. Nothing here does I/O.
//!
//! Structures are encoded with Borsh, so the order of fields and of variants is the format.

mod areas;
mod bands;
pub mod frame;
pub mod page;
mod record;
mod roster;
pub mod superblock;
#[cfg(test)]
pub(crate) mod tests;

pub use areas::{
    Areas, CHUNK, CHUNK_BLOCKS, HEAD, MAX_RELOCATED, NOTE_OFFSET, NOTE_ROOM, RELOCATION_OFFSET,
    SCRATCH_OFFSET, SECOND_SCRATCH_OFFSET, TableArea, TableCopy,
};
pub use record::{
    ArrayRecord, Extent, Extras, Job, JobKind, LogStart, MAX_DAMAGED, MAX_FREED, MAX_NAME, Pass,
    PastScrub, Reshape, Scrub, ScrubCounts, Shape, nonce, now,
};
pub use roster::{Departed, Device, MAX_JOURNALS, MAX_SPARES, Role, Standing};
