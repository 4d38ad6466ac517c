//! What must hold after each start, throughout a boot, and at the end of a trial.

use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use stripewise::array::{MemberState, ScrubOptions, State};
use stripewise::base::position::Address;
use stripewise::base::{BLOCK, BLOCK64, SECTOR};
use stripewise::cache::Service;
use stripewise::format::superblock::{SLOT_OFFSETS, SLOT_ROOM, Superblock};
use stripewise::format::{ArrayRecord, Extent, RELOCATION_OFFSET, Role, Standing};
use stripewise::member::sim::SimDisk;
use stripewise::raid::{Slot, Spans, parity};

use stripewise::format::page::{PageId, REGION};
use stripewise::format::{CHUNK, CHUNK_BLOCKS};
use stripewise::raid::Spread;

use super::clients::HOT;
use super::history::Crash;
use super::trial::{Boot, Trial, eventually};
use crate::rig::read;

const SECTORS_PER_BLOCK: usize = BLOCK / SECTOR;
const PATIENT: Duration = Duration::MAX;

pub fn newest_record(disks: &[Rc<SimDisk>]) -> ArrayRecord {
    let slot = |disk: &SimDisk, at| {
        disk.peek(at, Superblock::claimed_length(&disk.peek(at, BLOCK)).unwrap_or(BLOCK))
    };
    let slots = disks.iter().flat_map(|disk| SLOT_OFFSETS.map(|at| slot(disk, at)));
    let records = slots.filter_map(|slot| Superblock::decode(&slot).ok()).map(|it| it.array);
    records.max_by_key(|record| record.generation).unwrap()
}

/// What a block holds if it has been moved. Errors that pass can have sound ones moved along with
/// those that refuse writes.
fn moved_block(disk: &SimDisk, offset: u64) -> Option<Bytes> {
    let slots = SLOT_OFFSETS.map(|at| Superblock::decode(&disk.peek(at, SLOT_ROOM)));
    let newest = slots.into_iter().flatten().max_by_key(|it| it.array.generation)?;
    let index = newest.relocated.iter().rposition(|&moved| moved == offset)?;
    Some(disk.peek(RELOCATION_OFFSET + index as u64 * BLOCK64, BLOCK))
}

impl Trial {
    /// A search for the array's devices would leave out none that it relies on.
    pub fn check_record(&self) {
        let record = newest_record(&self.rig.disks.borrow());
        for device in record.roster.iter().filter(|it| it.standing == Standing::InSync) {
            assert!(!record.extras.kept_out.contains(&device.id), "{} is kept out", device.path);
        }
    }

    pub async fn check_start(&self, service: &Rc<Service>, this: &Boot, mut crash: Crash) {
        // Rot in a superblock, and a torn write of the other, lose a member too.
        let is_out = |disk: &SimDisk| {
            let members = service.array().status().members;
            members.iter().any(|it| it.path == disk.info().path && it.state != MemberState::Active)
        };
        crash.spoils_direct_writes |= self.rotten.borrow().as_ref().is_some_and(|it| is_out(&it.0));
        if self.rig.power.room().is_some() {
            // It reads while the store is full. Nothing is durable yet, so nothing is pinned.
            self.count_by("start with a full store", service.array().status().out_of_space.into());
            // A member that has to get over a failed write needs space for that, and reads wait.
            let takes_writes = |disk: &Rc<SimDisk>| disk.faults().unwritable.is_empty();
            if this.faulted.borrow().is_empty() && self.rig.disks.borrow().iter().all(takes_writes)
            {
                self.verify(service, crash, false).await;
            }
            self.rig.power.limit_room(None);
            self.until("the lack of space", || !service.array().status().out_of_space).await;
        }
        let before = self.excepted.get();
        let whole = self.verify(service, crash, true).await;
        self.just_excepted.set(self.excepted.get() - before);
        if let Some(whole) = whole.filter(|_| !self.ruinous) {
            self.check_redundancy(service, &whole).await;
        }
        self.check_roster(service, this);
    }

    /// A scrub that restores lost checksums cannot tell a trimmed block from its old contents.
    pub fn may_be_salvaged(&self, sector: usize, crash: Crash) -> bool {
        self.checksums_destroyed.get()
            && self.doomed.borrow().contains(&(self.address(sector) / BLOCK64 * BLOCK64))
            && self.history.borrow().may_be_zeros(sector, crash)
    }

    /// Holds every sector to the promises. If `pin`, each must keep what it holds from now on, and
    /// those that may be lost are written again. Returns all of them, if none was.
    async fn verify(&self, service: &Rc<Service>, crash: Crash, pin: bool) -> Option<Bytes> {
        let read = async |offset, length| {
            let request = service.request(PATIENT, async |it| read(it, offset, length).await);
            eventually("a read", request).await
        };
        let (sectors, mut glimpsed) = (self.history.borrow().len(), Vec::new());
        // Single blocks first, while the table is not in memory and one copy of it has to do.
        for _ in 0..self.pick(&[0, 6]) {
            let sector = self.pick(&[HOT.start + self.below(HOT.len()), self.below(sectors)]);
            let found = read(self.address(sector), SECTOR as u64).await;
            glimpsed.extend(found.ok().map(|data| (sector, data)));
        }
        let (whole, mut intact) = (read(self.base, (sectors * SECTOR) as u64).await, true);
        for (sector, data) in glimpsed {
            let again = whole.as_ref().map(|whole| &whole[sector * SECTOR..][..SECTOR]);
            assert!(again.is_err() || again == Ok(&data), "sector {sector} gives two answers");
        }
        for first in (0..sectors).step_by(SECTORS_PER_BLOCK) {
            let (block, offset) = (first..first + SECTORS_PER_BLOCK, self.address(first));
            let data = match &whole {
                Ok(whole) => Ok(whole.slice(first * SECTOR..block.end * SECTOR)),
                Err(_) => read(offset, BLOCK64).await,
            };
            let identify = |data: Bytes| {
                let history = self.history.borrow();
                let found = block.clone().zip(data.chunks(SECTOR));
                found.map(|(at, data)| history.identify(at, data, crash)).collect()
            };
            let all = |holds: &dyn Fn(usize) -> bool| block.clone().all(holds);
            let direct = || all(&|sector| self.history.borrow().had_direct_write(sector, crash));
            let excepted = || (crash.spoils_direct_writes || crash.rot) && direct();
            // With checksums even the exception gives an error, never wrong data.
            let may_be_wrong = || {
                (excepted() && (crash.rot || !self.checksums))
                    || all(&|sector| self.may_be_salvaged(sector, crash))
            };
            match data.map::<Result<Vec<_>, _>, _>(identify) {
                Ok(Ok(versions)) if pin => block
                    .zip(versions)
                    .for_each(|(sector, version)| self.history.borrow_mut().pin(sector, version)),
                Ok(Err(wrong)) if !may_be_wrong() => panic!("{wrong}, after {crash:?}"),
                Err(error) if !excepted() && !self.doomed.borrow().contains(&offset) => {
                    panic!("the block at {offset}: {error}, after {crash:?}")
                }
                _ if !pin => {}
                _ => {
                    intact = false;
                    self.excepted.set(self.excepted.get() + 1);
                    let (request, data) = self.history.borrow_mut().write(block.clone(), false);
                    let write = service
                        .request(PATIENT, async |it| it.write(offset, data.clone(), true).await);
                    eventually("a write", write).await.unwrap();
                    self.history.borrow_mut().acknowledge(request, block, true);
                }
            }
        }
        whole.ok().filter(|_| intact)
    }

    /// The newest record on the disks, and the disk that is in sync in each slot.
    pub fn roster(&self, service: &Service) -> (ArrayRecord, Vec<(Slot, Rc<SimDisk>)>) {
        let members = service.array().status().members;
        let active = members.iter().filter(|it| it.state == MemberState::Active);
        let disks: Vec<_> = active.map(|it| self.rig.disk(self.index_of(&it.path))).collect();
        let record = newest_record(&disks);
        let in_sync = record.roster.iter().filter(|device| device.standing == Standing::InSync);
        let in_sync = in_sync.filter_map(|device| match device.role {
            Role::Member(slot) => {
                Some((slot, disks.iter().find(|it| it.info().path == device.path)?.clone()))
            }
            _ => None,
        });
        let in_sync = in_sync.collect();
        (record, in_sync)
    }

    /// Every copy and every parity block on a sound member agrees with what clients read.
    async fn check_redundancy(&self, service: &Rc<Service>, whole: &[u8]) {
        let used = self.base..self.base + whole.len() as u64;
        let written = service.request(PATIENT, async |volume| {
            Ok(volume.array().written_blocks(Address::range(used.clone())).await?.0)
        });
        let written = written.await.unwrap();
        let is_written = |at: u64| Spans::from(Address(at).block()).without(&written).is_empty();
        let (record, mut disks) = self.roster(service);
        self.check_table(&record, &disks, &written);
        let rotten = self.rotten.borrow().clone().map(|(disk, _)| disk);
        disks.retain(|(_, disk)| rotten.as_ref().is_none_or(|it| !Rc::ptr_eq(it, disk)));
        for Extent { shape, range } in record.extents() {
            let range = range.start.0.max(used.start)..range.end.0.min(used.end);
            for stripe in shape.geometry.stripes_in(std::slice::from_ref(&range)) {
                for at in (0..stripe.length).step_by(BLOCK) {
                    let stored = stripe.addresses.iter().map(|address| {
                        let start = (address + at).wrapping_sub(used.start) as usize;
                        is_written(address + at).then(|| &whole[start..][..BLOCK])
                    });
                    let mut expected: Vec<Option<&[u8]>> = stored.collect();
                    let inside = stripe.addresses.iter().any(|it| range.contains(&(it + at)));
                    if !inside || expected.iter().all(Option::is_none) {
                        continue;
                    }
                    let data: Vec<_> =
                        expected.iter().map(|it| it.unwrap_or(&[0; BLOCK])).collect();
                    let (mut p, mut q) = ([0; BLOCK], [0; BLOCK]);
                    parity::encode(&data, Some(&mut p), Some(&mut q));
                    match stripe.has_parity() {
                        true => expected.extend([Some(&p[..]), Some(&q[..])]),
                        false => expected.resize(stripe.places.len(), expected[0]),
                    }
                    for (place, expected) in stripe.places.iter().zip(expected) {
                        let offset = shape.offset + place.offset + at;
                        if let Some((_, disk)) = disks.iter().find(|it| it.0 == place.slot)
                            && !disk.faults().unwritable.contains(&offset)
                        {
                            let holds = |it: &[u8]| {
                                disk.peek(offset, BLOCK) == it
                                    || moved_block(disk, offset).is_some_and(|moved| moved == it)
                            };
                            let agrees = expected.is_none_or(holds);
                            assert!(agrees, "{} is wrong at {offset}", disk.info().path);
                        }
                    }
                }
            }
        }
    }

    /// A table that counts as confirmed has no copy with a checksum for a hole.
    fn check_table(
        &self,
        record: &ArrayRecord,
        disks: &[(Slot, Rc<SimDisk>)],
        written: &Spans<Address>,
    ) {
        let regions: BTreeSet<u64> =
            written.steps(BLOCK).map(|address| address.0 / REGION).collect();
        for region in regions.into_iter().filter(|_| record.extras.table_confirmed) {
            let id = PageId { nonce: record.table.nonce, page: record.table.page_of(region) };
            let range = Address::range(
                region * REGION
                    ..self.address(self.history.borrow().len()).min((region + 1) * REGION),
            );
            let holes = Spans::from(range.clone()).without(written);
            for row in Spread::for_table(record.placement).places(id.page / CHUNK_BLOCKS) {
                let offset =
                    record.table.offset + row.offset * CHUNK + id.page % CHUNK_BLOCKS * BLOCK64;
                let Some((_, disk)) = disks.iter().find(|it| it.0 == row.slot) else { continue };
                let copy = id.merge(&[Some(disk.peek(offset, BLOCK))]);
                let is_kept = |hole: Address| {
                    let at = 4 * ((hole - range.start) / BLOCK64) as usize;
                    copy.payload[at..at + 4] != [0; 4]
                };
                let counts = copy.is_unanimous() && !disk.faults().unwritable.contains(&offset);
                let kept = holes.steps(BLOCK).find(|&hole| counts && is_kept(hole));
                assert_eq!(kept, None, "{} keeps the checksum of a hole", disk.info().path);
            }
        }
    }

    /// A faultless member is never expelled, and faultless members never fail the array.
    pub fn check_roster(&self, service: &Service, this: &Boot) {
        let (status, faulted) = (service.array().status(), this.faulted.borrow());
        self.spare_losses.set(self.spare_losses.get().min(status.tolerance));
        assert!(status.state != State::Failed || !faulted.is_empty(), "the array has failed");
        for device in status.members.iter().chain(&status.journals).chain(&status.spares) {
            let moved = || self.rig.disk(self.index_of(&device.path)).faults().unwritable.len();
            let moved = device.relocated_blocks == 0 || moved() > 0;
            assert!(moved, "{} has had sound blocks moved", device.path);
            if device.state == MemberState::Failed {
                let index = self.index_of(&device.path);
                let rotten = !self.rig.disk(index).faults().unreadable.is_empty();
                assert!(faulted.contains(&index) || rotten, "{} was expelled", device.path);
            }
        }
    }

    /// Tallies the blocks that the array has given up on. Without damage beyond redundancy, those
    /// can only be blocks that the exception had made unreadable when it started.
    pub fn count_losses(&self, service: &Service) {
        let lost = service.array().status().given_up;
        let ways = [
            ("given up: by a write to its column", lost.by_write),
            ("given up: by a rebuild", lost.by_rebuild),
            ("given up: by a reshape", lost.by_reshape),
            ("given up: page of checksums", lost.table_pages),
        ];
        let blocks = lost.by_write + lost.by_rebuild + lost.by_reshape;
        let is_excepted = blocks <= self.just_excepted.get() && lost.table_pages == 0;
        assert!(is_excepted || self.ruinous, "{ways:?}");
        ways.into_iter().for_each(|(way, blocks)| self.count_by(way, blocks));
        self.count_by("given up: by recovery", lost.by_recovery);
    }

    /// Lets every job end, and checks that redundancy is whole and that a clean stop keeps all.
    pub async fn finish(&self, service: &Rc<Service>, this: &Boot) {
        let array = service.array();
        if self.ruinous {
            // A reshape gives up on no block while a member that holds it may come back.
            for member in array.status().members {
                if matches!(member.state, MemberState::Missing | MemberState::Failed) {
                    let _ = array.remove(&member.path).await;
                }
            }
        }
        while let Some(job) = array.status().job {
            let _ = array.resume_job().await;
            let outcome = eventually("a job", array.wait_job(job.id)).await;
            // A job that resumed at a start may have met those before they were rewritten.
            assert!(outcome.unrecoverable <= self.excepted.get() || self.ruinous);
        }
        let id = array.scrub(ScrubOptions::default()).await.unwrap();
        let outcome = eventually("a scrub", array.wait_job(id)).await;
        assert_eq!(outcome.error, None);
        assert!(outcome.unrecoverable == 0 || self.ruinous);
        let sound = self.rotten.borrow().is_none() && !self.ruinous;
        assert!(outcome.mismatches == 0 || !sound, "{} blocks disagree", outcome.mismatches);
        self.check_roster(service, this);
        self.count_losses(service);
        eventually("a stop", service.close()).await.unwrap();
        let service = self.open(&self.new_boot()).await.unwrap();
        assert_eq!(service.array().status().recovery, None);
        self.verify(&service, Crash::default(), true).await;
    }
}
