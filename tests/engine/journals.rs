//! The data log on devices of its own, and what happens when they fail.

use std::time::Duration;

use stripewise::array::{Added, CreateOptions, MemberState, Settings};
use stripewise::base::{BLOCK64, GIB, MIB};
use stripewise::format::HEAD;
use stripewise::format::page::REGION;
use stripewise::member::sim::Power;
use stripewise::raid::Level;

use crate::rig::*;

const DELAY: Duration = Duration::from_millis(10);

/// Disk 4 is its journal.
fn journaled() -> Rig {
    Rig::with(0, 32 * MIB, 1, &CreateOptions::new("test", raid5()))
}

#[test]
fn the_log_moves_to_the_members_when_its_journal_fails_and_back_to_a_new_one() {
    let rig = journaled();
    let write = async |volume: &std::rc::Rc<stripewise::cache::Volume>, block: u64| {
        volume.write(block * BLOCK64, noise(block, BLOCK64), true).await.unwrap();
        rig.find_in_logs(&noise(block, BLOCK64))
            .into_iter()
            .map(|(disk, _)| disk)
            .collect::<Vec<_>>()
    };
    boot(async {
        let volume = rig.open().await;
        assert_eq!(write(&volume, 0).await, [4]);
        rig.disk(4).faults().vanished = true;
        write(&volume, 1).await;
        assert_eq!(write(&volume, 2).await.len(), 2);
    });
    boot(async {
        let volume = rig.open_with(&[4], small_cache()).await;
        assert_eq!(
            volume.array().add_journal(rig.new_disk().open(), false).await,
            Ok(Added::Journal)
        );
        assert_eq!(write(&volume, 3).await, [5]);
    });
    assert!(
        rig.contents(&[4], 4 * BLOCK64)
            == (0..4).map(|block| noise(block, BLOCK64)).collect::<Vec<_>>().concat()
    );
}

#[test]
fn an_absent_stale_or_foreign_journal_matters_only_after_a_crash() {
    // Disk 4 is the journal, 5 an old copy of it, and 6 another array's.
    for absent in [&[4, 5, 6][..], &[4, 6], &[4, 5]] {
        let rig = journaled();
        let others = [rig.disk(4).duplicate("stale"), journaled().disk(4).duplicate("foreign")];
        let data = rig.fill(MIB);
        rig.disks.borrow_mut().extend(others);
        assert!(rig.contents(absent, MIB) == data);
        boot(async {
            rig.open_with(&[5, 6], small_cache())
                .await
                .write(MIB, noise(1, BLOCK64), true)
                .await
                .unwrap()
        });
        let refusal = rig.refusal(absent);
        assert!(
            refusal.contains("journal (disk4) is missing or stale") && refusal.contains("scrub")
        );
        assert!(rig.contents(&[0, 5, 6], MIB + BLOCK64)[1 << 20..] == noise(1, BLOCK64));
        boot(async {
            let volume = rig
                .try_open(absent, Settings { force: true, ..Settings::default() }, small_cache())
                .await
                .unwrap();
            assert!(read(&volume, 0, MIB).await.unwrap() == data);
            assert_eq!(scrub(&volume).await, (0, 0, 0));
        });
    }
}

#[test]
fn a_journal_that_drops_out_and_returns_after_a_crash_loses_nothing() {
    at_every_cut(|operations| {
        let (rig, small, large) = (journaled(), noise(1, 3 * BLOCK64), noise(2, 48 << 10));
        let mut acknowledged = false;
        let cut = rig.until_cut(async {
            let volume = rig.open().await;
            volume.write(0, noise(0, BLOCK64), true).await.unwrap();
            volume.drain().await.unwrap();
            volume.write(MIB, small.clone(), true).await.unwrap();
            rig.disk(4).faults().vanished = true;
            rig.power.cut_after(operations);
            volume.write(0, large.clone(), false).await.unwrap();
            acknowledged = true;
        });
        rig.disk(4).faults().vanished = false;
        let found = rig.serve(&[], async |volume| read(volume, 0, 2 * MIB).await.unwrap());
        assert!(
            found[1 << 20..].starts_with(&small) && (!acknowledged || found.starts_with(&large))
        );
        cut
    });
}

#[test]
fn a_journal_whose_flush_fails_under_a_batch_leaves_no_write_hole() {
    at_every_cut(|operations| {
        let (rig, new) = (journaled(), noise(1, BLOCK64));
        let old = rig.fill(48 << 10);
        let cut = rig.until_cut(async {
            let volume = rig.open().await;
            volume.write(0, new.clone(), false).await.unwrap();
            rig.disk(4).faults().failing_flush = true;
            rig.power.cut_after(operations);
            volume.drain().await.unwrap();
        });
        rig.disk(4).faults().failing_flush = false;
        for absent in [&[][..], &[0], &[1], &[2], &[3]] {
            let found = rig.contents(absent, 48 << 10);
            assert!(found == old || found == [&new[..], &old[new.len()..]].concat());
        }
        cut
    });
}

#[test]
fn a_journal_that_drops_a_record_leaves_no_write_hole_across_regions() {
    // A band straddles the regions 959 and 960, whose marks lie in different sectors of the map.
    let (band, border) = (7 * 4 * BLOCK64, 960 * REGION);
    let options = CreateOptions::new("test", geometry(Level::Raid5, 8, 16));
    let mut seed = 0;
    at_every_cut(|operations| {
        (0..12).fold(false, |any, round| {
            seed += 1;
            let rig = Rig::on(Power::new(seed), GIB, &[32 * MIB], &options);
            let cut = rig.until_cut(async {
                let volume = rig.open().await;
                if round % 3 == 0 {
                    volume.write(border - MIB, noise(1, BLOCK64), false).await.unwrap();
                    volume.drain().await.unwrap();
                }
                volume.write(border / band * band, noise(2, band), false).await.unwrap();
                rig.disk(8).faults().vanished = true;
                rig.power.cut_after(operations);
                volume.drain().await.unwrap();
            });
            rig.power.lose_caches();
            rig.disk(8).faults().vanished = false;
            rig.serve(&[], async |volume| {
                assert_eq!(scrub(volume).await, (0, 0, 0), "seed {seed}")
            });
            any || cut
        })
    });
}

#[test]
fn raid0_does_not_write_directly_once_its_journal_has_lost_the_checksums() {
    at_every_cut(|operations| {
        let options = CreateOptions::new("test", geometry(Level::Raid0, 2, 16));
        let rig = Rig::with(0, 32 * MIB, 1, &options);
        rig.fill(64 << 10);
        let cut = rig.until_cut(async {
            let volume = rig.open().await;
            rig.disk(2).faults().failing_flush = true;
            rig.power.cut_after(operations);
            volume.write(0, noise(1, 64 << 10), false).await.unwrap();
        });
        rig.disk(2).faults().failing_flush = false;
        rig.contents(&[], 64 << 10);
        cut
    });
}

#[test]
fn a_journal_that_dropped_out_is_replayed_however_often_recovery_is_cut_short() {
    for read_only in [false, true] {
        at_every_cut(|operations| {
            let (rig, data) = (journaled(), noise(1, BLOCK64));
            boot(async {
                let volume = rig.open().await;
                volume.write(0, data.clone(), true).await.unwrap();
                // Destaging is then still under way at the crash.
                (0..4).for_each(|disk| rig.disk(disk).faults().write_delay = DELAY);
                volume.array().fail("disk4").await.unwrap();
            });
            rig.disk(4).faults().failing_writes = read_only;
            rig.power.restore();
            rig.power.cut_after(operations);
            let cut = rig.until_cut(async { drop(rig.open().await) });
            assert!(rig.contents(&[], BLOCK64) == data);
            cut
        });
    }
}

#[test]
fn a_journal_that_is_added_back_at_once_keeps_what_is_not_yet_destaged() {
    for way in ["add", "add --journal", "replace"] {
        at_every_cut(|operations| {
            let (rig, data) = (journaled(), noise(1, BLOCK64));
            rig.fill(48 << 10);
            let cut = rig.until_cut(async {
                let volume = rig.open().await;
                volume.write(0, data.clone(), true).await.unwrap();
                (0..4).for_each(|disk| rig.disk(disk).faults().read_delay = DELAY);
                volume.array().fail("disk4").await.unwrap();
                rig.power.cut_after(operations);
                let (array, device) = (volume.array(), rig.disk(4).open());
                match way {
                    "add" => assert_eq!(array.add(device, false).await, Ok(Added::Journal)),
                    "replace" => array.replace("disk0", device, Default::default()).await.unwrap(),
                    _ => assert_eq!(array.add_journal(device, false).await, Ok(Added::Journal)),
                }
            });
            assert!(rig.contents(&[], BLOCK64) == data);
            cut
        });
    }
}

#[test]
fn a_journal_that_has_become_read_only_is_still_replayed() {
    let (rig, data) = (journaled(), noise(1, MIB));
    boot(async { rig.open().await.write(0, data.clone(), true).await.unwrap() });
    rig.disk(4).faults().failing_writes = true;
    rig.serve(&[], async |volume| {
        assert_eq!(volume.status().array.journals[0].state, MemberState::Failed)
    });
    assert!(rig.contents(&[4], MIB) == data);
}

#[test]
fn a_log_that_cannot_be_read_is_not_taken_to_end_there() {
    let (rig, data) = (journaled(), noise(1, BLOCK64));
    boot(async { rig.open().await.write(0, data.clone(), true).await.unwrap() });
    rig.disk(4).faults().unreadable.extend((HEAD + BLOCK64..2 * HEAD).step_by(4096));
    assert!(rig.refusal(&[]).contains("log"));
    rig.disk(4).faults().unreadable.clear();
    assert!(rig.contents(&[], BLOCK64) == data);
}

#[test]
fn a_journal_that_fails_at_any_point_of_a_start_does_not_stop_it() {
    for milliseconds in 0..80 {
        let rig = journaled();
        rig.power.set_jitter(true);
        boot(async {
            let fail = async {
                sleep_ms(milliseconds).await;
                rig.disk(4).faults().failing_writes = true;
            };
            let (volume, ()) = tokio::join!(rig.open(), fail);
            volume.write(0, noise(1, BLOCK64), true).await.unwrap();
        });
        assert!(rig.contents(&[4], BLOCK64) == noise(1, BLOCK64));
    }
}

#[test]
fn a_smaller_second_journal_joins_under_load_and_both_can_leave_without_an_alarm() {
    let rig = journaled();
    rig.power.set_jitter(true);
    rig.serve(&[], async |volume| {
        let (array, mut events) = (volume.array(), volume.array().events());
        let write = async |count: u64| {
            for seed in 0..count {
                volume.write(0, noise(seed, 100 * BLOCK64), true).await.unwrap();
            }
        };
        write(20).await;
        let (added, ()) =
            tokio::join!(array.add_journal(rig.new_disk_of(6 * MIB).open(), false), write(20));
        assert_eq!(added, Ok(Added::Journal));
        assert!(array.status().journals.iter().all(|it| it.state == MemberState::Active));
        for journal in ["disk4", "disk5"] {
            array.remove(journal).await.unwrap();
        }
        write(1).await;
        sleep_ms(1000).await;
        assert!(
            std::iter::from_fn(|| events.try_recv().ok()).all(|event| !event.kind.is_failure())
        );
    });
}

#[test]
fn recovery_acts_on_nothing_that_the_journal_then_fails_to_flush() {
    // Recovery keeps all that it has read of the small one, and reads the large one again.
    for (journal_size, killed_after) in
        [5 * MIB, 32 * MIB].into_iter().flat_map(|size| (1..4).map(move |count| (size, count)))
    {
        at_every_cut(|operations| {
            let (rig, new) = (Rig::new(raid5()), noise(1, BLOCK64));
            let old = rig.fill(48 << 10);
            assert!(rig.until_cut(async {
                let volume = rig.open().await;
                let journal = rig.new_disk_of(journal_size).open();
                volume.array().add_journal(journal, false).await.unwrap();
                volume.write(0, new.clone(), false).await.unwrap();
                rig.power.cut_after(killed_after);
                volume.drain().await.unwrap();
            }));
            rig.disk(4).faults().failing_flush = true;
            rig.disk(4).faults().failing_writes = true;
            rig.power.cut_after(operations);
            let cut = rig.until_cut(async {
                let volume = rig.open().await;
                assert_eq!(volume.status().array.journals[0].state, MemberState::Failed);
            });
            *rig.disk(4).faults() = Default::default();
            let found = rig.contents(&[], 48 << 10);
            assert!(found == old || found == [&new[..], &old[new.len()..]].concat());
            cut
        });
    }
}

#[test]
fn two_journals_that_are_added_at_once_both_serve() {
    let rig = Rig::new(raid5());
    rig.serve(&[], async |volume| {
        let (array, [slow, quick]) = (volume.array(), [rig.new_disk(), rig.new_disk()]);
        slow.faults().write_delay = 10 * DELAY;
        let added = tokio::join!(
            array.add_journal(slow.open(), false),
            array.add_journal(quick.open(), false)
        );
        assert_eq!(added, (Ok(Added::Journal), Ok(Added::Journal)));
        let states: Vec<_> = array.status().journals.iter().map(|it| it.state).collect();
        assert_eq!(states, [MemberState::Active; 2]);
    });
}

#[test]
fn writers_that_waited_for_a_lost_journal_fit_their_records_to_the_smaller_log() {
    let rig = journaled();
    rig.serve(&[], async |volume| {
        volume.write(0, noise(0, BLOCK64), true).await.unwrap();
        (0..4).for_each(|disk| rig.disk(disk).faults().write_delay = DELAY);
        volume.array().fail("disk4").await.unwrap();
        let started = tokio::time::Instant::now();
        let writes = (1..9).map(|at| volume.write(2 * at * MIB, noise(at, MIB), true));
        futures_util::future::try_join_all(writes).await.unwrap();
        assert!(started.elapsed() < Duration::from_secs(5), "{:?}", started.elapsed());
    });
}

#[test]
fn forcing_a_start_without_the_journal_takes_in_no_member_that_was_wiped() {
    let rig = journaled();
    let data = rig.fill(MIB);
    boot(async { drop(rig.open().await) });
    rig.disk(0).poke(0, &vec![0; HEAD as usize]);
    let before = rig.disk(0).traffic().writes;
    boot(async {
        let forced = Settings { force: true, ..Settings::default() };
        let volume = rig.try_open(&[4], forced, small_cache()).await.unwrap();
        assert!(read(&volume, 0, MIB).await.unwrap() == data);
    });
    assert_eq!(rig.disk(0).traffic().writes, before);
}

#[test]
fn a_journal_that_left_and_was_put_to_another_use_is_not_written_to() {
    at_every_cut(|operations| {
        let rig = Rig::with(operations, 32 * MIB, 1, &CreateOptions::new("test", raid5()));
        let cut = rig.until_cut(async {
            let volume = rig.open().await;
            volume.write(0, noise(1, BLOCK64), true).await.unwrap();
            rig.disk(4).faults().failing_writes = true;
            rig.power.cut_after(operations);
            volume.write(BLOCK64, noise(2, BLOCK64), true).await.unwrap();
        });
        rig.disk(4).faults().failing_writes = false;
        let has_left = crate::crash::newest_record(&rig.disks.borrow()).journal_is_lost();
        if has_left {
            rig.disk(4).poke(0, &[7; 512]);
            let before = rig.disk(4).traffic().writes;
            assert!(rig.contents(&[], BLOCK64) == noise(1, BLOCK64), "{operations}");
            assert_eq!(rig.disk(4).traffic().writes, before, "{operations}");
        }
        cut
    });
}

#[test]
fn a_journal_that_was_put_to_another_use_does_not_stand_in_for_its_absent_mirror() {
    for mirror_is_current in [true, false] {
        let rig = Rig::with(0, 32 * MIB, 2, &CreateOptions::new("test", raid5()));
        boot(async {
            let volume = rig.open().await;
            if !mirror_is_current {
                volume.array().fail("disk5").await.unwrap();
            }
            volume.write(0, noise(1, BLOCK64), true).await.unwrap();
        });
        rig.disk(4).poke(0, &[7; 512]);
        if mirror_is_current {
            assert!(rig.refusal(&[5]).contains("its mirror is missing"));
        } else {
            assert!(rig.contents(&[5], BLOCK64) == noise(1, BLOCK64));
        }
    }
}

#[test]
fn journals_that_no_longer_hold_the_log_hold_up_no_recovery() {
    let rig = Rig::with(0, 32 * MIB, 2, &CreateOptions::new("test", raid5()));
    rig.disk(4).poke(510, &[0x55, 0xaa]);
    boot(async {
        let volume = rig.open_with(&[5], small_cache()).await;
        volume.write(0, noise(1, BLOCK64), true).await.unwrap();
    });
    assert!(rig.contents(&[5], BLOCK64) == noise(1, BLOCK64));
}
