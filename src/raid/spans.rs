//! Sets of positions, as sorted runs.

use std::ops::Range;

use smallvec::SmallVec;

/// Runs in rising order that neither overlap nor touch.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Spans(SmallVec<[Range<u64>; 2]>);

impl Spans {
    /// Adds a run that starts no earlier than the last one.
    pub fn push(&mut self, run: Range<u64>) {
        match self.0.last_mut() {
            _ if run.is_empty() => {}
            Some(last) if run.start <= last.end => last.end = last.end.max(run.end),
            _ => self.0.push(run),
        }
    }

    pub fn runs(&self) -> &[Range<u64>] {
        &self.0
    }

    pub fn bytes(&self) -> u64 {
        self.runs().iter().map(|run| run.end - run.start).sum()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Every `step`th position of each run.
    pub fn steps(&self, step: usize) -> impl Iterator<Item = u64> {
        self.0.iter().flat_map(move |run| run.clone().step_by(step))
    }

    pub fn union(&self, other: &Self) -> Self {
        self.0.iter().chain(&other.0).cloned().collect()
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

impl FromIterator<Range<u64>> for Spans {
    fn from_iter<I: IntoIterator<Item = Range<u64>>>(runs: I) -> Self {
        let mut runs: SmallVec<[Range<u64>; 8]> = runs.into_iter().collect();
        runs.sort_unstable_by_key(|run| run.start);
        let mut spans = Self::default();
        runs.into_iter().for_each(|run| spans.push(run));
        spans
    }
}

impl From<Range<u64>> for Spans {
    fn from(run: Range<u64>) -> Self {
        std::iter::once(run).collect()
    }
}

/// Those of the sorted, disjoint `runs` that share a position with `range`.
pub fn overlapping<'a>(runs: &'a [Range<u64>], range: &Range<u64>) -> &'a [Range<u64>] {
    let from = &runs[runs.partition_point(|run| run.end <= range.start)..];
    &from[..from.partition_point(|run| run.start < range.end)]
}
