//! Wrong and unreadable blocks: caught, repaired where that is possible, and never passed on.

use stripewise::array::{DamagedRange, IoError, MemberState, ScrubOptions, Settings, State};
use stripewise::base::{BLOCK, BLOCK64, KIB, MIB};
use stripewise::format::HEAD;
use stripewise::raid::Level;

use crate::rig::*;

#[test]
fn rot_is_returned_right_rewritten_and_counted() {
    let cases = [
        (raid5(), vec![0]),
        (geometry(Level::Raid6, 5, 16), vec![0, 1]),
        (geometry(Level::Raid6, 5, 16), vec![0, 3]),
        (geometry(Level::Raid1, 4, 16), vec![0, 1, 3]),
    ];
    for (geometry, roles) in cases {
        let rig = Rig::new(geometry);
        let data = rig.fill(MIB);
        roles.iter().for_each(|&role| rig.rot(0, Some(role)));
        rig.serve(&[], async |volume| {
            assert!(read(volume, 0, BLOCK64).await.unwrap() == data[..BLOCK]);
            let status = volume.status().array;
            assert_eq!(
                (status.repaired_blocks, status.state),
                (roles.len() as u64, State::Healthy),
                "{geometry}"
            );
            assert_eq!(
                status.members.iter().map(|it| it.wrong_blocks).sum::<u64>(),
                roles.len() as u64
            );
            assert_eq!(scrub(volume).await, (0, 0, 0));
        });
    }
}

#[test]
fn a_wrong_read_of_old_parity_does_not_reach_the_new() {
    let rig = Rig::new(geometry(Level::Raid5, 6, 16));
    rig.fill(MIB);
    let (disk, offset) = rig.place(0, Some(5));
    disk.faults().garbled.insert(offset, 0);
    rig.serve(&[], async |volume| {
        volume.write(0, noise(1, BLOCK64), false).await.unwrap();
        volume.drain().await.unwrap();
        assert!(disk.faults().garbled.is_empty());
        assert_eq!(scrub(volume).await, (0, 0, 0));
    });
}

#[test]
fn damage_beyond_redundancy_costs_those_blocks_alone_until_they_are_rewritten() {
    let rig = Rig::new(raid5());
    let mut data = rig.fill(MIB).to_vec();
    rig.rot(0, None);
    rig.rot(16 * KIB, None);
    rig.serve(&[], async |volume| {
        for offset in (0..48 * KIB).step_by(BLOCK) {
            let expected =
                (![0, 16 * KIB].contains(&offset)).then(|| &data[offset as usize..][..BLOCK]);
            assert!(read(volume, offset, BLOCK64).await.ok().as_deref() == expected);
        }
        assert_eq!(volume.write(1, noise(1, 10), false).await, Err(IoError::Io));
        for offset in [0, 16 * KIB] {
            assert_eq!(read(volume, 16 * KIB, BLOCK64).await, Err(IoError::Io));
            data[offset as usize..][..BLOCK].copy_from_slice(&noise(offset, BLOCK64));
            volume.write(offset, noise(offset, BLOCK64), false).await.unwrap();
            volume.drain().await.unwrap();
        }
        assert_eq!(volume.status().array.damaged, []);
    });
    assert!((0..4).all(|absent| rig.contents(&[absent], MIB) == data));
}

#[test]
fn scrub_repairs_the_block_that_is_wrong() {
    let (six, three_way) = (geometry(Level::Raid6, 5, 16), geometry(Level::Raid1, 3, 16));
    let rigs = [
        Rig::new(raid5()),
        Rig::new(six),
        Rig::new(geometry(Level::Raid10, 4, 16)),
        Rig::without_checksums(six),
        Rig::without_checksums(three_way),
    ];
    for rig in rigs {
        rig.fill(MIB);
        for role in 0..rig.geometry.stripe_at(0).places.len() {
            let (disk, offset) = rig.place(0, Some(role));
            let right = disk.peek(offset, BLOCK);
            rig.rot(0, Some(role));
            rig.serve(&[], async |volume| {
                let id = volume
                    .array()
                    .scrub(ScrubOptions { check_only: true, ..Default::default() })
                    .await
                    .unwrap();
                let checked = volume.array().wait_job(id).await;
                assert_eq!((checked.mismatches, checked.repaired), (1, 0));
                assert_eq!((scrub(volume).await, scrub(volume).await), ((1, 1, 0), (0, 0, 0)));
            });
            assert!(disk.peek(offset, BLOCK) == right, "{} role {role}", rig.geometry);
        }
    }
}

#[test]
fn scrub_reports_the_doubt_where_nothing_shows_which_block_is_wrong() {
    for geometry in [raid5(), geometry(Level::Raid1, 2, 16)] {
        let rig = Rig::without_checksums(geometry);
        rig.fill(MIB);
        rig.rot(0, None);
        rig.serve(&[], async |volume| {
            assert_eq!((scrub(volume).await, scrub(volume).await), ((1, 0, 1), (1, 0, 1)))
        });
    }
}

#[test]
fn a_damaged_checksum_page_and_map_heal() {
    let rig = Rig::new(raid5());
    let data = rig.fill(8 * MIB);
    for (index, by_scrub) in [(0, false), (1, true), (2, false), (3, true)] {
        // The table's two areas end the member.
        rig.disk(index).poke(29 * MIB, &noise(1, 2 * MIB));
        rig.serve(&[], async |volume| match by_scrub {
            true => assert_eq!(scrub(volume).await, (0, 0, 0)),
            false => assert!(read(volume, 0, 8 * MIB).await.unwrap() == data),
        });
    }
    assert!(rig.contents(&[3], 8 * MIB) == data);
}

#[test]
fn a_table_that_is_lost_on_every_copy_gives_errors_and_never_zeros() {
    let rig = Rig::new(raid5());
    rig.fill(MIB);
    (0..4).for_each(|index| rig.disk(index).poke(29 * MIB, &noise(1, 2 * MIB)));
    assert!(rig.refusal(&[]).contains("allocation map"));
    boot(async {
        let volume = rig
            .try_open(&[], Settings { force: true, ..Settings::default() }, small_cache())
            .await
            .unwrap();
        assert_eq!(read(&volume, 0, BLOCK64).await, Err(IoError::Io));
        volume.write(0, noise(2, BLOCK64), false).await.unwrap();
        volume.close().await.unwrap();
    });
    assert!(rig.contents(&[0], BLOCK64) == noise(2, BLOCK64));
}

#[test]
fn a_lost_write_is_caught() {
    let (rig, new) = (Rig::new(raid5()), noise(1, 48 * KIB));
    rig.fill(MIB);
    rig.disk(0).faults().stray_write = Some((rig.data_offset..rig.data_offset + MIB, None));
    rig.serve(&[], async |volume| volume.write(0, new.clone(), false).await.unwrap());
    rig.serve(&[], async |volume| {
        assert!(read(volume, 0, 48 * KIB).await.unwrap() == new);
        assert_eq!(volume.status().array.repaired_blocks, 4);
    });
}

#[test]
fn a_read_error_is_repaired_by_rewriting_and_leaves_no_trace() {
    let rig = Rig::new(raid5());
    let data = rig.fill(MIB);
    rig.serve(&[], async |volume| {
        let (disk, offset) = rig.place(0, None);
        disk.faults().unreadable.insert(offset);
        assert!(read(volume, 0, 64 * KIB).await.unwrap() == data[..64 << 10]);
        assert!(disk.faults().unreadable.is_empty());
        rig.disk(1).faults().failing_reads = 2;
        volume.array().replace("disk1", rig.new_disk().open(), Default::default()).await.unwrap();
        finish_jobs(volume).await;
        assert_eq!(
            (volume.status().array.state, volume.status().array.damaged),
            (State::Healthy, vec![])
        );
    });
    assert!(rig.contents(&[0, 1], MIB) == data);
}

#[test]
fn a_member_that_rewriting_does_not_mend_is_failed() {
    let rig = Rig::new(raid5());
    let data = rig.fill(MIB);
    rig.disk(2).faults().unreadable.extend((rig.data_offset..rig.data_offset + MIB).step_by(BLOCK));
    rig.disk(2).faults().stay_unreadable = true;
    rig.serve(&[], async |volume| {
        assert!(read(volume, 0, MIB).await.unwrap() == data);
        assert_eq!(volume.status().array.members[2].state, MemberState::Failed);
    });
}

#[test]
fn an_unreadable_sector_during_a_rebuild_costs_its_column_and_not_the_rebuild() {
    for rig in [Rig::new(raid5()), Rig::without_checksums(raid5())] {
        let mut data = rig.fill(MIB).to_vec();
        let (disk, offset) = rig.place(0, None);
        disk.faults().unreadable.insert(offset);
        rig.serve(&[1], async |volume| {
            volume.array().add(rig.new_disk().open(), false).await.unwrap();
            assert_eq!(
                volume.array().wait_jobs().await.map(|it| (it.error, it.unrecoverable)),
                Some((None, 2))
            );
        });
        rig.serve(&[1], async |volume| {
            let status = volume.status().array;
            let damaged = [0, 16 * KIB].map(|offset| DamagedRange { offset, length: BLOCK64 });
            assert_eq!((status.state, status.damaged), (State::Healthy, damaged.to_vec()));
            for offset in (0..MIB).step_by(BLOCK) {
                assert_eq!(
                    read(volume, offset, BLOCK64).await.is_err(),
                    [0, 16 * KIB].contains(&offset)
                );
            }
            data[..20 << 10].copy_from_slice(&noise(1, 20 * KIB));
            volume.write(0, noise(1, 20 * KIB), false).await.unwrap();
            volume.drain().await.unwrap();
            assert_eq!((volume.status().array.damaged, scrub(volume).await), (vec![], (0, 0, 0)));
        });
        assert!(rig.contents(&[1, 2], MIB) == data);
    }
}

#[test]
fn a_garbled_log_uses_the_other_copy_or_is_refused() {
    for wiped in [false, true] {
        let (rig, data) = (Rig::new(raid5()), noise(1, BLOCK64));
        boot(async {
            let volume = rig.open().await;
            volume.write(0, data.clone(), true).await.unwrap();
            volume.write(MIB, noise(2, BLOCK64), true).await.unwrap();
        });
        let [(one, at), (other, also_at)] = rig.find_in_logs(&data)[..] else {
            panic!("two copies")
        };
        let garble = |disk, at| match wiped {
            true => rig.disk(disk).poke(HEAD, &noise(3, 4 * MIB)),
            false => rig.disk(disk).poke(at, b"garbage"),
        };
        garble(one, at);
        assert!(rig.contents(&[], BLOCK64) == data);
        garble(other, also_at);
        assert!(rig.refusal(&[]).contains("log of array \"test\" is damaged"));
        boot(async {
            let volume = rig
                .try_open(&[], Settings { force: true, ..Settings::default() }, small_cache())
                .await
                .unwrap();
            assert_eq!(scrub(&volume).await, (0, 0, 0));
        });
    }
}

#[test]
fn zeroing_holes_leaves_the_members_as_md_would() {
    let options = stripewise::array::CreateOptions {
        size: Some(96 * KIB),
        ..stripewise::array::CreateOptions::new("test", raid5())
    };
    let rig = Rig::with(0, 32 * MIB, 0, &options);
    let data = rig.fill(BLOCK64);
    rig.serve(&[], async |volume| {
        volume
            .array()
            .scrub(ScrubOptions { zero_holes: true, ..Default::default() })
            .await
            .unwrap();
        finish_jobs(volume).await;
    });
    for slot in 0..4 {
        let mut expected = vec![0; 32 << 10];
        if slot == 0 || slot == 3 {
            expected[..BLOCK].copy_from_slice(&data);
        }
        assert!(rig.disk(slot).peek(rig.data_offset, 32 << 10) == expected);
    }
}

#[test]
fn a_rebuild_does_not_give_up_on_a_block_that_has_just_been_rewritten() {
    let (rig, new) = (Rig::without_checksums(raid5()), noise(1, BLOCK64));
    rig.fill(MIB);
    let (disk, offset) = rig.place(0, None);
    disk.faults().unreadable.insert(offset);
    disk.faults().read_delay = std::time::Duration::from_millis(20);
    rig.serve(&[1], async |volume| {
        volume.array().add(rig.new_disk().open(), false).await.unwrap();
        sleep_ms(30).await;
        volume.write(0, new.clone(), true).await.unwrap();
        volume.drain().await.unwrap();
        finish_jobs(volume).await;
    });
    assert!(rig.contents(&[1], BLOCK64) == new);
}

#[test]
fn a_bad_sector_in_the_table_of_a_degraded_array_costs_nothing() {
    for survivor in 1..4 {
        let rig = Rig::new(raid5());
        let data = rig.fill(MIB);
        rig.disk(survivor).faults().unreadable.extend((29 * MIB..31 * MIB).step_by(BLOCK));
        assert!(rig.contents(&[0], MIB) == data);
    }
}

#[test]
fn parity_that_a_rebuild_could_not_compute_is_made_once_the_fault_passes() {
    for by_writing in [false, true] {
        let rig = Rig::new(geometry(Level::Raid5, 5, 16));
        let data = rig.fill(MIB);
        let (disk, offset) = rig.place(0, None);
        rig.serve(&[4], async |volume| {
            disk.faults().unreadable.insert(offset);
            volume.array().add(rig.new_disk().open(), false).await.unwrap();
            finish_jobs(volume).await;
            disk.faults().unreadable.clear();
            match by_writing {
                true => volume.write(0, data.slice(..BLOCK), false).await.unwrap(),
                false => drop(read(volume, 0, BLOCK64).await.unwrap()),
            }
            volume.drain().await.unwrap();
            assert_eq!(volume.status().array.damaged, []);
        });
        assert!(rig.contents(&[1, 4], MIB) == data);
    }
}

#[test]
fn scrub_does_not_report_damage_that_a_client_has_already_rewritten() {
    let rig = Rig::new(geometry(Level::Raid0, 2, 16));
    rig.fill(MIB);
    rig.rot(0, None);
    rig.serve(&[], async |volume| {
        volume.write(0, noise(1, BLOCK64), true).await.unwrap();
        assert_eq!(scrub(volume).await, (0, 0, 0));
    });
}

#[test]
fn misread_parity_between_two_writes_is_not_written_back() {
    misread_parity(Rig::new(geometry(Level::Raid5, 6, 16)), 5);
    misread_parity(Rig::without_checksums(geometry(Level::Raid5, 6, 16)), 5);
    misread_parity(Rig::new(geometry(Level::Raid6, 9, 16)), 8);
}

fn misread_parity(rig: Rig, role: usize) {
    rig.fill(112 << 10);
    let (disk, offset) = rig.place(BLOCK64, Some(role));
    let parity = disk.peek(offset, BLOCK64 as usize);
    rig.serve(&[], async |volume| {
        for block in [0, 2] {
            volume.write(block * BLOCK64, noise(block, BLOCK64), false).await.unwrap();
        }
        // The block is wrong only while the read takes place.
        disk.faults().read_delay = std::time::Duration::from_millis(10);
        rig.rot(BLOCK64, Some(role));
        let mend = async {
            sleep_ms(5).await;
            disk.poke(offset, &parity);
        };
        tokio::join!(volume.drain(), mend).0.unwrap();
    });
    assert!(disk.peek(offset, parity.len()) == parity);
}
