//! The process's buffer memory: a best-fit allocator over huge pages.
//!
//! Every length shares it, so what one kind of buffer frees another can use, and resident memory
//! follows what is live. Huge pages make `O_DIRECT` cheap: a long buffer is pinned in one step and
//! reaches the device as one segment.

use std::alloc::{Layout, handle_alloc_error};
use std::collections::{BTreeMap, BTreeSet};
use std::ptr;
use std::sync::{Mutex, MutexGuard, PoisonError};

use rustix::mm::{self, Advice, MapFlags, ProtFlags};

const HUGE_PAGE: usize = 2 << 20;
/// Address space is reserved this much at a time, and never unmapped.
const REGION: usize = 128 << 20;
/// Free memory kept resident, so that a load that ebbs and flows takes no page faults.
const SPARE: usize = 64 << 20;
/// What is kept when more must be touched, so that spare memory does not add to the peak.
const SPARE_WHILE_GROWING: usize = 8 << 20;

pub fn lock() -> MutexGuard<'static, Arena> {
    static ARENA: Mutex<Arena> = Mutex::new(Arena::new());
    ARENA.lock().unwrap_or_else(PoisonError::into_inner)
}

pub struct Arena {
    /// Free and resident.
    warm: Extents,
    /// Free whole huge pages that cost nothing until they are touched.
    cold: Extents,
    /// Bytes that are warm or in use, and how many of them are never handed back.
    resident: usize,
    floor: usize,
}

impl Arena {
    const fn new() -> Self {
        Self { warm: Extents::new(), cold: Extents::new(), resident: 0, floor: 0 }
    }

    /// The address of `len` mapped bytes. `len` is a non-zero multiple of the block size.
    pub fn take(&mut self, len: usize) -> usize {
        loop {
            if let Some(address) = self.warm.take(len) {
                return address;
            }
            self.release_down_to(SPARE_WHILE_GROWING);
            let pages = len.next_multiple_of(HUGE_PAGE);
            match self.cold.take(pages) {
                Some(address) => {
                    self.warm.add(address, pages);
                    self.resident += pages;
                }
                None => self.cold.add(reserve(pages.max(REGION)), pages.max(REGION)),
            }
        }
    }

    /// Keeps this many bytes resident from now on, once they have been.
    pub fn set_floor(&mut self, bytes: usize) {
        self.floor = bytes.next_multiple_of(HUGE_PAGE);
    }

    pub fn give(&mut self, address: usize, len: usize) {
        self.warm.add(address, len);
        self.release_down_to(SPARE);
    }

    /// Hands whole free huge pages back to the kernel while more than `spare` bytes are warm.
    fn release_down_to(&mut self, spare: usize) {
        while self.warm.bytes > spare && self.resident > self.floor {
            let found = self.warm.by_len.range((HUGE_PAGE, 0)..).rev().find(|&&(len, address)| {
                address.next_multiple_of(HUGE_PAGE) + HUGE_PAGE <= address + len
            });
            let Some(&(len, address)) = found else { return };
            let end = (address + len) / HUGE_PAGE * HUGE_PAGE;
            let excess = (self.warm.bytes - spare)
                .next_multiple_of(HUGE_PAGE)
                .min(self.resident - self.floor);
            let start = address.next_multiple_of(HUGE_PAGE).max(end.saturating_sub(excess));
            self.warm.remove(address, len);
            self.warm.insert(address, start - address);
            self.warm.insert(end, address + len - end);
            let pages = ptr::with_exposed_provenance_mut(start);
            // The first is refused in a process that has locked its memory, and the second before
            // Linux 5.18. If both are, the pages merely stay resident.
            let _ =
                [Advice::LinuxDontNeed, Advice::LinuxDontneedLocked].into_iter().any(|advice| {
                    // SAFETY: no buffer owns these pages, and they stay mapped.
                    unsafe { mm::madvise(pages, end - start, advice) }.is_ok()
                });
            self.cold.add(start, end - start);
            self.resident -= end - start;
        }
    }
}

/// Maps `len` bytes at a huge page boundary. The padding keeps regions from ever merging.
fn reserve(len: usize) -> usize {
    let (access, flags) = (ProtFlags::READ | ProtFlags::WRITE, MapFlags::PRIVATE);
    // SAFETY: a new anonymous mapping, placed by the kernel, overlaps nothing.
    let mapped = unsafe { mm::mmap_anonymous(ptr::null_mut(), len + HUGE_PAGE, access, flags) };
    let Ok(start) = mapped else {
        handle_alloc_error(Layout::array::<u8>(len).unwrap_or(Layout::new::<u8>()))
    };
    // SAFETY: this advice changes no contents. Without huge pages the memory works all the same.
    let _ = unsafe { mm::madvise(start, len + HUGE_PAGE, Advice::LinuxHugepage) };
    start.expose_provenance().next_multiple_of(HUGE_PAGE)
}

/// A set of address ranges in which neighbours are always merged.
struct Extents {
    by_address: BTreeMap<usize, usize>,
    by_len: BTreeSet<(usize, usize)>,
    bytes: usize,
}

impl Extents {
    const fn new() -> Self {
        Self { by_address: BTreeMap::new(), by_len: BTreeSet::new(), bytes: 0 }
    }

    /// Cuts `len` bytes from the shortest extent that has them.
    fn take(&mut self, len: usize) -> Option<usize> {
        let &(found, address) = self.by_len.range((len, 0)..).next()?;
        self.remove(address, found);
        self.insert(address + len, found - len);
        Some(address)
    }

    fn add(&mut self, mut address: usize, mut len: usize) {
        if let Some(&after) = self.by_address.get(&(address + len)) {
            self.remove(address + len, after);
            len += after;
        }
        if let Some((&start, &before)) = self.by_address.range(..address).next_back()
            && start + before == address
        {
            self.remove(start, before);
            (address, len) = (start, before + len);
        }
        self.insert(address, len);
    }

    fn insert(&mut self, address: usize, len: usize) {
        if len > 0 {
            self.by_address.insert(address, len);
            self.by_len.insert((len, address));
            self.bytes += len;
        }
    }

    fn remove(&mut self, address: usize, len: usize) {
        self.by_address.remove(&address);
        self.by_len.remove(&(len, address));
        self.bytes -= len;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::BLOCK;

    #[test]
    fn blocks_are_packed_and_merge_again_for_a_long_buffer() {
        let mut arena = Arena::new();
        let mut blocks: Vec<_> = (0..4096).map(|_| arena.take(BLOCK)).collect();
        assert!(blocks.windows(2).all(|pair| pair[1] == pair[0] + BLOCK));
        let first = blocks[0];
        fastrand::Rng::with_seed(1).shuffle(&mut blocks);
        blocks.into_iter().for_each(|address| arena.give(address, BLOCK));
        assert_eq!(arena.take(4096 * BLOCK), first);
    }

    #[test]
    fn memory_under_the_floor_is_never_given_back() {
        let mut arena = Arena::new();
        arena.set_floor(2 * SPARE);
        let address = arena.take(3 * SPARE);
        arena.give(address, 3 * SPARE);
        assert_eq!(arena.warm.bytes, 2 * SPARE);
    }

    #[test]
    fn spare_memory_goes_back_to_the_kernel_and_none_is_lost() {
        let mut arena = Arena::new();
        let len = 3 * HUGE_PAGE + BLOCK;
        let buffers: Vec<_> = (0..40).map(|_| arena.take(len)).collect();
        buffers.into_iter().for_each(|address| arena.give(address, len));
        assert!(arena.warm.bytes <= SPARE);
        assert_eq!((arena.warm.bytes + arena.cold.bytes) % REGION, 0);
        arena.take(REGION + BLOCK);
        assert!(arena.warm.bytes <= SPARE_WHILE_GROWING + HUGE_PAGE);
    }
}
