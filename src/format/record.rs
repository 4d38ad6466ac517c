//! What every superblock says about the array as a whole.

use std::ops::Range;

use borsh::{BorshDeserialize, BorshSerialize};
use smallvec::{SmallVec, smallvec};
use uuid::Uuid;

use super::page::REGION;
use super::{
    Areas, CHUNK_BLOCKS, Departed, Device, MAX_JOURNALS, MAX_SPARES, Role, Standing, TableArea,
    TableCopy,
};
use crate::base::position::{Address, LogPosition, MemberOffset};
use crate::base::{BLOCK, BLOCK64, MIB};
use crate::raid::{Access, Geometry, Place, Slot, SlotSet};

pub const MAX_NAME: usize = 255;
pub const MAX_DAMAGED: usize = 128;
pub const MAX_FREED: usize = 1024;
const MAX_DEPARTED: usize = 128;
pub(super) const MAX_KEPT_OUT: usize = 128;
/// No honest counter or address gets this far, and sums of smaller ones cannot overflow.
const HUGE: u64 = 1 << 60;

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct ArrayRecord {
    pub uuid: Uuid,
    pub name: String,
    /// Rises with each write of the superblocks.
    pub generation: u64,
    /// The latest generation known to have reached every device that is not away.
    pub floor: u64,
    /// Seconds since 1970, for people to read.
    pub written_at: u64,
    /// The array was stopped with nothing left in its logs.
    pub clean: bool,
    pub size: u64,
    pub block_size: u32,
    pub checksums: bool,
    pub areas: Areas,
    /// Where the data lies, unless a reshape has a pass under way.
    pub shape: Shape,
    /// The geometry that decides which members hold each chunk of the logs and the table.
    pub placement: Geometry,
    pub table: TableArea,
    pub stripe_log: LogStart,
    pub data_log: LogStart,
    /// The data log's length in blocks, when it lies on the journal devices.
    pub journal_blocks: Option<u64>,
    pub roster: Vec<Device>,
    pub departed: Vec<Departed>,
    /// Addresses that were found to be unreadable, as (start, end), for people to read.
    pub damaged: Vec<(Address, Address)>,
    pub jobs_started: u64,
    pub rebuild: Option<Job>,
    pub reshape: Option<Reshape>,
    pub scrub: Option<Scrub>,
    #[borsh(skip)]
    pub extras: Extras,
}

/// What features add to the record. The superblock keeps each after the record, if it is in use.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Extras {
    /// Whole bands, as (start, end), that were trimmed when the logs had no space to say so. They
    /// are later than all that the logs hold.
    pub freed: Vec<(Address, Address)>,
    /// More is damaged than the record lists.
    pub damage_unlisted: bool,
    /// The devices that a rebuild has filled past its own cursor, and how far.
    pub cursors: Vec<(Uuid, Address)>,
    pub table_copy: Option<TableCopy>,
    /// No member's copy of the table is known or suspected to keep the checksum of a trimmed block.
    pub table_confirmed: bool,
    /// The generation of a clean stop since which the array has lacked a member, and has changed no
    /// data. Its members then hold nothing that the absent one lacks.
    pub unchanged_since: Option<u64>,
    pub last_scrub: Option<PastScrub>,
    /// Devices that the operator has failed or removed. One that was absent then does not know it.
    pub kept_out: Vec<Uuid>,
    /// Spares that have left the roster, and that the operator has not removed.
    pub lost_spares: Vec<Device>,
}

/// A scrub that ran to its end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct PastScrub {
    /// Seconds since 1970.
    pub ended_at: u64,
    pub check_only: bool,
    pub counts: ScrubCounts,
}

/// Seconds since 1970.
pub fn now() -> u64 {
    std::time::SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_secs())
}

/// A random number, for an epoch or a table area.
pub fn nonce() -> u64 {
    let (high, low) = Uuid::new_v4().as_u64_pair();
    high ^ low
}

/// A geometry at an offset on the members.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Shape {
    pub geometry: Geometry,
    pub offset: u64,
}

impl Shape {
    /// Where a plan's place lies on its member.
    pub fn locate(&self, place: Place) -> Place<MemberOffset> {
        Place { slot: place.slot, offset: MemberOffset(self.offset + place.offset) }
    }

    pub fn locate_all(&self, accesses: Vec<Access>) -> Vec<Access<MemberOffset>> {
        accesses.into_iter().map(|it| self.locate(it.place()).access(it.length)).collect()
    }
}

/// The addresses that a shape holds: always whole bands.
#[derive(Clone, Debug)]
pub struct Extent {
    pub shape: Shape,
    pub range: Range<Address>,
}

/// Where recovery starts to read a log. Positions count blocks, and never wrap.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct LogStart {
    /// Random, and new at each start: frames from before it cannot pass.
    pub epoch: u64,
    pub tail: LogPosition,
    /// The log is known to reach this far, and direct writes recorded before it are settled.
    pub settled: LogPosition,
}

/// In order of urgency.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum JobKind {
    Rebuild,
    Reshape,
    Scrub,
}

impl std::fmt::Display for JobKind {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        serde::Serialize::serialize(self, out)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Job {
    pub id: u64,
    pub paused: bool,
    /// A rebuild's or a scrub's next address; a reshape's bytes in finished passes.
    pub cursor: u64,
    /// Do not export the capacity that this job frees.
    pub keep_size: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Scrub {
    pub job: Job,
    pub check_only: bool,
    pub zero_holes: bool,
    pub counts: ScrubCounts,
}

/// Counted in blocks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct ScrubCounts {
    pub mismatches: u64,
    pub repaired: u64,
    pub unrecoverable: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Reshape {
    pub job: Job,
    pub origin: Geometry,
    pub target: Geometry,
    /// The bytes in all passes.
    pub total: u64,
    pub pass: Option<Pass>,
}

/// One sweep that moves every address from one shape to another. The two overlap by less than
/// a band of each, and addresses in the overlap are kept up to date in both.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Pass {
    /// Holds the addresses below `low_end`.
    pub low: Shape,
    pub low_end: u64,
    /// Holds the addresses from `high_start` up.
    pub high: Shape,
    pub high_start: u64,
    /// Whether `low` is the one that grows.
    pub upward: bool,
}

impl Pass {
    /// Whether the two shapes keep to separate rows.
    pub fn is_apart(&self) -> bool {
        self.low.offset + self.low.geometry.depth_below(self.low_end)
            <= self.high.offset + self.high.geometry.depth_from(self.high_start)
    }
}

impl ArrayRecord {
    pub fn pass(&self) -> Option<Pass> {
        self.reshape.as_ref().and_then(|reshape| reshape.pass)
    }

    /// The shapes that hold data, the lower addresses first.
    pub fn extents(&self) -> SmallVec<[Extent; 2]> {
        let end = |shape: &Shape| self.size.next_multiple_of(shape.geometry.band());
        match self.pass() {
            None => {
                smallvec![Extent { shape: self.shape, range: Address::range(0..end(&self.shape)) }]
            }
            Some(pass) => smallvec![
                Extent { shape: pass.low, range: Address::range(0..pass.low_end) },
                Extent {
                    shape: pass.high,
                    range: Address::range(pass.high_start..end(&pass.high))
                },
            ],
        }
    }

    /// Every geometry that data or metadata is, or is about to be, laid out by.
    pub fn geometries(&self) -> impl Iterator<Item = Geometry> + use<> {
        let reshape = self.reshape.into_iter().flat_map(|reshape| [reshape.origin, reshape.target]);
        let pass = self.pass().into_iter().flat_map(|pass| [pass.low.geometry, pass.high.geometry]);
        [self.shape.geometry, self.placement].into_iter().chain(reshape).chain(pass)
    }

    pub fn slots(&self) -> impl Iterator<Item = Slot> + use<> {
        (0..self.geometries().map(|geometry| geometry.members() as u8).max().unwrap_or(0)).map(Slot)
    }

    pub fn survives(&self, missing: SlotSet) -> bool {
        self.geometries().all(|geometry| geometry.survives(missing))
    }

    pub fn device(&self, id: Uuid) -> Option<&Device> {
        self.roster.iter().find(|device| device.id == id)
    }

    pub fn device_mut(&mut self, id: Uuid) -> Option<&mut Device> {
        self.roster.iter_mut().find(|device| device.id == id)
    }

    /// The slots that have no member in sync.
    pub fn missing(&self) -> SlotSet {
        let fills = |device: &Device, slot| {
            device.role == Role::Member(slot) && device.standing == Standing::InSync
        };
        self.slots().filter(|&slot| !self.roster.iter().any(|device| fills(device, slot))).collect()
    }

    /// Whether the data log lies on journal devices of which none is in sync.
    pub fn journal_is_lost(&self) -> bool {
        let serves = |device: &Device| device.is_journal() && device.standing == Standing::InSync;
        self.journal_blocks.is_some() && !self.roster.iter().any(serves)
    }

    /// Whether a device that has left the array may hold the only good copy of damaged blocks.
    pub fn may_miss(&self, former: &Device) -> bool {
        let has_damage = !self.damaged.is_empty() || self.extras.damage_unlisted;
        has_damage && former.is_member() && former.standing != Standing::Rebuilding
    }

    /// Takes a device out of service. It stays on the roster if it could catch up later.
    pub fn send_away(&mut self, id: Uuid) {
        let away = Standing::Away { since: self.generation + 1, seen: self.floor };
        if let Some(spare) = self.device(id).filter(|it| it.role == Role::Spare).cloned() {
            let lost = &mut self.extras.lost_spares;
            lost.push(spare);
            lost.drain(..lost.len().saturating_sub(MAX_SPARES));
        }
        match self.device_mut(id) {
            Some(device)
                if device.role == Role::Spare || device.standing == Standing::Rebuilding =>
            {
                self.strike_off(id)
            }
            Some(device) if !device.is_away() => device.standing = away,
            _ => {}
        }
    }

    /// Notes that a device is not to come back unasked.
    pub fn keep_out(&mut self, id: Uuid) {
        let kept_out = &mut self.extras.kept_out;
        kept_out.retain(|&other| other != id);
        kept_out.push(id);
        kept_out.drain(..kept_out.len().saturating_sub(MAX_KEPT_OUT));
    }

    /// Notes that a device is back.
    pub fn welcome(&mut self, id: Uuid) {
        self.extras.kept_out.retain(|&other| other != id);
        self.extras.lost_spares.retain(|spare| spare.id != id);
    }

    /// The id of each lost spare, and a name for it that no device on the roster has.
    pub fn lost_spares(&self) -> impl Iterator<Item = (Uuid, String)> {
        self.extras.lost_spares.iter().map(|spare| {
            let is_taken = self.roster.iter().any(|device| device.path == spare.path);
            (spare.id, format!("{}{}", spare.path, if is_taken { "@lost" } else { "" }))
        })
    }

    pub fn strike_off(&mut self, id: Uuid) {
        let since = self.left_at(id).unwrap_or(self.generation + 1);
        self.roster.retain(|device| device.id != id);
        self.departed.push(Departed { id, since });
        if self.departed.len() > MAX_DEPARTED {
            self.departed.remove(0);
        }
    }

    /// The first generation that was written without a device, if it is away or has departed.
    pub fn left_at(&self, id: Uuid) -> Option<u64> {
        match self.device(id).map(|device| device.standing) {
            Some(Standing::Away { since, .. }) => Some(since),
            Some(_) => None,
            None => self.departed.iter().rfind(|gone| gone.id == id).map(|gone| gone.since),
        }
    }

    /// Each device that a rebuild is filling, and the address that it is durably filled up to.
    pub fn fills(&self) -> Vec<(Uuid, Address)> {
        let least = Address(self.rebuild.map_or(0, |job| job.cursor));
        let further = |id: Uuid| self.extras.cursors.iter().find(|(other, _)| *other == id);
        let targets = self.roster.iter().filter(|device| device.is_target());
        targets.map(|device| *further(device.id).unwrap_or(&(device.id, least))).collect()
    }

    /// Takes a list like that of [`Self::fills`]. An empty one ends the rebuild.
    pub fn set_fills(&mut self, mut fills: Vec<(Uuid, Address)>) {
        let least = fills.iter().map(|(_, cursor)| *cursor).min();
        self.rebuild = self.rebuild.zip(least).map(|(job, cursor)| Job { cursor: cursor.0, ..job });
        fills.retain(|(_, cursor)| Some(*cursor) != least);
        self.extras.cursors = fills;
    }

    /// The jobs that are under way, the most urgent first.
    pub fn jobs(&self) -> impl Iterator<Item = (JobKind, Job)> + use<> {
        let jobs = [self.rebuild, self.reshape.map(|it| it.job), self.scrub.map(|it| it.job)];
        let kinds = [JobKind::Rebuild, JobKind::Reshape, JobKind::Scrub];
        kinds.into_iter().zip(jobs).filter_map(|(kind, job)| Some((kind, job?)))
    }

    pub fn new_job(&mut self, keep_size: bool) -> Job {
        self.jobs_started += 1;
        Job { id: self.jobs_started, paused: false, cursor: 0, keep_size }
    }

    /// Checks all that the engine takes for granted, since a checksum only shows that the record
    /// is what was written.
    pub(super) fn check(&self) -> Result<(), String> {
        let require = |holds: bool, what: &str| if holds { Ok(()) } else { Err(what.to_string()) };
        self.geometries()
            .try_for_each(|geometry| geometry.check(BLOCK64).map_err(|e| e.to_string()))?;
        require(self.areas.is_sound(), "its areas overlap")?;
        let jobs = [self.rebuild, self.reshape.map(|it| it.job), self.scrub.map(|it| it.job)];
        let counts = self.scrub.map(|scrub| scrub.counts).unwrap_or_default();
        let mut numbers = vec![self.generation, self.size, self.jobs_started, self.shape.offset];
        numbers.extend([counts.mismatches, counts.repaired, counts.unrecoverable]);
        numbers.extend(jobs.iter().flatten().map(|job| job.cursor));
        numbers.extend([self.data_log.settled.0, self.stripe_log.settled.0]);
        numbers.extend(self.journal_blocks);
        if let Some(pass) = self.pass() {
            numbers.extend([pass.low.offset, pass.low_end, pass.high.offset, pass.high_start]);
        }
        require(numbers.iter().all(|&number| number < HUGE), "a number is out of range")?;
        require(self.floor <= self.generation, "its generations are out of order")?;
        require(self.block_size as usize == BLOCK, "its block size is not 4096")?;
        require(
            self.size > 0 && self.size.is_multiple_of(BLOCK64),
            "its size is not whole blocks",
        )?;
        let covers = self.table.regions == self.size.div_ceil(REGION);
        require(covers && self.table.fits(&self.areas, &self.placement), "its table does not fit")?;
        let logs = [self.data_log, self.stripe_log];
        require(logs.iter().all(|log| log.tail <= log.settled), "a log ends before it starts")?;
        let usable =
            |blocks: u64| blocks >= 16 * CHUNK_BLOCKS && blocks.is_multiple_of(CHUNK_BLOCKS);
        require(self.journal_blocks.is_none_or(usable), "its journal has an impossible length")?;
        let walks = [self.rebuild, self.scrub.map(|it| it.job)];
        let cursors = walks.iter().flatten().map(|job| job.cursor);
        let mut cursors = cursors.chain(self.extras.cursors.iter().map(|(_, cursor)| cursor.0));
        let aligned = cursors.all(|cursor| cursor < HUGE && cursor.is_multiple_of(BLOCK64));
        require(aligned, "a job is in the middle of a block")?;
        let fits = |copy: TableCopy| copy.regions <= TableCopy::room(u64::MAX);
        require(self.extras.table_copy.is_none_or(fits), "its copy of the table does not fit")?;
        require(self.damaged.iter().all(|(start, end)| start < end), "a damaged range is empty")?;
        let inside = |&(Address(start), Address(end)): &(Address, Address)| {
            start < end && end <= self.size && (start | end).is_multiple_of(BLOCK64)
        };
        let freed = &self.extras.freed;
        require(
            freed.len() <= MAX_FREED && freed.iter().all(inside),
            "a freed range does not fit",
        )?;
        let Extras { kept_out, lost_spares, .. } = &self.extras;
        let few = kept_out.len() <= MAX_KEPT_OUT;
        require(few && lost_spares.len() <= MAX_SPARES, "too many devices have left it")?;
        let arena = self.areas.arena();
        for Extent { shape, range } in self.extents() {
            let (band, end) = (shape.geometry.band(), shape.geometry.depth_below(range.end.0));
            let whole = range.start.is_multiple_of(band) && range.end.is_multiple_of(band);
            let inside = shape.offset >= arena.start && shape.offset + end <= arena.end;
            let sound = range.start <= range.end && shape.offset.is_multiple_of(MIB);
            require(whole && inside && sound, "its data area does not fit")?;
        }
        let joined = |pass: Pass| pass.is_apart() && pass.high_start.min(self.size) <= pass.low_end;
        require(self.pass().is_none_or(joined), "its reshape leaves a gap")?;
        let placed = |device: &Device| match device.role {
            Role::Member(slot) => self.slots().any(|known| known == slot),
            Role::Journal(index) => usize::from(index) < MAX_JOURNALS,
            Role::Spare => true,
        };
        require(self.roster.iter().all(placed), "a member has a slot that does not exist")
    }
}
