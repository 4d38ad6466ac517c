//! What a running job reports.

use stripewise::array::{CreateOptions, JobStatus, ReshapeRequest, ScrubOptions};
use stripewise::base::MIB;
use stripewise::cache::Volume;
use stripewise::raid::Level;
use tokio::time::Instant;

use crate::rig::*;

/// Runs a job on an array that is free but for its two ends, and checks that its share done and its
/// time left follow the clock. Returns the job's total, the allocated bytes and the array's size.
fn follow(rate: u64, start: impl AsyncFn(&Rig, &Volume)) -> (u64, u64, u64) {
    let rig = Rig::with(0, 256 * MIB, 0, &CreateOptions::new("test", raid5()));
    rig.serve(&[], async |volume| {
        for offset in [0, volume.size() - 30 * MIB] {
            volume.write(offset, noise(offset, 30 * MIB), false).await.unwrap();
        }
        volume.drain().await.unwrap();
        volume.array().set_job_rate(Some(rate));
        start(&rig, volume).await;
        let (started, mut seen) = (Instant::now(), Vec::<(f64, JobStatus)>::new());
        while let Some(job) = volume.status().array.job {
            seen.push((started.elapsed().as_secs_f64(), job));
            sleep_ms(250).await;
        }
        let length = started.elapsed().as_secs_f64();
        assert!(length > 10.0, "{length} s is too short to tell");
        for (time, job) in &seen {
            let share = job.done_bytes as f64 / job.total_bytes as f64;
            assert!((share - time / length).abs() < 0.1, "after {time} s of {length}: {job:?}");
            if *time > 2.0 {
                let end = time + job.seconds_left.unwrap() as f64;
                assert!((end / length - 1.0).abs() < 0.2, "after {time} s of {length}: {job:?}");
            }
        }
        (seen[0].1.total_bytes, volume.status().array.allocated_bytes, volume.size())
    })
}

#[test]
fn a_rebuild_counts_only_the_data_that_it_copies() {
    let (total, allocated, _) = follow(4 * MIB, async |rig, volume| {
        volume.array().fail("1").await.unwrap();
        volume.array().add(rig.new_disk_of(256 * MIB).open(), false).await.unwrap();
    });
    assert_eq!(total, allocated);
}

#[test]
fn a_reshape_counts_only_the_data_that_it_moves() {
    let (total, allocated, _) = follow(4 * MIB, async |_, volume| {
        let geometry = geometry(Level::Raid5, 4, 64);
        let request = ReshapeRequest { geometry, keep_size: false, force: false };
        volume.array().reshape(request, Vec::new()).await.unwrap();
    });
    assert_eq!(total, allocated);
}

#[test]
fn a_scrub_counts_free_space_only_if_it_zeroes_holes() {
    for (zero_holes, rate) in [(false, 4 * MIB), (true, 32 * MIB)] {
        let (total, allocated, size) = follow(rate, async |_, volume| {
            volume.array().scrub(ScrubOptions { zero_holes, ..Default::default() }).await.unwrap();
        });
        assert_eq!(total, if zero_holes { size } else { allocated });
    }
}
