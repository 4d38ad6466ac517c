use super::Direction::{Read, Write};
use super::*;
use crate::base::{GIB, KIB, MIB};

fn disk(name: &str) -> Disk {
    Disk::built_in(name).unwrap()
}

#[track_caller]
fn assert_near(ours: f64, theirs: f64, tolerance: f64) {
    assert!((ours / theirs - 1.0).abs() <= tolerance, "{ours} is not near {theirs}");
}

/// The mean seconds a command, with `depth` of them always outstanding.
fn pace(disk: &Disk, depth: usize, mut next: impl FnMut() -> Command) -> f64 {
    const COUNT: u32 = 8000;
    let mut drive = Drive::new(disk, 0.3);
    (0..depth).for_each(|_| drive.submit(next(), ()));
    let (mut now, mut ends) = (0, std::collections::BinaryHeap::new());
    for _ in 0..COUNT {
        while let Some((end, ())) = drive.start(now) {
            ends.push(std::cmp::Reverse(end));
        }
        now = ends.pop().unwrap().0;
        drive.submit(next(), ());
    }
    now as f64 / 1e9 / f64::from(COUNT)
}

fn random(disk: &Disk, direction: Direction, length: u64) -> impl FnMut() -> Command + use<> {
    let (mut rng, size) = (fastrand::Rng::with_seed(1), disk.size());
    move || Command { direction, offset: rng.u64(..size - length) & !511, length }
}

fn sequential(mut offset: u64, length: u64) -> impl FnMut() -> Command {
    move || {
        offset += length;
        Command { direction: Read, offset, length }
    }
}

#[test]
fn built_in_disks_survive_being_saved() {
    for (name, _) in BUILT_IN {
        assert_eq!(disk(name).name, name);
        assert_eq!(Disk::from_toml(&disk(name).to_toml()), Ok(disk(name)));
    }
}

#[test]
fn chen_and_lees_disks_have_the_figures_of_their_table() {
    let table = [("lightning", 19.2, 33.0, 18.0), ("elite3", 9.7, 43.0, 38.0)];
    for (name, positioning_ms, dpp_kib, half_kb) in
        [table[0], table[1], ("wren4", 23.2, 37.0, 20.0)]
    {
        let disk = disk(name);
        assert_near(disk.positioning_time(Read) * 1e3, positioning_ms, 0.02);
        assert_near(disk.dpp() / 1024.0, dpp_kib, 0.02);
        assert_near(disk.using(disk.capacity).dpp() / 2000.0, half_kb, 0.05);
    }
}

#[test]
fn the_cheetah_positions_as_varki_measured() {
    let disk = disk("cheetah73");
    assert_near(disk.positioning_time(Read), 9.72e-3, 0.01);
    assert_near(disk.positioning_time(Write), 10.2e-3, 0.01);
    assert_near(pace(&disk, 64, random(&disk, Read, 512)), 6.2e-3, 0.05);
}

#[test]
fn a_drive_keeps_the_means_that_its_disk_states() {
    for (name, _) in BUILT_IN {
        let disk = disk(name).unbuffered();
        for direction in [Read, Write] {
            let measured = pace(&disk, 1, random(&disk, direction, 64 * KIB));
            assert_near(measured, disk.service_time(direction, 65536.0), 0.03);
        }
    }
}

#[test]
fn a_deep_queue_shortens_positioning_only_where_the_drive_reorders() {
    let (hdd, lightning) = (disk("hdd"), disk("lightning"));
    let measured = pace(&hdd, 32, random(&hdd, Read, 512));
    assert!(measured < 0.5 * hdd.positioning_time(Read));
    assert_near(measured, hdd.queued_positioning_time(Read, 32.0), 0.15);
    let measured = pace(&lightning, 32, random(&lightning, Read, 512));
    assert_near(measured, lightning.service_time(Read, 512.0), 0.03);
}

#[test]
fn a_write_cache_answers_at_once_and_a_flush_waits_for_the_platters() {
    let (hdd, mut ends) = (disk("hdd"), Vec::new());
    let (mut drive, mut next) = (Drive::new(&hdd, 0.0), random(&hdd, Write, 4 * KIB));
    (1..=10).for_each(|tag| drive.submit(next(), tag));
    drive.flush(11);
    let mut now = 0;
    while ends.len() < 11 {
        let started: Vec<_> = std::iter::from_fn(|| drive.start(now)).collect();
        now = started.last().unwrap().0;
        ends.extend(started.into_iter().filter(|(_, tag)| *tag > 0).map(|(end, _)| end));
    }
    assert!(ends[9] < 100_000 && ends[10] > 40_000_000, "{ends:?}");
    assert_eq!((drive.seeks(), drive.flushes()), (10, 1));
}

#[test]
fn a_stream_cannot_starve_a_distant_command() {
    let (mut drive, mut next) = (Drive::new(&disk("hdd"), 0.0), sequential(0, 4096));
    drive.submit(next(), false);
    let (mut now, _) = drive.start(0).unwrap();
    drive.submit(Command { direction: Read, offset: 1000 * GIB, length: 4096 }, true);
    let served = (0..200).any(|_| {
        drive.submit(next(), false);
        let (end, distant) = drive.start(now).unwrap();
        now = end;
        distant
    });
    assert!(served);
}

#[test]
fn streams_run_at_the_rate_of_their_zone() {
    let maxtor = disk("maxtor250");
    let rate = |disk: &Disk, from, length| length as f64 / pace(disk, 1, sequential(from, length));
    assert_near(rate(&maxtor, 0, MIB), 67e6, 0.01);
    assert_near(rate(&maxtor, maxtor.capacity - 9 * GIB, MIB), 37e6, 0.01);
    assert_near(rate(&disk("lightning"), 0, 16 * KIB), 1.768e6, 0.01);
}

#[test]
fn flash_overlaps_commands_until_its_lanes_or_its_link_are_full() {
    let ssd = disk("sata-ssd");
    let lanes = ssd.positioning_time(Read) / ssd.parallelism() as f64;
    assert_near(pace(&ssd, 64, random(&ssd, Read, 512)), lanes, 0.01);
    assert_near(
        pace(&ssd, 64, random(&ssd, Read, MIB)),
        MIB as f64 / ssd.transfer_rate(Read),
        0.01,
    );
}

#[test]
fn a_write_to_flash_uses_the_link_while_an_earlier_read_waits_for_its_data() {
    let nvme = disk("nvme");
    let ends = |commands: &[(Direction, u64)]| -> Vec<u64> {
        let mut drive = Drive::new(&nvme, 0.0);
        let end = |&(direction, length)| {
            drive.submit(Command { direction, offset: 0, length }, ());
            drive.start(0).unwrap().0
        };
        commands.iter().map(end).collect()
    };
    let (read, write, long) = ((Read, 4 * KIB), (Write, 4 * KIB), (Write, MIB));
    assert_eq!(ends(&[read, write]), [ends(&[read])[0], ends(&[write])[0]]);
    let read_transfer = ends(&[read, read])[1] - ends(&[read])[0];
    assert_eq!(ends(&[read, long])[1], ends(&[long])[0] + read_transfer);
}

#[test]
fn an_impossible_disk_is_refused_with_the_key_at_fault() {
    let head = "name = 'mine'\ncapacity = '1T'\n";
    let rotating = "[rotating]\nrpm = 7200\nseek_mean_ms = 8\nouter_rate = '200 MiB/s'\n";
    assert!(Disk::from_toml(&format!("{head}{rotating}")).is_ok());
    for (text, cause) in [
        (head.to_string(), "[rotating]"),
        (format!("{head}used = '2T'\n{rotating}"), "used"),
        (format!("{head}flush_ms = nan\n{rotating}"), "flush_ms"),
        (format!("{head}{rotating}seek_max_ms = 80"), "seek curve"),
        (format!("{head}{rotating}zones = 0"), "zones"),
        (format!("{head}{rotating}heads = 4"), "heads"),
        (format!("{head}flush_ms = 0.5 ms\n{rotating}"), "line 3: "),
        (format!("{head}flush_ms = 0.5 ms\n{rotating}"), "flush_ms = \"0.5 ms\""),
        (format!("```toml\n{head}{rotating}```"), "Markdown fence"),
        (format!("{head}{rotating}RPM = 5400"), "set twice"),
        (format!("{head}{rotating}seek_min_ms = '1 mm'"), "rotating.seek_min_ms: \"1 mm\""),
        (format!("{head}{rotating}zones = [1]"), "rotating.zones"),
        (format!("{head}{rotating}inner_rate = '6 Gbit/s'"), "rotating.inner_rate"),
        (format!("{head}used = '9000P'\n{rotating}"), "too large"),
    ] {
        let error = Disk::from_toml(&text).unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn a_disks_file_takes_the_spellings_of_the_config() {
    let plain = "name = '4360'\ncapacity = 1_073_741_824\nflush_ms = 0.09\n[rotating]\nrpm = 7200\n\
                 seek_mean_ms = 8.2\nseek_max_ms = 16\nouter_rate = 2_097_152\nqueue_depth = 32\n\
                 track_buffer = true";
    let loose = "Name = 4360\nCAPACITY = '1 GB'\nflush-ms = '90 µs'\n[Rotating]\nRPM = '7200 RPM'\n\
                 seekMeanMs = '8.2 ms'\n'seek max ms' = '16'\nouter-rate = '2 MB/Sec'\n\
                 Queue_Depth = '32'\ntrack-buffer = 'Yes'";
    assert_eq!(Disk::from_toml(loose).unwrap(), Disk::from_toml(plain).unwrap());
    for name in ["ssd", "SSD", "SATA SSD", "sata_ssd"] {
        assert_eq!(disk(name).name, "sata-ssd");
    }
    assert_eq!(Disk::built_in("./ssd"), None);
}
