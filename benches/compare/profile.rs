//! What the always-on workload profile costs a request.

use std::hint::black_box;
use std::time::Instant;

use anyhow::Result;
use stripewise::daemon::advisor::thread_seconds;
use stripewise::lab::advice::{Gauges, Sampler};
use stripewise::lab::workload::{Action, Request};
use stripewise::model::profile::Recorder;

use crate::Settings;
use crate::costs::{race_each, start_all};
use crate::figures::{Spread, Table, heading, verdict};
use crate::fio::Preset::RandRead;
use crate::fio::{Load, Until};
use crate::race::print_races;
use crate::server::Array;

/// The microseconds that the recorder takes for each request of a random load.
fn recording_micros(load: &Load, span: u64) -> f64 {
    const BATCHES: u32 = 50_000;
    let (mut recorder, mut tickets, origin) = (Recorder::default(), Vec::new(), Instant::now());
    let (mut random, clock) = (fastrand::Rng::new(), || origin.elapsed());
    let (geometry, mut sampler) = (crate::spindles::raid5(), Sampler::default());
    let (undisturbed, dirty_bytes, checksum_misses) = Default::default();
    let gauges = || {
        let processor = (thread_seconds(), 0.0);
        Gauges { geometry, undisturbed, dirty_bytes, checksum_misses, processor }
    };
    for _ in 0..BATCHES {
        for _ in 0..load.depth {
            let (offset, length) =
                (random.u64(..span / load.block) * load.block, black_box(load.block));
            let (request, now) = (Request { action: Action::Read, offset, length }, clock());
            let serial = black_box(&mut sampler).arrive(request, now.as_secs_f64(), gauges);
            tickets.push((serial, black_box(&mut recorder).arrive(false, offset, length, now)));
        }
        for (serial, ticket) in tickets.drain(..) {
            let now = clock();
            black_box(&mut sampler).finish(serial, now.as_secs_f64());
            black_box(&mut recorder).finish(ticket, now);
        }
    }
    1e6 * clock().as_secs_f64() / f64::from(BATCHES * load.depth)
}

pub fn run(settings: &Settings) -> Result<()> {
    let standard = Array::standard(settings);
    let off = Array { serve: vec!["--advisor", "off"], ..standard.clone() };
    let servers = start_all(settings, &[("`--advisor off`", off), ("default", standard)])?;
    let name = "Random read of cached blocks";
    let cached = Load { name, span: Some(settings.cache_size / 8), ..RandRead.load() };
    for server in &servers {
        Load { pattern: "write", ..cached }.run(server, Until::Covered)?;
    }
    let races = race_each(settings, settings.seconds, &servers, [RandRead.load(), cached])?;
    let header = ["Load", "Server without it, CPU µs a request", "Recorder, µs", "Share", "Target"];
    let mut table = Table::new(header);
    for entries in &races {
        let (load, request) = (&entries[0].load, entries[0].cpu_micros_a_request());
        let span = load.span.unwrap_or(settings.range);
        let recording: Spread =
            (0..settings.rounds).map(|_| recording_micros(load, span)).collect();
        let share = recording.median() / request.median();
        table.row([
            load.name.into(),
            request.to_string(),
            recording.to_string(),
            format!("{:.2}%", 100.0 * share),
            verdict("under 2%", share < 0.02),
        ]);
    }
    heading(
        "The workload profile",
        "Cached reads are its worst case, since nothing else a request does is cheaper. Whole \
         servers differ by less than their spread, so the recorder is also timed alone on the same \
         kind of requests.",
    );
    table.print();
    print_races(&races);
    Ok(())
}
