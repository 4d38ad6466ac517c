//! stripewise against itself: what each setting, and growing tenfold, costs.

use anyhow::Result;
use stripewise::base::units::format_size;
use stripewise::base::{KIB, MIB};

use crate::Settings;
use crate::figures::{Table, heading};
use crate::fio::Preset::{self, *};
use crate::fio::{Load, Until};
use crate::race::{Entry, print_races, race};
use crate::server::{Array, Server};

pub fn start_all(settings: &Settings, arrays: &[(&str, Array)]) -> Result<Vec<Server>> {
    arrays.iter().map(|(name, array)| array.start(settings, name)).collect()
}

fn wanted(settings: &Settings, presets: &[Preset]) -> Vec<Load> {
    presets.iter().filter(|&&preset| settings.wants_load(preset)).map(|p| p.load()).collect()
}

pub fn race_each<'a>(
    settings: &Settings,
    seconds: f64,
    servers: &'a [Server],
    loads: impl IntoIterator<Item = Load>,
) -> Result<Vec<Vec<Entry<'a>>>> {
    let entries = |load| servers.iter().map(move |server| Entry::new(server, load));
    loads.into_iter().map(|load| race(settings, seconds, entries(load))).collect()
}

pub fn variants(settings: &Settings) -> Result<()> {
    let standard = || Array::standard(settings);
    let mut arrays = vec![
        ("RAID5 4+1", standard()),
        ("RAID0 of 4", Array { level: "0", members: 4, ..standard() }),
        ("RAID10 of 4", Array { level: "10", members: 4, ..standard() }),
        ("RAID6 4+2", Array { level: "6", members: 6, ..standard() }),
        ("`--no-checksums`", Array { create: vec!["--no-checksums"], ..standard() }),
        ("`--journal`", Array { create: vec!["--journal", "journal"], ..standard() }),
        ("TCP", Array { tcp: true, ..standard() }),
        ("`--io threads`", Array { serve: vec!["--io", "threads"], ..standard() }),
        ("`--io buffered`", Array { serve: vec!["--io", "buffered"], ..standard() }),
    ];
    arrays.retain(|(name, _)| settings.wants_server(name));
    let servers = start_all(settings, &arrays)?;
    let loads = wanted(settings, &[SeqRead, SeqWrite, RandRead, RandWrite]);
    let races = race_each(settings, settings.seconds / 3.0, &servers, loads)?;
    heading(
        "Variants",
        "Each differs from the first in one way. Runs are a third as long, but writes still fill \
         the cache. The journal is a file on the same filesystem, and TCP is over loopback.",
    );
    print_races(&races);
    Ok(())
}

pub fn cold_checksums(settings: &Settings) -> Result<()> {
    // A page of the table covers less than this, so no two of the blocks in use share one.
    let stride = 4 * MIB;
    // The caches are shrunk, since scattering enough blocks for the defaults takes many minutes.
    let (span, cache_size, pages) = (8 * settings.range, 2 * MIB, MIB);
    let with = Array {
        member_size: span / 2,
        cache_size,
        range: 0,
        checksum_memory: Some(pages),
        ..Array::standard(settings)
    };
    let without = Array { create: vec!["--no-checksums"], ..with.clone() };
    let servers = start_all(settings, &[("`--no-checksums`", without), ("checksums", with)])?;
    let scatter = |load| Load { block: 4 * KIB, depth: 32, stride, span: Some(span), ..load };
    for server in &servers {
        scatter(SeqWrite.load()).run(server, Until::Covered)?;
        server.settle()?;
    }
    let loads = wanted(settings, &[RandRead, RandWrite]).into_iter().map(scatter);
    let races = race_each(settings, settings.seconds / 3.0, &servers, loads)?;
    let method = format!(
        "One block in every {} of {} is written and then used at random, with a {} cache. Each \
         block has its own page of checksums, and those pages come to {} against {} of memory \
         for them.",
        format_size(stride),
        format_size(span),
        format_size(cache_size),
        format_size(span / stride * 4 * KIB),
        format_size(pages),
    );
    heading("Checksums on a cold array", &method);
    print_races(&races);
    Ok(())
}

pub fn scaling(settings: &Settings) -> Result<()> {
    let (range, cache_size) = (settings.range / 4, (settings.cache_size / 8).max(2 * MIB));
    let base = Array { range, cache_size, ..Array::standard(settings) };
    let large = Array { range: 10 * range, member_size: 10 * base.member_size, ..base.clone() };
    let both = Array { cache_size: 10 * cache_size, ..large.clone() };
    let arrays = [("base", base), ("10x the array", large), ("10x array and cache", both)];
    let servers = start_all(settings, &arrays)?;
    // A cache pays for its memory once, as it first fills.
    for server in &servers {
        let blocks = server.cache_size().unwrap_or(0) / (4 * KIB);
        RandRead.load().run(server, Until::Requests(2 * blocks))?;
    }
    let header = ["Load", "Server", "IOPS", "CPU µs a request", "Of the base", "Cores busy"];
    let mut table = Table::new(header);
    for load in wanted(settings, &[RandRead, RandWrite]) {
        let mut crowded = Entry::new(&servers[0], Load { connections: 10, ..load });
        crowded.label = "10x the connections".into();
        let entries = servers.iter().map(|server| Entry::new(server, load)).chain([crowded]);
        let entries = race(settings, settings.seconds / 3.0, entries)?;
        let cost = |entry: &Entry| entry.cpu_micros_a_request().median();
        for entry in &entries {
            table.row([
                load.name.into(),
                entry.label.clone(),
                entry.speed().to_string(),
                entry.cpu_micros_a_request().to_string(),
                format!("{:.2}x", cost(entry) / cost(&entries[0])),
                entry.cores().to_string(),
            ]);
        }
    }
    let (range, cache_size) = (format_size(range), format_size(cache_size));
    let method = format!(
        "The base has {range} written, a {cache_size} cache and one connection. Caches are filled first."
    );
    heading("Scaling", &method);
    table.print();
    Ok(())
}
