//! Described and running arrays, put in the terms of advice.

use serde::{Deserialize, Serialize};

use crate::array::{Array, ReshapeRequest, Settings};
use crate::base::BLOCK64;
use crate::cache::CacheSettings;
use crate::format::Areas;
use crate::format::page::REGION;
use crate::lab::simulate::Setup;
use crate::member::shared_disks;
use crate::model::advice::{Subject, with_unit};
use crate::model::disk::Disk;
use crate::raid::{Geometry, MAX_UNIT};

/// How an array that is not bare is served.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Engine {
    pub cache: CacheSettings,
    pub setup: Setup,
    /// A journal holds the table, so that a page which is not in memory costs no seek.
    pub table_on_journal: bool,
    /// The memory that would hold the pages of all its data, if it has run out of what it has.
    pub table_needs: Option<u64>,
}

impl Engine {
    /// The same, with this share of the table's pages found in memory.
    pub(super) fn warmed(mut self, share: f64) -> Self {
        self.setup.table_in_memory = if self.table_on_journal { 1.0 } else { share.min(1.0) };
        self
    }

    /// The same, once a load has been spreading evenly over `span` bytes.
    pub(super) fn warmed_by(mut self, span: u64) -> Self {
        let needs = table_memory(span.max(1));
        let share = self.setup.table_cache as f64 / needs as f64;
        self.table_needs = (share < 1.0).then_some(needs);
        self.warmed(share)
    }
}

/// What the table's pages for this much data take.
fn table_memory(bytes: u64) -> u64 {
    bytes.div_ceil(REGION) * BLOCK64
}

/// An array on such disks, taken to be full. It is bare without a `cache`.
pub fn described_array(
    geometry: Geometry,
    disk: Disk,
    cache: Option<CacheSettings>,
) -> (Subject, Option<Engine>) {
    let areas = Areas::divide(disk.size(), None).filter(|_| cache.is_some());
    let subject = Subject {
        geometry,
        stored_bytes: geometry.capacity(areas.map_or(disk.size(), |areas| areas.depth())),
        job_rate: None,
        largest_unit: areas.map_or(disk.size(), |areas| areas.slack) / 4,
        disk,
    };
    let setup = Setup::default();
    (
        subject,
        cache.map(|cache| Engine { cache, setup, table_on_journal: false, table_needs: None }),
    )
}

/// A model of the members, of which as much is used as `member` has.
pub fn sized_like(model: Disk, member: &Disk) -> Disk {
    Disk { capacity: model.capacity.max(member.size()), used: member.size(), ..model }
}

pub fn running_array(
    array: &Array,
    disk: Disk,
    cache: CacheSettings,
    settings: &Settings,
) -> (Subject, Engine) {
    let (status, geometry) = (array.status(), array.geometry());
    let fits = |&unit: &u64| {
        let request = |geometry| ReshapeRequest { geometry, keep_size: true, force: false };
        with_unit(&geometry, unit).is_some_and(|to| array.plan_reshape(&request(to), &[]).is_ok())
    };
    let mut units = (0..).map(|halvings| MAX_UNIT >> halvings).take_while(|&unit| unit >= BLOCK64);
    let subject = Subject {
        geometry,
        disk,
        stored_bytes: status.allocated_bytes,
        job_rate: settings.job_rate,
        largest_unit: units.find(fits).unwrap_or(0).max(geometry.stripe_unit()),
    };
    let (members, table) = (&status.members, status.checksum_cache);
    let slots_of = |(_, paths): (_, Vec<&str>)| {
        let there = members.iter().filter(|member| paths.contains(&member.path.as_str()));
        there.filter_map(|member| member.slot.map(usize::from)).collect()
    };
    let shared =
        shared_disks(members.iter().map(|member| (member.path.as_str(), &member.hardware)));
    let setup = Setup {
        checksums: status.checksums,
        journal: !status.journals.is_empty(),
        table_cache: table.capacity_bytes,
        shared: shared.into_iter().map(slots_of).collect(),
        ..Setup::default()
    };
    let needs = table_memory(status.allocated_bytes);
    let is_full = table.used_bytes >= table.capacity_bytes / 10 * 9 && needs > table.capacity_bytes;
    let table_on_journal = table.journal_covers_bytes >= status.size;
    (subject, Engine { cache, setup, table_on_journal, table_needs: is_full.then_some(needs) })
}
