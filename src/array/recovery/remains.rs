//! What the logs held at the start.

use std::ops::Range;
use std::rc::Rc;

use bytes::Bytes;
use futures_util::future::join_all;

use super::device_copies::DeviceCopies;
use super::plan::is_possible;
use crate::array::error::{Error, IoError, refuse};
use crate::array::members::probe::{Found, PATIENCE};
use crate::array::members::{Assembly, Members, Replicas, Writes};
use crate::base::position::LogPosition;
use crate::base::task::within;
use crate::format::frame::{Batch, LogId, Logged, Source};
use crate::format::{LogStart, Standing};
use crate::log::{Reader, Scan};

struct Log {
    tail: LogPosition,
    reader: Reader,
    scan: Scan,
}

pub struct Remains {
    stripe: Log,
    data: Log,
}

impl Remains {
    /// Reads both logs, unless the array was stopped cleanly. Nothing is written.
    pub async fn read(
        members: &Rc<Members>,
        assembly: &Assembly,
        force: bool,
    ) -> Result<Self, Error> {
        let record = members.record().clone();
        // What a failed flush drops must be gone before it is read.
        join_all(assembly.recalled.iter().map(|it| within(PATIENCE, it.member.flush()))).await;
        let in_sync = |found: &&Found| {
            record.device(found.superblock.device).is_some_and(|it| it.standing == Standing::InSync)
        };
        let read = async |medium: Rc<Replicas>, start: LogStart, journaled: bool| {
            let id = LogId { array: record.uuid, epoch: start.epoch };
            let journals = assembly.serving.iter().filter(in_sync).chain(&assembly.recalled);
            let mut reader = match journaled {
                true => Reader::new(DeviceCopies::new(members, medium.clone(), journals), id),
                false => Reader::new(medium.clone(), id),
            };
            // A stale journal would bring back writes that only a lost one knew to be void.
            if !journaled {
                reader.fall_back_on(DeviceCopies::new(members, medium, assembly.returning.iter()));
            }
            if record.clean {
                return Log { tail: LogPosition::ZERO, reader, scan: Scan::default() };
            }
            let mut scan = reader.scan(&start).await;
            if let Some(first) =
                scan.records.iter().position(|(_, it, _)| !is_possible(it, &record))
            {
                scan.records.truncate(first);
                scan.garbled = true;
            }
            Log { tail: start.tail, reader, scan }
        };
        let [stripe, data] = Replicas::logs(members, &record);
        let stripe = read(stripe, record.stripe_log, false).await;
        let data = read(data, record.data_log, record.journal_blocks.is_some()).await;
        members.alive()?;
        if (stripe.scan.garbled || data.scan.garbled) && !force {
            return refuse(
                format!(
                    "the log of array {:?} is damaged or unreadable on every device that holds a copy of it",
                    record.name
                ),
                "bring back any missing member, or pass --force to lose the writes from the damage on, flushed ones included",
            );
        }
        Ok(Self { stripe, data })
    }

    /// The positions in use: the stripe log's, then the data log's.
    pub fn held(&self) -> [Range<LogPosition>; 2] {
        [&self.stripe, &self.data].map(|log| log.tail..log.scan.end)
    }

    /// Writes the surviving frames to each copy that lacks them, and returns how many blocks that took.
    pub(super) async fn even_out(&mut self) -> Result<u64, IoError> {
        let mut repaired = 0;
        for log in [&mut self.stripe, &mut self.data] {
            repaired += log.reader.even_out(&log.scan).await.map_err(|_| IoError::Io)? as u64;
        }
        Ok(repaired)
    }

    pub(super) async fn rewrite_unflushed(&mut self) -> Result<(), IoError> {
        for log in [&mut self.stripe, &mut self.data] {
            log.reader.rewrite_unflushed(&log.scan).await.map_err(|_| IoError::Io)?;
        }
        Ok(())
    }

    pub(super) fn take_scans(&mut self) -> [Scan; 2] {
        [&mut self.stripe.scan, &mut self.data.scan].map(std::mem::take)
    }

    pub(super) async fn data(&mut self, logged: Logged) -> Result<Bytes, IoError> {
        self.data.reader.block(logged).await.ok_or(IoError::Io)
    }

    /// The blocks that a batch writes, if all of them can be read.
    pub(super) async fn writes_of(&mut self, batch: &Batch, payload: &[Logged]) -> Option<Writes> {
        let mut sources = batch.writes.clone();
        sources.sort_by_key(|(_, source)| match source {
            Source::Own(index) => u64::from(*index),
            Source::DataLog(logged) => logged.position.0,
        });
        let mut writes = Writes::new();
        for (place, source) in sources {
            let block = match source {
                Source::Own(index) => self.stripe.reader.block(payload[index as usize]).await,
                Source::DataLog(logged) => self.data.reader.block(logged).await,
            };
            writes.push((place, block?));
        }
        Some(writes)
    }
}
