//! What a volume reports about itself. Counters run from the start of the server.

use std::cell::Cell;

use serde::{Deserialize, Serialize};

use super::{CacheMode, LargeWrites, SyncMode, Volume};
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

#[derive(Default)]
pub(super) struct Counter(Cell<u64>);

impl Counter {
    pub fn add(&self, amount: u64) {
        self.0.set(self.0.get() + amount);
    }
}

/// In bytes, but for the stalls.
#[derive(Default)]
pub(super) struct Counters {
    pub read: Counter,
    pub written: Counter,
    pub read_hits: Counter,
    pub read_misses: Counter,
    pub logged: Counter,
    pub absorbed: Counter,
    pub direct: Counter,
    pub destaged: Counter,
    pub ahead: Counter,
    pub ahead_used: Counter,
    pub ahead_wasted: Counter,
    pub stalls: Counter,
}

impl Volume {
    pub fn status(&self) -> VolumeStatus {
        let (array, settings, counters) =
            (self.array.status(), self.settings.get(), &self.counters);
        let (bytes, (low, high)) = (|blocks: usize| blocks as u64 * BLOCK64, settings.marks());
        let (read, written) = (counters.read.0.get(), counters.written.0.get());
        let devices = || array.members.iter().chain(&array.journals);
        let ratio = |member: u64, client: u64| (client > 0).then(|| member as f64 / client as f64);
        VolumeStatus {
            cache: CacheStatus {
                size: settings.size,
                capacity_bytes: bytes(settings.blocks()),
                dirty_bytes: bytes(self.dirty.borrow().len()),
                clean_bytes: bytes(self.clean.borrow().len()),
                low_water_bytes: bytes(low),
                high_water_bytes: bytes(high),
                mode: settings.mode,
                large_writes: settings.large_writes,
                sync: settings.sync,
                read_hit_bytes: counters.read_hits.0.get(),
                read_miss_bytes: counters.read_misses.0.get(),
                logged_bytes: counters.logged.0.get(),
                absorbed_bytes: counters.absorbed.0.get(),
                direct_bytes: counters.direct.0.get(),
                destaged_bytes: counters.destaged.0.get(),
                read_ahead_bytes: counters.ahead.0.get(),
                read_ahead_used_bytes: counters.ahead_used.0.get(),
                read_ahead_wasted_bytes: counters.ahead_wasted.0.get(),
                write_stalls: counters.stalls.0.get(),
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
