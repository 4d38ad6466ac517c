//! `stripewise reshape`.

use std::time::Duration;

use anyhow::Result;

use super::args::{ServerArgs, ShapeArgs, parse_member};
use super::failure::usage;
use super::output::{self, Table};
use super::progress;
use crate::base::units::{format_duration, format_size, parse_size};
use crate::daemon::control::{Request, Reshape, Reshaping};
use crate::raid::{Geometry, NamedLevel};

/// Change an array's stripe unit, layout, level or member count while it serves
///
/// It resumes after a crash, `job pause` holds it and `job cancel` turns it back. The export never
/// shrinks. When the job ends, an attached device and new connections get the new capacity.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  stripewise reshape --stripe-unit 256K --dry-run
  stripewise reshape --add /dev/sdf --wait
  stripewise reshape --grow
  stripewise reshape --level 6 --add /dev/sdf")]
#[command(group = clap::ArgGroup::new("change").required(true).multiple(true).args([
    "level", "stripe_unit", "layout", "groups", "outer_unit", "second_unit", "add", "members",
    "grow",
]))]
pub struct Args {
    /// 0, 1, 10, 4, 5, 6, 50, 60 or two-unit-mirror
    #[arg(long)]
    level: Option<NamedLevel>,

    #[command(flatten)]
    shape: ShapeArgs,

    /// A further member, which may be a spare of the array; may be repeated
    #[arg(long, value_name = "MEMBER", value_parser = parse_member)]
    add: Vec<String>,

    /// The member count to end with. Members beyond it become spares
    #[arg(long, value_name = "N")]
    members: Option<usize>,

    /// Export the room of members that were enlarged in place
    #[arg(long, conflicts_with_all = [
        "level", "stripe_unit", "layout", "groups", "outer_unit", "second_unit", "add", "members",
        "keep_size",
    ])]
    grow: bool,

    /// Create missing files of --add, sparse, at this size
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    member_size: Option<u64>,

    /// Do not grow the export, so that the change can be undone later
    #[arg(long)]
    keep_size: bool,

    /// Accept a lower fault tolerance or a degraded start, and overwrite whatever added members hold
    #[arg(long)]
    force: bool,

    /// Show what would change and how long it would take, and do nothing
    #[arg(long, conflicts_with = "wait")]
    dry_run: bool,

    /// Show its progress, and exit with its outcome
    #[arg(long)]
    wait: bool,

    /// Print the change as JSON
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    server: ServerArgs,
}

pub fn run(args: Args) -> Result<()> {
    let asked = args.shape.layout;
    let layout = args.level.map_or(Ok(asked), |named| named.layout(asked)).map_err(usage)?;
    let client = args.server.client()?;
    let reshaping: Reshaping = client.call(Request::Reshape(Reshape {
        level: args.level.map(|named| named.level),
        layout,
        stripe_unit: args.shape.stripe_unit,
        second_unit: args.shape.outer_unit.or(args.shape.second_unit),
        groups: args.shape.groups,
        members: args.members,
        add: args.add.clone(),
        member_size: args.member_size,
        keep_size: args.keep_size,
        force: args.force,
        dry_run: args.dry_run,
    }))?;
    if args.json {
        output::json(&reshaping)
    } else {
        output::print(describe(&reshaping, args.force))
    }?;
    if reshaping.job.is_some() {
        progress::remind_to_list(&client, &args.add)?;
    }
    match reshaping.job {
        job @ Some(_) if args.json && args.wait => {
            progress::wait(&client, job)?.as_ref().map_or(Ok(()), progress::verdict)
        }
        job => progress::follow(&client, job, args.wait),
    }
}

fn describe(reshaping: &Reshaping, forced: bool) -> String {
    let preview = &reshaping.preview;
    let mut table = Table::new(["", "before", "after"]);
    let mut row =
        |name: &str, before: String, after: String| _ = table.row([name.into(), before, after]);
    let mut shape =
        |name, part: fn(&Geometry) -> String| row(name, part(&preview.from), part(&preview.to));
    shape("level", |geometry| geometry.level().title());
    shape("members", |geometry| geometry.members().to_string());
    shape("stripe unit", |geometry| {
        let units = [Some(geometry.stripe_unit()), geometry.second_unit()];
        units.into_iter().flatten().map(format_size).collect::<Vec<_>>().join(" and ")
    });
    shape("layout", |geometry| geometry.layout().to_string());
    row("size", format_size(preview.size_before), format_size(preview.size_after));
    let losses = |count| format!("{count} member{}", if count == 1 { "" } else { "s" });
    row("fault tolerance", losses(preview.tolerance_before), losses(preview.tolerance_after));

    let duration =
        format_duration(Duration::from_secs_f64(reshaping.estimated_seconds.ceil().max(1.0)));
    let weaker = preview.tolerance_after < preview.tolerance_before;
    let next = match reshaping.job {
        Some(_) => "The reshape has started.",
        None if weaker && !forced => {
            "Nothing was changed. It lowers the fault tolerance, so it needs --force."
        }
        None => "Nothing was changed.",
    };
    let moved = format_size(preview.bytes_to_move);
    format!("{table}\n\nIt moves {moved}. Duration: roughly {duration} on an idle array.\n{next}")
}
