//! Carrying out one step of a reshape's pass.

use std::ops::Range;
use std::rc::Rc;
use std::slice::from_ref;

use futures_util::{StreamExt, TryStreamExt, stream};

use super::passes::{Step, destination, next_step, remaining};
use crate::array::locks::clip;
use crate::array::loss::Cause;
use crate::array::map::IN_USE;
use crate::array::prepare::{Inputs, Prepared};
use crate::array::settle::Kind;
use crate::array::survey::Window;
use crate::array::{Array, IoError, Lock};
use crate::base::buffer::zeros;
use crate::base::pieces::Pieces;
use crate::base::tuning::RESHAPE_WINDOWS;
use crate::base::{BLOCK, BLOCK64, GIB};
use crate::format::Pass;
use crate::format::page::Entry;
use crate::raid::Spans;

/// The most free space that one step passes over.
pub(super) const REACH: u64 = 64 * GIB;

impl Array {
    fn plan_step(&self, pass: &Pass, most: u64) -> Step {
        let (size, map) = (self.size(), &self.table.map);
        let (left, reach) = (remaining(pass, size), REACH + destination(pass).geometry.band());
        let in_use = match pass.upward {
            true => map.first_run(left.start..left.end.min(left.start + reach), IN_USE, most),
            false => map.last_run(
                pass.high_start.saturating_sub(reach).min(left.end)..left.end,
                IN_USE,
                most,
            ),
        };
        next_step(pass, size, in_use, REACH)
    }

    /// Moves some more of an unfinished pass, and returns the bytes that it copied.
    pub(super) async fn shift(self: &Rc<Self>, pass: Pass, most: u64) -> Result<u64, IoError> {
        let Step { range, copies, after } = self.plan_step(&pass, most);
        let lock = self.lock_for_writing(from_ref(&range)).await;
        let to = destination(&pass);
        if copies {
            let windows = stream::iter(Window::cover(to, &range))
                .map(|window| self.copy_window(&lock, window));
            let unknown: Vec<u64> = windows.buffer_unordered(RESHAPE_WINDOWS).try_concat().await?;
            if !unknown.is_empty() {
                // Both shapes must count them as zeros. The step then starts again.
                let blocks = unknown.iter().map(|&at| at..at + BLOCK64).collect();
                if self.abandon(&lock, &blocks, Cause::Reshape).await? == 0 {
                    self.await_member();
                }
                return Ok(0);
            }
            drop(self.begin(Kind::Batch, &Spans::from(range.clone())));
        } else if self.table.map.first_run(range.clone(), IN_USE, 1).is_some() {
            // A client got there before the lock.
            return Ok(0);
        }
        // The copy must be durable, and no batch left that recovery would repeat in the old place.
        self.settle().await?;
        self.members.edit(|record| {
            record.reshape.iter_mut().for_each(|reshape| reshape.pass = Some(after))
        });
        self.members.commit().await?;
        if copies {
            return Ok(range.end - range.start);
        }
        // Free space now lies over what the source held.
        let depth = |address| {
            if pass.upward {
                to.geometry.depth_below(address)
            } else {
                to.geometry.depth_from(address)
            }
        };
        self.discard_rows(to.offset + depth(range.start)..to.offset + depth(range.end)).await;
        Ok(0)
    }

    /// Has the job rest if a member may yet come back with blocks that cannot be read without it.
    fn await_member(&self) {
        let awaited = self.members.record().slots().find(|&slot| self.members.is_awaited(slot));
        if let Some(slot) = awaited {
            tracing::warn!(
                "the reshape waits: some blocks cannot be read without slot {slot}; bring that \
                 member back, or remove it to give them up"
            );
            self.jobs.held_up.set(true);
        }
    }

    pub(super) async fn discard_rows(&self, rows: Range<u64>) {
        let slots = self.members.record().slots();
        self.members.discard(slots.map(|slot| (slot, rows.clone())).collect()).await;
    }

    /// Copies a window, unless it has blocks that cannot be read and are not yet marked as lost.
    async fn copy_window(
        self: &Rc<Self>,
        lock: &Lock,
        window: Window,
    ) -> Result<Vec<u64>, IoError> {
        let addresses = window.addresses();
        let inside = clip(addresses.runs(), &(0..self.size()));
        let entries = self.table.entries(inside.runs()).await?;
        let mut found = self.read_what_is_left(lock, inside.runs()).await?;
        let (lost, unknown): (Vec<u64>, Vec<u64>) =
            found.missing.iter().partition(|&&it| entries.get(it) == Entry::LOST);
        if !unknown.is_empty() {
            return Ok(unknown);
        }
        let past_the_end = addresses.without(&inside);
        found.pieces.extend(
            lost.into_iter()
                .chain(past_the_end.steps(BLOCK))
                .map(|at| (at, zeros(BLOCK64 as usize))),
        );
        let (new, mut prepared): (Pieces, _) =
            (found.pieces.into_iter().collect(), Prepared::default());
        let inputs = Inputs {
            new: &new,
            entries: &entries,
            cached: &|_| None,
            for_client: false,
            bridged: false,
        };
        self.prepare(window.shape, addresses.runs(), &inputs, &mut prepared).await?;
        self.members.write(prepared.into_writes()).await?;
        Ok(Vec::new())
    }
}
