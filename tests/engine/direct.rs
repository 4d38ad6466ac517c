//! Direct writes: what a flush makes of them, and those into holes of an array that lacks a member.

use std::time::Duration;

use futures_util::future::join_all;
use stripewise::array::Settings;
use stripewise::base::{BLOCK, BLOCK64, KIB, MIB, SECTOR};
use stripewise::member::sim::Faults;
use stripewise::raid::Level;

use crate::outages::PATIENT;
use crate::rig::*;

#[test]
fn damage_to_a_flushed_direct_write_is_not_taken_for_the_crashs_doing() {
    for overwrites in [false, true] {
        let (rig, new) = (Rig::new(raid5()), noise(1, 96 * KIB));
        if overwrites {
            rig.fill(MIB);
        }
        boot(async {
            let volume = rig.open().await;
            volume.write(0, new.clone(), false).await.unwrap();
            let before = rig.traffic().flushes;
            volume.flush().await.unwrap();
            assert!(rig.traffic().flushes - before <= 4 + 2, "it took a settle");
        });
        rig.power.lose_caches();
        [0, 16 * KIB].into_iter().for_each(|address| rig.rot(address, None));
        rig.serve(&[], async |volume| {
            read(volume, 0, BLOCK64).await.unwrap_err();
            assert!(read(volume, 32 * KIB, 64 * KIB).await.unwrap() == new[32 << 10..]);
        });
    }
}

#[test]
fn a_client_that_flushes_and_stops_leaves_no_marks() {
    let rig = Rig::new(raid5());
    rig.fill(MIB);
    boot(async {
        let volume = rig.open().await;
        volume.write(0, noise(1, 96 * KIB), false).await.unwrap();
        volume.flush().await.unwrap();
        sleep_ms(300).await;
    });
    [96 * KIB, 112 * KIB].into_iter().for_each(|address| rig.rot(address, None));
    rig.serve(&[], async |volume| read(volume, 96 * KIB, BLOCK64).await.unwrap_err());
}

#[test]
fn a_degraded_array_sends_direct_writes_again_to_members_that_dropped_them() {
    let (rig, data) = (Rig::new(raid5()), noise(1, 960 * KIB));
    boot(async {
        let service = rig.service(&[3], Settings::default()).await;
        service.volume().write(0, data.clone(), false).await.unwrap();
        (0..3).for_each(|index| rig.disk(index).disconnect());
        rig.power.lose_caches();
        service.request(PATIENT, async |volume| volume.flush().await).await.unwrap();
    });
    assert!(rig.contents(&[3], 960 * KIB) == data);
}

#[test]
fn read_errors_that_pass_during_recovery_undo_no_acknowledged_write_into_holes() {
    let (rig, new) = (Rig::new(raid5()), noise(1, 96 * KIB));
    boot(async { rig.open().await.write(0, new.clone(), false).await.unwrap() });
    (0..2).for_each(|index| rig.disk(index).faults().weak = [(rig.data_offset, 6)].into());
    assert!(rig.serve(&[], async |volume| read(volume, 0, 96 * KIB).await.unwrap()) == new);
}

#[test]
fn wrong_reads_that_pass_during_recovery_undo_no_write_and_tear_no_block() {
    for (absent, overwrites) in [(&[3][..], false), (&[], true)] {
        let (rig, new) = (Rig::new(raid5()), noise(1, 96 * KIB));
        let mut data = if overwrites { rig.fill(MIB).to_vec() } else { vec![0; 1 << 20] };
        data[..new.len()].copy_from_slice(&new);
        boot(async {
            rig.open_with(absent, small_cache()).await.write(0, new.clone(), false).await.unwrap()
        });
        for disk in [rig.disk(0), rig.disk(1)] {
            disk.faults().garbled = [0, 64 * KIB].map(|at| (rig.data_offset + at, 0)).into();
        }
        assert!(rig.serve(absent, async |volume| read(volume, 0, MIB).await.unwrap()) == data);
    }
}

#[test]
fn a_member_that_fails_for_seconds_during_recovery_costs_no_block() {
    let faults: [fn(&mut Faults, bool); 3] = [
        |faults, on| faults.erring = on,
        |faults, on| faults.vanished = on,
        |faults, on| faults.hung = on,
    ];
    for (seed, set) in (0..30).zip(faults.into_iter().cycle()) {
        let rig = Rig::seeded(seed, raid5());
        rig.fill(MIB);
        boot(async { rig.open().await.write(0, noise(1, 960 * KIB), false).await.unwrap() });
        rig.power.lose_caches();
        rig.disk(0).faults().write_delay = Duration::from_millis(100);
        boot(async {
            let fault = async {
                for (pause, on) in [(50, true), (3000, false)] {
                    sleep_ms(pause).await;
                    set(&mut rig.disk(0).faults(), on);
                }
            };
            let settings =
                Settings { member_timeout: Duration::from_secs(1), ..Settings::default() };
            let (service, ()) = tokio::join!(rig.service(&[], settings), fault);
            assert_eq!(service.array().status().given_up.by_recovery, 0, "seed {seed}");
            read(&service.volume(), 0, MIB).await.unwrap();
        });
    }
}

#[test]
fn a_member_that_missed_the_last_batch_lends_recovery_no_stale_parity() {
    for (back, lost) in (0..4).flat_map(|back| (1..4).map(move |on| (back, (back + on) % 4))) {
        let rig = Rig::without_checksums(geometry(Level::Raid6, 4, 16));
        let mut data = rig.fill(MIB).to_vec();
        boot(async {
            let volume = rig.open().await;
            volume.write(0, data[..128 << 10].to_vec().into(), false).await.unwrap();
            rig.disk(back).faults().vanished = true;
            volume.flush().await.unwrap();
            volume.write(512 * KIB, noise(1, BLOCK64), true).await.unwrap();
            volume.array().logs().drain().await.unwrap();
        });
        data[512 << 10..][..BLOCK].copy_from_slice(&noise(1, BLOCK64));
        rig.disk(back).faults().vanished = false;
        let found = rig.serve(&[lost], async |volume| read(volume, 0, MIB).await.unwrap());
        assert!(found == data, "{back} is back, and {lost} is lost");
    }
}

#[test]
fn no_single_wrong_reading_passes_for_a_torn_block() {
    for (seed, good_reads) in
        (0..60).zip([[0, 0], [0, 4], [1, 4], [0, 3], [4, 0]].into_iter().cycle())
    {
        let (rig, new) = (Rig::seeded(seed, raid5()), noise(1, 96 * KIB));
        let old = rig.fill(MIB);
        boot(async { rig.open().await.write(0, new.clone(), false).await.unwrap() });
        rig.power.lose_caches();
        for (disk, good) in good_reads.into_iter().enumerate() {
            let blocks = (0..32 * KIB).step_by(BLOCK).map(|at| (rig.data_offset + at, good));
            rig.disk(disk).faults().garbled = blocks.collect();
        }
        let found = rig.serve(&[], async |volume| {
            (0..2).for_each(|disk| rig.disk(disk).faults().garbled.clear());
            read(volume, 0, 96 * KIB).await.unwrap()
        });
        let versions = old.chunks(SECTOR).zip(new.chunks(SECTOR));
        let is_one = |(found, (old, new))| found == old || found == new;
        assert!(found.chunks(SECTOR).zip(versions).all(is_one), "seed {seed}");
    }
}

#[test]
fn a_degraded_array_writes_directly_into_holes_alone() {
    let (rig, old, new) = (Rig::new(raid5()), noise(1, 96 * KIB), noise(2, 96 * KIB));
    rig.serve(&[3], async |volume| {
        for data in [&old, &new] {
            volume.write(0, data.clone(), false).await.unwrap();
            assert_eq!(volume.status().cache.direct_bytes, 96 * KIB);
        }
    });
    assert!(rig.contents(&[3], 96 * KIB) == new);
}

#[test]
fn a_cut_in_a_write_into_holes_leaves_a_rebuilds_target_right() {
    let mut seed = 0;
    at_every_cut(|operations| {
        (0..8).fold(false, |any, _| {
            seed += 1;
            let (rig, new) = (Rig::seeded(seed, raid5()), noise(1, 96 * KIB));
            let limited = Settings { job_rate: Some(MIB), ..Settings::default() };
            let cut = rig.until_cut(async {
                let volume = rig.try_open(&[0], limited, small_cache()).await.unwrap();
                volume.write(4 * MIB, noise(2, 12 * MIB), false).await.unwrap();
                volume.drain().await.unwrap();
                volume.array().add(rig.new_disk().open(), false).await.unwrap();
                sleep_ms(1000).await;
                volume.array().pause_job().await.unwrap();
                rig.power.cut_after(operations);
                volume.write(0, new.clone(), false).await.unwrap();
            });
            rig.power.lose_caches();
            rig.serve(&[0], async |volume| {
                volume.array().resume_job().await.unwrap();
                finish_jobs(volume).await;
                assert_eq!(scrub(volume).await, (0, 0, 0));
            });
            any || cut
        })
    });
}

#[test]
fn requests_off_the_grid_are_merged_into_direct_writes() {
    for geometry in [raid5(), geometry(Level::Raid10, 4, 16)] {
        let rig = Rig::new(geometry);
        let (mut data, new, start) = (rig.fill(3 * MIB).to_vec(), noise(1, 2 * MIB), 63 * 512);
        data[start..][..new.len()].copy_from_slice(&new);
        boot(async {
            let volume = rig.open().await;
            rig.power.set_jitter(true);
            let write =
                |at| volume.write((start + at) as u64, new.slice(at..at + 16 * BLOCK), false);
            let written = join_all((0..new.len()).step_by(16 * BLOCK).map(write)).await;
            assert!(written.iter().all(Result::is_ok));
            assert!(volume.status().cache.direct_bytes >= 7 * MIB / 4);
        });
        assert!(rig.contents(&[], 3 * MIB) == data);
    }
}

#[test]
fn writes_to_different_parts_of_one_block_all_count() {
    let rig = Rig::new(raid5());
    let (mut data, new) = (rig.fill(MIB).to_vec(), noise(1, 3 * BLOCK64));
    data[100..][..new.len()].copy_from_slice(&new);
    rig.power.set_jitter(true);
    rig.serve(&[], async |volume| {
        let write = |at: usize| volume.write(100 + at as u64, new.slice(at..at + 768), false);
        assert!(join_all((0..new.len()).step_by(768).map(write)).await.iter().all(Result::is_ok));
    });
    assert!(rig.contents(&[], MIB) == data);
}
