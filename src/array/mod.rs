//! An array: its members' health, the execution of plans, recovery, and the background jobs.
//!
//! One thread owns all of an array's state, so the code between two `await`s is atomic and the
//! crash simulator sees every interleaving that a server can. Work that must not stop halfway
//! runs in a task of its own. `docs/crash-safety.md` argues the whole.

mod admin;
mod assemble;
mod batch;
mod bridge;
mod column;
mod create;
mod damage;
mod device_copies;
mod direct;
mod error;
mod examine;
mod heal;
mod jobs;
mod locks;
mod logs;
mod loss;
mod map;
mod members;
mod note;
mod offline;
mod open;
mod prepare;
mod probe;
mod read;
mod recover;
mod replicas;
mod resync;
mod salvage;
mod settle;
mod status;
mod survey;
mod table;

use std::cell::Cell;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use smallvec::SmallVec;
use tokio::sync::broadcast;
use uuid::Uuid;

pub use admin::{Added, ReplaceOptions};
pub use batch::NewBlock;
pub use create::{CreateOptions, Created, check_create, create};
pub use error::{Error, IoError};
pub use examine::{Examination, MemberReport, Verdict, examine};
pub use jobs::{JobId, JobKind, JobOutcome, ReshapePreview, ReshapeRequest, ScrubOptions};
pub use locks::{Lock, round_out};
pub use logs::Deadlines;
pub use offline::{Amendment, Halted};
pub use status::{
    ArrayStatus, DamagedRange, Event, GivenUp, JobStatus, MemberState, MemberStatus, Recovery,
    State, WriteMethods,
};

use crate::base::range_lock::RangeLock;
use crate::base::tuning::DEFAULT_TABLE_CACHE;
use crate::base::{BLOCK, BLOCK64};
use crate::format::Extent;
use crate::format::page::{Entry, REGION};
use crate::journal::Ring;
use crate::raid::{Geometry, Plan, Spans};

#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    /// Never write to a member. Recovery after a crash then happens in memory.
    pub read_only: bool,
    /// Accept stale members, a lost journal, or a log or map that is damaged on every copy.
    pub force: bool,
    /// A member that makes no progress for this long is down.
    pub member_timeout: Duration,
    /// The most bytes of the export that a job covers in a second.
    pub job_rate: Option<u64>,
    /// Memory for pages of the checksum table, in bytes.
    pub table_cache: u64,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            read_only: false,
            force: false,
            member_timeout: Duration::from_secs(15),
            job_rate: None,
            table_cache: DEFAULT_TABLE_CACHE,
        }
    }
}

pub struct Array {
    settings: Settings,
    members: Rc<members::Members>,
    table: Rc<table::Table>,
    locks: RangeLock,
    stripe_log: Rc<Ring>,
    data_log: Rc<Ring>,
    /// Whether the data log's ring is on journal devices.
    journaled: Cell<bool>,
    unsettled: settle::Unsettled,
    /// Long reads take turns to be checked.
    checking: tokio::sync::Mutex<()>,
    demands: logs::Demands,
    jobs: jobs::Jobs,
    counters: status::Counters,
    plans: broadcast::Sender<Arc<Plan>>,
    closing: Cell<bool>,
    /// It is read-only because it found no space to start, and not by the user's choice.
    held_back: bool,
    /// No record on its devices is older than this, whatever it has done in memory.
    floor_at_start: u64,
}

impl Array {
    pub fn name(&self) -> String {
        self.members.record().name.clone()
    }

    pub fn uuid(&self) -> Uuid {
        self.members.record().uuid
    }

    pub fn size(&self) -> u64 {
        self.members.record().size
    }

    /// During a reshape, the geometry that it started from.
    pub fn geometry(&self) -> Geometry {
        self.members.record().shape.geometry
    }

    pub fn rotational(&self) -> bool {
        self.members.disks().iter().any(|disk| disk.info.rotational)
    }

    pub fn read_only(&self) -> bool {
        self.settings.read_only && !self.held_back
    }

    /// Whether it serves reads from a recovery in memory, for lack of space for a real one.
    pub fn is_held_back(&self) -> bool {
        self.held_back
    }

    pub fn is_out_of_space(&self) -> bool {
        self.held_back || self.members.is_starved() || self.members.is_halted()
    }

    /// Waits for a change of health, of the roster or of a job.
    pub async fn next_change(&self) {
        self.members.changed.next().await;
    }

    /// Each change of health, and the end of each job.
    pub fn events(&self) -> broadcast::Receiver<Event> {
        self.members.events.subscribe()
    }

    /// Reports that the array could not be started again after it was halted.
    pub fn report_down(&self, why: String) {
        self.members.close();
        self.members.announce("array-failed", None, why);
    }

    pub fn report_resumed(&self) {
        self.members.announce_resumption();
    }

    /// The plans that are being carried out.
    pub fn plans(&self) -> broadcast::Receiver<Arc<Plan>> {
        self.plans.subscribe()
    }

    fn extents(&self) -> SmallVec<[Extent; 2]> {
        self.members.record().extents()
    }

    /// Fails once the array has been closed.
    pub fn alive(&self) -> Result<(), IoError> {
        self.members.alive()
    }

    /// Fails while writes can make no progress.
    pub fn can_write(&self) -> Result<(), IoError> {
        self.members.can_write()?;
        if self.held_back { Err(IoError::NoSpace) } else { Ok(()) }
    }

    /// Fails while reads can make no progress.
    pub fn can_read(&self) -> Result<(), IoError> {
        self.members.can_read()
    }

    /// Waits for work that reads, but only for as long as reads can make progress.
    pub fn unless_suspended<T>(
        &self,
        work: impl Future<Output = Result<T, IoError>>,
    ) -> impl Future<Output = Result<T, IoError>> {
        self.members.unless_suspended(work)
    }

    /// Waits for work that writes, but only for as long as writes can make progress.
    pub fn unless_stuck<T>(
        &self,
        work: impl Future<Output = Result<T, IoError>>,
    ) -> impl Future<Output = Result<T, IoError>> {
        self.members.unless_stuck(work)
    }

    /// The blocks that are not holes, among the first of `range`, and how far that looked.
    pub async fn written_blocks(&self, range: Range<u64>) -> Result<(Spans, u64), IoError> {
        let (mut written, mut reached) = (Spans::default(), range.start);
        for _ in 0..16 {
            let Some(run) = self.table.map.first_run(reached..range.end, map::IN_USE, 64 * REGION)
            else {
                return Ok((written, range.end));
            };
            let entries = self.table.peek(std::slice::from_ref(&run)).await?;
            let blocks =
                run.clone().step_by(BLOCK).filter(|&address| entries.get(address) != Entry::HOLE);
            blocks.for_each(|address| written.push(address..address + BLOCK64));
            reached = run.end;
        }
        Ok((written, reached))
    }
}
