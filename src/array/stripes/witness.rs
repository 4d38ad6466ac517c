//! Where no checksum can vouch for a block, it counts once two readings of it agree.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use bytes::Bytes;
use futures_util::future::join_all;

use crate::array::members::{Fetched, Members, ReadError};
use crate::base::BLOCK;
use crate::base::position::MemberOffset;
use crate::base::tuning::READINGS;
use crate::raid::{Access, Place};

/// Reads for one decision, and remembers what it has seen until that is made.
pub struct Witness<'a> {
    members: &'a Rc<Members>,
    is_doubtful: bool,
    seen: RefCell<BTreeMap<Place<MemberOffset>, Vec<Bytes>>>,
}

impl<'a> Witness<'a> {
    /// Unless it `is_doubtful`, one reading is enough.
    pub fn new(members: &'a Rc<Members>, is_doubtful: bool) -> Self {
        Self { members, is_doubtful, seen: RefCell::default() }
    }

    /// Once two readings agree, those that differed count no more.
    fn believes(&self, place: Place<MemberOffset>, block: &Bytes) -> bool {
        if !self.is_doubtful {
            return true;
        }
        let mut seen = self.seen.borrow_mut();
        let readings = seen.entry(place).or_default();
        let is_repeated = readings.contains(block);
        if is_repeated {
            readings.clear();
        }
        readings.push(block.clone());
        is_repeated
    }

    /// A block that never reads alike twice is unreadable.
    pub async fn read(&self, place: Place<MemberOffset>) -> Result<Bytes, ReadError> {
        for _ in 0..2 * READINGS {
            let block = self.members.read(place.access(BLOCK as u32)).await?;
            if self.believes(place, &block) {
                return Ok(block);
            }
        }
        Err(ReadError::Unreadable)
    }

    /// What members that are catching up hold.
    pub async fn fetch_returning(&self, reads: &[Access<MemberOffset>]) -> Fetched {
        let first = self.members.fetch_returning(reads).await;
        if !self.is_doubtful {
            return first;
        }
        let second = self.members.fetch_returning(reads).await;
        let confirm = async |place| {
            let believed = |fetched: &Fetched| {
                Some((place, fetched.share(place, BLOCK).filter(|it| self.believes(place, it))?))
            };
            let mut found = believed(&first).or_else(|| believed(&second));
            for _ in 0..READINGS {
                if found.is_none() {
                    let alone = [place.access(BLOCK as u32)];
                    found = believed(&self.members.fetch_returning(&alone).await);
                }
            }
            found
        };
        let there = reads.iter().filter(|it| self.members.is_catching_up(it.slot));
        let blocks = there
            .flat_map(|it| (0..u64::from(it.length)).step_by(BLOCK).map(|at| it.place().plus(at)));
        join_all(blocks.map(confirm)).await.into_iter().flatten().collect()
    }
}
