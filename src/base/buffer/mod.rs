//! Pooled buffers, aligned for `O_DIRECT`.
//!
//! A buffer costs its length rounded up to a block, with no header. Small ones come from the
//! thread's own free lists, and the rest from one arena of huge pages. Any thread may drop one.

mod arena;
mod lists;

use std::ops::{Deref, DerefMut};

use bytes::Bytes;

use super::BLOCK;

/// An owned run of bytes that starts on a block boundary in memory.
pub struct Buffer {
    start: *mut u8,
    len: usize,
}

// SAFETY: a buffer is the only owner of its memory.
unsafe impl Send for Buffer {}
// SAFETY: a shared reference only reads.
unsafe impl Sync for Buffer {}

impl Buffer {
    /// A buffer that may hold what an earlier user left in it: fill all of it.
    pub fn new(len: usize) -> Self {
        let address = if len == 0 { BLOCK } else { lists::take(len.div_ceil(BLOCK)) };
        Self { start: std::ptr::with_exposed_provenance_mut(address), len }
    }

    pub fn zeroed(len: usize) -> Self {
        let mut buffer = Self::new(len);
        buffer.fill(0);
        buffer
    }

    pub fn copy_of(data: &[u8]) -> Self {
        let mut buffer = Self::new(data.len());
        buffer.copy_from_slice(data);
        buffer
    }

    /// Makes the buffer shareable without copying it.
    pub fn freeze(self) -> Bytes {
        Bytes::from_owner(self)
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        if self.len > 0 {
            lists::give(self.start.addr(), self.len.div_ceil(BLOCK));
        }
    }
}

impl Deref for Buffer {
    type Target = [u8];
    fn deref(&self) -> &[u8] {
        // SAFETY: `len` initialised bytes are owned at `start`.
        unsafe { std::slice::from_raw_parts(self.start, self.len) }
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `deref`, and the borrow is exclusive.
        unsafe { std::slice::from_raw_parts_mut(self.start, self.len) }
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

/// Takes memory for this many bytes of buffers from the kernel now, and keeps it for good.
pub fn set_aside(bytes: usize) {
    arena::lock().set_floor(bytes);
    std::hint::black_box(Buffer::zeroed(bytes));
}

/// Starts fetching the block of memory after this one into the processor's cache. What a device
/// has just written is in none, and checking it would otherwise wait on each line in turn.
pub fn prefetch_after(block: &[u8]) {
    #[cfg(target_arch = "x86_64")]
    for line in (0..BLOCK).step_by(64) {
        use std::arch::x86_64::{_MM_HINT_T1, _mm_prefetch};
        let address = block.as_ptr_range().end.wrapping_add(line);
        // SAFETY: a prefetch is a hint, which reads nothing and never faults.
        unsafe { _mm_prefetch::<_MM_HINT_T1>(address.cast()) };
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = block;
}

/// The longest run that [`zeros`] hands out.
pub const ZEROS_LEN: usize = 1 << 20;

/// Aligned zeros that cost no allocation. `len` is at most [`ZEROS_LEN`].
pub fn zeros(len: usize) -> Bytes {
    Bytes::from_static(zero_slice(len))
}

/// Whether these bytes came from [`zeros`].
pub fn is_shared_zeros(data: &[u8]) -> bool {
    zero_slice(ZEROS_LEN).as_ptr_range().contains(&data.as_ptr())
}

/// [`zeros`] as a slice.
pub fn zero_slice(len: usize) -> &'static [u8] {
    static ZEROS: std::sync::LazyLock<Buffer> =
        std::sync::LazyLock::new(|| Buffer::zeroed(ZEROS_LEN));
    &ZEROS[..len]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn live_buffers_are_aligned_and_never_overlap_whichever_thread_frees_them() {
        let (send, receive) = std::sync::mpsc::sync_channel::<(Buffer, u8)>(64);
        let check = |(buffer, mark): (Buffer, u8)| assert!(buffer.iter().all(|&b| b == mark));
        let other = std::thread::spawn(move || receive.into_iter().for_each(check));
        let mut random = fastrand::Rng::with_seed(1);
        let mut live = Vec::new();
        for _ in 0..3000 {
            let longest = 1 << random.usize(..20);
            let (len, mark) = (random.usize(..longest), random.u8(..));
            let mut buffer = Buffer::new(len);
            assert_eq!((buffer.len(), buffer.as_ptr().addr() % BLOCK), (len, 0));
            buffer.fill(mark);
            live.push((buffer, mark));
            if live.len() > 200 {
                let old = live.swap_remove(random.usize(..200));
                if random.bool() { check(old) } else { send.send(old).unwrap() }
            }
        }
        drop(send);
        other.join().unwrap();
        live.into_iter().for_each(check);
    }

    #[test]
    fn a_freed_buffer_is_reused_and_zeroed_only_on_request() {
        let address = Buffer::copy_of(&[7; 3 * BLOCK]).as_ptr();
        let again = Buffer::new(3 * BLOCK);
        assert_eq!((again.as_ptr(), again[0]), (address, 7));
        drop(again);
        assert!(Buffer::zeroed(3 * BLOCK).iter().all(|&byte| byte == 0));
    }
}
