//! Reads that go by fewer than all copies of their checksums, and the copy on a journal.

use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use stripewise::array::{CreateOptions, Settings};
use stripewise::base::{BLOCK, BLOCK64, GIB, KIB, MIB};
use stripewise::cache::{Volume, ZeroOptions};
use stripewise::format::TableCopy;
use stripewise::format::superblock::{SLOT_OFFSETS, SLOT_ROOM, Superblock};
use stripewise::member::sim::Power;
use stripewise::raid::Level;

use crate::rig::*;

/// Past the data area of a rig's members.
const TABLE: u64 = 29 * MIB;

/// Each block of a disk from an offset on.
fn blocks_from(rig: &Rig, disk: usize, start: u64) -> Vec<(u64, Bytes)> {
    let blocks = rig.disk(disk).allocated_blocks().into_iter().filter(|&block| block >= start);
    blocks.map(|block| (block, rig.disk(disk).peek(block, BLOCK))).collect()
}

async fn rewrite(volume: &Rc<Volume>, seed: u64) {
    volume.write(0, noise(seed, BLOCK64), false).await.unwrap();
}

#[test]
fn members_that_lost_both_a_block_and_its_checksum_bring_back_no_old_data() {
    for geometry in [raid5(), geometry(Level::Raid6, 5, 16), geometry(Level::Raid1, 3, 16)] {
        let all = || 0..geometry.members();
        let pairs = all().flat_map(|one| all().map(move |other| [one, other]));
        for stale in pairs.filter(|[one, other]| one == other || geometry.tolerance() > 1) {
            let rig = Rig::new(geometry);
            rig.fill(MIB);
            let old = stale.map(|disk| blocks_from(&rig, disk, rig.data_offset));
            rig.serve(&[], async |volume| rewrite(volume, 1).await);
            for (disk, blocks) in stale.into_iter().zip(old) {
                blocks.iter().for_each(|(at, block)| rig.disk(disk).poke(*at, block));
            }
            assert!(rig.contents(&[], BLOCK64) == noise(1, BLOCK64), "{geometry}, {stale:?}");
        }
    }
}

#[test]
fn a_lost_write_to_the_table_brings_back_no_trimmed_data() {
    let cases = [(48 * KIB, false), (MIB, false), (12 * MIB, false), (48 * KIB, true)];
    for (disk, (trimmed, for_good)) in (0..4).flat_map(|disk| cases.map(|case| (disk, case))) {
        let rig = Rig::new(raid5());
        rig.fill(MIB);
        (0..4).for_each(|index| rig.disk(index).faults().ignores_discards = true);
        rig.serve(&[], async |volume| {
            volume
                .zero(
                    0,
                    trimmed.next_multiple_of(48 * KIB),
                    ZeroOptions { may_trim: true, fua: false },
                )
                .await
                .unwrap();
            if trimmed >= MIB {
                // The region is emptied, and its page is written when it is used again.
                volume.drain().await.unwrap();
                volume.write(2 * MIB, noise(1, BLOCK64), false).await.unwrap();
            }
            rig.disk(disk).faults().stray_write = Some((TABLE..u64::MAX, None));
            rig.disk(disk).faults().dropping = if for_good { TABLE..u64::MAX } else { 0..0 };
        });
        for address in [0, 16 * KIB, 32 * KIB] {
            let found =
                rig.serve(&[], async |volume| read(volume, address, BLOCK64).await.unwrap());
            assert!(found == [0; BLOCK][..], "disk {disk} brings back {address}");
        }
    }
}

fn with_journals(count: usize) -> Rig {
    let options = CreateOptions::new("test", raid5());
    let rig = Rig::on(Power::new(0), 32 * MIB, &vec![17 * GIB; count], &options);
    rig.fill(MIB);
    rig
}

/// Reads the first block on a fresh server, and counts the members' reads for it.
fn first_block(rig: &Rig, absent: &[usize]) -> (Bytes, u64) {
    let reads = || (0..4).map(|index| rig.disk(index).traffic().reads).sum::<u64>();
    rig.serve(absent, async |volume| {
        let before = reads();
        (read(volume, 0, BLOCK64).await.unwrap(), reads() - before)
    })
}

#[test]
fn after_a_rebuild_all_copies_are_read_until_a_scrub_has_compared_them() {
    let rig = Rig::new(raid5());
    let data = rig.fill(MIB).slice(..BLOCK);
    assert_eq!(first_block(&rig, &[]), (data.clone(), 2));
    rig.serve(&[3], async |_| ());
    rig.serve(&[], async |volume| finish_jobs(volume).await);
    assert_eq!(first_block(&rig, &[]), (data.clone(), 4));
    rig.serve(&[], async |volume| scrub(volume).await);
    assert_eq!(first_block(&rig, &[]), (data, 2));
}

#[test]
fn a_scrub_that_waited_for_a_rebuild_counts_as_that_comparison() {
    let rig = Rig::new(raid5());
    let data = rig.fill(MIB).slice(..BLOCK);
    rig.serve(&[3], async |_| ());
    rig.disk(3).faults().write_delay = Duration::from_millis(50);
    rig.serve(&[], async |volume| scrub(volume).await);
    assert_eq!(first_block(&rig, &[]), (data, 2));
}

#[test]
fn a_forced_start_on_a_stale_member_has_all_copies_read() {
    let rig = Rig::new(raid5());
    rig.fill(MIB);
    rig.serve(&[0], async |volume| rewrite(volume, 1).await);
    boot(async {
        let forced = Settings { force: true, ..Settings::default() };
        rig.try_open(&[1], forced, small_cache()).await.unwrap().close().await.unwrap();
    });
    let slots =
        SLOT_OFFSETS.map(|at| Superblock::decode(&rig.disk(2).peek(at, SLOT_ROOM)).unwrap());
    assert!(slots.iter().all(|it| !it.array.extras.table_confirmed));
}

#[test]
fn a_journals_copy_is_filled_again_by_reads_and_by_a_scrub() {
    for scrubs in [false, true] {
        let rig = with_journals(1);
        let (data, reads) = first_block(&rig, &[]);
        assert_eq!(reads, 1);
        rig.disk(4).poke(TableCopy::OFFSET, b"rot");
        match scrubs {
            true => assert_eq!(rig.serve(&[], async |volume| scrub(volume).await), (0, 0, 0)),
            false => assert_eq!(first_block(&rig, &[]), (data.clone(), 4)),
        }
        assert_eq!(first_block(&rig, &[]), (data, 1));
    }
}

#[test]
fn a_journal_that_missed_a_trim_brings_back_nothing() {
    for how in ["away", "removed", "lost write"] {
        let rig = with_journals(if how == "away" { 2 } else { 1 });
        (0..4).for_each(|index| rig.disk(index).faults().ignores_discards = true);
        rig.serve(if how == "away" { &[4] } else { &[] }, async |volume| {
            match how {
                "removed" => volume.array().remove("disk4").await.unwrap(),
                _ => rig.disk(4).faults().stray_write = Some((TableCopy::OFFSET..u64::MAX, None)),
            }
            volume.zero(0, 48 * KIB, ZeroOptions { may_trim: true, fua: false }).await.unwrap();
            if how == "removed" {
                volume.drain().await.unwrap();
                volume.array().add_journal(rig.disk(4).open(), true).await.unwrap();
            }
        });
        rig.disk(4).faults().stray_write = None;
        rig.serve(&[], async |_| ());
        assert!(first_block(&rig, &[5]).0 == [0; BLOCK][..], "{how}");
    }
}
