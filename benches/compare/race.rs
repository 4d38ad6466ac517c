//! Runs loads on several servers by turns, so that a drifting machine favours none of them.

use anyhow::Result;
use stripewise::base::GIB;

use crate::Settings;
use crate::figures::{Spread, Table, number};
use crate::fio::{Load, Run, Until};
use crate::server::Server;

/// One load on one server.
pub struct Entry<'a> {
    pub label: String,
    pub server: &'a Server,
    pub load: Load,
    /// Each round's run, and the server's CPU seconds.
    runs: Vec<(Run, f64)>,
    seconds: f64,
}

impl<'a> Entry<'a> {
    pub fn new(server: &'a Server, load: Load) -> Self {
        Self { label: server.name.clone(), server, load, runs: Vec::new(), seconds: 0.0 }
    }

    /// What a run must write to be sure that it has filled the cache.
    fn least_bytes(&self, settings: &Settings) -> u64 {
        match (self.load.writes(), self.load.flush_each, self.server.cache_size()) {
            // A peer that flushes every write has nothing to fill.
            (false, ..) | (_, true, None) => 0,
            (_, true, Some(cache)) => cache,
            (_, false, cache) => 2 * cache.unwrap_or(settings.cache_size),
        }
    }

    fn run(&mut self, settings: &Settings, round: u32) -> Result<()> {
        let least = self.least_bytes(settings) as f64;
        loop {
            let before = self.server.process.cpu_seconds()?;
            let run = self.load.run(self.server, Until::Seconds(self.seconds))?;
            self.server.settle()?;
            let cpu = self.server.process.cpu_seconds()? - before;
            let (speed, unit) = (number(self.load.speed(&run)), self.load.unit());
            eprintln!("round {}: {}: {}: {speed} {unit}", round + 1, self.load.name, self.label);
            if run.bytes >= least {
                self.runs.push((run, cpu));
                return Ok(());
            }
            self.seconds *= 1.25 * least / run.bytes;
            eprintln!("  too short to fill the cache: again for {:.1} s", self.seconds);
        }
    }

    fn spread(&self, figure: impl Fn(&Run, f64) -> f64) -> Spread {
        self.runs.iter().map(|(run, cpu)| figure(run, *cpu)).collect()
    }

    pub fn speed(&self) -> Spread {
        self.spread(|run, _| self.load.speed(run))
    }

    pub fn p99_micros(&self) -> Spread {
        self.spread(|run, _| run.p99_micros)
    }

    pub fn cpu_micros_a_request(&self) -> Spread {
        self.spread(|run, cpu| 1e6 * cpu / run.requests)
    }

    pub fn cores(&self) -> Spread {
        self.spread(|run, cpu| cpu / run.seconds)
    }
}

/// Gives each entry one run a round, starting each round with a different one.
pub fn race<'a>(
    settings: &Settings,
    seconds: f64,
    entries: impl IntoIterator<Item = Entry<'a>>,
) -> Result<Vec<Entry<'a>>> {
    let mut entries: Vec<_> = entries.into_iter().map(|entry| Entry { seconds, ..entry }).collect();
    let count = entries.len();
    for round in 0..settings.rounds {
        for turn in 0..count {
            entries[(turn + round as usize) % count].run(settings, round)?;
        }
    }
    Ok(entries)
}

/// Prints races, with each speed also as a share of its race's first.
pub fn print_races(races: &[Vec<Entry>]) {
    let header = ["Load", "Server", "Speed", "Of the first", "CPU, s/GiB", "p99, µs"];
    let mut table = Table::new(header);
    for entries in races {
        for (index, entry) in entries.iter().enumerate() {
            table.row([
                if index == 0 { entry.load.name.into() } else { String::new() },
                entry.label.clone(),
                format!("{} {}", entry.speed(), entry.load.unit()),
                format!("{:.2}x", entry.speed().median() / entries[0].speed().median()),
                entry.spread(|run, cpu| cpu * GIB as f64 / run.bytes).to_string(),
                entry.p99_micros().to_string(),
            ]);
        }
    }
    table.print();
}
