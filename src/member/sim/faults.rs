//! What can be wrong with a simulated disk.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;

use crate::base::BLOCK64;

#[derive(Default)]
pub struct Faults {
    /// Blocks, by offset, that cannot be read until they are written.
    pub unreadable: BTreeSet<u64>,
    /// Writing them does not help.
    pub stay_unreadable: bool,
    /// Blocks whose next so many reads fail.
    pub weak: BTreeMap<u64, u32>,
    /// Blocks that give wrong bytes once, after so many good reads.
    pub garbled: BTreeMap<u64, u32>,
    /// Blocks that give the same wrong bytes until this is cleared.
    pub misread: BTreeSet<u64>,
    /// How long a read of an unreadable or weak block takes to fail.
    pub time_to_fail: Duration,
    /// Blocks that refuse writes. What comes before one in the same write is stored.
    pub unwritable: BTreeSet<u64>,
    /// Every write that reaches these offsets fails.
    pub refusing: Range<u64>,
    /// Every write that starts at these offsets is acknowledged and dropped.
    pub dropping: Range<u64>,
    /// This many of the next reads fail.
    pub failing_reads: u32,
    pub failing_writes: bool,
    /// The next flush fails, and drops the writes that it should have covered.
    pub failing_flush: bool,
    /// They can still be read until the power goes, as from Linux's page cache.
    pub shows_dropped: bool,
    /// The next durable write finds no space as it syncs, which drops all unflushed writes.
    pub full_at_sync: bool,
    /// Every operation fails, and changes nothing.
    pub erring: bool,
    /// Reads below this offset come from a cache, and succeed even while it is erring.
    pub cached_below: u64,
    /// So do its flushes, as long as they have nothing to write.
    pub idle_flushes_succeed: bool,
    /// It is disconnected. Once any handle has found it so, all that are open stay dead.
    pub vanished: bool,
    /// No operation completes until this is cleared.
    pub hung: bool,
    /// Unless this is zero, it serves one operation at a time and takes this long over each.
    pub service_time: Duration,
    pub ignores_discards: bool,
    pub read_delay: Duration,
    pub write_delay: Duration,
    /// Writes that need new space fail.
    pub full: bool,
    /// So do all that start at these offsets, as on a filesystem that copies on write.
    pub full_in_place: Range<u64>,
    /// The next write within these offsets is acknowledged but goes elsewhere: to the given
    /// offset, or nowhere.
    pub stray_write: Option<(Range<u64>, Option<u64>)>,
}

fn blocks(offset: u64, len: usize) -> Range<u64> {
    offset / BLOCK64 * BLOCK64..offset + len as u64
}

impl Faults {
    pub(super) fn meets_bad_block(&self, offset: u64, len: usize) -> bool {
        self.unreadable.range(blocks(offset, len)).next().is_some()
            || self.weak.range(blocks(offset, len)).any(|(_, left)| *left > 0)
    }

    /// What a read gives for what is stored.
    pub(super) fn garble(&mut self, offset: u64, stored: Bytes) -> Bytes {
        let range = offset..offset + stored.len() as u64;
        let mut hit: Vec<u64> = self.misread.range(range.clone()).copied().collect();
        for (block, good) in self.garbled.range_mut(range) {
            match good {
                0 => hit.push(*block),
                _ => *good -= 1,
            }
        }
        if hit.is_empty() {
            return stored;
        }
        let mut data = stored.to_vec();
        for block in hit {
            self.garbled.remove(&block);
            data[(block - offset) as usize] ^= 1;
        }
        data.into()
    }

    /// Says whether a read fails, and uses up the passing faults that it meets.
    pub(super) fn fails_read(&mut self, offset: u64, len: usize) -> bool {
        let fails = self.failing_reads > 0 || self.meets_bad_block(offset, len);
        let weak = self.weak.range_mut(blocks(offset, len)).map(|(_, left)| left);
        weak.chain([&mut self.failing_reads]).for_each(|left| *left = left.saturating_sub(1));
        fails
    }
}
