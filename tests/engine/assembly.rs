//! Telling stale members from diverged and foreign ones.

use stripewise::array::{self, CreateOptions, MemberState, Settings, State};
use stripewise::base::{BLOCK64, MIB};
use stripewise::format::superblock::{SLOT_OFFSETS, seal};
use stripewise::raid::Level;

use crate::rig::*;

fn forced() -> Settings {
    Settings { force: true, ..Settings::default() }
}

#[test]
fn a_member_that_failed_before_a_kill_is_caught_up_before_it_is_read() {
    let (rig, new) = (Rig::without_checksums(raid5()), noise(1, MIB));
    rig.fill(MIB);
    boot(async {
        let volume = rig.open().await;
        volume.array().fail("disk2").await.unwrap();
        volume.write(0, new.clone(), false).await.unwrap();
    });
    rig.serve(&[], async |volume| {
        assert_eq!(volume.status().array.members[2].state, MemberState::CatchingUp);
        assert!(read(volume, 0, MIB).await.unwrap() == new);
        finish_jobs(volume).await;
    });
    assert!(rig.contents(&[0], MIB) == new);
}

#[test]
fn the_last_survivor_of_a_mirror_wins() {
    for order in [[0, 1, 2], [0, 2, 1], [1, 0, 2], [1, 2, 0], [2, 0, 1], [2, 1, 0]] {
        let rig = Rig::without_checksums(geometry(Level::Raid1, 3, 16));
        boot(async {
            let volume = rig.open().await;
            for index in order {
                volume.write(0, noise(index as u64, MIB), true).await.unwrap();
                rig.disk(index).faults().vanished = true;
            }
            volume.write(MIB, noise(9, BLOCK64), true).await.unwrap_err();
        });
        order.into_iter().for_each(|index| rig.disk(index).faults().vanished = false);
        rig.serve(&[], async |volume| finish_jobs(volume).await);
        assert!(rig.contents(&order[1..], MIB) == noise(order[2] as u64, MIB));
    }
}

#[test]
fn diverged_halves_are_refused_until_the_user_picks() {
    for (kept, other) in [(0, 1), (1, 0)] {
        let rig = Rig::new(geometry(Level::Raid1, 2, 16));
        for half in 0..2 {
            boot(async {
                rig.open_with(&[1 - half], small_cache())
                    .await
                    .write(0, noise(half as u64, BLOCK64), true)
                    .await
                    .unwrap()
            });
        }
        let refusal = rig.refusal(&[]);
        assert!(
            refusal.contains("ran on disk0 without disk1")
                && refusal.contains("ran on disk1 without disk0"),
            "{refusal}"
        );
        assert!(boot(rig.try_open(&[], forced(), small_cache())).is_err());
        rig.serve(&[other], async |volume| {
            let refusal = volume.array().add(rig.disk(other).open(), false).await.unwrap_err();
            assert!(refusal.to_string().contains("diverged"));
            volume.array().add(rig.disk(other).open(), true).await.unwrap();
            finish_jobs(volume).await;
        });
        assert!(rig.contents(&[kept], BLOCK64) == noise(kept as u64, BLOCK64));
    }
}

#[test]
fn copies_foreign_members_and_newer_formats_are_refused_by_name() {
    let rig = Rig::new(raid5());
    let (copy, foreign, newer) = (
        rig.disk(1).duplicate("copy"),
        Rig::new(raid5()).disk(0).duplicate("stranger"),
        rig.disk(3).duplicate("newer"),
    );
    newer.poke(SLOT_OFFSETS[1], &seal(2, 0, b"whatever comes next"));
    rig.disks.borrow_mut().extend([copy, foreign, newer]);
    assert!(rig.refusal(&[5, 6]).contains("disk1 and copy are the same member"));
    assert!(rig.refusal(&[0, 4, 6]).contains("stranger belongs to another array"));
    assert!(rig.refusal(&[3, 4, 5]).contains("newer was written by a newer stripewise"));
    let again = boot(array::create(
        rig.without(&[4, 5, 6]),
        Vec::new(),
        &CreateOptions::new("again", raid5()),
    ));
    assert!(
        again
            .unwrap_err()
            .to_string()
            .contains("disk0 holds a member of the stripewise array \"test\"")
    );
}

#[test]
fn either_superblock_slot_is_enough() {
    for offset in SLOT_OFFSETS {
        let rig = Rig::new(raid5());
        let data = rig.fill(MIB);
        (0..3).for_each(|index| rig.disk(index).poke(offset + 100, b"rot"));
        rig.serve(&[], async |volume| {
            assert_eq!(volume.status().array.state, State::Healthy);
            assert!(read(volume, 0, MIB).await.unwrap() == data);
        });
    }
}

#[test]
fn stale_members_start_an_array_only_by_force_and_never_give_wrong_data() {
    let (rig, new) = (Rig::new(raid5()), noise(1, MIB / 2));
    let old = rig.fill(MIB);
    rig.serve(&[0], async |volume| volume.write(0, new.clone(), false).await.unwrap());
    let refusal = rig.refusal(&[2]);
    assert!(
        refusal.contains("too few members")
            && refusal.contains("--force")
            && refusal.contains("since disk0 left")
    );
    let verdict = boot(array::examine(&rig.without(&[2]))).verdicts.remove(0);
    assert_eq!((verdict.starts, verdict.explanation), (false, refusal));
    assert!(rig.refusal(&[0, 2]).contains("no option can start it"));
    boot(async {
        let volume = rig.try_open(&[2], forced(), small_cache()).await.unwrap();
        assert!(read(&volume, 3 * MIB / 4, MIB / 4).await.unwrap() == old[3 << 18..]);
        for offset in (0..MIB as usize / 2).step_by(4096) {
            let found = read(&volume, offset as u64, BLOCK64).await;
            assert!(
                found.is_err()
                    || found
                        .is_ok_and(|block| block == new[offset..][..4096]
                            || block == old[offset..][..4096])
            );
        }
    });
}

#[test]
fn a_read_only_start_recovers_in_memory_and_writes_nothing() {
    let (rig, data) = (Rig::new(raid5()), noise(1, MIB + BLOCK64));
    boot(async { rig.open().await.write(0, data.clone(), false).await.unwrap() });
    let before = rig.traffic();
    assert!(rig.contents(&[1], data.len() as u64) == data);
    assert_eq!((rig.traffic().writes, rig.traffic().flushes), (before.writes, before.flushes));
}

#[test]
fn recovery_reads_the_log_and_the_marked_regions_and_reports_them() {
    let rig = Rig::with(0, 1 << 30, 0, &CreateOptions::new("test", raid5()));
    rig.fill(96 * MIB);
    boot(async {
        let volume = rig.open().await;
        volume.write(0, noise(1, 52 << 10), false).await.unwrap();
    });
    let before = rig.traffic().read_bytes;
    let report = rig.serve(&[], async |volume| volume.status().array.recovery.unwrap());
    assert_eq!(report.replayed_bytes, BLOCK64);
    assert!((3 * MIB..4 * MIB).contains(&report.checked_bytes));
    assert!(rig.traffic().read_bytes - before < 80 * MIB);
}

#[test]
fn members_that_md_has_taken_over_do_not_start_until_its_superblock_is_gone() {
    let rig = Rig::new(raid5());
    let data = rig.fill(MIB);
    let stamp = |bytes: &[u8]| rig.disks.borrow().iter().for_each(|disk| disk.poke(4096, bytes));
    stamp(b"\xfc\x4e\x2b\xa9\x01\0\0\0");
    assert!(rig.refusal(&[]).contains("disk0 now belongs to Linux md"));
    stamp(&[0; 8]);
    assert!(rig.contents(&[], MIB) == data);
}

#[test]
fn a_member_that_was_replaced_or_removed_is_never_served_as_current() {
    for way in ["replace", "remove", "drop out"] {
        let rig = Rig::new(geometry(Level::Raid1, 2, 16));
        rig.fill(MIB);
        rig.serve(&[], async |volume| {
            let array = volume.array();
            match way {
                "replace" => {
                    array.replace("0", rig.new_disk().open(), Default::default()).await.unwrap()
                }
                "remove" => {
                    array.fail("0").await.unwrap();
                    array.remove("0").await.unwrap();
                }
                _ => {
                    rig.disk(0).faults().vanished = true;
                    array.add(rig.new_disk().open(), false).await.unwrap();
                }
            }
            finish_jobs(volume).await;
            volume.write(0, noise(1, MIB), true).await.unwrap();
        });
        if way == "drop out" {
            // It can be told only at a start that finds it.
            rig.disk(0).faults().vanished = false;
            rig.serve(&[], async |_| ());
        }
        for rotted in [None, Some(SLOT_OFFSETS[0])] {
            rotted.into_iter().for_each(|slot| rig.disk(0).poke(slot + 100, b"rot"));
            assert!(
                rig.refusal(&[1, 2]).contains("disk0 was failed, removed or replaced"),
                "{way}"
            );
        }
        assert!(rig.contents(&[], MIB) == noise(1, MIB));
    }
}

#[test]
fn an_expelled_mirror_is_not_served_alone_for_a_moment_of_errors_on_the_other() {
    let rig = Rig::new(geometry(Level::Raid1, 2, 16));
    rig.fill(MIB);
    let data = noise(1, MIB);
    rig.serve(&[1], async |volume| volume.write(0, data.clone(), true).await.unwrap());
    rig.disk(0).faults().failing_reads = 40;
    assert!(rig.contents(&[], MIB) == data);
}

#[test]
fn a_member_that_is_away_is_wiped_only_by_force_and_replaces_itself_by_catching_up() {
    let rig = Rig::new(raid5());
    let data = rig.fill(MIB);
    rig.serve(&[2], async |volume| {
        let replace =
            async |old| volume.array().replace(old, rig.disk(2).open(), Default::default()).await;
        rig.rot(0, None);
        let refusal = replace("disk0").await.unwrap_err().to_string();
        assert!(refusal.contains("disk2 still holds"), "{refusal}");
        volume.array().add_journal(rig.disk(2).open(), false).await.unwrap_err();
        replace("disk2").await.unwrap();
        finish_jobs(volume).await;
        assert!(read(volume, 0, MIB).await.unwrap() == data);
    });
}

#[test]
fn a_member_whose_rebuild_elsewhere_left_damage_is_wiped_only_by_force() {
    let rig = Rig::new(raid5());
    rig.fill(MIB);
    rig.rot(0, None);
    rig.serve(&[2], async |volume| {
        volume.array().add(rig.new_disk().open(), false).await.unwrap();
        finish_jobs(volume).await;
        let refusal = volume.array().add(rig.disk(2).open(), false).await.unwrap_err().to_string();
        assert!(refusal.contains("only good copy"), "{refusal}");
        volume.array().add(rig.disk(2).open(), true).await.unwrap();
    });
}

#[test]
fn no_start_makes_a_spare_of_a_former_member_while_there_is_damage() {
    let rig = Rig::new(raid5());
    rig.fill(MIB);
    rig.rot(0, None);
    rig.serve(&[2], async |volume| {
        volume.array().set_job_rate(Some(1));
        volume.write(4 * MIB, noise(2, 4 * MIB), true).await.unwrap();
        volume.drain().await.unwrap();
        volume.array().add(rig.disk(2).open(), false).await.unwrap();
    });
    rig.serve(&[2], async |volume| {
        volume.array().add(rig.new_disk().open(), false).await.unwrap();
        finish_jobs(volume).await;
        assert!(!volume.status().array.damaged.is_empty());
    });
    rig.serve(&[], async |volume| assert!(volume.status().array.spares.is_empty()));
}
