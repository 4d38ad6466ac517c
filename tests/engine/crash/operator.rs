//! An operator who gives commands at random, between the faults, and checks what comes of each.

use std::rc::Rc;

use stripewise::array::{
    Added, Array, ArrayStatus, Error, JobKind, MemberState, ReplaceOptions, ReshapeRequest,
    ScrubOptions,
};
use stripewise::base::MIB;
use stripewise::cache::Service;
use stripewise::format::HEAD;

use super::checks::newest_record;
use super::trial::{Boot, Trial, eventually};
use crate::rig::{random_geometry, sleep_ms};

/// A command may be refused, but with enough members it never fails.
async fn command<T>(work: impl Future<Output = Result<T, Error>>) -> Option<T> {
    match eventually("a command", work).await {
        Ok(value) => Some(value),
        Err(Error::Refused { .. }) => None,
        Err(error) => panic!("a command failed: {error}"),
    }
}

fn state_of(array: &Array, path: &str) -> Option<MemberState> {
    let ArrayStatus { members, journals, spares, .. } = array.status();
    members.iter().chain(&journals).chain(&spares).find(|it| it.path == path).map(|it| it.state)
}

fn serves(array: &Array, path: &str) -> bool {
    state_of(array, path)
        .is_some_and(|it| !matches!(it, MemberState::Failed | MemberState::Missing))
}

impl Trial {
    pub async fn operator(&self, service: &Rc<Service>, this: &Boot) {
        for _ in 0..self.pick(&[0, 1, 2, 5, 8]) {
            sleep_ms(self.below(self.pick(&[5, 150])) as u64).await;
            self.check_roster(service, this);
            self.act(service, this).await;
        }
    }

    async fn act(&self, service: &Rc<Service>, this: &Boot) {
        let (array, members) = (service.array(), self.rig.geometry.members());
        let status = array.status();
        let active = status.members.iter().filter(|it| it.state == MemberState::Active);
        let index = self.index_of(&self.pick(&active.collect::<Vec<_>>()).path);
        let (disk, room) = (self.rig.disk(index), self.rig.disks.borrow().len() < 14);
        let calm = self.is_calm(&status) && !this.journal_has_rot.get();
        let first_journal_serves = self.journals > 0 && serves(&array, &format!("disk{members}"));
        let reshaping = || self.roster(service).0.reshape.is_some();
        match self.below(29) {
            0 | 1 if self.losses_allowed() > 0 => {
                self.spare_losses.set(self.spare_losses.get() - 1);
                self.break_disk(index, this);
            }
            2 if self.journals == 2 && first_journal_serves => match self.below(2) {
                0 => self.break_disk(members + 1, this),
                _ => self.spoil_journal(this),
            },
            2 if self.journals == 1 => self.break_journal(this),
            3 if room => {
                // The array may have grown into larger members.
                let needed = self.roster(service).0.areas.member_size;
                let new = self.rig.new_disk_of(self.rig.member_size.max(needed));
                self.count("command: add");
                command(array.add(new.open(), false)).await.expect("a blank disk is taken");
                assert!(serves(&array, &new.info().path));
            }
            4 if room => {
                let new = self.rig.new_disk_of(self.pick(&[2, 3]) * self.rig.member_size / 2);
                let replace =
                    array.replace(&disk.info().path, new.open(), ReplaceOptions::default());
                if command(replace).await.is_some() {
                    self.count("command: replace");
                    assert!(serves(&array, &new.info().path));
                }
            }
            5 => self.scrub(&array).await,
            6..=8 if room && calm && !this.dropout.get() => self.reshape(&array).await,
            9 if status.job.is_some_and(|job| job.kind != JobKind::Scrub) => {
                let done = match self.below(3) {
                    0 => command(array.pause_job()).await,
                    1 => command(array.resume_job()).await,
                    _ => command(service.cancel_job()).await,
                };
                self.count_by("command: pause, resume or cancel", done.is_some().into());
            }
            10 | 11 if !self.ruinous => self.spoil(service, disk, this),
            10 | 11 if !reshaping() => self.ruin(service),
            12..=16 if calm => self.outage(service, this).await,
            17 | 18 if calm => self.weak_blocks(service, this).await,
            19 if calm => self.fill_store(service, this).await,
            20 => self.unwritable_blocks(&disk),
            21 | 22 if self.losses_allowed() > 0 => self.fail_and_return(&array, index, this).await,
            23 if self.journals > 0 && calm => self.renew_journal(&array, this).await,
            24 if calm => self.refusals(service, this).await,
            25 if calm && !this.cache_lost.get() && self.below(3) == 0 => {
                self.serve_elsewhere(service, this).await
            }
            26 if calm && self.losses_allowed() > 0 => self.wavering(service, index, this).await,
            27 if calm && self.losses_allowed() > 0 => {
                self.missed_batch(service, index, this).await
            }
            _ => eventually("a drain", service.volume().drain()).await.unwrap(),
        }
    }

    /// Fails a member, perhaps removes it, and perhaps adds it again.
    async fn fail_and_return(&self, array: &Rc<Array>, index: usize, this: &Boot) {
        let disk = self.rig.disk(index);
        let path = &disk.info().path;
        self.spare_losses.set(self.spare_losses.get() - 1);
        this.faulted.borrow_mut().insert(index);
        command(array.fail(path)).await.expect("the array can do without it");
        self.count("command: fail");
        assert!(!serves(array, path));
        let status = array.status();
        let is_needed = status.job.is_none() && status.spares.is_empty();
        if is_needed && self.rotten.borrow().is_none() && self.below(4) == 0 {
            self.count("command: take a failed member for a journal");
            let taken = command(array.add_journal(disk.open(), false)).await;
            assert_eq!(taken, None, "it may hold what no other member can give");
        }
        if self.below(2) == 0 {
            command(array.remove(path)).await.expect("it has failed");
            self.count("command: remove");
            assert_ne!(state_of(array, path), Some(MemberState::Failed));
        }
        sleep_ms(self.pick(&[0, 20, 300])).await;
        if !self.lost.borrow().contains(&index)
            && let Some(added) = command(array.add(disk.open(), false)).await
        {
            self.count("command: add a member back");
            assert!(added != Added::Journal && state_of(array, path) != Some(MemberState::Missing));
        }
    }

    /// Removes the first journal, and adds it as a new one.
    async fn renew_journal(&self, array: &Rc<Array>, this: &Boot) {
        let (index, journals) = (self.rig.geometry.members(), array.status().journals);
        let disk = self.rig.disk(index);
        if this.faulted.borrow().contains(&index) {
            return;
        }
        // With the second alone, its loss in a crash would be beyond what the level covers.
        for journal in journals.iter().rev() {
            command(array.remove(&journal.path)).await.expect("a journal can always go");
        }
        let added = command(array.add_journal(disk.open(), false)).await;
        self.count_by("command: add a journal", added.is_some().into());
        assert!(added.is_none() || state_of(array, &disk.info().path) == Some(MemberState::Active));
    }

    async fn reshape(&self, array: &Rc<Array>) {
        let (from, mut rng) = (array.geometry(), self.rng.borrow_mut().fork());
        let keep_members = rng.bool();
        let geometry =
            std::iter::repeat_with(|| random_geometry(&mut rng)).find(|to| match keep_members {
                true => to.members() == from.members(),
                false => to.members() <= from.members() + 2,
            });
        let geometry = geometry.unwrap();
        let request = ReshapeRequest { geometry, keep_size: rng.bool(), force: true };
        let weaker_by = from.tolerance().saturating_sub(geometry.tolerance());
        self.spare_losses.set(self.spare_losses.get().saturating_sub(weaker_by));
        let new = || self.rig.new_disk_of(3 * self.rig.member_size / 2).open();
        let added = (from.members()..geometry.members()).map(|_| new()).collect();
        if let Some(id) = command(array.reshape(request, added)).await {
            self.count("command: reshape");
            let status = array.status();
            assert!(status.job.is_some() || status.last_job.is_some_and(|it| it.id == id));
        }
    }

    async fn scrub(&self, array: &Rc<Array>) {
        if array.status().job.is_some_and(|job| job.paused || self.ruinous) {
            return;
        }
        for mut faults in self.rotten.borrow().iter().map(|(disk, _)| disk.faults()) {
            (faults.stray_write, faults.dropping) = (None, 0..0);
        }
        let zero_holes = self.below(8) == 0 && array.size() < 10 * MIB;
        let options = ScrubOptions { zero_holes, ..ScrubOptions::default() };
        let Some(id) = command(array.scrub(options)).await else { return };
        self.count("command: scrub");
        let outcome = eventually("a scrub", array.wait_job(id)).await;
        assert_eq!(outcome.error, None);
        assert!(outcome.unrecoverable == 0 || self.ruinous);
        // A scrub does not visit the logs, so a bad sector there would be a fault that still counts.
        if let Some((disk, _)) = self.rotten.take() {
            let logs = HEAD..newest_record(&self.rig.disks.borrow()).areas.arena().start;
            disk.faults().unreadable.retain(|block| !logs.contains(block));
        }
    }
}
