//! Making something of a column whose checksums are gone or match nothing. No I/O.

use bytes::Bytes;
use smallvec::SmallVec;

use super::column::{Blocks, Column};
use crate::base::BLOCK;
use crate::base::buffer::{zero_slice, zeros};
use crate::format::page::Entry;

/// Holes among more unknown blocks than this are not searched for.
const MOST_SEARCHED: usize = 16;

fn is_zeros(block: &[u8]) -> bool {
    block == zero_slice(BLOCK)
}

/// A CRC with the property that that of an XOR is the XOR of theirs.
fn linear_sum(block: &[u8]) -> u32 {
    crc32fast::hash(block) ^ Entry::ZEROS.0
}

fn majority(raw: &Blocks) -> Option<&Bytes> {
    let copies = raw.iter().flatten();
    let votes = |block: &Bytes| copies.clone().filter(|other| *other == block).count();
    copies.clone().find(|block| votes(block) >= 2 && 2 * votes(block) > copies.clone().count())
}

impl Column<'_> {
    pub(super) fn unknown_roles(&self) -> SmallVec<[usize; 8]> {
        (0..self.entries.len()).filter(|&role| self.entries[role] == Entry::UNKNOWN).collect()
    }

    /// The contents of the blocks whose entries are unknown, as far as redundancy confirms them.
    pub fn confirmed(&self, raw: &Blocks) -> Option<Vec<(usize, Bytes)>> {
        let unknown = self.unknown_roles();
        if unknown.is_empty() {
            return None;
        } else if !self.stripe.has_parity() {
            // Copies that a rebuild passed over could outvote the one that is right.
            let copies: SmallVec<[&Bytes; 8]> = raw.iter().flatten().collect();
            let agree = copies.len() >= 2 && copies.iter().all(|copy| copy == &copies[0]);
            return agree.then(|| vec![(0, copies[0].clone())]);
        }
        let held = |(entry, block): (&Entry, &Option<Bytes>)| match *entry {
            Entry::UNKNOWN => block.clone(),
            _ if entry.is_stored() => block.clone().filter(|block| entry.accepts(block)),
            _ => Some(zeros(BLOCK)),
        };
        let all: SmallVec<[Bytes; 8]> =
            self.entries.iter().zip(raw).map(held).collect::<Option<_>>()?;
        let p = raw[all.len()].as_ref()?;
        let sums: SmallVec<[u32; 8]> = all.iter().map(|block| linear_sum(block)).collect();
        let excess = sums.iter().fold(linear_sum(p), |sum, it| sum ^ it);

        // A hole counts as zeros whatever lies under it, so some blocks may have to be left out.
        // Those stay unknown: they could as well be data that the parity has missed.
        // Parity of zeros may never have been written, and would agree with leaving out all.
        let searched = if is_zeros(p) || unknown.len() > MOST_SEARCHED { 0 } else { unknown.len() };
        let left_out = |choice: u32| {
            (0..searched).filter(move |bit| choice >> bit & 1 == 1).map(|bit| unknown[bit])
        };
        let fits = |choice: &u32| left_out(*choice).fold(0, |sum, role| sum ^ sums[role]) == excess;
        (0..1 << searched).filter(fits).take(MOST_SEARCHED).find_map(|choice| {
            let mut data: Blocks = all.iter().cloned().map(Some).collect();
            left_out(choice).for_each(|role| data[role] = Some(zeros(BLOCK)));
            let agrees =
                |role: usize| raw[role].is_none() || raw[role] == self.expected(&data, role);
            let counted = unknown.iter().filter(|&&role| left_out(choice).all(|it| it != role));
            let found = counted.map(|&role| Some((role, data[role].clone()?)));
            (all.len()..raw.len()).all(agrees).then(|| found.collect())?
        })
    }

    /// What the members hold for each block that is lost, or that `data` lacks, whether it is right
    /// or not. A block on a missing member is computed from the others as they stand.
    pub fn as_it_stands(&self, raw: &Blocks, data: &Blocks) -> Vec<(usize, Bytes)> {
        let bad = |role: &usize| data[*role].is_none() || self.entries[*role] == Entry::LOST;
        let bad: SmallVec<[usize; 8]> = (0..data.len()).filter(bad).collect();
        if !self.stripe.has_parity() {
            // A copy that a rebuild passed over is most likely blank.
            let written = || raw.iter().flatten().find(|block| !is_zeros(block));
            let best =
                written().map(|first| majority(raw).filter(|it| !is_zeros(it)).unwrap_or(first));
            let best = best.or(raw.iter().flatten().next());
            return bad.iter().filter_map(|&role| Some((role, best?.clone()))).collect();
        }
        let mut unchecked = self.clone();
        for &role in bad.iter().filter(|&&role| self.entries[role].is_stored()) {
            unchecked.entries[role] = Entry::UNCHECKED;
        }
        let computed = unchecked.solve(raw).data;
        let stands = |&role: &usize| {
            let computed = computed[role].clone().filter(|_| self.entries[role].is_stored());
            Some((role, raw[role].clone().or(computed)?))
        };
        bad.iter().filter_map(stands).collect()
    }
}
