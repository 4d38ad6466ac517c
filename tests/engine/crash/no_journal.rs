//! Forced starts without the only journal, on copies of the disks.

use std::rc::Rc;

use stripewise::array::{Array, ScrubOptions, Settings};
use stripewise::base::{BLOCK, BLOCK64, SECTOR};
use stripewise::cache::{CacheSettings, Volume};
use stripewise::format::Standing;
use stripewise::member::sim::SimDisk;

use super::checks::newest_record;
use super::history::Crash;
use super::trial::Trial;
use crate::rig::read;

async fn force(disks: &[Rc<SimDisk>]) -> Option<Rc<Array>> {
    let copies = disks.iter().map(|disk| disk.duplicate(&disk.info().path).open()).collect();
    Array::open(copies, Settings { force: true, ..Settings::default() }).await.ok()
}

impl Trial {
    /// Such a start may lose what the journal held. A scrub mends the rest of a whole array, and in
    /// one that is not, a member that comes back spoils nothing that is right without it.
    pub async fn check_without_journal(&self) {
        let mut disks = self.rig.disks.borrow().clone();
        let record = newest_record(&disks);
        let has_job = record.reshape.is_some() || record.scrub.is_some();
        let is_sound = self.rig.power.room().is_none()
            && self.lost.borrow().is_empty()
            && self.rotten.borrow().is_none();
        // Without redundancy, only the journal can vouch for the latest overwrites.
        let is_redundant = record.shape.geometry.tolerance() > 0;
        if self.journals != 1 || !is_redundant || self.ruinous || has_job || !is_sound {
            return;
        }
        disks.remove(self.rig.geometry.members());
        let members = record.roster.iter().filter(|it| it.is_member());
        let behind: Vec<_> = members.filter(|it| it.standing != Standing::InSync).collect();
        if !behind.is_empty() {
            let mut current = disks.clone();
            current.retain(|disk| behind.iter().all(|it| it.path != disk.info().path));
            let (Some(without), Some(with)) = (force(&current).await, force(&disks).await) else {
                return;
            };
            self.count("forced start without the journal, with a member that comes back");
            let (without, with) = (self.spoilt(without).await, self.spoilt(with).await);
            let worse = with.iter().find(|sector| without.binary_search(sector).is_err());
            assert_eq!(worse, None, "a member that comes back spoils a sector");
        } else if !record.missing().is_empty() {
            // A slot is vacant, so a block that was being written may have lost its only copy.
            let is_mirror = !record.shape.geometry.has_parity();
            if is_mirror && let Some(array) = force(&disks).await {
                self.count("forced start of a degraded mirror without the journal");
                assert_eq!(self.spoilt(array).await, [0; 0], "a lost journal costs stored data");
            }
        } else if self.checksums && record.rebuild.is_none() {
            self.count("forced start without the journal");
            let array = force(&disks).await.unwrap();
            let id = array.scrub(ScrubOptions::default()).await.unwrap();
            let unrecoverable = array.wait_job(id).await.unrecoverable;
            assert_eq!(unrecoverable, 0, "a lost journal costs stored data");
        }
    }

    /// The sectors that have not been written since a start, and no longer hold what they did.
    async fn spoilt(&self, array: Rc<Array>) -> Vec<usize> {
        let (volume, mut spoilt) = (Volume::new(array, CacheSettings::default()), Vec::new());
        let sectors = self.history.borrow().len();
        for block in (0..sectors).step_by(BLOCK / SECTOR).map(|it| it..it + BLOCK / SECTOR) {
            if block.clone().all(|sector| self.history.borrow().is_at_rest(sector)) {
                let data = read(&volume, self.address(block.start), BLOCK64).await;
                let holds = |sector: usize, data: &[u8]| {
                    let own = &data[(sector - block.start) * SECTOR..][..SECTOR];
                    self.history.borrow().identify(sector, own, Crash::default()).is_ok()
                };
                let is_spoilt = |&sector: &usize| !data.as_ref().is_ok_and(|it| holds(sector, it));
                spoilt.extend(block.clone().filter(is_spoilt));
            }
        }
        spoilt
    }
}
