//! The bytes on a member. Nothing here does I/O; `docs/format.md` describes the same in prose.
//!
//! Structures are encoded with Borsh, so the order of fields and of variants is the format.

mod areas;
pub mod frame;
pub mod page;
mod record;
mod roster;
pub mod superblock;
#[cfg(test)]
mod tests;

pub use areas::{Areas, CHUNK, CHUNK_BLOCKS, HEAD, NOTE_OFFSET, NOTE_ROOM, TableArea};
pub use record::{
    ArrayRecord, Extent, Job, LogState, MAX_DAMAGED, MAX_NAME, Pass, Reshape, Scrub, ScrubCounts,
    Shape,
};
pub use roster::{Departed, MAX_JOURNALS, MAX_SPARES, Role, Seat, Standing};
