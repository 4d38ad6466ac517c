//! `stripewise scan`.

use anyhow::Result;
use serde_json::json;

use super::args::working_folder;
use super::{examine, output};
use crate::array;
use crate::config::resolve_pattern;
use crate::daemon::scan::survey;
use crate::member::{self, discover};

/// List the arrays on this machine's disks, or under some paths
///
/// It only reads, and may be used beside a running server. It passes over NBD devices, and disks
/// that are part of a volume.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  sudo stripewise scan
  stripewise scan --json /srv/images")]
pub struct Args {
    /// Print a list with one object an array
    #[arg(long)]
    json: bool,

    /// Files, devices, folders, globs or NBD URIs to look at instead
    #[arg(value_name = "PATH", value_parser = |text: &str| resolve_pattern(text, &working_folder()))]
    paths: Vec<String>,
}

pub fn run(args: Args) -> Result<()> {
    for path in &args.paths {
        if discover::under(std::slice::from_ref(path)).is_empty() {
            output::warn(format!("{path} names nothing that could be a member"));
        }
    }
    let (found, unread) = member::runtime()?.block_on(survey(&args.paths));
    unread.iter().for_each(|error| output::warn(error.to_string().replace("\n  help:", ";")));
    if args.json {
        let array = |it: &array::Verdict| {
            let members: Vec<_> =
                found.members.iter().filter(|member| member.uuid == it.uuid).collect();
            json!({
                "name": it.name,
                "uuid": it.uuid,
                "starts": it.starts,
                "complete": it.complete,
                "explanation": it.explanation,
                "members": members,
            })
        };
        output::json(&found.verdicts.iter().map(array).collect::<Vec<_>>())
    } else if found.verdicts.is_empty() {
        output::print("No array was found.")
    } else {
        output::print(examine::describe_all(&found))
    }
}
