//! What an array reports about itself. Counters run from the start of the server.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::checksums::IN_USE;
use super::event::State;
use super::handle::Array;
use super::jobs::{JobOutcome, JobStatus};
use super::members::{MemberStatus, larger_areas};
use super::parts::Parts;
use super::recovery::Recovery;
use super::stripes::Cause;
use crate::base::BLOCK64;
use crate::base::position::Address;
use crate::format::Role;
use crate::format::page::REGION;
use crate::raid::{Geometry, Layout, Level, Method, SlotSet};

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
    /// It is kept across restarts.
    #[serde(default)]
    pub last_scrub: Option<LastScrub>,
    /// What the export would gain by growing into members that have been enlarged.
    #[serde(default)]
    pub growable_bytes: u64,
    pub log_capacity_bytes: u64,
    pub log_used_bytes: u64,
    #[serde(default)]
    pub checksum_cache: ChecksumCache,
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

/// A scrub that ran to its end. It counts blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LastScrub {
    /// Seconds since 1970.
    pub ended_at: u64,
    pub check_only: bool,
    pub mismatches: u64,
    pub repaired: u64,
    pub unrecoverable: u64,
}

/// The pages of the checksum table that are kept in memory.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ChecksumCache {
    pub used_bytes: u64,
    pub capacity_bytes: u64,
    /// Pages that were wanted and were there, and those that had to be read first.
    pub hits: u64,
    pub misses: u64,
    /// The bytes of the export whose pages a journal device has room for.
    pub journal_covers_bytes: u64,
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

impl Array {
    /// As in [`ChecksumCache`], without the cost of a whole status.
    pub fn checksum_misses(&self) -> u64 {
        self.parts.checksums.counts().misses.get()
    }

    /// Whether every member is in service and no job runs.
    pub fn is_undisturbed(&self) -> bool {
        self.parts.members.state() == State::Healthy && self.jobs.status().is_none()
    }

    pub fn status(&self) -> ArrayStatus {
        let Parts { members, checksums, logs, stripes, .. } = &self.parts;
        let (record, log, counts) = (members.record(), logs.usage(), checksums.counts());
        let (geometry, healer) = (record.shape.geometry, stripes.healer());
        let damaged = record
            .damaged
            .iter()
            .map(|&(start, end)| DamagedRange { offset: start.0, length: end - start });
        let tolerances = record.geometries().map(|it| tolerance_left(&it, members.unavailable()));
        ArrayStatus {
            name: record.name.clone(),
            uuid: record.uuid,
            state: members.state(),
            level: geometry.level(),
            layout: geometry.layout(),
            stripe_unit: geometry.stripe_unit(),
            geometry,
            size: record.size,
            allocated_bytes: checksums.map().marked_bytes(Address::ZERO..record.end(), IN_USE),
            checksums: record.checksums,
            read_only: self.read_only(),
            tolerance: tolerances.min().filter(|_| members.state() != State::Failed).unwrap_or(0),
            out_of_space: self.is_out_of_space(),
            members: record.slots().flat_map(|slot| members.holders(slot)).collect(),
            journals: members.statuses(|role| matches!(role, Role::Journal(_))),
            spares: members.spares(),
            job: self.jobs.status(),
            last_job: self.jobs.last_outcome(),
            last_scrub: record.extras.last_scrub.map(|it| LastScrub {
                ended_at: it.ended_at,
                check_only: it.check_only,
                mismatches: it.counts.mismatches,
                repaired: it.counts.repaired,
                unrecoverable: it.counts.unrecoverable,
            }),
            growable_bytes: larger_areas(&record, &|id| members.size_of(id))
                .filter(|_| record.reshape.is_none())
                .map_or(0, |areas| geometry.capacity(areas.depth()).saturating_sub(record.size)),
            log_capacity_bytes: log.capacity * BLOCK64,
            log_used_bytes: (log.head - log.tail) * BLOCK64,
            checksum_cache: ChecksumCache {
                used_bytes: checksums.memory().0,
                capacity_bytes: checksums.memory().1,
                hits: counts.hits.get(),
                misses: counts.misses.get(),
                journal_covers_bytes: (record.extras.table_copy)
                    .map_or(0, |copy| copy.regions.saturating_mul(REGION).min(record.size)),
            },
            writes_by_method: WriteMethods {
                full_stripe: stripes.written_by(Method::FullStripe),
                read_modify_write: stripes.written_by(Method::ReadModifyWrite),
                reconstruct_write: stripes.written_by(Method::ReconstructWrite),
                recover_write: stripes.written_by(Method::RecoverWrite),
                mirror_write: stripes.written_by(Method::MirrorWrite),
                plain_write: stripes.written_by(Method::PlainWrite),
            },
            repaired_blocks: healer.repaired_blocks(),
            repaired_table_pages: counts.repaired_pages.get(),
            unrecoverable_blocks: counts.damaged_blocks.get(),
            damaged: damaged.collect(),
            damaged_cut_short: record.extras.damage_unlisted,
            given_up: GivenUp {
                by_write: healer.given_up(Cause::Write),
                by_rebuild: healer.given_up(Cause::Rebuild),
                by_reshape: healer.given_up(Cause::Reshape),
                by_recovery: healer.given_up(Cause::Recovery),
                table_pages: counts.lost_pages.get(),
            },
            recovery: self.recovery,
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
