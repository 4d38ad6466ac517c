//! Recovery after a crash. Each step can itself be cut short and done again.
//!
//! 1. Make the logs' surviving frames durable on every copy.
//! 2. Repeat the unsettled batches in order, and then any trims that the record holds.
//! 3. Reconcile whatever direct writes may have torn.
//! 4. Destage the latest version of each block in the data log.

use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;

use futures_util::future::join_all;

use super::assemble::Assembly;
use super::device_copies::DeviceCopies;
use super::error::{Error, refuse};
use super::members::{Members, Writes};
use super::probe::{Device, PATIENCE};
use super::replicas::Replicas;
use super::resync::Claims;
use super::settle::Kind;
use super::{Array, IoError, NewBlock, Recovery};
use crate::base::task::within;
use crate::base::{BLOCK, BLOCK64};
use crate::format::frame::{Batch, LogId, Logged, Record, Source};
use crate::format::page::Entry;
use crate::format::{ArrayRecord, LogState, Standing};
use crate::journal::{Reader, Ring, Scan};
use crate::raid::Spans;

/// Blocks that are read from the data log, in its order, before they are sorted by address.
const REPLAY_BLOCKS: usize = 8192;

struct Log {
    ring: Rc<Ring>,
    reader: Reader,
    scan: Scan,
}

/// What the logs held at the start.
pub(super) struct Logs {
    stripe: Log,
    data: Log,
}

impl Logs {
    /// Reads both logs, unless the array was stopped cleanly. Nothing is written.
    pub async fn read(
        members: &Rc<Members>,
        assembly: &Assembly,
        force: bool,
    ) -> Result<Self, Error> {
        let record = members.record().clone();
        // What a failed flush drops must be gone before it is read.
        join_all(assembly.recalled.iter().map(|it| within(PATIENCE, it.member.flush()))).await;
        let in_sync = |device: &&Device| {
            record.seat(device.superblock.device).is_some_and(|it| it.standing == Standing::InSync)
        };
        let read = async |medium: Rc<Replicas>, state: LogState, journaled: bool| {
            let id = LogId { array: record.uuid, epoch: state.epoch };
            let journals = assembly.serving.iter().filter(in_sync).chain(&assembly.recalled);
            let mut reader = match journaled {
                true => Reader::new(DeviceCopies::new(members, medium.clone(), journals), id),
                false => Reader::new(medium.clone(), id),
            };
            if !journaled {
                let returning = assembly.returning.iter();
                reader.fall_back_on(DeviceCopies::new(members, medium.clone(), returning));
            }
            let mut scan = if record.clean { Scan::default() } else { reader.scan(&state).await };
            if let Some(first) =
                scan.records.iter().position(|(_, it, _)| !is_possible(it, &record))
            {
                scan.records.truncate(first);
                scan.garbled = true;
            }
            let ring = if record.clean {
                Ring::new(medium, id, 0, 0)
            } else {
                Ring::new(medium, id, state.tail, scan.end)
            };
            Log { ring, reader, scan }
        };
        let [stripe, data] = Replicas::logs(members, &record);
        let logs = Self {
            stripe: read(stripe, record.stripe_log, false).await,
            data: read(data, record.data_log, record.journal_blocks.is_some()).await,
        };
        members.alive()?;
        if (logs.stripe.scan.garbled || logs.data.scan.garbled) && !force {
            return refuse(
                format!(
                    "the log of array {:?} is damaged or unreadable on every device that holds a copy of it",
                    record.name
                ),
                "bring back any missing member, or pass --force to lose the writes from the damage on, flushed ones included",
            );
        }
        Ok(logs)
    }

    pub fn rings(&self) -> [Rc<Ring>; 2] {
        [self.stripe.ring.clone(), self.data.ring.clone()]
    }
}

/// Whether a record stays within the array. One that passed its checksum always should.
fn is_possible(record: &Record, array: &ArrayRecord) -> bool {
    let inside = |start: u64, length: u64| {
        (start | length).is_multiple_of(BLOCK64)
            && start.checked_add(length).is_some_and(|end| end <= array.size)
    };
    match record {
        Record::Data { address, blocks } => inside(*address, u64::from(*blocks) * BLOCK64),
        Record::Direct { address, crcs } => inside(*address, crcs.len() as u64 * BLOCK64),
        Record::Void { address, length } => inside(*address, *length),
        Record::Batch(batch) => {
            let (slots, arena) = (array.slots().count(), array.areas.arena());
            batch.entries.iter().all(|(address, _)| inside(*address, BLOCK64))
                && batch.holes.iter().all(|&(start, end)| start < end && inside(start, end - start))
                && batch.writes.iter().all(|(place, source)| {
                    let owned = !matches!(source, Source::Own(index) if *index >= batch.blocks);
                    owned
                        && place.slot.index() < slots
                        && arena.contains(&place.offset)
                        && place.offset.is_multiple_of(BLOCK64)
                })
        }
    }
}

impl Array {
    pub(super) async fn recover(self: &Rc<Self>, mut logs: Logs) -> Result<(), IoError> {
        let mut report = Recovery::default();
        for log in [&mut logs.stripe, &mut logs.data] {
            report.log_bytes += (log.ring.head() - log.ring.tail()) * BLOCK64;
            report.repaired_log_blocks +=
                log.reader.even_out(&log.scan).await.map_err(|_| IoError::Io)? as u64;
        }
        self.flush_everything().await?;

        let mut claims = self.repeat_batches(&mut logs, &mut report).await?;
        let settled = self.members.record().data_log.settled;
        let mut latest: BTreeMap<u64, Logged> = BTreeMap::new();
        for (frame, record, payload) in std::mem::take(&mut logs.data.scan.records) {
            match record {
                Record::Data { address, .. } => {
                    latest.extend((address..).step_by(BLOCK).zip(payload))
                }
                Record::Void { address, length } => void(&mut latest, address..address + length),
                Record::Direct { address, crcs } => {
                    void(&mut latest, address..address + crcs.len() as u64 * BLOCK64);
                    if frame >= settled {
                        claims.extend(
                            (address..).step_by(BLOCK).zip(crcs.into_iter().map(Entry::of)),
                        );
                    }
                }
                Record::Batch(_) => {}
            }
        }
        let freed = self.members.record().extras.freed.clone();
        let bands: Spans = freed.iter().map(|&(start, end)| start..end).collect();
        for range in bands.runs() {
            void(&mut latest, range.clone());
            void(&mut claims, range.clone());
        }
        self.repeat(Batch { holes: freed, ..Batch::default() }, Writes::new()).await?;
        self.discard_bands(&bands).await;
        self.resync(&claims, &mut report).await?;
        self.settle_fully().await?;
        self.new_epochs(false, |_| ()).await?;

        report.replayed_bytes = latest.len() as u64 * BLOCK64;
        self.replay(latest, &mut logs.data.reader).await?;
        self.settle_fully().await?;
        tracing::info!(array = ?self.name(), ?report, "recovered from an unclean stop");
        self.counters.recovery.set(Some(report));
        Ok(())
    }

    /// Repeats batches, and returns what those that cannot be repeated meant to write.
    async fn repeat_batches(
        self: &Rc<Self>,
        logs: &mut Logs,
        report: &mut Recovery,
    ) -> Result<Claims, IoError> {
        let mut claims = Claims::new();
        for (_, record, payload) in std::mem::take(&mut logs.stripe.scan.records) {
            let Record::Batch(batch) = record else { continue };
            let unlogged = |(_, source): &(_, Source)| matches!(source, Source::DataLog(it) if it.position >= logs.data.scan.end);
            if batch.writes.iter().any(unlogged) && !logs.data.scan.garbled {
                // Its flush never ended, so it has not touched the members. Later ones may have,
                // if the journal failed under it.
                continue;
            }
            match logs.writes_of(&batch, &payload).await {
                Some(writes) => self.repeat(batch, writes).await?,
                None if self.settings.force => claims.extend(batch.entries),
                None => return Err(IoError::Io),
            }
            report.repeated_batches += 1;
        }
        Ok(claims)
    }

    async fn repeat(self: &Rc<Self>, batch: Batch, writes: Writes) -> Result<(), IoError> {
        let blocks: Spans =
            batch.entries.iter().map(|&(address, _)| address..address + BLOCK64).collect();
        let holes: Spans = batch.holes.iter().map(|&(start, end)| start..end).collect();
        let _ticket = self.begin(Kind::Batch, &blocks.union(&holes));
        self.members.write(writes).await?;
        let entries = self.table.entries_to_change(blocks.runs()).await?;
        batch
            .entries
            .into_iter()
            .for_each(|(address, entry)| self.table.set(&entries, address, entry));
        // The crash may have left the new entries on one copy of a page only.
        self.table.rewrite(&entries);
        for hole in holes.runs() {
            self.make_holes(hole.clone()).await?;
        }
        Ok(())
    }

    async fn replay(
        self: &Rc<Self>,
        latest: BTreeMap<u64, Logged>,
        reader: &mut Reader,
    ) -> Result<(), IoError> {
        let mut latest: Vec<(u64, Logged)> = latest.into_iter().collect();
        latest.sort_unstable_by_key(|(_, logged)| logged.position);
        let lock = self.lock_everything().await;
        for part in latest.chunks(REPLAY_BLOCKS) {
            let mut blocks = Vec::new();
            for &(address, logged) in part {
                blocks.push(NewBlock {
                    address,
                    logged,
                    data: reader.block(logged).await.ok_or(IoError::Io)?,
                });
            }
            blocks.sort_unstable_by_key(|block| block.address);
            while !blocks.is_empty() {
                let batch = blocks.drain(..self.batch_limit().min(blocks.len())).collect();
                self.destage(&lock, batch, &|_| None).await?;
            }
        }
        Ok(())
    }
}

impl Logs {
    async fn writes_of(&mut self, batch: &Batch, payload: &[Logged]) -> Option<Writes> {
        let mut sources = batch.writes.clone();
        sources.sort_by_key(|(_, source)| match source {
            Source::Own(index) => u64::from(*index),
            Source::DataLog(logged) => logged.position,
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

fn void<T>(latest: &mut BTreeMap<u64, T>, range: Range<u64>) {
    while let Some((&address, _)) = latest.range(range.clone()).next() {
        latest.remove(&address);
    }
}
