//! `stripewise create`.

use std::path::{Path, PathBuf};
use std::rc::Rc;

use anyhow::{Context, Result, bail, ensure};

use super::args::{DEFAULT_UNIT, ShapeArgs};
use super::facts;
use super::failure::usage;
use super::output::{self, BOLD, PLAIN, paint};
use crate::array::{self, CreateOptions, Created};
use crate::base::BLOCK64;
use crate::base::text::shell_word;
use crate::base::units::{format_size, parse_size};
use crate::config::{Config, DEFAULT_NAME, SYSTEM_SOCKET, parse_name};
use crate::daemon::NewFiles;
use crate::member::{self, Member, OpenOptions};
use crate::model::disk::Disk;
use crate::raid::{Geometry, Level, NamedLevel};

/// A member that holds fewer units than this gets a smaller unit by default.
const FEWEST_UNITS: u64 = 1024;

/// Make a new array
///
/// It takes a moment whatever the size, and the array reads as zeros even on used disks. A member
/// that holds a filesystem, a partition table or part of another array is refused.
#[derive(Default, clap::Args)]
#[command(after_help = "Examples:
  stripewise create --level 5 --name tank /dev/sdb /dev/sdc /dev/sdd
  stripewise create --level 10 --member-size 1G a.img b.img c.img d.img
  stripewise create --level 6 --journal /dev/nvme0n1p1 --journal /dev/nvme1n1p1 \\
      /dev/sdb /dev/sdc /dev/sdd /dev/sde /dev/sdf
  stripewise create --config /etc/stripewise/stripewise.toml")]
pub struct Args {
    /// 0, 1, 10, 4, 5, 6, 50, 60 or two-unit-mirror
    #[arg(long, required_unless_present = "config")]
    pub level: Option<NamedLevel>,

    #[command(flatten)]
    pub shape: ShapeArgs,

    /// The array's name, which is also its export's [default: array0]
    #[arg(long, value_parser = parse_name)]
    pub name: Option<String>,

    /// Create missing files, sparse, at this size
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub member_size: Option<u64>,

    /// Keep the log of small writes on this faster device. Give two to mirror it
    #[arg(long, value_name = "DEVICE")]
    pub journal: Vec<String>,

    /// Export less than fits, which leaves room to reshape to fewer members
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub size: Option<u64>,

    /// The log's space on each member [default: by the member's size]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub log_size: Option<u64>,

    /// Keep no checksums, so that a member's wrong bytes go unnoticed
    #[arg(long)]
    pub no_checksums: bool,

    /// Overwrite whatever the members hold
    #[arg(long)]
    pub force: bool,

    /// Take the name, members, journals and shape from this file. --name picks among its arrays
    #[arg(long, value_name = "FILE", conflicts_with_all = ["members", "journal"])]
    pub config: Option<PathBuf>,

    /// Print the result as JSON
    #[arg(long)]
    pub json: bool,

    /// Files, block devices or NBD URIs, in slot order
    #[arg(value_name = "MEMBER", required_unless_present = "config")]
    pub members: Vec<String>,
}

pub struct Made {
    pub options: CreateOptions,
    pub created: Created,
    /// Why the unit is what it is, if the user did not choose it.
    reason: Option<String>,
    warnings: Vec<String>,
}

pub fn run(mut args: Args) -> Result<()> {
    if let Some(file) = args.config.clone() {
        fill_from(&file, &mut args)?;
    }
    let Made { options, created, reason, warnings } = make(&args)?;
    warnings.into_iter().for_each(output::warn);
    let geometry = options.geometry;
    if args.json {
        return output::json(&serde_json::json!({
            "name": options.name,
            "uuid": created.uuid,
            "level": geometry.level(),
            "layout": geometry.layout(),
            "stripe_unit": geometry.stripe_unit(),
            "stripe_unit_reason": reason,
            "members": geometry.members(),
            "size": created.size,
            "data_offset": created.data_offset,
        }));
    }
    let (name, size) = (paint(BOLD, &options.name), format_size(created.size));
    output::print(format!("Created {name}: {size}, {geometry}."))?;
    for line in reason.into_iter().chain([protection(&geometry)]) {
        output::print(line)?;
    }
    let words: Vec<_> = match &args.config {
        Some(file) => vec!["--config".into(), shell_word(&file.to_string_lossy()).into_owned()],
        None => {
            args.members.iter().chain(&args.journal).map(|name| shell_word(name).into()).collect()
        }
    };
    let is_disk = |name: &String| name.starts_with("/dev/") && !Path::new(name).is_file();
    let mut serve = paint(PLAIN, words.join(" "));
    if args.config.is_none() && args.members.iter().chain(&args.journal).all(is_disk) {
        let name = paint(PLAIN, shell_word(&options.name));
        output::print(format!(
            "\nMake it a device, now and at each boot:\n  stripewise enable {name}"
        ))?;
        serve = format!("--listen unix:{SYSTEM_SOCKET} {serve}");
    }
    output::print(format!("\nServe it with:\n  stripewise serve {serve}"))
}

fn fill_from(file: &Path, args: &mut Args) -> Result<()> {
    let mut arrays = Config::load(file)?.arrays;
    let names = arrays.iter().flat_map(|array| array.name.clone()).collect::<Vec<_>>().join(", ");
    arrays.retain(|array| args.name.is_none() || array.name == args.name);
    let Ok([array]) = <[_; 1]>::try_from(arrays) else {
        bail!(usage(format!(
            "which array of {} is meant?\n  help: give --name with one of {names}",
            file.display()
        )));
    };
    ensure!(
        !array.members.is_empty(),
        usage(format!(
            "{} names no members to make the array of\n  help: list them under members",
            file.display()
        ))
    );
    (args.name, args.members, args.journal) = (array.name, array.members, array.journals);
    args.level = args.level.or(array.level.map(NamedLevel::from));
    args.shape.layout = args.shape.layout.or(array.layout);
    args.shape.stripe_unit = args.shape.stripe_unit.or(array.stripe_unit);
    Ok(())
}

/// Creates the array. A refusal leaves no new file behind.
pub fn make(args: &Args) -> Result<Made> {
    let level = args.level.ok_or_else(|| {
        usage("the array has no level\n  help: give --level, or set level in the file")
    })?;
    let shape = |unit| args.shape.spec(level, args.members.len(), unit)?.build().map_err(usage);
    shape(BLOCK64)?;
    let names = [&args.members[..], &args.journal].concat();
    let files = NewFiles::create(&names, args.member_size)?;
    let made = member::runtime()?.block_on(async {
        let mut members = member::open_all(&names, &OpenOptions::default()).await?;
        let journals = members.split_off(args.members.len());
        let (unit, reason) = choose_unit(&members)?;
        let geometry = shape(unit)?;
        let options = CreateOptions {
            checksums: !args.no_checksums,
            force: args.force,
            size: args.size,
            log_size: args.log_size,
            ..CreateOptions::new(args.name.as_deref().unwrap_or(DEFAULT_NAME), geometry)
        };
        let warnings = warnings(&members, &journals, &geometry);
        let created = array::create(members, journals, &options).await?;
        let chosen = args.shape.stripe_unit.is_none() && geometry.level() != Level::Raid1;
        let reason =
            chosen.then(|| format!("The stripe unit is {} because {reason}.", format_size(unit)));
        anyhow::Ok(Made { options, created, reason, warnings })
    })?;
    files.keep();
    Ok(made)
}

fn choose_unit(members: &[Rc<dyn Member>]) -> Result<(u64, String)> {
    let smallest = members.iter().map(|member| member.info().size).min().unwrap_or(0);
    let rotating = members.iter().any(|member| member.info().rotational);
    let disk = Disk::built_in("hdd").context("there is no model of a hard disk")?;
    Ok(unit_for(smallest, rotating.then(|| disk.dpp())))
}

/// `dpp` is what a rotating member could transfer in the time of one positioning.
fn unit_for(member_size: u64, dpp: Option<f64>) -> (u64, String) {
    let (unit, reason) = match dpp {
        Some(dpp) => (
            1 << (dpp / 2.0).log2().round() as u32,
            format!(
                "the members rotate: a typical disk moves {} in the time of one seek and turn, and \
                 half of that, rounded, does well on an unknown load (Chen and Lee)",
                format_size(dpp as u64)
            ),
        ),
        None => (
            DEFAULT_UNIT,
            "the members do not seek, so a short stripe, which more writes fill whole, costs nothing".into(),
        ),
    };
    match 1 << (member_size / FEWEST_UNITS).max(BLOCK64).ilog2() {
        most if most < unit => {
            (most, "the members are small, and a larger one would leave few stripes".into())
        }
        _ => (unit, reason),
    }
}

fn protection(geometry: &Geometry) -> String {
    match (geometry.level(), geometry.tolerance()) {
        (_, 0) => "It has no redundancy: losing any member loses the array.".into(),
        (Level::TwoUnitMirror, _) => "It survives the loss of any one member. It tolerates fewer \
            double failures than RAID10: one loss in each of its two sets is fatal."
            .into(),
        (_, 1) => "It survives the loss of any one member.".into(),
        (_, losses) => format!("It survives the loss of any {losses} members."),
    }
}

fn warnings(
    members: &[Rc<dyn Member>],
    journals: &[Rc<dyn Member>],
    geometry: &Geometry,
) -> Vec<String> {
    let sizes = || members.iter().map(|member| member.info().size);
    let (smallest, largest) = (sizes().min().unwrap_or(0), sizes().max().unwrap_or(0));
    let on_disks = members.iter().map(|it| (&it.info().path[..], &it.info().hardware));
    let mut warnings = facts::shared_disks(geometry, on_disks);
    warnings.extend(member::blkid::check().err());
    if largest - smallest > smallest / 100 {
        let (used, largest) = (format_size(smallest), format_size(largest));
        warnings.push(format!(
            "each member gives only {used}, like the smallest; the largest has {largest}"
        ));
    }
    if journals.len() == 1 && geometry.tolerance() > 0 {
        warnings.push(
            "the journal is not mirrored: losing it in a crash loses the writes that were not yet \
             destaged; give --journal twice to mirror it"
                .into(),
        );
    }
    warnings
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::{KIB, MIB, TIB};

    #[test]
    fn the_default_unit_follows_the_kind_and_size_of_the_members() {
        assert_eq!(unit_for(4 * TIB, Some(2.4e6)).0, MIB);
        assert_eq!(unit_for(4 * TIB, Some(36e3)).0, 16 * KIB);
        assert_eq!(unit_for(4 * TIB, None).0, 64 * KIB);
        assert_eq!(unit_for(100 * MIB, Some(2.4e6)).0, 64 * KIB);
        assert_eq!(unit_for(0, None).0, 4 * KIB);
    }
}
