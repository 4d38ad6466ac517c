//! Members that fail, hang, dawdle, fill up and return, and the rebuilds that follow.

use std::time::Duration;

use stripewise::array::{
    Added, CreateOptions, IoError, MemberState, ReplaceOptions, Settings, State,
};
use stripewise::base::{BLOCK64, KIB, MIB};
use stripewise::raid::{Level, Slot};
use tokio::time::Instant;

use crate::rig::*;

#[test]
fn a_hung_member_delays_no_request_beyond_twenty_seconds() {
    let rig = Rig::new(raid5());
    let data = rig.fill(8 * MIB);
    rig.serve(&[], async |volume| {
        rig.disk(0).faults().hung = true;
        let request = async |index: u64| {
            sleep_ms(index * 700).await;
            let (started, offset) = (Instant::now(), index * 192 * KIB);
            match index % 3 {
                0 => assert!(
                    read(volume, offset, 64 * KIB).await.unwrap()
                        == data[offset as usize..][..64 << 10]
                ),
                kind => volume.write(offset, noise(index, 100 * KIB), kind == 1).await.unwrap(),
            }
            started.elapsed()
        };
        let longest =
            futures_util::future::join_all((0..40).map(request)).await.into_iter().max().unwrap();
        assert!(longest < Duration::from_secs(20), "{longest:?}");
        assert_eq!(volume.status().array.members[0].state, MemberState::Failed);
    });
}

#[test]
fn a_slow_member_is_read_around_until_it_recovers() {
    let rig = Rig::new(raid5());
    let data = rig.fill(3 * MIB);
    rig.serve(&[], async |volume| {
        // That brings all copies of the checksums into memory.
        volume.extents(0, MIB).await.unwrap();
        rig.disk(1).faults().read_delay = Duration::from_secs(2);
        let started = Instant::now();
        for offset in (0..MIB).step_by(96 << 10) {
            assert!(
                read(volume, offset, 48 * KIB).await.unwrap()
                    == data[offset as usize..][..48 << 10]
            );
        }
        assert!(started.elapsed() < Duration::from_secs(1));
        assert_eq!(
            (volume.status().array.state, volume.status().array.members[1].slow),
            (State::Healthy, true)
        );
        rig.disk(1).faults().read_delay = Duration::ZERO;
        for offset in (MIB..2 * MIB).step_by(16 << 10) {
            read(volume, offset, BLOCK64).await.unwrap();
            sleep_ms(300).await;
        }
        assert!(!volume.status().array.members[1].slow);
    });
}

#[test]
fn past_the_tolerated_losses_io_fails_and_a_restart_brings_all_back() {
    let (rig, data) = (Rig::new(raid5()), noise(1, MIB + BLOCK64));
    boot(async {
        let volume = rig.open().await;
        volume.write(0, data.clone(), false).await.unwrap();
        volume.flush().await.unwrap();
        (0..3).for_each(|index| rig.disk(index).faults().vanished = true);
        assert_eq!(volume.write(2 * MIB, noise(2, MIB), true).await, Err(IoError::Suspended));
        (0..3).for_each(|index| rig.disk(index).faults().vanished = false);
        assert_eq!(read(&volume, 0, BLOCK64).await, Err(IoError::Suspended));
        assert_eq!(volume.status().array.state, State::Failed);
        assert!(volume.close().await.is_err());
    });
    rig.serve(&[], async |volume| {
        finish_jobs(volume).await;
        assert_eq!(volume.status().array.state, State::Healthy);
    });
    assert!(rig.contents(&[3], data.len() as u64) == data);
}

#[test]
fn a_full_filesystem_gives_enospc_expels_nobody_and_passes() {
    let rig = Rig::new(raid5());
    let data = rig.fill(MIB);
    rig.serve(&[], async |volume| {
        (0..4).for_each(|index| rig.disk(index).faults().full = true);
        assert_eq!(
            volume.write(MIB + 32 * KIB, noise(1, 96 * KIB), false).await,
            Err(IoError::NoSpace)
        );
        assert_eq!(volume.write(4 * MIB, noise(1, BLOCK64), false).await, Err(IoError::NoSpace));
        assert!(read(volume, 0, MIB).await.unwrap() == data);
        sleep_ms(60_000).await;
        assert_eq!(volume.status().array.state, State::Healthy);
        (0..4).for_each(|index| rig.disk(index).faults().full = false);
        sleep_ms(200).await;
        volume.write(4 * MIB, noise(2, MIB), true).await.unwrap();
        assert_eq!(scrub(volume).await, (0, 0, 0));
    });
}

#[test]
fn a_spare_takes_over_unasked_and_gets_only_what_is_allocated() {
    let rig = Rig::with(0, 256 * MIB, 0, &CreateOptions::new("test", raid5()));
    let (data, spare) = (rig.fill(6 * MIB), rig.new_disk());
    rig.serve(&[4], async |volume| {
        assert_eq!(volume.array().add(spare.open(), false).await, Ok(Added::Spare))
    });
    rig.serve(&[], async |volume| {
        let (mut events, before) = (volume.array().events(), spare.traffic().written_bytes);
        rig.disk(2).faults().vanished = true;
        assert!(read(volume, 0, 6 * MIB).await.unwrap() == data);
        finish_jobs(volume).await;
        let told: Vec<_> = std::iter::from_fn(|| events.try_recv().ok())
            .map(|it| (it.kind.name(), it.state))
            .collect();
        assert_eq!(
            told,
            [
                ("member-failed", State::Degraded),
                ("rebuild-started", State::Degraded),
                ("rebuild-finished", State::Healthy)
            ]
        );
        assert!(spare.traffic().written_bytes - before < 2 * MIB + 256 * KIB);
    });
    assert!(rig.contents(&[0, 2], 6 * MIB) == data);
}

#[test]
fn a_returning_member_gets_only_what_changed_and_an_old_copy_gets_all() {
    for old_copy in [false, true] {
        let rig = Rig::new(raid5());
        let mut data = rig.fill(60 * MIB).to_vec();
        let disk = if old_copy { rig.disk(1).duplicate("copy") } else { rig.disk(1) };
        rig.serve(&[], async |volume| {
            volume.array().fail("disk1").await.unwrap();
            volume.array().remove("disk1").await.unwrap();
            volume.write(30 * MIB, noise(1, MIB), false).await.unwrap();
            data[30 << 20..31 << 20].copy_from_slice(&noise(1, MIB));
            volume.drain().await.unwrap();
            let (before, added) =
                (disk.traffic().written_bytes, volume.array().add(disk.open(), false).await);
            assert_eq!(
                added,
                Ok(if old_copy { Added::Rebuilding(Slot(1)) } else { Added::CatchingUp(Slot(1)) })
            );
            finish_jobs(volume).await;
            assert_eq!(disk.traffic().written_bytes - before < 3 * MIB, !old_copy);
        });
        rig.disks.borrow_mut()[1] = disk;
        assert!(rig.contents(&[2], 60 * MIB) == data);
    }
}

#[test]
fn a_member_being_replaced_serves_until_the_copy_ends() {
    for geometry in [raid5(), geometry(Level::Raid0, 3, 16)] {
        let rig = Rig::new(geometry);
        let data = rig.fill(8 * MIB);
        rig.serve(&[], async |volume| {
            let array = volume.array();
            array.set_job_rate(Some(MIB));
            array.replace("1", rig.new_disk().open(), ReplaceOptions::default()).await.unwrap();
            sleep_ms(3000).await;
            assert_eq!(
                (array.status().state, array.status().tolerance),
                (State::Healthy, geometry.tolerance())
            );
            finish_jobs(volume).await;
            assert_eq!(array.status().members[1].path, format!("disk{}", geometry.members()));
        });
        assert!(rig.contents(&[1], 8 * MIB) == data);
        rig.serve(&[], async |volume| {
            assert!(volume.status().array.spares.is_empty(), "the old disk is no spare")
        });
    }
}

#[test]
fn a_replacement_fits_the_slack_or_is_told_the_bytes_that_it_needs() {
    let rig = Rig::new(raid5());
    rig.serve(&[], async |volume| {
        let array = volume.array();
        array.fail("0").await.unwrap();
        assert!(array.fail("1").await.unwrap_err().to_string().contains("cannot do without"));
        let refusal =
            array.add(rig.new_disk_of(31 * MIB - 512).open(), false).await.unwrap_err().to_string();
        assert!(
            refusal.contains("needs 32505856") && refusal.contains("512 bytes more"),
            "{refusal}"
        );
        assert_eq!(
            array.add(rig.new_disk_of(32 * MIB - 8192).open(), false).await,
            Ok(Added::Rebuilding(Slot(0)))
        );
    });
}

#[test]
fn a_job_keeps_to_its_limit_pauses_and_resumes_after_a_crash() {
    let rig = Rig::new(raid5());
    let data = rig.fill(40 * MIB);
    let limited = Settings { job_rate: Some(4 * MIB), ..Settings::default() };
    boot(async {
        let volume = rig.try_open(&[0], limited.clone(), small_cache()).await.unwrap();
        let (array, done) = (volume.array(), || volume.status().array.job.unwrap().done_bytes);
        array.add(rig.new_disk().open(), false).await.unwrap();
        sleep_ms(3000).await;
        assert!((10 * MIB..14 * MIB).contains(&done()), "{}", done());
        assert!((6..9).contains(&array.status().job.unwrap().seconds_left.unwrap()));
        array.pause_job().await.unwrap();
        let paused_at = done();
        sleep_ms(60_000).await;
        assert_eq!(done(), paused_at);
        array.resume_job().await.unwrap();
        sleep_ms(3000).await;
    });
    rig.power.lose_caches();
    boot(async {
        let volume = rig.try_open(&[0], limited, small_cache()).await.unwrap();
        assert!(volume.status().array.job.unwrap().done_bytes >= 12 * MIB);
        finish_jobs(&volume).await;
    });
    assert!(rig.contents(&[0, 1], 40 * MIB) == data);
}

#[test]
fn without_checksums_nothing_is_computed_from_a_stripe_that_waits_for_space() {
    let rig = Rig::without_checksums(raid5());
    boot(async {
        let volume = rig.open_with(&[], small_cache()).await;
        volume.write(16 * KIB, noise(1, BLOCK64), false).await.unwrap();
        volume.close().await.unwrap();
        let volume = rig.open_with(&[], small_cache()).await;
        volume.write(32 * KIB, noise(2, BLOCK64), false).await.unwrap();
        // Parity lands, and the data does not.
        rig.disk(2).faults().full = true;
        assert_eq!(volume.drain().await, Err(IoError::NoSpace));
        sleep_ms(50).await;
        rig.disk(1).faults().vanished = true;
        assert!(
            read(&volume, 16 * KIB, BLOCK64)
                .await
                .ok()
                .is_none_or(|block| block == noise(1, BLOCK64))
        );
    });
}

#[test]
fn a_durable_write_that_runs_out_of_space_takes_no_other_write_with_it() {
    let (rig, stripe) = (Rig::new(raid5()), noise(1, 48 << 10));
    let disks = || (0..4).map(|index| rig.disk(index));
    rig.serve(&[], async |volume| {
        for disk in disks() {
            disk.faults().write_delay = Duration::from_millis(10);
            disk.faults().full_at_sync = true;
        }
        let overtake = async {
            sleep_ms(1).await;
            disks().for_each(|disk| disk.faults().write_delay = Duration::ZERO);
            volume.write(0, stripe.clone(), false).await
        };
        let both = tokio::join!(volume.write(MIB, noise(2, BLOCK64), true), overtake);
        // Both are refused, but go on to their end once there is space.
        assert_eq!(both, (Err(IoError::NoSpace), Err(IoError::NoSpace)));
        disks().for_each(|disk| disk.faults().full_at_sync = false);
        sleep_ms(500).await;
    });
    for absent in 0..4 {
        assert!(rig.contents(&[absent], 48 << 10) == stripe);
    }
}

#[test]
fn a_disk_that_was_expelled_for_errors_returns_once_it_is_plugged_in_anew() {
    let rig = Rig::new(raid5());
    let data = rig.serve(&[], async |volume| {
        let (data, operator) = (noise(1, 96 * KIB), volume.array().operator());
        rig.disk(1).faults().failing_writes = true;
        volume.write(0, data.clone(), true).await.unwrap();
        volume.drain().await.unwrap();
        assert_eq!(volume.array().status().state, State::Degraded);
        rig.disk(1).faults().failing_writes = false;
        operator.take_back(rig.disk(1).open()).await.unwrap_err();
        let replugged = rig.disk(1).duplicate("disk1");
        rig.disks.borrow_mut()[1] = replugged;
        operator.take_back(rig.disk(1).open()).await.unwrap();
        volume.array().wait_jobs().await;
        data
    });
    assert!(rig.contents(&[0], 96 * KIB) == data);
}
