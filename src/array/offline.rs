//! Stopping an array as a kill would, changing its record, and starting it again.
//!
//! An array whose store is full cannot log anything, and its stuck writes hold locks that a trim or
//! a cancel would need. Its superblocks can still be written, since they have their space, and
//! recovery can take it from there.

use std::rc::Rc;

use super::error::{Error, IoError, refuse};
use super::handle::Array;
use super::jobs::{Cancellation, cancel};
use super::members::{Assembly, Change, Members, flush_inherited};
use super::open::gather;
use super::parts::Mode;
use super::settings::Settings;
use super::stripes::footprints;
use crate::base::position::Address;
use crate::format::{ArrayRecord, MAX_FREED};
use crate::member::{Member, Opener};
use crate::raid::Spans;

#[derive(Clone, Debug)]
pub enum Amendment {
    /// Turns whole bands into holes, and gives their space back.
    Free(Spans<Address>),
    CancelJob,
}

/// An array that has been stopped, and its devices.
pub struct Halted {
    pub devices: Vec<Rc<dyn Member>>,
    /// What the next array takes over from, if any has run yet.
    last: Option<Rc<Array>>,
    cancelled: Option<Cancellation>,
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
        let on_disk = last.parts.mode == Mode::Writable;
        let floor = if on_disk { last.parts.members.record().floor } else { last.floor_at_start };
        match record.uuid == last.uuid() && record.generation >= floor {
            true => Ok(()),
            false => refuse("the members that are there are out of date", "bring the others back"),
        }
    }

    pub async fn amend(&mut self, amendment: Amendment, settings: &Settings) -> Result<(), Error> {
        let assembly = gather(&self.devices, settings.force).await?;
        self.check(&assembly)?;
        let (change, freed, cancelled) = match amendment {
            Amendment::CancelJob => cancel(&assembly.record)
                .map(|(change, job)| (change, Spans::default(), Some(job)))?,
            Amendment::Free(bands) => (free(&assembly.record, &bands)?, bands, None),
        };
        let members = Members::found(
            assembly.record.clone(),
            &assembly.serving,
            settings.member_timeout,
            false,
        );
        let record = async {
            let unflushed = flush_inherited(&members).await?;
            members.change(change);
            unflushed.expel(&members)?;
            members.recorded().await?;
            let extents = members.record().extents();
            members.discard(footprints(&extents, &freed)).await;
            Ok(members.flush_all().await?)
        };
        members.unless_start_fails(record).await?;
        // A device that a cancel has dropped would be taken for one that has come back.
        let dropped =
            assembly.serving.iter().filter(|it| members.path_of(it.superblock.device).is_none());
        let dropped: Vec<_> = dropped.map(|it| &it.member).collect();
        self.devices.retain(|device| !dropped.iter().any(|it| Rc::ptr_eq(it, device)));
        members.halt().await;
        self.cancelled = cancelled.or(self.cancelled.take());
        Ok(())
    }

    /// Starts the array. If there is no space for that, or if asked, it is held back: it recovers in
    /// memory, and serves reads alone.
    pub async fn start(
        &mut self,
        settings: &Settings,
        opener: &Opener,
        hold_back: bool,
    ) -> Result<Rc<Array>, Error> {
        let open = |held_back| {
            Array::open_as(self.devices.clone(), settings, Some(opener), held_back, |it| {
                self.check(it)
            })
        };
        let array = match open(hold_back).await {
            Err(Error::Io(IoError::NoSpace)) => open(true).await,
            opened => opened,
        }?;
        if let Some(last) = &self.last {
            array.parts.members.inherit(&last.parts.members);
            array.jobs.inherit(&last.jobs);
        }
        self.cancelled.take().into_iter().for_each(|job| array.jobs.report_cancelled(job));
        Ok(array)
    }
}

fn free(record: &ArrayRecord, bands: &Spans<Address>) -> Result<Change, IoError> {
    let earlier: Spans<_> = record.extras.freed.iter().map(|&(start, end)| start..end).collect();
    let all = earlier.union(bands);
    // Only recovery reads the list.
    if record.clean || all.runs().len() > MAX_FREED {
        return Err(IoError::NoSpace);
    }
    Ok(Change::Freed(all.runs().iter().map(|run| (run.start, run.end)).collect()))
}
