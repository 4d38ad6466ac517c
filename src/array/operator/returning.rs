//! Devices that come back without being asked for by name.

use std::rc::Rc;
use std::slice::from_ref;

use uuid::Uuid;

use super::Operator;
use crate::array::error::Error;
use crate::array::members::Change;
use crate::array::members::probe::probe;
use crate::format::Standing;
use crate::member::Member;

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
    pub fn expects(&self, id: Uuid, wanted: bool) -> bool {
        let members = &self.parts.members;
        let dropped_out = members.expelled().iter().any(|(other, _)| *other == id);
        (members.is_expected(id) && (wanted || dropped_out))
            || members.path_of(id).is_some_and(|it| self.is_disconnected(&it))
    }

    pub fn is_disconnected(&self, path: &str) -> bool {
        self.parts.members.disconnected().iter().any(|it| it == path)
    }

    /// Takes a device back if it is one of those, or has been missing since the start. It overwrites
    /// nothing else.
    pub async fn take_back(&self, member: Rc<dyn Member>) -> Result<(), Error> {
        let (members, Ok(found)) = (&self.parts.members, probe(&member).await) else {
            return Ok(());
        };
        if members.reconnect(&found) {
            return Ok(());
        }
        self.until_not_needed(&found).await?;
        self.parts.check_changeable()?;
        self.check_at_rest(&*member)?;
        let id = found.superblock.device;
        // An older copy may be somebody's backup.
        let standing = members.record().device(id).map(|device| device.standing);
        let is_old = matches!(standing, Some(Standing::Away { seen, .. }) if found.superblock.array.generation < seen);
        let has_role = members.is_kept_for(&found) || members.is_own_spare(&found);
        if has_role && !found.is_dismissed() && !is_old && members.is_expected(id) {
            members.readmit(from_ref(&found));
            members.note_return(id);
            self.announce_added(id, found.path()).await?;
        }
        Ok(())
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
