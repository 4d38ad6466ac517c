//! Frames and records of the two logs.
//!
//! A frame is a header of one or more blocks, then payload blocks. The header lists the payload's
//! checksums and holds the records, each of which owns the next so many payload blocks.

use borsh::{BorshDeserialize, BorshSerialize};
use bytes::Bytes;
use uuid::Uuid;

use super::page::Entry;
use crate::base::BLOCK;
use crate::base::buffer::Buffer;
use crate::base::position::{Address, LogPosition, MemberOffset};
use crate::raid::Place;

const MAGIC: [u8; 8] = *b"sw-frame";
const CHECKSUM: std::ops::Range<usize> = 8..12;
const PREFIX_LEN: usize = 64;

/// Addresses and lengths count bytes of the export.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Record {
    /// Data log: the payload is the new contents of the blocks from `address` on.
    Data { address: Address, blocks: u32 },
    /// Data log: blocks with these CRCs are being written in place. Voids earlier `Data`.
    Direct { address: Address, crcs: Vec<u32> },
    /// Data log: the range was trimmed. Voids earlier `Data`.
    Void { address: Address, length: u64 },
    /// Stripe log: changes that happen together or not at all.
    Batch(Batch),
}

#[derive(Clone, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Batch {
    /// How many payload blocks it owns.
    pub blocks: u32,
    /// Blocks to write.
    pub writes: Vec<(Place<MemberOffset>, Source)>,
    /// Table entries to set, by address.
    pub entries: Vec<(Address, Entry)>,
    /// Ranges that become holes, as (start, end).
    pub holes: Vec<(Address, Address)>,
}

/// Where a batch's block is kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Source {
    /// Among the batch's own payload blocks.
    Own(u32),
    DataLog(Logged),
}

/// A payload block in a log.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Logged {
    pub position: LogPosition,
    pub crc: u32,
}

impl Record {
    pub fn payload_blocks(&self) -> usize {
        match self {
            Self::Data { blocks, .. } | Self::Batch(Batch { blocks, .. }) => *blocks as usize,
            Self::Direct { .. } | Self::Void { .. } => 0,
        }
    }

    /// What it adds to a header, in bytes.
    pub fn header_bytes(&self) -> usize {
        borsh::object_length(self).expect("a record has a length") + 4 * self.payload_blocks()
    }
}

/// Which log a frame belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct LogId {
    pub array: Uuid,
    pub epoch: u64,
}

#[derive(BorshSerialize, BorshDeserialize)]
struct Prefix {
    magic: [u8; 8],
    /// Covers the rest of the header's blocks.
    checksum: u32,
    header_blocks: u32,
    log: LogId,
    position: LogPosition,
    flushed: LogPosition,
    landed: LogPosition,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Header {
    /// Where the frame starts. It never repeats, so it is the sequence number too.
    pub position: LogPosition,
    /// The log was flushed this far before the frame was written.
    pub flushed: LogPosition,
    /// The direct writes recorded before this were durable in place by then.
    pub landed: LogPosition,
    pub crcs: Vec<u32>,
    pub records: Vec<Record>,
}

impl Header {
    /// The length of a header with no records, in bytes.
    pub const EMPTY_BYTES: usize = PREFIX_LEN + 8;

    pub fn encode(&self, log: LogId, blocks: usize) -> Bytes {
        let Self { position, flushed, landed, .. } = *self;
        let header_blocks = blocks as u32;
        let prefix =
            Prefix { magic: MAGIC, checksum: 0, header_blocks, log, position, flushed, landed };
        let mut header = Buffer::zeroed(blocks * BLOCK);
        (prefix, &self.crcs, &self.records)
            .serialize(&mut &mut header[..])
            .expect("it was sized for them");
        let checksum = crc32fast::hash(&header[CHECKSUM.end..]);
        header[CHECKSUM].copy_from_slice(&checksum.to_le_bytes());
        header.freeze()
    }

    /// The header's length in blocks, if `block` claims to start this log's frame at `position`.
    pub fn blocks(block: &[u8], log: LogId, position: LogPosition) -> Option<u64> {
        let prefix = Prefix::deserialize(&mut &block[..]).ok()?;
        let ours = prefix.magic == MAGIC && prefix.log == log && prefix.position == position;
        (ours && prefix.header_blocks > 0).then_some(prefix.header_blocks.into())
    }

    pub fn decode(mut header: &[u8]) -> Option<Self> {
        let checksum = crc32fast::hash(header.get(CHECKSUM.end..)?);
        let prefix = Prefix::deserialize(&mut header).ok().filter(|it| it.checksum == checksum)?;
        let (crcs, records) = <(Vec<u32>, Vec<Record>)>::deserialize(&mut header).ok()?;
        let owned: usize = records.iter().map(Record::payload_blocks).sum();
        let Prefix { position, flushed, landed, .. } = prefix;
        (owned == crcs.len()).then_some(Self { position, flushed, landed, crcs, records })
    }
}
