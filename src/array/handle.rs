//! An open array, as those above it see it.

use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use tokio::sync::broadcast;
use uuid::Uuid;

use super::checksums::IN_USE;
use super::error::{Error, IoError};
use super::event::{Event, EventKind};
use super::jobs::{JobId, JobOutcome, Jobs, ReshapePreview, ReshapeRequest, ScrubOptions};
use super::logs::Logs;
use super::members::note;
use super::operator::{Added, Operator, ReplaceOptions};
use super::parts::{Mode, Parts};
use super::recovery::Recovery;
use super::stripes::Stripes;
use crate::base::position::Address;
use crate::member::Member;
use crate::raid::{Geometry, Plan, Spans};

pub struct Array {
    pub(super) parts: Parts,
    pub(super) jobs: Rc<Jobs>,
    pub(super) operator: Operator,
    pub(super) recovery: Option<Recovery>,
    /// No record on its devices is older than this, whatever it has done in memory.
    pub(super) floor_at_start: u64,
}

impl Array {
    pub fn logs(&self) -> &Rc<Logs> {
        &self.parts.logs
    }

    pub fn stripes(&self) -> &Rc<Stripes> {
        &self.parts.stripes
    }

    pub fn operator(&self) -> &Operator {
        &self.operator
    }

    pub fn name(&self) -> String {
        self.parts.members.record().name.clone()
    }

    pub fn uuid(&self) -> Uuid {
        self.parts.members.record().uuid
    }

    pub fn size(&self) -> u64 {
        self.parts.members.record().size
    }

    /// During a reshape, the geometry that it started from.
    pub fn geometry(&self) -> Geometry {
        self.parts.members.record().shape.geometry
    }

    pub fn rotational(&self) -> bool {
        self.parts.members.rotational()
    }

    pub fn read_only(&self) -> bool {
        self.parts.mode == Mode::ReadOnly
    }

    /// Whether it serves reads from a recovery in memory, for lack of space for a real one.
    pub fn is_held_back(&self) -> bool {
        self.parts.mode == Mode::HeldBack
    }

    pub fn is_out_of_space(&self) -> bool {
        self.is_held_back() || self.parts.members.is_starved() || self.parts.members.is_halted()
    }

    /// Waits for a change of health, of the roster or of a job.
    pub fn next_change(&self) -> impl Future<Output = ()> {
        self.parts.members.next_change()
    }

    /// Each change of health, and the end of each job.
    pub fn events(&self) -> broadcast::Receiver<Event> {
        self.parts.members.events()
    }

    /// Reports that the array could not be started again after it was halted.
    pub fn report_down(&self, why: String) {
        self.parts.members.close();
        self.parts.members.announce(EventKind::ArrayFailed, None, why);
    }

    pub fn report_resumed(&self) {
        self.parts.members.announce_resumption();
    }

    /// The plans that are being carried out.
    pub fn plans(&self) -> broadcast::Receiver<Arc<Plan>> {
        self.parts.stripes.plans()
    }

    /// Fails once the array has been closed.
    pub fn alive(&self) -> Result<(), IoError> {
        self.parts.members.alive()
    }

    /// Fails while writes can make no progress.
    pub fn can_write(&self) -> Result<(), IoError> {
        self.parts.members.can_write()?;
        if self.is_held_back() { Err(IoError::NoSpace) } else { Ok(()) }
    }

    /// Fails while reads can make no progress.
    pub fn can_read(&self) -> Result<(), IoError> {
        self.parts.members.can_read()
    }

    /// Waits for work that reads, but only for as long as reads can make progress.
    pub fn unless_suspended<T>(
        &self,
        work: impl Future<Output = Result<T, IoError>>,
    ) -> impl Future<Output = Result<T, IoError>> {
        self.parts.members.unless_suspended(work)
    }

    /// Waits for work that writes, but only for as long as writes can make progress.
    pub fn unless_stuck<T>(
        &self,
        work: impl Future<Output = Result<T, IoError>>,
    ) -> impl Future<Output = Result<T, IoError>> {
        self.parts.members.unless_stuck(work)
    }

    /// The largest part of a range that shares no redundancy with the rest of the array.
    pub fn whole_bands(&self, range: Range<Address>) -> Range<Address> {
        let record = self.parts.members.record();
        record.whole_bands(range.start..range.end.min(record.end()))
    }

    /// The whole bands of a range, if trimming them would give any space back.
    pub fn freeable(&self, range: Range<Address>) -> Option<Range<Address>> {
        Some(self.whole_bands(range))
            .filter(|it| !it.is_empty() && self.parts.checksums.map().any(it, IN_USE))
    }

    /// The blocks that are not holes, among the first of `range`, and how far that looked.
    pub async fn written_blocks(
        &self,
        range: Range<Address>,
    ) -> Result<(Spans<Address>, Address), IoError> {
        self.parts.checksums.written_blocks(range).await
    }

    pub async fn save_note(&self, note: &[u8]) -> Result<(), IoError> {
        if self.parts.mode != Mode::Writable {
            return Err(IoError::ReadOnly);
        }
        note::save(&self.parts.members, note).await
    }

    pub async fn load_note(&self) -> Option<Vec<u8>> {
        note::load(&self.parts.members).await
    }

    pub async fn fail(&self, member: &str) -> Result<(), Error> {
        self.operator.fail(member).await
    }

    pub async fn remove(&self, member: &str) -> Result<(), Error> {
        self.operator.remove(member).await
    }

    pub async fn add(&self, member: Rc<dyn Member>, force: bool) -> Result<Added, Error> {
        self.operator.add(member, force).await
    }

    pub async fn add_journal(&self, journal: Rc<dyn Member>, force: bool) -> Result<Added, Error> {
        self.operator.add_journal(journal, force).await
    }

    pub async fn replace(
        &self,
        old: &str,
        new: Rc<dyn Member>,
        options: ReplaceOptions,
    ) -> Result<(), Error> {
        self.operator.replace(old, new, options).await
    }

    pub async fn reshape(
        &self,
        request: ReshapeRequest,
        added: Vec<Rc<dyn Member>>,
    ) -> Result<JobId, Error> {
        self.operator.reshape(request, added).await
    }

    pub fn absent_paths(&self) -> Vec<String> {
        self.operator.absent_paths()
    }

    /// Works out a reshape, or why it cannot be done. It does not ask for `force`.
    pub fn plan_reshape(
        &self,
        request: &ReshapeRequest,
        added_sizes: &[u64],
    ) -> Result<ReshapePreview, Error> {
        self.jobs.plan_reshape(request, added_sizes)
    }

    pub async fn scrub(&self, options: ScrubOptions) -> Result<JobId, Error> {
        self.jobs.start_scrub(options).await
    }

    /// Tells jobs that a client wants the members.
    pub fn note_client_request(&self) {
        self.jobs.note_client_request();
    }

    pub fn set_job_rate(&self, bytes_per_second: Option<u64>) {
        self.jobs.set_rate(bytes_per_second);
    }

    pub async fn pause_job(&self) -> Result<(), Error> {
        self.jobs.set_paused(true).await
    }

    pub async fn resume_job(&self) -> Result<(), Error> {
        self.jobs.set_paused(false).await
    }

    pub async fn cancel_job(&self) -> Result<(), Error> {
        self.jobs.cancel().await
    }

    pub async fn wait_job(&self, id: JobId) -> JobOutcome {
        self.jobs.wait(id).await
    }

    /// Waits until no job is left, and returns how the last one ended.
    pub async fn wait_jobs(&self) -> Option<JobOutcome> {
        self.jobs.wait_for_all().await
    }
}
