//! Devices that have left service while this server ran, and what is expected of each.

use std::rc::Rc;
use std::time::Duration;

use tokio::time::Instant;
use uuid::Uuid;

use super::disk::{Counts, Disk};
use super::flights::Flights;
use crate::member::{Hardware, MemberInfo};

/// A device is taken back unasked no more often than this.
const MOST_RETURNS: (usize, Duration) = (3, Duration::from_secs(3600));

#[derive(Clone)]
pub struct Dropout {
    pub id: Uuid,
    pub path: String,
    identity: String,
    plugging: String,
    pub hardware: Hardware,
    /// The roster forgets a spare that has gone, so only this shows it.
    pub was_spare: bool,
    pub counts: Counts,
    pub departure: Departure,
    flights: Rc<Flights>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Departure {
    Fault,
    /// It was silent or disconnected, or went in an outage of the whole array, and is likely to answer again.
    Passing,
    /// The operator failed it, so it does not come back unasked.
    OnPurpose,
}

impl Dropout {
    pub fn is_named(&self, name: &str) -> bool {
        self.path == name || self.identity == name
    }

    /// Whether it was expelled for errors, and has been plugged in anew since. A disk that is being
    /// pulled often gives errors before it vanishes.
    pub fn is_replugged_as(&self, info: &MemberInfo) -> bool {
        self.departure == Departure::Fault && self.plugging != info.plugging
    }

    /// Whether a write that it was given may yet land.
    pub fn is_changing(&self) -> bool {
        self.flights.is_changing()
    }
}

#[derive(Default)]
pub struct Dropouts {
    all: Vec<Dropout>,
    /// When each device was taken back after a passing fault.
    returns: Vec<(Uuid, Instant)>,
    /// Members that are away, and that the operator does not expect back.
    written_off: Vec<Uuid>,
    /// Where members were last seen that have lost their slot, and do not know it.
    untold: Vec<String>,
}

impl Dropouts {
    pub fn iter(&self) -> impl Iterator<Item = &Dropout> {
        self.all.iter()
    }

    pub fn get(&self, id: Uuid) -> Option<&Dropout> {
        self.iter().find(|it| it.id == id)
    }

    pub fn add(&mut self, disk: &Disk, was_spare: bool, departure: Departure) {
        self.all.push(Dropout {
            id: disk.id,
            path: disk.path(),
            identity: disk.info().identity.clone(),
            plugging: disk.info().plugging.clone(),
            hardware: disk.info().hardware.clone(),
            was_spare,
            counts: disk.counts.clone(),
            departure,
            flights: disk.flights.clone(),
        });
    }

    /// Notes that the operator has failed a device that was out already.
    pub fn confirm(&mut self, id: Uuid) {
        let own = self.all.iter_mut().filter(|it| it.id == id);
        own.for_each(|it| it.departure = Departure::OnPurpose);
    }

    /// Notes that the whole array has gone down, which puts earlier faults in another light.
    pub fn note_outage(&mut self) {
        let faulty = self.all.iter_mut().filter(|it| it.departure == Departure::Fault);
        faulty.for_each(|it| it.departure = Departure::Passing);
    }

    /// Forgets whatever was known under a device's id or name.
    pub fn forget(&mut self, id: Option<Uuid>, name: &str) {
        self.all.retain(|it| Some(it.id) != id && !it.is_named(name));
        self.written_off.retain(|other| Some(*other) != id);
    }

    pub fn write_off(&mut self, id: Uuid) {
        self.written_off.push(id);
    }

    pub fn is_written_off(&self, id: Uuid) -> bool {
        self.written_off.contains(&id)
    }

    pub fn note_return(&mut self, id: Uuid) {
        self.returns.retain(|(_, then)| then.elapsed() < MOST_RETURNS.1);
        self.returns.push((id, Instant::now()));
    }

    /// Whether a device left for what looks like a passing fault, and does not keep doing so.
    pub fn is_expected(&self, dropout: &Dropout) -> bool {
        dropout.departure == Departure::Passing && !self.keeps_dropping_out(dropout.id)
    }

    pub fn keeps_dropping_out(&self, id: Uuid) -> bool {
        let recent =
            |(other, then): &&(Uuid, Instant)| *other == id && then.elapsed() < MOST_RETURNS.1;
        self.returns.iter().filter(recent).count() >= MOST_RETURNS.0
    }

    /// Notes that a member which is out of reach has lost its slot, unless it has been told.
    pub fn owe_farewell(&mut self, id: Uuid, last_path: &str) {
        match self.get(id) {
            Some(it) if it.departure == Departure::OnPurpose || it.is_changing() => {}
            dropout => self.untold.push(dropout.map_or(last_path, |it| &it.path).into()),
        }
    }

    pub fn take_untold(&mut self) -> Vec<String> {
        std::mem::take(&mut self.untold)
    }

    /// Takes over what an earlier run of the same array knew of devices that are not `in_service`.
    pub fn inherit(&mut self, earlier: &Self, in_service: impl Fn(Uuid) -> bool) {
        let away = |it: &&Dropout| !in_service(it.id) && self.get(it.id).is_none();
        let away: Vec<_> = earlier.iter().filter(away).cloned().collect();
        self.all.extend(away);
        self.written_off.clone_from(&earlier.written_off);
    }
}
