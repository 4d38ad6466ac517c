//! Every change that an open array makes to its record. No I/O.

use uuid::Uuid;

use super::assemble::readmit;
use crate::base::position::{Address, LogPosition};
use crate::format::superblock::Superblock;
use crate::format::{
    Areas, ArrayRecord, Device, Job, JobKind, LogStart, Pass, PastScrub, Reshape, Role, Scrub,
    ScrubCounts, Shape, Standing, TableArea, TableCopy, nonce, now,
};
use crate::raid::{Geometry, Slot};

/// Gives the size of a device that is in service.
pub type Sizes<'a> = &'a dyn Fn(Uuid) -> Option<u64>;

/// A note of progress. It is written with the next superblocks, and nothing waits for that.
pub enum Progress {
    /// A settle has made all before these positions needless. The data log's are its tail, and how
    /// far its direct writes are settled.
    Settled {
        stripe: LogPosition,
        data: Option<(LogPosition, LogPosition)>,
    },
    Clean,
    Damage {
        listed: Vec<(Address, Address)>,
        unlisted: bool,
    },
    Filled(Vec<(Uuid, Address)>),
    RebuildKeepsSize(bool),
    Paused(JobKind, bool),
    ScrubStarted {
        check_only: bool,
        zero_holes: bool,
    },
    Scrubbed(Scrub),
    ScrubEnded,
    Reshaped(Shape, Reshape),
    /// The journals' copy of the table has missed a write, and starts empty.
    TableCopyOutdated,
    TableConfirmed(bool),
    /// The operator has failed or removed a device.
    KeptOut(Uuid),
    /// The operator has removed a spare that is out of service.
    SpareGivenUp(Uuid),
}

/// A change of who serves where, or of where metadata lies. No write is acknowledged until it is
/// durable.
pub enum Change {
    /// Records the roster as it is.
    None,
    /// Data is about to change.
    Written,
    SendAway(Vec<Uuid>),
    StrikeOff(Uuid),
    /// A wiped device joins. A journal takes the place of any that had its role.
    Enrol(Device),
    /// A spare is to be filled for a slot.
    Assign(Uuid, Role),
    /// Devices come back, each with its superblock and path.
    Readmit(Vec<(Superblock, String)>),
    /// Full targets are in sync from now on, and those that held their slots go.
    PutInService {
        full: Vec<Uuid>,
        superseded: Vec<Uuid>,
    },
    /// Recovery is over, and the array is in use. These members served only for that.
    Started(Vec<Uuid>),
    /// The stripe log, and perhaps the data log, start afresh. New journals join with the latter.
    Epochs {
        stripe: LogStart,
        data: Option<LogStart>,
    },
    ScrubCancelled,
    /// Spares take the new slots, in order. A reshape that turns back has a pass under way.
    StartReshape {
        from: Geometry,
        to: Geometry,
        total: u64,
        keep_size: bool,
        added: Vec<Uuid>,
        pass: Option<Pass>,
    },
    /// Lets go of the spares that are too small for these areas.
    MakeWayFor(Areas),
    /// With the table's new home if it has moved.
    FinishReshape(Option<Destination>),
    /// Whole bands were trimmed while the logs had no space.
    Freed(Vec<(Address, Address)>),
}

/// How a reshape leaves the members divided.
#[derive(Clone, Copy)]
pub struct Destination {
    pub areas: Areas,
    pub size: u64,
    pub table: TableArea,
}

impl Progress {
    pub(super) fn apply(self, record: &mut ArrayRecord) {
        match self {
            Self::Settled { stripe, data } => {
                (record.stripe_log.tail, record.stripe_log.settled) = (stripe, stripe);
                let log = &mut record.data_log;
                (log.tail, log.settled) = data.unwrap_or((log.tail, log.settled));
            }
            Self::Clean => record.clean = true,
            Self::Damage { listed, unlisted } => {
                (record.damaged, record.extras.damage_unlisted) = (listed, unlisted)
            }
            Self::Filled(fills) => record.set_fills(fills),
            Self::RebuildKeepsSize(keeps) => {
                record.rebuild.iter_mut().for_each(|it| it.keep_size = keeps)
            }
            Self::Paused(kind, paused) => {
                let job = match kind {
                    JobKind::Rebuild => record.rebuild.as_mut(),
                    JobKind::Reshape => record.reshape.as_mut().map(|it| &mut it.job),
                    JobKind::Scrub => record.scrub.as_mut().map(|it| &mut it.job),
                };
                job.into_iter().for_each(|job| job.paused = paused);
            }
            Self::ScrubStarted { check_only, zero_holes } => {
                let (job, counts) = (record.new_job(true), ScrubCounts::default());
                record.scrub = Some(Scrub { job, check_only, zero_holes, counts });
            }
            Self::Scrubbed(scrub) => record.scrub = Some(scrub),
            Self::ScrubEnded => {
                let past = |Scrub { check_only, counts, .. }| PastScrub {
                    ended_at: now(),
                    check_only,
                    counts,
                };
                record.extras.last_scrub = record.scrub.take().map(past);
            }
            Self::Reshaped(shape, reshape) => {
                (record.shape, record.reshape) = (shape, Some(reshape))
            }
            Self::TableConfirmed(confirmed) => record.extras.table_confirmed = confirmed,
            Self::KeptOut(id) => record.keep_out(id),
            Self::SpareGivenUp(id) => record.extras.lost_spares.retain(|spare| spare.id != id),
            Self::TableCopyOutdated => {
                record.extras.table_copy.iter_mut().for_each(|copy| copy.nonce = nonce())
            }
        }
    }
}

/// What a change of roster has brought about.
pub(super) struct Consequences {
    /// The spares that were given slots, by path.
    pub called_up: Vec<(String, Slot)>,
    /// The devices that have to be filled from the start.
    pub new_targets: Vec<Uuid>,
}

impl Change {
    /// Also puts spares to work, and starts or ends the rebuild as the new roster demands.
    pub(super) fn apply(self, record: &mut ArrayRecord, sizes: Sizes) -> Consequences {
        let role = |record: &ArrayRecord, id| record.device(id).map(|device| device.role);
        let before: Vec<_> =
            record.fills().into_iter().map(|it| (it, role(record, it.0))).collect();
        let only_starts = match &self {
            Self::Readmit(all) => all.is_empty(),
            change => matches!(change, Self::None | Self::Started(_) | Self::Epochs { .. }),
        };
        self.edit(record, sizes);
        let called_up = call_up_spares(record);
        record.extras.unchanged_since.take_if(|_| !only_starts || !called_up.is_empty());
        let (mut fills, mut new_targets) = (record.fills(), Vec::new());
        for (id, cursor) in &mut fills {
            // A target keeps its place only for as long as it keeps its slot.
            let same = before.iter().find(|(fill, was)| fill.0 == *id && *was == role(record, *id));
            *cursor = same.map_or(Address::ZERO, |(fill, _)| fill.1);
            new_targets.extend(same.is_none().then_some(*id));
        }
        if !new_targets.is_empty() {
            let job = record.rebuild.unwrap_or_else(|| record.new_job(false));
            record.rebuild = Some(Job { paused: false, ..job });
        }
        record.set_fills(fills);
        Consequences { called_up, new_targets }
    }

    fn edit(self, record: &mut ArrayRecord, sizes: Sizes) {
        match self {
            Self::None | Self::Written => {}
            Self::Assign(id, role) => record
                .device_mut(id)
                .into_iter()
                .for_each(|it| (it.role, it.standing) = (role, Standing::Rebuilding)),
            Self::SendAway(ids) => ids.into_iter().for_each(|id| record.send_away(id)),
            Self::StrikeOff(id) => {
                record.strike_off(id);
                record.keep_out(id);
            }
            Self::Enrol(device) => {
                let held =
                    record.roster.iter().find(|it| it.is_journal() && it.role == device.role);
                held.map(|it| it.id).into_iter().for_each(|id| record.strike_off(id));
                record.extras.lost_spares.retain(|spare| spare.path != device.path);
                record.roster.push(device);
            }
            Self::Readmit(all) => all.iter().for_each(|(found, path)| readmit(record, found, path)),
            Self::PutInService { full, superseded } => {
                let filled = record.roster.iter_mut().filter(|device| full.contains(&device.id));
                filled.for_each(|device| device.standing = Standing::InSync);
                superseded.into_iter().for_each(|id| record.strike_off(id));
                start_growth(record, sizes);
            }
            Self::Started(unwanted) => {
                (record.clean, record.extras.freed) = (false, Vec::new());
                unwanted.into_iter().for_each(|id| record.send_away(id));
            }
            Self::Epochs { stripe, data } => {
                record.stripe_log = stripe;
                if let Some(data) = data {
                    record.data_log = data;
                    take_up_journals(record, sizes);
                }
            }
            Self::ScrubCancelled => record.scrub = None,
            Self::StartReshape { from, to, total, keep_size, added, pass } => {
                for (id, slot) in added.into_iter().zip(from.members() as u8..) {
                    record
                        .device_mut(id)
                        .into_iter()
                        .for_each(|it| it.role = Role::Member(Slot(slot)));
                }
                let job = record.new_job(keep_size);
                record.reshape = Some(Reshape { job, origin: from, target: to, total, pass });
            }
            Self::MakeWayFor(areas) => release_members(record, &areas, sizes),
            Self::FinishReshape(moved) => {
                if let Some(Destination { areas, size, table }) = moved {
                    (record.areas, record.size, record.table) = (areas, size, table);
                }
                (record.reshape, record.placement) = (None, record.shape.geometry);
                release_members(record, &record.areas.clone(), sizes);
            }
            Self::Freed(bands) => record.extras.freed = bands,
        }
    }
}

/// Puts the data log, and a copy of the table if there is room, on every journal that is here.
fn take_up_journals(record: &mut ArrayRecord, sizes: Sizes) {
    let (mut smallest, mut all_were_in_sync) = (None::<u64>, true);
    for journal in record.roster.iter_mut().filter(|it| it.is_journal() && !it.is_away()) {
        all_were_in_sync &= journal.standing == Standing::InSync;
        journal.standing = Standing::InSync;
        let usable = sizes(journal.id).filter(|&size| size >= Areas::SMALLEST_JOURNAL);
        smallest = smallest.into_iter().chain(usable).min();
    }
    record.journal_blocks = smallest.and_then(Areas::journal_blocks);
    let regions = smallest.map_or(0, TableCopy::room);
    let kept = record.extras.table_copy.filter(|it| all_were_in_sync && it.regions == regions);
    record.extras.table_copy =
        kept.or_else(|| (regions > 0).then(|| TableCopy { regions, nonce: nonce() }));
}

/// Gives each slot that has no device a spare, and returns those that it used.
fn call_up_spares(record: &mut ArrayRecord) -> Vec<(String, Slot)> {
    let mut called_up = Vec::new();
    for slot in record.slots() {
        let role = Role::Member(slot);
        if !record.roster.iter().any(|device| device.role == role && !device.is_away())
            && let Some(spare) = record.roster.iter_mut().find(|device| device.role == Role::Spare)
        {
            (spare.role, spare.standing) = (role, Standing::Rebuilding);
            called_up.push((spare.path.clone(), slot));
        }
    }
    called_up
}

/// Has the array grow into its members, if a rebuild that is ending has left all of them larger.
fn start_growth(record: &mut ArrayRecord, sizes: Sizes) {
    let may = record.fills().is_empty() && record.reshape.is_none();
    if let Some(job) = record.rebuild.filter(|_| may && larger_areas(record, sizes).is_some()) {
        let (geometry, job) = (record.shape.geometry, Job { cursor: 0, ..job });
        record.reshape =
            Some(Reshape { job, origin: geometry, target: geometry, total: 0, pass: None });
    }
}

/// The division that the members now allow, if it is larger and clear of the present table.
pub fn larger_areas(record: &ArrayRecord, sizes: Sizes) -> Option<Areas> {
    let members = record.roster.iter().filter(|device| device.is_member());
    let areas = Areas::divide(members.map(|it| sizes(it.id)).min()??, Some(record.areas.log))?;
    let clear = areas.table_offsets()[0] >= record.areas.member_size;
    (clear && record.missing().is_empty() && areas.depth() > record.areas.depth()).then_some(areas)
}

/// Makes spares of the members whose slots are gone, and lets go of spares that are too small,
/// even one that has just been called up.
fn release_members(record: &mut ArrayRecord, areas: &Areas, sizes: Sizes) {
    let slots = record.slots().count();
    for device in record.roster.clone() {
        let fits = sizes(device.id).is_some_and(|size| size >= areas.member_size);
        match device.role {
            Role::Member(slot) if slot.index() < slots && (fits || !device.is_target()) => {}
            Role::Journal(_) => {}
            _ if !fits => record.strike_off(device.id),
            _ => record
                .device_mut(device.id)
                .into_iter()
                .for_each(|it| (it.role, it.standing) = (Role::Spare, Standing::InSync)),
        }
    }
}
