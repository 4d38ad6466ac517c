//! Sets of positions, as sorted runs.

use std::ops::Range;

use smallvec::SmallVec;

use crate::base::position::{Position, Run};

/// Runs in rising order that neither overlap nor touch.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Spans<P = u64>(SmallVec<[Range<P>; 2]>);

impl<P> Default for Spans<P> {
    fn default() -> Self {
        Self(SmallVec::new())
    }
}

impl<P: Position> Spans<P> {
    /// Adds a run that starts no earlier than the last one.
    pub fn push(&mut self, run: Range<P>) {
        match self.0.last_mut() {
            _ if run.is_empty() => {}
            Some(last) if run.start <= last.end => last.end = last.end.max(run.end),
            _ => self.0.push(run),
        }
    }

    pub fn runs(&self) -> &[Range<P>] {
        &self.0
    }

    pub fn bytes(&self) -> u64 {
        self.runs().iter().map(|run| run.end - run.start).sum()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Every `step`th position of each run.
    pub fn steps(&self, step: usize) -> impl Iterator<Item = P> {
        self.0.iter().flat_map(move |run| run.steps(step as u64))
    }

    pub fn union(&self, other: &Self) -> Self {
        self.0.iter().chain(&other.0).cloned().collect()
    }

    /// The parts of sorted `ranges` that lie within `bounds`.
    pub fn clip(ranges: &[Range<P>], bounds: &Range<P>) -> Self {
        let mut parts = Self::default();
        for range in overlapping(ranges, bounds) {
            parts.push(range.start.max(bounds.start)..range.end.min(bounds.end));
        }
        parts
    }

    pub fn without(&self, other: &Self) -> Self {
        let mut rest = Self::default();
        for run in &self.0 {
            let mut start = run.start;
            for cut in overlapping(&other.0, run) {
                rest.push(start..cut.start);
                start = cut.end;
            }
            rest.push(start..run.end);
        }
        rest
    }
}

impl<P: Position> FromIterator<Range<P>> for Spans<P> {
    fn from_iter<I: IntoIterator<Item = Range<P>>>(runs: I) -> Self {
        let mut runs: SmallVec<[Range<P>; 8]> = runs.into_iter().collect();
        runs.sort_unstable_by_key(|run| run.start);
        let mut spans = Self::default();
        runs.into_iter().for_each(|run| spans.push(run));
        spans
    }
}

impl<P: Position> From<Range<P>> for Spans<P> {
    fn from(run: Range<P>) -> Self {
        std::iter::once(run).collect()
    }
}

/// Those of the sorted, disjoint `runs` that share a position with `range`.
pub fn overlapping<'a, P: Position>(runs: &'a [Range<P>], range: &Range<P>) -> &'a [Range<P>] {
    let from = &runs[runs.partition_point(|run| run.end <= range.start)..];
    &from[..from.partition_point(|run| run.start < range.end)]
}
