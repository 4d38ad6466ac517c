//! Dirty blocks, and the choice of which to destage next. No I/O.
//!
//! Blocks are destaged in *groups*: a band where there is parity, else a fixed run of addresses.
//! Whole groups go first, since they need no reads. The rest are swept in address order, passing
//! once over any that was written again lately, as in Gill and Modha's Wise Ordering for Writes.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::rc::Rc;

use tokio::time::Instant;

use crate::array::NewBlock;
use crate::base::position::{Address, LogPosition};
use crate::base::{BLOCK64, KIB};
use crate::log::Hold;
use crate::raid::{Geometry, Spans};

const GROUP_WITHOUT_PARITY: u64 = 256 * KIB;
/// The most groups that one sweep looks at.
const SWEEP_REACH: usize = 8192;

/// A block, and what keeps its frame in the data log.
pub type Held = (NewBlock, Rc<Hold>);

pub struct Dirty {
    blocks: BTreeMap<Address, Held>,
    group_size: u64,
    unit: u64,
    /// By the address at which each starts.
    groups: BTreeMap<Address, Group>,
    /// The groups that no batch has taken, as (oldest position, start).
    waiting: BTreeSet<(LogPosition, Address)>,
    /// Those of them with every block dirty.
    whole: BTreeSet<Address>,
    /// Where the sweep goes on.
    hand: Address,
    taken_blocks: usize,
}

struct Group {
    blocks: usize,
    /// No block of it was logged before this position, or dirtied before this time.
    oldest: LogPosition,
    since: Instant,
    recent: bool,
    taken: bool,
}

/// Which groups should go now.
#[derive(Debug, PartialEq, Eq)]
pub struct Wanted {
    /// Any group with a block logged before this position, or dirtied before this time.
    pub logged_before: LogPosition,
    pub dirtied_before: Option<Instant>,
    /// And others, up to about this many blocks.
    pub excess: usize,
    /// A group with a block logged before this is not passed over: the log would have to wait a
    /// whole sweep for it.
    pub aging: LogPosition,
}

/// The groups of one batch.
pub struct Taken {
    starts: Vec<Address>,
    blocks: usize,
    pub ranges: Spans<Address>,
}

fn group_size(geometry: &Geometry) -> u64 {
    if geometry.has_parity() { geometry.band() } else { GROUP_WITHOUT_PARITY }
}

impl Dirty {
    pub fn new(geometry: &Geometry) -> Self {
        let (blocks, groups, waiting, whole) = Default::default();
        let (group_size, unit) = (group_size(geometry), geometry.stripe_unit());
        Self {
            blocks,
            group_size,
            unit,
            groups,
            waiting,
            whole,
            hand: Address::ZERO,
            taken_blocks: 0,
        }
    }

    pub fn fits(&self, geometry: &Geometry) -> bool {
        (self.group_size, self.unit) == (group_size(geometry), geometry.stripe_unit())
    }

    /// Groups the blocks for another geometry. No batch may be under way.
    pub fn regroup(&mut self, geometry: &Geometry) {
        let old = std::mem::replace(self, Self::new(geometry));
        let mut blocks: Vec<Held> = old.blocks.into_values().collect();
        blocks.sort_unstable_by_key(|(block, _)| block.logged.position);
        for held in blocks {
            let since = old.groups[&held.0.address.round_down(old.group_size)].since;
            self.insert(held, since);
        }
    }

    pub fn len(&self) -> usize {
        self.blocks.len()
    }

    /// Blocks that no batch has taken.
    pub fn waiting_blocks(&self) -> usize {
        self.len().saturating_sub(self.taken_blocks)
    }

    pub fn within(&self, range: Range<Address>) -> impl Iterator<Item = &NewBlock> {
        self.blocks.range(range).map(|(_, (block, _))| block)
    }

    /// Adds the newest block of all, and says whether it replaced one.
    pub fn insert(&mut self, held: Held, now: Instant) -> bool {
        let (address, position) = (held.0.address, held.0.logged.position);
        let replaced = self.blocks.insert(address, held).is_some();
        let start = address.round_down(self.group_size);
        let group = self.groups.entry(start).or_insert_with(|| {
            self.waiting.insert((position, start));
            Group { blocks: 0, oldest: position, since: now, recent: false, taken: false }
        });
        group.blocks += usize::from(!replaced);
        // A rewrite may be repeated, and a run that is growing may fill the group.
        group.recent |= replaced
            || (group.blocks > 1
                && self.blocks.contains_key(&Address(address.0.wrapping_sub(BLOCK64))));
        if !group.taken && group.blocks as u64 * BLOCK64 == self.group_size {
            self.whole.insert(start);
        }
        replaced
    }

    pub fn remove(&mut self, range: Range<Address>) {
        let addresses: Vec<Address> = self.within(range).map(|block| block.address).collect();
        addresses.iter().for_each(|address| drop(self.blocks.remove(address)));
        let mut starts: Vec<Address> =
            addresses.iter().map(|it| it.round_down(self.group_size)).collect();
        starts.dedup();
        starts.into_iter().for_each(|start| self.recount(start));
    }

    /// Brings a group up to date after blocks have left it.
    fn recount(&mut self, start: Address) {
        let positions = self
            .blocks
            .range(start..start + self.group_size)
            .map(|(_, (block, _))| block.logged.position);
        let (blocks, oldest) =
            positions.fold((0, LogPosition::MAX), |(count, least), it| (count + 1, least.min(it)));
        let Some(group) = self.groups.get_mut(&start) else { return };
        self.waiting.remove(&(group.oldest, start));
        self.whole.remove(&start);
        (group.blocks, group.oldest) = (blocks, oldest);
        if !group.taken && blocks == 0 {
            self.groups.remove(&start);
        } else if !group.taken {
            self.waiting.insert((oldest, start));
            self.whole.extend((blocks as u64 * BLOCK64 == self.group_size).then_some(start));
        }
    }

    /// The position and time of the oldest group that is waiting.
    pub fn oldest(&self) -> Option<(LogPosition, Instant)> {
        self.waiting.first().map(|(position, start)| (*position, self.groups[start].since))
    }

    /// Takes groups for a batch of at most `limit` blocks, of which at most `scattered` lie in
    /// groups that are not whole; or else one group that is larger.
    pub fn take(&mut self, wanted: &Wanted, limit: usize, scattered: usize) -> Option<Taken> {
        let is_due = |group: &Group| {
            group.oldest < wanted.logged_before
                || wanted.dirtied_before.is_some_and(|it| group.since <= it)
        };
        let (mut starts, mut blocks, mut loose) = (Vec::new(), 0, 0);
        let whole_group = (self.group_size / BLOCK64) as usize;
        // Says whether the batch has room for more.
        let mut offer = |start: Address, group: &mut Group, due: bool| {
            let adds = group.blocks % whole_group;
            let fits =
                starts.is_empty() || (blocks + group.blocks <= limit && loose + adds <= scattered);
            let spared = |group: &mut Group| {
                std::mem::take(&mut group.recent) && group.oldest >= wanted.aging
            };
            if fits && !group.taken && (due || (blocks < wanted.excess && !spared(group))) {
                group.taken = true;
                (blocks, loose) = (blocks + group.blocks, loose + adds);
                starts.push(start);
            }
            (fits, blocks)
        };
        let any_due = self.waiting.first().is_some_and(|(_, start)| is_due(&self.groups[start]));
        let mut so_far = 0;
        let whole = self.whole.range(self.hand..).chain(self.whole.range(..self.hand));
        for &start in whole.take_while(|_| wanted.excess > 0) {
            let (room, blocks) = offer(start, self.groups.get_mut(&start)?, true);
            so_far = blocks;
            if !room || blocks >= wanted.excess {
                break;
            }
        }
        for _ in 0..SWEEP_REACH.min(2 * self.groups.len()) {
            if self.groups.range(self.hand..).next().is_none() {
                self.hand = Address::ZERO;
            }
            let (&start, group) = self.groups.range_mut(self.hand..).next()?;
            if so_far >= wanted.excess && !any_due {
                break;
            }
            let (room, blocks) = offer(start, group, is_due(group));
            if !room {
                break;
            }
            (so_far, self.hand) = (blocks, start + 1);
        }
        if so_far == 0 {
            // What is wanted lies beyond the sweep's reach.
            for &(_, start) in &self.waiting {
                let group = self.groups.get_mut(&start)?;
                if !(is_due(group) || so_far < wanted.excess) {
                    break;
                }
                let (room, blocks) = offer(start, group, true);
                so_far = blocks;
                if !room {
                    break;
                }
            }
        }
        for start in &starts {
            self.waiting.remove(&(self.groups[start].oldest, *start));
            self.whole.remove(start);
        }
        self.taken_blocks += blocks;
        let ranges = starts.iter().map(|&start| start..start + self.group_size).collect();
        (!starts.is_empty()).then_some(Taken { starts, blocks, ranges })
    }

    /// The blocks that the groups hold now, or the `limit` of them that fill the most columns.
    pub fn blocks_of(&self, taken: &Taken, limit: usize) -> Vec<Held> {
        let mut blocks: Vec<&Held> = taken
            .ranges
            .runs()
            .iter()
            .flat_map(|range| self.blocks.range(range.clone()))
            .map(|(_, held)| held)
            .collect();
        if blocks.len() > limit {
            blocks.sort_by_key(|(block, _)| {
                (block.address.0 / self.group_size, block.address.0 % self.unit)
            });
            blocks.truncate(limit);
        }
        blocks.into_iter().cloned().collect()
    }

    /// Ends a batch. A block that was written again meanwhile stays dirty.
    pub fn finish(&mut self, taken: Taken, destaged: &[Held], started: Instant) {
        for (block, _) in destaged {
            if let std::collections::btree_map::Entry::Occupied(held) =
                self.blocks.entry(block.address)
                && held.get().0.logged == block.logged
            {
                held.remove();
            }
        }
        let newest = destaged.iter().map(|(block, _)| block.logged.position).max();
        self.taken_blocks -= taken.blocks;
        for start in taken.starts {
            self.groups.entry(start).and_modify(|group| group.taken = false);
            self.recount(start);
            if let Some(group) =
                self.groups.get_mut(&start).filter(|group| Some(group.oldest) > newest)
            {
                group.since = started;
            }
        }
    }
}
