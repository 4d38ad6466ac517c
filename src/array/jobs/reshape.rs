//! Reshape: its passes in turn, and the move of metadata that ends it.

use std::cell::Cell;
use std::slice::from_ref;

use super::job::{Job, Step, progress_at};
use super::passes::{destination, remaining, route};
use super::shift::{REACH, discard_rows, shift};
use crate::array::checksums::IN_USE;
use crate::array::error::IoError;
use crate::array::members::{Change, Destination, Progress, larger_areas};
use crate::array::parts::Parts;
use crate::base::GIB;
use crate::base::position::{Address, Run};
use crate::base::task::Uncancelled;
use crate::format::page::REGION;
use crate::format::{ArrayRecord, Reshape, ScrubCounts, TableArea, nonce};
use crate::raid::Geometry;

/// The bytes of the export whose table pages one step copies.
const TABLE_STEP: u64 = 2 * GIB;

pub struct Reshaper {
    parts: Parts,
    /// It starts afresh after a restart.
    ending: Cell<Option<Ending>>,
}

/// What is left to do once the data is in place.
#[derive(Clone, Copy)]
enum Ending {
    /// Giving back the rows that the data area does not use, from this offset on.
    Discarding(u64),
    /// Copying the table, from this address on.
    Copying(Destination, Address),
}

/// Whether two geometries use the members alike, and differ at most in units and rotation.
fn same_membership(one: &Geometry, other: &Geometry) -> bool {
    (one.level(), one.members(), one.groups()) == (other.level(), other.members(), other.groups())
}

impl Job for Reshaper {
    async fn step(&self, task: Uncancelled, most: u64) -> Result<Step, IoError> {
        let Parts { members, stripes, .. } = &self.parts;
        let (size, areas, mut shape, mut reshape) = {
            let record = members.record();
            (record.size, record.areas, record.shape, record.reshape.expect("it is running"))
        };
        match reshape.pass {
            Some(pass) if !remaining(&pass, size).is_empty() => {
                return shift(&self.parts, task, (shape, reshape), pass, most).await;
            }
            Some(pass) => {
                (shape, reshape.pass) = (destination(&pass), None);
                reshape.job.cursor += size;
            }
            None if shape.geometry == reshape.target => {
                self.ending.set(self.end(task, reshape).await?);
                return match self.ending.get() {
                    Some(_) => members.recorded().await.map(|()| Step::Covered(0)),
                    None => Ok(Step::Ended(ScrubCounts::default())),
                };
            }
            None => {
                // No direct write starts during a reshape, and none may be left to reconcile.
                stripes.draw_a_line(task).await?;
                let passes = route(&areas, size, shape, reshape.target).ok_or(IoError::Io)?;
                reshape.pass = passes.first().copied();
            }
        }
        members.note(Progress::Reshaped(shape, reshape));
        members.commit().await.map(|()| Step::Covered(0))
    }

    fn progress(&self) -> (u64, u64) {
        let record = self.parts.members.record();
        let (size, Some(Reshape { job, total, pass, .. })) = (record.size, record.reshape) else {
            return (0, 0);
        };
        let left = pass.map_or(size, |pass| remaining(&pass, size).length());
        let swept = (job.cursor + size - left).min(total);
        let part = if pass.is_none_or(|it| it.upward) {
            0..swept % size
        } else {
            size - swept % size..size
        };
        let this_pass = self.parts.checksums.map().marked_bytes(Address::range(part), IN_USE);
        (swept / size * self.allocated() + this_pass, total / size * self.allocated())
    }
}

impl Reshaper {
    pub fn new(parts: &Parts) -> Self {
        Self { parts: parts.clone(), ending: Cell::new(None) }
    }

    /// The bytes that each pass moves.
    pub fn allocated(&self) -> u64 {
        progress_at(&self.parts, Address::ZERO, IN_USE).1
    }

    /// Takes one step of those that end a reshape, and returns what is left.
    async fn end(&self, task: Uncancelled, reshape: Reshape) -> Result<Option<Ending>, IoError> {
        let Parts { members, checksums, logs, stripes, .. } = &self.parts;
        let old = members.record().clone();
        let arena = old.areas.arena();
        let used = old.shape.offset..old.shape.offset + reshape.target.depth_below(old.size);
        match self.ending.get().unwrap_or(Ending::Discarding(arena.start)) {
            Ending::Discarding(from) if from < arena.end => {
                let (from, limit) = if from < used.start {
                    (from, used.start)
                } else {
                    (from.max(used.end), arena.end)
                };
                let to = limit.min(from + REACH);
                discard_rows(members, from..to).await;
                Ok(Some(Ending::Discarding(to.max(from))))
            }
            Ending::Discarding(_) => Ok(self.start_moving_table(reshape, &old).await),
            Ending::Copying(to, from) => {
                let Some(run) = checksums.map().first_run(from..old.end(), IN_USE, TABLE_STEP)
                else {
                    let switch = || {
                        checksums.keep_one_store(true);
                        // The new area has not been read back.
                        checksums.doubt();
                        Change::FinishReshape(Some(to))
                    };
                    return stripes.restart_logs(task, switch).await.map(|()| None);
                };
                checksums.rewrite_all(&checksums.entries(from_ref(&run)).await?);
                if checksums.dirty_pages() as u64 >= TABLE_STEP / REGION {
                    logs.settle().await?;
                }
                Ok(Some(Ending::Copying(to, run.end)))
            }
        }
    }

    /// Has the table and the map written to a second area too from now on, if they have to move.
    /// Otherwise it ends the reshape.
    async fn start_moving_table(&self, reshape: Reshape, old: &ArrayRecord) -> Option<Ending> {
        let Parts { members, checksums, logs, .. } = &self.parts;
        let (target, areas) =
            (reshape.target, larger_areas(old, &|id| members.size_of(id)).unwrap_or(old.areas));
        let depth = areas.depth().min(areas.arena().end - old.shape.offset);
        let size =
            if reshape.job.keep_size { old.size } else { old.size.max(target.capacity(depth)) };
        if same_membership(&old.placement, &target) && (areas, size) == (old.areas, old.size) {
            members.change(Change::FinishReshape(None));
            return None;
        }
        members.change(Change::MakeWayFor(areas));
        let offset =
            areas.table_offsets()[usize::from(areas.table_offsets()[0] == old.table.offset)];
        let table = TableArea::new(offset, size, nonce());
        // A settle that is under way has taken its pages for one area only.
        logs.between_settles(|| checksums.add_store(table, target)).await;
        checksums.rewrite_map();
        Some(Ending::Copying(Destination { areas, size, table }, Address::ZERO))
    }

    /// Forgets how far the end of a reshape has got. It can simply start again.
    pub async fn forget_ending(&self) {
        if let Some(Ending::Copying(..)) = self.ending.take() {
            self.parts.logs.between_settles(|| self.parts.checksums.keep_one_store(false)).await;
        }
    }
}
