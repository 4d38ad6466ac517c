//! What the server serves.

use bytes::Bytes;

/// Why a request failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DeviceError {
    #[error("input/output error")]
    Io,
    #[error("no space left")]
    NoSpace,
    #[error("the export is read-only")]
    ReadOnly,
    #[error("invalid request")]
    Invalid,
    /// The answer to a fast zeroing that would be no faster than writing.
    #[error("not supported")]
    NotSupported,
    /// The request gets no reply, and the connection closes once the others have ended. Linux would
    /// turn any reply into an I/O error, whereas it sends an unanswered request to the next server.
    #[error("the export has stopped")]
    Stopped,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Zeroing {
    /// The range's space may be given back.
    pub may_trim: bool,
    /// Fail with [`DeviceError::NotSupported`] rather than be as slow as a write.
    pub fast: bool,
    pub fua: bool,
}

/// A run of bytes with one allocation state.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    pub length: u64,
    /// It takes no space and reads as zeros. Copy tools skip it, so if in doubt say `false`.
    pub hole: bool,
}

/// A block device, used from one thread.
///
/// Every range is non-empty and inside the export, but has any alignment. A connection's requests
/// are first polled in the order of their arrival, and may be dropped at any point if it dies.
#[expect(async_fn_in_trait, reason = "the futures stay on one thread")]
pub trait Device {
    /// Returns exactly `len` bytes, as parts in order.
    async fn read(&self, offset: u64, len: usize) -> Result<Vec<Bytes>, DeviceError>;

    /// Data of a block or more starts on a block boundary in memory.
    async fn write(&self, offset: u64, data: Bytes, fua: bool) -> Result<(), DeviceError>;

    /// Makes durable the completed writes of every connection.
    async fn flush(&self) -> Result<(), DeviceError>;

    async fn zero(&self, offset: u64, len: u64, how: Zeroing) -> Result<(), DeviceError>;

    async fn trim(&self, offset: u64, len: u64, fua: bool) -> Result<(), DeviceError>;

    /// Hints that the range will be read soon.
    async fn prefetch(&self, offset: u64, len: u64) -> Result<(), DeviceError>;

    /// Describes the range from its start. The extents may end before or after it does.
    async fn extents(&self, offset: u64, len: u64) -> Result<Vec<Extent>, DeviceError>;
}
