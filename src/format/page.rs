//! Pages of the checksum table and the allocation map.
//!
//! Each sector of a page checks itself and carries its own version, so a torn write leaves a mix
//! of old and new sectors, never a damaged page.

use bytes::{Buf, BufMut, Bytes};

use crate::base::buffer::Buffer;
pub use crate::base::tuning::{REGION, REGIONS_PER_MAP_PAGE};
use crate::base::{BLOCK, BLOCK64, SECTOR};

pub const SECTORS: usize = BLOCK / SECTOR;
/// The bytes of a sector before its trailer.
pub const SECTOR_PAYLOAD: usize = 480;
pub const PAYLOAD: usize = SECTORS * SECTOR_PAYLOAD;
/// A region is the blocks that one table page covers.
pub const REGION_BLOCKS: u64 = PAYLOAD as u64 / 4;
const _: () = assert!(REGION == REGION_BLOCKS * BLOCK64);
const _: () = assert!(REGIONS_PER_MAP_PAGE == PAYLOAD as u64 * 2);

/// What the table says about one block of the export.
#[derive(Clone, Copy, Debug, PartialEq, Eq, borsh::BorshSerialize, borsh::BorshDeserialize)]
pub struct Entry(pub u32);

impl Entry {
    /// Never written, or trimmed. It reads as zeros.
    pub const HOLE: Self = Self(0);
    /// Its contents could not be recovered. It reads as an error until it is rewritten.
    pub const LOST: Self = Self(1);
    /// It holds data, in an array without checksums.
    pub const UNCHECKED: Self = Self(2);
    /// Its entry could not be recovered, so no contents pass for it.
    pub const UNKNOWN: Self = Self(3);
    /// It is stored, and holds zeros.
    pub const ZEROS: Self = Self(0xc71c_0011);

    /// The entry of a block with this CRC32. The four lowest values are taken, and share the next.
    pub fn of(crc: u32) -> Self {
        Self(if crc < 4 { crc + 4 } else { crc })
    }

    /// Whether the block is stored. The others count as zeros in parity, whatever members hold.
    pub fn is_stored(self) -> bool {
        self != Self::HOLE && self != Self::LOST
    }

    pub fn accepts(self, block: &[u8]) -> bool {
        self == Self::UNCHECKED || self == Self::of(crc32fast::hash(block))
    }
}

/// The bits that the map keeps for a region.
pub mod mark {
    /// Its table page is valid. Otherwise all its blocks are holes.
    pub const ALLOCATED: u8 = 1;
    /// A direct write may have been under way in it.
    pub const INTENT: u8 = 2;
    /// It changed while a member was away.
    pub const AWAY: u8 = 4;
    /// A block of it, or of a band that reaches into it, could not be recovered.
    pub const DAMAGED: u8 = 8;
    pub const ALL: u8 = ALLOCATED | INTENT | AWAY | DAMAGED;
}

/// Orders the writes of a page: the superblock's generation, then a count.
pub type Version = (u64, u64);

/// Which page of which area this is meant to be.
#[derive(Clone, Copy)]
pub struct PageId {
    pub nonce: u64,
    pub page: u64,
}

/// The best of a page's copies.
pub struct Merged {
    pub payload: Vec<u8>,
    /// Whether some copy is unreadable, damaged or out of date.
    pub needs_repair: bool,
    /// Whether some copy could not be read.
    pub unread: bool,
    /// Whether some copy has a sector that is not valid.
    pub garbled: bool,
    versions: [Option<Version>; SECTORS],
}

impl Merged {
    /// Whether no copy of this sector is valid. Its payload is then zeros.
    pub fn lacks(&self, sector: usize) -> bool {
        self.versions[sector].is_none()
    }

    pub fn is_whole(&self) -> bool {
        self.versions.iter().all(Option::is_some)
    }

    /// Whether there are copies, and all are valid and alike.
    pub fn is_unanimous(&self) -> bool {
        !self.needs_repair && self.is_whole()
    }

    /// Takes those sectors from an earlier reading of the same page that it lacks, or has older.
    pub fn fill_from(&mut self, earlier: &Self) {
        for index in 0..SECTORS {
            if self.versions[index] < earlier.versions[index] {
                let sector = index * SECTOR_PAYLOAD..(index + 1) * SECTOR_PAYLOAD;
                self.payload[sector.clone()].copy_from_slice(&earlier.payload[sector]);
                self.versions[index] = earlier.versions[index];
                self.needs_repair = true;
            }
        }
    }
}

impl PageId {
    fn checksum(self, sector: &[u8]) -> u32 {
        let mut hasher = crc32fast::Hasher::new();
        hasher.update(&self.nonce.to_le_bytes());
        hasher.update(&sector[..SECTOR - 4]);
        hasher.finalize()
    }

    fn sector_number(self, index: usize) -> u64 {
        self.page * SECTORS as u64 + index as u64
    }

    pub fn encode(self, payload: &[u8], version: Version) -> Bytes {
        let mut page = Buffer::new(BLOCK);
        for (index, sector) in page.chunks_exact_mut(SECTOR).enumerate() {
            let mut out = &mut sector[..];
            out.put_slice(&payload[index * SECTOR_PAYLOAD..][..SECTOR_PAYLOAD]);
            out.put_u64_le(version.0);
            out.put_u64_le(version.1);
            out.put_u64_le(self.sector_number(index));
            out.put_u32_le(0);
            let checksum = self.checksum(sector);
            sector[SECTOR - 4..].copy_from_slice(&checksum.to_le_bytes());
        }
        page.freeze()
    }

    fn version_of(self, sector: &[u8], index: usize) -> Option<Version> {
        let mut trailer = &sector[SECTOR_PAYLOAD..];
        let version = (trailer.get_u64_le(), trailer.get_u64_le());
        let (number, _reserved) = (trailer.get_u64_le(), trailer.get_u32_le());
        let valid =
            number == self.sector_number(index) && trailer.get_u32_le() == self.checksum(sector);
        valid.then_some(version)
    }

    /// Takes the newest valid copy of each sector. A copy is `None` if it could not be read.
    pub fn merge(self, copies: &[Option<Bytes>]) -> Merged {
        let mut merged = Merged {
            payload: vec![0; PAYLOAD],
            needs_repair: false,
            unread: copies.iter().any(Option::is_none),
            garbled: false,
            versions: [None; SECTORS],
        };
        for (index, out) in merged.payload.chunks_exact_mut(SECTOR_PAYLOAD).enumerate() {
            let sectors = copies.iter().flatten().map(|copy| &copy[index * SECTOR..][..SECTOR]);
            let valid: smallvec::SmallVec<[_; 4]> = sectors
                .filter_map(|sector| Some((self.version_of(sector, index)?, sector)))
                .collect();
            merged.garbled |= valid.len() < copies.iter().flatten().count();
            if let Some((newest, sector)) = valid.iter().max_by_key(|(version, _)| *version) {
                out.copy_from_slice(&sector[..SECTOR_PAYLOAD]);
                merged.versions[index] = Some(*newest);
                let current = valid.iter().filter(|(version, _)| version == newest).count();
                merged.needs_repair |= current < copies.len();
            }
        }
        merged
    }
}
