//! What `simulate`, `bench` and `advise` share: the load, and where results go.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Error, Result};
use indicatif::{ProgressBar, ProgressStyle};

use super::failure::usage;
use super::output::{self, BOLD, PLAIN, Table, paint};
use crate::base::units::{parse_duration, parse_size};
use crate::base::{KIB, text};
use crate::config::parse_fraction;
use crate::lab::report::Sheet;
use crate::lab::results::Results;
use crate::lab::trace::{Columns, Form, Format, Source};
use crate::lab::workload::{Arrivals, HotSpot, Load, Replay, Sizes, Workload, fio_job};
use crate::raid::{Geometry, SlotSet};

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Distribution {
    Fixed,
    #[value(alias = "exp")]
    Exponential,
    Normal,
}

/// A load, described or recorded.
#[derive(Clone, Debug, Default, PartialEq, clap::Args)]
#[command(next_help_heading = "Workload")]
pub struct WorkloadArgs {
    /// The mean size of a request [default: 64K]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub request_size: Option<u64>,

    /// How sizes vary about that mean [default: fixed]
    #[arg(long, value_name = "SHAPE", ignore_case = true)]
    pub size_distribution: Option<Distribution>,

    /// The standard deviation of normal sizes [default: their mean]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub size_deviation: Option<u64>,

    /// Clients, each with one request at a time [default: 1]. With --trace, it replaces the
    /// recorded times
    #[arg(long, value_name = "N")]
    pub concurrency: Option<usize>,

    /// A client's mean pause between requests, such as 10ms
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    pub think_time: Option<Duration>,

    /// Requests a second, arriving at random whether or not earlier ones have completed
    #[arg(long, value_name = "N", conflicts_with_all = ["concurrency", "think_time"])]
    pub arrival_rate: Option<f64>,

    /// The share of requests that read, as 0.7 or 70% [default: 1]
    #[arg(long, value_name = "F", value_parser = parse_fraction)]
    pub read_fraction: Option<f64>,

    /// Sequential requests in each run [default: 1, a random load]
    #[arg(long, value_name = "N")]
    pub run_count: Option<u64>,

    /// Random requests between two runs [default: 0]
    #[arg(long, value_name = "N")]
    pub random_count: Option<u64>,

    /// 90/10 or 0.9/0.1 sends 90% of the requests to 10% of the space
    #[arg(long, value_name = "SHARE/SHARE")]
    pub hot_spot: Option<HotSpot>,

    /// Runs start on multiples of this [default: a fixed request size, or else 4K]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub alignment: Option<u64>,

    /// Use only this much of the array, from its start
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub span: Option<u64>,

    /// The same seed gives the same requests [default: 1]
    #[arg(long, value_name = "N")]
    pub seed: Option<u64>,

    /// Flush after this many writes of a client [default: never]
    #[arg(long, value_name = "N")]
    pub flush_every: Option<u64>,

    /// Take the load from an fio job file. The options above override it
    #[arg(long, value_name = "FILE", conflicts_with = "trace")]
    pub fio_job: Option<PathBuf>,

    /// The job in that file, if it has several kinds
    #[arg(long, value_name = "NAME", requires = "fio_job")]
    pub fio_section: Option<String>,

    /// Replay a recorded trace, which may be packed by gzip
    #[arg(long, value_name = "FILE", conflicts_with_all = [
        "request_size", "size_distribution", "size_deviation", "think_time", "arrival_rate",
        "read_fraction", "run_count", "random_count", "hot_spot", "alignment", "span",
        "flush_every",
    ])]
    pub trace: Option<PathBuf>,

    /// The trace's format [default: detected, unless it is disksim or mqsim]
    #[arg(long, value_name = "NAME", requires = "trace", ignore_case = true)]
    pub trace_format: Option<Format>,

    /// What each of its columns holds, as in time:ms,-,op:read=0:write=1,offset:sectors,size
    #[arg(long, value_name = "ROLES", requires = "trace", conflicts_with = "trace_format")]
    #[arg(allow_hyphen_values = true)]
    pub trace_columns: Option<Columns>,

    /// Replay the trace this many times faster
    #[arg(long, value_name = "F", requires = "trace", conflicts_with = "concurrency")]
    pub trace_speed: Option<f64>,
}

impl WorkloadArgs {
    /// Whether the user said anything of the load.
    pub fn is_given(&self) -> bool {
        *self != Self { seed: self.seed, ..Self::default() }
    }

    /// The file that the load comes from.
    pub fn file(&self) -> Option<&Path> {
        self.trace.as_deref().or(self.fio_job.as_deref())
    }

    pub fn load(&self) -> Result<Load> {
        let load = match &self.trace {
            Some(path) => Load::Trace(Replay {
                source: Source::new(path.clone(), self.form()),
                concurrency: self.concurrency,
                speed: self.trace_speed.unwrap_or(1.0),
            }),
            None => Load::Synthetic(self.workload()?),
        };
        load.check().map_err(usage)?;
        Ok(load)
    }

    fn form(&self) -> Form {
        let columns = self.trace_columns.clone().map(|columns| Form::Columns(columns.into()));
        columns.or(self.trace_format.map(Form::Named)).unwrap_or_default()
    }

    /// What holds where no option says otherwise.
    fn base(&self) -> Result<Workload> {
        let Some(path) = &self.fio_job else { return Ok(Workload::closed(64 * KIB, 1, 1.0)) };
        let section = self.fio_section.as_deref();
        let read = || fio_job::read(&text::read_file(path, 64 * KIB)?, section).map_err(Error::msg);
        let (workload, warnings) =
            read().with_context(|| format!("cannot read the job file {}", path.display()))?;
        warnings.iter().for_each(|it| output::warn(format_args!("{}: {it}", path.display())));
        Ok(workload)
    }

    fn workload(&self) -> Result<Workload> {
        let base = self.base()?;
        let mean = self.request_size.unwrap_or(base.sizes.mean());
        let sizes = match (self.size_distribution, self.size_deviation) {
            (None, None) => base.sizes.with_mean(mean),
            (Some(Distribution::Fixed), None) => Sizes::Fixed(mean),
            (Some(Distribution::Exponential), None) => Sizes::Exponential(mean),
            (None | Some(Distribution::Normal), deviation) => {
                Sizes::Normal { mean, deviation: deviation.unwrap_or(mean) }
            }
            _ => return Err(usage("--size-deviation goes with --size-distribution normal")),
        };
        let closed = |concurrency, think_time| Arrivals::Closed {
            concurrency: self.concurrency.unwrap_or(concurrency),
            think_time: self.think_time.unwrap_or(think_time),
        };
        let arrivals = match (self.arrival_rate, base.arrivals) {
            (Some(rate), _) => Arrivals::Open { rate },
            (None, Arrivals::Closed { concurrency, think_time }) => closed(concurrency, think_time),
            (None, open) if self.concurrency.is_none() && self.think_time.is_none() => open,
            (None, _) => closed(base.depth, Duration::ZERO),
        };
        Ok(Workload {
            sizes,
            arrivals,
            read_fraction: self.read_fraction.unwrap_or(base.read_fraction),
            run_count: self.run_count.unwrap_or(base.run_count),
            random_count: self.random_count.unwrap_or(base.random_count),
            depth: base.depth,
            flush_every: self.flush_every.unwrap_or(base.flush_every),
            hot_spot: self.hot_spot.or(base.hot_spot),
            alignment: self.alignment.or(base.alignment),
            span: self.span.or(base.span),
            seed: self.seed.unwrap_or(base.seed),
        })
    }
}

#[derive(Clone, Debug, Default, clap::Args)]
#[command(next_help_heading = "Output")]
pub struct OutputArgs {
    /// Print one JSON value instead of a table
    #[arg(long)]
    pub json: bool,

    /// Write the results as CSV
    #[arg(long, value_name = "FILE.csv")]
    pub csv: Option<PathBuf>,

    /// Write a report with plots, as one HTML file
    #[arg(long, value_name = "FILE.html")]
    pub report: Option<PathBuf>,
}

impl OutputArgs {
    /// Fails now, not after a long run, if a file has no folder to go in or is one of `inputs`.
    pub fn check(&self, inputs: &[&Path]) -> Result<()> {
        for path in self.csv.iter().chain(&self.report) {
            let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty());
            if path.is_dir() || folder.is_some_and(|folder| !folder.is_dir()) {
                let path = path.display();
                anyhow::bail!("cannot write {path}\n  help: name a file in a folder that exists");
            }
            let real = path.canonicalize().ok();
            if real.is_some() && inputs.iter().any(|input| input.canonicalize().ok() == real) {
                return Err(usage(format!(
                    "{} is an input: write to another file",
                    path.display()
                )));
            }
        }
        Ok(())
    }

    /// Writes the files that were asked for.
    pub fn save(&self, csv: impl FnOnce() -> String, html: impl FnOnce() -> String) -> Result<()> {
        self.csv.as_ref().map_or(Ok(()), |path| save(path, &csv()))?;
        self.report.as_ref().map_or(Ok(()), |path| save(path, &html()))
    }
}

pub fn save(path: &Path, text: &str) -> Result<()> {
    std::fs::write(path, text).with_context(|| format!("cannot write {}", path.display()))?;
    output::note(format_args!("wrote {}", path.display()));
    Ok(())
}

pub fn print_sheet(sheet: &Sheet) -> Result<()> {
    let mut table = Table::new(sheet.headings.iter().map(String::as_str));
    for row in &sheet.rows {
        table.row(row);
    }
    output::print(table)
}

/// Prints the facts and the table.
pub fn print_results(results: &Results) -> Result<()> {
    let width = results.facts.iter().map(|(name, _)| name.len()).max().unwrap_or(0);
    for (name, value) in &results.facts {
        let name = paint(BOLD, format_args!("{name:width$}"));
        output::print(format_args!("{name}  {}", paint(PLAIN, value)))?;
    }
    output::print("")?;
    print_sheet(&results.sheet())
}

/// The slots of `--failed`.
pub fn failed_slots(numbers: &[usize], geometry: &Geometry) -> Result<SlotSet, String> {
    let slot = |&number: &usize| {
        let last = geometry.members() - 1;
        let slot = geometry.slots().nth(number);
        slot.ok_or_else(|| format!("there is no slot {number}: the slots are 0 to {last}"))
    };
    numbers.iter().map(slot).collect()
}

/// A count of runs on stderr, if that is a terminal.
pub fn progress_bar() -> ProgressBar {
    let template = "{bar:30} {pos} of {len} runs in {elapsed}  {wide_msg}";
    let style = ProgressStyle::with_template(template).expect("the template is valid");
    ProgressBar::new(1).with_style(style)
}
