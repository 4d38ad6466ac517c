//! What a device has been given since its last good flush.
//!
//! A device that errs or disconnects may have dropped its cache. This is what it takes to put that
//! right, or else to find out that it cannot be.

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;

use crate::base::{BLOCK, BLOCK64};

#[derive(Clone)]
pub enum Kept {
    Data(Vec<Bytes>),
    /// The CRC of each block, for streams that are too fast to hold on to.
    Sums(Vec<u32>),
}

/// What one block should hold.
#[derive(Clone, Debug, PartialEq)]
pub enum Expected {
    Data(Bytes),
    Sum(u32),
}

#[derive(Default)]
pub struct Unflushed {
    /// By offset, in the order in which they ended.
    writes: VecDeque<(u64, Kept)>,
    held_bytes: u64,
    /// How many writes have been flushed, once any flush has succeeded. Before that, a killed
    /// server may have left some that nobody knows.
    flushed: Option<u64>,
}

fn held_by(kept: &Kept) -> u64 {
    match kept {
        Kept::Data(parts) => parts.iter().map(|part| part.len() as u64).sum(),
        Kept::Sums(sums) => 4 * sums.len() as u64,
    }
}

impl Unflushed {
    pub fn push(&mut self, offset: u64, kept: Kept) {
        self.held_bytes += held_by(&kept);
        self.writes.push_back((offset, kept));
    }

    pub fn held_bytes(&self) -> u64 {
        self.held_bytes
    }

    /// Stands for the writes so far.
    pub fn mark(&self) -> u64 {
        self.flushed.unwrap_or(0) + self.writes.len() as u64
    }

    pub fn is_flushed_to(&self, mark: u64) -> bool {
        self.flushed.is_some_and(|flushed| flushed >= mark)
    }

    pub fn is_empty(&self) -> bool {
        self.is_flushed_to(self.mark())
    }

    pub fn was_ever_flushed(&self) -> bool {
        self.flushed.is_some()
    }

    /// Notes a good flush that began after `mark` was taken.
    pub fn note_flushed(&mut self, mark: u64) {
        let before = self.flushed.unwrap_or(0);
        let covered = self.writes.drain(..mark.saturating_sub(before) as usize);
        self.held_bytes -= covered.map(|(_, kept)| held_by(&kept)).sum::<u64>();
        self.flushed = Some(before.max(mark));
    }

    /// The latest version of each block, by offset.
    pub fn blocks(&self) -> BTreeMap<u64, Expected> {
        let mut blocks = BTreeMap::new();
        for (offset, kept) in &self.writes {
            let offsets = (*offset..).step_by(BLOCK64 as usize);
            match kept {
                Kept::Sums(sums) => {
                    blocks.extend(offsets.zip(sums.iter().copied().map(Expected::Sum)))
                }
                Kept::Data(parts) => {
                    blocks.extend(offsets.zip(split_into_blocks(parts).map(Expected::Data)))
                }
            }
        }
        blocks
    }
}

/// The blocks of a write whose parts may end anywhere.
pub fn split_into_blocks(parts: &[Bytes]) -> impl Iterator<Item = Bytes> + use<> {
    let whole = match parts.iter().all(|part| part.len().is_multiple_of(BLOCK)) {
        true => parts.to_vec(),
        false => vec![parts.concat().into()],
    };
    whole
        .into_iter()
        .flat_map(|part| (0..part.len()).step_by(BLOCK).map(move |at| part.slice(at..at + BLOCK)))
}
