//! Writing whole bands past the cache.

use std::rc::Rc;
use std::slice::from_ref;

use super::contents::Contents;
use crate::array::IoError;
use crate::base::pieces::Pieces;
use crate::base::position::{Address, Run};
use crate::base::range_lock::RangeGuard;
use crate::base::task::uncancelled;

/// A write's place in the order of writes.
pub type Turn = Rc<RangeGuard<Address>>;

/// Writes whole bands in place, or returns false having changed nothing. The turns stay taken until
/// it ends, even if the clients have gone.
pub async fn write_direct(
    contents: &Rc<Contents>,
    turns: Vec<Turn>,
    new: Pieces<Address>,
) -> Result<bool, IoError> {
    let range = new.ranges().reduce(|first, last| first.start..last.end);
    // Its record voids what the log has for these blocks, which must not be their only copy.
    let Some(range) = range.filter(|range| !contents.is_dirty(range.clone())) else {
        return Ok(false);
    };
    let contents = contents.clone();
    let write = uncancelled(async move |task| {
        let (_turns, stripes) = (turns, contents.array.stripes());
        let lock = stripes.lock_for_writing(task, from_ref(&range)).await;
        let Some(frame) = stripes.write_direct(&lock, &new).await? else { return Ok(false) };
        contents.forget(&lock, &range);
        contents.counters.direct.add(range.length());
        drop(lock);
        contents.array.logs().until_written(frame).await;
        Ok(true)
    });
    write.await
}
