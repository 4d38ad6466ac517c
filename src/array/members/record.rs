//! Changing the record, and writing it to the devices.

use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{join, join_all};
use uuid::Uuid;

use super::assemble::{has_diverged, own_entry, space_needed};
use super::change::{Change, Progress};
use super::disk::Disk;
use super::dropouts::Departure;
use super::farewell::Farewell;
use super::flights::Effect;
use super::probe::Found;
use super::state::Members;
use super::unflushed::Kept;
use crate::array::error::IoError;
use crate::array::event::EventKind;
use crate::base::BLOCK;
use crate::base::buffer::zeros;
use crate::base::task::detach;
use crate::format::superblock::SLOT_OFFSETS;
use crate::format::{Device, Role, Standing, now};
use crate::member::Member;

/// How long a slot that refused a write is left alone. Each try that fails holds up writes for 5 s.
const BAD_SLOT_REST: Duration = Duration::from_secs(60);

impl Members {
    pub fn note(&self, progress: Progress) {
        progress.apply(&mut self.record.borrow_mut());
        self.unsaved.set(true);
        self.changed.notify();
    }

    /// Whether progress has been noted since the superblocks were last written.
    pub fn has_unsaved_progress(&self) -> bool {
        self.unsaved.get()
    }

    /// Makes a change, and starts to record it.
    pub fn change(self: &Rc<Self>, change: Change) {
        if let Change::PutInService { superseded, .. } = &change {
            superseded.iter().for_each(|&id| self.bid_farewell(id));
        }
        let done = change.apply(&mut self.record.borrow_mut(), &|id| self.size_of(id));
        for disk in done.new_targets.into_iter().filter_map(|id| self.disk(id)) {
            self.tenures.add(1);
            disk.tenure.set(self.tenures.get());
        }
        // The second round records that the first reached everybody, which is how assembly tells
        // a member that ran apart from one that merely saw an unfinished write.
        self.rounds_owed.set(2);
        self.reroute();
        for (path, slot) in done.called_up {
            let detail = format!("the spare takes over slot {slot}");
            self.announce(EventKind::RebuildStarted, Some(&path), detail);
        }
        drop(self.commit());
    }

    /// To be called before anything is written that changes data. The write is then acknowledged
    /// only once the record no longer denies it.
    pub fn note_writing(self: &Rc<Self>) {
        if self.record().extras.unchanged_since.is_some() {
            self.change(Change::Written);
        }
    }

    /// Has the superblocks at the members' ends erased from now until the next start.
    pub fn hand_over(&self) {
        self.handing_over.set(true);
        self.at_ends.set(None);
    }

    fn attach(&self, disk: Rc<Disk>) {
        assert!(self.disk(disk.id).is_none(), "{} is in service already", disk.path());
        self.dropouts.borrow_mut().forget(Some(disk.id), &disk.path());
        self.disks.borrow_mut().push(disk);
    }

    /// Takes in a device that has just been wiped, under a new id.
    pub fn enrol(self: &Rc<Self>, member: Rc<dyn Member>, role: Role, standing: Standing) -> Uuid {
        let disk = Disk::blank(member);
        self.attach(disk.clone());
        self.change(Change::Enrol(Device::new(disk.id, role, standing, &disk.path())));
        disk.id
    }

    /// Whether a device is away, and could take up its role again.
    pub fn is_kept_for(&self, Found { member, superblock, .. }: &Found) -> bool {
        let record = self.record();
        superblock.array.uuid == record.uuid
            && record.device(superblock.device).is_some_and(Device::is_away)
            && member.info().size >= space_needed(&record, superblock)
            && !has_diverged(&record, superblock)
    }

    /// Whether a device was last a spare of this array, and could be one again.
    pub fn is_own_spare(&self, Found { member, superblock, .. }: &Found) -> bool {
        let record = self.record();
        superblock.array.uuid == record.uuid
            && own_entry(superblock).is_some_and(|it| it.role == Role::Spare)
            && record.device(superblock.device).is_none()
            && member.info().size >= record.areas.member_size
    }

    /// Takes devices of this array back: each into its own role if that is kept, else as a spare.
    pub fn readmit(self: &Rc<Self>, returning: &[Found]) {
        for found in returning {
            self.attach(Disk::found(found));
        }
        let found = returning.iter().map(|it| (it.superblock.clone(), it.path().to_string()));
        self.change(Change::Readmit(found.collect()));
    }

    /// Takes out of service a device that the array can do without.
    pub(super) fn expel(self: &Rc<Self>, disk: &Rc<Disk>, why: &str, departure: Departure) {
        if disk.dropped.get() {
            return;
        }
        assert!(self.can_spare(disk.id), "the array cannot do without {}", disk.path());
        if departure == Departure::OnPurpose {
            self.bid_farewell(disk.id);
        }
        let is_spare = self.record().device(disk.id).is_some_and(|it| it.role == Role::Spare);
        self.dropouts.borrow_mut().add(disk, is_spare, departure);
        // Watchers hear of the failure before they hear of a spare that takes over.
        self.record.borrow_mut().send_away(disk.id);
        self.reroute();
        self.announce(EventKind::MemberFailed, Some(&disk.path()), why.into());
        self.change(Change::None);
    }

    /// Does what the operator's `fail` asks, for a device that the array can do without.
    pub fn fail(self: &Rc<Self>, id: Uuid) {
        self.note(Progress::KeptOut(id));
        match self.disk(id) {
            Some(disk) => self.expel(&disk, "the operator failed it", Departure::OnPurpose),
            None => self.change(Change::None),
        }
        self.dropouts.borrow_mut().confirm(id);
    }

    /// Forgets that a device of this name failed.
    pub fn forget(&self, id: Option<Uuid>, name: &str) {
        self.dropouts.borrow_mut().forget(id, name);
    }

    /// Gives up a spare, or a member that is not in sync.
    pub fn remove(self: &Rc<Self>, id: Uuid, name: &str) {
        self.bid_farewell(id);
        self.forget(Some(id), name);
        self.dropouts.borrow_mut().write_off(id);
        self.change(Change::SendAway(vec![id]));
        self.note(Progress::KeptOut(id));
        self.note(Progress::SpareGivenUp(id));
    }

    /// Gives up the devices of this name that are off the roster, and says whether there were any:
    /// lost spares, and members whose slots have gone to others.
    pub fn remove_departed(self: &Rc<Self>, name: &str) -> bool {
        let ids: Vec<Uuid> = {
            let (record, dropouts) = (self.record(), self.dropouts.borrow());
            let expelled = dropouts.iter().filter(|it| it.is_named(name)).map(|it| it.id);
            let lost = record.lost_spares().filter(|(_, path)| path == name).map(|it| it.0);
            expelled.chain(lost).filter(|&id| record.device(id).is_none()).collect()
        };
        for &id in &ids {
            self.forget(Some(id), name);
            self.note(Progress::KeptOut(id));
            self.note(Progress::SpareGivenUp(id));
        }
        if !ids.is_empty() {
            self.change(Change::None);
        }
        !ids.is_empty()
    }

    /// Has a member told that it is leaving: with the next change of roster if it is in service,
    /// and otherwise if it can be found.
    fn bid_farewell(&self, id: Uuid) {
        let record = self.record();
        match (self.disk(id), record.device(id).filter(|device| device.is_member())) {
            (Some(disk), _) => {
                self.farewells.borrow_mut().extend(Farewell::to(disk, record.clone()))
            }
            (None, Some(device)) => self.dropouts.borrow_mut().owe_farewell(id, &device.path),
            (None, None) => {}
        }
    }

    /// Where members were last seen that have lost their slot and do not know it. Each is given
    /// once, to be opened and offered to [`Self::dismiss`].
    pub fn take_untold(&self) -> Vec<String> {
        self.dropouts.borrow_mut().take_untold()
    }

    /// Has a member that has left told so, with the next change of roster.
    pub fn dismiss(&self, found: &Found) {
        if !found.is_reused() && !has_diverged(&self.record(), &found.superblock) {
            let farewell = Farewell::to(Disk::found(found), found.superblock.array.clone());
            self.farewells.borrow_mut().extend(farewell);
        }
    }

    /// Waits until the survivors durably know who is missing.
    pub async fn recorded(&self) -> Result<(), IoError> {
        self.changed.when(|| self.rounds_owed.get() == 0 || self.closed.get()).await;
        self.alive()
    }

    /// The same for an operator, who does not wait for an array that has failed.
    pub async fn confirmed(&self) -> Result<(), IoError> {
        self.unless_failed(self.recorded()).await
    }

    /// Makes the record, as it is now, durable on every device.
    pub fn commit(self: &Rc<Self>) -> impl Future<Output = Result<(), IoError>> + use<> {
        let members = self.clone();
        detach(async move {
            let _turn = members.committing.lock().await;
            loop {
                members.alive()?;
                members.write_superblocks().await;
                if members.rounds_owed.get() == 0 {
                    members.changed.notify();
                    return members.alive();
                }
            }
        })
    }

    /// Nothing waits for space or a good sector for this one: the array does not depend on it.
    async fn write_end_copy(self: &Rc<Self>, disk: &Rc<Disk>, at: Option<u64>, data: Vec<Bytes>) {
        let data = if self.handing_over.get() { vec![zeros(BLOCK)] } else { data };
        if let Some(at) = at
            && self.until_up(disk).await
            && let Ok(op) = disk.member().map(|member| member.write(at, data))
        {
            let _ = self.watch(disk, (op, Effect::Changes), || false).await;
        }
    }

    /// Makes durable the superblock that a device was found with, which a torn write of the next
    /// would fall back on.
    async fn secure_superblock(self: &Rc<Self>, disk: &Rc<Disk>) {
        if !disk.unflushed.borrow().was_ever_flushed() {
            self.flush_disk(disk.clone()).await;
        }
        if let Some(bytes) = disk.inherited.take() {
            let (slot, data) = (1 - disk.next_superblock.get(), vec![bytes]);
            let write = (data.clone(), Kept::Data(data));
            self.write_disk(disk.clone(), SLOT_OFFSETS[slot], write, false).await;
            self.flush_disk(disk.clone()).await;
        }
    }

    async fn write_superblocks(self: &Rc<Self>) {
        let array = {
            let mut record = self.record.borrow_mut();
            record.generation += 1;
            record.written_at = now();
            record.clone()
        };
        self.unsaved.set(false);
        // A change of roster during the round shows by raising this to two again.
        let owed = self.rounds_owed.get();
        self.rounds_owed.set(owed.min(1));
        // The end is a long seek away, so a job's progress alone does not go there.
        let bearings =
            ([array.stripe_log, array.data_log], array.shape, array.reshape, array.clean);
        let is_end_due = self.at_ends.replace(Some(bearings)) != Some(bearings) || owed > 0;
        let write = async |disk: Rc<Disk>| {
            self.secure_superblock(&disk).await;
            let slot = match disk.bad_superblock.get() {
                Some((bad, found)) if found.elapsed() < BAD_SLOT_REST => 1 - bad,
                _ => disk.bad_superblock.take().map_or(disk.next_superblock.get(), |(bad, _)| bad),
            };
            disk.next_superblock.set(1 - slot);
            let data = disk.superblock(array.clone());
            let end = self.write_end_copy(
                &disk,
                disk.end_slot(&array).filter(|_| is_end_due),
                data.clone(),
            );
            let write = (data.clone(), Kept::Data(data));
            join(self.write_disk(disk.clone(), SLOT_OFFSETS[slot], write, false), end).await;
            self.flush_disk(disk.clone()).await;
            disk.known_generation.set(array.generation);
        };
        // Those who leave hear of it after those who stay, and before any write is acknowledged.
        let leaving = if owed == 1 { self.farewells.take() } else { Vec::new() };
        let is_back = |it: &Farewell| self.is_in_service(&it.disk.info().identity);
        // A device that joins from now on is not in this record, and must not get it.
        let disks = self.disks();
        if !array.damaged.is_empty() {
            // Recovery gives up a listed block that it finds torn.
            join_all(disks.iter().map(|disk| self.flush_disk(disk.clone()))).await;
            if self.closed.get() {
                return;
            }
        }
        let farewells =
            leaving.into_iter().filter(|it| !is_back(it)).map(|it| it.say(&self.ticker));
        join(join_all(disks.into_iter().map(write)), join_all(farewells)).await;
        if self.closed.get() {
            return;
        }
        self.record.borrow_mut().floor = array.generation;
        if self.rounds_owed.get() < 2 {
            self.rounds_owed.set(owed.saturating_sub(1));
        }
    }
}
