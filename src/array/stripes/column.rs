//! Working out what a column's blocks should hold from what the members returned. No I/O.

use bytes::Bytes;
use smallvec::SmallVec;

use crate::array::checksums::Entries;
use crate::array::members::Fetched;
use crate::base::BLOCK;
use crate::base::buffer::{Buffer, zeros};
use crate::base::position::{Address, MemberOffset};
use crate::format::Shape;
use crate::format::page::Entry;
use crate::raid::{Health, Place, Stripe, parity};

/// One block for each role, or for each data role. `None` is a block that is not known.
pub type Blocks = SmallVec<[Option<Bytes>; 8]>;

/// One block of each unit in a stripe.
#[derive(Clone)]
pub struct Column<'a> {
    pub stripe: &'a Stripe,
    /// Where the stripe's data area starts on the members.
    pub base: MemberOffset,
    pub at: u64,
    pub entries: SmallVec<[Entry; 8]>,
}

pub struct Solution {
    /// What each data block counts as in parity, where that could be established.
    pub data: Blocks,
    /// The blocks disagree, and nothing shows which is wrong. `data` is then what was read.
    pub in_doubt: bool,
}

impl Solution {
    pub fn is_complete(&self) -> bool {
        self.data.iter().all(Option::is_some)
    }

    /// The data roles that could not be established.
    pub fn unknown(&self) -> impl Iterator<Item = usize> {
        (0..self.data.len()).filter(|&role| self.data[role].is_none())
    }
}

impl<'a> Column<'a> {
    pub fn new(stripe: &'a Stripe, shape: Shape, at: u64, entries: &Entries) -> Self {
        let entries =
            stripe.addresses.iter().map(|address| entries.get(Address(address + at))).collect();
        Self { stripe, base: MemberOffset(shape.offset), at, entries }
    }

    pub fn roles(&self) -> std::ops::Range<usize> {
        0..self.stripe.places.len()
    }

    pub fn place(&self, role: usize) -> Place<MemberOffset> {
        let Place { slot, offset } = self.stripe.places[role];
        Place { slot, offset: self.base + offset + self.at }
    }

    pub fn address(&self, role: usize) -> Address {
        Address(self.stripe.addresses[role] + self.at)
    }

    /// Those of its data blocks.
    pub fn addresses(&self) -> impl Iterator<Item = Address> {
        (0..self.entries.len()).map(|role| self.address(role))
    }

    /// Whether a member that is in sync gave nothing for it.
    pub fn read_failed(&self, raw: &Blocks, health: Health) -> bool {
        self.roles().any(|role| raw[role].is_none() && health.can_read(self.place(role).slot))
    }

    /// Whether it stores nothing, in which case its parity and copies mean nothing.
    pub fn is_empty(&self) -> bool {
        !self.entries.iter().any(|entry| entry.is_stored())
    }

    /// Whether it matters what the member of a role holds.
    pub fn stores(&self, role: usize) -> bool {
        self.entries.get(role).map_or(!self.is_empty(), |entry| entry.is_stored())
    }

    /// The checksum of a stored data block, or of P. A CRC is linear, so P's follows from the
    /// data's. Q's does not.
    pub fn checksum_of(&self, role: usize) -> Option<Entry> {
        let lacks_sum = |entry: &Entry| [Entry::UNCHECKED, Entry::UNKNOWN].contains(entry);
        if self.entries.iter().any(lacks_sum) || role > self.entries.len() {
            return None;
        }
        self.entries.get(role).copied().or_else(|| {
            let stored = self.entries.iter().filter(|entry| entry.is_stored());
            Some(Entry::of(
                stored.fold(Entry::ZEROS.0, |crc, entry| crc ^ entry.0 ^ Entry::ZEROS.0),
            ))
        })
    }

    /// Of two readings of a block, the later, unless a checksum has proven the earlier. So passing
    /// faults that strike different members in turn do not add up.
    pub fn better(
        &self,
        role: usize,
        earlier: Option<Bytes>,
        later: Option<Bytes>,
    ) -> Option<Bytes> {
        let entry = self.entries.get(role).copied().or_else(|| self.checksum_of(role));
        let is_proven =
            |block: &Bytes| entry.is_some_and(|it| it != Entry::UNCHECKED && it.accepts(block));
        earlier.clone().filter(is_proven).or(later).or(earlier)
    }

    pub fn raw(&self, fetched: &Fetched) -> Blocks {
        self.roles().map(|role| fetched.share(self.place(role), BLOCK)).collect()
    }

    /// `raw`, with its gaps filled from `fetched` as far as that goes.
    pub fn filled(&self, raw: &Blocks, fetched: &Fetched) -> Blocks {
        raw.iter().zip(self.raw(fetched)).map(|(first, second)| first.clone().or(second)).collect()
    }

    /// Finds the data that passes the checksums, from as few good blocks as will do.
    pub fn solve(&self, raw: &Blocks) -> Solution {
        if !self.stripe.has_parity() {
            return self.choose_copy(raw);
        }
        let known = |(entry, block): (&Entry, &Option<Bytes>)| match entry.is_stored() {
            true => block.clone().filter(|block| entry.accepts(block)),
            false => Some(zeros(BLOCK)),
        };
        let mut data: Blocks = self.entries.iter().zip(raw).map(known).collect();
        let [p, q] = [0, 1].map(|index| raw.get(data.len() + index).and_then(Option::as_deref));
        let unknown: SmallVec<[usize; 2]> =
            (0..data.len()).filter(|&role| data[role].is_none()).collect();
        if unknown.is_empty() && self.entries.contains(&Entry::UNCHECKED) {
            return self.cross_check(data, p, q);
        }
        let attempts: SmallVec<[_; 2]> = match unknown.len() {
            1 => [(p, None), (None, q)].into_iter().filter(|(p, q)| p.or(*q).is_some()).collect(),
            2 if p.and(q).is_some() => smallvec::smallvec![(p, q)],
            _ => SmallVec::new(),
        };
        for (p, q) in attempts {
            for (&role, block) in unknown.iter().zip(recover(&data, p, q)) {
                data[role] = self.entries[role].accepts(&block).then_some(block);
            }
            if data.iter().all(Option::is_some) {
                break;
            }
        }
        Solution { data, in_doubt: false }
    }

    fn choose_copy(&self, raw: &Blocks) -> Solution {
        let (entry, mut copies) = (self.entries[0], raw.iter().flatten());
        let (block, in_doubt) = match entry {
            _ if !entry.is_stored() => (Some(zeros(BLOCK)), false),
            Entry::UNCHECKED => {
                let votes = |block: &&Bytes| copies.clone().filter(|other| other == block).count();
                let winner = copies.clone().find(|block| 2 * votes(block) > copies.clone().count());
                (
                    winner.or(copies.clone().next()).cloned(),
                    winner.is_none() && copies.clone().count() > 0,
                )
            }
            _ => (copies.find(|block| entry.accepts(block)).cloned(), false),
        };
        Solution { data: smallvec::smallvec![block], in_doubt }
    }

    /// Without checksums, P and Q together can still point at one wrong block.
    fn cross_check(&self, data: Blocks, p: Option<&[u8]>, q: Option<&[u8]>) -> Solution {
        let agrees = |data: &Blocks, index: usize, held: &[u8]| {
            self.expected(data, data.len() + index).is_some_and(|expected| expected == held)
        };
        let verdicts = [p.map(|p| agrees(&data, 0, p)), q.map(|q| agrees(&data, 1, q))];
        if verdicts.contains(&Some(true)) || verdicts == [None, None] {
            return Solution { data, in_doubt: false };
        }
        if let (Some(p), Some(q)) = (p, q) {
            for role in (0..data.len()).filter(|&role| self.stores(role)) {
                let mut guess = data.clone();
                guess[role] = None;
                guess[role] = recover(&guess, Some(p), None).next();
                if agrees(&guess, 1, q) {
                    return Solution { data: guess, in_doubt: false };
                }
            }
        }
        Solution { data, in_doubt: true }
    }

    /// What the member of a role should hold, if the data that it depends on is known.
    pub fn expected(&self, data: &Blocks, role: usize) -> Option<Bytes> {
        if role < data.len() || !self.stripe.has_parity() {
            return data[role.min(data.len() - 1)].clone();
        }
        let sources: SmallVec<[&[u8]; 8]> =
            data.iter().map(Option::as_deref).collect::<Option<_>>()?;
        let mut block = Buffer::new(BLOCK);
        match role - data.len() {
            0 => parity::encode(&sources, Some(&mut block), None),
            _ => parity::encode(&sources, None, Some(&mut block)),
        }
        Some(block.freeze())
    }

    /// What each member should hold, as far as that is known and matters.
    pub fn contents(&self, data: &Blocks) -> impl Iterator<Item = (usize, Bytes)> {
        let stored = self.roles().filter(|&role| self.stores(role));
        stored.filter_map(|role| Some((role, self.expected(data, role)?)))
    }

    /// The roles whose members do not hold what they should, with what that is.
    pub fn corrections(&self, raw: &Blocks, data: &Blocks) -> impl Iterator<Item = (usize, Bytes)> {
        // Data that passed its checksum is the very block that was read, and needs no comparing.
        self.contents(data).filter(|(role, block)| {
            !raw[*role]
                .as_ref()
                .is_some_and(|held| held.as_ptr() == block.as_ptr() || held == block)
        })
    }
}

/// The stripe that holds an address, and its role and column there.
pub fn locate(shape: Shape, address: Address) -> (Stripe, usize, u64) {
    let stripe = shape.geometry.stripe_at(address.0);
    let (role, at) = stripe.locate(address.0).expect("a stripe holds its own address");
    (stripe, role, at)
}

/// Computes each unknown block, in order.
fn recover(
    data: &Blocks,
    p: Option<&[u8]>,
    q: Option<&[u8]>,
) -> impl Iterator<Item = Bytes> + use<> {
    let sources: SmallVec<[Option<&[u8]>; 8]> = data.iter().map(Option::as_deref).collect();
    let mut found: SmallVec<[Buffer; 2]> =
        sources.iter().filter(|it| it.is_none()).map(|_| Buffer::new(BLOCK)).collect();
    parity::recover(
        &sources,
        p,
        q,
        &mut found.iter_mut().map(|block| &mut block[..]).collect::<SmallVec<[_; 2]>>(),
    );
    found.into_iter().map(Buffer::freeze)
}
