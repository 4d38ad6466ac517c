//! The layout lab: workloads and traces, the simulator, reports and pictures.

pub mod advice;
pub mod bare;
pub mod bench;
pub mod driver;
pub mod explain;
pub mod lesson;
pub mod measurement;
pub mod quiz;
pub mod report;
pub mod results;
pub mod simulate;
pub mod study;
pub mod sweep;
pub mod trace;
pub mod validate;
pub mod workload;

use std::path::Path;

use anyhow::{Context, Result, anyhow, bail};

use crate::base::{MIB, text};
use crate::model::disk::{BUILT_IN, Disk};

/// The built-in disk of that name, or else the one in that file. A file goes before a loose spelling.
pub fn load_disk(name: &str) -> Result<Disk> {
    let path = Path::new(name);
    let is_meant = |disk: &Disk| disk.name.eq_ignore_ascii_case(name) || !path.is_file();
    if let Some(disk) = Disk::built_in(name).filter(is_meant) {
        return Ok(disk);
    }
    if !path.exists() {
        let names = BUILT_IN.map(|(name, _)| name).join(", ");
        bail!("{name:?} is neither a built-in disk nor a file\n  help: use one of {names}");
    }
    let read = || Disk::from_toml(&text::read_file(path, MIB)?).map_err(|why| anyhow!(why));
    read().with_context(|| format!("cannot read the disk model {name}"))
}
