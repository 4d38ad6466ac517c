//! What happens to disks: faults that pass, and disks that break.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::join;
use stripewise::array::{ArrayStatus, MemberState, State};
use stripewise::base::SECTOR;
use stripewise::cache::Service;
use stripewise::format::HEAD;
use stripewise::member::sim::{Faults, SimDisk};
use tokio::time::timeout;

use super::OUTAGES;
use super::checks::newest_record;
use super::clients::HOT;
use super::trial::{Boot, Trial};
use crate::rig::sleep_ms;

/// The most blocks of one disk that refuse writes.
const MOST_UNWRITABLE: usize = 24;

fn step(counter: &Cell<u32>) {
    counter.set(counter.get() + 1);
}

impl Trial {
    fn serving(&self, status: &ArrayStatus) -> Vec<usize> {
        let devices = status.members.iter().chain(&status.journals).chain(&status.spares);
        let serving =
            devices.filter(|it| !matches!(it.state, MemberState::Failed | MemberState::Missing));
        serving.map(|it| self.index_of(&it.path)).collect()
    }

    /// Some of the blocks that a disk holds, within a range of offsets.
    pub fn some_blocks(
        &self,
        disk: &SimDisk,
        within: std::ops::Range<u64>,
        most: usize,
    ) -> Vec<u64> {
        let mut blocks = disk.allocated_blocks();
        blocks.retain(|block| within.contains(block));
        (0..most.min(blocks.len())).map(|_| self.pick(&blocks)).collect()
    }

    /// Makes the disks of this boot slow or careless, in ways that are no fault.
    pub fn choose_habits(&self) {
        let (serial, careless) = (self.below(6) == 0, self.below(4) == 0);
        self.count_by("boot on disks that serve one request at a time", serial.into());
        self.count_by("boot on disks that lose discards", careless.into());
        for disk in self.rig.disks.borrow().iter() {
            disk.faults().service_time = Duration::from_millis(if serial { 20 } else { 0 });
            disk.faults().ignores_discards = careless;
        }
    }

    pub fn end_passing_faults(&self) {
        self.rig.unplugged.set(false);
        for (index, disk) in self.rig.disks.borrow().iter().enumerate() {
            if !self.lost.borrow().contains(&index) {
                let Faults { unreadable, unwritable, stray_write, dropping, .. } =
                    std::mem::take(&mut *disk.faults());
                *disk.faults() =
                    Faults { unreadable, unwritable, stray_write, dropping, ..Faults::default() };
            }
        }
    }

    /// Nothing can check the old Q that a small write builds on.
    fn has_q(&self) -> bool {
        let record = newest_record(&self.rig.disks.borrow());
        record.geometries().any(|it| it.has_parity() && it.tolerance() > 1)
    }

    /// Has devices give wrong bytes once for each block, after one of these numbers of good reads.
    /// Says whether the array is one that must bear it.
    pub fn garble_reads(&self, good_reads: &[u32]) -> bool {
        let (disks, bears) = (self.rig.disks.borrow(), !self.has_q());
        for disk in disks.iter().filter(|_| bears && self.below(3) > 0) {
            let (blocks, good_reads) = (disk.allocated_blocks(), self.pick(good_reads));
            disk.faults().garbled = blocks.into_iter().map(|it| (it, good_reads)).collect();
        }
        bears
    }

    pub fn end_garbling(&self) {
        for mut faults in self.rig.disks.borrow().iter().map(|disk| disk.faults()) {
            faults.garbled.clear();
            faults.misread.clear();
        }
    }

    /// Whether the array has dealt with every disk that broke, and has none with rot. If not,
    /// another that drops out could take it beyond its redundancy.
    pub fn is_calm(&self, status: &ArrayStatus) -> bool {
        let broken = |index: &usize| {
            self.lost.borrow().contains(index) || self.rig.disk(*index).faults().failing_flush
        };
        self.rotten.borrow().is_none() && !self.serving(status).iter().any(broken)
    }

    /// Waits for the array to serve again, and offers it the members that it let go.
    async fn resumption(&self, service: &Rc<Service>, this: &Boot) {
        // Long enough for the array to have noticed every disconnection.
        let flush = service.request(Duration::MAX, async |volume| volume.drain().await);
        super::trial::eventually("the outage", flush).await.unwrap();
        self.until("the outage", || service.array().status().state != State::Failed).await;
        step(&this.troubles);
        self.end_garbling();
        self.check_roster(service, this);
        for path in service.array().absent_paths() {
            let index = self.index_of(&path);
            if !self.lost.borrow().contains(&index) && self.below(4) > 0 {
                // The array may be taking it back by itself.
                let _ = service.array().add(self.rig.disk(index).open(), false).await;
            }
        }
    }

    /// Takes any set of devices away for a while, one after another.
    pub async fn outage(&self, service: &Rc<Service>, this: &Boot) {
        let mut hit = self.serving(&service.array().status());
        self.rng.borrow_mut().shuffle(&mut hit);
        hit.truncate(self.pick(&[1, 2, 2, 3, 99, 99]));
        // The last kind gives old bytes for a while.
        let kinds = OUTAGES.len() - usize::from(!self.checksums || self.has_q());
        let (kind, stagger) = (self.below(kinds), self.pick(&[1, 1, 50, 2500]));
        self.count(OUTAGES[kind]);
        let set = |index: usize, on: bool| {
            let disk = self.rig.disk(index);
            match kind {
                0 => disk.faults().erring = on,
                1 => disk.faults().hung = on,
                2 | 3 => disk.faults().vanished = on,
                _ => disk.faults().failing_flush |= on,
            }
            if kind == 3 && on {
                disk.disconnect();
            }
            if kind >= 3 && on {
                disk.lose_cache();
                this.cache_lost.set(true);
            }
        };
        let holds_blocks = this.cache.max_age.as_secs() > 11 && this.cache.low_water > 0.0;
        let masked = kind == 0 && (holds_blocks || self.below(4) == 0);
        if masked && holds_blocks {
            // Otherwise some write soon shows that the members are down.
            self.count("outage that only a destage meets");
            this.lull.set(true);
            self.rig.power.cut_after(u64::MAX);
            sleep_ms(1000).await;
            let _ = service.request(Duration::MAX, async |volume| volume.drain().await).await;
            for _ in 0..4 {
                self.write_durably(service, this, (HOT.start + self.below(HOT.len())) / 8 * 8, 8)
                    .await;
            }
            sleep_ms(11_000).await;
            hit = self.serving(&service.array().status());
        }
        let is_quiet = kind == 4 && this.cache.max_age.as_secs() < 1 && self.below(2) == 0;
        let unit = self.roster(service).0.shape.geometry.stripe_unit() as usize / SECTOR;
        if is_quiet {
            // Otherwise some client's flush soon reports it.
            self.count("lost cache between two batches to one column");
            this.lull.set(true);
            self.rig.power.cut_after(u64::MAX);
            sleep_ms(1000).await;
            self.write(service, this, 0, 8).await;
            sleep_ms(300).await;
        }
        self.count_by("outage that a cache hides from pings", masked.into());
        let mask = |below: u64| {
            if masked {
                step(&this.read_troubles);
                for disk in hit.iter().map(|&index| self.rig.disk(index)) {
                    disk.faults().cached_below = below;
                    disk.faults().idle_flushes_succeed = this.lull.get();
                }
            }
        };
        mask(HEAD);
        step(&this.troubles);
        this.faulted.borrow_mut().extend(&hit);
        self.spare_losses.set(0);
        for &index in &hit {
            set(index, true);
            sleep_ms(self.below(stagger) as u64).await;
        }
        if is_quiet {
            let _ = timeout(Duration::from_secs(60), self.write(service, this, unit, 8)).await;
            sleep_ms(300).await;
        }
        if this.lull.get() {
            let _ = timeout(Duration::ZERO, service.volume().drain()).await;
            sleep_ms(20_000).await;
            this.lull.set(false);
            self.rig.power.cut_after(400 + self.below(400) as u64);
        }
        sleep_ms(self.pick(&[1, 20, 300, 1200, 4000, 20_000])).await;
        let failed = service.array().status().state == State::Failed;
        self.count_by("outage beyond redundancy", failed.into());
        if self.below(4) == 0 && self.checksums && self.garble_reads(&[0, 0, 1]) {
            self.count("wrong reads that pass after an outage");
        }
        for &index in &hit {
            set(index, false);
            sleep_ms(self.below(stagger) as u64).await;
        }
        mask(0);
        if kind == 4 || (kind == 3 && this.writes_directly()) {
            // Direct writes that were acknowledged may be gone, and then only a restart helps.
            let drain = service.request(Duration::from_secs(60), async |it| it.drain().await);
            if drain.await.is_err() {
                assert!(this.writes_directly(), "logged writes can always be sent again");
                self.count("restart after members lost direct writes");
                self.rig.power.cut();
                return std::future::pending().await;
            }
            // A device that the drain did not flush had nothing to lose.
            hit.iter().for_each(|&index| self.rig.disk(index).faults().failing_flush = false);
        }
        self.resumption(service, this).await;
    }

    /// Moves every disk to another server for a while. This one must not carry on as it was.
    pub async fn serve_elsewhere(&self, service: &Rc<Service>, this: &Boot) {
        self.count("disks that another server uses meanwhile");
        step(&this.troubles);
        self.spare_losses.set(0);
        this.faulted.borrow_mut().extend(0..self.rig.disks.borrow().len());
        self.rig.unplugged.set(true);
        self.rig.disks.borrow().iter().for_each(|disk| disk.disconnect());
        self.open(this).await.unwrap().close().await.unwrap();
        self.rig.unplugged.set(false);
        sleep_ms(2000).await;
        let write = self.write_durably(service, this, 0, 8);
        let _ = timeout(Duration::from_secs(5), write).await;
        assert_eq!(service.array().status().state, State::Failed, "it goes by an old record");
        self.rig.power.cut();
        std::future::pending().await
    }

    /// Has blocks fail to read for a while, on any members, though they answer otherwise.
    pub async fn weak_blocks(&self, service: &Rc<Service>, this: &Boot) {
        let slow = self.below(3) == 0;
        self.count(if slow { "slow read errors" } else { "passing read errors" });
        let mut hit = self.serving(&service.array().status());
        hit.retain(|_| self.below(4) > 0);
        step(&this.troubles);
        step(&this.read_troubles);
        this.faulted.borrow_mut().extend(&hit);
        self.spare_losses.set(0);
        for disk in hit.iter().map(|&index| self.rig.disk(index)) {
            let blocks = self.some_blocks(&disk, HEAD..u64::MAX, if slow { 30 } else { 2000 });
            let times = self.pick(&[1, 4, u32::MAX]);
            disk.faults().weak.extend(blocks.into_iter().map(|block| (block, times)));
            disk.faults().time_to_fail = Duration::from_millis(if slow { 1800 } else { 0 });
        }
        // Past the timeout, a block that a live member keeps failing counts as destroyed.
        let longest = this.member_timeout.as_millis().clamp(3000, 12_000) as u64;
        let errors = async {
            sleep_ms(self.pick(&[20, 300, longest, longest])).await;
            hit.iter().for_each(|&index| self.rig.disk(index).faults().weak.clear());
            sleep_ms(if slow { 2000 } else { 100 }).await;
            hit.iter().for_each(|&it| self.rig.disk(it).faults().time_to_fail = Duration::ZERO);
        };
        let mut others = self.serving(&service.array().status());
        let with_outage = self.below(2) == 0;
        others.retain(|_| with_outage && self.below(3) > 0);
        self.count_by("read errors that run into an outage", with_outage.into());
        this.faulted.borrow_mut().extend(&others);
        let outage = async {
            for (on, pause) in [(true, self.below(300) as u64), (false, self.pick(&[300, 20_000]))]
            {
                sleep_ms(if with_outage { pause } else { 0 }).await;
                others.iter().for_each(|&index| self.rig.disk(index).faults().erring = on);
            }
        };
        join(errors, outage).await;
        step(&this.read_troubles);
        self.resumption(service, this).await;
    }

    /// Has any members refuse every write to their logs, their data or both, for a while.
    pub async fn refusals(&self, service: &Rc<Service>, this: &Boot) {
        self.count("passing write errors");
        let mut hit = self.serving(&service.array().status());
        hit.retain(|_| self.below(4) > 0);
        step(&this.troubles);
        this.faulted.borrow_mut().extend(&hit);
        self.spare_losses.set(0);
        let data = self.roster(service).0.areas.arena().start;
        let refusing = self.pick(&[HEAD..u64::MAX, HEAD..data, data..u64::MAX]);
        hit.iter().for_each(|&index| self.rig.disk(index).faults().refusing = refusing.clone());
        // A large write, so that there may be more blocks than can be moved.
        let large = self.write_durably(service, this, 0, 2048);
        let end = async {
            sleep_ms(self.pick(&[20, 300, 3000])).await;
            hit.iter().for_each(|&index| self.rig.disk(index).faults().refusing = 0..0);
        };
        join(large, end).await;
        self.resumption(service, this).await;
    }

    /// Has a member with a sector that refuses writes keep failing for moments. It must not hold
    /// clients up for good.
    pub async fn wavering(&self, service: &Rc<Service>, index: usize, this: &Boot) {
        self.count("disk that wavers");
        let disk = self.rig.disk(index);
        this.faulted.borrow_mut().insert(index);
        this.dropout.set(true);
        self.spare_losses.set(self.spare_losses.get() - 1);
        self.unwritable_blocks(&disk);
        // Its tries would use up the operations before the cut.
        self.rig.power.cut_after(u64::MAX);
        let waver = async {
            for (on, pause) in [(true, 200), (false, 900)].into_iter().cycle() {
                disk.faults().erring = on;
                sleep_ms(pause).await;
            }
        };
        let work = async {
            self.write_durably(service, this, 0, 2048).await;
            super::trial::eventually("a drain", service.volume().drain()).await.unwrap();
        };
        tokio::select! {
            biased;
            () = work => disk.faults().erring = false,
            () = waver => {}
        }
        self.rig.power.cut_after(self.below(400) as u64);
    }

    /// Has a member drop out just after a large write, and miss the batch that a crash cuts short.
    /// It is back for the start, where another may be gone.
    pub async fn missed_batch(&self, service: &Rc<Service>, index: usize, this: &Boot) {
        self.count("disk that misses the last batch");
        this.lull.set(true);
        self.rig.power.cut_after(u64::MAX);
        sleep_ms(1000).await;
        self.write(service, this, 0, 1536).await;
        service.volume().drain().await.unwrap();
        self.write(service, this, 0, 768).await;
        this.faulted.borrow_mut().insert(index);
        this.dropout.set(true);
        self.spare_losses.set(self.spare_losses.get() - 1);
        self.rig.disk(index).faults().vanished = true;
        service.volume().flush().await.unwrap();
        for _ in 0..8 {
            self.write(service, this, 768 + 8 * self.below(96), 8).await;
        }
        let other = self.below(self.rig.geometry.members());
        if self.losses_allowed() > 0 && !self.lost.borrow().contains(&other) {
            self.spare_losses.set(self.spare_losses.get() - 1);
            self.lost.borrow_mut().push(other);
        }
        self.rig.power.cut_after(self.below(40) as u64);
        service.volume().drain().await.unwrap();
        self.rig.power.cut();
        std::future::pending().await
    }

    /// Fills the store under the members. It may stay full until after the next start.
    pub async fn fill_store(&self, service: &Rc<Service>, this: &Boot) {
        self.count("full store");
        step(&this.troubles);
        self.rig.power.limit_room(Some(self.pick(&[0, 0, 8, 100])));
        if self.below(3) == 0 {
            self.count("full store that copies on write");
            let disks = self.rig.disks.borrow().clone();
            self.rig.power.limit_room(None);
            let full = 0..self.pick(&[HEAD, u64::MAX]);
            disks.iter().for_each(|disk| disk.faults().full_in_place = full.clone());
            sleep_ms(self.pick(&[20, 300, 7000])).await;
            disks.iter().for_each(|disk| disk.faults().full_in_place = 0..0);
            return self.resumption(service, this).await;
        }
        sleep_ms(self.pick(&[20, 300, 3000])).await;
        if self.below(4) == 0 {
            self.rig.power.cut();
            return std::future::pending().await;
        }
        self.rig.power.limit_room(None);
        self.resumption(service, this).await;
    }

    /// Has blocks refuse writes for good, anywhere past the superblocks.
    pub fn unwritable_blocks(&self, disk: &SimDisk) {
        if disk.faults().unwritable.is_empty() {
            self.count("unwritable sectors");
            let blocks = self.some_blocks(disk, HEAD..u64::MAX, MOST_UNWRITABLE);
            disk.faults().unwritable.extend(blocks);
        }
    }

    pub fn break_disk(&self, index: usize, this: &Boot) {
        self.count("disk that breaks");
        self.give_fault(index, this);
        self.lost.borrow_mut().push(index);
        this.dropout.set(true);
    }

    /// Has the only journal drop out until the next boot.
    pub fn break_journal(&self, this: &Boot) {
        self.count("last journal that breaks");
        self.give_fault(self.rig.geometry.members(), this);
        this.cache_lost.set(true);
    }

    fn give_fault(&self, index: usize, this: &Boot) {
        this.faulted.borrow_mut().insert(index);
        let disk = self.rig.disk(index);
        match self.below(4) {
            0 => disk.faults().vanished = true,
            1 => disk.faults().failing_writes = true,
            2 => disk.faults().failing_flush = true,
            _ => disk.faults().hung = true,
        }
    }
}
