//! Clean blocks: copies of what the members hold.
//!
//! A block that was used once is evicted long before one that was used again, so one large scan
//! cannot wipe the cache.

use std::ops::Range;

use bytes::Bytes;
use quick_cache::UnitWeighter;
use quick_cache::unsync::{Cache, DefaultLifecycle};
use rustc_hash::FxBuildHasher;

use crate::base::BLOCK64;
use crate::base::position::{Address, Run};

/// The limit moves in steps of this many blocks, since each move costs a little.
const LIMIT_STEP: usize = 32;

/// By block number.
pub struct Clean(Cache<u64, Bytes, UnitWeighter, FxBuildHasher>);

impl Clean {
    pub fn new(blocks: usize) -> Self {
        Self(Cache::with(
            blocks,
            blocks as u64,
            UnitWeighter,
            FxBuildHasher,
            DefaultLifecycle::default(),
        ))
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn limit(&mut self, blocks: usize) {
        let blocks = (blocks / LIMIT_STEP * LIMIT_STEP).max(LIMIT_STEP) as u64;
        if blocks != self.0.capacity() {
            self.0.set_capacity(blocks);
        }
    }

    /// A block, which counts as used again.
    pub fn get(&self, address: Address) -> Option<Bytes> {
        self.0.get(&(address.0 / BLOCK64)).cloned()
    }

    /// A block, without that effect.
    pub fn peek(&self, address: Address) -> Option<Bytes> {
        self.0.peek(&(address.0 / BLOCK64)).cloned()
    }

    /// The block must own its memory, not be a slice of something larger.
    pub fn insert(&mut self, address: Address, block: Bytes) {
        self.0.insert(address.0 / BLOCK64, block);
    }

    pub fn forget(&mut self, range: &Range<Address>) {
        if range.length() / BLOCK64 > self.0.len() as u64 {
            self.0.retain(|number, _| !range.contains(&Address(number * BLOCK64)));
        } else {
            range.steps(BLOCK64).for_each(|address| drop(self.0.remove(&(address.0 / BLOCK64))));
        }
    }
}
