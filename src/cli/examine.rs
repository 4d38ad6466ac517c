//! `stripewise examine`.

use anyhow::Result;

use super::exit::Exit;
use super::failure;
use super::output::{self, BAD, BOLD, Cell, GOOD, PLAIN, Table, WARN, paint};
use crate::array::{self, Examination, MemberReport, Verdict};
use crate::base::units::format_size;
use crate::member::{self, OpenOptions};

/// Show what devices hold, and whether their array would start
///
/// It writes nothing, and may be used beside a running server. For an array that will not start it
/// says why, and what --force would risk. It exits 1 if any device is no member.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  stripewise examine /dev/sdb /dev/sdc /dev/sdd
  stripewise examine --json a.img")]
pub struct Args {
    /// Print a list with one object a member
    #[arg(long)]
    json: bool,

    /// Files, block devices or NBD URIs, of any arrays
    #[arg(value_name = "MEMBER", required = true)]
    members: Vec<String>,
}

pub fn run(args: Args) -> Result<()> {
    let mut problems = Vec::new();
    let found = member::runtime()?.block_on(async {
        let mut members = Vec::new();
        for opened in member::open_each(&args.members, &OpenOptions::inspect()).await? {
            match opened {
                Ok(member) => members.push(member),
                Err(member::OpenError::Missing { path }) => {
                    problems.push(format!("{path} does not exist"))
                }
                Err(error) => problems.push(error.to_string()),
            }
        }
        anyhow::Ok(array::examine(&members).await)
    })?;
    if args.json {
        output::json(&found.members)?;
    } else if !found.verdicts.is_empty() {
        output::print(describe_all(&found))?;
    }
    problems.extend(found.unreadable.iter().map(|(path, why)| format!("{path} {why}")));
    for problem in &problems {
        failure::report(&anyhow::Error::msg(problem.clone()));
    }
    if problems.is_empty() { Ok(()) } else { Err(Exit(1).into()) }
}

pub fn describe_all(found: &Examination) -> String {
    let arrays = found.verdicts.iter().map(|verdict| describe(verdict, &found.members));
    arrays.collect::<Vec<_>>().join("\n\n")
}

fn describe(verdict: &Verdict, members: &[MemberReport]) -> String {
    let mut own: Vec<_> = members.iter().filter(|member| member.uuid == verdict.uuid).collect();
    own.sort_by_key(|member| (member.slot.is_none(), member.slot));
    let Some(newest) = own.iter().max_by_key(|member| member.generation) else {
        return String::new();
    };
    let mut table = Table::new([">slot", "state", ">generation", "last written", "clean", "path"]);
    for member in &own {
        table.row([
            member.slot.map_or(member.role.into(), Cell::from),
            Cell(if member.state == "active" { PLAIN } else { WARN }, member.state.into()),
            member.generation.into(),
            output::time(member.written_at).into(),
            if member.clean { "yes" } else { "no" }.into(),
            Cell::from(&member.path),
        ]);
    }
    let conclusion = match verdict.starts {
        true => paint(GOOD, format!("{} can start from these devices:", verdict.name)),
        false => paint(BAD, format!("{} will not start from these devices:", verdict.name)),
    };
    let reasons: Vec<_> =
        verdict.explanation.lines().map(|line| paint(PLAIN, line.trim())).collect();
    format!(
        "{}  {}, {}\n  uuid {}, data from {}, {}\n\n  {}\n\n{conclusion}\n  {}",
        paint(BOLD, &verdict.name),
        format_size(newest.size),
        newest.geometry,
        verdict.uuid,
        format_size(newest.data_offset),
        if newest.checksums { "checksums on" } else { "no checksums" },
        table.to_string().replace('\n', "\n  "),
        reasons.join("\n  "),
    )
}
