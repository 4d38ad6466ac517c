//! Blocks that cannot be read for a while: none is given up without proof.

use std::time::Duration;

use futures_util::future::join;
use stripewise::array::{GivenUp, ReshapeRequest, Settings, State};
use stripewise::base::{BLOCK, BLOCK64, KIB, MIB};
use stripewise::format::HEAD;
use stripewise::raid::Level;

use crate::outages::{KINDS, drain, set};
use crate::rig::*;

#[test]
fn checksums_that_were_unreadable_for_a_while_are_not_forgotten() {
    for alive in [false, true] {
        let rig = Rig::new(geometry(Level::Raid6, 6, 16));
        let mut data = rig.fill(3 * MIB).to_vec();
        rig.serve(&[], async |volume| {
            let table = (29 * MIB..31 * MIB).step_by(BLOCK).map(|block| (block, u32::MAX));
            (0..6).for_each(|index| rig.disk(index).faults().weak.extend(table.clone()));
            set(&rig, 0..6, KINDS[0], !alive);
            read(volume, 0, BLOCK64).await.unwrap_err();
            set(&rig, 0..6, KINDS[0], false);
            sleep_ms(100).await;
            // The destage begins while the table still cannot be read.
            data[..BLOCK].fill(1);
            volume.write(0, vec![1; BLOCK].into(), true).await.unwrap();
            let recover = async {
                sleep_ms(3000).await;
                (0..6).for_each(|index| rig.disk(index).faults().weak.clear());
            };
            tokio::join!(volume.drain(), recover).0.unwrap();
            assert_eq!(volume.status().array.state, State::Healthy);
        });
        assert!(rig.contents(&[], 3 * MIB) == data);
    }
}

#[test]
fn a_write_leaves_alone_the_unreadable_checksums_of_its_neighbours() {
    // The band at 3808 KiB reaches into the second region.
    let rig = Rig::new(geometry(Level::Raid5, 8, 16));
    let data = rig.fill(5 * MIB);
    rig.serve(&[], async |volume| {
        for disk in rig.disks.borrow().iter() {
            let map = disk.allocated_blocks().into_iter().find(|&block| block > 29 * MIB);
            disk.faults().weak.extend(map.map(|map| (map + 2 * BLOCK64, u32::MAX)));
        }
        volume.write(3808 * KIB, data.slice(3808 << 10..3812 << 10), false).await.unwrap();
        volume.drain().await.unwrap();
        rig.disks.borrow().iter().for_each(|disk| disk.faults().weak.clear());
    });
    assert!(rig.contents(&[], 5 * MIB) == data);
}

#[test]
fn a_rebuild_skips_no_block_that_was_unreadable_for_a_while() {
    for (times, checksums) in (1..12).flat_map(|times| [(times, false), (times, true)]) {
        let rig = if checksums { Rig::new(raid5()) } else { Rig::without_checksums(raid5()) };
        let data = rig.fill(MIB);
        rig.disk(1).faults().weak.insert(rig.data_offset, times);
        rig.serve(&[0], async |volume| {
            volume.array().add(rig.new_disk().open(), false).await.unwrap();
            finish_jobs(volume).await;
            assert_eq!(volume.status().array.damaged, []);
        });
        assert!(rig.contents(&[0, 1], MIB) == data);
    }
}

#[test]
fn no_block_is_given_up_while_an_absent_member_may_bring_it_back() {
    for (reshapes, read_errors) in [(false, 0), (true, 0), (true, 12)] {
        let rig = Rig::new(raid5());
        let mut data = rig.fill(MIB).to_vec();
        rig.disk(0).faults().weak.insert(rig.data_offset, read_errors);
        rig.rot(16 * KIB, None);
        rig.serve(&[0], async |volume| {
            let (array, geometry) = (volume.array(), geometry(Level::Raid5, 4, 64));
            if reshapes {
                let request = ReshapeRequest { geometry, keep_size: true, force: true };
                array.reshape(request, Vec::new()).await.unwrap();
                sleep_ms(100_000).await;
            } else {
                data[16 << 10..][..BLOCK].fill(1);
                volume.write(16 * KIB, vec![1; BLOCK].into(), false).await.unwrap();
                volume.drain().await.unwrap();
            }
            array.add(rig.disk(0).open(), false).await.unwrap();
            finish_jobs(volume).await;
            assert_eq!(array.status().given_up, GivenUp::default());
        });
        assert!(rig.contents(&[2], MIB) == data);
    }
}

#[test]
fn a_rebuild_never_overwrites_checksums_that_it_cannot_read() {
    let rig = Rig::new(geometry(Level::Raid1, 2, 16));
    let data = rig.fill(MIB);
    let page = *rig.disk(0).allocated_blocks().last().unwrap();
    rig.serve(&[1], async |volume| {
        rig.disk(0).faults().weak.insert(page, u32::MAX);
        volume.array().add(rig.new_disk().open(), false).await.unwrap();
        finish_jobs(volume).await;
    });
    rig.disk(0).faults().weak.clear();
    rig.serve(&[1], async |volume| assert_eq!(scrub(volume).await.2, 0));
    assert!(rig.contents(&[0, 1], MIB) == data);
}

#[test]
fn a_replace_tries_again_at_its_end_for_what_it_could_not_read() {
    let rig = Rig::new(geometry(Level::Raid0, 2, 16));
    let data = rig.fill(16 * MIB);
    rig.serve(&[], async |volume| {
        rig.disk(0).faults().weak.insert(rig.data_offset, u32::MAX);
        volume.array().set_job_rate(Some(256 * KIB));
        volume.array().replace("0", rig.new_disk().open(), Default::default()).await.unwrap();
        sleep_ms(40_000).await;
        rig.disk(0).faults().weak.clear();
        assert_eq!(volume.array().wait_jobs().await.unwrap().unrecoverable, 0);
    });
    assert!(rig.contents(&[0], 16 * MIB) == data);
}

#[test]
fn time_in_an_outage_proves_nothing_about_a_block() {
    for (hidden_by_a_cache, flushes) in [(false, false), (true, false), (true, true)] {
        let rig = Rig::new(geometry(Level::Raid5, 5, 16));
        let mut data = rig.fill(MIB).to_vec();
        boot(async {
            let settings =
                Settings { member_timeout: Duration::from_secs(1), ..Settings::default() };
            let service = rig.service(&[], settings).await;
            data[..BLOCK].fill(1);
            service.volume().write(0, vec![1; BLOCK].into(), true).await.unwrap();
            // With the checksums at hand, nothing but the proof writes to those members.
            assert!(service.volume().extents(0, MIB).await.is_ok());
            sleep_ms(10_000).await;
            let faults = async {
                if hidden_by_a_cache {
                    (0..2).for_each(|index| rig.disk(index).faults().cached_below = HEAD);
                    (0..2).for_each(|it| rig.disk(it).faults().idle_flushes_succeed = flushes);
                    set(&rig, 0..2, KINDS[0], true);
                } else {
                    (0..2)
                        .for_each(|it| rig.disk(it).faults().weak = [(rig.data_offset, 99)].into());
                    sleep_ms(300).await;
                    set(&rig, 2..4, KINDS[0], true);
                    sleep_ms(100).await;
                    (0..2).for_each(|index| rig.disk(index).faults().weak.clear());
                }
                sleep_ms(20_000).await;
                set(&rig, 0..4, KINDS[0], false);
            };
            join(faults, drain(&service)).await;
            service.close().await.unwrap();
        });
        assert!(rig.contents(&[], MIB) == data);
    }
}

#[test]
fn a_rebuild_leaves_a_block_listed_that_its_second_try_does_not_recover() {
    let rig = Rig::new(raid5());
    rig.fill(16 * MIB);
    rig.rot(16 * KIB, None);
    rig.serve(&[0], async |volume| {
        volume.array().remove("0").await.unwrap();
        volume.array().set_job_rate(Some(256 * KIB));
        volume.array().add(rig.new_disk().open(), false).await.unwrap();
        sleep_ms(10_000).await;
        volume.write(32 * KIB, noise(1, BLOCK64), true).await.unwrap();
        volume.drain().await.unwrap();
        finish_jobs(volume).await;
        read(volume, 0, BLOCK64).await.unwrap_err();
        assert_eq!(volume.status().array.damaged.len(), 2);
    });
}

#[test]
fn recovery_gives_up_no_bystander_of_a_direct_write_where_nothing_has_to_agree() {
    let rig = Rig::without_checksums(geometry(Level::Raid0, 2, 16));
    let data = rig.fill(MIB);
    boot(async { rig.open().await.write(0, data.slice(..256 << 10), false).await.unwrap() });
    let (disk, offset) = rig.place(512 * KIB, None);
    disk.faults().unreadable.insert(offset);
    rig.serve(&[], async |_| ());
    disk.faults().unreadable.clear();
    assert!(rig.contents(&[], MIB) == data);
}

#[test]
fn a_block_that_was_listed_and_has_come_back_is_not_lost_to_a_torn_write() {
    at_every_cut(|operations| {
        let rig = Rig::seeded(operations, geometry(Level::Raid0, 2, 16));
        rig.fill(MIB);
        let (disk, offset) = rig.place(0, None);
        disk.faults().unreadable.extend((0..16).map(|block| offset + block * BLOCK64));
        rig.serve(&[], async |volume| assert_eq!(scrub(volume).await.2, 16));
        disk.faults().unreadable.clear();
        let cut = rig.until_cut(async {
            let volume = rig.open().await;
            read(&volume, 0, MIB).await.unwrap();
            rig.power.cut_after(operations);
            volume.write(0, noise(1, 128 * KIB), false).await.unwrap();
            volume.drain().await.unwrap();
        });
        rig.power.lose_caches();
        rig.serve(&[], async |volume| assert!(read(volume, 0, MIB).await.is_ok(), "{operations}"));
        cut
    });
}

#[test]
fn a_block_is_not_listed_on_disk_while_a_power_cut_could_tear_it() {
    for seed in 0..4 {
        at_every_cut(|operations| {
            let rig = Rig::seeded(100 * seed + operations, geometry(Level::Raid0, 2, 16));
            rig.fill(MIB);
            let (disk, offset) = rig.place(0, None);
            let cut = rig.until_cut(async {
                let volume = rig.open().await;
                volume.write(0, noise(1, 128 * KIB), false).await.unwrap();
                disk.faults().weak.insert(offset, u32::MAX);
                read(&volume, 0, BLOCK64).await.unwrap_err();
                disk.faults().weak.clear();
                rig.power.cut_after(operations);
                volume.array().add(rig.new_disk().open(), false).await.unwrap();
            });
            rig.power.lose_caches();
            assert!(
                rig.serve(&[], async |volume| read(volume, 0, MIB).await.is_ok()),
                "{operations}"
            );
            cut
        });
    }
}
