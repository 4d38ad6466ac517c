//! How fast a rebuild goes, and what it does to clients.

use std::process::Command;

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use stripewise::base::MIB;
use stripewise::base::units::format_size;

use crate::Settings;
use crate::figures::{Spread, Table, at_least, heading, verdict};
use crate::fio::Preset;
use crate::process::{self, timed};
use crate::server::{Array, Server, separate_device};

/// The seconds of a plain copy of one member's used bytes, and of an idle rebuild.
#[derive(Default)]
struct Times {
    copy: Spread,
    rebuild: Spread,
}

impl Times {
    fn row(&self, what: &str, used: u64) -> [String; 6] {
        let speed = self.copy.median() / self.rebuild.median();
        let (copy, rebuild) = (self.copy.to_string(), self.rebuild.to_string());
        let ratio = format!("{speed:.2}x");
        [what.into(), format_size(used), copy, rebuild, ratio, at_least(speed, 0.7)]
    }
}

fn take_out(server: &Server, member: &str) -> Result<()> {
    server.control(&["fail", member])?;
    server.control(&["remove", member]).map(drop)
}

/// Takes out the first member, and deletes its file.
fn degrade(server: &Server) -> Result<()> {
    take_out(server, "m0")?;
    std::fs::remove_file(server.folder().join("m0"))?;
    sync(server)
}

/// Keeps the filesystem's work on a deleted file out of the next measurement.
fn sync(server: &Server) -> Result<()> {
    Ok(rustix::fs::syncfs(std::fs::File::open(server.folder())?)?)
}

fn rebuild_onto_new_file(server: &Server, member_size: u64) -> Result<()> {
    server.control(&["add", "--member-size", &member_size.to_string(), "--wait", "m0"]).map(drop)
}

fn timed_rebuild(server: &Server, rebuild: impl FnOnce() -> Result<()>) -> Result<f64> {
    let seconds = timed(rebuild)?;
    ensure!(server.status()?["state"] == "healthy", "no rebuild: {}", server.log());
    Ok(seconds)
}

fn idle_rebuild(server: &Server, member_size: u64) -> Result<f64> {
    degrade(server)?;
    timed_rebuild(server, || rebuild_onto_new_file(server, member_size))
}

fn data_offset(settings: &Settings, server: &Server, member: &str) -> Result<u64> {
    let mut examine = Command::new(&settings.binary);
    examine.current_dir(server.folder()).args(["examine", "--json", member]);
    let members: Value = serde_json::from_str(&process::output(&mut examine)?)?;
    members[0]["data_offset"].as_u64().context("examine gives no data offset")
}

/// Seconds that `dd` takes to copy one member's used bytes to a new file, and flush it.
fn plain_copy(settings: &Settings, server: &Server, bytes: u64) -> Result<f64> {
    let offset = data_offset(settings, server, "m1")?;
    let mut dd = Command::new("dd");
    dd.current_dir(server.folder()).args(["if=m1", "of=copy", "bs=4M", "conv=fdatasync"]);
    dd.args(["iflag=direct,skip_bytes,count_bytes", "oflag=direct"]);
    dd.args([format!("skip={offset}"), format!("count={}", bytes / MIB * MIB)]);
    let seconds = timed(|| process::output(&mut dd).map(drop))?;
    std::fs::remove_file(server.folder().join("copy"))?;
    sync(server).map(|()| seconds)
}

fn start_full(settings: &Settings, array: &Array, name: &str) -> Result<Server> {
    let mut server = array.start(settings, name)?;
    server.fill(server.size / MIB * MIB)?;
    Ok(server)
}

/// The table's row for a RAID5 whose members work side by side, as disks do.
fn on_separate_devices(settings: &Settings) -> Result<[String; 6]> {
    let device = || separate_device(settings, settings.range / 4);
    let uri = |device: &Server| format!("nbd+unix:///?socket={}/nbd", device.folder().display());
    let mut devices = (0..5).map(|_| device()).collect::<Result<Vec<_>>>()?;
    let remote = devices.iter().map(uri).collect();
    let server =
        start_full(settings, &Array { remote, range: 0, ..Array::standard(settings) }, "RAID5")?;
    let (used, offset) = (server.range / 4, data_offset(settings, &server, &uri(&devices[1]))?);
    let mut times = Times::default();
    for round in 1..=settings.rounds {
        eprintln!("round {round}: rebuild on separate devices");
        let (target, mut copy) = (device()?, Command::new("qemu-img"));
        // Eight requests in flight keep both devices busy.
        copy.args(["convert", "-n", "-W", "-m", "8", "-S", "0", "-O", "raw", "--image-opts"]);
        copy.arg(format!("driver=raw,offset={offset},size={used},file.driver=nbd,file.path=nbd"));
        copy.arg(uri(&target)).current_dir(devices[1].folder());
        times.copy.push(timed(|| process::output(&mut copy).map(drop))?);

        take_out(&server, &uri(&devices[0]))?;
        devices[0] = device()?;
        let add = || server.control(&["add", "--wait", &uri(&devices[0])]).map(drop);
        times.rebuild.push(timed_rebuild(&server, add)?);
    }
    Ok(times.row("RAID5 4+1, separate devices", used))
}

pub fn run(settings: &Settings) -> Result<()> {
    let mut speeds = Table::new(["Array", "Used", "Copy, s", "Rebuild, s", "Speed", "Target"]);
    speeds.row(on_separate_devices(settings)?);

    let member_size = settings.range / 2;
    let array = Array { member_size, range: 0, ..Array::standard(settings) };
    let mirror = start_full(settings, &Array { level: "1", members: 2, ..array.clone() }, "RAID1")?;
    let full = start_full(settings, &array, "full array")?;
    let mut tenth = array.start(settings, "10% full array")?;
    tenth.fill(full.size / 10 / MIB * MIB)?;

    let (mut mirrored, mut whole, mut part): (Times, Times, Spread) = Default::default();
    let mut kept = [Preset::RandRead, Preset::SeqRead].map(|p| (p.load(), Spread::default()));
    for round in 1..=settings.rounds {
        eprintln!("round {round}: rebuild on one disk");
        for (server, times, used) in
            [(&mirror, &mut mirrored, mirror.range), (&full, &mut whole, full.range / 4)]
        {
            times.copy.push(plain_copy(settings, server, used)?);
            times.rebuild.push(idle_rebuild(server, member_size)?);
        }
        part.push(idle_rebuild(&tenth, member_size)?);
        for (load, shares) in &mut kept {
            degrade(&full)?;
            let job = || rebuild_onto_new_file(&full, member_size);
            shares.push(load.around(&full, settings.seconds / 2.0, job)?.share_kept);
        }
    }
    speeds.row(mirrored.row("RAID1, one disk", mirror.range));
    speeds.row(whole.row("RAID5 4+1, one disk", full.range / 4));

    let mut table = Table::new(["RAID5 4+1, one disk", "Measured", "Ratio", "Target"]);
    let time = part.median() / whole.rebuild.median();
    let (ratio, target) =
        (format!("{time:.2}x the full one's time"), verdict("at most 0.15x", time <= 0.15));
    table.row(["Idle rebuild, 10% full".into(), format!("{part} s"), ratio, target]);
    for (load, shares) in kept {
        let ratio = format!("{:.2}x its degraded speed", shares.median());
        let what = format!("{}, during a rebuild", load.name);
        table.row([what, shares.to_string(), ratio, at_least(shares.median(), 0.5)]);
    }
    heading(
        "Rebuild",
        "An idle rebuild, timed from `add` until it returns, against a plain copy of one member's \
         used bytes. A separate device is memory behind nbdkit, which serves one request at a \
         time at 1 ms for each 256 KiB, and its copy is `qemu-img convert`. On one disk the \
         members are files, and the copy is `dd` with direct I/O and a flush.",
    );
    speeds.print();
    table.print();
    Ok(())
}
