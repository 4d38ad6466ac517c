//! `stripewise advise`

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};

use super::args::{GeometryArgs, ServerArgs};
use super::failure::usage;
use super::lab_args::{OutputArgs, WorkloadArgs, print_sheet};
use super::output::{self, BOLD, PLAIN, paint};

use crate::base::units::parse_size;
use crate::base::{MIB, text};
use crate::cache::CacheSettings;
use crate::daemon::advisor::Observation;
use crate::daemon::control::Request;
use crate::lab::advice::{Consultation, Evidence, described_array, sized_like};
use crate::lab::load_disk;
use crate::lab::workload::Load;
use crate::model::advice::{ENOUGH_REQUESTS, Subject};

use crate::model::papers::fuzzy::{DEFAULT_RULES, RuleBase};

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Window {
    /// The last few minutes of traffic
    Recent,
    /// The last day or two of traffic
    Long,
}

/// Say which stripe unit suits a load, and what it would gain
///
/// The array is the running one, unless --level and --members describe another. The load is what
/// the server has seen, unless it is described or traced.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  stripewise advise
  stripewise advise --level 5 --members 8 --disk hdd --request-size 256K --concurrency 16
  stripewise advise --level 6 --members 8 --disk sata-ssd --trace db.iolog --compare-levels")]
pub struct Args {
    /// A built-in disk or a disk model's file, as for simulate [default: what the server has
    /// observed, or else hdd]
    #[arg(long, value_name = "NAME|FILE")]
    disk: Option<String>,

    /// Try every level on the same members, and show capacity and fault tolerance too
    #[arg(long)]
    compare_levels: bool,

    /// As for serve [default: the server's, or else 256M]
    #[arg(long, value_name = "SIZE", value_parser = parse_size, conflicts_with = "bare")]
    cache_size: Option<u64>,

    /// Which of the server's profiles to go by [default: recent, if it has enough traffic]
    #[arg(long, conflicts_with_all = ["level", "members"])]
    window: Option<Window>,

    /// Have the server start its profile afresh after this advice
    #[arg(long, conflicts_with_all = ["level", "members"])]
    forget: bool,

    /// Your own rules for the fuzzy controller
    #[arg(long, value_name = "FILE.toml")]
    rules: Option<PathBuf>,

    /// Print the built-in fuzzy rules, to start your own from
    #[arg(long)]
    print_rules: bool,

    #[command(flatten)]
    geometry: GeometryArgs,

    #[command(flatten)]
    workload: WorkloadArgs,

    #[command(flatten)]
    server: ServerArgs,

    #[command(flatten)]
    output: OutputArgs,
}

impl Args {
    fn rules(&self) -> Result<RuleBase> {
        let Some(path) = &self.rules else { return Ok(RuleBase::default()) };
        let read = || text::read_file(path, MIB)?.parse().map_err(|why: String| anyhow!(why));
        read().with_context(|| format!("cannot read the rules {}", path.display()))
    }

    fn cache(&self) -> Result<CacheSettings> {
        let default = CacheSettings::default();
        let cache = CacheSettings { size: self.cache_size.unwrap_or(default.size), ..default };
        cache.check().map(|()| cache).map_err(usage)
    }

    fn described(&self) -> Result<(Subject, Evidence, Option<String>)> {
        let (geometry, cache) = (self.geometry.geometry()?, self.cache()?);
        let (load, disk) =
            (self.workload.load()?, load_disk(self.disk.as_deref().unwrap_or("hdd"))?);
        let subject = described_array(geometry, disk, (!self.geometry.bare).then_some(&cache));
        if subject.stored_bytes == 0 {
            return Err(usage(format!("{geometry} does not fit on {}", subject.disk.name)));
        }
        let evidence = evidence_of(&load, &subject)?;
        Ok((subject, evidence, None))
    }

    fn running(&self) -> Result<(Subject, Evidence, Option<String>)> {
        let (cache, disk) = (self.cache()?, self.disk.as_deref().map(load_disk).transpose()?);
        let load = self.workload.is_given().then(|| self.workload.load()).transpose()?;
        let request = Request::Observe { forget: self.forget };
        let Observation { name, mut subject, recent, long } =
            self.server.client()?.call(request)?;
        if let Some(disk) = disk {
            subject.disk = sized_like(disk, &subject.disk);
        }
        if let Some(engine) = subject.engine.as_mut().filter(|_| self.cache_size.is_some()) {
            engine.cache_size = cache.size;
        }
        let is_recent = match self.window {
            Some(window) => window == Window::Recent,
            None => recent.requests() >= ENOUGH_REQUESTS as f64,
        };
        let evidence = match load {
            Some(load) => evidence_of(&load, &subject)?,
            None => Evidence::observed(if is_recent { &recent } else { &long }),
        };
        Ok((subject, evidence, Some(name)))
    }
}

fn evidence_of(load: &Load, subject: &Subject) -> Result<Evidence> {
    let evidence = Evidence::of(load, subject)?;
    load.warnings().iter().for_each(output::warn);
    if load.workload().is_some_and(|workload| workload.flush_every > 0) {
        output::warn("advice takes no account of flushes: check it with `simulate --sweep`");
    }
    Ok(evidence)
}

pub fn run(args: Args) -> Result<()> {
    if args.print_rules {
        return output::print(DEFAULT_RULES.trim_end());
    }
    let inputs = [args.workload.file(), args.rules.as_deref(), args.disk.as_deref().map(Path::new)];
    args.output.check(&inputs.into_iter().flatten().collect::<Vec<_>>())?;
    let (rules, GeometryArgs { shape, bare, .. }) = (args.rules()?, &args.geometry);
    let has_shape = *bare
        || shape.layout.is_some()
        || shape.groups.is_some()
        || shape.stripe_unit.or(shape.outer_unit).or(shape.second_unit).is_some();
    let (subject, evidence, name) =
        if args.geometry.is_given() || has_shape { args.described() } else { args.running() }?;
    let consultation = Consultation::new(subject, evidence, name, args.compare_levels, &rules);
    args.output.save(|| consultation.csv(), || consultation.html())?;
    if args.output.json { output::json(&consultation.json()) } else { print(&consultation) }
}

fn print(consultation: &Consultation) -> Result<()> {
    output::print(paint(BOLD, consultation.headline()))?;
    consultation.reason().map(|reason| output::print(paint(PLAIN, reason))).transpose()?;
    output::print("")?;
    for (name, value) in consultation.facts() {
        output::print(format_args!(
            "{}  {}",
            paint(BOLD, format_args!("{name:7}")),
            paint(PLAIN, value)
        ))?;
    }
    for sheet in consultation.candidates().into_iter().chain(consultation.rules()) {
        output::print("")?;
        print_sheet(&sheet)?;
    }
    if let Some((cost, command)) = consultation.how_to() {
        output::print(format_args!("\n{cost}"))?;
        output::print(format_args!("  {}", paint(BOLD, command)))?;
    }
    Ok(())
}
