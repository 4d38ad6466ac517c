//! Starts whose first flush fails, and drops what a killed server left in the devices' caches.

use std::time::Duration;

use stripewise::array::{CreateOptions, Settings};
use stripewise::base::{BLOCK, BLOCK64, KIB, MIB};
use stripewise::format::superblock::{SLOT_OFFSETS, SLOT_ROOM, Superblock};
use stripewise::member::sim::{Faults, SimDisk};
use tokio::time::Instant;

use crate::rig::*;

/// Has every device's next flush drop its cache, and go on showing it.
fn fail_flushes(rig: &Rig) {
    for disk in rig.disks.borrow().iter() {
        *disk.faults() = Faults { failing_flush: true, shows_dropped: true, ..Faults::default() };
    }
}

/// Starts the array, and kills it after so many operations. Says whether that cut the start short.
fn start_and_kill(rig: &Rig, operations: u64) -> bool {
    rig.power.cut_after(operations);
    let cut = rig.until_cut(async { drop(rig.open().await) });
    rig.disks.borrow().iter().for_each(|disk| *disk.faults() = Faults::default());
    cut
}

#[test]
fn members_that_fail_the_first_flush_of_a_start_cost_no_block() {
    for seed in 0..40 {
        let (rig, power_cut) = (Rig::seeded(seed, raid5()), seed % 2 == 0);
        rig.fill(MIB);
        boot(async { rig.open().await.write(0, noise(1, 960 * KIB), false).await.unwrap() });
        if power_cut {
            rig.power.lose_caches();
        }
        for disk in (0..if power_cut { 1 + seed % 3 } else { 1 }).map(|it| rig.disk(it as usize)) {
            disk.faults().failing_flush = true;
            disk.faults().shows_dropped = seed % 4 == 1;
        }
        let data = rig.serve(&[], async |volume| read(volume, 0, MIB).await.unwrap());
        assert!(power_cut || data.starts_with(&noise(1, 960 * KIB)), "seed {seed}");
        rig.power.lose_caches();
        assert!(rig.contents(&[1], MIB) == data, "seed {seed}");
        assert_eq!(rig.serve(&[], async |volume| scrub(volume).await), (0, 0, 0), "seed {seed}");
    }
}

#[test]
fn a_batch_is_not_repeated_from_frames_that_a_power_cut_would_take() {
    // Disk 4 is a journal, where there is one. In the last case it takes no writes either.
    for (journals, worn_out) in [(0, false), (1, false), (1, true)] {
        for killed_after in 1..5 {
            at_every_cut(|operations| {
                let options = CreateOptions::new("test", raid5());
                let rig = Rig::with(operations, 32 * MIB, journals, &options);
                let (old, new) = (rig.fill(48 * KIB), noise(1, BLOCK64));
                assert!(rig.until_cut(async {
                    let volume = rig.open().await;
                    volume.write(0, new.clone(), false).await.unwrap();
                    rig.power.cut_after(killed_after);
                    volume.drain().await.unwrap();
                }));
                fail_flushes(&rig);
                if worn_out {
                    rig.disk(4).faults().failing_writes = true;
                }
                let cut = start_and_kill(&rig, operations);
                rig.power.lose_caches();
                start_and_kill(&rig, u64::MAX);
                let found = rig.contents(&[1], 48 * KIB);
                assert!(found[BLOCK..] == old[BLOCK..], "{journals}, {killed_after}, {operations}");
                cut
            });
        }
    }
}

#[test]
fn what_one_start_saw_dropped_the_next_does_not_take_for_durable() {
    at_every_cut(|operations| {
        let (rig, new) = (Rig::new(raid5()), noise(1, 96 * KIB));
        rig.fill(96 * KIB);
        boot(async { rig.open().await.write(0, new.clone(), false).await.unwrap() });
        fail_flushes(&rig);
        let cut = start_and_kill(&rig, operations);
        rig.serve(&[], async |volume| volume.flush().await.unwrap());
        rig.power.lose_caches();
        assert!(rig.contents(&[], 96 * KIB) == new, "{operations}");
        cut
    });
}

#[test]
fn a_superblock_is_durable_before_the_other_is_overwritten() {
    let generations = |disk: &SimDisk| {
        SLOT_OFFSETS
            .map(|at| Some(Superblock::decode(&disk.peek(at, SLOT_ROOM)).ok()?.array.generation))
    };
    for killed_after in 0..24 {
        for operations in 4..24 {
            let rig = Rig::seeded(operations, raid5());
            start_and_kill(&rig, killed_after);
            let seen = generations(&rig.disk(0));
            fail_flushes(&rig);
            start_and_kill(&rig, operations);
            let is_overwritten = generations(&rig.disk(0)) != seen;
            rig.power.lose_caches();
            let newest = |slots: [Option<u64>; 2]| slots.into_iter().max();
            let is_kept = newest(generations(&rig.disk(0))) >= newest(seen);
            assert!(is_kept || !is_overwritten, "{killed_after}, {operations}");
        }
    }
}

#[test]
fn a_member_whose_flushes_are_slow_to_fail_holds_a_start_up_for_two_timeouts() {
    let rig = Rig::new(raid5());
    boot(async {
        let (disk, started) = (rig.disk(0), Instant::now());
        disk.faults().service_time = Duration::from_secs(5);
        let keep_failing = async {
            loop {
                disk.faults().failing_flush = true;
                sleep_ms(100).await;
            }
        };
        tokio::select! {
            _ = rig.open() => {}
            () = keep_failing => {}
        }
        // The rest is the time that its reads take.
        assert!(started.elapsed() < 8 * Settings::default().member_timeout);
    });
}

#[test]
fn what_a_start_shows_of_a_torn_write_stays_even_with_no_redundancy_and_no_checksums() {
    at_every_cut(|operations| {
        let rig = Rig::without_checksums(geometry(stripewise::raid::Level::Raid0, 2, 16));
        rig.fill(MIB);
        let cut = rig.until_cut(async {
            let volume = rig.open().await;
            rig.power.cut_after(operations);
            volume.write(0, noise(1, MIB), false).await.unwrap();
        });
        for disk in rig.disks.borrow().iter() {
            let mut faults = disk.faults();
            (faults.failing_flush, faults.shows_dropped) = (true, true);
        }
        let (disk, offset) = rig.place(0, None);
        disk.faults().weak.insert(offset, 1);
        let shown = rig.serve(&[], async |volume| read(volume, 0, MIB).await.unwrap());
        rig.power.lose_caches();
        assert!(rig.contents(&[], MIB) == shown, "{operations}");
        cut
    });
}
