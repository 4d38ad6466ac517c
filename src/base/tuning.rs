//! The figures that the engine runs by and that the predictor or the lab must know too.
//!
//! They stand here, below both, so that a prediction cannot go on using an old one. A figure that
//! only the engine uses stays beside its use.

use std::time::Duration;

use super::{BLOCK64, GIB, KIB, MIB};

// Fixed by the on-disk format.

/// The addresses that one page of the checksum table covers.
pub const REGION: u64 = 960 * BLOCK64;
/// Each region has four bits in the map.
pub const REGIONS_PER_MAP_PAGE: u64 = 7680;
/// Logs and tables are dealt out to the members in chunks of this size.
pub const CHUNK: u64 = 256 * KIB;
/// A larger log would only lengthen recovery.
pub const LARGEST_STRIPE_LOG: u64 = 256 * MIB;

// Defaults of settings.

/// The bytes that a member of `size` bytes gives to the logs.
pub fn default_log(size: u64) -> u64 {
    (size / 8).min((size / 200).clamp(256 * MIB, 2 * GIB))
}

pub const DEFAULT_CACHE_SIZE: u64 = 256 * MIB;
/// Below this dirty share of the cache, blocks stay to absorb rewrites and meet their neighbours.
pub const DEFAULT_LOW_WATER: f64 = 0.4;
pub const DEFAULT_MAX_AGE: Duration = Duration::from_secs(30);
/// Memory for pages of the checksum table where no server sets it. It covers 30 GiB of data.
pub const DEFAULT_TABLE_CACHE: u64 = 32 * MIB;

// Direct writes.

/// A shorter run is cheaper to log than to mark and write on its own.
pub const SHORTEST_DIRECT: u64 = 32 * KIB;
/// A shorter request is always logged, and does not wait for the rest of its band.
pub const SHORTEST_FRAGMENT: u64 = 16 * KIB;
/// A longer band would have to be held in memory whole, and requests are never that long.
pub const LONGEST_BAND: u64 = 32 * MIB;
/// How many regions are marked ahead of a stream, so that it seldom waits for the map.
pub const STREAM_LEAD: u64 = 64;

// Destaging and settling.

/// Bounds how long a batch keeps its bands locked and the members from client reads.
pub const MOST_BATCH_BLOCKS: u64 = 1024;
/// Bounds the table pages that a batch holds: those of every band that it touches.
pub const MOST_BAND_BYTES: u64 = 16 * GIB;
/// Reading through a gap this short is cheaper than a second access.
pub const READ_GAP: u64 = 32 * KIB;
/// The pause between batches just above the low-water mark, where there is no hurry.
pub const LONGEST_REST: Duration = Duration::from_millis(500);
/// Work waits no longer than this for a settle.
pub const SETTLE_INTERVAL: Duration = Duration::from_secs(5);
/// A settle starts at this many dirty table pages, and writers wait for it at twice as many.
pub const DIRTY_PAGES: usize = 1024;

// Read-ahead.

/// How far ahead one stream is read, so that little is wasted when it ends.
pub const GREATEST_DEPTH: u64 = 32 * MIB;
/// The same for all streams together, so that they leave room for other blocks.
pub const GREATEST_BUDGET: u64 = 64 * MIB;
/// A client that waits for the start of a fetch waits for all of it.
pub const LONGEST_FETCH: u64 = 2 * MIB;

// Jobs.

/// The bytes of the export that a step covers, unless a rate limit calls for fewer.
pub const JOB_STEP: u64 = 16 * MIB;
/// The windows that a reshape has in flight, so that its reads and writes overlap.
pub const RESHAPE_WINDOWS: usize = 6;

// Nominal costs, which the predictor and the simulator must agree on.

/// The seconds that a request takes which waits for no member.
pub const HIT_SECONDS: f64 = 10e-6;
/// The bytes a second that such a request moves.
pub const HIT_RATE: f64 = 10e9;
