//! `stripewise quiz`

use anyhow::Result;

use super::output;
use crate::lab::quiz::quiz;

/// Print exercises on layouts, write methods and degraded reads
///
/// The answers come from the planner and the parity code that the server uses.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  stripewise quiz --seed 7
  stripewise quiz --seed 7 --answers")]
pub struct Args {
    /// The same seed gives the same exercises [default: a new one, which is printed]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,

    /// Work each exercise
    #[arg(long)]
    answers: bool,
}

pub fn run(Args { seed, answers }: Args) -> Result<()> {
    output::print(quiz(seed.unwrap_or_else(|| fastrand::u64(1..100_000)), answers)?)
}
