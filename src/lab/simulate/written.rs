//! Members that present a new array as one whose every block was written with zeros.
//!
//! An array answers for a hole without asking a member, so an empty one is too quick to measure.
//! Filling terabytes would take too long, so the pages of the checksum table are made up instead.

use std::io;
use std::rc::Rc;

use bytes::Bytes;

use super::disk::blank;
use crate::base::buffer::Buffer;
use crate::base::{BLOCK, BLOCK64};
use crate::format::page::{Entry, PAYLOAD, PageId, REGION_BLOCKS, Version, mark};
use crate::format::superblock::{SLOT_OFFSETS, SLOT_ROOM, Superblock};
use crate::format::{CHUNK, CHUNK_BLOCKS, TableArea};
use crate::member::sim::SimDisk;
use crate::member::{Member, MemberInfo, Op};
use crate::raid::{Place, Slot, Spread};

/// Whatever the array stores later takes precedence.
const OLDEST: Version = (0, 0);

struct Table {
    area: TableArea,
    spread: Spread,
    /// What each page says.
    entries: Vec<u8>,
    /// The share of the pages that take no time to read.
    in_memory: f64,
}

/// Marks every region as allocated on the `disks` of a newly created array. Returns `members`,
/// which lead to those disks, with the table pages made up that this mark promises. Both are in
/// the order of their slots. The table must stay where it is, so members must not be added.
pub fn as_written(disks: &[Rc<SimDisk>], members: Vec<Rc<dyn Member>>) -> Vec<Rc<dyn Member>> {
    as_warm(disks, members, 0.0)
}

/// As [`as_written`], with a share of the pages as quick to read as if they were in memory. The
/// members are not asked for those, so they must keep nothing that is written to them.
pub(super) fn as_warm(
    disks: &[Rc<SimDisk>],
    members: Vec<Rc<dyn Member>>,
    in_memory: f64,
) -> Vec<Rc<dyn Member>> {
    let superblock = Superblock::decode(&disks[0].peek(SLOT_OFFSETS[0], SLOT_ROOM));
    let record = superblock.expect("an array was created on the disks").array;
    let entry = if record.checksums { Entry::ZEROS } else { Entry::UNCHECKED };
    let table = Rc::new(Table {
        area: record.table,
        spread: Spread::for_table(record.placement),
        entries: entry.0.to_le_bytes().repeat(REGION_BLOCKS as usize),
        in_memory,
    });
    for page in 0..table.area.map_pages() {
        let map = table.encode(page, &[mark::ALLOCATED << 4 | mark::ALLOCATED; PAYLOAD]);
        table.places(page).for_each(|place| disks[place.slot.index()].poke(place.offset, &map));
    }
    let wrap = |(slot, below)| Rc::new(Written { below, slot, table: table.clone() }) as _;
    record.placement.slots().zip(members).map(wrap).collect()
}

impl Table {
    fn encode(&self, page: u64, payload: &[u8]) -> Bytes {
        PageId { nonce: self.area.nonce, page }.encode(payload, OLDEST)
    }

    fn places(&self, page: u64) -> impl Iterator<Item = Place> {
        let start = self.area.offset + page % CHUNK_BLOCKS * BLOCK64;
        let rows = self.spread.places(page / CHUNK_BLOCKS);
        rows.map(move |row| Place { slot: row.slot, offset: start + row.offset * CHUNK })
    }

    /// The page of checksums that lies at a place.
    fn page_at(&self, place: Place) -> Option<u64> {
        let within = place.offset.checked_sub(self.area.offset)?;
        // The copies of a chunk may straddle two rows.
        let chunks = self.spread.capacity(within / CHUNK)..self.spread.capacity(within / CHUNK + 2);
        let pages = chunks.map(|chunk| chunk * CHUNK_BLOCKS + within % CHUNK / BLOCK64);
        let of_regions = self.area.page_of(0)..self.area.page_of(self.area.regions);
        pages
            .filter(|page| of_regions.contains(page))
            .find(|&page| self.places(page).any(|copy| copy == place))
    }
}

struct Written {
    below: Rc<dyn Member>,
    slot: Slot,
    table: Rc<Table>,
}

impl Member for Written {
    fn info(&self) -> &MemberInfo {
        self.below.info()
    }

    fn read(&self, offset: u64, len: usize) -> Op<Bytes> {
        if offset + len as u64 <= self.table.area.offset {
            return self.below.read(offset, len);
        }
        let (table, slot) = (self.table.clone(), self.slot);
        let is_warm = |page| fastrand::Rng::with_seed(page).f64() < table.in_memory;
        let read = match table.page_at(Place { slot, offset }).is_some_and(is_warm) {
            true => Box::pin(async move { Ok(blank(len)) }),
            false => self.below.read(offset, len),
        };
        Box::pin(async move {
            let mut data = Buffer::copy_of(&read.await?);
            for (offset, block) in (offset..).step_by(BLOCK).zip(data.chunks_exact_mut(BLOCK)) {
                // A page that the array has stored, and the member has kept, is never all zeros.
                if let Some(page) = table.page_at(Place { slot, offset })
                    && block == [0; BLOCK]
                {
                    block.copy_from_slice(&table.encode(page, &table.entries));
                }
            }
            Ok(data.freeze())
        })
    }

    fn write(&self, offset: u64, parts: Vec<Bytes>) -> Op<()> {
        self.below.write(offset, parts)
    }

    fn write_durably(&self, offset: u64, parts: &[Bytes]) -> Option<Op<()>> {
        self.below.write_durably(offset, parts)
    }

    fn flush(&self) -> Op<()> {
        self.below.flush()
    }

    fn discard(&self, offset: u64, len: u64) -> Op<()> {
        self.below.discard(offset, len)
    }

    fn verify(&self) -> io::Result<()> {
        self.below.verify()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::raid::{GeometrySpec, Level};

    #[test]
    fn every_copy_of_every_page_is_recognised() {
        let shapes = Level::ALL.into_iter().flat_map(|level| (1..=12).map(move |n| (level, n)));
        let geometries: Vec<_> = shapes
            .filter_map(|(level, n)| GeometrySpec::new(level, n, CHUNK).build().ok())
            .collect();
        assert!(geometries.len() > 40);
        for geometry in geometries {
            let area = TableArea { offset: 8 * CHUNK, regions: 40 * CHUNK_BLOCKS, nonce: 1 };
            let spread = Spread::for_table(geometry);
            let table = Table { area, spread, entries: Vec::new(), in_memory: 0.0 };
            for page in (0..=area.page_of(area.regions)).step_by(7) {
                let expected = (area.page_of(0)..area.page_of(area.regions)).contains(&page);
                for place in table.places(page) {
                    assert_eq!(table.page_at(place), expected.then_some(page), "{geometry}");
                }
            }
        }
    }
}
