//! How fast a reshape goes, and what it does to clients.

use anyhow::{Result, ensure};
use stripewise::base::MIB;

use crate::Settings;
use crate::figures::{Spread, Table, at_least, heading, verdict};
use crate::fio::{Load, Preset, Until};
use crate::process::timed;
use crate::server::Array;

pub fn run(settings: &Settings) -> Result<()> {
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
