//! Pooled buffers, aligned for `O_DIRECT`.

use std::alloc::{self, Layout};
use std::ops::{Deref, DerefMut};
use std::ptr::NonNull;

use bytes::Bytes;

use super::BLOCK;

/// An owned run of bytes that starts on a block boundary in memory.
pub struct Buffer {
    start: NonNull<u8>,
    len: usize,
}

// SAFETY: a buffer is the only owner of its memory.
unsafe impl Send for Buffer {}
// SAFETY: a shared reference only reads.
unsafe impl Sync for Buffer {}

fn layout(len: usize) -> Layout {
    Layout::from_size_align(len.max(1), BLOCK).expect("buffer lengths are bounded")
}

impl Buffer {
    /// A buffer that may hold what an earlier user left in it: fill all of it.
    pub fn new(len: usize) -> Self {
        // SAFETY: the layout is not empty.
        let start = unsafe { alloc::alloc_zeroed(layout(len)) };
        let start = NonNull::new(start).unwrap_or_else(|| alloc::handle_alloc_error(layout(len)));
        Self { start, len }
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
        // SAFETY: allocated in `new` with this layout.
        unsafe { alloc::dealloc(self.start.as_ptr(), layout(self.len)) }
    }
}

impl Deref for Buffer {
    type Target = [u8];
    fn deref(&self) -> &[u8] {
        // SAFETY: `len` initialised bytes are owned at `start`.
        unsafe { std::slice::from_raw_parts(self.start.as_ptr(), self.len) }
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `deref`, and the borrow is exclusive.
        unsafe { std::slice::from_raw_parts_mut(self.start.as_ptr(), self.len) }
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

/// The longest run that [`zeros`] hands out.
pub const ZEROS_LEN: usize = 1 << 20;

/// Aligned zeros that cost no allocation. `len` is at most [`ZEROS_LEN`].
pub fn zeros(len: usize) -> Bytes {
    Bytes::from_static(zero_slice(len))
}

/// [`zeros`] as a slice.
pub fn zero_slice(len: usize) -> &'static [u8] {
    static ZEROS: std::sync::LazyLock<Buffer> =
        std::sync::LazyLock::new(|| Buffer::zeroed(ZEROS_LEN));
    &ZEROS[..len]
}
