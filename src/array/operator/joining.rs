//! The commands that bring a device in: add, replace, and a reshape that takes more members.

use std::rc::Rc;
use std::slice::from_ref;

use uuid::Uuid;

use super::Operator;
use crate::array::error::{Error, IoError, refuse};
use crate::array::event::EventKind;
use crate::array::jobs::{JobId, ReshapeRequest, check_member_size};
use crate::array::members::probe::{
    Found, check_distinct, check_journal, check_vacant, probe, wipe,
};
use crate::array::members::{Change, Objection, Progress, has_diverged, own_entry};
use crate::array::parts::Parts;
use crate::format::{Device, MAX_JOURNALS, MAX_SPARES, Role, Standing};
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

impl Operator {
    /// Takes in a device: back to its own slot, into a slot that lacks one, or as a spare.
    pub async fn add(&self, member: Rc<dyn Member>, force: bool) -> Result<Added, Error> {
        self.parts.check_changeable()?;
        let (members, info) = (&self.parts.members, member.info().clone());
        let found = probe(&member).await.ok();
        if let Some(found) = &found {
            self.until_not_needed(found).await?;
            self.check_at_rest(&*member)?;
        }
        let id = match found {
            Some(found) if self.has_role_for(&found) && !found.is_reused() => {
                members.readmit(from_ref(&found));
                found.superblock.device
            }
            found => {
                check_member_size(&members.record(), &info.path, info.size)?;
                self.check_contents(&member, found, force).await?;
                self.enrol_spare(member).await?
            }
        };
        self.announce_added(id, &info.path).await
    }

    /// Takes in a device for the data log, in place of a failed one or beside the only one.
    pub async fn add_journal(&self, journal: Rc<dyn Member>, force: bool) -> Result<Added, Error> {
        self.parts.check_changeable()?;
        check_journal(&*journal)?;
        self.check_contents(&journal, probe(&journal).await.ok(), force).await?;
        let taken = |role: &Role| {
            self.parts.members.record().roster.iter().any(|it| it.role == *role && !it.is_away())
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
        let id = self.enrol(journal, free_role().await?, Standing::Rebuilding)?;
        self.announce_added(id, &path).await
    }

    /// The handle of a spare, to give to [`Self::replace`] or [`Self::reshape`].
    pub fn spare(&self, path: &str) -> Option<Rc<dyn Member>> {
        let members = &self.parts.members;
        let identity = members.identity_of(members.find(path)?.id)?;
        members.spare(&identity).map(|(_, member)| member)
    }

    /// Copies a member to a new device or a spare. The old one serves until the copy ends. One that
    /// is away, and is given in place of itself, catches up.
    pub async fn replace(
        &self,
        old: &str,
        new: Rc<dyn Member>,
        options: ReplaceOptions,
    ) -> Result<(), Error> {
        self.parts.check_changeable()?;
        let (role, path) = (self.find(old)?.role, new.info().path.clone());
        let check_slot = || {
            let record = self.parts.members.record();
            if !record.slots().any(|slot| role == Role::Member(slot)) {
                refuse(format!("{old} holds no slot"), "remove it, and add the new device")
            } else if record.roster.iter().any(|device| device.role == role && device.is_target()) {
                refuse(
                    format!("the slot of {old} is being rebuilt already"),
                    "wait for that job, or cancel it",
                )
            } else {
                Ok(())
            }
        };
        let is_own = |found: &Found| !options.force && self.slot_kept_for(found) == Some(role);
        let own = probe(&new).await.ok().filter(is_own);
        let sets_size = own.is_none() || options.keep_size;
        let id = match (own, self.parts.members.spare(&new.info().identity)) {
            (Some(own), _) => {
                self.check_at_rest(&*new)?;
                self.parts.members.readmit(from_ref(&own));
                own.superblock.device
            }
            (None, Some((id, _))) => {
                check_slot()?;
                self.parts.members.change(Change::Assign(id, role));
                id
            }
            (None, None) => {
                check_slot()?;
                self.check_new_member(&new, options.force).await?;
                wipe(&*new).await?;
                check_slot()?;
                self.enrol(new, role, Standing::Rebuilding)?
            }
        };
        if sets_size {
            self.parts.members.note(Progress::RebuildKeepsSize(options.keep_size));
        }
        self.announce_added(id, &path).await.map(drop)
    }

    /// Starts a reshape. With fewer members, those in the highest slots end up as spares.
    pub async fn reshape(
        &self,
        request: ReshapeRequest,
        added: Vec<Rc<dyn Member>>,
    ) -> Result<JobId, Error> {
        let sizes: Vec<u64> = added.iter().map(|member| member.info().size).collect();
        self.jobs.check_reshape(&request, &sizes)?;
        let (members, mut ids) = (&self.parts.members, Vec::new());
        let spare = |member: &Rc<dyn Member>| members.spare(&member.info().identity).map(|it| it.0);
        let strangers: Vec<_> = added.iter().filter(|it| spare(it).is_none()).cloned().collect();
        for member in &strangers {
            self.check_new_member(member, request.force).await?;
        }
        check_distinct(&strangers).await?;
        // New members are spares first: the array must not depend on one that has no superblock.
        for member in added {
            let is_stranger = strangers.iter().any(|it| Rc::ptr_eq(it, &member));
            match spare(&member) {
                _ if is_stranger => ids.push(self.enrol_spare(member).await?),
                Some(id) if !ids.contains(&id) => ids.push(id),
                _ => {
                    let why =
                        format!("{} is given twice, or is no longer a spare", member.info().path);
                    return refuse(why, "see `stripewise status`, and name each new member once");
                }
            }
        }
        members.roll_call().await;
        members.confirmed().await?;
        let preview = self.jobs.check_reshape(&request, &sizes)?;
        if !ids
            .iter()
            .all(|&id| members.record().device(id).is_some_and(|it| it.role == Role::Spare))
        {
            return refuse(
                "a member failed while the reshape was starting",
                "see `stripewise status`, and try again",
            );
        }
        let id = self.jobs.start_reshape(&request, &preview, ids);
        Ok(members.confirmed().await.map(|()| id)?)
    }

    pub(super) fn has_role_for(&self, found: &Found) -> bool {
        self.parts.members.is_kept_for(found) || self.parts.members.is_own_spare(found)
    }

    /// The role of a member that is away, and that may hold blocks which no other can give.
    fn slot_kept_for(&self, found: &Found) -> Option<Role> {
        let members = &self.parts.members;
        let entry = members.record().device(found.superblock.device).cloned()?;
        (entry.is_member() && members.is_kept_for(found) && !found.is_reused())
            .then_some(entry.role)
    }

    /// Until the log has left a lost journal, recovery needs that device and its entry as they are.
    async fn until_log_has_a_home(&self) -> Result<(), IoError> {
        let Parts { members, logs, .. } = &self.parts;
        members.unless_stuck(logs.when(|| !logs.is_lost())).await
    }

    /// Waits, if the device is a journal that may hold the only copy of some writes.
    pub(super) async fn until_not_needed(&self, found: &Found) -> Result<(), IoError> {
        match own_entry(&found.superblock).is_some_and(Device::is_journal) {
            true => self.until_log_has_a_home().await,
            false => Ok(()),
        }
    }

    pub(super) async fn announce_added(&self, id: Uuid, path: &str) -> Result<Added, Error> {
        let members = &self.parts.members;
        let joined = members.record().device(id).map(|device| (device.role, device.standing));
        match joined {
            Some((Role::Journal(_), _)) => self.restart_logs(Change::None).await?,
            _ => members.confirmed().await?,
        }
        let (added, detail) =
            match joined.filter(|_| members.expelled().iter().all(|it| it.0 != id)) {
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
        members.announce(EventKind::MemberAdded, Some(path), detail);
        Ok(added)
    }

    /// Refuses a device on which a write from before it was failed could yet land.
    pub(super) fn check_at_rest(&self, member: &dyn Member) -> Result<(), Error> {
        if self.parts.members.is_unsettled(member.info()) {
            let why = format!(
                "{} has not answered the writes that it had when it failed",
                member.info().path
            );
            return refuse(why, "wait for it, or disconnect it first");
        }
        Ok(())
    }

    async fn check_new_member(&self, member: &Rc<dyn Member>, force: bool) -> Result<(), Error> {
        check_member_size(&self.parts.members.record(), &member.info().path, member.info().size)?;
        self.check_contents(member, probe(member).await.ok(), force).await
    }

    /// Refuses a device that is in service, or whose contents would be missed.
    async fn check_contents(
        &self,
        member: &Rc<dyn Member>,
        found: Option<Found>,
        force: bool,
    ) -> Result<(), Error> {
        let (members, path) = (&self.parts.members, &member.info().path);
        self.check_at_rest(&**member)?;
        if members.is_in_service(&member.info().identity) {
            return refuse(
                format!("{path} is part of the array already"),
                "`stripewise status` lists the members",
            );
        }
        let Some(ours) = found.filter(|it| it.superblock.array.uuid == members.record().uuid)
        else {
            return check_vacant(member, force).await;
        };
        self.until_not_needed(&ours).await?;
        let twin = members.path_of(ours.superblock.device);
        if let Some(twin) = &twin {
            // A copy does not see what is written to the member.
            members.unless_failed(members.commit()).await?;
            let generation = |it: &Found| it.superblock.array.generation;
            if probe(member).await.is_ok_and(|now| generation(&now) != generation(&ours)) {
                let why = format!("{path} is another way to the member {twin}");
                return refuse(why, "give a different disk");
            }
        }
        let is_missed = own_entry(&ours.superblock).is_some_and(|it| members.record().may_miss(it));
        match twin {
            _ if force => Ok(()),
            Some(twin) => refuse(
                format!("{path} is a copy of the member {twin}"),
                "pass --force to overwrite it",
            ),
            None if ours.is_reused() => {
                refuse(format!("{path} {}", Objection::Reused), "pass --force to overwrite it")
            }
            None if has_diverged(&members.record(), &ours.superblock) => refuse(
                format!("{path} {}", Objection::Diverged),
                "pass --force to overwrite it, and lose what was written to it alone",
            ),
            None if self.slot_kept_for(&ours).is_some() => refuse(
                format!("{path} still holds its share of the array, which a rebuild may need"),
                "`stripewise add` it back, or pass --force to overwrite it",
            ),
            None if is_missed => refuse(
                format!("{path} was a member, and may hold the only good copy of damaged blocks"),
                "restore the damaged data and scrub, or pass --force to overwrite it",
            ),
            None => Ok(()),
        }
    }

    async fn enrol_spare(&self, member: Rc<dyn Member>) -> Result<Uuid, Error> {
        if self.parts.members.statuses(|role| role == Role::Spare).len() >= MAX_SPARES {
            return refuse(
                format!("the array has {MAX_SPARES} spares already"),
                "remove one first",
            );
        }
        wipe(&*member).await?;
        Ok(self.enrol(member, Role::Spare, Standing::InSync)?)
    }

    fn enrol(
        &self,
        member: Rc<dyn Member>,
        role: Role,
        standing: Standing,
    ) -> Result<Uuid, IoError> {
        self.parts.members.alive().map(|()| self.parts.members.enrol(member, role, standing))
    }
}
