//! A log: a ring of checksummed frames on replicated storage.
//!
//! An array has two. The data log holds client writes until they are destaged. The stripe log
//! holds the parity and checksums of batches that are being written in place. They are separate
//! so that a full data log can never block the batches that would empty it.

mod ring;
mod scan;

use std::pin::Pin;

use bytes::Bytes;

use crate::raid::SlotSet;
pub use ring::{Hold, Receipt, Ring};
pub use scan::{Reader, Scan};

pub type Pending<'a, T> = Pin<Box<dyn Future<Output = T> + 'a>>;

/// The copies of one block. One that could not be read is `None`.
pub type Copies = smallvec::SmallVec<[Option<Bytes>; 3]>;

/// The storage is gone: the array has failed, or its last journal device has.
#[derive(Clone, Copy, Debug)]
pub struct Gone;

/// Numbered blocks, each stored on several devices.
pub trait Medium {
    fn blocks(&self) -> u64;

    /// The slots that hold copies of a block.
    fn slots(&self, block: u64) -> SlotSet;

    /// Writes single blocks to all of their copies. `flush_follows` is only a hint.
    fn write(
        &self,
        blocks: Vec<(u64, Bytes)>,
        flush_follows: bool,
    ) -> Pending<'_, Result<(), Gone>>;

    /// Reads every copy of each block in a range.
    fn read(&self, blocks: std::ops::Range<u64>) -> Pending<'_, Vec<Copies>>;
}
