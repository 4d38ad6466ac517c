//! Changing an array's shape while it serves.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use stripewise::array::{
    self, CreateOptions, Error, IoError, JobId, ReplaceOptions, ReshapeRequest, Settings, State,
};
use stripewise::base::{BLOCK64, GIB, KIB, MIB};
use stripewise::cache::Volume;
use stripewise::raid::{Geometry, GeometrySpec, Layout, Level};

use crate::rig::*;

async fn start(
    rig: &Rig,
    volume: &Volume,
    geometry: Geometry,
    keep_size: bool,
) -> Result<JobId, Error> {
    let added = geometry.members().saturating_sub(volume.array().geometry().members());
    let added = (0..added).map(|_| rig.new_disk().open()).collect();
    volume.array().reshape(ReshapeRequest { geometry, keep_size, force: true }, added).await
}

/// Writes and checks blocks until the jobs have ended, and returns the progress that it saw.
async fn keep_busy(volume: &Rc<Volume>, model: &RefCell<Vec<u8>>) -> Vec<(u64, u64)> {
    let (mut rng, mut seen) = (fastrand::Rng::with_seed(1), Vec::new());
    while let Some(job) = volume.status().array.job {
        seen.push((job.done_bytes, job.total_bytes));
        let (offset, data) =
            (rng.usize(..model.borrow().len() - 70_000), noise(rng.u64(..), rng.u64(1..70_000)));
        assert!(
            read(volume, offset as u64, 70_000).await.unwrap()
                == model.borrow()[offset..][..70_000]
        );
        model.borrow_mut()[offset..][..data.len()].copy_from_slice(&data);
        volume.write(offset as u64, data, false).await.unwrap();
        sleep_ms(10).await;
    }
    seen
}

/// The data area of each member of an array that was filled from its start.
fn data_areas(rig: &Rig, absent: &[usize], depth: u64) -> Vec<bytes::Bytes> {
    let mut reports = boot(array::examine(&rig.without(absent))).members;
    reports.retain(|report| report.slot.is_some());
    reports.sort_by_key(|report| report.slot);
    let disk = |path: &str| rig.disk(path["disk".len()..].parse().unwrap());
    reports
        .iter()
        .map(|report| disk(&report.path).peek(report.data_offset, depth as usize))
        .collect()
}

#[test]
fn every_kind_of_reshape_leaves_what_a_new_array_would_hold() {
    let with = |level, members, unit, layout, second| {
        GeometrySpec {
            layout,
            second_unit: second,
            ..GeometrySpec::new(level, members, unit * KIB)
        }
        .build()
        .unwrap()
    };
    let steps = [
        geometry(Level::Raid5, 4, 64),
        with(Level::Raid5, 4, 12, Some(Layout::RightAsymmetric), None),
        geometry(Level::Raid6, 5, 16),
        geometry(Level::Raid6, 6, 128),
        geometry(Level::Raid10, 5, 16),
        geometry(Level::Raid1, 3, 16),
        geometry(Level::Raid0, 3, 32),
        geometry(Level::Raid50, 6, 16),
        with(Level::Raid50, 6, 8, None, Some(24 * KIB)),
        geometry(Level::TwoUnitMirror, 6, 8),
        with(Level::TwoUnitMirror, 6, 12, None, Some(256 * KIB)),
        geometry(Level::Raid60, 8, 16),
        raid5(),
    ];
    let rig = Rig::with(
        0,
        32 * MIB,
        0,
        &CreateOptions { size: Some(6 * MIB), ..CreateOptions::new("test", raid5()) },
    );
    let model = RefCell::new(rig.fill(6 * MIB).to_vec());
    for to in steps {
        rig.power.set_jitter(true);
        rig.serve(&[], async |volume| {
            volume.array().set_job_rate(Some(8 * MIB));
            start(&rig, volume, to, true).await.unwrap();
            let progress = keep_busy(volume, &model).await;
            assert!(
                progress.is_sorted() && progress.last().is_some_and(|(done, total)| done == total),
                "{progress:?}"
            );
            assert_eq!((volume.array().geometry(), volume.size()), (to, 6 * MIB));
        });
        rig.power.set_jitter(false);
        let (new, data) = (Rig::new(to), model.borrow().clone());
        new.serve(&[], async |volume| volume.write(0, data.into(), false).await.unwrap());
        let depth = to.depth_from(6 * MIB);
        assert!(data_areas(&rig, &[], depth) == data_areas(&new, &[], depth), "{to}");
        assert!(rig.contents(&[0, 1][..to.tolerance().min(2)], 6 * MIB) == *model.borrow(), "{to}");
    }
}

#[test]
fn a_full_array_changes_its_unit_without_limit_and_keeps_its_size() {
    let rig = Rig::with(0, 24 * MIB, 0, &CreateOptions::new("test", raid5()));
    rig.serve(&[], async |volume| {
        let (size, tail) = (volume.size(), noise(1, MIB));
        volume.write(size - MIB, tail.clone(), false).await.unwrap();
        for unit in [256, 4, 100, 16, 252, 64, 256, 20] {
            start(&rig, volume, geometry(Level::Raid5, 4, unit), false).await.unwrap();
            finish_jobs(volume).await;
            assert_eq!(volume.size(), size);
            assert!(read(volume, size - MIB, MIB).await.unwrap() == tail);
        }
        assert_eq!(scrub(volume).await, (0, 0, 0));
    });
}

#[test]
fn new_capacity_appears_when_the_job_ends_and_reads_as_zeros() {
    let rig = Rig::new(raid5());
    let data = rig.fill(5 * MIB);
    let grown = |volume: &Volume, before: u64| volume.size() as f64 / before as f64;
    rig.serve(&[], async |volume| {
        for members in [5, 6] {
            let (before, to) = (volume.size(), geometry(Level::Raid5, members, 16));
            let request = ReshapeRequest { geometry: to, keep_size: false, force: false };
            let preview = volume.array().plan_reshape(&request, &[32 * MIB]).unwrap();
            start(&rig, volume, to, false).await.unwrap();
            assert_eq!(volume.size(), before);
            finish_jobs(volume).await;
            assert_eq!(volume.size(), preview.size_after);
            assert_eq!(grown(volume, before), (members - 1) as f64 / (members - 2) as f64);
        }
        let before = volume.size();
        for slot in 0..6 {
            assert_eq!(volume.size(), before);
            volume
                .array()
                .replace(
                    &slot.to_string(),
                    rig.new_disk_of(64 * MIB).open(),
                    ReplaceOptions::default(),
                )
                .await
                .unwrap();
            finish_jobs(volume).await;
        }
        assert!(grown(volume, before) > 2.0);
        assert!(read(volume, before - MIB, 16 * MIB).await.unwrap().iter().all(|&byte| byte == 0));
        volume.write(volume.size() - MIB, noise(1, MIB), false).await.unwrap();
    });
    rig.serve(&[0, 1, 2, 3, 4, 5, 8], async |volume| {
        assert!(read(volume, 0, 5 * MIB).await.unwrap() == data);
        assert!(read(volume, volume.size() - MIB, MIB).await.unwrap() == noise(1, MIB));
    });
}

#[test]
fn what_cannot_fit_or_is_less_safe_is_refused_before_anything_is_written() {
    let rig = Rig::new(raid5());
    rig.serve(&[], async |volume| {
        let before = rig.traffic().writes;
        for (geometry, phrase) in [
            (geometry(Level::Raid5, 3, 16), "never shrinks"),
            (geometry(Level::Raid6, 4, 16), "never shrinks"),
            (geometry(Level::Raid5, 4, 8192), "slack"),
            (geometry(Level::Raid0, 4, 16), "--force"),
            (geometry(Level::Raid5, 5, 16), "--add"),
            (raid5(), "already"),
        ] {
            let refusal = volume
                .array()
                .reshape(ReshapeRequest { geometry, keep_size: false, force: false }, Vec::new())
                .await;
            assert!(refusal.unwrap_err().to_string().contains(phrase), "{geometry}");
        }
        assert_eq!(rig.traffic().writes, before);
    });
}

#[test]
fn a_reshape_can_be_paused_and_turned_back() {
    for to in [geometry(Level::Raid5, 4, 100), geometry(Level::Raid6, 6, 32)] {
        let rig = Rig::new(raid5());
        let model = RefCell::new(rig.fill(12 * MIB).to_vec());
        rig.serve(&[], async |volume| {
            let (array, size) = (volume.array(), volume.size());
            array.set_job_rate(Some(4 * MIB));
            let id = start(&rig, volume, to, false).await.unwrap();
            sleep_ms(1500).await;
            array.pause_job().await.unwrap();
            assert!(array.status().job.is_some_and(|job| job.paused && job.done_bytes > 0));
            array.cancel_job().await.unwrap();
            assert!(array.wait_job(id).await.error.is_some());
            keep_busy(volume, &model).await;
            assert_eq!(
                (array.geometry(), array.size(), array.status().spares.len()),
                (raid5(), size, to.members() - 4)
            );
        });
        assert!(rig.contents(&[2], 12 * MIB) == *model.borrow());
    }
}

#[test]
fn a_reshape_survives_a_crash_at_every_step_and_finishes_degraded() {
    let to = geometry(Level::Raid5, 5, 24);
    at_every_cut(|operations| {
        let options =
            CreateOptions { size: Some(600 * KIB), ..CreateOptions::new("test", raid5()) };
        let rig = Rig::with(operations, 16 * MIB, 0, &options);
        let data = rig.fill(600 * KIB);
        let cut = rig.until_cut(async {
            let volume = rig
                .try_open(
                    &[],
                    Settings { job_rate: Some(2 * MIB), ..Settings::default() },
                    small_cache(),
                )
                .await
                .unwrap();
            start(&rig, &volume, to, false).await.unwrap();
            rig.power.cut_after(operations);
            finish_jobs(&volume).await;
        });
        rig.power.lose_caches();
        rig.serve(&[operations as usize % 5], async |volume| {
            finish_jobs(volume).await;
            assert_eq!(
                (volume.array().geometry(), volume.status().array.state),
                (to, State::Degraded)
            );
            assert!(read(volume, 0, 600 * KIB).await.unwrap() == data);
        });
        cut
    });
}

#[test]
fn a_reshape_moves_only_allocated_regions_and_verifies_them() {
    let rig = Rig::with(0, 100 * GIB, 0, &CreateOptions::new("test", raid5()));
    let data = rig.fill(MIB);
    rig.rot(0, None);
    [64 * KIB, 80 * KIB].into_iter().for_each(|address| rig.rot(address, None));
    let before = rig.traffic().written_bytes;
    rig.serve(&[], async |volume| {
        start(&rig, volume, geometry(Level::Raid5, 4, 64), false).await.unwrap();
        finish_jobs(volume).await;
    });
    assert!(rig.traffic().written_bytes - before < 8 * MIB);
    rig.serve(&[1], async |volume| {
        for offset in (0..MIB).step_by(4096) {
            let lost = [64 * KIB, 80 * KIB].contains(&offset);
            let expected = if lost {
                Err(IoError::Io)
            } else {
                Ok(data.slice(offset as usize..offset as usize + 4096))
            };
            assert!(read(volume, offset, BLOCK64).await == expected);
        }
    });
}

#[test]
fn growth_does_not_keep_a_small_spare_that_takes_over_while_it_ends() {
    for milliseconds in (0..150).step_by(5) {
        let rig = Rig::seeded(milliseconds, geometry(Level::Raid1, 2, 16));
        let data = rig.fill(MIB);
        rig.power.set_jitter(true);
        rig.serve(&[], async |volume| {
            let array = volume.array();
            array.add(rig.new_disk().open(), false).await.unwrap();
            for slot in ["0", "1"] {
                finish_jobs(volume).await;
                array
                    .replace(slot, rig.new_disk_of(64 * MIB).open(), ReplaceOptions::default())
                    .await
                    .unwrap();
            }
            while array.status().job.is_some_and(|job| job.kind == array::JobKind::Rebuild) {
                sleep_ms(1).await;
            }
            sleep_ms(milliseconds).await;
            let mut events = array.events();
            array.fail("disk3").await.unwrap();
            array.wait_jobs().await;
            let failed = std::iter::from_fn(|| events.try_recv().ok())
                .filter(|it| it.kind.name() == "member-failed");
            assert_eq!(failed.count(), 1, "the spare was written past its end");
        });
        assert!(rig.contents(&[0, 1, 3], MIB) == data);
    }
}

#[test]
fn moving_a_large_table_can_be_paused_and_cancelled() {
    let options = stripewise::array::CreateOptions::new("test", raid5());
    let (rig, stride) = (Rig::with(0, 64 << 30, 0, &options), 60 * MIB);
    rig.serve(&[], async |volume| {
        let array = volume.array();
        let spots = (0..array.size()).step_by(stride as usize);
        for offset in spots.clone().take(600) {
            volume.write(offset, noise(offset, BLOCK64), false).await.unwrap();
        }
        volume.drain().await.unwrap();
        let geometry = geometry(Level::Raid5, 5, 16);
        let request = ReshapeRequest { geometry, keep_size: true, force: false };
        array.reshape(request, vec![rig.new_disk().open()]).await.unwrap();
        (0..5).for_each(|it| rig.disk(it).faults().write_delay = Duration::from_millis(2));
        while array.geometry() != geometry {
            sleep_ms(1).await;
        }
    });
    boot(async {
        // The table is no longer in memory, and reading it a page at a time takes a minute.
        (0..5).for_each(|it| rig.disk(it).faults().read_delay = Duration::from_millis(100));
        let settings = stripewise::array::Settings { table_cache: BLOCK64, ..Default::default() };
        let volume = rig.try_open(&[], settings, small_cache()).await.unwrap();
        sleep_ms(5000).await;
        let (array, started) = (volume.array(), tokio::time::Instant::now());
        array.pause_job().await.unwrap();
        array.cancel_job().await.unwrap();
        assert!(started.elapsed() < Duration::from_secs(2));
        (0..5).for_each(|it| rig.disk(it).faults().read_delay = Duration::ZERO);
        finish_jobs(&volume).await;
        assert_eq!((array.geometry(), scrub(&volume).await), (raid5(), (0, 0, 0)));
        assert!(
            read(&volume, 599 * stride, BLOCK64).await.unwrap() == noise(599 * stride, BLOCK64)
        );
    });
}
