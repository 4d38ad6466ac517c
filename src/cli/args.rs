//! Arguments that several commands share.

use std::path::PathBuf;

use anyhow::Result;

use super::failure::usage;
use crate::base::units::parse_size;
use crate::base::{BLOCK64, KIB, SECTOR};
use crate::config::resolve_member;
use crate::daemon::control::{Client, Newcomer};
use crate::raid::{Geometry, GeometrySpec, Layout, NamedLevel};

/// The stripe unit of a command that has no reason to pick another.
pub const DEFAULT_UNIT: u64 = 64 * KIB;

/// What shapes an array besides its level and member count.
#[derive(Clone, Debug, Default, clap::Args)]
pub struct ShapeArgs {
    /// Bytes on one member before the next: a multiple of 4K up to 16M
    #[arg(long, visible_alias = "chunk", value_name = "SIZE", value_parser = parse_size)]
    pub stripe_unit: Option<u64>,

    /// Where parity goes: left-symmetric (the default), left-asymmetric, right-symmetric,
    /// right-asymmetric, parity-first or parity-last. For RAID10: near
    #[arg(long, value_name = "NAME")]
    pub layout: Option<Layout>,

    /// RAID 50 and 60: the number of parity groups [default: 2]
    #[arg(long, value_name = "N")]
    pub groups: Option<usize>,

    /// RAID 50 and 60: bytes in one group before the next [default: one inner stripe]
    #[arg(long, value_name = "SIZE", value_parser = parse_size, conflicts_with = "second_unit")]
    pub outer_unit: Option<u64>,

    /// Two-unit mirror: the second set's stripe unit [default: 16 times the first]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub second_unit: Option<u64>,
}

impl ShapeArgs {
    /// The geometry asked for, with `default_unit` if no unit was given.
    pub fn spec(
        &self,
        named: NamedLevel,
        members: usize,
        default_unit: u64,
    ) -> Result<GeometrySpec> {
        Ok(GeometrySpec {
            layout: named.layout(self.layout).map_err(usage)?,
            groups: self.groups,
            second_unit: self.outer_unit.or(self.second_unit),
            ..GeometrySpec::new(named.level, members, self.stripe_unit.unwrap_or(default_unit))
        })
    }
}

/// An array that is described, not opened.
#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Geometry")]
pub struct GeometryArgs {
    /// 0, 1, 10, 4, 5, 6, 50, 60 or two-unit-mirror
    #[arg(long, value_name = "LEVEL", overrides_with = "level")]
    pub level: Option<NamedLevel>,

    /// The number of members
    #[arg(long, value_name = "N")]
    pub members: Option<usize>,

    #[command(flatten)]
    pub shape: ShapeArgs,

    /// No cache, log or checksums, as in the papers. Units may be any multiple of 512 bytes
    #[arg(long)]
    pub bare: bool,
}

impl GeometryArgs {
    /// Whether the user described an array at all.
    pub fn is_given(&self) -> bool {
        self.level.is_some() || self.members.is_some()
    }

    pub fn geometry(&self) -> Result<Geometry> {
        let (Some(level), Some(members)) = (self.level, self.members) else {
            return Err(usage(
                "the array is not described\n  help: give --level and --members, \
                 as in --level 5 --members 5",
            ));
        };
        let grain = if self.bare { SECTOR as u64 } else { BLOCK64 };
        self.shape.spec(level, members, DEFAULT_UNIT)?.build_with_grain(grain).map_err(usage)
    }
}

/// Which running server, and which of its arrays.
#[derive(Clone, Debug, Default, clap::Args)]
pub struct ServerArgs {
    /// The server's control socket [default: found by itself]
    #[arg(
        long,
        value_name = "PATH",
        env = "STRIPEWISE_CONTROL",
        global = true,
        help_heading = "Server"
    )]
    pub control: Option<PathBuf>,

    /// The array, if the server has several
    #[arg(long, value_name = "NAME", global = true, help_heading = "Server")]
    pub array: Option<String>,
}

impl ServerArgs {
    pub fn client(&self) -> Result<Client> {
        Client::new(self.control.clone(), self.array.clone())
    }
}

/// How a device joins a running array.
#[derive(Clone, Debug, clap::Args)]
pub struct JoinArgs {
    /// Create the file, sparse, at this size if it is missing
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub member_size: Option<u64>,

    /// Overwrite whatever it holds
    #[arg(long)]
    pub force: bool,

    /// Show the copy's progress, and exit with its outcome
    #[arg(long)]
    pub wait: bool,
}

impl JoinArgs {
    pub fn newcomer(&self, member: &str) -> Newcomer {
        Newcomer { member: member.into(), member_size: self.member_size, force: self.force }
    }
}

/// Where relative paths start. If it has been deleted, they lead nowhere.
pub fn working_folder() -> PathBuf {
    std::env::current_dir().unwrap_or_else(|_| "/nonexistent".into())
}

/// Makes a member's name absolute, since the server works in another folder.
pub fn parse_member(name: &str) -> Result<String, String> {
    resolve_member(name, &working_folder())
}

/// As [`parse_member`], but a number that names no file is a slot.
pub fn parse_member_or_slot(name: &str) -> Result<String, String> {
    let is_slot = name.parse::<u8>().is_ok() && !std::path::Path::new(name).exists();
    if is_slot { Ok(name.into()) } else { parse_member(name) }
}
