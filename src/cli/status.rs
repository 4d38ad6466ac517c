//! `stripewise status`.

use anyhow::Result;

use super::args::ServerArgs;
use super::facts::{self, Fact, fact, percent};
use super::output::{self, BAD, BOLD, Cell, PLAIN, Table, WARN, paint};
use super::progress;
use crate::array::ArrayStatus;
use crate::base::units::format_size;
use crate::daemon::status::{ArrayReport, ServerStatus, by_method, is_away};

/// Show each array's health, members, cache and job
///
/// Counts run from the start of the server. `top` shows rates.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  stripewise status
  stripewise status --json | jq -r '.arrays[0].state'")]
pub struct Args {
    /// Print everything as JSON
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    server: ServerArgs,
}

pub fn run(args: Args) -> Result<()> {
    let status = args.server.client()?.status()?;
    if args.json {
        return output::json(&status);
    }
    let unavailable = status.unavailable.iter().map(|array| {
        let reason = array.reason.to_string();
        let reason: Vec<_> = reason.lines().map(|line| paint(PLAIN, line.trim())).collect();
        format!(
            "{}  {}\n  {}",
            paint(BOLD, &array.name),
            paint(BAD, "did not start"),
            reason.join("\n  ")
        )
    });
    let sections: Vec<_> =
        unavailable.chain(status.arrays.iter().map(|it| describe(it, &status))).collect();
    output::print(sections.join("\n\n"))
}

fn describe(report: &ArrayReport, server: &ServerStatus) -> String {
    let state = paint(facts::state_style(report.state()), report.state());
    let mut text =
        format!("{}  {state}  {}\n", paint(BOLD, report.name()), facts::headline(report));
    let mut lines = facts::notices(report);
    if let Some(file) = server.config.as_ref().filter(|_| !report.unlisted.is_empty()) {
        let text =
            format!("the next start will lack {}: list it in {file}", report.unlisted.join(", "));
        lines.push(Fact { label: "config", style: WARN, text });
    }
    lines.extend(server.exposure.clone().map(|text| Fact { label: "exposed", style: WARN, text }));
    let members = report.array().members.iter().filter(|it| !is_away(it));
    let members = members.map(|it| (&it.path[..], &it.hardware));
    let shared = facts::shared_disks(&report.array().geometry, members).into_iter();
    lines.extend(shared.map(|text| Fact { label: "shared", style: WARN, text }));
    lines.extend(counts(report, server));
    for Fact { label, style, text: line } in lines {
        text += &format!("  {label:9} {}\n", paint(style, line));
    }
    let mut table = Table::new([">slot", "state", ">read", ">written", ">errors", "path", "disk"]);
    for (slot, device) in report.roles() {
        let ((style, state), errors) =
            (facts::member_state(device), device.read_errors + device.wrong_blocks);
        table.row([
            slot.into(),
            Cell(style, state),
            format_size(device.read_bytes).into(),
            format_size(device.written_bytes).into(),
            Cell(if errors > 0 { WARN } else { PLAIN }, errors.to_string()),
            Cell::from(&device.path),
            [&device.hardware.model, &device.hardware.serial]
                .into_iter()
                .flatten()
                .cloned()
                .collect::<Vec<_>>()
                .join(" ")
                .into(),
        ]);
    }
    text + "\n  " + &table.to_string().replace('\n', "\n  ")
}

fn scrubbed(array: &ArrayStatus) -> Fact {
    let Some(scrub) = array.last_scrub else { return fact("scrubbed", "never".into()) };
    let found = match scrub.mismatches.max(scrub.unrecoverable) {
        0 => "nothing wrong".into(),
        wrong => format!(
            "{} wrong, {} repaired, {} beyond repair",
            progress::blocks(wrong),
            scrub.repaired,
            scrub.unrecoverable
        ),
    };
    let style = if scrub.repaired < scrub.mismatches { WARN } else { PLAIN };
    Fact { label: "scrubbed", style, text: format!("{}: {found}", output::time(scrub.ended_at)) }
}

fn checksums(array: &ArrayStatus) -> Fact {
    let cache = array.checksum_cache;
    let (used, capacity) = (format_size(cache.used_bytes), format_size(cache.capacity_bytes));
    let hits = percent(cache.hits, cache.hits + cache.misses);
    let copy = match cache.journal_covers_bytes {
        0 => String::new(),
        bytes => format!("; the journal has room for {} of them", percent(bytes, array.size)),
    };
    fact("checksums", format!("{used} of {capacity} in memory, {hits} hits{copy}"))
}

fn counts(report: &ArrayReport, server: &ServerStatus) -> Vec<Fact> {
    let (array, volume, cache) = (report.array(), &report.volume, &report.volume.cache);
    let listen: Vec<_> = server.listen.iter().map(ToString::to_string).collect();
    let mut lines = vec![
        fact("clients", format!("{} connected, on {}", report.connections, listen.join(", "))),
        fact(
            "allocated",
            format!(
                "{} ({})",
                format_size(array.allocated_bytes),
                percent(array.allocated_bytes, array.size)
            ),
        ),
        scrubbed(array),
        facts::cache(cache),
        checksums(array),
        fact(
            "reads",
            format!(
                "{}, {} hits; read-ahead {} useful, {} wasted",
                format_size(volume.client_read_bytes),
                percent(cache.read_hit_bytes, cache.read_hit_bytes + cache.read_miss_bytes),
                format_size(cache.read_ahead_used_bytes),
                format_size(cache.read_ahead_wasted_bytes),
            ),
        ),
        fact(
            "writes",
            format!(
                "{}, {} direct, {} absorbed in the cache",
                format_size(volume.client_written_bytes),
                percent(cache.direct_bytes, cache.direct_bytes + cache.logged_bytes),
                percent(cache.absorbed_bytes, cache.direct_bytes + cache.logged_bytes),
            ),
        ),
        fact("stripes", facts::methods(by_method(&array.writes_by_method))),
    ];
    if let Some(read) = volume.member_read_bytes_per_client_byte {
        let written = volume.member_written_bytes_per_client_byte.unwrap_or(0.0);
        lines.push(fact(
            "cost",
            format!("members wrote {written:.2} and read {read:.2} bytes per client byte"),
        ));
    }
    let kinds =
        report.requests.kinds().into_iter().take(3).filter(|(_, latency)| latency.count() > 0);
    let kinds: Vec<_> = kinds
        .map(|(kind, latency)| {
            format!(
                "{kind} {} (p99 {})",
                facts::quantile(latency, 0.5),
                facts::quantile(latency, 0.99)
            )
        })
        .collect();
    lines.extend((!kinds.is_empty()).then(|| fact("latency", kinds.join(", "))));
    lines.extend(array.recovery.map(|recovery| {
        let (replayed, checked) =
            (format_size(recovery.replayed_bytes), format_size(recovery.checked_bytes));
        fact(
            "recovery",
            format!("after an unclean stop, {replayed} was replayed and {checked} checked"),
        )
    }));
    lines
}
