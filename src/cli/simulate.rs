//! `stripewise simulate`

use std::path::Path;
use std::time::Duration;

use anyhow::Result;

use super::args::{DEFAULT_UNIT, GeometryArgs};
use super::failure::usage;
use super::lab_args::{self, OutputArgs, WorkloadArgs};
use super::output;
use crate::base::units::{format_size, parse_duration, parse_size};
use crate::base::{BLOCK64, SECTOR};
use crate::cache::{CacheMode, CacheSettings, LargeWrites};
use crate::lab::load_disk;
use crate::lab::report::Page;
use crate::lab::results::{Results, Row};
use crate::lab::simulate::{self, Length, Outcome, Simulation};
use crate::lab::sweep::{self, Axis, Knob, Point};
use crate::model::disk::Disk;
use crate::raid::Level;

/// Run a load through the real engine on modelled disks
///
/// Time is virtual, the server's processor included. The same command gives the same figures.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  stripewise simulate --level 5 --members 5 --disk hdd --request-size 256K --concurrency 8
  stripewise simulate --level 5 --members 17 --disk lightning --bare --read-fraction 0 \\
    --sweep unit=1K..1M --sweep concurrency=1,4,20 --report sweep.html
  stripewise simulate --members 6 --disk sata-ssd --trace db.iolog --sweep level=10,5,6")]
pub struct Args {
    /// hdd, sata-ssd, nvme, lightning, elite3, wren4, ssa, cheetah73, maxtor250, wde4360, or a
    /// disk model's file
    #[arg(long, value_name = "NAME|FILE", default_value = "hdd")]
    disk: String,

    /// Try each value of unit, level, members, concurrency or size: unit=4K..1M (doubling) or
    /// level=5,6. Repeat it to try every combination
    #[arg(long, value_name = "NAME=VALUES")]
    sweep: Vec<Axis>,

    /// A member that has failed. Repeat it for more
    #[arg(long, value_name = "SLOT", value_delimiter = ',')]
    failed: Vec<usize>,

    /// Measure this many requests [default: until the figures settle, or the whole trace]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    requests: Option<u64>,

    /// Measure for this much virtual time
    #[arg(long, value_name = "TIME", value_parser = parse_duration, conflicts_with = "requests")]
    duration: Option<Duration>,

    /// As for serve [default: 256M]
    #[arg(long, value_name = "SIZE", value_parser = parse_size, conflicts_with = "bare")]
    cache_size: Option<u64>,

    /// As for serve: write-back or write-through
    #[arg(long, value_name = "MODE", conflicts_with = "bare")]
    cache_mode: Option<CacheMode>,

    /// As for serve: direct or logged
    #[arg(long, value_name = "WAY", conflicts_with = "bare")]
    large_writes: Option<LargeWrites>,

    #[command(flatten)]
    geometry: GeometryArgs,

    #[command(flatten)]
    workload: WorkloadArgs,

    #[command(flatten)]
    output: OutputArgs,
}

impl Args {
    fn points(&self) -> Result<Vec<Point>> {
        let first = |knob| {
            self.sweep.iter().find(|axis| axis.knob == knob).map(|axis| axis.values[0] as usize)
        };
        let level = self.geometry.level.or(first(Knob::Level).map(|at| Level::ALL[at].into()));
        let spec = match level.zip(self.geometry.members.or(first(Knob::Members))) {
            Some((level, members)) => self.geometry.shape.spec(level, members, DEFAULT_UNIT)?,
            None => self.geometry.geometry()?.spec(),
        };
        let grain = if self.geometry.bare { SECTOR as u64 } else { BLOCK64 };
        sweep::points(spec, grain, &self.workload.load()?, &self.sweep).map_err(usage)
    }

    fn cache(&self) -> Result<Option<CacheSettings>> {
        let default = CacheSettings::default();
        let cache = CacheSettings {
            size: self.cache_size.unwrap_or(default.size),
            mode: self.cache_mode.unwrap_or(default.mode),
            large_writes: self.large_writes.unwrap_or(default.large_writes),
            ..default
        };
        cache.check().map_err(usage)?;
        Ok((!self.geometry.bare).then_some(cache))
    }

    fn simulation(&self, point: &Point, disk: &Disk) -> Result<Simulation> {
        let length = self.requests.map(Length::Requests).or(self.duration.map(Length::Time));
        Ok(Simulation {
            failed: lab_args::failed_slots(&self.failed, &point.geometry).map_err(usage)?,
            length: length.unwrap_or_default(),
            ..Simulation::new(point.geometry, disk.clone(), point.load.clone(), self.cache()?)
        })
    }

    fn facts(&self, first: &Simulation) -> Vec<(String, String)> {
        let mut engine = match &first.cache {
            Some(cache) => {
                format!("{} {} cache, log and checksums", format_size(cache.size), cache.mode)
            }
            None => "bare: no cache, log or checksums".into(),
        };
        engine.extend(first.failed.iter().map(|slot| format!(", slot {slot} failed")));
        let Disk { name, description, .. } = &first.disk;
        let disk = [name.as_str(), description].join(": ").trim_end_matches(": ").into();
        let (array, load) = (first.geometry.to_string(), first.load.to_string());
        let mut facts = vec![("Array", array), ("Engine", engine), ("Disks", disk), ("Load", load)];
        if !self.sweep.is_empty() {
            let knobs: Vec<_> = self.sweep.iter().map(|axis| axis.knob.title()).collect();
            facts.push((
                "Varied",
                format!("{} (the first run is described above)", knobs.join(", ")),
            ));
        }
        facts.into_iter().map(|(name, value)| (name.into(), value)).collect()
    }
}

pub fn run(args: Args) -> Result<()> {
    let points = args.points()?;
    let disk = load_disk(&args.disk)?;
    let inputs = [Some(Path::new(&args.disk)), args.workload.file()];
    args.output.check(&inputs.into_iter().flatten().collect::<Vec<_>>())?;
    let simulations = points.iter().map(|point| args.simulation(point, &disk));
    let simulations = simulations.collect::<Result<Vec<_>>>()?;
    let outcomes = simulate::run_all(&simulations, &lab_args::progress_bar())?;
    simulations[0].load.warnings().iter().for_each(output::warn);

    let row =
        |(point, Outcome { measurement, utilisation })| Row { point, measurement, utilisation };
    let results = Results {
        facts: args.facts(&simulations[0]),
        disk: disk.name,
        axes: args.sweep,
        rows: points.into_iter().zip(outcomes).map(row).collect(),
    };
    match args.output.json {
        true => output::json(&results.to_json())?,
        false => lab_args::print_results(&results)?,
    }
    if results.rows.iter().any(|row| row.measurement.overloaded) {
        output::warn(
            "requests arrived faster than they were served, so latency grows with the run",
        );
    }
    let html = || {
        let mut page = Page::new("Simulated performance");
        results.add_to(&mut page);
        page.to_html()
    };
    args.output.save(|| results.to_csv(), html)
}
