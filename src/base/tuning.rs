//! The figures that the engine runs by and that more than one of its parts, or the lab, must know.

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

/// Memory for pages of the checksum table where no server sets it. It covers 30 GiB of data.
pub const DEFAULT_TABLE_CACHE: u64 = 32 * MIB;

// Direct writes.

/// A shorter run is cheaper to log than to mark and write on its own.
pub const SHORTEST_DIRECT: u64 = 32 * KIB;
/// A longer band would have to be held in memory whole, and requests are never that long.
pub const LONGEST_BAND: u64 = 32 * MIB;

// Read-ahead.

/// How far ahead one stream is read, so that little is wasted when it ends.
pub const GREATEST_DEPTH: u64 = 32 * MIB;
/// A client that waits for the start of a fetch waits for all of it.
pub const LONGEST_FETCH: u64 = 2 * MIB;

// Faults.

/// Wrong bytes decide nothing until so many readings have given them: a cable can spoil one.
pub const READINGS: u32 = 3;
/// A block that fails to read is not given up before it has failed for this long.
pub const LEAST_PERSISTENCE: Duration = Duration::from_secs(5);
