//! `stripewise study`

use anyhow::Result;

use super::lab_args::{self, OutputArgs};
use super::output::{self, BOLD, paint};
use crate::lab::study::{self, Study};

#[derive(Clone, Copy, clap::ValueEnum)]
enum Name {
    /// The best unit for RAID5, for reads, writes and both
    ChenLee,
    /// The best unit for RAID0, by request size and concurrency
    ChildersVarki,
    /// Where the two-unit mirror beats RAID10
    TwoUnitMirror,
}

/// Repeat published studies of striping in the simulator
#[derive(clap::Args)]
#[command(after_help = "Examples:
  stripewise study --report studies.html
  stripewise study childers-varki")]
pub struct Args {
    /// The studies to run [default: all]
    #[arg(value_name = "STUDY", ignore_case = true)]
    names: Vec<Name>,

    /// Requests in each run: more are slower and more exact [default: each study's own]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    requests: Option<u64>,

    /// Another seed shows how much is chance
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,

    #[command(flatten)]
    output: OutputArgs,
}

pub fn run(args: Args) -> Result<()> {
    args.output.check(&[])?;
    let mut study = Study::new(args.requests, args.seed, lab_args::progress_bar);
    let all = <Name as clap::ValueEnum>::value_variants();
    for name in if args.names.is_empty() { all } else { &args.names } {
        match name {
            Name::ChenLee => study::chen_lee(&mut study),
            Name::ChildersVarki => study::childers_varki(&mut study),
            Name::TwoUnitMirror => study::two_unit_mirror(&mut study),
        }?;
    }
    if args.output.json {
        output::json(&study.to_json())?;
    } else {
        for (index, (title, sheet)) in study.tables.iter().enumerate() {
            output::print(format_args!(
                "{}{}",
                if index > 0 { "\n" } else { "" },
                paint(BOLD, title)
            ))?;
            lab_args::print_sheet(sheet)?;
        }
    }
    args.output.save(|| study.to_csv(), || study.to_html())
}
