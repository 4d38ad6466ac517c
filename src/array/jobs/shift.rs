//! Carrying out one step of a reshape's pass.

use std::ops::Range;
use std::rc::Rc;
use std::slice::from_ref;

use futures_util::{StreamExt, TryStreamExt, stream};

use super::job::Step;
use super::passes::{Move, destination, next_move, remaining};
use crate::array::checksums::{IN_USE, Map};
use crate::array::error::IoError;
use crate::array::logs::Work;
use crate::array::members::{Members, Progress};
use crate::array::parts::Parts;
use crate::array::stripes::{Cause, Window};
use crate::base::GIB;
use crate::base::position::{Address, MemberOffset, Run};
use crate::base::task::Uncancelled;
use crate::format::{Pass, Reshape, Shape};
use crate::raid::Spans;

/// The windows that a reshape has in flight, so that its reads and writes overlap.
const RESHAPE_WINDOWS: usize = 6;

/// The most free space that one step passes over.
pub const REACH: u64 = 64 * GIB;

fn plan(map: &Map, size: u64, pass: &Pass, most: u64) -> Move {
    let (left, reach) = (remaining(pass, size), REACH + destination(pass).geometry.band());
    let in_use = if pass.upward {
        map.first_run(Address::range(left.start..left.end.min(left.start + reach)), IN_USE, most)
    } else {
        let start = pass.high_start.saturating_sub(reach).min(left.end);
        map.last_run(Address::range(start..left.end), IN_USE, most)
    };
    next_move(pass, size, in_use.map(|run| run.start.0..run.end.0), REACH)
}

/// Moves some more of the unfinished pass of a reshape.
pub async fn shift(
    parts: &Parts,
    task: Uncancelled,
    (shape, reshape): (Shape, Reshape),
    pass: Pass,
    most: u64,
) -> Result<Step, IoError> {
    let Parts { members, checksums, logs, stripes, .. } = parts;
    let Move { range, copies, after } = plan(checksums.map(), members.record().size, &pass, most);
    let (range, to) = (Address::range(range), destination(&pass));
    let lock = stripes.lock_for_writing(task, from_ref(&range)).await;
    if copies {
        let inside = range.start..range.end.min(members.record().end()).max(range.start);
        let _in_one_run = checksums.entries(from_ref(&inside)).await?;
        let windows = stream::iter(Window::cover(to, &range)).map(|it| stripes.copy(&lock, it));
        let unknown = windows.buffer_unordered(RESHAPE_WINDOWS).try_concat().await?;
        if !unknown.is_empty() {
            // Both shapes must count them as zeros. The step then starts again.
            let blocks = unknown.iter().map(|address| address.block()).collect();
            let lost = stripes.abandon(&lock, &blocks, Cause::Reshape).await?;
            let awaited =
                members.record().slots().find(|&slot| lost == 0 && members.is_awaited(slot));
            let Some(slot) = awaited else { return Ok(Step::Covered(0)) };
            tracing::warn!(
                "the reshape waits: some blocks cannot be read without slot {slot}; bring that \
                 member back, or remove it to give them up"
            );
            return Ok(Step::HeldUp);
        }
        // A member that is away has to learn that it missed the copy.
        drop(logs.begin(Work::Batch, &Spans::from(range.clone())));
    } else if checksums.map().any(&range, IN_USE) {
        // A client got there before the lock.
        return Ok(Step::Covered(0));
    }
    // The copy must be durable, and no batch left that recovery would repeat in the old place.
    logs.settle_if_needed().await?;
    members.note(Progress::Reshaped(shape, Reshape { pass: Some(after), ..reshape }));
    members.commit().await?;
    if copies {
        return Ok(Step::Covered(range.length()));
    }
    // Free space now lies over what the source held.
    let depth = |Address(at)| {
        if pass.upward { to.geometry.depth_below(at) } else { to.geometry.depth_from(at) }
    };
    discard_rows(members, to.offset + depth(range.start)..to.offset + depth(range.end)).await;
    Ok(Step::Covered(0))
}

pub async fn discard_rows(members: &Rc<Members>, rows: Range<u64>) {
    let (slots, rows) =
        (members.record().slots(), MemberOffset(rows.start)..MemberOffset(rows.end));
    members.discard(slots.map(|slot| (slot, rows.clone())).collect()).await;
}
