//! Walking the columns of a range a window at a time, for rebuild, scrub, reshape and recovery.

use std::ops::Range;

use smallvec::SmallVec;

use super::Array;
use super::column::Column;
use super::locks::{clip, round_out};
use super::members::Fetched;
use super::table::Entries;
use crate::base::{BLOCK, BLOCK64, KIB, MIB};
use crate::format::Shape;
use crate::raid::{Access, Spans, Stripe, coalesce};

/// About how much of the members, all told, one window covers.
const WINDOW: u64 = 4 * MIB;
const READ_GAP: u64 = 64 * KIB;

/// Some columns of some stripes of one shape.
pub struct Window {
    pub shape: Shape,
    parts: Vec<(Stripe, Range<u64>)>,
}

impl Window {
    /// Covers the bands that hold a range.
    pub fn cover(shape: Shape, range: &Range<u64>) -> Vec<Self> {
        let range = round_out(range, shape.geometry.band());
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
                .map(move |at| Column::new(stripe, self.shape.offset, at, entries))
        })
    }

    /// The accesses that read the given roles of each stripe, in the columns that are wanted.
    pub fn reads(
        &self,
        entries: &Entries,
        roles: impl Fn(&Stripe) -> SmallVec<[usize; 8]>,
        wanted: impl Fn(&Column) -> bool,
    ) -> Vec<Access> {
        let (mut reads, base) = (Vec::new(), self.shape.offset);
        for (stripe, columns) in &self.parts {
            let mut runs = Spans::default();
            let all = columns.clone().step_by(BLOCK);
            all.filter(|&at| wanted(&Column::new(stripe, base, at, entries)))
                .for_each(|at| runs.push(at..at + BLOCK64));
            for role in roles(stripe) {
                let read = |run: &Range<u64>| {
                    stripe.places[role].plus(base + run.start).access((run.end - run.start) as u32)
                };
                reads.extend(runs.runs().iter().map(read));
            }
        }
        coalesce(reads, READ_GAP)
    }

    pub fn addresses(&self) -> Spans {
        let parts = self.parts.iter().flat_map(|(stripe, columns)| {
            stripe.addresses.iter().map(|address| address + columns.start..address + columns.end)
        });
        parts.collect()
    }
}

impl Array {
    /// Windows over every shape that holds part of a range.
    pub(super) fn windows(&self, range: &Range<u64>) -> Vec<Window> {
        let mut windows = Vec::new();
        for extent in self.extents() {
            for part in clip(std::slice::from_ref(range), &extent.range).runs() {
                windows.extend(Window::cover(extent.shape, part));
            }
        }
        windows
    }

    /// Carries out [`Window::reads`].
    pub(super) async fn fetch_window(
        &self,
        window: &Window,
        entries: &Entries,
        roles: impl Fn(&Stripe) -> SmallVec<[usize; 8]>,
        wanted: impl Fn(&Column) -> bool,
    ) -> Fetched {
        let health = self.members.health();
        let fetched = self.members.fetch(&window.reads(entries, roles, wanted)).await;
        if self.members.health() != health {
            self.table.map.suspect(window.addresses().runs());
        }
        fetched
    }

    /// Whether a member that is in sync gave nothing for a column.
    pub(super) fn read_failed(&self, column: &Column, raw: &super::column::Blocks) -> bool {
        let health = self.members.health();
        column.roles().any(|role| raw[role].is_none() && health.can_read(column.place(role).slot))
    }
}

pub fn all_roles(stripe: &Stripe) -> SmallVec<[usize; 8]> {
    (0..stripe.places.len()).collect()
}
