//! Reshape: its checks, its start, its passes in turn, and the move of metadata that ends it.

use std::rc::Rc;

use serde::{Deserialize, Serialize};

use super::passes::{destination, remaining, route, slack_needed};
use super::shift::REACH;
use super::{JobId, JobKind};
use crate::array::error::{Error, refuse};
use crate::array::logs::nonce;
use crate::array::map::IN_USE;
use crate::array::{Array, IoError};
use crate::base::units::format_size;
use crate::base::{BLOCK64, GIB};
use crate::format::page::REGION;
use crate::format::{Areas, ArrayRecord, Job, Reshape, Role, ScrubCounts, Standing, TableArea};
use crate::member::Member;
use crate::raid::{Geometry, Slot};

/// The bytes of the export whose table pages one step copies.
const TABLE_STEP: u64 = 2 * GIB;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct ReshapeRequest {
    /// Its member count includes the members being added.
    pub geometry: Geometry,
    /// Do not export new capacity, so that the members can be dropped again.
    pub keep_size: bool,
    /// Accept lower fault tolerance, a degraded start, and added members that hold data.
    pub force: bool,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct ReshapePreview {
    pub from: Geometry,
    pub to: Geometry,
    pub size_before: u64,
    pub size_after: u64,
    pub tolerance_before: usize,
    pub tolerance_after: usize,
    /// Allocated bytes, once for each pass.
    pub bytes_to_move: u64,
    pub passes: usize,
}

/// Whether two geometries use the members alike, and differ at most in units and rotation.
fn same_membership(one: &Geometry, other: &Geometry) -> bool {
    (one.level(), one.members(), one.groups()) == (other.level(), other.members(), other.groups())
}

impl Array {
    /// Works out a reshape, or why it cannot be done. It does not ask for `force`.
    pub fn plan_reshape(
        &self,
        request: &ReshapeRequest,
        added_sizes: &[u64],
    ) -> Result<ReshapePreview, Error> {
        let record = self.members.record();
        let (from, to, size, areas) =
            (record.shape.geometry, request.geometry, record.size, record.areas);
        if record.reshape.is_some() {
            return refuse(
                "a reshape is under way already",
                "wait for it, or turn it back with `stripewise job cancel`",
            );
        }
        to.check(BLOCK64)
            .or_else(|error| refuse(error.to_string(), "choose another stripe unit"))?;
        let wanted = to.members().saturating_sub(from.members());
        if wanted != added_sizes.len() {
            let why =
                format!("{to} takes {wanted} new members, and {} were given", added_sizes.len());
            return refuse(why, "name each new member with --add");
        }
        added_sizes.iter().try_for_each(|&size| self.check_member_size("a new member", size))?;
        if to.mean_depth(size) > areas.depth() {
            let why = format!(
                "{to} holds {}, and the array exports {}",
                format_size(to.capacity(areas.depth())),
                format_size(size)
            );
            return refuse(
                why,
                "the exported size never shrinks: add members, or replace them with larger ones",
            );
        }
        let Some(passes) = route(&areas, size, record.shape, to) else {
            let (needed, slack) = (format_size(slack_needed(&from, &to)), format_size(areas.slack));
            let why = format!(
                "moving from {from} to {to} needs about {needed} of slack on each member, and they have {slack}"
            );
            return refuse(why, "choose a smaller stripe unit");
        };
        let size_after =
            if keeps_size(request, &from) { size } else { size.max(to.capacity(areas.depth())) };
        if from == to && size_after - size <= size / 50 + 2 * to.band() {
            return refuse(
                format!("the array is {to} already"),
                "give a new stripe unit, layout or level, or add members",
            );
        }
        Ok(ReshapePreview {
            from,
            to,
            size_before: size,
            size_after,
            tolerance_before: from.tolerance(),
            tolerance_after: to.tolerance(),
            bytes_to_move: self.table.map.marked_bytes(0..size, IN_USE) * passes.len() as u64,
            passes: passes.len(),
        })
    }

    fn check_reshape(
        &self,
        request: &ReshapeRequest,
        added_sizes: &[u64],
    ) -> Result<ReshapePreview, Error> {
        self.check_changeable()?;
        let preview = self.plan_reshape(request, added_sizes)?;
        let (before, after, missing) =
            (preview.tolerance_before, preview.tolerance_after, self.members.unavailable());
        if !missing.is_empty()
            && (!request.force || !preview.to.survives(missing) || !added_sizes.is_empty())
        {
            let forced = if preview.to.survives(missing) && added_sizes.is_empty() {
                ", or pass --force to reshape without it"
            } else {
                ""
            };
            return refuse(
                "the array is degraded",
                format!("rebuild the missing member first{forced}"),
            );
        }
        if after < before && !request.force {
            let why = format!(
                "{} survives the loss of {after} members, where the array now survives {before}",
                preview.to
            );
            return refuse(why, "pass --force to lower its fault tolerance");
        }
        Ok(preview)
    }

    /// Starts a reshape. With fewer members, those in the highest slots end up as spares.
    pub async fn reshape(
        self: &Rc<Self>,
        request: ReshapeRequest,
        added: Vec<Rc<dyn Member>>,
    ) -> Result<JobId, Error> {
        let sizes: Vec<u64> = added.iter().map(|member| member.info().size).collect();
        self.check_reshape(&request, &sizes)?;
        for member in &added {
            self.check_new_member(member, request.force).await?;
        }
        // New members are spares first: the array must not depend on one that has no superblock.
        let mut ids = Vec::new();
        for member in added {
            ids.push(self.seat_spare(member).await?);
        }
        self.members.roll_call().await;
        self.confirmed().await?;
        let ReshapePreview { from, to, passes, size_before, .. } =
            self.check_reshape(&request, &sizes)?;
        if !ids
            .iter()
            .all(|&id| self.members.record().seat(id).is_some_and(|seat| seat.role == Role::Spare))
        {
            return refuse(
                "a member failed while the reshape was starting",
                "see `stripewise status`, and try again",
            );
        }
        let job = self.members.edit_roster(|record| {
            for (id, slot) in ids.into_iter().zip(from.members() as u8..) {
                record
                    .seat_mut(id)
                    .into_iter()
                    .for_each(|seat| seat.role = Role::Member(Slot(slot)));
            }
            let (job, total) =
                (record.new_job(keeps_size(&request, &from)), size_before * passes as u64);
            record.reshape = Some(Reshape { job, origin: from, target: to, total, pass: None });
            job
        });
        self.members.announce("reshape-started", None, format!("from {from} to {to}"));
        self.confirmed().await?;
        Ok(JobId(job.id))
    }

    /// Has the array grow into its members, if a rebuild has left all of them larger.
    pub(super) fn start_growth(&self, record: &mut ArrayRecord, job: Job) {
        if record.reshape.is_none() && self.larger_areas(record).is_some() {
            let (geometry, job) = (record.shape.geometry, Job { cursor: 0, ..job });
            record.reshape =
                Some(Reshape { job, origin: geometry, target: geometry, total: 0, pass: None });
        }
    }

    /// The division that the members now allow, if it is larger and clear of the present table.
    fn larger_areas(&self, record: &ArrayRecord) -> Option<Areas> {
        let members = record.seats.iter().filter(|seat| seat.is_member());
        let sizes = members.map(|seat| Some(self.members.disk(seat.id)?.info.size));
        let areas = Areas::divide(sizes.min()??, Some(record.areas.log))?;
        let clear = areas.table_offsets()[0] >= record.areas.member_size;
        (clear && record.missing().is_empty() && areas.depth() > record.areas.depth())
            .then_some(areas)
    }

    /// The bytes of the export that its passes have swept, and that they sweep in all.
    pub(super) fn reshape_progress(&self, reshape: &Reshape) -> (u64, u64) {
        let size = self.size();
        let left = reshape.pass.map_or(0..size, |pass| remaining(&pass, size));
        let done = (reshape.job.cursor + size - (left.end - left.start)).min(reshape.total);
        (done, reshape.total)
    }

    pub(super) async fn reshape_step(self: &Rc<Self>, most: u64) -> Result<u64, IoError> {
        let (size, areas, shape, reshape) = {
            let record = self.members.record();
            (record.size, record.areas, record.shape, record.reshape)
        };
        let Some(mut reshape) = reshape else { return Ok(0) };
        let mut shape = shape;
        match reshape.pass {
            Some(pass) if !remaining(&pass, size).is_empty() => {
                return self.shift(pass, most).await;
            }
            Some(pass) => {
                (shape, reshape.pass, reshape.job.cursor) =
                    (destination(&pass), None, reshape.job.cursor + size)
            }
            None if shape.geometry == reshape.target => {
                return self.finish_reshape(reshape).await.map(|()| 0);
            }
            None => {
                // No direct write starts during a reshape, and none may be left to reconcile.
                drop(self.lock_everything().await);
                self.settle_fully().await?;
                let passes = route(&areas, size, shape, reshape.target).ok_or(IoError::Io)?;
                reshape.pass = passes.first().copied();
            }
        }
        self.members.edit(|record| (record.shape, record.reshape) = (shape, Some(reshape)));
        self.members.commit().await.map(|()| 0)
    }

    /// Takes one step of those that end a reshape.
    async fn finish_reshape(self: &Rc<Self>, reshape: Reshape) -> Result<(), IoError> {
        let old = self.members.record().clone();
        let (target, arena) = (reshape.target, old.areas.arena());
        let used = old.shape.offset..old.shape.offset + target.depth_below(old.size);
        let next = match self.jobs.ending.get().unwrap_or(Ending::Discarding(arena.start)) {
            Ending::Discarding(from) if from < arena.end => {
                let (from, limit) = if from < used.start {
                    (from, used.start)
                } else {
                    (from.max(used.end), arena.end)
                };
                let to = limit.min(from + REACH);
                self.discard_rows(from..to).await;
                Some(Ending::Discarding(to.max(from)))
            }
            Ending::Discarding(_) => self.start_moving_table(reshape, &old).await,
            Ending::Copying(to, from) => {
                match self.table.map.first_run(from..old.size, IN_USE, TABLE_STEP) {
                    Some(run) => {
                        self.table
                            .rewrite_all(&self.table.entries(std::slice::from_ref(&run)).await?);
                        if self.table.dirty_pages() as u64 >= TABLE_STEP / REGION {
                            self.settle().await?;
                        }
                        Some(Ending::Copying(to, run.end))
                    }
                    None => {
                        let moved = self.restart_logs(|record| {
                            (record.areas, record.size, record.table) =
                                (to.areas, to.size, to.table);
                            self.table.keep_one_store(true);
                            self.finish_record(record, &to.areas, target);
                        });
                        moved.await.map(|()| None)?
                    }
                }
            }
        };
        self.jobs.ending.set(next);
        if next.is_none() {
            self.end_job(JobKind::Reshape, reshape.job, None, ScrubCounts::default());
        }
        self.members.recorded().await
    }

    /// Has the table and the map written to a second area too from now on, if they have to move.
    /// Otherwise it ends the reshape.
    async fn start_moving_table(
        self: &Rc<Self>,
        reshape: Reshape,
        old: &ArrayRecord,
    ) -> Option<Ending> {
        let (target, areas) = (reshape.target, self.larger_areas(old).unwrap_or(old.areas));
        let depth = areas.depth().min(areas.arena().end - old.shape.offset);
        let size =
            if reshape.job.keep_size { old.size } else { old.size.max(target.capacity(depth)) };
        if same_membership(&old.placement, &target) && (areas, size) == (old.areas, old.size) {
            self.members.edit_roster(|record| self.finish_record(record, &areas, target));
            return None;
        }
        self.members.edit_roster(|record| release_members(record, |id| self.fits(id, &areas)));
        let offset =
            areas.table_offsets()[usize::from(areas.table_offsets()[0] == old.table.offset)];
        let table = TableArea::new(offset, size, nonce());
        // A settle that is under way has taken its pages for one area only.
        let _turn = self.unsettled.turn.lock().await;
        self.table.add_store(table, target);
        self.table.map.touch_all();
        Some(Ending::Copying(Destination { areas, size, table }, 0))
    }

    fn fits(&self, id: uuid::Uuid, areas: &Areas) -> bool {
        self.members.disk(id).is_some_and(|it| it.info.size >= areas.member_size)
    }

    fn finish_record(&self, record: &mut ArrayRecord, areas: &Areas, target: Geometry) {
        (record.reshape, record.placement) = (None, target);
        release_members(record, |id| self.fits(id, areas));
    }

    /// Forgets how far the end of a reshape has got. It can simply start again.
    pub(super) async fn abandon_ending(&self) {
        if let Some(Ending::Copying(..)) = self.jobs.ending.take() {
            let _turn = self.unsettled.turn.lock().await;
            self.table.keep_one_store(false);
        }
    }
}

/// What is left to do once the data is in place.
#[derive(Clone, Copy)]
pub(in crate::array) enum Ending {
    /// Giving back the rows that the data area does not use, from this offset on.
    Discarding(u64),
    /// Copying the table, from this address on.
    Copying(Destination, u64),
}

#[derive(Clone, Copy)]
pub(in crate::array) struct Destination {
    areas: Areas,
    size: u64,
    table: TableArea,
}

pub(super) fn turn_back(record: &mut ArrayRecord) -> Result<(), Error> {
    let Some(Reshape { origin, target, mut pass, .. }) = record.reshape else { return Ok(()) };
    pass.iter_mut().for_each(|pass| pass.upward = !pass.upward);
    let from = pass.as_ref().map_or(record.shape, destination);
    let Some(later) = route(&record.areas, record.size, from, origin) else {
        return refuse("there is no room to turn this reshape back", "let it finish");
    };
    let total = record.size * (later.len() + usize::from(pass.is_some())) as u64;
    let job = record.new_job(true);
    record.reshape = Some(Reshape { job, origin: target, target: origin, total, pass });
    Ok(())
}

/// A change of unit or rotation alone leaves the size as it is.
fn keeps_size(request: &ReshapeRequest, from: &Geometry) -> bool {
    let to = &request.geometry;
    let roomier = to.mean_depth(GIB) < from.mean_depth(GIB);
    request.keep_size || !(roomier || to == from)
}

/// Makes spares of the members whose slots are gone, and lets go of spares that are too small,
/// even one that has just been called up.
fn release_members(record: &mut ArrayRecord, fits: impl Fn(uuid::Uuid) -> bool) {
    let slots = record.slots().count();
    for seat in record.seats.clone() {
        match seat.role {
            Role::Member(slot) if slot.index() < slots && (fits(seat.id) || !seat.is_target()) => {}
            Role::Journal(_) => {}
            _ if !fits(seat.id) => record.unseat(seat.id),
            _ => record
                .seat_mut(seat.id)
                .into_iter()
                .for_each(|seat| (seat.role, seat.standing) = (Role::Spare, Standing::InSync)),
        }
    }
}
