//! What goes to and comes from the members.

use bytes::Bytes;
use uuid::Uuid;

use super::unflushed::{Kept, split_into_blocks};
use crate::base::BLOCK;
use crate::base::pieces::Pieces;
use crate::base::position::MemberOffset;
use crate::raid::{LONGEST_ACCESS, Place};

/// Why a read gave nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReadError {
    /// Nothing is known about the range: its slot has no member in sync, or the reader chose not
    /// to wait for it.
    Absent,
    /// The member failed this range once, and has answered since.
    Unreadable,
}

/// How a write is remembered until it is flushed.
#[derive(Clone, Copy, Default)]
pub enum Keep<'a> {
    #[default]
    Data,
    /// By CRCs alone. Those that the caller knows are given, sorted by place.
    Sums(&'a [(Place<MemberOffset>, u32)]),
}

#[derive(Clone, Copy, Default)]
pub struct WriteOptions<'a> {
    /// Only to these devices.
    pub only: Option<&'a [Uuid]>,
    /// A hint.
    pub flush_follows: bool,
    pub keep: Keep<'a>,
}

impl Keep<'_> {
    pub(super) fn of(self, place: Place<MemberOffset>, parts: &[Bytes]) -> Kept {
        let Self::Sums(known) = self else { return Kept::Data(parts.to_vec()) };
        let mut known = known[known.partition_point(|(at, _)| *at < place)..].iter().peekable();
        let sum = |(index, block): (usize, Bytes)| {
            let given = known.next_if(|(at, _)| *at == place.plus((index * BLOCK) as u64));
            given.map_or_else(|| crc32fast::hash(&block), |(_, sum)| *sum)
        };
        Kept::Sums(split_into_blocks(parts).enumerate().map(sum).collect())
    }
}

/// What a set of reads brought back. A read that failed leaves a gap.
#[derive(Default)]
pub struct Fetched(Pieces);

fn key(place: Place<MemberOffset>) -> u64 {
    u64::from(place.slot.0) << 56 | place.offset.0
}

impl Fetched {
    pub fn block(&self, place: Place<MemberOffset>) -> Option<&[u8]> {
        self.0.get(key(place), BLOCK)
    }

    pub fn share(&self, place: Place<MemberOffset>, len: usize) -> Option<Bytes> {
        self.0.share(key(place), len)
    }
}

impl FromIterator<(Place<MemberOffset>, Bytes)> for Fetched {
    fn from_iter<I: IntoIterator<Item = (Place<MemberOffset>, Bytes)>>(reads: I) -> Self {
        Self(reads.into_iter().map(|(place, data)| (key(place), data)).collect())
    }
}

/// Data for places that do not overlap, in any order.
pub type Writes = Vec<(Place<MemberOffset>, Bytes)>;

/// Joins writes that follow each other on a member.
pub fn gather(mut writes: Writes) -> Vec<(Place<MemberOffset>, Vec<Bytes>)> {
    writes.sort_unstable_by_key(|(place, _)| *place);
    let (mut runs, mut length): (Vec<(Place<_>, Vec<_>)>, u64) = (Vec::new(), 0);
    for (place, data) in writes {
        let added = data.len() as u64;
        match runs.last_mut() {
            Some((start, parts)) if start.plus(length) == place && length < LONGEST_ACCESS => {
                parts.push(data)
            }
            _ => {
                runs.push((place, vec![data]));
                length = 0;
            }
        }
        length += added;
    }
    runs
}
