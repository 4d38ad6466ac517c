//! Rebuild and reshape: how fast they go, and what they do to clients.

use std::process::Command;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use stripewise::base::MIB;
use stripewise::base::units::format_size;

use crate::Settings;
use crate::figures::{Spread, Table, at_least, heading, verdict};
use crate::fio::{Load, Preset, Until};
use crate::process;
use crate::server::{Array, Server};

fn timed(work: impl FnOnce() -> Result<()>) -> Result<f64> {
    let started = Instant::now();
    work()?;
    Ok(started.elapsed().as_secs_f64())
}

/// Takes out the first member, and deletes its file.
fn degrade(server: &Server) -> Result<()> {
    server.control(&["fail", "m0"])?;
    server.control(&["remove", "m0"])?;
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

/// Seconds that `dd` takes to copy one member's used bytes to a new file, and flush it.
fn plain_copy(settings: &Settings, server: &Server, bytes: u64) -> Result<f64> {
    let mut examine = Command::new(&settings.binary);
    examine.current_dir(server.folder()).args(["examine", "--json", "m1"]);
    let members: Value = serde_json::from_str(&process::output(&mut examine)?)?;
    let offset = members[0]["data_offset"].as_u64().context("examine gives no data offset")?;
    let mut dd = Command::new("dd");
    dd.current_dir(server.folder()).args(["if=m1", "of=copy", "bs=4M", "conv=fdatasync"]);
    dd.args(["iflag=direct,skip_bytes,count_bytes", "oflag=direct"]);
    dd.args([format!("skip={offset}"), format!("count={}", bytes / MIB * MIB)]);
    let seconds = timed(|| process::output(&mut dd).map(drop))?;
    std::fs::remove_file(server.folder().join("copy"))?;
    sync(server).map(|()| seconds)
}

pub fn rebuild(settings: &Settings) -> Result<()> {
    let member_size = settings.range / 2;
    let array = Array { member_size, range: 0, ..Array::standard(settings) };
    let mut full = array.start(settings, "full array")?;
    full.fill(full.size / MIB * MIB)?;
    let mut tenth = array.start(settings, "10% full array")?;
    tenth.fill(full.size / 10 / MIB * MIB)?;
    let used = full.range / 4;

    let [mut copy, mut whole, mut part] = [(); 3].map(|()| Spread::default());
    let mut kept = [Preset::RandRead, Preset::SeqRead].map(|p| (p.load(), Spread::default()));
    for round in 1..=settings.rounds {
        eprintln!("round {round}: rebuild");
        copy.push(plain_copy(settings, &full, used)?);
        for (server, seconds) in [(&full, &mut whole), (&tenth, &mut part)] {
            degrade(server)?;
            seconds.push(timed(|| rebuild_onto_new_file(server, member_size))?);
            ensure!(server.status()?["state"] == "healthy", "no rebuild: {}", server.log());
        }
        for (load, shares) in &mut kept {
            degrade(&full)?;
            let job = || rebuild_onto_new_file(&full, member_size);
            shares.push(load.around(&full, settings.seconds / 2.0, job)?.share_kept);
        }
    }

    let mut table = Table::new(["What", "Measured", "Ratio", "Target"]);
    table.row(["Plain copy".into(), format!("{copy} s"), String::new(), String::new()]);
    let speed = copy.median() / whole.median();
    let ratio = format!("{speed:.2}x the copy's speed");
    table.row(["Idle rebuild, full".into(), format!("{whole} s"), ratio, at_least(speed, 0.7)]);
    let time = part.median() / whole.median();
    let (ratio, target) =
        (format!("{time:.2}x the full one's time"), verdict("at most 0.15x", time <= 0.15));
    table.row(["Idle rebuild, 10% full".into(), format!("{part} s"), ratio, target]);
    for (load, shares) in kept {
        let ratio = format!("{:.2}x its degraded speed", shares.median());
        let what = format!("{}, during a rebuild", load.name);
        table.row([what, shares.to_string(), ratio, at_least(shares.median(), 0.5)]);
    }
    let method = format!(
        "RAID5 4+1 with {} used on each member, timed from `add` until it returns. The copy is \
         `dd` with direct I/O and a flush. All members share one disk here, and a rebuild reads \
         four of them where the copy reads one.",
        format_size(used)
    );
    heading("Rebuild", &method);
    table.print();
    Ok(())
}

pub fn reshape(settings: &Settings) -> Result<()> {
    let server = Array::standard(settings).start(settings, "RAID5 4+1")?;
    let to_unit = |unit| server.control(&["reshape", "--stripe-unit", unit, "--wait"]).map(drop);
    let writes = Preset::SeqWrite.load();
    let client = Load { pattern: "randrw", depth: 8, ..Preset::RandWrite.load() };
    let [mut writing, mut idle, mut busy, mut waits] = [(); 4].map(|()| Spread::default());
    let mebibytes = (server.range / MIB) as f64;
    for round in 0..settings.rounds {
        eprintln!("round {}: reshape", round + 1);
        writing.push(writes.speed(&writes.run(&server, Until::Covered)?));
        server.settle()?;
        idle.push(mebibytes / timed(|| to_unit("256K"))?);
        ensure!(server.status()?["stripe_unit"] == 256 << 10, "no reshape: {}", server.log());
        let disturbance = client.around(&server, settings.seconds / 3.0, || to_unit("64K"))?;
        busy.push(mebibytes / disturbance.job_seconds);
        waits.push(disturbance.longest_wait_millis);
        server.settle()?;
    }
    let ratio = idle.median() / writing.median();
    let mut table = Table::new(["What", "Measured", "Target"]);
    table.row(["Sequential write".into(), format!("{writing} MiB/s"), String::new()]);
    let measured = format!("{idle} MiB/s, {ratio:.2}x");
    table.row(["Idle reshape".into(), measured, at_least(ratio, 0.4)]);
    table.row(["Reshape under the client".into(), format!("{busy} MiB/s"), String::new()]);
    let target = verdict("never over 1 s", waits.highest() <= 1e3);
    table.row(["The client's longest wait".into(), format!("{waits} ms"), target]);
    heading(
        "Reshape",
        "RAID5 4+1 goes from a 64 KiB unit to 256 KiB while idle, and back under a client that \
         reads and writes 4 KiB at random, at depth 8.",
    );
    table.print();
    Ok(())
}
