//! What destroys bytes on disks: rot within redundancy, and some beyond it.

use std::rc::Rc;

use stripewise::base::{BLOCK, BLOCK64, SECTOR};
use stripewise::cache::Service;
use stripewise::format::page::REGION;
use stripewise::format::superblock::SLOT_OFFSETS;
use stripewise::format::{CHUNK, CHUNK_BLOCKS, HEAD};
use stripewise::member::sim::SimDisk;
use stripewise::raid::Spread;

use super::clients::HOT;
use super::trial::{Boot, Trial};
use crate::rig::noise;

impl Trial {
    fn rot(&self, disk: &SimDisk, block: u64) {
        disk.poke(block + self.below(BLOCK - 8) as u64, &noise(block, 8));
    }

    /// Gives one disk rot and bad sectors: in its superblock, logs and table, and perhaps in its
    /// data, where it also loses or misdirects a write.
    pub fn spoil(&self, service: &Service, disk: Rc<SimDisk>, this: &Boot) {
        if self.rotten.borrow().is_none() && self.losses_allowed() == 0 {
            return;
        }
        let arena = self.roster(service).0.areas.arena();
        let (disk, in_data) = self.rotten.take().unwrap_or((disk, false));
        let in_data = in_data || (self.checksums && self.below(2) == 0);
        self.rotten.replace(Some((disk.clone(), in_data)));
        self.count(if in_data { "rot anywhere" } else { "rot in superblocks, logs and tables" });
        self.count_by("rot under direct writes", this.writes_directly().into());
        let mut blocks = self.some_blocks(&disk, HEAD..arena.start, 150);
        blocks.extend(self.some_blocks(&disk, arena.end..u64::MAX, 4));
        if in_data {
            blocks.extend(self.some_blocks(&disk, arena.clone(), 150));
            let elsewhere = self.pick(&[None, blocks.first().copied()]);
            let from = self.pick(&[HEAD, arena.start, arena.end]);
            disk.faults().stray_write = Some((from..u64::MAX, elsewhere));
        }
        let (record, _) = self.roster(service);
        // A job may move the table, and put data in its place.
        if self.below(2) == 0 && record.reshape.is_none() && record.rebuild.is_none() {
            self.count("disk that drops writes to the table");
            let first = record.table.page_of(self.base / REGION);
            let rows: Vec<_> =
                Spread::for_table(record.placement).places(first / CHUNK_BLOCKS).collect();
            let row = self.pick(&rows).offset;
            let start = record.table.offset + row * CHUNK + first % CHUNK_BLOCKS * BLOCK64;
            disk.faults().dropping = start..start + 3 * BLOCK64;
        }
        for block in blocks {
            match self.below(8) {
                0 => drop(disk.faults().unreadable.insert(block)),
                _ => self.rot(&disk, block),
            }
        }
        disk.poke(self.pick(&SLOT_OFFSETS) + self.below(200) as u64, b"rot");
    }

    /// Gives the second of two journals rot.
    pub fn spoil_journal(&self, this: &Boot) {
        this.journal_has_rot.set(true);
        self.count("rot in a journal");
        let journal = self.rig.disk(self.rig.geometry.members() + 1);
        for block in self.some_blocks(&journal, HEAD..u64::MAX, 100) {
            self.rot(&journal, block);
        }
    }

    /// Destroys more of some columns than redundancy makes up for, or every copy of a page of
    /// checksums.
    pub fn ruin(&self, service: &Service) {
        let (record, disks) = self.roster(service);
        let destroy = |slot, offset: u64, silently: bool| {
            for (_, disk) in disks.iter().filter(|it| it.0 == slot) {
                match silently {
                    true => disk.poke(offset, &noise(self.below(1 << 30) as u64, BLOCK64)),
                    false => drop(disk.faults().unreadable.insert(offset)),
                }
            }
        };
        let somewhere = || {
            let sector = self.pick(&[HOT.start + self.below(HOT.len()), self.below(HOT.end)]);
            self.address(sector / (BLOCK / SECTOR) * (BLOCK / SECTOR))
        };
        let mut doomed = self.doomed.borrow_mut();
        if self.below(4) == 0 {
            self.count("beyond redundancy: a page of checksums");
            let (region, silently) = (somewhere() / REGION, self.below(2) == 0);
            let page = record.table.page_of(region);
            for row in Spread::for_table(record.placement).places(page / CHUNK_BLOCKS) {
                let offset = row.offset * CHUNK + page % CHUNK_BLOCKS * BLOCK64;
                destroy(row.slot, record.table.offset + offset, silently);
            }
            self.checksums_destroyed.set(true);
            // A column that it shares with the next region cannot be checked either.
            return doomed.extend((self.base..self.address(1 << 15)).step_by(BLOCK));
        }
        self.count("beyond redundancy: columns");
        for address in (0..8).map(|_| somewhere()) {
            let stripe = record.shape.geometry.stripe_at(address);
            let (_, at) = stripe.locate(address).unwrap();
            let (mut places, silently) = (stripe.places.clone(), self.below(2) == 0);
            self.rng.borrow_mut().shuffle(&mut places);
            for place in &places[..=places.len() - stripe.data_units()] {
                let offset = record.shape.offset + place.offset + at;
                destroy(place.slot, offset, silently && self.checksums);
            }
            doomed.extend(stripe.addresses.iter().map(|address| address + at));
        }
    }
}
