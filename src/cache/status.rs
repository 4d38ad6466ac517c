//! What a volume reports about itself. Counters run from the start of the server.

use serde::{Deserialize, Serialize};

use super::contents::Contents;
use super::settings::{CacheMode, LargeWrites, SyncMode};
use crate::array::ArrayStatus;
use crate::base::BLOCK64;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct VolumeStatus {
    #[serde(flatten)]
    pub array: ArrayStatus,
    pub cache: CacheStatus,
    pub client_read_bytes: u64,
    pub client_written_bytes: u64,
    /// All reads from members over client reads and writes; `None` before there are any.
    pub member_read_bytes_per_client_byte: Option<f64>,
    /// All writes to members and journals over client writes; `None` before there are any.
    pub member_written_bytes_per_client_byte: Option<f64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CacheStatus {
    pub size: u64,
    /// The blocks that fit in it beside their bookkeeping, in bytes.
    pub capacity_bytes: u64,
    pub dirty_bytes: u64,
    pub clean_bytes: u64,
    pub low_water_bytes: u64,
    pub high_water_bytes: u64,
    pub mode: CacheMode,
    pub large_writes: LargeWrites,
    pub sync: SyncMode,
    /// Read from dirty blocks, clean blocks or read-ahead.
    pub read_hit_bytes: u64,
    pub read_miss_bytes: u64,
    pub logged_bytes: u64,
    /// Of those, how many replaced a block that was still dirty.
    pub absorbed_bytes: u64,
    pub direct_bytes: u64,
    pub destaged_bytes: u64,
    pub read_ahead_bytes: u64,
    pub read_ahead_used_bytes: u64,
    pub read_ahead_wasted_bytes: u64,
    /// Times that a write had to wait for room in the cache or the log.
    pub write_stalls: u64,
}

impl VolumeStatus {
    pub(super) fn of(contents: &Contents) -> Self {
        let (array, settings, counters) =
            (contents.array.status(), contents.settings(), &contents.counters);
        let (bytes, (low, high)) = (|blocks: usize| blocks as u64 * BLOCK64, settings.marks());
        let (read, written) = (counters.read.get(), counters.written.get());
        let devices = || array.members.iter().chain(&array.journals);
        let ratio = |member: u64, client: u64| (client > 0).then(|| member as f64 / client as f64);
        Self {
            cache: CacheStatus {
                size: settings.size,
                capacity_bytes: bytes(settings.blocks()),
                dirty_bytes: bytes(contents.dirty().len()),
                clean_bytes: bytes(contents.clean().len()),
                low_water_bytes: bytes(low),
                high_water_bytes: bytes(high),
                mode: settings.mode,
                large_writes: settings.large_writes,
                sync: settings.sync,
                read_hit_bytes: counters.read_hits.get(),
                read_miss_bytes: counters.read_misses.get(),
                logged_bytes: counters.logged.get(),
                absorbed_bytes: counters.absorbed.get(),
                direct_bytes: counters.direct.get(),
                destaged_bytes: counters.destaged.get(),
                read_ahead_bytes: counters.ahead.get(),
                read_ahead_used_bytes: counters.ahead_used.get(),
                read_ahead_wasted_bytes: counters.ahead_wasted.get(),
                write_stalls: counters.stalls.get(),
            },
            client_read_bytes: read,
            client_written_bytes: written,
            member_read_bytes_per_client_byte: ratio(
                devices().map(|it| it.read_bytes).sum(),
                read + written,
            ),
            member_written_bytes_per_client_byte: ratio(
                devices().map(|it| it.written_bytes).sum(),
                written,
            ),
            array,
        }
    }
}
