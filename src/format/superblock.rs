//! The superblock: a device's identity and the array's record, in two slots written in turn.

use std::io;

use borsh::{BorshDeserialize, BorshSerialize};
use bytes::Bytes;
use uuid::Uuid;

use super::ArrayRecord;
use crate::base::buffer::Buffer;
use crate::base::{BLOCK, KIB};

pub const VERSION: u32 = 1;
pub const SLOT_OFFSETS: [u64; 2] = [0, 256 * KIB];
pub const SLOT_ROOM: usize = 128 << 10;
const MAGIC: [u8; 16] = *b"stripewise super";
/// Where the prefix keeps the checksum, which covers everything after it.
const CHECKSUM: std::ops::Range<usize> = 16..20;

/// The start of a superblock, which every version of the format keeps.
#[derive(BorshSerialize, BorshDeserialize)]
struct Prefix {
    magic: [u8; 16],
    checksum: u32,
    /// Of the whole superblock, in bytes.
    length: u32,
    version: u32,
    /// Features without which the array cannot be opened. None is defined.
    required_features: u64,
    /// Features that a program which does not know them ignores and clears. None is defined.
    optional_features: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Superblock {
    pub device: Uuid,
    pub array: ArrayRecord,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DecodeError {
    #[error("has no stripewise superblock")]
    Absent,
    #[error(
        "now belongs to Linux md (if md never wrote to it, `mdadm --zero-superblock` undoes that)"
    )]
    TakenByMd,
    #[error("has a damaged superblock: {0}")]
    Damaged(String),
    #[error(
        "was written by a newer stripewise (format version {version}, features {features:#x}); \
         this one reads version {VERSION}\n  help: upgrade stripewise"
    )]
    Newer { version: u32, features: u64 },
}

impl Superblock {
    pub fn encode(&self) -> Bytes {
        let body = borsh::to_vec(self).expect("a vector takes any write");
        seal(VERSION, 0, &body)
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
        if prefix.version > VERSION || prefix.required_features != 0 {
            let (version, features) = (prefix.version, prefix.required_features);
            return Err(DecodeError::Newer { version, features });
        }
        // An optional feature may keep its fields after these.
        let superblock = Self::deserialize(&mut body).map_err(damaged)?;
        superblock.array.check().map_err(DecodeError::Damaged)?;
        Ok(superblock)
    }
}

/// Puts a prefix before `body`, and pads it to whole blocks.
pub fn seal(version: u32, required_features: u64, body: &[u8]) -> Bytes {
    let mut prefix = Prefix {
        magic: MAGIC,
        checksum: 0,
        length: 0,
        version,
        required_features,
        optional_features: 0,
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
