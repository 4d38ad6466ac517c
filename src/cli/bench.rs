//! `stripewise bench`: measures real members, alone and in arrays.

use std::cell::Cell;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result};
use tokio::signal::unix::{SignalKind, signal};

use super::args::{DEFAULT_UNIT, ShapeArgs};
use super::failure::usage;
use super::lab_args::{OutputArgs, WorkloadArgs, print_sheet, progress_bar, save};
use super::output::{self, BOLD, PLAIN, paint};
use crate::base::BLOCK64;
use crate::base::text::{escape, shell_word};
use crate::base::units::{parse_duration, parse_size};
use crate::cache::CacheSettings;
use crate::lab::bench::{Bench, Deadline, Report, Series, standard_loads, widths};
use crate::lab::sweep::{self, Axis, Knob};
use crate::lab::workload::Load;
use crate::member::{self, Io, OpenOptions};
use crate::nbd::Uri;
use crate::raid::{Level, NamedLevel};

/// Measure real members alone and in arrays, and name what limits them
///
/// It overwrites the members, and refuses any that hold data. With --read-only it only reads, and
/// is safe on any disk. Without a workload it runs sequential and random reads and writes.
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  stripewise bench --read-only /dev/sda
  stripewise bench --level 5 --report bench.html /dev/sdb /dev/sdc /dev/sdd /dev/sde
  stripewise bench --member-size 2G --request-size 256K --sweep unit=16K..1M a.img b.img c.img")]
pub struct Args {
    /// Files, block devices or NBD URIs
    #[arg(required = true, value_name = "MEMBER")]
    members: Vec<String>,

    /// Only read the members, and build no array
    #[arg(long, visible_alias = "probe")]
    #[arg(conflicts_with_all = ["force", "member_size", "sweep", "level", "stripe_unit"])]
    read_only: bool,

    /// Overwrite members that hold data
    #[arg(long)]
    force: bool,

    /// Create missing members as sparse files of this size
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    member_size: Option<u64>,

    /// The length of each measurement
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = parse_duration)]
    duration: Duration,

    /// Where to save the fitted disk model, for `simulate --disk` and `advise --disk`
    #[arg(long, value_name = "FILE.toml", default_value = "bench-disk.toml")]
    save_disk: PathBuf,

    /// auto, uring, threads or buffered
    #[arg(long, value_name = "WAY", default_value = "auto")]
    io: Io,

    /// The arrays' level [default: 5, or 1 for two members]
    #[arg(long, value_name = "LEVEL", help_heading = "Arrays")]
    level: Option<NamedLevel>,

    /// Try each value of unit, level, members, concurrency or size, as in unit=16K..1M. Repeat it
    /// for every combination [default: growing numbers of members]
    #[arg(long, value_name = "NAME=VALUES", help_heading = "Arrays")]
    sweep: Vec<Axis>,

    /// The arrays' cache, which is small so that the members do the work
    #[arg(long, value_name = "SIZE", default_value = "16M", value_parser = parse_size)]
    #[arg(help_heading = "Arrays")]
    cache_size: u64,

    #[command(flatten, next_help_heading = "Arrays")]
    shape: ShapeArgs,

    #[command(flatten)]
    workload: WorkloadArgs,

    #[command(flatten)]
    output: OutputArgs,
}

impl Args {
    fn series(&self) -> Result<Vec<Series>> {
        let count = self.members.len();
        // A span says where loads go, not which.
        let described = WorkloadArgs { span: None, ..self.workload.clone() }.is_given();
        if self.read_only && self.workload.is_given() {
            return Err(usage(
                "--read-only builds no array to put a workload on\n  help: leave out the workload, \
                 then give the saved disk model to `simulate`",
            ));
        }
        let asks_for_arrays = self.level.is_some() || described || !self.sweep.is_empty();
        if self.read_only || (count == 1 && !asks_for_arrays) {
            return Ok(Vec::new());
        }
        let level = if count < 3 { Level::Raid1 } else { Level::Raid5 };
        let spec = self.shape.spec(self.level.unwrap_or(level.into()), count, DEFAULT_UNIT)?;
        let axes = if self.sweep.is_empty() { vec![widths(spec)] } else { self.sweep.clone() };
        let loads = match described {
            true => {
                let load = self.workload.load()?;
                let varies =
                    axes.iter().any(|at| matches!(at.knob, Knob::Size | Knob::Concurrency));
                vec![(if varies { "The swept load".into() } else { load.to_string() }, load)]
            }
            false => standard_loads(self.workload.span),
        };
        let series = |(name, load)| {
            let points = sweep::points(spec, BLOCK64, &load, &axes).map_err(usage)?;
            Ok(Series { name, axes: axes.clone(), points })
        };
        loads.into_iter().map(series).collect()
    }

    /// Refuses now what would fail, or overwrite an input, after a long run.
    fn check_outputs(&self) -> Result<()> {
        let members = self.members.iter().map(Path::new);
        let inputs: Vec<_> = members.chain(self.workload.file()).collect();
        self.output.check(&inputs)?;
        OutputArgs { csv: Some(self.save_disk.clone()), ..OutputArgs::default() }.check(&inputs)
    }
}

pub fn run(args: Args) -> Result<()> {
    if !(Duration::from_millis(1)..=Duration::from_secs(86_400)).contains(&args.duration) {
        return Err(usage("--duration is from 1ms to a day"));
    }
    let series = args.series()?;
    let cache = CacheSettings { size: args.cache_size, ..CacheSettings::default() };
    cache.check().map_err(usage)?;
    args.check_outputs()?;
    let load = series.first().map(|series| series.points[0].load.clone());
    let mut created = Vec::new();
    let outcome = (|| {
        for (path, size) in args.members.iter().filter_map(|at| Some((at, args.member_size?))) {
            created.extend(member::create_sparse(path, size)?.then_some(path));
        }
        args.check_outputs()?;
        let runtime = member::runtime().context("cannot start the runtime")?;
        runtime.block_on(measure(&args, series, cache))
    })();
    if outcome.is_err() {
        created.into_iter().for_each(|path| drop(std::fs::remove_file(path)));
    }
    let report = outcome?;
    load.iter().flat_map(Load::warnings).for_each(output::warn);
    show(&args, &report)
}

async fn measure(args: &Args, series: Vec<Series>, cache: CacheSettings) -> Result<Report> {
    let usual = if args.read_only { OpenOptions::inspect() } else { OpenOptions::default() };
    let mut members =
        member::open_all(&args.members, &OpenOptions { io: args.io, ..usual }).await?;
    for remote in members.iter_mut().filter(|member| Uri::is_uri(&member.info().path)) {
        *remote = Deadline::around(remote.clone());
    }
    let interrupted = Rc::new(Cell::new(false));
    for kind in [SignalKind::interrupt(), SignalKind::terminate()] {
        let (mut signals, interrupted) = (signal(kind)?, interrupted.clone());
        tokio::task::spawn_local(async move {
            signals.recv().await;
            interrupted.set(true);
            output::note("stopping: a second signal leaves the members as they are");
            signals.recv().await;
            std::process::exit(1);
        });
    }
    let Args { read_only, force, duration, .. } = *args;
    let bench = Bench { members, read_only, force, duration, cache, series, interrupted };
    let bar = progress_bar();
    let (steps, step) = (bench.steps(), Cell::new(0));
    bar.set_length(steps as u64);
    let progress = |what: &str| {
        bar.set_position(step.replace(step.get() + 1));
        bar.set_message(escape(what).into_owned());
        if bar.is_hidden() {
            output::note(format_args!("{} of {steps}: {what}", step.get()));
        }
    };
    let report = bench.run(&progress).await;
    bar.finish_and_clear();
    report
}

fn show(args: &Args, report: &Report) -> Result<()> {
    report.warnings.iter().for_each(output::warn);
    // A file that cannot be written must not cost the results, nor a closed pipe the files.
    let saved = args.output.save(|| report.to_csv(), || report.to_html());
    let model = report.disk.as_ref().map(|disk| save(&args.save_disk, &disk.to_toml()));
    if args.output.json {
        output::json(&report.to_json())?;
    } else {
        for section in report.sections() {
            output::print(paint(BOLD, &section.title))?;
            print_sheet(&section.sheet)?;
            for finding in &section.findings {
                output::print(paint(PLAIN, finding))?;
            }
            output::print("")?;
        }
        if matches!(model, Some(Ok(()))) {
            let file = args.save_disk.to_string_lossy();
            let (members, file) = (args.members.len().max(3), shell_word(&file));
            let next = format!("stripewise advise --level 5 --members {members} --disk {file}");
            output::print(format_args!("Next, with a workload: {}", paint(PLAIN, next)))?;
        }
    }
    saved.and(model.unwrap_or(Ok(())))
}
