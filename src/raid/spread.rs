//! Where the copies of metadata go: chunks dealt round the members, like RAID10's near layout.

use super::{Geometry, Level, Place, Slot};

/// A number of copies of numbered chunks, placed so that they survive whatever the data does.
#[derive(Clone, Copy, Debug)]
pub struct Spread {
    geometry: Geometry,
    copies: u64,
}

impl Spread {
    /// For logs, which every small write pays for: just enough copies, but two at least.
    pub fn for_logs(geometry: Geometry) -> Self {
        Self::new(geometry, 2)
    }

    /// For the table and the map. One sector of them describes many blocks, so a third copy
    /// keeps a bad sector from costing all of those while a member is missing.
    pub fn for_table(geometry: Geometry) -> Self {
        let two_are_all = matches!(geometry.level(), Level::Raid0 | Level::TwoUnitMirror);
        Self::new(geometry, if two_are_all { 2 } else { 3 })
    }

    fn new(geometry: Geometry, least: usize) -> Self {
        let copies = (geometry.tolerance() + 1).max(least).min(geometry.group_size());
        Self { geometry, copies: copies as u64 }
    }

    /// Where the copies of a chunk go. Offsets count chunks.
    pub fn places(&self, chunk: u64) -> impl Iterator<Item = Place> + use<> {
        let Self { geometry, copies } = *self;
        let (size, groups) = (geometry.group_size() as u64, geometry.groups() as u64);
        (0..copies).map(move |copy| {
            let n = chunk / groups * copies + copy;
            let slot = match geometry.level() {
                Level::TwoUnitMirror => copy * size / 2 + chunk % (size / 2),
                _ => chunk % groups * size + n % size,
            };
            Place { slot: Slot(slot as u8), offset: n / size }
        })
    }

    /// How many chunks fit where each member has room for `rows` of them.
    pub fn capacity(&self, rows: u64) -> u64 {
        rows * self.geometry.group_size() as u64 / self.copies * self.geometry.groups() as u64
    }
}
