//! What loads cost on disks that seek: five of 1 TiB as RAID5, unless a test says otherwise.
//! A seek takes about as long as moving 2 MB, and a flush stops a disk until its cache is empty.

#[path = "../../benches/compare/spindles.rs"]
mod spindles;

use spindles::{Load, Outcome, Requests, geometry, levels, measure, raid5};
use stripewise::base::{GIB, KIB, MIB};
use stripewise::raid::{Geometry, Level};

/// Holds a load to so many seeks and flushes on each member.
#[track_caller]
fn at_most(geometry: Geometry, load: Load, seeks: u64, flushes: u64) {
    let (found, members) = (measure(geometry, load), geometry.members() as u64);
    let Outcome { seconds, bytes, .. } = found;
    let each = (found.seeks.div_ceil(members), found.flushes.div_ceil(members));
    println!("{geometry}, {load:?}: {each:?} for {bytes} bytes in {seconds:.2} s");
    assert!(each.0 <= seeks && each.1 <= flushes, "{geometry}, {load:?}: {each:?}");
}

fn stream() -> Requests {
    Requests::stream(MIB, 8, GIB)
}

#[test]
fn a_stream_of_writes_seldom_leaves_its_track() {
    at_most(raid5(), Load::Cold(stream()), 25, 8);
    at_most(raid5(), Load::Cold(Requests::stream(128 * KIB, 32, GIB)), 25, 10);
    at_most(raid5(), Load::Journaled(stream()), 25, 8);
    at_most(raid5(), Load::Degraded(stream()), 26, 20);
}

#[test]
fn so_it_does_at_every_level() {
    for geometry in [64 * KIB, MIB].into_iter().flat_map(levels) {
        let stream = Requests::stream(MIB, 8, 256 * MIB);
        at_most(geometry, Load::New(stream), 15, 8);
        if geometry.level() != Level::Raid0 {
            at_most(geometry, Load::Cold(stream), 25, 10);
        }
    }
}

#[test]
fn overwrites_without_redundancy_share_their_flushes() {
    let (raid0, stream) =
        (geometry(Level::Raid0, 4, 64 * KIB), Requests::stream(MIB, 8, 256 * MIB));
    at_most(raid0, Load::Cold(stream), 90, 48);
    at_most(raid0, Load::Journaled(stream), 15, 6);
}

#[test]
fn a_stream_off_the_grid_costs_little_more() {
    at_most(raid5(), Load::Cold(stream().off_the_grid()), 30, 10);
    let small = Requests::stream(64 * KIB, 1, 64 * MIB);
    at_most(raid5(), Load::Cold(small.off_the_grid()), 60, 25);
}

#[test]
fn a_flush_of_direct_writes_takes_one_visit_to_the_log() {
    at_most(raid5(), Load::Cold(stream().flushing(16)), 80, 100);
}

#[test]
fn a_stream_of_reads_fetches_the_table_in_long_runs() {
    for unit in [64 * KIB, 512 * KIB, MIB] {
        at_most(geometry(Level::Raid5, 5, unit), Load::Cold(stream().reading(1.0)), 12, 1);
    }
}

#[test]
fn a_cold_read_takes_one_seek_for_its_checksum_or_none_with_a_journal() {
    let reads = Requests::random(32, 500).reading(1.0);
    at_most(raid5(), Load::Cold(reads), 205, 1);
    at_most(raid5(), Load::Journaled(reads), 102, 2);
}

#[test]
fn jobs_seldom_leave_their_track() {
    at_most(raid5(), Load::Scrub(GIB), 8, 9);
    at_most(raid5(), Load::Rebuild(GIB), 20, 16);
    // It records its place at both ends of each member for every 64 GiB of free space.
    at_most(raid5(), Load::Reshape(GIB), 260, 220);
}
