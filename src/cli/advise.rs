//! `stripewise advise`

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};

use super::args::{GeometryArgs, ServerArgs};
use super::failure::usage;
use super::lab_args::{OutputArgs, WorkloadArgs, print_sheet, progress_bar};
use super::output::{self, BOLD, PLAIN, paint};
use crate::base::units::parse_size;
use crate::base::{MIB, text};
use crate::cache::CacheSettings;
use crate::daemon::advisor;
use crate::daemon::control::Request;
use crate::lab::advice::{
    Consultation, EFFORT, Evidence, Inquiry, Observation, Window, described_array, sized_like,
};
use crate::lab::load_disk;
use crate::lab::workload::Load;
use crate::model::advice::Subject;
use crate::model::papers::fuzzy::{DEFAULT_RULES, RuleBase};

/// Say which stripe unit suits a load, and what it would gain
///
/// The array is the running one, unless --level and --members describe another. The load is what
/// the server has seen, unless it is described or traced. It is replayed through the engine on
/// simulated members, once for each unit that looks promising.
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

    /// How much of a described load or a trace to replay, in small requests. Each 256K counts as
    /// one more
    #[arg(long, value_name = "N", default_value_t = EFFORT)]
    #[arg(value_parser = clap::value_parser!(u64).range(100..=10_000_000))]
    requests: u64,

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

    /// Replay what a server sends on standard input, and answer it
    #[arg(long, hide = true)]
    for_server: bool,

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

    fn evidence(&self, load: &Load, subject: &Subject) -> Result<Evidence> {
        let size = subject.geometry.capacity(subject.disk.size());
        let evidence = Evidence::of(load, size, self.requests)?;
        load.warnings().iter().for_each(output::warn);
        Ok(evidence)
    }

    fn described(&self) -> Result<(Inquiry, Option<String>)> {
        let (geometry, cache) = (self.geometry.geometry()?, self.cache()?);
        let (load, disk) =
            (self.workload.load()?, load_disk(self.disk.as_deref().unwrap_or("hdd"))?);
        let (subject, engine) =
            described_array(geometry, disk, (!self.geometry.bare).then_some(cache));
        if subject.stored_bytes == 0 {
            return Err(usage(format!("{geometry} does not fit on {}", subject.disk.name)));
        }
        let evidence = self.evidence(&load, &subject)?;
        Ok((Inquiry::new(subject, engine, evidence), None))
    }

    fn running(&self) -> Result<(Inquiry, Option<String>)> {
        let (cache, disk) = (self.cache()?, self.disk.as_deref().map(load_disk).transpose()?);
        let load = self.workload.is_given().then(|| self.workload.load()).transpose()?;
        let mut seen: Observation =
            self.server.client()?.call(Request::Observe { forget: self.forget })?;
        if let Some(disk) = disk {
            (seen.subject.disk, seen.disk_is_assumed) =
                (sized_like(disk, &seen.subject.disk), false);
        }
        let mut inquiry = match load {
            Some(load) => seen.inquiry_into(self.evidence(&load, &seen.subject)?),
            None => seen.inquiry(self.window, self.requests),
        };
        if self.cache_size.is_some() {
            inquiry.suppose_cache(cache.size);
        }
        Ok((inquiry, Some(seen.name)))
    }
}

pub fn run(args: Args) -> Result<()> {
    if args.print_rules {
        return output::print(DEFAULT_RULES.trim_end());
    } else if args.for_server {
        return output::json(&advisor::answer(std::io::stdin().lock())?);
    }
    let inputs = [args.workload.file(), args.rules.as_deref(), args.disk.as_deref().map(Path::new)];
    args.output.check(&inputs.into_iter().flatten().collect::<Vec<_>>())?;
    let (rules, GeometryArgs { shape, bare, .. }) = (args.rules()?, &args.geometry);
    let has_shape = *bare
        || shape.layout.is_some()
        || shape.groups.is_some()
        || shape.stripe_unit.or(shape.outer_unit).or(shape.second_unit).is_some();
    let (mut inquiry, name) =
        if args.geometry.is_given() || has_shape { args.described() } else { args.running() }?;
    inquiry.compare_levels = args.compare_levels;
    let consultation = Consultation::hold(inquiry, name, &rules, &progress_bar())?;
    args.output.save(|| consultation.csv(), || consultation.html())?;
    if args.output.json { output::json(&consultation.json()) } else { print(&consultation) }
}

fn print(consultation: &Consultation) -> Result<()> {
    output::print(paint(BOLD, consultation.headline()))?;
    consultation.paragraphs().iter().try_for_each(|text| output::print(paint(PLAIN, text)))?;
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
