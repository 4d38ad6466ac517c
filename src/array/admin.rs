//! What an operator does to members: fail, remove, add and replace.

use std::rc::Rc;

use uuid::Uuid;

use super::assemble::{has_diverged, own_seat, readmit, space_needed};
use super::create::{check_journal, check_vacant};
use super::error::{Error, refuse};
use super::members::{Departure, Disk};
use super::probe::{Device, probe, wipe};
use super::{Array, IoError};
use crate::base::task::detach;
use crate::format::{ArrayRecord, MAX_JOURNALS, MAX_SPARES, Role, Seat, Standing};
use crate::member::Member;
use crate::raid::Slot;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Added {
    Rebuilding(Slot),
    CatchingUp(Slot),
    Spare,
    Journal,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct ReplaceOptions {
    /// Overwrite a new member that holds data.
    pub force: bool,
    /// Do not export the capacity that larger members bring.
    pub keep_size: bool,
}

impl Array {
    pub(super) fn check_changeable(&self) -> Result<(), Error> {
        if self.held_back {
            return refuse("the store under the members is full", "free some space, or trim");
        } else if self.settings.read_only {
            return refuse("the array is served read-only", "serve it without --read-only");
        }
        self.can_read().or_else(|_| {
            refuse("the array has failed", "bring its members back: it then resumes by itself")
        })
    }

    /// Waits until the roster is recorded, unless the array fails first.
    pub(super) async fn confirmed(&self) -> Result<(), IoError> {
        self.members.unless_failed(self.members.recorded()).await
    }

    /// Finds a seat by path, identity or slot. A device in service comes before one that is not.
    fn find(&self, name: &str) -> Result<Seat, Error> {
        let named = |seat: &&Seat| {
            let open = self
                .members
                .disk(seat.id)
                .is_some_and(|it| it.path() == name || it.info.identity == name);
            let dropped = self
                .members
                .dropout(seat.id)
                .is_some_and(|it| it.path == name || it.identity == name);
            open || dropped
                || seat.path == name
                || name.parse().is_ok_and(|slot| seat.role == Role::Member(Slot(slot)))
        };
        let record = self.members.record();
        match record
            .seats
            .iter()
            .filter(named)
            .min_by_key(|seat| (seat.is_away(), seat.is_target()))
        {
            Some(seat) => Ok(seat.clone()),
            None => refuse(
                format!("{name} is not a member of array {:?}", record.name),
                "`stripewise status` lists the members",
            ),
        }
    }

    /// Takes a device out of service, and closes it.
    pub async fn fail(self: &Rc<Self>, member: &str) -> Result<(), Error> {
        self.check_changeable()?;
        // Another member may be down without anybody having noticed.
        let id = self.find(member)?.id;
        self.members.roll_call_without(id).await;
        let seat = self.find(member)?;
        if !self.members.can_spare(seat.id) {
            return refuse(
                format!("the array cannot do without {member}"),
                "use `stripewise replace`, which copies it first",
            );
        }
        if let Some(disk) = self.members.disk(seat.id) {
            self.members.expel(&disk, "the operator failed it", Departure::OnPurpose);
        }
        self.members
            .dropouts
            .borrow_mut()
            .iter_mut()
            .filter(|it| it.id == seat.id)
            .for_each(|it| it.departure = Departure::OnPurpose);
        Ok(self.confirmed().await?)
    }

    /// Forgets a failed device, a spare or a journal. A member can still be added back, and then
    /// gets only what it missed.
    pub async fn remove(self: &Rc<Self>, member: &str) -> Result<(), Error> {
        self.check_changeable()?;
        let dropped = self
            .members
            .dropouts
            .borrow()
            .iter()
            .any(|it| it.path == member || it.identity == member);
        let seat = match self.find(member) {
            Ok(seat) if seat.is_member() && seat.standing == Standing::InSync => {
                return refuse(
                    format!("{member} is in service"),
                    "`stripewise fail` it first, or use `stripewise replace`",
                );
            }
            // Its seat has gone to a spare.
            Err(_) if dropped => None,
            found => Some(found?),
        };
        let id = seat.as_ref().map(|seat| seat.id);
        id.into_iter().for_each(|id| self.members.owe_farewell(id));
        self.members
            .dropouts
            .borrow_mut()
            .retain(|it| Some(it.id) != id && it.path != member && it.identity != member);
        match seat {
            Some(seat) if seat.is_journal() => {
                let array = self.clone();
                let unseat =
                    async move { array.restart_logs(|record| record.unseat(seat.id)).await };
                self.members.unless_failed(detach(unseat)).await?;
            }
            Some(seat) => {
                self.members.edit_roster(|record| record.send_away(seat.id));
                self.members.write_off(seat.id);
            }
            None => {}
        }
        self.members.announce("member-removed", Some(member), "the operator removed it".into());
        Ok(self.confirmed().await?)
    }

    /// Devices that dropped out by themselves, and could catch up if they returned.
    pub fn absent_paths(&self) -> Vec<String> {
        let record = self.members.record();
        let dropouts = record
            .seats
            .iter()
            .filter(|seat| seat.is_away())
            .filter_map(|seat| self.members.dropout(seat.id));
        dropouts.filter(|it| it.departure != Departure::OnPurpose).map(|it| it.path).collect()
    }

    /// Devices to open again and offer to [`Self::take_back`]: those in service that have been
    /// disconnected, and those that were expelled for what looks like a passing fault.
    pub fn wanted_paths(&self) -> Vec<String> {
        let expelled = self.members.expected_back().into_iter().map(|it| it.path);
        let expelled = expelled.filter(|_| self.check_changeable().is_ok());
        self.members.disconnected().into_iter().chain(expelled).collect()
    }

    pub fn is_disconnected(&self, path: &str) -> bool {
        self.members.disconnected().iter().any(|it| it == path)
    }

    /// Where members were last seen that have lost their place and do not know it. Each is to be
    /// opened once, and offered to [`Self::dismiss`].
    pub fn take_untold(&self) -> Vec<String> {
        self.members.take_untold()
    }

    /// Tells a device that it has left, if it is a member that has.
    pub async fn dismiss(self: &Rc<Self>, member: Rc<dyn Member>) {
        let Ok(found) = probe(&member).await else { return };
        let has_left = |record: &ArrayRecord| {
            record.left_at(found.superblock.device).is_some()
                && !has_diverged(record, &found.superblock)
        };
        if has_left(&self.members.record()) && self.alive().is_ok() {
            self.members.bid_late_farewell(Disk::found(&found), found.superblock.array);
            self.members.edit_roster(|_| ());
        }
    }

    /// Takes a device back if it is one of those. It overwrites nothing else.
    pub async fn take_back(self: &Rc<Self>, member: Rc<dyn Member>) -> Result<(), Error> {
        let Ok(found) = probe(&member).await else { return Ok(()) };
        let (id, path) = (found.superblock.device, member.info().path.clone());
        if self.members.reconnect(&found) {
            return Ok(());
        }
        self.until_not_needed(&found).await?;
        self.check_changeable()?;
        if self.members.expected_back().iter().any(|it| it.id == id) && self.readmit(&found)? {
            self.members.note_return(id);
            self.announce_added(id, &path).await?;
        }
        Ok(())
    }

    /// Gives a device its own seat again, and says whether that was still kept for it.
    fn readmit(self: &Rc<Self>, device: &Device) -> Result<bool, Error> {
        self.check_at_rest(&device.member)?;
        let kept = {
            let (record, found) = (self.members.record(), &device.superblock);
            let away = record.seat(found.device).is_some_and(Seat::is_away);
            let fits = device.member.info().size >= space_needed(&record, found);
            found.array.uuid == record.uuid && away && fits && !has_diverged(&record, found)
        };
        if kept {
            self.members.attach(Disk::found(device));
            self.members.edit_roster(|record| readmit(record, &device.superblock, device.path()));
        }
        Ok(kept)
    }

    /// Refuses a device on which a write from before it was failed could yet land.
    fn check_at_rest(&self, member: &Rc<dyn Member>) -> Result<(), Error> {
        let (info, dropouts) = (member.info(), self.members.dropouts.borrow());
        let mut same =
            dropouts.iter().filter(|it| it.path == info.path || it.identity == info.identity);
        match same.any(|it| it.is_changing()) {
            true => refuse(
                format!("{} has not answered the writes that it had when it failed", info.path),
                "wait for it, or disconnect it first",
            ),
            false => Ok(()),
        }
    }

    /// Takes in a device: back to its own slot, into a slot that lacks one, or as a spare.
    pub async fn add(self: &Rc<Self>, member: Rc<dyn Member>, force: bool) -> Result<Added, Error> {
        self.check_changeable()?;
        let path = member.info().path.clone();
        let found = probe(&member).await.ok();
        if let Some(found) = &found {
            self.until_not_needed(found).await?;
        }
        let id = match found {
            Some(found) if self.readmit(&found)? => found.superblock.device,
            found => {
                self.check_member_size(&path, member.info().size)?;
                self.check_contents(&member, found, force).await?;
                self.seat_spare(member).await?
            }
        };
        self.announce_added(id, &path).await
    }

    /// Takes in a device for the data log, in place of a failed one or beside the only one.
    pub async fn add_journal(
        self: &Rc<Self>,
        journal: Rc<dyn Member>,
        force: bool,
    ) -> Result<Added, Error> {
        self.check_changeable()?;
        check_journal(&*journal)?;
        self.check_newcomer(&journal, force).await?;
        let taken = |role: &Role| {
            self.members.record().seats.iter().any(|seat| seat.role == *role && !seat.is_away())
        };
        let free_role = async || {
            self.until_log_has_a_home().await?;
            let free = (0..MAX_JOURNALS as u8).map(Role::Journal).find(|role| !taken(role));
            free.map_or_else(
                || refuse("the array has two journal devices already", "remove one first"),
                Ok,
            )
        };
        free_role().await?;
        wipe(&*journal).await?;
        let path = journal.info().path.clone();
        // Journals may have come or gone during the wipe.
        let id = self.seat(journal, free_role().await?, Standing::Rebuilding)?;
        self.announce_added(id, &path).await
    }

    /// Until the log has left a lost journal, recovery needs that device and its seat as they are.
    async fn until_log_has_a_home(&self) -> Result<(), IoError> {
        self.unless_stuck(self.when(|| !self.log_is_lost())).await
    }

    /// Waits, if the device is a journal that may hold the only copy of some writes.
    async fn until_not_needed(&self, device: &Device) -> Result<(), IoError> {
        match own_seat(&device.superblock).is_some_and(Seat::is_journal) {
            true => self.until_log_has_a_home().await,
            false => Ok(()),
        }
    }

    async fn announce_added(self: &Rc<Self>, id: Uuid, path: &str) -> Result<Added, Error> {
        let seat = self.members.record().seat(id).map(|seat| (seat.role, seat.standing));
        let array = self.clone();
        let joined = detach(async move {
            array.members.recorded().await?;
            let is_journal = array.members.record().seat(id).is_some_and(Seat::is_journal);
            if is_journal && array.members.dropout(id).is_none() {
                array.restart_logs(|_| ()).await?;
            }
            Ok(())
        });
        self.members.unless_failed(joined).await?;
        let (added, detail) = match seat.filter(|_| self.members.dropout(id).is_none()) {
            None => {
                return refuse(
                    format!("{path} failed while it was being added"),
                    "check the device",
                );
            }
            Some((Role::Spare, _)) => (Added::Spare, "it stands by as a spare".into()),
            Some((Role::Member(slot), Standing::CatchingUp)) => {
                (Added::CatchingUp(slot), format!("it is catching up in slot {slot}"))
            }
            Some((Role::Member(slot), _)) => {
                (Added::Rebuilding(slot), format!("it is being rebuilt in slot {slot}"))
            }
            Some((Role::Journal(_), _)) => (Added::Journal, "it holds the log".into()),
        };
        self.members.announce("member-added", Some(path), detail);
        Ok(added)
    }

    /// Copies a member to a new device. The old one serves until the copy ends.
    pub async fn replace(
        self: &Rc<Self>,
        old: &str,
        new: Rc<dyn Member>,
        options: ReplaceOptions,
    ) -> Result<(), Error> {
        self.check_changeable()?;
        let role = self.find(old)?.role;
        let check_slot = || {
            let record = self.members.record();
            if !record.slots().any(|slot| role == Role::Member(slot)) {
                refuse(format!("{old} holds no slot"), "remove it, and add the new device")
            } else if record.seats.iter().any(|seat| seat.role == role && seat.is_target()) {
                refuse(
                    format!("the slot of {old} is being rebuilt already"),
                    "wait for that job, or cancel it",
                )
            } else {
                Ok(())
            }
        };
        check_slot()?;
        self.check_new_member(&new, options.force).await?;
        let path = new.info().path.clone();
        wipe(&*new).await?;
        check_slot()?;
        let id = self.seat(new, role, Standing::Rebuilding)?;
        self.members.edit(|record| {
            record.rebuild.iter_mut().for_each(|job| job.keep_size = options.keep_size)
        });
        self.announce_added(id, &path).await.map(drop)
    }

    pub(super) async fn check_new_member(
        &self,
        member: &Rc<dyn Member>,
        force: bool,
    ) -> Result<(), Error> {
        self.check_member_size(&member.info().path, member.info().size)?;
        self.check_newcomer(member, force).await
    }

    pub(super) fn check_member_size(&self, name: &str, size: u64) -> Result<(), Error> {
        let needed = self.members.record().areas.member_size;
        if size < needed {
            let why =
                format!("{name} is too small: it has {size} bytes, and the array needs {needed}");
            return refuse(why, format!("use a device with at least {} bytes more", needed - size));
        }
        Ok(())
    }

    /// Refuses a device that is in service, or whose contents would be missed.
    async fn check_newcomer(&self, member: &Rc<dyn Member>, force: bool) -> Result<(), Error> {
        self.check_contents(member, probe(member).await.ok(), force).await
    }

    async fn check_contents(
        &self,
        member: &Rc<dyn Member>,
        found: Option<Device>,
        force: bool,
    ) -> Result<(), Error> {
        let info = member.info();
        self.check_at_rest(member)?;
        if self.members.disks().iter().any(|disk| disk.info.identity == info.identity) {
            return refuse(
                format!("{} is part of the array already", info.path),
                "`stripewise status` lists the members",
            );
        }
        let Some(ours) = found.filter(|it| it.superblock.array.uuid == self.uuid()) else {
            return check_vacant(member, force).await;
        };
        self.until_not_needed(&ours).await?;
        let (record, found) = (self.members.record(), &ours.superblock);
        match self.members.disk(found.device) {
            _ if force => Ok(()),
            Some(twin) => refuse(
                format!("{} is a copy of the member {}", info.path, twin.path()),
                "pass --force to overwrite it",
            ),
            None if has_diverged(&record, found) => refuse(
                format!("{} has diverged: it has run without the other members", info.path),
                "pass --force to overwrite it, and lose what was written to it alone",
            ),
            None => Ok(()),
        }
    }

    /// Wipes a device and gives it a new identity and a spare's seat.
    pub(super) async fn seat_spare(self: &Rc<Self>, member: Rc<dyn Member>) -> Result<Uuid, Error> {
        if self.members.record().seats.iter().filter(|seat| seat.role == Role::Spare).count()
            >= MAX_SPARES
        {
            return refuse(
                format!("the array has {MAX_SPARES} spares already"),
                "remove one first",
            );
        }
        wipe(&*member).await?;
        Ok(self.seat(member, Role::Spare, Standing::InSync)?)
    }

    fn seat(
        self: &Rc<Self>,
        member: Rc<dyn Member>,
        role: Role,
        standing: Standing,
    ) -> Result<Uuid, IoError> {
        self.alive()?;
        let disk = Disk::blank(member);
        self.members.attach(disk.clone());
        self.members.edit_roster(|record| {
            let replaced = record
                .seats
                .iter()
                .find(|seat| seat.is_journal() && seat.role == role)
                .map(|seat| seat.id);
            replaced.into_iter().for_each(|id| record.unseat(id));
            record.seats.push(Seat::new(disk.id, role, standing, disk.path()));
        });
        Ok(disk.id)
    }
}
