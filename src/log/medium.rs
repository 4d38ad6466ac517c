//! What a log is stored on.

use std::pin::Pin;

use bytes::Bytes;

use crate::raid::SlotSet;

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
