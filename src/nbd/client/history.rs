//! Decides whether a new connection may stand in for a lost one.
//!
//! A server that went away may have lost its unflushed writes, may yet carry out an unanswered
//! write or trim after newer ones, and may come back with another disk of the same size.

use bytes::Bytes;

use crate::base::BLOCK;
use crate::nbd::wire::{CommandFlags, Request, command};

/// A block whose contents are known, to be read back from the server that returns.
#[derive(Clone, Copy)]
pub struct Witness {
    pub offset: u64,
    checksum: u32,
}

impl Witness {
    /// The first block of the data, unless a blank disk would have it too.
    fn of(offset: u64, data: &[u8]) -> Option<Self> {
        let block = data.get(..BLOCK).filter(|block| block.iter().any(|&byte| byte != 0))?;
        Some(Self { offset, checksum: crc32fast::hash(block) })
    }

    pub fn matches(&self, block: &[u8]) -> bool {
        crc32fast::hash(block) == self.checksum
    }
}

#[derive(Default)]
pub struct History {
    changes_sent: u64,
    changes_answered: u64,
    writes_answered: u64,
    writes_flushed: u64,
    newest: Option<Witness>,
    /// The first block holds a format's header, which whoever else uses the disk is sure to change.
    header: Option<Witness>,
}

/// How things stood when a request was sent.
#[derive(Clone, Copy)]
pub struct Mark {
    writes_answered: u64,
    changes_answered: u64,
}

impl History {
    pub fn sent(&mut self, request: &Request, payload: &[Bytes]) -> Mark {
        if matches!(request.command, command::WRITE | command::TRIM) {
            self.changes_sent += 1;
            let end = request.offset.saturating_add(request.length.into());
            let is_hit =
                |old: &mut Witness| old.offset < end && request.offset < old.offset + BLOCK as u64;
            self.newest.take_if(is_hit);
            self.header.take_if(is_hit);
            // The newest write also tells a disk from an older copy of it.
            let new = payload.first().and_then(|part| Witness::of(request.offset, part));
            self.newest = new.or(self.newest);
            self.header = new.filter(|it| it.offset == 0).or(self.header);
        }
        Mark { writes_answered: self.writes_answered, changes_answered: self.changes_answered }
    }

    /// `data` is `None` if the request failed.
    pub fn answered(&mut self, request: &Request, mark: Mark, data: Option<&[u8]>) {
        match (request.command, data) {
            (command::WRITE | command::TRIM, _) => {
                self.changes_answered += 1;
                let is_durable = request.flags.contains(CommandFlags::FUA) && data.is_some();
                self.writes_answered += u64::from(request.command == command::WRITE && !is_durable);
                if data.is_none() {
                    self.newest = None;
                    self.header.take_if(|_| request.offset == 0);
                }
            }
            (command::FLUSH, Some(_)) => {
                self.writes_flushed = self.writes_flushed.max(mark.writes_answered);
            }
            // Only a read that no change can have overtaken shows what the disk holds now.
            (command::READ, Some(data)) if self.changes_sent == mark.changes_answered => {
                self.newest = self.newest.or_else(|| Witness::of(request.offset, data));
                if request.offset == 0 {
                    self.header = self.header.or_else(|| Witness::of(0, data));
                }
            }
            _ => {}
        }
    }

    pub fn witnesses(&self) -> impl Iterator<Item = Witness> {
        self.newest.into_iter().chain(self.header)
    }

    /// Whether every change has been answered, and every write flushed.
    pub fn is_settled(&self) -> bool {
        self.changes_sent == self.changes_answered && self.writes_answered == self.writes_flushed
    }
}
