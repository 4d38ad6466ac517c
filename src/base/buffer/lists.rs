//! Each thread's free lists, one for each length, which keep small buffers off the arena's lock.

use std::cell::RefCell;

use super::arena;
use crate::base::BLOCK;

/// The longest buffer that has a list, in blocks. Filling a longer one dwarfs taking a lock.
const LONGEST: usize = 64;
/// What one thread may hoard, in blocks.
const BUDGET: usize = 512;
/// Single blocks are fetched this many at a time.
const BATCH: usize = 32;

struct Lists {
    /// Addresses, by length in blocks.
    free: [Vec<usize>; LONGEST + 1],
    blocks: usize,
}

thread_local! {
    static LISTS: RefCell<Lists> =
        const { RefCell::new(Lists { free: [const { Vec::new() }; LONGEST + 1], blocks: 0 }) };
}

pub fn take(blocks: usize) -> usize {
    let listed = LISTS.try_with(|lists| lists.borrow_mut().take(blocks));
    listed.ok().flatten().unwrap_or_else(|| arena::lock().take(blocks * BLOCK))
}

pub fn give(address: usize, blocks: usize) {
    if blocks > LONGEST || LISTS.try_with(|lists| lists.borrow_mut().give(address, blocks)).is_err()
    {
        arena::lock().give(address, blocks * BLOCK);
    }
}

impl Lists {
    fn take(&mut self, blocks: usize) -> Option<usize> {
        let list = self.free.get_mut(blocks)?;
        if blocks == 1 && list.is_empty() {
            let mut arena = arena::lock();
            list.extend((0..BATCH).map(|_| arena.take(BLOCK)));
            // Blocks taken in a row then lie in a row, and a device moves them as one segment.
            list.reverse();
            self.blocks += BATCH;
        }
        list.pop().inspect(|_| self.blocks -= blocks)
    }

    fn give(&mut self, address: usize, blocks: usize) {
        if self.blocks + blocks > BUDGET {
            self.spill(|listed| listed.div_ceil(2));
        }
        self.free[blocks].push(address);
        self.blocks += blocks;
    }

    /// Returns the longest unused entries of each list to the arena.
    fn spill(&mut self, how_many: fn(usize) -> usize) {
        let mut arena = arena::lock();
        for (blocks, list) in self.free.iter_mut().enumerate() {
            for address in list.drain(..how_many(list.len())) {
                arena.give(address, blocks * BLOCK);
                self.blocks -= blocks;
            }
        }
    }
}

impl Drop for Lists {
    fn drop(&mut self) {
        self.spill(|listed| listed);
    }
}
