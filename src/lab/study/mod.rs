//! Studies: fixed sets of simulations, and the tables that they come to.

mod chen_lee;
mod childers_varki;
mod two_unit_mirror;

use anyhow::Result;
use indicatif::ProgressBar;
use serde_json::{Value, json};

pub use chen_lee::chen_lee;
pub use childers_varki::childers_varki;
pub use two_unit_mirror::two_unit_mirror;

use super::report::{Page, Plot, Sheet};
use super::simulate::{self, Length, Simulation};
use super::workload::{Load, Workload};
use crate::base::SECTOR;
use crate::model::disk::Disk;
use crate::raid::GeometrySpec;

/// Runs studies on bare arrays, and gathers what they find.
pub struct Study {
    /// For each run, in place of the study's own number.
    requests: Option<u64>,
    seed: u64,
    progress: fn() -> ProgressBar,
    pub tables: Vec<(String, Sheet)>,
    plots: Vec<Plot>,
    runs: Vec<(Simulation, f64)>,
}

/// A disk's name, an array of such disks, and its load.
type Case = (&'static str, GeometrySpec, Workload);

impl Study {
    pub fn new(requests: Option<u64>, seed: u64, progress: fn() -> ProgressBar) -> Self {
        Self { requests, seed, progress, tables: Vec::new(), plots: Vec::new(), runs: Vec::new() }
    }

    /// The bytes a second of each case.
    fn run(&mut self, cases: Vec<Case>, requests: u64) -> Result<Vec<f64>> {
        let simulation = |(disk, spec, workload): Case| {
            let disk = Disk::built_in(disk).expect("studies use built-in disks").unbuffered();
            let load = Load::Synthetic(Workload { seed: self.seed, ..workload });
            let bare = Simulation::new(spec.build_with_grain(SECTOR as u64)?, disk, load, None);
            Ok(Simulation { length: Length::Requests(self.requests.unwrap_or(requests)), ..bare })
        };
        let simulations = cases.into_iter().map(simulation).collect::<Result<Vec<_>>>()?;
        let outcomes = simulate::run_all(&simulations, &(self.progress)())?;
        let rates: Vec<f64> = outcomes.iter().map(|at| at.measurement.bytes_per_second).collect();
        self.runs.extend(simulations.into_iter().zip(rates.iter().copied()));
        Ok(rates)
    }

    pub fn to_json(&self) -> Value {
        let table = |(title, sheet): &(String, Sheet)| {
            let headings: Vec<_> =
                sheet.headings.iter().map(|at| at.trim_start_matches('>')).collect();
            json!({"title": title, "headings": headings, "rows": sheet.rows})
        };
        let run = |(run, rate): &(Simulation, f64)| {
            json!({
                "disk": run.disk.name,
                "level": run.geometry.level(),
                "members": run.geometry.members(),
                "stripe_unit": run.geometry.stripe_unit(),
                "load": run.load.to_string(),
                "bytes_per_second": rate,
            })
        };
        let tables: Vec<_> = self.tables.iter().map(table).collect();
        json!({"tables": tables, "runs": self.runs.iter().map(run).collect::<Vec<_>>()})
    }

    /// Every run.
    pub fn to_csv(&self) -> String {
        let mut sheet =
            Sheet::new(["disk", "level", "members", "stripe_unit", "load", "bytes_per_second"]);
        for (Simulation { disk, geometry, load, .. }, rate) in &self.runs {
            let cells: [&dyn ToString; 6] = [
                &disk.name,
                &geometry.level(),
                &geometry.members(),
                &geometry.stripe_unit(),
                load,
                rate,
            ];
            sheet.row(cells.map(ToString::to_string));
        }
        sheet.to_csv()
    }

    pub fn to_html(&self) -> String {
        let mut page = Page::new("Simulated studies of striping");
        for (title, sheet) in &self.tables {
            page.heading(title).sheet(sheet);
        }
        for plot in &self.plots {
            page.plot(plot);
        }
        page.to_html()
    }
}

/// Each rate as a share of the best.
fn shares(rates: &[f64]) -> Vec<f64> {
    let best = rates.iter().copied().fold(f64::MIN_POSITIVE, f64::max);
    rates.iter().map(|rate| rate / best).collect()
}

/// The position and the value of the greatest.
fn greatest(values: impl IntoIterator<Item = f64>) -> (usize, f64) {
    values.into_iter().enumerate().max_by(|a, b| a.1.total_cmp(&b.1)).unwrap_or_default()
}

fn percent(share: f64) -> String {
    format!("{:.0}%", share * 100.0)
}
