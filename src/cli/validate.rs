//! `stripewise validate`

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};

use super::lab_args::{print_sheet, progress_bar};
use super::output;
use crate::base::MIB;
use crate::base::text::read_file;
use crate::base::units::{parse_duration, parse_size};
use crate::lab::validate::fit::Fitting;
use crate::lab::validate::phases::Run;
use crate::lab::validate::{Case, Suite, Validation, bench};

/// Check the advisor against the simulator, or against real members
#[derive(clap::Args)]
#[command(after_help = "Examples:
  stripewise validate predictor
  stripewise validate phases")]
pub struct Args {
    #[command(subcommand)]
    check: Check,

    /// Print one JSON value instead of tables
    #[arg(long, global = true)]
    json: bool,
}

#[derive(clap::Subcommand)]
enum Check {
    /// Score advice and the classic rules on seeded cases, each simulated at every unit
    #[command(after_help = "Example:\n  stripewise validate predictor --cases 20 --suite wide")]
    Predictor {
        /// How many cases to draw
        #[arg(long, value_name = "N", default_value_t = 300, value_parser = clap::value_parser!(u32).range(1..=100_000))]
        cases: u32,

        /// The first case's seed. The queueing model was fitted on seeds up to 40300, and from 1000000 up
        #[arg(long, value_name = "N", default_value_t = 50_001)]
        seed: u32,

        /// What cases are drawn from
        #[arg(long, default_value = "core")]
        suite: Suite,
    },
    /// Fit the queueing model's constants to simulated bare arrays, and print them
    #[command(after_help = "Example:\n  stripewise validate fit --cases 20")]
    Fit {
        /// How many cases to draw, from seed 1
        #[arg(long, value_name = "N", default_value_t = 300, value_parser = clap::value_parser!(u64).range(1..=40_000))]
        cases: u64,
    },
    /// Score advice and the rules on real members, from sweeps of random, aligned requests over the stripe unit
    #[command(after_help = "Example:\n  stripewise validate bench reads.json writes.json")]
    Bench {
        /// What `bench --json --sweep unit=...` printed
        #[arg(required = true, value_name = "FILE.json")]
        reports: Vec<PathBuf>,

        /// As bench was given
        #[arg(long, value_name = "SIZE", default_value = "16M", value_parser = parse_size)]
        cache_size: u64,

        /// As bench was given
        #[arg(long, value_name = "SIZE", default_value = "1G", value_parser = parse_size)]
        span: u64,
    },
    /// Let the advisor reshape a simulated array while its load shifts between two phases
    #[command(after_help = "Example:\n  stripewise validate phases --phases 8 --length 1min")]
    Phases {
        /// How many phases to run
        #[arg(long, value_name = "N", default_value_t = 4, value_parser = clap::value_parser!(u16).range(1..))]
        phases: u16,

        /// The virtual time that each lasts
        #[arg(long, value_name = "TIME", default_value = "30min", value_parser = parse_duration)]
        length: Duration,
    },
}

pub fn run(args: Args) -> Result<()> {
    match args.check {
        Check::Predictor { cases, seed, suite } => {
            let seeds = (u64::from(seed)..).take(cases as usize);
            let cases: Vec<_> = seeds.map(|seed| Case::draw(suite, seed)).collect();
            show(&Validation::run(&cases, &progress_bar())?, args.json)
        }
        Check::Fit { cases } => {
            let cases: Vec<_> = (1..=cases).map(|seed| Case::draw(Suite::Core, seed)).collect();
            let fitting = Fitting::run(&cases, &progress_bar())?;
            if args.json { output::json(&fitting) } else { print_sheet(&fitting.sheet()) }
        }
        Check::Bench { reports, cache_size, span } => {
            let mut trials = Vec::new();
            for path in reports {
                let read = || bench::trials(&read_file(&path, 256 * MIB)?, cache_size, span);
                trials.extend(read().with_context(|| format!("cannot use {}", path.display()))?);
            }
            show(&Validation::of(trials), args.json)
        }
        Check::Phases { phases, length } => {
            let run = Run::simulate(phases.into(), length.max(Duration::from_secs(1)))?;
            if args.json { output::json(&run) } else { print_sheet(&run.sheet()) }
        }
    }
}

fn show(validation: &Validation, json: bool) -> Result<()> {
    if json {
        return output::json(validation);
    }
    let [errors, scores] = validation.sheets();
    print_sheet(&errors)?;
    output::print("")?;
    print_sheet(&scores)
}
