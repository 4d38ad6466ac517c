//! The runs of a sweep, as a table, JSON, CSV and a page of plots.

use std::time::Duration;

use serde_json::{Value, json};

use super::measurement::Measurement;
use super::report::{Page, Plot, Scale, Sheet, significant};
use super::sweep::{Axis, Knob, Point};
use crate::base::MIB;
use crate::base::units::format_duration;

/// More lines than this in one plot cannot be told apart.
const MAX_SERIES: usize = 14;

#[derive(Clone, Debug)]
pub struct Row {
    pub point: Point,
    pub measurement: Measurement,
    /// The share of the time for which each member was busy. Empty if it is not known.
    pub utilisation: Vec<f64>,
}

#[derive(Clone, Debug)]
pub struct Results {
    /// What the runs have in common, by name.
    pub facts: Vec<(String, String)>,
    /// The name of the disks.
    pub disk: String,
    pub axes: Vec<Axis>,
    pub rows: Vec<Row>,
}

impl Row {
    fn busiest(&self) -> Option<f64> {
        self.utilisation.iter().copied().reduce(f64::max)
    }

    fn mean_utilisation(&self) -> Option<f64> {
        self.busiest().map(|_| self.utilisation.iter().sum::<f64>() / self.utilisation.len() as f64)
    }

    fn mib_per_second(&self) -> f64 {
        self.measurement.bytes_per_second / MIB as f64
    }

    fn to_json(&self) -> Value {
        let Point { geometry, load, .. } = &self.point;
        let mut value = json!(self.measurement);
        value["level"] = json!(geometry.level());
        value["layout"] = json!(geometry.layout());
        value["members"] = json!(geometry.members());
        value["stripe_unit"] = json!(geometry.stripe_unit());
        value["request_size"] = json!(load.workload().map(|workload| workload.sizes.mean()));
        value["concurrency"] = json!(load.concurrency());
        value["utilisation"] = json!(self.utilisation);
        value
    }
}

fn percent(share: Option<f64>) -> String {
    share.map_or("-".into(), |share| format!("{:.0}%", share * 100.0))
}

impl Results {
    /// The run with the most throughput: the first of equals.
    pub fn best(&self) -> Option<&Row> {
        self.rows.iter().min_by(|a, b| b.mib_per_second().total_cmp(&a.mib_per_second()))
    }

    /// For people.
    pub fn sheet(&self) -> Sheet {
        let knobs = self.axes.iter().map(|axis| format!(">{}", axis.knob.title()));
        let figures = ["MiB/s", "requests/s", "mean", "p50", "p99", "p99.9", "busy", "busiest"];
        let shown = if self.rows.iter().any(|row| row.busiest().is_some()) { 8 } else { 6 };
        let figures = figures[..shown].iter().map(|figure| format!(">{figure}"));
        let mut sheet = Sheet::new(knobs.chain(figures));
        for row in &self.rows {
            let Measurement { requests_per_second, latency, .. } = row.measurement;
            let values = self.axes.iter().zip(&row.point.values);
            let mut cells: Vec<_> = values.map(|(axis, &value)| axis.knob.label(value)).collect();
            cells.extend([row.mib_per_second(), requests_per_second].map(significant));
            let times = [latency.mean, latency.p50, latency.p99, latency.p999];
            cells.extend(times.map(|time| format_duration(Duration::from_secs_f64(time))));
            cells.extend([row.mean_utilisation(), row.busiest()].map(percent));
            sheet.row(&cells[..self.axes.len() + shown]);
        }
        sheet
    }

    /// The fields of the best run, and every run under `runs`.
    pub fn to_json(&self) -> Value {
        let mut value = self.best().map_or(json!({}), Row::to_json);
        value["disk"] = json!(self.disk);
        value["runs"] = self.rows.iter().map(Row::to_json).collect();
        value
    }

    /// Every run, in bytes and seconds.
    pub fn to_csv(&self) -> String {
        let fields = "level layout members stripe_unit request_size concurrency bytes_per_second \
                      requests_per_second requests seconds overloaded";
        let latencies = ["mean", "p50", "p90", "p99", "p999", "max"];
        let members = self.rows.iter().map(|row| row.utilisation.len()).max().unwrap_or(0);
        let mut sheet = Sheet::new(["disk"].into_iter().chain(fields.split(' ')));
        sheet.headings.extend(latencies.map(|name| format!("latency_{name}_seconds")));
        sheet.headings.extend((0..members).map(|slot| format!("utilisation_{slot}")));
        for run in self.rows.iter().map(Row::to_json) {
            let values = (fields.split(' ').map(|field| &run[field]))
                .chain(latencies.map(|name| &run["latency_seconds"][name]))
                .chain((0..members).map(|slot| &run["utilisation"][slot]));
            let cells = values.map(|value| match value {
                Value::Null => String::new(),
                Value::String(text) => text.clone(),
                value => value.to_string(),
            });
            sheet.row(std::iter::once(self.disk.clone()).chain(cells));
        }
        sheet.to_csv()
    }

    /// Adds the facts, the plots and the table to a page.
    pub fn add_to(&self, page: &mut Page) {
        page.facts(&self.facts);
        for plot in self.sweep_plots() {
            page.plot(&plot);
        }
        page.heading("Results").sheet(&self.sheet());
        page.paragraph("The mean and the percentiles are of latency.");
        let Some(best) = self.best() else { return };
        if self.rows.len() > 1 {
            let all: Vec<usize> = (0..self.axes.len()).collect();
            page.heading(&format!("The fastest run: {}", self.name(&all, best)));
        }
        let latency = best.measurement.latency;
        let names = ["50%", "90%", "99%", "99.9%", "all"].map(String::from).to_vec();
        let times = [latency.p50, latency.p90, latency.p99, latency.p999, latency.max];
        let mut plot = Plot::new("Latency", "share of requests", Scale::Named(names), "within, ms");
        page.plot(plot.series("", numbered(&times, 1e3)));
        if !best.utilisation.is_empty() {
            let slots =
                Scale::Named(best.point.geometry.slots().map(|at| at.to_string()).collect());
            let mut plot =
                Plot::new("Utilisation of each member", "slot", slots, "busy, % of time");
            page.plot(plot.series("", numbered(&best.utilisation, 100.0)));
        }
    }

    /// A run's settings on some of the axes.
    fn name(&self, axes: &[usize], row: &Row) -> String {
        let setting = |&at: &usize| match (self.axes[at].knob, row.point.values[at]) {
            (Knob::Level, value) => Knob::Level.label(value),
            (knob, value) => format!("{} {}", knob.title(), knob.label(value)),
        };
        axes.iter().map(setting).collect::<Vec<_>>().join(", ")
    }

    /// The rows that agree on some of the axes, by name, in order of first appearance.
    fn group<'a>(&self, axes: &[usize], rows: Vec<&'a Row>) -> Vec<(String, Vec<&'a Row>)> {
        let mut groups: Vec<(String, Vec<&Row>)> = Vec::new();
        for row in rows {
            let name = self.name(axes, row);
            match groups.iter_mut().find(|group| group.0 == name) {
                Some(group) => group.1.push(row),
                None => groups.push((name, vec![row])),
            }
        }
        groups
    }

    /// One axis goes across, the next makes the lines, and the rest make separate plots.
    pub fn sweep_plots(&self) -> Vec<Plot> {
        let mut order: Vec<usize> = (0..self.axes.len()).collect();
        order.sort_by_key(|&at| (self.axes[at].values.len() == 1, self.axes[at].knob));
        let Some((&across, rest)) = order.split_first() else { return Vec::new() };
        let (lines, apart) = rest.split_at(rest.len().min(1));
        let Axis { knob, values } = &self.axes[across];
        let scale = match knob {
            Knob::Unit | Knob::Size => Scale::Sizes,
            Knob::Concurrency => Scale::Log,
            Knob::Members => Scale::Linear,
            Knob::Level => Scale::Named(values.iter().map(|&value| knob.label(value)).collect()),
        };
        let x = |row: &Row| match row.point.values[across] {
            level if *knob == Knob::Level => {
                values.iter().take_while(|&&at| at != level).count() as f64
            }
            value => value as f64,
        };
        type Figure = (&'static str, &'static str, fn(&Row) -> f64);
        let figures: [Figure; 2] = [
            ("Throughput", "MiB/s", Row::mib_per_second),
            ("Latency of 99% of requests", "ms", |row| row.measurement.latency.p99 * 1e3),
        ];
        let mut plots = Vec::new();
        for (what, unit, y) in figures {
            for (setting, rows) in self.group(apart, self.rows.iter().collect()) {
                let title = format!("{what}, {setting}");
                for series in self.group(lines, rows).chunks(MAX_SERIES) {
                    let title = title.trim_end_matches(", ");
                    let mut plot = Plot::new(title, knob.title(), scale.clone(), unit);
                    for (name, rows) in series {
                        plot.series(name, rows.iter().map(|row| (x(row), y(row))));
                    }
                    plots.push(plot);
                }
            }
        }
        plots
    }
}

fn numbered(values: &[f64], scale: f64) -> impl Iterator<Item = (f64, f64)> {
    values.iter().enumerate().map(move |(at, value)| (at as f64, value * scale))
}
