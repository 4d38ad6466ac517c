//! Telling when misses of table pages follow each other, so that the next can be read in one run.
//! On a disk that seeks, a thousand pages cost little more than one. No I/O.

use std::collections::VecDeque;
use std::ops::Range;

/// Bounds the streams that are followed at once.
const REMEMBERED: usize = 16;
/// The pages that are read ahead at a stream's second miss, which take as long as a seek, and at
/// later ones.
const FIRST_RUN: usize = 512;
pub const LONGEST_RUN: usize = 1024;
/// How many regions that need no read may lie between two misses of one stream.
const REACH: u64 = 256;

#[derive(Default)]
pub struct Runs {
    /// The regions that recent reads spanned, the latest first, and whether each read ahead.
    recent: VecDeque<(Range<u64>, bool)>,
}

impl Runs {
    /// The recent read that `missed` follows with nothing unread between them, and whether it lies
    /// above that read.
    fn predecessor(
        &self,
        missed: &Range<u64>,
        lacks: impl Fn(u64) -> bool,
    ) -> Option<(usize, bool)> {
        let is_clear = |gap: Range<u64>| {
            gap.start <= gap.end && gap.end - gap.start <= REACH && !gap.into_iter().any(&lacks)
        };
        self.recent.iter().enumerate().find_map(|(index, (read, _))| {
            let upward = is_clear(read.end..missed.start);
            (upward || is_clear(missed.end..read.start)).then_some((index, upward))
        })
    }

    /// Takes note of the miss of one page, unless it continues a stream. Says whether it did.
    pub fn note_if_alone(&mut self, region: u64, lacks: impl Fn(u64) -> bool) -> bool {
        let alone = self.predecessor(&(region..region + 1), lacks).is_none();
        if alone {
            self.remember(region..region + 1, false);
        }
        alone
    }

    /// Takes note of sorted misses in a table of so many `regions`, and returns at `most` so many
    /// more to read, sorted. `lacks` says whether a page needs reading, without or with those that
    /// were only glimpsed.
    pub fn extend(
        &mut self,
        missed: &[u64],
        most: usize,
        regions: u64,
        lacks: impl Fn(u64, bool) -> bool,
    ) -> Vec<u64> {
        let span = missed[0]..missed[missed.len() - 1] + 1;
        if span.end - span.start > LONGEST_RUN as u64 {
            return Vec::new();
        }
        let found = self.predecessor(&span, |region| lacks(region, false));
        let Some(((_, was_run), upward)) =
            found.and_then(|(index, upward)| Some((self.recent.remove(index)?, upward)))
        else {
            self.remember(span, false);
            return Vec::new();
        };
        let count = most.min(if was_run { LONGEST_RUN } else { FIRST_RUN });
        let (reach, wanted) = (REACH * count as u64, |region: &u64| lacks(*region, true));
        let mut ahead: Vec<u64> = match upward {
            true => (span.end..regions.min(span.end + reach)).filter(wanted).take(count).collect(),
            false => {
                let below = span.start.saturating_sub(reach)..span.start;
                below.rev().filter(wanted).take(count).collect()
            }
        };
        let furthest = ahead.last().copied().unwrap_or(span.start);
        self.remember(span.start.min(furthest)..span.end.max(furthest + 1), true);
        ahead.sort_unstable();
        ahead
    }

    fn remember(&mut self, read: Range<u64>, ahead: bool) {
        self.recent.truncate(REMEMBERED - 1);
        self.recent.push_front((read, ahead));
    }
}

#[cfg(test)]
mod tests {
    use std::cell::RefCell;
    use std::collections::BTreeSet;

    use super::*;

    /// The pages in each read that it takes to visit these regions, if every `stride`th is in use.
    fn reads(visits: impl Iterator<Item = u64>, stride: u64) -> Vec<usize> {
        let (mut runs, held, mut reads) = (Runs::default(), RefCell::new(BTreeSet::new()), vec![]);
        let lacks =
            |region: u64, _| region.is_multiple_of(stride) && !held.borrow().contains(&region);
        for region in visits.filter(|&region| lacks(region, true)) {
            let ahead = runs.extend(&[region], usize::MAX, 1 << 20, lacks);
            reads.push(1 + ahead.len());
            held.borrow_mut().extend(ahead.into_iter().chain([region]));
        }
        reads
    }

    #[test]
    fn a_walk_in_either_direction_reads_in_long_runs_and_random_misses_do_not() {
        let expected = [1, 513, 1025, 1025];
        assert_eq!(reads(5000..7000, 1), expected);
        assert_eq!(reads((5000..7000).rev(), 1), expected);
        assert_eq!(reads(0..60_000, 30), expected);
        let mut rng = fastrand::Rng::with_seed(1);
        let random = reads((0..2000).map(|_| rng.u64(..1 << 20)), 1);
        assert!(random.iter().filter(|&&pages| pages > 1).count() < 3);
    }
}
