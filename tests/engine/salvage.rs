//! Getting back blocks whose checksums are gone, or that were given up, and accounting for damage.

use stripewise::array::{CreateOptions, ScrubOptions};
use stripewise::base::{BLOCK, BLOCK64, KIB, MIB};
use stripewise::cache::Volume;
use stripewise::raid::Level;

use crate::rig::*;

/// Destroys every copy of the first page of checksums, which follows the map's one page.
pub fn destroy_checksums(rig: &Rig) {
    for disk in rig.disks.borrow().iter() {
        let map = disk.allocated_blocks().into_iter().find(|&block| block > 29 * MIB);
        map.into_iter().for_each(|map| disk.poke(map + BLOCK64, &noise(1, BLOCK64)));
    }
}

pub async fn accept_damaged(volume: &Volume) -> (u64, u64) {
    let options = ScrubOptions { accept_damaged: true, ..ScrubOptions::default() };
    let outcome = volume.array().wait_job(volume.array().scrub(options).await.unwrap()).await;
    (outcome.repaired, outcome.unrecoverable)
}

#[test]
fn scrub_restores_the_checksums_that_redundancy_confirms_and_no_others() {
    let shapes = [raid5(), geometry(Level::Raid6, 5, 16), geometry(Level::Raid1, 2, 16)];
    for rig in shapes.into_iter().flat_map(|it| [Rig::new(it), Rig::without_checksums(it)]) {
        // The last column has one block of data, and holes with noise under them.
        let data = rig.fill(964 * KIB);
        destroy_checksums(&rig);
        rig.rot(0, None);
        let rotted = rig.geometry.stripe_at(0).addresses;
        rig.serve(&[], async |volume| {
            read(volume, BLOCK64, BLOCK64).await.unwrap_err();
            // A write beside unknown blocks must not spoil their chances.
            volume.write(8 * KIB, data.slice(8 << 10..12 << 10), false).await.unwrap();
            scrub(volume).await;
        });
        rig.serve(&[], async |volume| {
            for offset in (0..964 * KIB).step_by(BLOCK) {
                let expected =
                    (!rotted.contains(&offset)).then(|| &data[offset as usize..][..BLOCK]);
                let found = read(volume, offset, BLOCK64).await.ok();
                assert!(found.as_deref() == expected, "{} at {offset}", rig.geometry);
            }
        });
    }
}

#[test]
fn a_forced_scrub_accepts_what_nothing_confirms() {
    let rig = Rig::new(geometry(Level::Raid0, 2, 16));
    let data = rig.fill(MIB);
    destroy_checksums(&rig);
    rig.serve(&[], async |volume| {
        assert_eq!(scrub(volume).await, (960, 0, 960));
        assert_eq!(accept_damaged(volume).await, (960, 0));
        assert_eq!((volume.status().array.damaged, scrub(volume).await), (vec![], (0, 0, 0)));
    });
    assert!(rig.contents(&[], MIB) == data);
}

#[test]
fn a_forced_scrub_takes_back_blocks_that_were_given_up_and_gives_them_parity() {
    let rig = Rig::new(geometry(Level::Raid5, 5, 16));
    let data = rig.fill(MIB);
    let bad = [0, 16 * KIB].map(|address| rig.place(address, None));
    rig.serve(&[], async |volume| {
        bad.iter().for_each(|(disk, at)| disk.faults().unreadable.extend([at]));
        for offset in [32 << 10, 48 << 10] {
            volume.write(offset as u64, data.slice(offset..offset + BLOCK), false).await.unwrap();
        }
        volume.drain().await.unwrap();
        assert_eq!(volume.status().array.given_up.by_write, 2);
        assert_eq!(accept_damaged(volume).await, (0, 2));
        bad.iter().for_each(|(disk, _)| disk.faults().unreadable.clear());
        assert_eq!(scrub(volume).await, (2, 0, 2));
        assert_eq!(accept_damaged(volume).await, (2, 0));
    });
    assert!((0..5).all(|absent| rig.contents(&[absent], MIB) == data));
}

/// An array with more damaged ranges than the list holds, one in each stripe from 12 MiB on.
fn much_damaged(seed: u64) -> (Rig, bytes::Bytes, Vec<u64>) {
    let rig = Rig::with(seed, 32 * MIB, 0, &CreateOptions::new("test", raid5()));
    let data = rig.fill(24 * MIB);
    let damaged: Vec<u64> = (0..130).map(|stripe| 12 * MIB + stripe * 48 * KIB).collect();
    damaged.iter().for_each(|&at| [0, 3].into_iter().for_each(|role| rig.rot(at, Some(role))));
    rig.serve(&[], async |volume| assert_eq!(scrub(volume).await, (130, 0, 130)));
    (rig, data, damaged)
}

#[test]
fn status_says_that_the_list_is_cut_short_until_a_scrub_finds_it_whole() {
    let (rig, data, damaged) = much_damaged(0);
    let mend = async |volume: &std::rc::Rc<Volume>, at: u64| {
        volume.write(at, data.slice(at as usize..at as usize + BLOCK), false).await.unwrap();
    };
    rig.serve(&[], async |volume| {
        for &at in &damaged[..100] {
            mend(volume, at).await;
        }
    });
    rig.serve(&[], async |volume| {
        let listed =
            || (volume.status().array.damaged.len(), volume.status().array.damaged_cut_short);
        assert_eq!(listed(), (28, true));
        scrub(volume).await;
        assert_eq!(listed(), (30, false));
    });
}

#[test]
fn recovery_treats_torn_writes_and_damage_alike_whether_listed_or_not() {
    for seed in 0..4 {
        let (rig, old, damaged) = much_damaged(seed);
        let (new, unlisted) = (noise(1, 960 * KIB), damaged[129]);
        boot(async {
            let volume = rig.open().await;
            for offset in [0, unlisted + 48 * KIB] {
                volume.write(offset, new.clone(), false).await.unwrap();
            }
        });
        rig.power.lose_caches();
        rig.serve(&[], async |volume| {
            let found = read(volume, 0, 960 * KIB).await.unwrap();
            let versions = old.chunks(512).zip(new.chunks(512));
            assert!(found.chunks(512).zip(versions).all(|(it, (old, new))| it == old || it == new));
            read(volume, unlisted, BLOCK64).await.unwrap_err();
        });
    }
}

#[test]
fn copies_that_a_rebuild_left_blank_do_not_outvote_the_data() {
    let rig = Rig::new(geometry(Level::Raid1, 3, 16));
    let data = rig.fill(MIB);
    destroy_checksums(&rig);
    (1..3).for_each(|index| rig.disk(index).poke(rig.data_offset, &[0; 1 << 20]));
    rig.serve(&[], async |volume| {
        scrub(volume).await;
        read(volume, 0, BLOCK64).await.unwrap_err();
        accept_damaged(volume).await;
    });
    assert!(rig.contents(&[0], MIB) == data);
}

#[test]
fn stale_parity_does_not_make_a_hole_of_a_block() {
    let rig = Rig::new(raid5());
    rig.fill(BLOCK64);
    let (disk, offset) = rig.place(0, Some(3));
    let stale = disk.peek(offset, BLOCK);
    rig.serve(&[], async |it| it.write(16 * KIB, noise(1, BLOCK64), false).await.unwrap());
    disk.poke(offset, &stale);
    destroy_checksums(&rig);
    rig.serve(&[], async |volume| {
        scrub(volume).await;
        read(volume, 16 * KIB, BLOCK64).await.unwrap_err();
    });
}

#[test]
fn no_block_past_the_end_of_the_array_is_given_up() {
    let options = CreateOptions { size: Some(964 * KIB), ..CreateOptions::new("test", raid5()) };
    let (rig, block) = (Rig::with(0, 32 * MIB, 0, &options), noise(1, BLOCK64));
    rig.fill(964 * KIB);
    destroy_checksums(&rig);
    rig.rot(960 * KIB, None);
    rig.serve(&[], async |volume| {
        volume.write(960 * KIB, block.clone(), true).await.unwrap();
        volume.drain().await.unwrap();
        assert_eq!(volume.status().array.given_up.by_write, 0);
    });
}
