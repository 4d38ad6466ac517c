//! What an array reports about itself. Counters run from the start of the server.

use std::cell::Cell;
use std::fmt;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::loss::Cause;
use super::{Array, JobId, JobKind, JobOutcome};
use crate::format::{Role, Seat, Standing};
use crate::raid::{Geometry, Layout, Level, Method, SlotSet};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum State {
    Healthy,
    Degraded,
    Failed,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum MemberState {
    Active,
    Rebuilding,
    CatchingUp,
    /// It is down, or was taken out of service while this server ran.
    Failed,
    /// It was absent at the start, or has been removed.
    Missing,
    Spare,
}

impl fmt::Display for State {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(out)
    }
}

impl fmt::Display for MemberState {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(out)
    }
}

/// A change of health, or the end of a job.
#[derive(Clone, Debug, Serialize)]
pub struct Event {
    pub kind: &'static str,
    pub state: State,
    pub member: Option<String>,
    pub detail: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ArrayStatus {
    pub name: String,
    pub uuid: Uuid,
    pub state: State,
    pub level: Level,
    pub layout: Layout,
    pub stripe_unit: u64,
    pub geometry: Geometry,
    pub size: u64,
    /// In regions that hold any data.
    pub allocated_bytes: u64,
    pub checksums: bool,
    pub read_only: bool,
    /// How many more members it is sure to survive losing.
    pub tolerance: usize,
    /// Writes are failing because the filesystem under a member is full.
    pub out_of_space: bool,
    /// By slot. A slot appears twice while its member is being replaced.
    pub members: Vec<MemberStatus>,
    pub journals: Vec<MemberStatus>,
    pub spares: Vec<MemberStatus>,
    pub job: Option<JobStatus>,
    pub last_job: Option<JobOutcome>,
    pub log_capacity_bytes: u64,
    pub log_used_bytes: u64,
    /// Stripes written for clients.
    pub writes_by_method: WriteMethods,
    pub repaired_blocks: u64,
    pub repaired_table_pages: u64,
    pub unrecoverable_blocks: u64,
    /// Ranges that read as errors until they are rewritten.
    pub damaged: Vec<DamagedRange>,
    /// There may be more of them than are listed.
    #[serde(default)]
    pub damaged_cut_short: bool,
    #[serde(default)]
    pub given_up: GivenUp,
    /// What the start had to do, if the array was not stopped cleanly.
    pub recovery: Option<Recovery>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MemberStatus {
    /// `None` for journals and spares.
    pub slot: Option<u8>,
    pub path: String,
    pub state: MemberState,
    /// Reads go around it.
    pub slow: bool,
    pub backend: String,
    pub read_bytes: u64,
    pub written_bytes: u64,
    pub reads: u64,
    pub writes: u64,
    pub flushes: u64,
    pub read_errors: u64,
    /// Blocks that it returned with the wrong contents, and that were repaired.
    pub wrong_blocks: u64,
    /// Blocks that refuse writes, and are kept elsewhere on it.
    #[serde(default)]
    pub relocated_blocks: u64,
}

/// Blocks that were declared lost, by what needed that, and pages of checksums.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct GivenUp {
    pub by_write: u64,
    pub by_rebuild: u64,
    pub by_reshape: u64,
    pub by_recovery: u64,
    pub table_pages: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct JobStatus {
    pub id: JobId,
    pub kind: JobKind,
    /// Of the regions that the job covers, which clients' writes and trims can change.
    pub done_bytes: u64,
    /// At least a block, so that scripts can divide by it.
    pub total_bytes: u64,
    pub paused: bool,
    pub bytes_per_second: Option<u64>,
    pub seconds_left: Option<u64>,
    pub rate_limit: Option<u64>,
    /// Where a reshape is going.
    pub target: Option<Geometry>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct WriteMethods {
    pub full_stripe: u64,
    pub read_modify_write: u64,
    pub reconstruct_write: u64,
    pub recover_write: u64,
    pub mirror_write: u64,
    pub plain_write: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DamagedRange {
    pub offset: u64,
    pub length: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Recovery {
    pub log_bytes: u64,
    /// Blocks of the logs that one copy lacked.
    pub repaired_log_blocks: u64,
    pub repeated_batches: u64,
    /// Checked because direct writes may have been under way there.
    pub checked_bytes: u64,
    pub corrected_blocks: u64,
    pub lost_blocks: u64,
    pub replayed_bytes: u64,
}

#[derive(Default)]
pub(super) struct Counters {
    pub methods: [Cell<u64>; Method::PlainWrite as usize + 1],
    pub repaired_blocks: Cell<u64>,
    pub unrecoverable_blocks: Cell<u64>,
    pub given_up: [Cell<u64>; Cause::Recovery as usize + 1],
    /// Times that the list of damaged ranges had no room for one.
    pub list_overflows: Cell<u64>,
    pub recovery: Cell<Option<Recovery>>,
}

impl Array {
    pub fn status(&self) -> ArrayStatus {
        let job = self.job_status();
        let record = self.members.record();
        let geometry = record.shape.geometry;
        let method = |method: Method| self.counters.methods[method as usize].get();
        let given_up = |cause: Cause| self.counters.given_up[cause as usize].get();
        let seats = |wanted: &dyn Fn(Role) -> bool| -> Vec<MemberStatus> {
            record
                .seats
                .iter()
                .filter(|seat| wanted(seat.role))
                .map(|seat| self.member_status(seat))
                .collect()
        };
        let members = record.slots().flat_map(|slot| {
            let mut holders = seats(&|role| role == Role::Member(slot));
            let is_away =
                |it: &MemberStatus| matches!(it.state, MemberState::Failed | MemberState::Missing);
            holders.sort_by_key(|it| (is_away(it), it.state != MemberState::Active));
            holders.truncate(holders.iter().filter(|it| !is_away(it)).count().max(1));
            if holders.is_empty() {
                let away = Standing::Away { since: 0, seen: 0 };
                holders.push(self.member_status(&Seat::new(
                    Uuid::nil(),
                    Role::Member(slot),
                    away,
                    "",
                )));
            }
            holders
        });
        let damaged = record
            .damaged
            .iter()
            .map(|&(start, end)| DamagedRange { offset: start, length: end - start });
        ArrayStatus {
            name: record.name.clone(),
            uuid: record.uuid,
            state: self.members.state(),
            level: geometry.level(),
            layout: geometry.layout(),
            stripe_unit: geometry.stripe_unit(),
            geometry,
            size: record.size,
            allocated_bytes: self.table.map.marked_bytes(0..record.size, super::map::IN_USE),
            checksums: record.checksums,
            read_only: self.read_only(),
            tolerance: match self.members.state() {
                State::Failed => 0,
                _ => record
                    .geometries()
                    .map(|it| tolerance_left(&it, self.members.unavailable()))
                    .min()
                    .unwrap_or(0),
            },
            out_of_space: self.is_out_of_space(),
            members: members.collect(),
            journals: seats(&|role| matches!(role, Role::Journal(_))),
            spares: seats(&|role| role == Role::Spare),
            job,
            last_job: self.jobs.last_outcome(),
            log_capacity_bytes: self.data_log.capacity() * crate::base::BLOCK64,
            log_used_bytes: (self.data_log.head() - self.data_log.tail()) * crate::base::BLOCK64,
            writes_by_method: WriteMethods {
                full_stripe: method(Method::FullStripe),
                read_modify_write: method(Method::ReadModifyWrite),
                reconstruct_write: method(Method::ReconstructWrite),
                recover_write: method(Method::RecoverWrite),
                mirror_write: method(Method::MirrorWrite),
                plain_write: method(Method::PlainWrite),
            },
            repaired_blocks: self.counters.repaired_blocks.get(),
            repaired_table_pages: self.table.repairs.get(),
            unrecoverable_blocks: self.counters.unrecoverable_blocks.get(),
            damaged: damaged.collect(),
            damaged_cut_short: record.extras.damage_unlisted,
            given_up: GivenUp {
                by_write: given_up(Cause::Write),
                by_rebuild: given_up(Cause::Rebuild),
                by_reshape: given_up(Cause::Reshape),
                by_recovery: given_up(Cause::Recovery),
                table_pages: self.table.losses.get(),
            },
            recovery: self.counters.recovery.get(),
        }
    }

    fn member_status(&self, seat: &Seat) -> MemberStatus {
        let (disk, dropout) = (self.members.disk(seat.id), self.members.dropout(seat.id));
        let counts = disk
            .as_ref()
            .map(|disk| disk.counts.clone())
            .or(dropout.as_ref().map(|it| it.counts.clone()))
            .unwrap_or_default();
        MemberStatus {
            slot: seat.role.slot().filter(|_| seat.is_member()).map(|slot| slot.0),
            path: disk
                .as_ref()
                .map(|disk| disk.path())
                .or(dropout.as_ref().map(|it| &it.path[..]))
                .unwrap_or(&seat.path)
                .into(),
            state: match (seat.role, seat.standing) {
                _ if dropout.is_some() || disk.as_ref().is_some_and(|it| it.is_down()) => {
                    MemberState::Failed
                }
                (_, Standing::Away { .. }) => MemberState::Missing,
                (Role::Spare, _) => MemberState::Spare,
                (_, Standing::InSync) => MemberState::Active,
                (_, Standing::Rebuilding) => MemberState::Rebuilding,
                (_, Standing::CatchingUp) => MemberState::CatchingUp,
            },
            slow: disk.as_ref().is_some_and(|disk| disk.slow.get()),
            relocated_blocks: disk.as_ref().map_or(0, |disk| disk.relocations.count() as u64),
            backend: disk.map(|disk| disk.info.backend.clone()).unwrap_or_default(),
            read_bytes: counts.read_bytes.get(),
            written_bytes: counts.written_bytes.get(),
            reads: counts.reads.get(),
            writes: counts.writes.get(),
            flushes: counts.flushes.get(),
            read_errors: counts.read_errors.get(),
            wrong_blocks: counts.wrong_blocks.get(),
        }
    }
}

/// Further losses that are sure to be survived: an unlucky one falls in the weakest group.
fn tolerance_left(geometry: &Geometry, missing: SlotSet) -> usize {
    let size = geometry.members() / geometry.groups();
    let losses = |group: usize| {
        geometry
            .slots()
            .skip(group * size)
            .take(size)
            .filter(|&slot| missing.contains(slot))
            .count()
    };
    geometry.tolerance().saturating_sub((0..geometry.groups()).map(losses).max().unwrap_or(0))
}
