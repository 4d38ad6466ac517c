//! What the logs' records call for. No I/O.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::base::BLOCK64;
use crate::base::position::{Address, LogPosition};
use crate::format::ArrayRecord;
use crate::format::frame::{Batch, Logged, Record, Source};
use crate::format::page::Entry;
use crate::log::Scan;
use crate::raid::Spans;

/// What the log says that blocks were being given.
pub type Claims = BTreeMap<Address, Entry>;

/// The steps, in the order in which they are taken.
pub struct Plan {
    /// To be repeated in order, each with the blocks that it carries.
    pub batches: Vec<(Batch, Vec<Logged>)>,
    /// The blocks of batches whose data went with a journal. An earlier recovery may have had that
    /// data, and been cut short while it repeated them.
    pub unrepeatable: Spans<Address>,
    /// Bands that were trimmed while the logs had no space.
    pub freed: Spans<Address>,
    /// The direct writes that a flush made durable.
    pub landed: Claims,
    /// Those that may be torn.
    pub claims: Claims,
    /// The latest version of each block in the data log, in the log's order.
    pub replay: Vec<(Address, Logged)>,
}

pub fn plan(array: &ArrayRecord, [stripe, data]: [Scan; 2]) -> Plan {
    let unlogged = |(_, source): &(_, Source)| matches!(source, Source::DataLog(it) if it.position >= data.end);
    let batches = stripe.records.into_iter().filter_map(|(_, record, payload)| match record {
        Record::Batch(batch) => Some((batch, payload)),
        _ => None,
    });
    // A batch whose flush never ended has not touched the members. Later ones may have, if the
    // journal failed under it.
    let (batches, skipped): (Vec<_>, Vec<_>) =
        batches.partition(|(batch, _)| data.garbled || !batch.writes.iter().any(unlogged));
    let skipped = skipped.iter().filter(|_| array.journal_is_lost());
    let unrepeatable = skipped.flat_map(|(it, _)| &it.entries).map(|(at, _)| at.block()).collect();
    let (mut claims, mut latest) = (Claims::new(), BTreeMap::new());
    // Settles that went on without the journal may have stored later work over what it records.
    let landed_to = if array.journal_is_lost() { LogPosition::ZERO } else { data.landed };
    let mut landed = Claims::new();
    for (frame, record, payload) in data.records {
        match record {
            Record::Data { address, .. } => latest.extend(address.onward().zip(payload)),
            Record::Void { address, length } => void(&mut latest, address..address + length),
            Record::Direct { address, crcs } => {
                void(&mut latest, address..address + crcs.len() as u64 * BLOCK64);
                if frame >= array.data_log.settled {
                    let claims = if frame < landed_to { &mut landed } else { &mut claims };
                    claims.extend(address.onward().zip(crcs.into_iter().map(Entry::of)));
                }
            }
            Record::Batch(_) => {}
        }
    }
    let freed: Spans<_> = array.extras.freed.iter().map(|&(start, end)| start..end).collect();
    for range in freed.runs() {
        void(&mut latest, range.clone());
        void(&mut claims, range.clone());
        void(&mut landed, range.clone());
    }
    let mut replay: Vec<_> = latest.into_iter().collect();
    replay.sort_unstable_by_key(|(_, logged)| logged.position);
    Plan { batches, unrepeatable, freed, landed, claims, replay }
}

fn void<T>(blocks: &mut BTreeMap<Address, T>, range: Range<Address>) {
    while let Some((&address, _)) = blocks.range(range.clone()).next() {
        blocks.remove(&address);
    }
}

/// Whether a record stays within the array. One that passed its checksum always should.
pub fn is_possible(record: &Record, array: &ArrayRecord) -> bool {
    let inside = |Address(start): Address, length: u64| {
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
                    !matches!(source, Source::Own(index) if *index >= batch.blocks)
                        && place.slot.index() < slots
                        && arena.contains(&place.offset.0)
                        && place.offset.0.is_multiple_of(BLOCK64)
                })
        }
    }
}
