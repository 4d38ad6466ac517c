//! Stopping an array as a kill would, changing its record, and starting it again.
//!
//! An array whose store is full cannot log anything, and its stuck writes hold locks that a trim or
//! a cancel would need. Its superblocks can still be written, since they have their space, and
//! recovery can take it from there.

use std::ops::Range;
use std::rc::Rc;

use super::assemble::Assembly;
use super::batch::footprints;
use super::error::{Error, refuse};
use super::jobs::cancel;
use super::map::IN_USE;
use super::members::{Disk, Members};
use super::open::{expel_unflushed, gather, unless_hopeless};
use super::{Array, IoError, JobKind, Settings};
use crate::format::{ArrayRecord, Job, MAX_FREED};
use crate::member::Member;
use crate::raid::Spans;

#[derive(Clone, Debug)]
pub enum Amendment {
    /// Turns whole bands into holes, and gives their space back.
    Free(Spans),
    CancelJob,
}

/// An array that has been stopped, and its devices.
pub struct Halted {
    pub devices: Vec<Rc<dyn Member>>,
    /// What the next array takes over from, if any has run yet.
    last: Option<Rc<Array>>,
    cancelled: Option<(JobKind, Job)>,
}

impl Array {
    /// The whole bands of a range, if trimming them would give any space back.
    pub fn freeable(&self, range: Range<u64>) -> Option<Range<u64>> {
        let bands = self.whole_bands(range.start..range.end.min(self.size()));
        (!bands.is_empty() && self.table.map.any(&bands, IN_USE)).then_some(bands)
    }

    /// Makes all that was acknowledged durable, stops, and returns the devices. It does so only if
    /// no write can be acknowledged meanwhile, and recovery is sure to find everything.
    pub async fn halt(self: &Rc<Self>) -> Option<Vec<Rc<dyn Member>>> {
        let may = || {
            let stuck =
                self.members.is_starved() && self.members.is_steady() && !self.log_is_lost();
            stuck || self.settings.read_only || self.alive().is_err()
        };
        if may() && !self.settings.read_only && self.alive().is_ok() {
            let flush = async {
                self.members.roll_call().await;
                self.members.flush_all().await
            };
            let steady = || may().then_some(()).ok_or(IoError::NoSpace);
            self.members.changed.unless(steady, flush).await.ok()?;
        }
        if may() { Some(self.members.halt().await) } else { None }
    }
}

impl Halted {
    pub fn new(devices: Vec<Rc<dyn Member>>) -> Self {
        Self { devices, last: None, cancelled: None }
    }

    /// Names the array that last ran on the devices.
    pub fn follow(&mut self, last: &Rc<Array>) {
        self.last = Some(last.clone());
    }

    /// Refuses devices that hold another array, or an earlier state of this one.
    fn check(&self, Assembly { record, .. }: &Assembly) -> Result<(), Error> {
        let Some(last) = &self.last else { return Ok(()) };
        let on_disk = !last.settings.read_only;
        let floor = if on_disk { last.members.record().floor } else { last.floor_at_start };
        match record.uuid == last.uuid() && record.generation >= floor {
            true => Ok(()),
            false => refuse("the members that are there are out of date", "bring the others back"),
        }
    }

    pub async fn amend(&mut self, amendment: Amendment, settings: &Settings) -> Result<(), Error> {
        let assembly = gather(&self.devices, settings.force).await?;
        self.check(&assembly)?;
        let (mut amended, mut freed) = (assembly.record.clone(), Spans::default());
        let cancelled = match amendment {
            Amendment::CancelJob => Some(cancel(&mut amended)?),
            Amendment::Free(bands) => {
                free(&mut amended, &bands)?;
                freed = bands;
                None
            }
        };
        let disks = assembly.serving.iter().map(Disk::found).collect();
        let members = Members::new(assembly.record.clone(), disks, settings.member_timeout);
        let record = async {
            let unflushed = members.flush_inherited().await;
            members.edit_roster(|record| *record = amended);
            expel_unflushed(&members, unflushed)?;
            members.recorded().await?;
            let extents = members.record().extents();
            members.discard(footprints(&extents, &freed)).await;
            Ok(members.flush_all().await?)
        };
        unless_hopeless(&members, record).await?;
        // A device that a cancel has dropped would be taken for one that has come back.
        let dropped =
            assembly.serving.iter().filter(|it| members.disk(it.superblock.device).is_none());
        let dropped: Vec<_> = dropped.map(|it| &it.member).collect();
        self.devices.retain(|device| !dropped.iter().any(|it| Rc::ptr_eq(it, device)));
        members.halt().await;
        self.cancelled = cancelled.or(self.cancelled);
        Ok(())
    }

    /// Starts the array. If there is no space for that, or if asked, it is held back: it recovers in
    /// memory, and serves reads alone.
    pub async fn start(
        &mut self,
        settings: &Settings,
        hold_back: bool,
    ) -> Result<Rc<Array>, Error> {
        let open = |held_back| {
            Array::open_as(self.devices.clone(), settings.clone(), held_back, |it| self.check(it))
        };
        let array = match open(hold_back).await {
            Err(Error::Io(IoError::NoSpace)) => open(true).await,
            opened => opened,
        }?;
        if let Some(last) = &self.last {
            array.members.inherit(&last.members);
            array.jobs.inherit(&last.jobs);
        }
        if let Some((kind, job)) = self.cancelled.take() {
            array.report_cancelled(kind, job, Default::default());
        }
        Ok(array)
    }
}

fn free(record: &mut ArrayRecord, bands: &Spans) -> Result<(), IoError> {
    let earlier: Spans = record.extras.freed.iter().map(|&(start, end)| start..end).collect();
    let all = earlier.union(bands);
    // Only recovery reads the list.
    if record.clean || all.runs().len() > MAX_FREED {
        return Err(IoError::NoSpace);
    }
    record.extras.freed = all.runs().iter().map(|run| (run.start, run.end)).collect();
    Ok(())
}
