//! Recovery's two decisions, over every short log and every way in which a column can be torn.

use bytes::Bytes;

use super::plan::{Claims, plan};
use super::reconcile::reconcile;
use crate::array::stripes::{Blocks, Column};
use crate::base::position::{Address, LogPosition, MemberOffset};
use crate::base::{BLOCK, BLOCK64};
use crate::format::frame::{Batch, Logged, Record, Source};
use crate::format::page::Entry;
use crate::format::tests::superblock;
use crate::log::Scan;
use crate::raid::{GeometrySpec, Level, Place, Slot};

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Data,
    Direct,
    Void,
}

fn scan(records: impl IntoIterator<Item = (LogPosition, Record, Vec<Logged>)>) -> Scan {
    let mut scan = Scan::default();
    scan.records.extend(records);
    scan
}

fn logged(position: u64) -> Logged {
    Logged { position: LogPosition(position), crc: 0 }
}

#[test]
fn a_block_is_replayed_if_data_came_last_and_claimed_by_its_last_unsettled_direct_write() {
    let kinds = [Kind::Data, Kind::Direct, Kind::Void].into_iter();
    let choices: Vec<_> =
        kinds.flat_map(|kind| [(kind, 0..1), (kind, 1..2), (kind, 0..2u64)]).collect();
    for (case, landed, settled, freed) in
        (0..9 * 9 * 9).flat_map(|case| (0..32).map(move |it| (case, it / 8, it / 2 % 4, it % 2)))
    {
        let log = [1, 9, 81].map(|digit| choices[case / digit % 9].clone());
        let record = |(frame, (kind, blocks)): (u64, (Kind, std::ops::Range<u64>))| {
            let (address, count) = (Address(blocks.start * BLOCK64), blocks.end - blocks.start);
            let record = match kind {
                Kind::Data => Record::Data { address, blocks: count as u32 },
                Kind::Direct => {
                    Record::Direct { address, crcs: vec![100 + frame as u32; count as usize] }
                }
                Kind::Void => Record::Void { address, length: count * BLOCK64 },
            };
            (LogPosition(frame), record, blocks.map(|block| logged(2 * frame + block)).collect())
        };
        let mut data = scan((0..).zip(log.clone()).map(record));
        data.landed = LogPosition(landed);
        let mut array = superblock().array;
        array.data_log.settled = LogPosition(settled);
        array.extras.freed.extend((freed == 1).then_some((Address::ZERO, Address(BLOCK64))));
        let plan = plan(&array, [Scan::default(), data]);
        assert!(plan.replay.is_sorted_by_key(|(_, logged)| logged.position));
        for block in 0..2 {
            let frames =
                (0..3).filter(|&frame| log[frame as usize].1.contains(&block) && block >= freed);
            let is = |kind| {
                let log = &log;
                move |frame: &u64| log[*frame as usize].0 == kind
            };
            let replayed = frames.clone().next_back().filter(is(Kind::Data));
            let direct = frames.filter(|frame| *frame >= settled).filter(is(Kind::Direct));
            let claimed = direct.clone().rfind(|frame| *frame >= landed);
            let kept = direct.clone().rfind(|frame| *frame < landed);
            let address = Address(block * BLOCK64);
            let found = plan.replay.iter().find(|(at, _)| *at == address).map(|(_, it)| *it);
            assert_eq!(found, replayed.map(|frame| logged(2 * frame + block)));
            assert_eq!(
                plan.landed.get(&address).copied(),
                kept.map(|it| Entry::of(100 + it as u32))
            );
            assert_eq!(
                plan.claims.get(&address).copied(),
                claimed.map(|it| Entry::of(100 + it as u32))
            );
        }
    }
}

#[test]
fn a_batch_is_repeated_unless_its_data_never_reached_the_log() {
    let (before, past) = (Source::DataLog(logged(4)), Source::DataLog(logged(5)));
    for (source, garbled, repeated) in [
        (Source::Own(0), false, true),
        (Source::Own(0), true, true),
        (before, false, true),
        (before, true, true),
        (past, false, false),
        (past, true, true),
    ] {
        let writes = vec![(Place { slot: Slot(0), offset: MemberOffset::ZERO }, source)];
        let batches = [Batch { writes, ..Batch::default() }, Batch::default()];
        let records = batches.map(|batch| (LogPosition::ZERO, Record::Batch(batch), Vec::new()));
        let (stripe, mut data) = (scan(records), Scan::default());
        (data.end, data.garbled) = (LogPosition(5), garbled);
        assert_eq!(
            plan(&superblock().array, [stripe, data]).batches.len(),
            1 + usize::from(repeated)
        );
    }
}

#[test]
fn a_torn_column_becomes_one_whole_version_if_it_can_and_never_gains_bytes_from_nowhere() {
    let stripe = GeometrySpec::new(Level::Raid5, 3, BLOCK64).build().unwrap().stripe_at(0);
    let block = |byte: u8| Bytes::from(vec![byte; BLOCK]);
    let entry = |block: &Bytes| Entry::of(crc32fast::hash(block));
    let (old, new) = ([1, 2, 1 ^ 2].map(block), [4, 8, 4 ^ 8].map(block));
    let torn = |role: usize| Bytes::from([&old[role][..512], &new[role][512..]].concat());
    let entries = old[..2].iter().map(entry).collect();
    let column = Column { stripe: &stripe, base: MemberOffset::ZERO, at: 0, entries };
    for case in 0..256 {
        let (claimed, accept_torn) = (case & 64 != 0, case & 128 != 0);
        let held = |role: usize| {
            [Some(old[role].clone()), Some(new[role].clone()), Some(torn(role)), None]
                [case >> (2 * role) & 3]
                .clone()
        };
        let raw: Blocks = (0..3).map(held).collect();
        let claims: Claims =
            column.addresses().zip(new.iter().map(entry)).filter(|_| claimed).collect();
        let (after, data) = reconcile(&column, &claims, &raw, accept_torn);
        let is_whole = |version: &[Bytes; 3]| {
            (0..3).filter(|&it| raw[it].as_ref() == Some(&version[it])).count() >= 2
        };
        for role in 0..2 {
            let (old_block, new_block) = (Some(old[role].clone()), Some(new[role].clone()));
            let vouched = raw[role] == old_block || (claimed && raw[role] == new_block);
            let expected = match () {
                () if claimed && is_whole(&new) => new_block,
                () if is_whole(&old) => old_block,
                () => raw[role].clone().filter(|_| vouched || accept_torn),
            };
            assert!(data[role] == expected, "role {role} in case {case}");
            assert!(after.entries[role] == expected.as_ref().map_or(column.entries[role], entry));
        }
    }
}
