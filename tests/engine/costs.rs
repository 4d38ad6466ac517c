//! What loads cost the members: RAID5 4+1, a 64 KiB unit, default settings, through a final drain.
//! Run with `--nocapture` to see the figures.

use std::rc::Rc;

use futures_util::{StreamExt, stream};
use stripewise::array::{Array, CreateOptions, Settings};
use stripewise::base::buffer::zeros;
use stripewise::base::{BLOCK64, GIB, KIB, MIB};
use stripewise::cache::{CacheSettings, Volume};
use stripewise::lab::simulate::as_written;
use stripewise::member::sim::{Power, SimDisk, Traffic};
use stripewise::raid::Level;

use crate::rig::*;

/// Runs requests of one size at a depth, on a written range that nothing is cached of.
fn cost(
    written: u64,
    size: u64,
    depth: usize,
    write: bool,
    offsets: impl Iterator<Item = u64>,
) -> Traffic {
    let rig = Rig::with(0, 4 * GIB, 0, &CreateOptions::new("test", geometry(Level::Raid5, 5, 64)));
    // Zeros take no memory on a simulated disk, and no shortcut in the engine.
    rig.serve(&[], async |volume| {
        for offset in (0..written).step_by(MIB as usize) {
            volume.write(offset, zeros(MIB as usize), false).await.unwrap();
        }
    });
    rig.power.set_jitter(true);
    rig.serve(&[], async |volume| {
        let before = rig.traffic();
        let request = async |offset| match write {
            true => volume.write(offset, zeros(size as usize), false).await.unwrap(),
            false => drop(volume.read(offset, size as usize).await.unwrap()),
        };
        stream::iter(offsets).for_each_concurrent(depth, request).await;
        volume.drain().await.unwrap();
        let after = rig.traffic();
        Traffic {
            reads: after.reads - before.reads,
            writes: after.writes - before.writes,
            flushes: after.flushes - before.flushes,
            read_bytes: after.read_bytes - before.read_bytes,
            written_bytes: after.written_bytes - before.written_bytes,
        }
    })
}

/// Bytes written and read for each byte of a sequential write.
fn sequential_write(total: u64, size: u64, depth: usize) -> (f64, f64) {
    let traffic = cost(total, size, depth, true, (0..total).step_by(size as usize));
    let [written, read] =
        [traffic.written_bytes, traffic.read_bytes].map(|bytes| bytes as f64 / total as f64);
    println!(
        "sequential {size}-byte writes at depth {depth}: {written:.3}x written, {read:.4}x read"
    );
    (written, read)
}

fn operations_each(load: &str, traffic: Traffic, requests: u64) -> f64 {
    let each = (traffic.reads + traffic.writes + traffic.flushes) as f64 / requests as f64;
    println!("{load}: {each:.3} operations each, flushes included; {traffic:?}");
    each
}

#[test]
fn large_sequential_writes_are_written_little_more_than_once() {
    for (size, depth) in [(MIB, 8), (128 * KIB, 32)] {
        let (written, read) = sequential_write(128 * MIB, size, depth);
        assert!(written <= 1.4 && read <= 0.05);
    }
}

#[test]
fn small_sequential_writes_read_next_to_nothing() {
    assert!(sequential_write(128 * MIB, BLOCK64, 1).1 <= 0.05);
}

#[test]
fn random_small_writes_cost_at_most_four_and_a_half_operations() {
    for requests in [4096, 65_536] {
        let mut rng = fastrand::Rng::with_seed(1);
        let offsets = (0..requests).map(|_| rng.u64(..GIB / BLOCK64) * BLOCK64);
        let traffic = cost(GIB, BLOCK64, 32, true, offsets);
        assert!(operations_each(&format!("{requests} random writes"), traffic, requests) <= 4.5);
    }
}

#[test]
fn cold_sequential_small_reads_cost_at_most_a_tenth_of_an_operation() {
    let traffic = cost(64 * MIB, BLOCK64, 1, false, (0..64 * MIB).step_by(4096));
    assert!(operations_each("sequential reads", traffic, 64 * MIB / BLOCK64) <= 0.1);
}

/// With a table cache of 16 pages for 270, nearly every request misses it.
#[test]
fn a_cold_checksum_page_costs_at_most_one_access_for_each_copy() {
    let each = |checksums: bool, write: bool| {
        boot(async {
            let power = Power::new(0);
            let disks: Vec<Rc<SimDisk>> =
                (0..5).map(|slot| SimDisk::new(&slot.to_string(), 320 * MIB, &power)).collect();
            let open = || disks.iter().map(SimDisk::open).collect();
            let options = CreateOptions {
                checksums,
                ..CreateOptions::new("test", geometry(Level::Raid5, 5, 64))
            };
            stripewise::array::create(open(), Vec::new(), &options).await.unwrap();
            let settings = Settings { table_cache: 16 * BLOCK64, ..Settings::default() };
            let volume = Volume::new(
                Array::open(as_written(&disks, open()), settings).await.unwrap(),
                CacheSettings { read_ahead: false, ..small_cache() },
            );
            let (mut rng, mut counts) = (fastrand::Rng::with_seed(1), Vec::new());
            for _warm_then_measured in 0..2 {
                for _ in 0..2000 {
                    let offset = rng.u64(..volume.size() / BLOCK64) * BLOCK64;
                    match write {
                        true => volume.write(offset, noise(offset, BLOCK64), false).await.unwrap(),
                        false => drop(volume.read(offset, 4096).await.unwrap()),
                    }
                }
                volume.drain().await.unwrap();
                counts.push(
                    disks
                        .iter()
                        .map(|disk| disk.traffic().reads + disk.traffic().writes)
                        .sum::<u64>(),
                );
            }
            (counts[1] - counts[0]) as f64 / 2000.0
        })
    };
    let (reads, writes) =
        ((each(true, false), each(false, false)), (each(true, true), each(false, true)));
    println!("operations with and without checksums: reads {reads:.2?}, writes {writes:.2?}");
    assert!(reads.0 <= 4.0 && reads.1 <= 1.01);
    assert!(writes.0 - writes.1 <= 6.0);
}
