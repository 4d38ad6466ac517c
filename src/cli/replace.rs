//! `stripewise replace`.

use anyhow::Result;

use super::args::{JoinArgs, ServerArgs, parse_member, parse_member_or_slot};
use super::output::{self, PLAIN, paint};
use super::progress;
use crate::daemon::control::Request;

/// Copy a member to a new device, with no loss of redundancy meanwhile
///
/// The old member serves until the copy ends. Once every member is larger, the array grows.
#[derive(clap::Args)]
#[command(after_help = "Example:
  stripewise replace --wait /dev/sdc /dev/sdf")]
pub struct Args {
    /// The member's path, URI or slot
    #[arg(value_parser = parse_member_or_slot)]
    old: String,

    /// A file, block device or NBD URI
    #[arg(value_parser = parse_member)]
    new: String,

    /// Do not grow the export into larger members
    #[arg(long)]
    keep_size: bool,

    #[command(flatten)]
    join: JoinArgs,

    #[command(flatten)]
    server: ServerArgs,
}

pub fn run(Args { old, new, keep_size, join, server }: Args) -> Result<()> {
    let client = server.client()?;
    let (old, job): (String, _) =
        client.call(Request::Replace { old, new: join.newcomer(&new), keep_size })?;
    output::print(paint(PLAIN, format!("Replacing {old} with {new}.")))?;
    progress::remind_to_list(&client, std::slice::from_ref(&new))?;
    progress::follow(&client, job, join.wait)
}
