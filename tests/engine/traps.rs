//! The ways in which a log and a cache go wrong.
//! `docs/internals/crash-safety.md` names each one's guard.

use std::time::Duration;

use futures_util::{StreamExt, stream};
use stripewise::array::{self, CreateOptions, State};
use stripewise::base::position::Address;
use stripewise::base::{BLOCK, BLOCK64, KIB, MIB};
use stripewise::cache::{CacheMode, CacheSettings, ZeroOptions};
use stripewise::format::frame::{Header, LogId, Record};
use stripewise::raid::Level;

use crate::rig::*;

/// One stripe of `raid5()`.
const STRIPE: u64 = 48 * KIB;

fn write_through() -> CacheSettings {
    CacheSettings { mode: CacheMode::WriteThrough, ..small_cache() }
}

#[test]
fn an_old_record_is_not_replayed_over_a_newer_direct_write() {
    let (rig, new) = (Rig::new(raid5()), noise(2, STRIPE));
    boot(async {
        let volume = rig.open_with(&[], CacheSettings { low_water: 0.01, ..small_cache() }).await;
        // A lone block keeps the tail back, while the whole stripe after it is destaged.
        volume.write(MIB, noise(0, BLOCK64), false).await.unwrap();
        volume.write(0, noise(1, STRIPE), true).await.unwrap();
        sleep_ms(100).await;
        volume.write(0, new.clone(), false).await.unwrap();
        let cache = volume.status().cache;
        assert_eq!((cache.direct_bytes, cache.dirty_bytes), (STRIPE, BLOCK64));
    });
    assert!(rig.contents(&[], STRIPE) == new);
}

#[test]
fn an_old_record_is_not_replayed_into_a_trimmed_or_zeroed_range() {
    for may_trim in [true, false] {
        let rig = Rig::new(raid5());
        boot(async {
            let volume = rig.open().await;
            volume.write(BLOCK64, noise(1, BLOCK64), true).await.unwrap();
            volume.zero(0, STRIPE, ZeroOptions { may_trim, fua: false }).await.unwrap();
        });
        assert!(rig.contents(&[], STRIPE).iter().all(|&byte| byte == 0));
    }
}

#[test]
fn a_record_beyond_a_torn_one_stays_dead_after_a_second_crash() {
    for later_blocks in 1..4 {
        let (rig, torn) = (Rig::new(raid5()), noise(1, 3 * BLOCK64));
        boot(async {
            let volume = rig.open().await;
            volume.write(MIB, torn.clone(), false).await.unwrap();
            volume.write(0, noise(2, BLOCK64), false).await.unwrap();
        });
        rig.find_in_logs(&torn[..BLOCK])
            .into_iter()
            .for_each(|(disk, at)| rig.disk(disk).poke(at, &[0; 512]));
        boot(async {
            let volume = rig.open().await;
            assert!(read(&volume, 0, BLOCK64).await.unwrap() == [0; BLOCK][..]);
            // For one of the lengths, the new log ends just where the old record starts.
            volume.write(MIB, noise(3, later_blocks * BLOCK64), true).await.unwrap();
        });
        assert!(rig.contents(&[], BLOCK64) == [0; BLOCK][..]);
    }
}

#[test]
fn client_data_does_not_pass_for_a_record() {
    let (rig, kept) = (Rig::new(raid5()), noise(1, BLOCK64));
    boot(async {
        let volume = rig.open().await;
        let log = volume.array().logs();
        // The client knows all but the epoch: each block is a frame for its place on the next lap.
        let (id, next_lap) = (
            LogId { array: volume.array().uuid(), epoch: 0 },
            log.usage().head + 1 + log.capacity(),
        );
        let records = vec![Record::Void { address: Address(0), length: MIB }];
        let forge = |position| {
            Header { position, records: records.clone(), ..Header::default() }.encode(id, 1)
        };
        let forged: Vec<_> = (0..64).map(|index| forge(next_lap + index)).collect();
        volume.write(2 * MIB, forged.concat().into(), true).await.unwrap();
        while log.usage().head < next_lap {
            volume.write(MIB, noise(2, 8 * BLOCK64), true).await.unwrap();
        }
        volume.write(0, kept.clone(), true).await.unwrap();
    });
    assert!(rig.contents(&[], BLOCK64) == kept);
}

#[test]
fn records_of_an_earlier_array_on_the_same_disks_are_ignored() {
    let rig = Rig::new(raid5());
    boot(async { rig.open().await.write(0, noise(1, BLOCK64), true).await.unwrap() });
    let options = CreateOptions { force: true, ..CreateOptions::new("second", raid5()) };
    boot(array::create(rig.without(&[]), Vec::new(), &options)).unwrap();
    boot(rig.open());
    assert!(rig.contents(&[], BLOCK64) == [0; BLOCK][..]);
}

/// Checks that the first block is old or new, and that the rest of its stripe is unchanged.
fn assert_only_first_block_changed(found: &[u8], old: &[u8], new: &[u8]) {
    assert!(found[BLOCK..] == old[BLOCK..], "a neighbour changed");
    assert!(found[..BLOCK] == old[..BLOCK] || found[..BLOCK] == new[..BLOCK]);
}

#[test]
fn a_record_on_one_copy_is_spread_before_recovery_acts_on_it() {
    at_every_cut(|operations| {
        let (rig, new) = (Rig::seeded(operations, raid5()), noise(1, BLOCK64));
        let old = rig.fill(STRIPE);
        boot(async { rig.open().await.write(0, new.clone(), false).await.unwrap() });
        let [(spoilt, at), (only_holder, _)] = rig.find_in_logs(&new)[..] else {
            panic!("two copies")
        };
        rig.disk(spoilt).poke(at, &[0; 512]);
        rig.power.cut_after(operations);
        let cut = rig.until_cut(async { drop(rig.open().await) });
        assert_only_first_block_changed(&rig.contents(&[only_holder], STRIPE), &old, &new);
        cut
    });
}

#[test]
fn a_kill_then_a_power_cut_during_recovery_leaves_no_write_hole() {
    at_every_cut(|before_kill| {
        let mut killed = false;
        for before_cut in 8..30 {
            let (rig, new) = (Rig::seeded(before_cut, raid5()), noise(1, BLOCK64));
            let old = rig.fill(STRIPE);
            killed = rig.until_cut(async {
                let volume = rig.open_with(&[], write_through()).await;
                rig.power.cut_after(before_kill);
                volume.write(0, new.clone(), false).await.unwrap();
            });
            rig.power.cut_after(before_cut);
            rig.until_cut(async { drop(rig.open().await) });
            rig.power.lose_caches();
            assert_only_first_block_changed(&rig.contents(&[1], STRIPE), &old, &new);
        }
        killed
    });
}

#[test]
fn a_small_write_over_an_unflushed_direct_write_has_true_parity() {
    at_every_cut(|operations| {
        let mut cut = false;
        for seed in 0..4 {
            let (rig, small) = (Rig::seeded(seed, raid5()), noise(2, BLOCK64));
            rig.fill(STRIPE);
            cut = rig.until_cut(async {
                let volume = rig.open_with(&[], write_through()).await;
                volume.write(0, noise(1, STRIPE), false).await.unwrap();
                rig.power.cut_after(operations);
                volume.write(0, small.clone(), false).await.unwrap();
            });
            rig.power.lose_caches();
            rig.serve(&[], async |volume| assert_eq!(scrub(volume).await, (0, 0, 0)));
            assert!(rig.contents(&[0], STRIPE) == rig.contents(&[], STRIPE));
        }
        cut
    });
}

#[test]
fn a_rotted_block_never_feeds_parity() {
    // The first is read for read-modify-write, the second for reconstruct-write.
    for (rotted, written) in [(0, BLOCK64), (48 * KIB, 48 * KIB)] {
        let rig = Rig::new(geometry(Level::Raid5, 5, 16));
        let mut expected = rig.fill(64 * KIB).to_vec();
        rig.rot(rotted, None);
        expected[..written as usize].copy_from_slice(&noise(1, written));
        rig.serve(&[], async |volume| volume.write(0, noise(1, written), true).await.unwrap());
        assert!((0..5).all(|absent| rig.contents(&[absent], 64 * KIB) == expected));
    }
}

#[test]
fn copies_and_parity_give_one_answer_after_a_torn_direct_write() {
    for geometry in [geometry(Level::Raid1, 2, 16), raid5()] {
        for seed in 0..24 {
            let rig = Rig::seeded(seed, geometry);
            rig.fill(STRIPE);
            boot(async { rig.open().await.write(0, noise(1, STRIPE), false).await.unwrap() });
            rig.power.lose_caches();
            let first = rig.serve(&[], async |volume| read(volume, 0, STRIPE).await.unwrap());
            assert!((0..geometry.members()).all(|absent| rig.contents(&[absent], STRIPE) == first));
        }
    }
}

#[test]
fn rot_in_a_marked_region_is_not_taken_for_a_torn_write() {
    for (geometry, repairable) in [(raid5(), true), (geometry(Level::Raid0, 3, 16), false)] {
        let rig = Rig::new(geometry);
        let old = rig.fill(2 * STRIPE);
        boot(async { rig.open().await.write(STRIPE, noise(1, STRIPE), false).await.unwrap() });
        rig.rot(0, None);
        let found = rig.serve(&[], async |volume| read(volume, 0, BLOCK64).await);
        assert!(found.ok() == repairable.then(|| old.slice(..BLOCK)));
    }
}

#[test]
fn a_crash_anywhere_in_recovery_or_between_superblocks_loses_nothing() {
    at_every_cut(|operations| {
        let (rig, data) = (Rig::seeded(operations, raid5()), noise(1, STRIPE + BLOCK64));
        boot(async { rig.open().await.write(0, data.clone(), true).await.unwrap() });
        let mut cut = false;
        for _ in 0..3 {
            rig.power.cut_after(operations);
            cut |= rig.until_cut(async { rig.open().await.close().await.unwrap() });
            rig.power.lose_caches();
        }
        assert!(rig.contents(&[operations as usize % 4], data.len() as u64) == data);
        rig.serve(&[], async |volume| assert_eq!(volume.status().array.state, State::Healthy));
        cut
    });
}

#[test]
fn a_degraded_write_is_acknowledged_only_once_the_survivors_know_who_is_missing() {
    let (rig, data) = (Rig::new(geometry(Level::Raid1, 2, 16)), noise(1, BLOCK64));
    boot(async {
        let volume = rig.open().await;
        rig.disk(0).faults().failing_writes = true;
        (0..2).for_each(|index| rig.disk(index).faults().write_delay = Duration::from_millis(5));
        volume.write(0, data.clone(), false).await.unwrap();
    });
    *rig.disk(0).faults() = Default::default();
    boot(async {
        let volume = rig.open().await;
        assert_eq!(volume.status().array.state, State::Degraded);
        assert!(read(&volume, 0, BLOCK64).await.unwrap() == data);
    });
}

#[test]
fn a_full_log_can_always_be_emptied() {
    let (rig, mut rng) = (Rig::new(geometry(Level::Raid6, 4, 16)), fastrand::Rng::with_seed(1));
    rig.power.set_jitter(true);
    boot(async {
        // The cache outlasts the log many times over, and age never helps.
        let cache = CacheSettings { max_age: Duration::MAX, ..CacheSettings::default() };
        let volume = rig.open_with(&[], cache).await;
        let writes = (0..4000)
            .map(|seed| volume.write(rng.u64(..8000) * BLOCK64, noise(seed, BLOCK64), false));
        stream::iter(writes).for_each_concurrent(64, async |write| write.await.unwrap()).await;
        assert!(volume.status().cache.write_stalls > 0, "the log never filled");
    });
}

#[test]
fn an_array_closes_while_a_job_waits_for_room_in_a_full_log() {
    let (rig, data) = (Rig::new(raid5()), noise(1, BLOCK64));
    boot(async {
        let volume = rig.open().await;
        let (log, void) = (volume.array().logs(), Record::Void { address: Address(0), length: 0 });
        volume.write(0, data.clone(), false).await.unwrap();
        volume.drain().await.unwrap();
        // A held frame keeps the scrub's last step from marking the log until the close has begun.
        (0..4).for_each(|disk| rig.disk(disk).faults().read_delay = Duration::from_millis(1));
        volume.array().scrub(Default::default()).await.unwrap();
        let held = log.append(void.clone(), []).hold;
        // The second round fills what a settle has freed before that frame.
        for _ in 0..2 {
            while log.takes(&void) {
                log.append(void.clone(), []);
            }
            sleep_ms(10).await;
        }
        assert!(!log.takes(&void));
        let release = async {
            sleep_ms(10).await;
            drop(held);
        };
        tokio::join!(volume.close(), release).0.unwrap();
        let outcome = volume.status().array.last_job.expect("the scrub has ended");
        assert_eq!(outcome.error, None);
    });
    assert!(rig.contents(&[], BLOCK64) == data);
}

#[test]
fn a_member_whose_flush_fails_once_is_not_trusted_again() {
    let (rig, data) = (Rig::without_checksums(raid5()), noise(1, STRIPE));
    rig.fill(STRIPE);
    rig.serve(&[], async |volume| {
        volume.write(0, data.clone(), false).await.unwrap();
        rig.disk(1).faults().failing_flush = true;
        volume.flush().await.unwrap();
        assert!(read(volume, 0, STRIPE).await.unwrap() == data);
    });
    rig.serve(&[], async |volume| finish_jobs(volume).await);
    assert!(rig.contents(&[0], STRIPE) == data);
}

#[test]
fn read_ahead_does_not_outlive_a_write() {
    for length in [BLOCK64, STRIPE] {
        let (rig, new) = (Rig::new(raid5()), noise(1, length));
        rig.fill(MIB);
        boot(async {
            let volume = rig.open().await;
            for block in 0..4 {
                read(&volume, block * BLOCK64, BLOCK64).await.unwrap();
            }
            sleep_ms(10).await;
            assert!(volume.status().cache.read_ahead_bytes > 2 * STRIPE);
            volume.write(STRIPE, new.clone(), false).await.unwrap();
            volume.drain().await.unwrap();
            assert!(read(&volume, STRIPE, length).await.unwrap() == new);
        });
    }
}

#[test]
fn a_slow_read_does_not_cache_bytes_older_than_a_write_that_overtook_it() {
    let (rig, new) = (Rig::without_checksums(raid5()), noise(1, STRIPE));
    rig.fill(MIB);
    rig.serve(&[], async |volume| {
        read(volume, STRIPE, BLOCK64).await.unwrap();
        rig.disk(0).faults().read_delay = Duration::from_millis(30);
        let write = async {
            sleep_ms(1).await;
            volume.write(0, new.clone(), false).await.unwrap();
        };
        tokio::join!(read(volume, 0, BLOCK64), write).0.unwrap();
        assert!(read(volume, 0, STRIPE).await.unwrap() == new);
    });
}

#[test]
fn a_dropped_write_never_leaves_half_a_stripe() {
    for milliseconds in 0..40 {
        let (rig, new) = (Rig::seeded(milliseconds, raid5()), noise(1, STRIPE));
        let old = rig.fill(STRIPE);
        rig.power.set_jitter(true);
        rig.serve(&[], async |volume| {
            let _ = tokio::time::timeout(
                Duration::from_millis(milliseconds),
                volume.write(0, new.clone(), false),
            )
            .await;
            sleep_ms(200).await;
            assert_eq!(scrub(volume).await, (0, 0, 0));
            assert!([&old, &new].contains(&&read(volume, 0, STRIPE).await.unwrap()));
        });
    }
}

#[test]
fn a_write_from_a_dead_connection_does_not_land_after_a_newer_one() {
    for length in [BLOCK64, STRIPE] {
        let (rig, newer) = (Rig::without_checksums(raid5()), noise(2, length));
        rig.serve(&[], async |volume| {
            volume.write(STRIPE, noise(0, STRIPE), false).await.unwrap();
            rig.disk(0).faults().write_delay = Duration::from_secs(2);
            let stalled = volume.write(0, noise(1, STRIPE), false);
            tokio::time::timeout(Duration::from_millis(100), stalled).await.unwrap_err();
            rig.disk(0).faults().write_delay = Duration::ZERO;
            volume.write(0, newer.clone(), false).await.unwrap();
            volume.drain().await.unwrap();
            sleep_ms(3000).await;
        });
        assert!(rig.contents(&[], length) == newer);
    }
}

#[test]
fn torn_superblocks_always_leave_one_whole_even_after_a_kill() {
    // The long name pushes the jobs into the superblock's second sector.
    let options = CreateOptions::new("n".repeat(255), geometry(Level::Raid0, 1, 16));
    for seed in 0..600 {
        let rig = Rig::with(seed, 12 * MIB, 0, &options);
        rig.until_cut(async {
            let volume = rig.open().await;
            rig.power.cut_after(1 + seed % 2);
            volume.array().scrub(Default::default()).await.unwrap();
        });
        if seed < 300 {
            rig.power.cut_after(1 + seed / 2 % 2);
            rig.until_cut(async { drop(rig.open().await) });
        }
        rig.power.lose_caches();
        assert!(boot(array::examine(&rig.without(&[]))).verdicts[0].starts);
    }
}

#[test]
fn a_power_cut_during_a_destage_leaves_no_write_hole() {
    at_every_cut(|operations| {
        let mut cut = false;
        for seed in 0..12 {
            let (rig, new) = (Rig::seeded(seed, raid5()), noise(1, BLOCK64));
            let old = rig.fill(STRIPE);
            cut = rig.until_cut(async {
                let volume = rig.open_with(&[], write_through()).await;
                rig.power.cut_after(operations);
                volume.write(0, new.clone(), false).await.unwrap();
            });
            rig.power.lose_caches();
            assert_only_first_block_changed(&rig.contents(&[1], STRIPE), &old, &new);
        }
        cut
    });
}

#[test]
fn a_zeroing_that_finds_holes_waits_for_the_trim_that_made_them() {
    let (rig, trim) = (Rig::new(raid5()), ZeroOptions { may_trim: true, fua: false });
    boot(async {
        let volume = rig.open().await;
        volume.write(0, noise(1, BLOCK64), true).await.unwrap();
        (0..4).for_each(|index| rig.disk(index).faults().write_delay = Duration::from_millis(50));
        tokio::time::timeout(Duration::from_millis(5), volume.zero(0, STRIPE, trim))
            .await
            .unwrap_err();
        volume.zero(0, BLOCK64, trim).await.unwrap();
    });
    assert!(rig.contents(&[], BLOCK64) == [0; BLOCK][..]);
}
