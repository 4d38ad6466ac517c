//! What a server takes besides time: memory under load, and anything at all when idle.

use std::time::Duration;

use anyhow::{Context, Result};
use rustix::process::Signal;
use stripewise::base::units::format_size;
use stripewise::base::{GIB, KIB, MIB, TIB};

use crate::Settings;
use crate::figures::{Spread, Table, heading, number, verdict};
use crate::fio::{Load, Preset, Until};
use crate::process;
use crate::server::{Array, Server};

pub fn memory(settings: &Settings) -> Result<()> {
    let mut table = Table::new(["Case", "Peak resident memory", "Target"]);
    let mut record = |case: &str, server: &Server| {
        let peak = server.process.peak_memory()?;
        let limit = settings.cache_size + 160 * MIB + server.size / (TIB / (4 * MIB));
        let target = verdict(&format!("at most {}", format_size(limit)), peak <= limit);
        table.row([case.into(), format_size(peak), target]);
        anyhow::Ok(())
    };
    let busy = |server: &Server| {
        for (block, depth) in [(4 * KIB, 32), (MIB, 8), (4 * KIB, 32)] {
            let base = Preset::RandWrite.load();
            let load =
                Load { pattern: "randrw", block, depth, stride: block, connections: 64, ..base };
            load.run(server, Until::Seconds(2.0 * settings.seconds))?;
        }
        anyhow::Ok(())
    };
    let server = Array::standard(settings).start(settings, "RAID5 4+1")?;
    busy(&server)?;
    record("64 busy connections", &server)?;
    drop(server);

    // ext4 holds no file of 16 TiB.
    let huge = Array { members: 9, member_size: 12_900 * GIB, ..Array::standard(settings) };
    let mut server = huge.start(settings, "RAID5 8+1")?;
    let span = Some(server.size);
    let scattered = Load { stride: 32 * GIB, span, ..Preset::RandWrite.load() };
    Load { pattern: "write", ..scattered }.run(&server, Until::Covered)?;
    server.settle()?;
    let reads = Load { pattern: "randread", ..scattered };
    reads.run(&server, Until::Seconds(settings.seconds))?;
    busy(&server)?;
    let size = format_size(server.size);
    record(&format!("{size}, written every 32 GiB, then 64 busy connections"), &server)?;

    let mut starts = Table::new(["Start", "Seconds", "Target"]);
    for (after, signal) in [("a clean stop", Signal::TERM), ("kill -9 under writes", Signal::KILL)]
    {
        let mut seconds = Spread::default();
        for _ in 0..settings.rounds {
            if signal == Signal::KILL {
                let writing = Until::Seconds(settings.seconds / 3.0);
                Preset::RandWrite.load().run(&server, writing)?;
            }
            server.restart(signal)?;
            seconds.push(server.start_seconds);
        }
        let target = verdict("under 2 s", seconds.highest() < 2.0);
        starts.row([format!("{size}, after {after}"), seconds.to_string(), target]);
    }
    heading(
        "Memory and start",
        "The connections read and write at random: 4 KiB at depth 32 each, then 1 MiB at depth 8, \
         then 4 KiB again. The limit is the cache, 160 MiB, and 4 MiB for each TiB. A start ends \
         when the server has answered a handshake.",
    );
    table.print();
    starts.print();
    Ok(())
}

pub fn idle(settings: &Settings) -> Result<()> {
    let array = Array { range: settings.range / 4, ..Array::standard(settings) };
    let server = array.start(settings, "RAID5 4+1")?;
    Preset::RandWrite.load().run(&server, Until::Seconds(settings.seconds))?;
    server.settle()?;
    let pause = Duration::from_secs_f64(8.0 * settings.seconds);
    std::thread::sleep(pause);
    let (moved, cpu) = (member_bytes(&server)?, server.process.cpu_seconds()?);
    std::thread::sleep(pause);
    process::check_interrupt()?;
    let cpu = server.process.cpu_seconds()? - cpu;
    let mut table = Table::new(["CPU time", "Share of one core", "Member I/O"]);
    table.row([
        format!("{} ms", number(1e3 * cpu)),
        format!("{:.4}%", 100.0 * cpu / pause.as_secs_f64()),
        format_size(member_bytes(&server)? - moved),
    ]);
    heading("Idle", &format!("Over {pause:.0?}, starting {pause:.0?} after writes were drained."));
    table.print();
    Ok(())
}

fn member_bytes(server: &Server) -> Result<u64> {
    let status = server.status()?;
    let members = status["members"].as_array().context("status lists no members")?;
    let counts =
        members.iter().flat_map(|member| [&member["read_bytes"], &member["written_bytes"]]);
    counts.map(|count| count.as_u64().context("status has no byte counts")).sum()
}
