//! Small things that every layer uses.

pub mod buffer;
pub mod complaint;
pub mod counter;
pub mod memory;
pub mod pieces;
pub mod position;
pub mod range_lock;
pub mod task;
pub mod text;
pub mod toml_syntax;
pub mod tuning;
pub mod units;

/// The unit of checksums, caching, logging and member I/O, in bytes.
pub const BLOCK: usize = 4096;
/// [`BLOCK`] for arithmetic on offsets.
pub const BLOCK64: u64 = BLOCK as u64;
/// What a member is trusted to write whole or not at all, in bytes.
pub const SECTOR: usize = 512;

pub const KIB: u64 = 1 << 10;
pub const MIB: u64 = 1 << 20;
pub const GIB: u64 = 1 << 30;
pub const TIB: u64 = 1 << 40;
