//! Blocks that refuse writes, and lie in their device's head instead.
//!
//! A log, a table and a stripe would each need their own way round a block that cannot be
//! written. Moving the block spares them all, and loses nothing.

use std::cell::RefCell;

use bytes::Bytes;

use super::unflushed::split_into_blocks;
use crate::base::buffer::Buffer;
use crate::base::{BLOCK, BLOCK64};
use crate::format::{MAX_RELOCATED, RELOCATION_OFFSET};
use crate::member::{Member, Op};

/// The list that [`crate::format::superblock::Superblock::relocated`] describes.
pub struct Relocations(RefCell<Vec<u64>>);

impl Relocations {
    pub fn new(offsets: Vec<u64>) -> Self {
        Self(RefCell::new(offsets))
    }

    pub fn offsets(&self) -> Vec<u64> {
        self.0.borrow().clone()
    }

    pub fn count(&self) -> usize {
        self.0.borrow().len()
    }

    pub(super) fn room(&self) -> usize {
        MAX_RELOCATED - self.count()
    }

    /// Gives a block a new place. The superblocks have to follow before any write counts as done.
    pub(super) fn add(&self, offset: u64) {
        assert!(self.room() > 0, "the caller has checked for room");
        self.0.borrow_mut().push(offset);
    }

    pub(super) fn touch(&self, offset: u64, len: usize) -> bool {
        self.0.borrow().iter().any(|moved| (offset..offset + len as u64).contains(moved))
    }

    /// The runs in which a range really lies, in order, as offsets and lengths.
    fn runs(&self, offset: u64, len: usize) -> Vec<(u64, usize)> {
        let mut runs: Vec<(u64, usize)> = Vec::new();
        for block in (offset..offset + len as u64).step_by(BLOCK) {
            let index = self.0.borrow().iter().rposition(|&moved| moved == block);
            let place = index.map_or(block, |index| RELOCATION_OFFSET + index as u64 * BLOCK64);
            match runs.last_mut() {
                Some((start, len)) if *start + *len as u64 == place => *len += BLOCK,
                _ => runs.push((place, BLOCK)),
            }
        }
        runs
    }

    pub fn read(&self, member: &dyn Member, offset: u64, len: usize) -> Op<Bytes> {
        if !self.touch(offset, len) {
            return member.read(offset, len);
        }
        let reads: Vec<_> =
            self.runs(offset, len).into_iter().map(|(at, len)| member.read(at, len)).collect();
        Box::pin(async move {
            let (mut whole, mut filled) = (Buffer::new(len), 0);
            for read in reads {
                let part = read.await?;
                whole[filled..filled + part.len()].copy_from_slice(&part);
                filled += part.len();
            }
            Ok(whole.freeze())
        })
    }

    pub(super) fn write(&self, member: &dyn Member, offset: u64, parts: Vec<Bytes>) -> Op<()> {
        let len = parts.iter().map(Bytes::len).sum();
        if !self.touch(offset, len) {
            return member.write(offset, parts);
        }
        let mut blocks = split_into_blocks(&parts);
        let write =
            |(at, len): (u64, usize)| member.write(at, blocks.by_ref().take(len / BLOCK).collect());
        let writes: Vec<_> = self.runs(offset, len).into_iter().map(write).collect();
        // None may still be out when a failure is reported.
        Box::pin(async { futures_util::future::join_all(writes).await.into_iter().collect() })
    }
}
