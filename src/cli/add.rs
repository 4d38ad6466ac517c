//! `stripewise add`.

use anyhow::Result;

use super::args::{JoinArgs, ServerArgs, parse_member};
use super::output::{self, PLAIN, paint};
use super::progress;
use crate::daemon::control::{Joined, Joining, Request};

/// Give an array a device: it rebuilds, catches up, or stands by as a spare
///
/// A member that was away gets only what changed meanwhile. To widen an array, use `reshape --add`.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  stripewise add --wait /dev/sdf
  stripewise add --member-size 1G spare.img")]
pub struct Args {
    /// A file, block device or NBD URI
    #[arg(value_parser = parse_member)]
    member: String,

    /// Use it for the log: in place of a failed journal device, or beside the only one
    #[arg(long)]
    journal: bool,

    #[command(flatten)]
    join: JoinArgs,

    #[command(flatten)]
    server: ServerArgs,
}

pub fn run(Args { member, journal, join, server }: Args) -> Result<()> {
    let client = server.client()?;
    let Joining { role, job } =
        client.call(Request::Add { new: join.newcomer(&member), journal })?;
    output::print(paint(
        PLAIN,
        match role {
            Joined::Rebuilding(slot) => format!("Rebuilding slot {slot} onto {member}."),
            Joined::CatchingUp(slot) => {
                format!("{member} is back in slot {slot}, and catching up.")
            }
            Joined::Spare => format!("{member} stands by as a spare."),
            Joined::Journal => format!("{member} is now a journal device."),
        },
    ))?;
    progress::remind_to_list(&client, std::slice::from_ref(&member))?;
    progress::follow(&client, job, join.wait)
}
