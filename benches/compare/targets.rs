//! stripewise against the servers of one plain file, and the ratios that it aims for.

use anyhow::Result;
use clap::ValueEnum;

use crate::Settings;
use crate::figures::{Table, at_least, heading, verdict};
use crate::fio::Preset::{self, *};
use crate::race::{Entry, print_races, race};
use crate::server::{Array, Peer, Server};

const RAID5: &str = "stripewise RAID5";
const DEGRADED: &str = "stripewise degraded";
const RAID1: &str = "stripewise RAID1";
const NBDKIT: &str = "nbdkit file";
const QEMU: &str = "qemu-nbd";
const QUORUM: &str = "qemu quorum";
const NULL: &str = "nbdkit null";

/// A load, our server, the least ratio if there is one, and the servers whose faster one counts.
const TARGETS: &[(Preset, &str, Option<f64>, &[&str])] = &[
    (SeqRead, RAID5, Some(1.25), &[NBDKIT, QEMU]),
    (SeqRead, RAID5, Some(1.0), &[NBDKIT]),
    (SeqWrite, RAID5, Some(1.0), &[NBDKIT, QEMU]),
    (RandRead, RAID5, Some(2.0), &[QEMU]),
    (RandRead, RAID5, None, &[NBDKIT]),
    (RandRead1, RAID5, Some(1.25), &[QEMU]),
    (RandWrite, RAID5, Some(1.0), &[NBDKIT, QEMU]),
    (RandWriteFlush, RAID5, Some(0.9), &[NBDKIT, QEMU]),
    (SeqWrite, RAID1, Some(1.0), &[QUORUM]),
    (RandWrite, RAID1, Some(1.0), &[QUORUM]),
    (SeqRead, DEGRADED, Some(0.7), &[RAID5]),
];

/// The most that the 99th percentile of our random writes may be, in multiples of qemu-nbd's.
const LONGEST_TAIL: f64 = 3.0;

fn takes_part(name: &str, load: Preset) -> bool {
    match name {
        DEGRADED => load == SeqRead,
        RAID1 | QUORUM => matches!(load, SeqWrite | RandWrite),
        _ => true,
    }
}

fn start(settings: &Settings, name: &str) -> Result<Server> {
    let standard = Array::standard(settings);
    let server = match name {
        NBDKIT => Peer::NbdkitFile.start(settings, name),
        QEMU => Peer::QemuNbd.start(settings, name),
        QUORUM => Peer::QemuQuorum.start(settings, name),
        NULL => Peer::NbdkitNull.start(settings, name),
        RAID1 => Array { level: "1", members: 2, ..standard }.start(settings, name),
        _ => standard.start(settings, name),
    }?;
    if name == DEGRADED {
        server.control(&["fail", "m0"])?;
    }
    Ok(server)
}

pub fn run(settings: &Settings) -> Result<()> {
    let loads = || Preset::value_variants().iter().copied().filter(|&l| settings.wants_load(l));
    let servers = [RAID5, NBDKIT, QEMU, NULL, DEGRADED, RAID1, QUORUM]
        .into_iter()
        .filter(|name| settings.wants_server(name) && loads().any(|load| takes_part(name, load)))
        .map(|name| start(settings, name))
        .collect::<Result<Vec<_>>>()?;
    let mut races = Vec::new();
    for load in loads() {
        let runners = servers.iter().filter(|server| takes_part(&server.name, load));
        races.push(race(settings, settings.seconds, runners.map(|s| Entry::new(s, load.load())))?);
    }

    let mut table = Table::new(["Load", "Server", "Ratio", "Of", "Target"]);
    let entry = |load: Preset, server: &str| {
        races.iter().flatten().find(|e| e.load.name == load.load().name && e.label == server)
    };
    for &(load, ours, target, rivals) in TARGETS {
        let speed = |server: &str| Some(entry(load, server)?.speed().median());
        let theirs: Option<Vec<_>> = rivals.iter().map(|&r| Some((r, speed(r)?))).collect();
        let fastest = theirs.and_then(|all| all.into_iter().max_by(|a, b| a.1.total_cmp(&b.1)));
        let (Some(our_speed), Some((rival, their_speed))) = (speed(ours), fastest) else {
            continue;
        };
        let ratio = our_speed / their_speed;
        table.row([
            load.load().name.into(),
            ours.into(),
            format!("{ratio:.2}x"),
            if rivals.len() > 1 { format!("{rival}, the faster peer") } else { rival.into() },
            target.map_or("none".into(), |target| at_least(ratio, target)),
        ]);
    }
    if let [Some(ours), Some(theirs)] = [RAID5, QEMU].map(|server| entry(RandWrite, server)) {
        let ratio = ours.p99_micros().median() / theirs.p99_micros().median();
        table.row([
            format!("{}: p99", ours.load.name),
            RAID5.into(),
            format!("{ratio:.2}x"),
            QEMU.into(),
            verdict(&format!("at most {LONGEST_TAIL}x"), ratio <= LONGEST_TAIL),
        ]);
    }
    heading(
        "Against one plain file",
        "fio's nbd engine on one Unix socket. RAID5 is 4+1 with a 64 KiB unit. qemu runs with \
         `--cache=none --aio=io_uring`, and nbdkit answers from the page cache. A write run ends \
         with a flush, which is timed, and lasts until it has written twice the cache size (once, \
         when each write is flushed). CPU time is the server's, and includes draining its cache \
         afterwards. Where each write is flushed, p99 is the write's plus the flush's.",
    );
    table.print();
    print_races(&races);
    Ok(())
}
