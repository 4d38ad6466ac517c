//! How a member's space is divided.
//!
//! ```text
//! | superblocks, note | logs | arena: the data area, and slack for reshape | table A | table B | spare |
//! ```

use std::ops::Range;

use borsh::{BorshDeserialize, BorshSerialize};

use super::page::{REGION, REGION_BLOCKS, REGIONS_PER_MAP_PAGE};
pub use crate::base::tuning::CHUNK;
use crate::base::tuning::{LARGEST_STRIPE_LOG, default_log};
use crate::base::{BLOCK64, GIB, KIB, MIB};
use crate::raid::{Geometry, Spread};

/// The start of every member and journal device, kept for the superblocks and what follows.
pub const HEAD: u64 = MIB;
/// Where the note lies: a blob that no data depends on.
pub const NOTE_OFFSET: u64 = 512 * KIB;
pub const NOTE_ROOM: u64 = 64 * KIB;
/// Blocks of the head that stand in for ones that refuse writes.
pub const RELOCATION_OFFSET: u64 = NOTE_OFFSET + NOTE_ROOM;
pub const MAX_RELOCATED: usize = ((SCRATCH_OFFSET - RELOCATION_OFFSET) / BLOCK64) as usize;
/// Blocks that hold nothing, for finding out whether a device answers and takes writes. The second
/// is for when the first is bad.
pub const SCRATCH_OFFSET: u64 = HEAD - BLOCK64;
pub const SECOND_SCRATCH_OFFSET: u64 = NOTE_OFFSET - BLOCK64;
pub const CHUNK_BLOCKS: u64 = CHUNK / BLOCK64;

const SMALLEST_LOG: u64 = 4 * MIB;
const SMALLEST_SLACK: u64 = 2 * MIB;
/// Larger logs would only lengthen recovery.
const LARGEST_DATA_LOG: u64 = 16 * GIB;
const LARGEST_MEMBER: u64 = 1 << 54;

/// The division that all members of an array share.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Areas {
    /// How much of each member is used. A replacement must be at least this large.
    pub member_size: u64,
    /// The length of the log area, which starts at [`HEAD`].
    pub log: u64,
    /// The length of each of the two table areas, which end at `member_size`.
    pub table: u64,
    /// The part of the arena that the data area does not need.
    pub slack: u64,
}

impl Areas {
    /// Divides members of `size` bytes, if they have room for any data.
    pub fn divide(size: u64, log: Option<u64>) -> Option<Self> {
        let member_size = Self::usable(size);
        let log = log.unwrap_or(default_log(size));
        let areas = Self {
            member_size,
            log: log.max(SMALLEST_LOG) / MIB * MIB,
            // Room for three copies whatever the level, so that reshape can change it.
            table: (3 * member_size / REGION_BLOCKS).next_multiple_of(CHUNK) + 2 * CHUNK,
            slack: (size / 10).clamp(SMALLEST_SLACK, 128 * MIB) / MIB * MIB,
        };
        areas.is_sound().then_some(areas)
    }

    /// How much of a member of `size` bytes an array made on it would use.
    pub fn usable(size: u64) -> u64 {
        // Disks that are sold as the same size differ by a little.
        (size - (size / 1000).min(128 * MIB)).min(LARGEST_MEMBER) / MIB * MIB
    }

    pub(super) fn is_sound(&self) -> bool {
        let Self { member_size, log, table, slack } = *self;
        [member_size, log, table, slack].iter().all(|&part| part <= LARGEST_MEMBER)
            && [member_size, log, slack].iter().all(|part| part.is_multiple_of(MIB))
            && table.is_multiple_of(CHUNK)
            && log >= SMALLEST_LOG
            && HEAD + log + slack + MIB + 2 * table <= member_size
    }

    /// Where the data area may lie.
    pub fn arena(&self) -> Range<u64> {
        HEAD + self.log..(self.member_size - 2 * self.table) / MIB * MIB
    }

    /// The length of the data area of a new array.
    pub fn depth(&self) -> u64 {
        self.arena().end - self.arena().start - self.slack
    }

    /// The table lives in one of these, and moves to the other when its placement changes.
    pub fn table_offsets(&self) -> [u64; 2] {
        [self.member_size - 2 * self.table, self.member_size - self.table]
    }

    /// The blocks of the replicated log area that the stripe log and the data log take.
    pub fn rings(&self, placement: &Geometry) -> [Range<u64>; 2] {
        let chunks = Spread::for_logs(*placement).capacity(self.log / CHUNK);
        let split = (chunks / 4).min(LARGEST_STRIPE_LOG / CHUNK);
        let end = chunks.min(split + LARGEST_DATA_LOG / CHUNK);
        [0..split * CHUNK_BLOCKS, split * CHUNK_BLOCKS..end * CHUNK_BLOCKS]
    }

    /// The length in blocks of the data log on a journal device, if it is large enough for one.
    pub fn journal_blocks(size: u64) -> Option<u64> {
        let room = size.saturating_sub(HEAD).min(LARGEST_DATA_LOG);
        (size >= Self::SMALLEST_JOURNAL).then_some(room / CHUNK * CHUNK_BLOCKS)
    }

    pub const SMALLEST_JOURNAL: u64 = HEAD + SMALLEST_LOG;
}

/// A copy of the table's pages on the journal devices, past the longest data log. The nth block
/// holds the nth region's page, if it passes its checksums.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct TableCopy {
    /// How many there is room for.
    pub regions: u64,
    /// As [`TableArea::nonce`]. A new one empties the copy.
    pub nonce: u64,
}

impl TableCopy {
    pub const OFFSET: u64 = HEAD + LARGEST_DATA_LOG;

    /// The regions that a journal of this size has room for.
    pub fn room(size: u64) -> u64 {
        size.min(LARGEST_MEMBER).saturating_sub(Self::OFFSET) / BLOCK64
    }
}

/// A replicated run of pages: the allocation map, then one page of the checksum table a region.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct TableArea {
    pub offset: u64,
    pub regions: u64,
    /// Random, and part of every sector's checksum: what the area held before cannot pass.
    pub nonce: u64,
}

impl TableArea {
    pub fn new(offset: u64, size: u64, nonce: u64) -> Self {
        Self { offset, regions: size.div_ceil(REGION), nonce }
    }

    pub fn map_pages(&self) -> u64 {
        self.regions.div_ceil(REGIONS_PER_MAP_PAGE)
    }

    pub fn page_of(&self, region: u64) -> u64 {
        self.map_pages() + region
    }

    pub fn fits(&self, areas: &Areas, placement: &Geometry) -> bool {
        let room = Spread::for_table(*placement).capacity(areas.table / CHUNK) * CHUNK_BLOCKS;
        areas.table_offsets().contains(&self.offset)
            && self.regions <= room
            && self.page_of(self.regions) <= room
    }
}
