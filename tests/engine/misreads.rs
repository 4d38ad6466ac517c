//! Wrong bytes that a second reading would put right decide nothing.

use std::time::Duration;

use stripewise::array::CreateOptions;
use stripewise::base::{BLOCK, BLOCK64, KIB, MIB, SECTOR};
use stripewise::cache::{CacheMode, CacheSettings};
use stripewise::format::superblock::SLOT_OFFSETS;
use stripewise::member::sim::Faults;
use stripewise::raid::Level;

use crate::rig::*;
use crate::salvage::{accept_damaged, destroy_checksums};

#[test]
fn one_wrong_read_from_a_member_that_is_catching_up_costs_no_block() {
    let rig = Rig::new(geometry(Level::Raid5, 6, 16));
    let data = rig.fill(MIB);
    rig.serve(&[2], async |volume| {
        volume.write(8 * MIB, noise(1, MIB), false).await.unwrap();
        volume.array().set_job_rate(Some(KIB));
        volume.array().add(rig.disk(2).open(), false).await.unwrap();
        rig.rot(0, Some(5));
        rig.disk(2).faults().garbled.insert(rig.data_offset, 0);
        volume.write(0, data.slice(..BLOCK), false).await.unwrap();
        volume.drain().await.unwrap();
        assert!(rig.disk(2).faults().garbled.is_empty());
        assert!(read(volume, 0, MIB).await.unwrap() == data);
    });
}

#[test]
fn wrong_reads_that_take_turns_among_members_cost_no_block() {
    let rig = Rig::new(geometry(Level::Raid5, 6, 16));
    let data = rig.fill(MIB);
    let absent = rig.geometry.stripe_at(0).places[4].slot.index();
    rig.serve(&[absent], async |volume| {
        for role in 0..4 {
            let (disk, offset) = rig.place(0, Some(role));
            disk.faults().garbled.insert(offset, role as u32);
        }
        // Its member is absent, so all the others are read.
        let block = read(volume, 64 * KIB, BLOCK64).await.unwrap();
        assert!(block == data[64 << 10..][..BLOCK]);
    });
}

#[test]
fn one_wrong_read_does_not_end_a_log_early() {
    for (journals, absent, in_header) in [(1, &[][..], false), (1, &[], true), (0, &[0], false)] {
        let rig = Rig::with(0, 32 * MIB, journals, &CreateOptions::new("test", raid5()));
        let data = noise(1, BLOCK64);
        boot(async {
            let volume = rig.open_with(absent, small_cache()).await;
            volume.write(0, data.clone(), true).await.unwrap();
        });
        let mut copies = 0;
        for disk in rig.disks.borrow().iter() {
            for at in disk.allocated_blocks().into_iter().filter(|&it| disk.peek(it, BLOCK) == data)
            {
                disk.faults().garbled.insert(at - u64::from(in_header) * BLOCK64, 0);
                copies += 1;
            }
        }
        assert!(copies > 0);
        assert!(rig.contents(absent, BLOCK64) == data);
    }
}

#[test]
fn checksums_that_were_read_once_are_not_lost_with_a_destroyed_sector_of_their_page() {
    for good_reads in 0..5 {
        let rig = Rig::new(raid5());
        let data = rig.fill(MIB);
        for disk in rig.disks.borrow().iter() {
            let first_entry = crc32fast::hash(&data[..BLOCK]).to_le_bytes();
            let mut pages = disk.allocated_blocks();
            pages.retain(|&at| at > rig.data_offset && disk.peek(at, 4) == first_entry[..]);
            for page in pages {
                disk.poke(page + BLOCK64 - 100, &[7; 16]);
                disk.faults().garbled.insert(page, good_reads);
            }
        }
        rig.serve(&[], async |volume| {
            volume.write(200 * KIB, data.slice(200 << 10..204 << 10), false).await.unwrap();
            volume.drain().await.unwrap();
            assert_eq!(volume.status().array.given_up.table_pages, 1);
            rig.disks.borrow().iter().for_each(|disk| disk.faults().garbled.clear());
            assert!(read(volume, 0, 128 * KIB).await.unwrap() == data[..128 << 10]);
        });
    }
}

#[test]
fn a_start_goes_by_the_newest_superblock_though_it_is_misread_once() {
    let rig = Rig::new(geometry(Level::Raid1, 2, 16));
    let data = rig.fill(MIB);
    for disk in rig.disks.borrow().iter() {
        disk.faults().garbled = SLOT_OFFSETS.map(|at| (at, 0)).into();
    }
    assert!(rig.contents(&[], MIB) == data);
}

#[test]
fn an_old_copy_of_the_map_does_not_replace_a_new_one_that_is_misread_once() {
    let rig = Rig::new(geometry(Level::Raid1, 2, 16));
    let map = |index| rig.disk(index).allocated_blocks().into_iter().find(|&at| at > 29 * MIB);
    let [first, second] = [0, 1].map(|index| map(index).unwrap());
    let old = rig.disk(0).peek(first, BLOCK);
    let data = rig.fill(MIB);
    rig.disk(0).poke(first, &old);
    rig.disk(1).faults().garbled.insert(second, 0);
    assert!(rig.contents(&[], MIB) == data);
}

#[test]
fn one_wrong_read_does_not_keep_redundancy_from_confirming_lost_checksums() {
    for good_reads in 0..5 {
        let rig = Rig::new(raid5());
        let data = rig.fill(MIB);
        destroy_checksums(&rig);
        rig.serve(&[], async |volume| {
            let (disk, offset) = rig.place(16 * KIB, None);
            disk.faults().garbled.insert(offset, good_reads);
            volume.write(0, data.slice(..BLOCK), false).await.unwrap();
            volume.drain().await.unwrap();
            assert_eq!(volume.status().array.given_up.by_write, 0, "{good_reads}");
        });
    }
}

#[test]
fn a_forced_scrub_accepts_what_the_members_hold_and_not_a_wrong_reading_of_it() {
    for good_reads in 0..7 {
        let rig = Rig::new(geometry(Level::Raid0, 2, 16));
        let data = rig.fill(MIB);
        destroy_checksums(&rig);
        rig.serve(&[], async |volume| {
            let (disk, offset) = rig.place(0, None);
            disk.faults().garbled.insert(offset, good_reads);
            accept_damaged(volume).await;
            disk.faults().garbled.clear();
        });
        assert!(rig.contents(&[], MIB) == data, "{good_reads}");
    }
}

#[test]
fn errors_that_pass_while_the_end_of_a_log_is_sought_refuse_no_start() {
    for failures in 1..=4 {
        let rig = Rig::with(0, 32 * MIB, 1, &CreateOptions::new("test", raid5()));
        let data = noise(1, BLOCK64);
        boot(async { rig.open().await.write(0, data.clone(), true).await.unwrap() });
        let journal = rig.disk(4);
        let mut blocks = journal.allocated_blocks().into_iter();
        let last = blocks.find(|&at| journal.peek(at, BLOCK) == data).unwrap();
        journal.faults().weak.insert(last + BLOCK64, failures);
        assert!(rig.contents(&[], BLOCK64) == data, "{failures}");
    }
}

#[test]
fn a_forced_scrub_accepts_no_block_that_reads_differently_each_time() {
    let rig = Rig::new(geometry(Level::Raid0, 2, 16));
    rig.fill(MIB);
    destroy_checksums(&rig);
    rig.serve(&[], async |volume| {
        let (disk, offset) = rig.place(0, None);
        let waver = async {
            for seed in 0.. {
                disk.poke(offset, &noise(seed, 8));
                sleep_ms(1).await;
            }
        };
        disk.faults().service_time = std::time::Duration::from_millis(5);
        let (_, unrecoverable) = tokio::select! {
            biased;
            outcome = accept_damaged(volume) => outcome,
            () = waver => unreachable!(),
        };
        assert_eq!(unrecoverable, 1);
    });
}

#[test]
fn a_wrong_last_reading_does_not_undo_what_redundancy_confirmed_beside_holes() {
    for good_reads in 0..6 {
        let rig = Rig::new(raid5());
        let data = rig.fill(964 * KIB);
        destroy_checksums(&rig);
        rig.serve(&[], async |volume| {
            let (disk, offset) = rig.place(960 * KIB, None);
            disk.faults().garbled.insert(offset, good_reads);
            volume.write(976 * KIB, noise(1, BLOCK64), false).await.unwrap();
            volume.drain().await.unwrap();
            disk.faults().garbled.clear();
            let block = read(volume, 960 * KIB, BLOCK64).await;
            assert!(block.is_ok_and(|it| it == data[960 << 10..]), "{good_reads}");
        });
    }
}

#[test]
fn a_reading_that_missed_a_dissenting_copy_confirms_nothing() {
    for failures in 1..5 {
        let rig = Rig::new(geometry(Level::Raid1, 3, 16));
        let data = rig.fill(BLOCK64);
        destroy_checksums(&rig);
        (1..3).for_each(|index| rig.disk(index).poke(rig.data_offset, &[0; BLOCK]));
        rig.serve(&[], async |volume| {
            rig.disk(0).faults().weak.insert(rig.data_offset, failures);
            scrub(volume).await;
            let block = read(volume, 0, BLOCK64).await;
            assert!(block.ok().is_none_or(|it| it == data), "{failures}");
        });
    }
}

#[test]
fn recovery_writes_back_no_single_reading_that_no_checksum_proves() {
    let rig = Rig::without_checksums(geometry(Level::Raid1, 2, 16));
    let data = rig.fill(MIB);
    boot(async { rig.open().await.write(0, data.slice(..256 << 10), false).await.unwrap() });
    let (disk, offset) = rig.place(512 * KIB, None);
    disk.faults().weak.insert(offset, 1);
    disk.faults().garbled.insert(offset, 0);
    rig.serve(&[], async |_| assert!(disk.faults().garbled.is_empty()));
    assert!(rig.contents(&[], MIB) == data);
}

#[test]
fn a_read_that_waited_behind_a_flush_that_dropped_the_cache_is_not_believed() {
    let rig = Rig::without_checksums(raid5());
    rig.fill(MIB);
    rig.serve(&[], async |volume| {
        let data = noise(1, 768 * KIB);
        volume.write(0, data.clone(), false).await.unwrap();
        let (disk, _) = rig.place(0, None);
        disk.faults().failing_flush = true;
        disk.faults().service_time = Duration::from_millis(20);
        let late_read = async {
            sleep_ms(5).await;
            read(volume, 0, 768 * KIB).await.unwrap()
        };
        let (flushed, found) = tokio::join!(volume.flush(), late_read);
        assert!(flushed.is_ok() && found == data);
    });
}

#[test]
fn old_bytes_from_under_a_lost_cache_cost_no_block_that_can_be_sent_again() {
    for seed in 0..20 {
        let rig = Rig::seeded(seed, geometry(Level::Raid5, 8, 16));
        let mut data = rig.fill(MIB).to_vec();
        let cache = CacheSettings { mode: CacheMode::WriteThrough, ..small_cache() };
        boot(async {
            let volume = rig.open_with(&[], cache).await;
            for at in [0, 16 * KIB] {
                data[at as usize..][..BLOCK].copy_from_slice(&noise(at + 1, BLOCK64));
                volume.write(at, noise(at + 1, BLOCK64), false).await.unwrap();
                for disk in rig.disks.borrow().iter().filter(|it| at == 0 && !it.is_flushed()) {
                    disk.lose_cache();
                    disk.faults().failing_flush = true;
                }
            }
            volume.close().await.unwrap();
        });
        assert!(rig.contents(&[], MIB) == data, "{seed}");
    }
}

#[test]
fn without_checksums_one_wrong_reading_of_a_member_that_is_back_spoils_no_copy() {
    recover_with_a_mirror_that_is_back(|back, _, offset| _ = back.garbled.insert(offset, 0));
}

#[test]
fn without_checksums_a_member_that_is_back_is_tried_as_long_as_any() {
    recover_with_a_mirror_that_is_back(|back, other, offset| {
        back.weak.insert(offset, 12);
        other.unreadable.insert(offset);
    });
}

/// `strike` is given the faults of that mirror and of the other, and a bystander under a mark.
fn recover_with_a_mirror_that_is_back(strike: impl Fn(&mut Faults, &mut Faults, u64)) {
    let rig = Rig::without_checksums(geometry(Level::Raid1, 2, 16));
    let data = rig.fill(8 * MIB);
    let (disk, offset) = rig.place(6 * MIB, None);
    boot(async {
        let volume = rig.open().await;
        volume.write(3 * MIB, data.slice(3 << 20..4 << 20), false).await.unwrap();
        disk.faults().vanished = true;
        volume.write(0, data.slice(..BLOCK), true).await.unwrap();
    });
    disk.faults().vanished = false;
    strike(&mut disk.faults(), &mut rig.place(6 * MIB, Some(1)).0.faults(), offset);
    rig.serve(&[], async |_| assert!(disk.faults().garbled.is_empty()));
    assert!(rig.contents(&[], 8 * MIB) == data);
}

#[test]
fn without_checksums_a_block_that_fails_for_a_moment_is_not_rebuilt_from_torn_parity() {
    at_every_cut(|operations| {
        let rig = Rig::without_checksums(raid5());
        let (old, new) = (rig.fill(MIB), noise(1, 384 * KIB));
        let cut = rig.until_cut(async {
            let volume = rig.open().await;
            rig.power.cut_after(operations);
            volume.write(0, new.clone(), false).await.unwrap();
        });
        rig.power.lose_caches();
        let blocks = (0..32).map(|block| (rig.data_offset + block * BLOCK64, 4));
        rig.disk(0).faults().weak.extend(blocks);
        rig.serve(&[], async |_| ());
        rig.disk(0).faults().weak.clear();
        let found = rig.contents(&[], 384 * KIB);
        let mut sectors = found.chunks(SECTOR).zip(old.chunks(SECTOR).zip(new.chunks(SECTOR)));
        assert!(sectors.all(|(found, (old, new))| found == old || found == new), "{operations}");
        cut
    });
}

#[test]
fn without_checksums_a_block_that_never_reads_twice_running_is_not_given_up() {
    let rig = Rig::without_checksums(raid5());
    let data = rig.fill(MIB);
    let (disk, offset) = rig.place(0, None);
    rig.serve(&[rig.geometry.stripe_at(0).places[1].slot.index()], async |volume| {
        disk.faults().read_delay = Duration::from_millis(5);
        disk.faults().weak.insert(offset, 3);
        // Each good read of the block is followed by errors.
        let relapse = async {
            loop {
                disk.faults().garbled.insert(offset, 9);
                while disk.faults().garbled[&offset] == 9 {
                    sleep_ms(1).await;
                }
                disk.faults().weak.insert(offset, 3);
            }
        };
        volume.array().add(rig.new_disk().open(), false).await.unwrap();
        tokio::select! {
            () = finish_jobs(volume) => *disk.faults() = Faults::default(),
            () = relapse => {}
        }
        assert!(read(volume, 0, MIB).await.unwrap() == data);
    });
}
