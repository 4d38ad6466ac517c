//! Walking the columns of a range a window at a time, for rebuild, scrub, reshape and recovery.

use std::ops::Range;
use std::rc::Rc;

use smallvec::SmallVec;

use super::column::Column;
use crate::array::checksums::{Checksums, Entries};
use crate::array::members::{Fetched, Members};
use crate::base::position::{Address, MemberOffset, round_out};
use crate::base::{BLOCK, BLOCK64, KIB, MIB};
use crate::format::{ArrayRecord, Shape};
use crate::raid::{Access, Spans, Stripe, coalesce};

/// About how much of the members, all told, one window covers.
const WINDOW: u64 = 4 * MIB;
/// Wider than what a batch reads through, since a job has no client waiting.
const WINDOW_GAP: u64 = 64 * KIB;

/// Some columns of some stripes of one shape.
pub struct Window {
    pub shape: Shape,
    parts: Vec<(Stripe, Range<u64>)>,
}

impl Window {
    /// Covers the bands that hold a range.
    pub fn cover(shape: Shape, range: &Range<Address>) -> Vec<Self> {
        let range = Address::plain(&[round_out(range, shape.geometry.band())]).remove(0);
        let (mut windows, mut room): (Vec<Self>, u64) = (Vec::new(), 0);
        for stripe in shape.geometry.stripes_in(std::slice::from_ref(&range)) {
            let (columns, roles) = (stripe.columns_in(0, &range), stripe.places.len() as u64);
            let step = (WINDOW / roles / BLOCK64 * BLOCK64) as usize;
            for start in columns.clone().step_by(step) {
                let part = start..columns.end.min(start + step as u64);
                let bytes = (part.end - part.start) * roles;
                if bytes > room {
                    windows.push(Self { shape, parts: Vec::new() });
                    room = WINDOW;
                }
                room -= bytes;
                windows.last_mut().expect("one was just opened").parts.push((stripe.clone(), part));
            }
        }
        windows
    }

    pub fn columns<'a>(&'a self, entries: &'a Entries) -> impl Iterator<Item = Column<'a>> {
        self.parts.iter().flat_map(move |(stripe, columns)| {
            columns
                .clone()
                .step_by(BLOCK)
                .map(move |at| Column::new(stripe, self.shape, at, entries))
        })
    }

    /// The accesses that read the given roles of each stripe, in the columns that are wanted.
    pub fn reads(
        &self,
        entries: &Entries,
        roles: impl Fn(&Stripe) -> SmallVec<[usize; 8]>,
        wanted: impl Fn(&Column) -> bool,
    ) -> Vec<Access<MemberOffset>> {
        let mut reads = Vec::new();
        for (stripe, columns) in &self.parts {
            let mut runs = Spans::default();
            let all = columns.clone().step_by(BLOCK);
            all.filter(|&at| wanted(&Column::new(stripe, self.shape, at, entries)))
                .for_each(|at| runs.push(at..at + BLOCK64));
            for role in roles(stripe) {
                let read = |run: &Range<u64>| {
                    stripe.places[role].plus(run.start).access((run.end - run.start) as u32)
                };
                reads.extend(runs.runs().iter().map(read));
            }
        }
        self.shape.locate_all(coalesce(reads, WINDOW_GAP))
    }

    pub fn addresses(&self) -> Spans<Address> {
        let parts = self.parts.iter().flat_map(|(stripe, columns)| {
            stripe.addresses.iter().map(|address| address + columns.start..address + columns.end)
        });
        parts.map(Address::range).collect()
    }

    /// Windows over every shape that holds part of a range.
    pub fn over(record: &ArrayRecord, range: &Range<Address>) -> Vec<Self> {
        let mut windows = Vec::new();
        for extent in record.extents() {
            for part in Spans::clip(std::slice::from_ref(range), &extent.range).runs() {
                windows.extend(Self::cover(extent.shape, part));
            }
        }
        windows
    }

    /// Carries out some of its [reads](Self::reads).
    pub async fn fetch(
        &self,
        members: &Rc<Members>,
        checksums: &Checksums,
        reads: &[Access<MemberOffset>],
    ) -> Fetched {
        let health = members.health();
        let fetched = members.fetch(reads).await;
        if members.health() != health {
            checksums.map().suspect(self.addresses().runs());
        }
        fetched
    }
}

pub fn all_roles(stripe: &Stripe) -> SmallVec<[usize; 8]> {
    (0..stripe.places.len()).collect()
}
