//! Faults that pass, and that strike while the array starts.

use stripewise::base::{BLOCK, SECTOR};
use stripewise::format::superblock::{SLOT_OFFSETS, SLOT_ROOM, Superblock};
use stripewise::format::{HEAD, Role};

use super::checks::newest_record;
use super::clients::HOT;
use super::history::Crash;
use super::trial::{Boot, Trial};
use crate::rig::sleep_ms;

impl Trial {
    /// Says yes more often where recovery has most to lose: after a cut in a direct write.
    fn strikes(&self, crash: Crash) -> bool {
        let may_be_torn = |sector| self.history.borrow().had_direct_write(sector, crash);
        self.below(if crash.power_cut && HOT.step_by(8).any(may_be_torn) { 2 } else { 8 }) == 0
    }

    /// Sometimes has one disk or all fail for a while, before or after the start has found them.
    pub async fn glitch_during_start(&self, this: &Boot, crash: Crash) -> bool {
        // A disk may be expelled for it, and rot on another would then be one fault too many.
        if !self.strikes(crash) || self.rotten.borrow().is_some() {
            return false;
        }
        let (mut disks, alone) = (self.rig.disks.borrow().clone(), self.below(3) > 0);
        let all = 0..disks.len();
        if alone {
            disks = vec![self.pick(&disks)];
        }
        if self.below(4) == 0 {
            // No member may be left out for this, so none counts as faulted.
            self.count("errors while a start looks for its members");
            disks.iter().for_each(|disk| disk.faults().erring = true);
            sleep_ms(self.pick(&[30, 500, 4000])).await;
            disks.iter().for_each(|disk| disk.faults().erring = false);
            return false;
        }
        let flushes = || disks.iter().map(|disk| disk.traffic().flushes).sum::<u64>();
        let before = flushes();
        for _ in (0..5000).take_while(|_| flushes() == before) {
            sleep_ms(1).await;
        }
        sleep_ms(self.below(self.pick(&[10, 40, 300])) as u64).await;
        self.count(if alone {
            "one disk that fails during a start"
        } else {
            "errors during a start"
        });
        self.spare_losses.set(0);
        this.faulted.borrow_mut().extend(all);
        let disconnects = alone && self.below(2) == 0;
        let set = |on: bool| {
            for mut faults in disks.iter().map(|disk| disk.faults()) {
                *(if disconnects { &mut faults.vanished } else { &mut faults.erring }) = on;
            }
        };
        set(true);
        sleep_ms(self.pick(if alone { &[300, 1500, 4000] } else { &[3, 30, 300] })).await;
        set(false);
        true
    }

    /// Sometimes has devices fail the start's first flush, which drops what a killed server left in
    /// their caches. If they go on showing it, nothing is lost as yet, and any of them may be struck.
    pub fn fail_first_flushes(&self, this: &Boot, crash: Crash) {
        let (disks, lost) = (self.rig.disks.borrow(), self.lost.borrow());
        let caches_empty = disks.iter().all(|disk| disk.is_flushed());
        if !self.strikes(crash) && (caches_empty || self.below(2) == 0) {
            return;
        }
        // A dropped repair would bring rot back after the scrub that looked for it.
        let shows = self.below(3) > 0 && self.rotten.borrow().is_none();
        let (record, share) = (newest_record(&disks), self.pick(&[1, 2]));
        let present = record.roster.iter().filter(|it| (it.is_member() || shows) && !it.is_away());
        let mut hit: Vec<usize> = present.map(|it| self.index_of(&it.path)).collect();
        hit.retain(|index| !lost.contains(index) && self.below(share) == 0);
        if !shows && !caches_empty {
            hit.truncate(self.losses_allowed());
            self.spare_losses.set(self.spare_losses.get() - hit.len());
        }
        self.count_by("first flush of a start that fails", (!hit.is_empty()).into());
        for &index in &hit {
            let mut faults = disks[index].faults();
            (faults.failing_flush, faults.shows_dropped) = (true, shows);
            if self.journals == 1 && self.is_first_journal(index) && self.below(2) == 0 {
                self.count("last journal that takes no writes after a crash");
                faults.failing_writes = true;
                this.cache_lost.set(true);
            }
        }
        this.faulted.borrow_mut().extend(hit);
        if self.below(2) == 0 {
            self.rig.power.cut_after(self.below(self.pick(&[20, 80, 200])) as u64);
        }
    }

    /// Sometimes has the slot with each device's newest superblock fail to read for a moment.
    pub fn weaken_superblocks(&self, crash: Crash) {
        if !self.strikes(crash) {
            return;
        }
        self.count("newest superblocks unreadable during a start");
        let failures = self.pick(&[4, 20]);
        for disk in self.rig.disks.borrow().iter() {
            let generation = |at: &u64| {
                Superblock::decode(&disk.peek(*at, SLOT_ROOM)).ok().map(|it| it.array.generation)
            };
            if SLOT_OFFSETS.iter().all(|at| generation(at).is_some()) {
                let newest = SLOT_OFFSETS.into_iter().max_by_key(generation);
                disk.faults().weak.extend(newest.map(|at| (at, failures)));
            }
        }
    }

    /// Sometimes has blocks anywhere else fail to read once or twice.
    pub fn weaken_blocks(&self, this: &Boot, crash: Crash) {
        // A disk may be expelled for it, and rot on another would then be one fault too many.
        if !self.strikes(crash) || self.rotten.borrow().is_some() {
            return;
        }
        self.count("passing read errors during a start");
        let (most, failures) = (self.pick(&[3, 30, 300]), self.pick(&[1, 1, 2]));
        for (index, disk) in self.rig.disks.borrow().iter().enumerate() {
            let blocks = self.some_blocks(disk, HEAD..u64::MAX, most);
            disk.faults().weak.extend(blocks.into_iter().map(|block| (block, failures)));
            this.faulted.borrow_mut().insert(index);
        }
    }

    /// Where neither checksums nor redundancy could show it, has the blocks that nobody was writing
    /// read wrongly throughout the start. It has no reason to touch them.
    pub fn misread_bystanders(&self) {
        let record = newest_record(&self.rig.disks.borrow());
        let (shape, history) = (record.shape, self.history.borrow());
        if self.checksums || shape.geometry.tolerance() > 0 || record.reshape.is_some() {
            return;
        }
        self.count("bystanders that read wrongly throughout a start");
        let blocks = (0..history.len()).step_by(BLOCK / SECTOR);
        for first in blocks.filter(|&it| (it..it + BLOCK / SECTOR).all(|it| history.is_at_rest(it)))
        {
            let stripe = shape.geometry.stripe_at(self.address(first));
            let (role, at) = stripe.locate(self.address(first)).unwrap();
            let place = stripe.places[role];
            for device in record.roster.iter().filter(|it| it.role == Role::Member(place.slot)) {
                let disk = self.rig.disk(self.index_of(&device.path));
                disk.faults().misread.insert(shape.offset + place.offset + at);
            }
        }
    }

    pub fn end_bad_reads_of_start(&self) {
        self.end_garbling();
        for mut faults in self.rig.disks.borrow().iter().map(|disk| disk.faults()) {
            faults.weak.retain(|&block, _| block < HEAD);
        }
    }

    /// Without checksums a start alone has to bear wrong reads, and only if it computes no parity.
    pub fn garble_start(&self, crash: Crash) {
        let has_parity =
            newest_record(&self.rig.disks.borrow()).geometries().any(|it| it.has_parity());
        if self.strikes(crash)
            && (self.checksums || !has_parity)
            && self.garble_reads(&[0, 0, 1, 2, 3, 4, 4])
        {
            self.count("wrong reads that pass during a start");
        }
    }
}
