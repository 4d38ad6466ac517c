//! When the cache destages, what it keeps, and what it fetches ahead.

use std::rc::Rc;
use std::time::Duration;

use futures_util::future::join_all;
use stripewise::array::CreateOptions;
use stripewise::base::{BLOCK64, KIB, MIB};
use stripewise::cache::{CacheMode, CacheSettings, LargeWrites, SyncMode, Volume};

use stripewise::raid::Level;

use crate::rig::*;

fn roomy_rig() -> Rig {
    Rig::with(0, 256 * MIB, 0, &CreateOptions::new("test", raid5()))
}

async fn scatter(volume: &Rc<Volume>, blocks: std::ops::Range<u64>) {
    for block in blocks {
        volume.write(block * 48 * KIB, noise(block, BLOCK64), false).await.unwrap();
    }
}

#[test]
fn destaging_stops_at_the_low_mark_until_age_forces_it() {
    let rig = roomy_rig();
    boot(async {
        let volume = rig.open_with(&[], small_cache()).await;
        let low = volume.status().cache.low_water_bytes / BLOCK64;
        scatter(&volume, 0..low).await;
        sleep_ms(10_000).await;
        assert_eq!(volume.status().cache.destaged_bytes, 0);
        scatter(&volume, low..low + 50).await;
        sleep_ms(10_000).await;
        assert_eq!(volume.status().cache.dirty_bytes, low * BLOCK64);
        sleep_ms(21_000).await;
        assert_eq!(volume.status().cache.dirty_bytes, 0);
    });
}

#[test]
fn the_destage_rate_rises_between_the_marks() {
    let dirty_at = |pause: u64| {
        let rig = roomy_rig();
        rig.power.set_jitter(true);
        boot(async {
            let volume = rig.open_with(&[], small_cache()).await;
            let mut sum = 0;
            for round in 0..400 {
                join_all(
                    (4 * round..4 * round + 4).map(|block| scatter(&volume, block..block + 1)),
                )
                .await;
                sleep_ms(pause).await;
                sum += if round >= 200 { volume.status().cache.dirty_bytes } else { 0 };
            }
            assert_eq!(volume.status().cache.write_stalls, 0);
            sum / 200
        })
    };
    // The level settles where the rate matches the writers', so faster writers mean a higher one.
    let levels = [40, 10, 0].map(dirty_at);
    assert!(levels.is_sorted() && levels[0] < levels[2], "{levels:?}");
}

#[test]
fn rewrites_are_absorbed_and_neighbours_gathered_into_whole_stripes() {
    roomy_rig().serve(&[], async |volume| {
        for block in (0..24).chain((0..24).rev()) {
            volume.write(block * 7 % 24 * BLOCK64, noise(block, BLOCK64), false).await.unwrap();
        }
        volume.drain().await.unwrap();
        let status = volume.status();
        assert_eq!(
            (status.cache.absorbed_bytes, status.cache.destaged_bytes),
            (96 * KIB, 96 * KIB)
        );
        assert_eq!(status.array.writes_by_method.full_stripe, 2);
    });
}

#[test]
fn huge_writes_into_a_small_cache_slow_down_and_finish() {
    let rig = roomy_rig();
    rig.power.set_jitter(true);
    boot(async {
        let volume = rig
            .open_with(
                &[],
                CacheSettings {
                    large_writes: LargeWrites::Logged,
                    low_water: 0.95,
                    high_water: 1.0,
                    ..small_cache()
                },
            )
            .await;
        let write = async |index: u64| {
            volume.write(index * 8 * MIB + 512, noise(index, 7 * MIB), false).await.unwrap();
            assert!(volume.status().cache.dirty_bytes <= 2 * MIB);
        };
        join_all((0..4).map(write)).await;
        assert_eq!(volume.status().cache.direct_bytes, 0);
        assert!(read(&volume, 24 * MIB + 512, 7 * MIB).await.unwrap() == noise(3, 7 * MIB));
    });
}

#[test]
fn a_drain_ends_under_a_live_writer_and_a_failing_member() {
    let rig = roomy_rig();
    rig.power.set_jitter(true);
    boot(async {
        let volume = rig.open().await;
        scatter(&volume, 0..300).await;
        rig.disk(2).faults().failing_writes = true;
        tokio::select! {
            drained = volume.drain() => drained.unwrap(),
            () = scatter(&volume, 300..10_000) => panic!("the drain waited for the writer"),
        }
        rig.disk(1).faults().failing_writes = true;
        assert!(volume.drain().await.is_err());
    });
}

#[test]
fn write_through_leaves_nothing_dirty_and_sync_always_nothing_unflushed() {
    let (rig, data) = (Rig::new(raid5()), noise(1, 100 * KIB));
    boot(async {
        let volume = rig
            .open_with(&[], CacheSettings { mode: CacheMode::WriteThrough, ..small_cache() })
            .await;
        volume.write(0, noise(2, 5000), false).await.unwrap();
        assert_eq!(volume.status().cache.dirty_bytes, 0);
        volume.reconfigure(CacheSettings { sync: SyncMode::Always, ..small_cache() });
        volume.write(0, data.clone(), false).await.unwrap();
    });
    rig.power.lose_caches();
    assert!(rig.contents(&[0], 100 * KIB) == data);
}

#[test]
fn concurrent_flushes_share_one() {
    let rig = roomy_rig();
    rig.power.set_jitter(true);
    rig.serve(&[], async |volume| {
        let before = rig.traffic().flushes;
        join_all((0..32).map(|block| volume.write(block * MIB, noise(block, BLOCK64), true))).await;
        assert!(rig.traffic().flushes - before <= 4);
    });
}

#[test]
fn an_idle_array_leaves_its_members_alone() {
    let rig = roomy_rig();
    rig.serve(&[], async |volume| {
        volume.write(0, noise(1, MIB), false).await.unwrap();
        sleep_ms(60_000).await;
        let settled = rig.traffic();
        sleep_ms(3_600_000).await;
        assert_eq!(rig.traffic(), settled);
    });
}

#[test]
fn a_scan_does_not_wipe_the_read_cache() {
    let rig = roomy_rig();
    rig.fill(48 * MIB);
    for stride in [1, 2] {
        boot(async {
            let volume = rig.open_with(&[], CacheSettings { size: 4 * MIB, ..small_cache() }).await;
            let read_hot_set = async || {
                let before = volume.status().cache.read_miss_bytes;
                for block in 0..200 {
                    read(&volume, block * 3 * BLOCK64, BLOCK64).await.unwrap();
                }
                volume.status().cache.read_miss_bytes - before
            };
            assert_eq!((read_hot_set().await, read_hot_set().await), (200 * BLOCK64, 0));
            for offset in (8 * MIB..48 * MIB).step_by(stride << 16) {
                read(&volume, offset, 64 * KIB).await.unwrap();
            }
            assert_eq!(read_hot_set().await, 0);
            volume.close().await.unwrap();
        });
    }
}

#[test]
fn read_ahead_follows_many_streams_and_stays_off_for_random_reads() {
    let rig = roomy_rig();
    let data = rig.fill(48 * MIB);
    rig.power.set_jitter(true);
    rig.serve(&[], async |volume| {
        for offset in
            (0..128).flat_map(|block| (0..48).map(move |stream| stream * MIB + block * BLOCK64))
        {
            assert!(
                read(volume, offset, BLOCK64).await.unwrap() == data[offset as usize..][..4096]
            );
        }
        let cache = volume.status().cache;
        assert!(cache.read_ahead_used_bytes > 20 * cache.read_miss_bytes, "{cache:?}");
    });
    rig.serve(&[], async |volume| {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..3000 {
            read(volume, rng.u64(..volume.size() / BLOCK64) * BLOCK64, BLOCK64).await.unwrap();
        }
        assert_eq!(volume.status().cache.read_ahead_bytes, 0);
    });
}

#[test]
fn read_ahead_shrinks_when_it_is_wasted() {
    let rig = roomy_rig();
    rig.fill(MIB);
    rig.serve(&[], async |volume| {
        let mut fetched = vec![0];
        for half in 0..2 {
            for offset in (300 * half..300 * half + 300)
                .flat_map(|run| (0..4).map(move |block| run * 512 * KIB + block * BLOCK64))
            {
                read(volume, offset, BLOCK64).await.unwrap();
            }
            fetched.push(volume.status().cache.read_ahead_bytes);
        }
        assert!(volume.status().cache.read_ahead_wasted_bytes > 0);
        assert!(fetched[2] - fetched[1] < fetched[1] / 2, "{fetched:?}");
    });
}

#[test]
fn read_ahead_is_deep_only_while_a_stream_is_not_fast() {
    Rig::with(0, 512 * MIB, 0, &CreateOptions::new("test", raid5())).serve(&[], async |volume| {
        let mut offsets = (0..).step_by(MIB as usize);
        for (pause, depths) in [(0, 6..=10), (2, 16..=34), (0, 6..=10)] {
            for offset in offsets.by_ref().take(200) {
                read(volume, offset, MIB).await.unwrap();
                if pause > 0 {
                    tokio::time::sleep(Duration::from_millis(pause)).await;
                }
            }
            let cache = volume.status().cache;
            let depth = (cache.read_ahead_bytes - cache.read_ahead_used_bytes) / MIB;
            assert!(depths.contains(&depth), "{depth} MiB ahead with pauses of {pause} ms");
            assert_eq!(cache.read_ahead_wasted_bytes, 0);
        }
    });
}

#[test]
fn a_lone_partial_stripe_does_not_wait_for_company() {
    roomy_rig().serve(&[], async |volume| {
        let started = tokio::time::Instant::now();
        for offset in (0..MIB).step_by(16 << 10) {
            volume.write(offset, noise(offset, 16 * KIB), false).await.unwrap();
        }
        assert_eq!(started.elapsed(), Duration::ZERO);
    });
}

#[test]
fn direct_writes_that_need_marks_share_the_flush() {
    let rig = roomy_rig();
    rig.power.set_jitter(true);
    rig.serve(&[], async |volume| {
        let before = rig.traffic().flushes;
        let write = async |index: u64| {
            sleep_ms(index / 4).await;
            for round in 0..3 {
                let offset = (3 * index + round) * 160 * 48 * KIB;
                volume.write(offset, noise(index, 48 * KIB), false).await.unwrap();
            }
        };
        join_all((0..24).map(write)).await;
        assert!(rig.traffic().flushes - before < 72, "{}", rig.traffic().flushes - before);
    });
}

#[test]
fn random_writes_that_happen_to_lie_close_rarely_wait_for_company() {
    let rig = roomy_rig();
    (0..4).for_each(|index| rig.disk(index).faults().write_delay = Duration::from_millis(1));
    rig.serve(&[], async |volume| {
        let client = async |seed: u64| {
            let (mut rng, mut waits) = (fastrand::Rng::with_seed(seed), 0);
            for _ in 0..100 {
                let (offset, started) = (rng.u64(..16_000) * 16 * KIB, tokio::time::Instant::now());
                volume.write(offset, noise(seed, 16 * KIB), false).await.unwrap();
                waits += u32::from(started.elapsed() >= Duration::from_millis(10));
            }
            waits
        };
        let waits: u32 = join_all((0..16).map(client)).await.into_iter().sum();
        assert!(waits < 24, "{waits} of 1600 waited");
    });
}

#[test]
fn a_client_that_flushes_each_write_costs_no_member_flush_and_loses_nothing() {
    let rig = Rig::new(raid5());
    boot(async {
        let (volume, mut flushes) = (rig.open().await, Vec::new());
        for block in 0..20 {
            volume.write(block * BLOCK64, noise(block, BLOCK64), false).await.unwrap();
            volume.flush().await.unwrap();
            flushes.push(rig.traffic().flushes);
        }
        assert!(flushes[0] < flushes[1] && flushes[5] == flushes[19], "{flushes:?}");
        // The habit is only a guess: a second write needs its flush.
        for block in 20..22 {
            volume.write(block * BLOCK64, noise(block, BLOCK64), false).await.unwrap();
        }
        volume.flush().await.unwrap();
        assert!(rig.traffic().flushes > flushes[19]);
    });
    rig.power.lose_caches();
    let expected: Vec<u8> = (0..22).flat_map(|block| noise(block, BLOCK64)).collect();
    assert!(rig.contents(&[0], 22 * BLOCK64) == expected);
}

/// Rewrites the first and third blocks of a written array, and counts the member writes that
/// destaging them takes.
fn writes_around_a_gap(rig: &Rig, meanwhile: impl FnOnce()) -> u64 {
    let mut data = rig.fill(MIB).to_vec();
    meanwhile();
    let writes = rig.serve(&[], async |volume| {
        for at in [0, 2 * BLOCK64] {
            volume.write(at, noise(at, BLOCK64), true).await.unwrap();
            data[at as usize..][..4096].copy_from_slice(&noise(at, BLOCK64));
        }
        let before = rig.traffic().writes;
        volume.drain().await.unwrap();
        rig.traffic().writes - before
    });
    assert!(rig.contents(&[], MIB) == data);
    writes
}

#[test]
fn a_batch_writes_through_a_short_gap_only_what_it_has_checked() {
    let rig = || Rig::new(geometry(Level::Raid5, 7, 16));
    let sound = rig();
    let bridged = writes_around_a_gap(&sound, || ());
    for data_or_parity in [None, Some(6)] {
        let rotted = rig();
        let writes = writes_around_a_gap(&rotted, || rotted.rot(BLOCK64, data_or_parity));
        assert_eq!(writes, bridged + 1);
    }
    assert_eq!(sound.serve(&[], async |volume| scrub(volume).await), (0, 0, 0));
}

/// The log holds less than the cache here, so its space decides what is destaged.
#[test]
fn random_writes_that_lap_the_log_are_never_kept_waiting_for_room() {
    let rig = Rig::with(0, 128 * MIB, 0, &CreateOptions::new("test", raid5()));
    rig.power.set_jitter(true);
    rig.serve(&[], async |volume| {
        let (log, mut rng) =
            (volume.status().array.log_capacity_bytes, fastrand::Rng::with_seed(1));
        let mut fullest = 0;
        for _ in 0..2 * log / BLOCK64 / 8 {
            let blocks = [(); 8].map(|()| rng.u64(..256 * MIB / BLOCK64));
            let write = |block| volume.write(block * BLOCK64, noise(block, BLOCK64), false);
            join_all(blocks.map(write)).await.into_iter().for_each(Result::unwrap);
            fullest = fullest.max(volume.status().array.log_used_bytes);
        }
        assert!(fullest > log * 3 / 4, "blocks should wait as long as the log allows");
        assert_eq!(volume.status().cache.write_stalls, 0);
    });
}

#[test]
fn a_small_log_is_not_pinned_by_the_end_of_a_long_frame() {
    let rig = Rig::new(geometry(Level::Raid1, 2, 16));
    boot(async {
        let cache = CacheSettings { large_writes: LargeWrites::Logged, ..CacheSettings::default() };
        let volume = rig.open_with(&[], cache).await;
        let write = async |(address, blocks): (u64, u64)| {
            volume.write(address, noise(address, blocks * BLOCK64), false).await.unwrap();
        };
        // These arrive together, and only the last stays in use.
        join_all([(0, 250), (2 * MIB, 1)].map(write)).await;
        let started = tokio::time::Instant::now();
        for _ in 0..4 {
            write((0, 250)).await;
        }
        assert!(started.elapsed() < Duration::from_secs(1), "{:?}", started.elapsed());
    });
}
