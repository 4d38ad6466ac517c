//! Measures real members by the method of Bokhari, Rutt, Wyckoff and Buerger: each part alone,
//! then arrays of growing size, with every plateau traced to one of the parts.

mod arrays;
mod deadline;
mod fit;
mod guard;
mod limit;
mod machine;
mod meter;
mod probe;
mod report;
mod stopwatch;
#[cfg(test)]
mod tests;

use std::cell::Cell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result, bail};

use self::arrays::{Measured, Setup};
pub use self::arrays::{Series, standard_loads, widths};
pub use self::deadline::Deadline;
use self::limit::Capacities;
use self::machine::Machine;
use self::probe::{Probe, Speeds, Subject, Together};
use self::stopwatch::{Noise, Stopwatch};
use super::driver::WallClock;
use crate::base::MIB;
use crate::base::units::format_size;
use crate::cache::CacheSettings;
use crate::member::{Member, MemberInfo};
use crate::model::disk::Disk;

const SMALLEST_MEMBER: u64 = 4 * MIB;

pub struct Bench {
    pub members: Vec<Rc<dyn Member>>,
    /// Only read, and so build no array.
    pub read_only: bool,
    /// Overwrite members that hold data.
    pub force: bool,
    /// The length of each measurement.
    pub duration: Duration,
    pub cache: CacheSettings,
    pub series: Vec<Series>,
    /// Set to stop early. The members are still cleared.
    pub interrupted: Rc<Cell<bool>>,
}

pub struct Report {
    members: Vec<(MemberInfo, Speeds)>,
    together: BTreeMap<Probe, Together>,
    machine: Machine,
    arrays: Vec<Measured>,
    pub warnings: Vec<String>,
    /// `None` if no model fits, which a warning then says.
    pub disk: Option<Disk>,
}

impl Bench {
    /// How many times [`Self::run`] reports progress.
    pub fn steps(&self) -> usize {
        self.members.len() + 2 + self.series.iter().map(|at| at.points.len()).sum::<usize>()
    }

    /// Calls `progress` as each step begins.
    pub async fn run(&self, progress: &dyn Fn(&str)) -> Result<Report> {
        let warnings = self.inspect().await?;
        let report = self.measure(warnings, progress).await;
        let mut cleared = Ok(());
        for member in self.members.iter().filter(|_| !self.read_only) {
            cleared = cleared.and(guard::blank(&**member).await);
        }
        report.and_then(|report| cleared.map(|()| report))
    }

    /// Refuses what would fail or destroy data, before anything is written.
    async fn inspect(&self) -> Result<Vec<String>> {
        let mut warnings = Vec::new();
        for member in &self.members {
            let MemberInfo { path, size, buffered, .. } = member.info();
            if *size < SMALLEST_MEMBER {
                let (size, least) = (format_size(*size), format_size(SMALLEST_MEMBER));
                bail!("{path} has only {size}\n  help: measuring a member takes at least {least}");
            }
            if *buffered {
                warnings.push(format!("{path} is read through the page cache, which flatters it"));
            }
            if self.read_only && guard::written_share(&**member).await? < 0.5 {
                warnings.push(format!(
                    "{path} is mostly zeros, and space that was never written can read faster \
                     than the media"
                ));
            }
            if self.read_only || self.force {
                continue;
            }
            let held = arrays::membership(member).await;
            if let Some(what) = held.or(guard::contents(&**member).await?) {
                bail!(
                    "{path} holds {what}\n  help: pass --read-only to measure it safely, or \
                     --force to overwrite it"
                );
            }
        }
        let span = arrays::check(&self.members, &self.series)?;
        if span / 8 < self.cache.size {
            let (span, cache) = (format_size(span), format_size(self.cache.size));
            warnings.push(format!("a load spans only {span}, so the {cache} cache flatters it"));
        }
        Ok(warnings)
    }

    async fn measure(&self, mut warnings: Vec<String>, progress: &dyn Fn(&str)) -> Result<Report> {
        let stopwatch = Stopwatch {
            clock: Box::new(WallClock::start),
            duration: self.duration,
            interrupted: self.interrupted.clone(),
        };
        let noise = Rc::new(Noise::new());
        let (mut subjects, mut members) = (Vec::new(), Vec::new());
        for member in &self.members {
            let mut subject = Subject::new(member.clone(), noise.clone());
            progress(&format!("{} alone", subject.path()));
            if !self.read_only {
                subject.fill(&stopwatch).await?;
            }
            members
                .push((member.info().clone(), subject.alone(&stopwatch, !self.read_only).await?));
            subjects.push(subject);
        }
        let speeds: Vec<&Speeds> = members.iter().map(|(_, speeds)| speeds).collect();

        progress("all members at once");
        let mut together = BTreeMap::new();
        for probe in Probe::PEAKS {
            if subjects.len() > 1 && speeds[0].contains_key(&probe) {
                let sum = speeds.iter().map(|alone| alone[&probe].bytes_per_second).sum();
                together.insert(probe, probe::together(&stopwatch, &subjects, probe, sum).await?);
            }
        }

        progress("parity, checksums and a socket");
        let machine = Machine::measure(self.duration).context("cannot measure a socket")?;

        let capacity = members.iter().map(|(info, _)| info.size).min().unwrap_or(0);
        let paths: Vec<_> = subjects.iter().map(Subject::path).collect();
        let caveat = if self.read_only { ", with writes assumed to be like reads" } else { "" };
        let description = format!("Fitted to {}{caveat}", paths.join(", "));
        let disk = fit::fit(&speeds, capacity, description);
        let disk = disk.map_err(|why| warnings.push(why.to_string())).ok();

        if together.values().any(Together::is_contended) {
            let why = "the disk model is of one member alone, and these slow each other: it will \
                       promise too much of an array";
            warnings.push(why.into());
        }

        let capacities = Capacities { members: speeds, together: &together, machine: &machine };
        let setup = Setup { members: &self.members, cache: self.cache, series: &self.series };
        let arrays = arrays::measure(&setup, &stopwatch, &capacities, &noise, progress).await?;
        Ok(Report { members, together, machine, arrays, warnings, disk })
    }
}
