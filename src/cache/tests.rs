//! The choice of when to destage, and of what.

use std::time::Duration;

use bytes::Bytes;
use tokio::time::Instant;

use super::dirty::{Dirty, Wanted};
use super::policy::{Decision, Situation, decide, scattered_limit};
use super::settings::{CacheMode, CacheSettings};
use crate::array::{LogState, LogUse, NewBlock};
use crate::base::BLOCK64;
use crate::base::position::{Address, LogPosition};
use crate::format::frame::Logged;
use crate::raid::{GeometrySpec, Level};

/// One young block, the oldest in a log that is a quarter full.
fn calm() -> Situation {
    let (now, first) = (Instant::now() + Duration::from_secs(100), LogPosition(10_000));
    let log = LogUse {
        state: LogState::Open,
        capacity: 1600,
        tail: first,
        head: first + 400,
        first_held: Some(first),
        wanted_before: LogPosition::ZERO,
    };
    let (settings, oldest) = (CacheSettings::default(), Some((first, now)));
    Situation {
        now,
        settings,
        log,
        dirty: 1,
        waiting: 1,
        oldest,
        awaited: 0,
        running: 0,
        latest: None,
        reading: false,
    }
}

fn fill(situation: &mut Situation, blocks: usize) {
    (situation.dirty, situation.waiting) = (blocks, blocks);
}

#[test]
fn the_strongest_reason_decides_how_many_batches_run_at_once() {
    type Reason = (fn(&mut Situation), usize);
    let reasons: [Reason; 9] = [
        (|it| fill(it, it.settings.marks().0 + 1), 1),
        (|it| it.now += it.settings.max_age, 1),
        (|it| it.log.head = it.log.head.max(it.log.tail + 1201), 1),
        (|it| it.log.head = it.log.tail + 1401, 4),
        (|it| fill(it, it.settings.marks().1), 4),
        (|it| it.awaited = it.settings.blocks(), 4),
        (|it| it.log.wanted_before = it.log.head, 4),
        (|it| it.log.state = LogState::WindingDown, 4),
        (|it| it.settings.mode = CacheMode::WriteThrough, 4),
    ];
    for (case, running) in (0..1 << reasons.len()).flat_map(|case| (0..5).map(move |it| (case, it)))
    {
        let mut situation = Situation { running, ..calm() };
        let given = reasons.iter().enumerate().filter(|(bit, _)| case >> bit & 1 == 1);
        let at_once = given.map(|(_, (give, at_once))| (give(&mut situation), *at_once).1).max();
        let starts = matches!(decide(&situation), Decision::Start(_));
        assert_eq!(starts, running < at_once.unwrap_or(0), "{case:b} with {running} running");
        assert_eq!(decide(&Situation { oldest: None, ..situation }), Decision::Wait(None));
    }
}

#[test]
fn rests_shrink_from_the_low_mark_to_the_high_and_give_way_to_reads() {
    let (calm, ms) = (calm(), Duration::from_millis);
    let (low, high) = calm.settings.marks();
    for (dirty, reading, rest) in [
        (low, false, ms(30_000)),
        (low + 1, false, ms(500)),
        (low + (high - low) / 4, false, ms(300)),
        (low + (high - low) / 2, false, ms(100)),
        (low + (high - low) / 2, true, ms(110)),
        (high, true, ms(0)),
    ] {
        let latest = Some((calm.now, ms(100)));
        let found = match decide(&Situation { dirty, waiting: dirty, latest, reading, ..calm }) {
            Decision::Wait(until) => until.unwrap() - calm.now,
            Decision::Start(_) => Duration::ZERO,
        };
        assert!(found.abs_diff(rest) < ms(1), "{found:?} with {dirty} dirty");
    }
}

fn write(dirty: &mut Dirty, position: u64, block: u64) -> bool {
    let logged = Logged { position: LogPosition(position), crc: 0 };
    let block = NewBlock { address: Address(block * BLOCK64), data: Bytes::new(), logged };
    dirty.insert((block, Default::default()), Instant::now())
}

/// Groups of four blocks, after writes to these blocks in turn.
fn after(writes: &[u64]) -> Dirty {
    let mut dirty = Dirty::new(&GeometrySpec::new(Level::Raid5, 5, BLOCK64).build().unwrap());
    (0..).zip(writes).for_each(|(position, block)| _ = write(&mut dirty, position, *block));
    dirty
}

fn wanted(excess: usize, logged_before: u64, aging: u64) -> Wanted {
    let (logged_before, aging) = (LogPosition(logged_before), LogPosition(aging));
    Wanted { logged_before, dirtied_before: None, excess, aging }
}

#[test]
fn whole_groups_go_first_and_a_sweep_passes_once_over_those_written_again() {
    let cases: [(&[u64], Wanted, usize, &[u64]); 8] = [
        (&[8, 0, 4], wanted(0, 0, 0), 9, &[]),
        (&[8, 0, 4], wanted(2, 0, 0), 9, &[0, 4]),
        (&[8, 0, 4], wanted(3, 0, 0), 2, &[0, 4]),
        (&[8, 0, 4], wanted(0, 1, 0), 9, &[8]),
        (&[0, 4, 5, 6, 7], wanted(1, 0, 0), 9, &[4, 5, 6, 7]),
        (&[0, 0, 4], wanted(1, 0, 0), 9, &[4]),
        (&[0, 0, 4], wanted(1, 0, 1), 9, &[0]),
        (&[0, 0], wanted(1, 0, 0), 9, &[0]),
    ];
    for (writes, wanted, limit, expected) in cases {
        let mut dirty = after(writes);
        let held =
            dirty.take(&wanted, limit, limit).map_or(Vec::new(), |it| dirty.blocks_of(&it, limit));
        let blocks: Vec<_> = held.iter().map(|(block, _)| block.address.0 / BLOCK64).collect();
        assert_eq!(blocks, expected, "{writes:?} {wanted:?}");
    }
}

#[test]
fn a_batch_on_quick_members_has_few_scattered_blocks_but_any_whole_groups() {
    let mut dirty = after(&[0, 8, 12, 4, 5, 6, 7]);
    let taken = dirty.take(&wanted(9, 0, 0), 9, 2).unwrap();
    assert_eq!(dirty.blocks_of(&taken, 9).len(), 4 + 2);
    let [quick, slow] = [100, 900].map(|micros| Some(Duration::from_micros(micros)));
    let cases = [(None, false), (quick, false), (slow, false), (quick, true), (None, true)];
    let is_short = cases.map(|(time, rotational)| scattered_limit(time, rotational) < usize::MAX);
    assert_eq!(is_short, [true, true, false, false, false]);
}

#[test]
fn a_block_that_is_written_again_during_its_batch_stays_dirty() {
    let mut dirty = after(&[0, 2]);
    let taken = dirty.take(&wanted(2, 0, 0), 9, 9).unwrap();
    let held = dirty.blocks_of(&taken, 9);
    assert!(write(&mut dirty, 7, 2) && dirty.oldest().is_none());
    dirty.finish(taken, &held, Instant::now());
    assert_eq!((dirty.len(), dirty.oldest().map(|it| it.0)), (1, Some(LogPosition(7))));
}
