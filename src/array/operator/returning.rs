//! Devices that come back without being asked for by name.

use std::rc::Rc;
use std::slice::from_ref;

use uuid::Uuid;

use super::Operator;
use crate::array::error::{Error, refuse};
use crate::array::members::probe::{Found, check_writable, probe};
use crate::array::members::{Change, Objection};
use crate::member::{Member, MemberInfo};

impl Operator {
    /// Devices that dropped out by themselves, and could catch up if they returned.
    pub fn absent_paths(&self) -> Vec<String> {
        self.parts.members.absent(false).into_iter().map(|(_, path)| path).collect()
    }

    /// Devices to open again and offer to [`Self::take_back`]: those in service that have been
    /// disconnected, and those that were expelled for what looks like a passing fault.
    pub fn wanted_paths(&self) -> Vec<String> {
        let expelled = self.parts.members.absent(true).into_iter().map(|(_, path)| path);
        let expelled = expelled.filter(|_| self.parts.check_changeable().is_ok());
        self.parts.members.disconnected().into_iter().chain(expelled).collect()
    }

    /// Where the spares were last seen that were lost before this server ran, or at its start.
    pub fn lost_spares(&self) -> Vec<String> {
        self.parts.members.lost_spares()
    }

    /// The ids and paths of the devices in service that are connected.
    pub fn connected(&self) -> Vec<(Uuid, String)> {
        self.parts.members.connected()
    }

    /// Notices the devices that have vanished or grown, without waking any.
    pub fn look_round(&self) {
        self.parts.members.look_round();
    }

    /// Whether the array has this device open.
    pub fn holds(&self, identity: &str) -> bool {
        self.parts.members.holds(identity)
    }

    /// Whether [`Self::take_back`] might take the device that has this id. One that has been missing
    /// since the start may have been left out on purpose, so that counts only if it is `wanted`.
    pub fn expects(&self, id: Uuid, info: &MemberInfo, wanted: bool) -> bool {
        let members = &self.parts.members;
        let dropped_out = members.expelled().iter().any(|(other, _)| *other == id);
        (members.unexpected(id, info).is_none() && (wanted || dropped_out))
            || members.path_of(id).is_some_and(|it| self.is_disconnected(&it))
    }

    pub fn is_disconnected(&self, path: &str) -> bool {
        self.parts.members.disconnected().iter().any(|it| it == path)
    }

    /// Takes a device back if it is one of those, or has been missing since the start. It refuses
    /// any other.
    pub async fn take_back(&self, member: Rc<dyn Member>) -> Result<(), Error> {
        let members = &self.parts.members;
        let found = probe(&member).await.or_else(|why| stays_out(&*member, why))?;
        if members.reconnect(&found) {
            return Ok(());
        }
        self.until_not_needed(&found).await?;
        let id = found.superblock.device;
        if members.is_replugged(id, member.info()) {
            // One that still fails would hold up the array's writes, and use up its returns.
            self.check_return(&found)?;
            check_writable(&*member).await?;
        }
        self.check_return(&found)?;
        members.readmit(from_ref(&found));
        members.note_return(id);
        self.announce_added(id, found.path()).await.map(drop)
    }

    fn check_return(&self, found: &Found) -> Result<(), Error> {
        let (members, member) = (&self.parts.members, &*found.member);
        self.parts.check_changeable()?;
        self.check_at_rest(member)?;
        if !self.has_role_for(found) {
            return stays_out(member, "has no place in the array");
        }
        if let Some(why) = Objection::to(&found.superblock, found.is_reused(), &members.record()) {
            return stays_out(member, why);
        }
        let unexpected = members.unexpected(found.superblock.device, member.info());
        unexpected.map_or(Ok(()), |why| stays_out(member, why))
    }

    /// Where members were last seen that have lost their slot and do not know it. Each is to be
    /// opened once, and offered to [`Self::dismiss`].
    pub fn take_untold(&self) -> Vec<String> {
        self.parts.members.take_untold()
    }

    /// Tells a device that it has left, if it is a member that has.
    pub async fn dismiss(&self, member: Rc<dyn Member>) {
        let (members, Ok(found)) = (&self.parts.members, probe(&member).await) else { return };
        if members.record().left_at(found.superblock.device).is_some() && members.alive().is_ok() {
            members.dismiss(&found);
            members.change(Change::None);
        }
    }
}

fn stays_out<T>(member: &dyn Member, why: impl std::fmt::Display) -> Result<T, Error> {
    let why = format!("{} {why}", member.info().path);
    refuse(why, "if nothing on it is needed, `stripewise add` it")
}
