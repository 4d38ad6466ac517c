//! `stripewise explain`

use std::ops::Range;
use std::path::PathBuf;

use anyhow::{Result, anyhow};

use super::args::{GeometryArgs, ServerArgs};
use super::failure::usage;
use super::{lab_args, output};
use crate::base::TIB;
use crate::base::units::{format_size, parse_size};
use crate::daemon::control::Request;
use crate::lab::explain::{Executed, Explanation};
use crate::lab::workload::LONGEST_REQUEST;
use crate::model::disk::Direction;

const LAST_ADDRESS: u64 = (1 << 20) * TIB;

/// Draw a layout, and show what a read or a write makes the members do
///
/// The plan comes from the planner that the server uses. No member is opened.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  stripewise explain --level 5 --members 5
  stripewise explain --level 5 --members 5 --bare --write 64K+4K
  stripewise explain --level 5 --members 3 --bare --write 0+4K --power-cut
  stripewise explain --level 6 --members 6 --read 0+64K --failed 1 --svg read.svg
  stripewise explain --follow")]
pub struct Args {
    /// Explain a write, such as 64K+4K
    #[arg(long, value_name = "OFFSET+LENGTH", value_parser = parse_range)]
    write: Option<Range<u64>>,

    /// Explain a read
    #[arg(long, value_name = "OFFSET+LENGTH", value_parser = parse_range, conflicts_with = "write")]
    read: Option<Range<u64>>,

    /// A member that has failed. Repeat it for more
    #[arg(long, value_name = "SLOT", value_delimiter = ',')]
    failed: Vec<usize>,

    /// Carry out the write on disks in memory, cut their power at every point of it, lose a
    /// member, and see whether other data changed
    #[arg(long, requires = "write", conflicts_with = "failed")]
    power_cut: bool,

    /// Draw it in a file too
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,

    /// Print the plans that a running server carries out, until interrupted
    #[arg(long, conflicts_with_all = ["write", "read", "failed", "svg", "level", "members", "bare"])]
    follow: bool,

    /// Print JSON: with --follow, one value a line
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    geometry: GeometryArgs,

    #[command(flatten)]
    server: ServerArgs,
}

fn parse_range(text: &str) -> Result<Range<u64>, String> {
    let (offset, length) = text.split_once('+').ok_or("write OFFSET+LENGTH, such as 64K+4K")?;
    let (offset, length) = (parse_size(offset)?, parse_size(length)?);
    if !(1..=LONGEST_REQUEST).contains(&length) {
        return Err(format!("the length is from 1 byte to {}", format_size(LONGEST_REQUEST)));
    }
    if offset > LAST_ADDRESS {
        return Err(format!("the offset is at most {}", format_size(LAST_ADDRESS)));
    }
    Ok(offset..offset + length)
}

fn follow(args: &Args) -> Result<()> {
    let client = args.server.client()?;
    let array = client.array_status()?;
    let plans = client.stream::<Executed>(Request::FollowPlans)?;
    output::note(format_args!(
        "Following {}. Small writes appear when they are destaged.",
        array.name()
    ));
    for plan in plans {
        output::print(if args.json { serde_json::to_string(&plan?)? } else { plan?.to_text() })?;
    }
    Ok(())
}

pub fn run(args: Args) -> Result<()> {
    if args.follow {
        return follow(&args);
    }
    let geometry = args.geometry.geometry()?;
    let failed = lab_args::failed_slots(&args.failed, &geometry).map_err(usage)?;
    let write = args.write.map(|range| (Direction::Write, range));
    let request = write.or(args.read.map(|range| (Direction::Read, range)));
    let mut explanation =
        Explanation::new(geometry, args.geometry.bare, failed, request).map_err(|why| {
            let (level, tolerance) = (geometry.level().title(), geometry.tolerance());
            anyhow!(
                "{why}\n  help: this {level} is sure to survive the loss of {tolerance} at most"
            )
        })?;
    if args.power_cut {
        explanation.cut_power(&lab_args::progress_bar())?;
    }
    if let Some(path) = &args.svg {
        lab_args::save(path, &explanation.to_svg())?;
    }
    if args.json {
        output::json(&explanation.to_json())
    } else {
        output::print(explanation.to_text())
    }
}
