//! The superblock: a device's identity and the array's record, in two slots written in turn.

use std::io;

use borsh::{BorshDeserialize, BorshSerialize};
use bytes::Bytes;
use uuid::Uuid;

use super::{Areas, ArrayRecord, HEAD, MAX_RELOCATED};
use crate::base::buffer::Buffer;
use crate::base::{BLOCK, BLOCK64, KIB};

pub const VERSION: u32 = 1;
pub const SLOT_OFFSETS: [u64; 2] = [0, 256 * KIB];
pub const SLOT_ROOM: usize = 128 << 10;
const MAGIC: [u8; 16] = *b"stripewise super";
/// Where the prefix keeps the checksum, which covers everything after it.
const CHECKSUM: std::ops::Range<usize> = 16..20;

/// Features without which an array cannot be opened. Each is set only while it is in use.
mod required {
    pub const RELOCATED: u64 = 1;
    pub const FREED: u64 = 2;
    pub const KNOWN: u64 = RELOCATED | FREED;
}

/// Features that a program which does not know them ignores and clears.
mod optional {
    pub const DAMAGE_UNLISTED: u64 = 1;
    pub const CURSORS: u64 = 2;
    pub const TABLE_COPY: u64 = 4;
    pub const TABLE_CONFIRMED: u64 = 8;
    pub const END_COPY: u64 = 16;
    pub const UNCHANGED: u64 = 32;
    pub const LAST_SCRUB: u64 = 64;
    pub const KEPT_OUT: u64 = 128;
    pub const LOST_SPARES: u64 = 256;
}

/// Where a member of `size` bytes keeps a third superblock, if that is clear of any array on it.
pub fn end_slot(size: u64) -> Option<u64> {
    let room = SLOT_ROOM as u64;
    (size / room * room).checked_sub(room).filter(|&at| at >= Areas::usable(size).max(HEAD))
}

/// The start of a superblock, which every version of the format keeps.
#[derive(BorshSerialize, BorshDeserialize)]
struct Prefix {
    magic: [u8; 16],
    checksum: u32,
    /// Of the whole superblock, in bytes.
    length: u32,
    version: u32,
    required_features: u64,
    optional_features: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Superblock {
    pub device: Uuid,
    pub array: ArrayRecord,
    /// The offsets of this device's blocks that lie in its head instead, in the order of their
    /// places there. If one occurs twice, the later counts.
    #[borsh(skip)]
    pub relocated: Vec<u64>,
    /// The offset of its copy at the device's end. One that is found elsewhere is another device's,
    /// such as a partition's.
    #[borsh(skip)]
    pub end_copy: Option<u64>,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DecodeError {
    #[error("has no stripewise superblock")]
    Absent,
    #[error(
        "now belongs to Linux md (if md never wrote to it, `mdadm --zero-superblock` undoes that)"
    )]
    TakenByMd,
    #[error("has a damaged superblock: it cannot be read: no answer")]
    Silent,
    #[error("has a damaged superblock: it cannot be read: {0}")]
    Unreadable(String),
    #[error("has a damaged superblock: {0}")]
    Damaged(String),
    #[error(
        "was written by a newer stripewise (format version {version}, features {features:#x}); \
         this one reads version {VERSION}"
    )]
    Newer { version: u32, features: u64 },
}

impl DecodeError {
    /// Whether nothing is known of what the slot holds.
    pub fn may_pass(&self) -> bool {
        matches!(self, Self::Unreadable(_) | Self::Silent)
    }
}

impl Superblock {
    pub fn encode(&self) -> Bytes {
        let (mut body, extras) = (Vec::new(), &self.array.extras);
        self.serialize(&mut body).expect("a vector takes any write");
        let required = append(&mut body, required::RELOCATED, &self.relocated)
            | append(&mut body, required::FREED, &extras.freed);
        let optional = append(&mut body, optional::CURSORS, &extras.cursors)
            | append(&mut body, optional::TABLE_COPY, extras.table_copy.as_slice())
            | append(&mut body, optional::END_COPY, self.end_copy.as_slice())
            | append(&mut body, optional::UNCHANGED, extras.unchanged_since.as_slice())
            | append(&mut body, optional::LAST_SCRUB, extras.last_scrub.as_slice())
            | append(&mut body, optional::KEPT_OUT, &extras.kept_out)
            | append(&mut body, optional::LOST_SPARES, &extras.lost_spares)
            | if extras.table_confirmed { optional::TABLE_CONFIRMED } else { 0 }
            | if extras.damage_unlisted { optional::DAMAGE_UNLISTED } else { 0 };
        seal_with(VERSION, required, optional, &body)
    }

    /// The length of the superblock that a slot's first block claims to start, in whole blocks.
    pub fn claimed_length(mut first: &[u8]) -> Option<usize> {
        let prefix = Prefix::deserialize(&mut first).ok().filter(|it| it.magic == MAGIC)?;
        Some((prefix.length as usize).min(SLOT_ROOM).next_multiple_of(BLOCK))
    }

    pub fn decode(slot: &[u8]) -> Result<Self, DecodeError> {
        let damaged = |error: io::Error| DecodeError::Damaged(error.to_string());
        let mut rest = slot;
        let prefix = Prefix::deserialize(&mut rest).map_err(|_| DecodeError::Absent)?;
        if prefix.magic != MAGIC {
            return Err(DecodeError::Absent);
        }
        let intact = |covered: &[u8]| crc32fast::hash(covered) == prefix.checksum;
        let body = slot.get(slot.len() - rest.len()..prefix.length as usize);
        let body = body.filter(|_| intact(&slot[CHECKSUM.end..prefix.length as usize]));
        let mut body = body.ok_or_else(|| DecodeError::Damaged("its checksum is wrong".into()))?;
        if prefix.version > VERSION || prefix.required_features & !required::KNOWN != 0 {
            let (version, features) = (prefix.version, prefix.required_features);
            return Err(DecodeError::Newer { version, features });
        }
        let mut superblock = Self::deserialize(&mut body).map_err(damaged)?;
        superblock.take_features(&prefix, body).map_err(damaged)?;
        superblock.array.check().map_err(DecodeError::Damaged)?;
        let is_block = |offset: &u64| *offset >= HEAD && offset.is_multiple_of(BLOCK64);
        if superblock.relocated.len() > MAX_RELOCATED || !superblock.relocated.iter().all(is_block)
        {
            return Err(DecodeError::Damaged("its relocated blocks do not fit".into()));
        }
        Ok(superblock)
    }

    /// Reads what follows the record: the required features' lists, then the optional ones', each
    /// in the order of their bits. Those of unknown features therefore come last.
    fn take_features(&mut self, prefix: &Prefix, mut rest: &[u8]) -> io::Result<()> {
        let (required, optional) = (prefix.required_features, prefix.optional_features);
        let extras = &mut self.array.extras;
        self.relocated = take(&mut rest, required & required::RELOCATED)?;
        extras.freed = take(&mut rest, required & required::FREED)?;
        extras.damage_unlisted = optional & optional::DAMAGE_UNLISTED != 0;
        extras.table_confirmed = optional & optional::TABLE_CONFIRMED != 0;
        extras.cursors = take(&mut rest, optional & optional::CURSORS)?;
        extras.table_copy = take(&mut rest, optional & optional::TABLE_COPY)?.pop();
        self.end_copy = take(&mut rest, optional & optional::END_COPY)?.pop();
        extras.unchanged_since = take(&mut rest, optional & optional::UNCHANGED)?.pop();
        extras.last_scrub = take(&mut rest, optional & optional::LAST_SCRUB)?.pop();
        extras.kept_out = take(&mut rest, optional & optional::KEPT_OUT)?;
        extras.lost_spares = take(&mut rest, optional & optional::LOST_SPARES)?;
        Ok(())
    }
}

/// Adds a feature's list unless that is empty, and returns its bit if it did.
fn append<T: BorshSerialize>(body: &mut Vec<u8>, bit: u64, list: &[T]) -> u64 {
    if list.is_empty() {
        return 0;
    }
    list.serialize(body).expect("a vector takes any write");
    bit
}

fn take<T: BorshDeserialize>(rest: &mut &[u8], bit: u64) -> io::Result<Vec<T>> {
    if bit == 0 { Ok(Vec::new()) } else { Vec::deserialize(rest) }
}

/// Puts a prefix before `body`, and pads it to whole blocks.
pub fn seal(version: u32, required_features: u64, body: &[u8]) -> Bytes {
    seal_with(version, required_features, 0, body)
}

fn seal_with(version: u32, required_features: u64, optional_features: u64, body: &[u8]) -> Bytes {
    let mut prefix = Prefix {
        magic: MAGIC,
        checksum: 0,
        length: 0,
        version,
        required_features,
        optional_features,
    };
    let length = borsh::object_length(&prefix).expect("a prefix has a length") + body.len();
    assert!(length <= SLOT_ROOM, "the roster's limits keep a superblock within its slot");
    prefix.length = length as u32;
    let mut slot = Buffer::zeroed(length.next_multiple_of(BLOCK));
    prefix.serialize(&mut &mut slot[..]).expect("the buffer was sized for it");
    slot[length - body.len()..length].copy_from_slice(body);
    let checksum = crc32fast::hash(&slot[CHECKSUM.end..length]);
    slot[CHECKSUM].copy_from_slice(&checksum.to_le_bytes());
    slot.freeze()
}
