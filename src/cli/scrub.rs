//! `stripewise scrub`.

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};

use super::args::ServerArgs;
use super::exit::Exit;
use super::failure;
use super::output::{self, PLAIN, paint};
use super::progress;
use crate::daemon::control::{Client, Request};

/// Read everything, check it against checksums and redundancy, and repair what is wrong
///
/// With --wait it exits 1 if the scrub could not finish, or found blocks that are beyond repair.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  stripewise scrub --wait
  stripewise scrub --all --check-only --wait --json")]
pub struct Args {
    /// Count what is wrong, and write nothing
    #[arg(long)]
    check_only: bool,

    /// Also write zeros over space that was never written, as md needs before it takes over
    #[arg(long, conflicts_with = "check_only")]
    zero_holes: bool,

    /// Take blocks that are beyond repair as the members hold them, right or wrong
    #[arg(long, conflicts_with_all = ["check_only", "all"])]
    accept_damaged: bool,

    /// Go ahead with --accept-damaged, despite its risk
    #[arg(long, requires = "accept_damaged")]
    force: bool,

    /// Scrub each of the server's arrays; with --wait, one after another
    #[arg(long, conflicts_with = "array")]
    all: bool,

    /// Show its progress, and exit with its outcome
    #[arg(long)]
    wait: bool,

    /// Print the result as JSON; with --all, a list
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    server: ServerArgs,
}

pub fn run(args: Args) -> Result<()> {
    ensure!(
        args.force || !args.accept_damaged,
        "--accept-damaged gives new checksums to whatever the members hold where the array now \
         gives errors. That may be the data, an older version of it, or garbage, and nothing will \
         show which afterwards\n  help: bring back every member, run a plain scrub, and note the \
         damaged ranges from `stripewise status --json`; then pass --force, and check the files there"
    );
    let client = args.server.client()?;
    let arrays = if args.all { client.status()?.arrays } else { vec![client.array_status()?] };
    let (mut results, mut failed) = (Vec::new(), false);
    for report in &arrays {
        // An array that is served read-only can still be checked.
        let check_only = args.check_only || (args.all && report.array().read_only);
        let outcome =
            scrub(&client.for_array(report.name()), report.name(), check_only, &args, &mut results);
        if let Err(error) = outcome.with_context(|| format!("scrub of {}", report.name())) {
            failed |= failure::report(&error) != std::process::ExitCode::SUCCESS;
        }
    }
    match results.first() {
        _ if args.json && args.all => output::json(&results)?,
        Some(result) if args.json => output::json(result)?,
        _ => {}
    }
    if failed { Err(Exit(1).into()) } else { Ok(()) }
}

fn scrub(
    client: &Client,
    name: &str,
    check_only: bool,
    args: &Args,
    results: &mut Vec<Value>,
) -> Result<()> {
    let (zero_holes, accept_damaged) = (args.zero_holes, args.accept_damaged);
    let job = client.call(Request::Scrub { check_only, zero_holes, accept_damaged })?;
    if !args.wait {
        results.push(json!({ "array": name, "job": job }));
        let started = format!("Scrubbing {name}. {}", progress::HOW_TO_WAIT);
        return if args.json { Ok(()) } else { output::print(paint(PLAIN, started)) };
    }
    let outcome = progress::wait(client, Some(job))?.context("the server has lost track of it")?;
    results.push(json!({
        "array": name,
        "mismatches": outcome.mismatches,
        "repaired": outcome.repaired,
        "unrecoverable": outcome.unrecoverable,
        "error": outcome.error,
    }));
    if !args.json {
        output::print(paint(PLAIN, format!("{name}: {}", progress::describe(&outcome))))?;
    }
    progress::verdict(&outcome)
}
