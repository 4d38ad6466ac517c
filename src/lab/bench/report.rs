//! A bench's results for people, for scripts and for a browser.

use std::time::Duration;

use serde_json::{Value, json};

use super::fit::median;
use super::probe::Probe::{self, *};
use super::probe::{Speeds, seeks};
use super::{Measured, Report};
use crate::base::MIB;
use crate::base::units::{format_duration, format_size};
use crate::lab::measurement::Measurement;
use crate::lab::report::{Page, Plot, Scale, Sheet, significant};

/// A run within this share of the best one is on its plateau.
const PLATEAU: f64 = 0.9;

/// One table, and what it shows.
pub struct Section {
    pub title: String,
    pub sheet: Sheet,
    pub findings: Vec<String>,
}

fn mebibytes(bytes_per_second: f64) -> String {
    significant(bytes_per_second / MIB as f64)
}

fn percent(share: f64) -> String {
    format!("{:.0}%", 100.0 * share)
}

fn time(seconds: f64) -> String {
    format_duration(Duration::from_secs_f64(seconds))
}

/// The probes that tables show, with their headings.
const COLUMNS: [(Probe, &str); 7] = [
    (SequentialRead, "read MiB/s"),
    (SequentialWrite, "write MiB/s"),
    (DeepRead, "reads/s"),
    (DeepWrite, "writes/s"),
    (LoneRead, "one read"),
    (LoneWrite, "one write"),
    (FlushedWrite, "with flush"),
];

/// The figure in a column's unit.
fn speed(probe: Probe, bytes_per_second: f64, requests_per_second: f64) -> f64 {
    if probe.is_sequential() { bytes_per_second / MIB as f64 } else { requests_per_second }
}

impl Report {
    fn names(&self) -> Vec<&str> {
        self.members.iter().map(|(info, _)| info.path.as_str()).collect()
    }

    fn columns(&self) -> impl Iterator<Item = (Probe, &'static str)> {
        COLUMNS.into_iter().filter(|(probe, _)| self.members[0].1.contains_key(probe))
    }

    pub fn sections(&self) -> Vec<Section> {
        let arrays = self.arrays.iter().map(|measured| self.array_section(measured));
        [self.member_section(), self.machine_section()].into_iter().chain(arrays).collect()
    }

    fn member_section(&self) -> Section {
        let figures = self.columns().map(|(_, heading)| format!(">{heading}"));
        let mut sheet =
            Sheet::new(["member", ">size", "seeks"].map(String::from).into_iter().chain(figures));
        for (info, speeds) in &self.members {
            let cell = |(probe, _)| match &speeds[&probe] {
                run if Probe::PEAKS.contains(&probe) => {
                    significant(speed(probe, run.bytes_per_second, run.requests_per_second))
                }
                run => time(run.latency.mean),
            };
            let seeks = if seeks(speeds) { "yes" } else { "no" };
            let start = [info.path.clone(), format_size(info.size), seeks.into()];
            sheet.row(start.into_iter().chain(self.columns().map(cell)));
        }
        if !self.together.is_empty() {
            let cell = |(probe, _)| {
                let all = self.together.get(&probe);
                all.map(|all| {
                    significant(speed(probe, all.bytes_per_second, all.requests_per_second))
                })
            };
            let start = ["all at once", "", ""].map(String::from);
            sheet.row(
                start.into_iter().chain(self.columns().map(cell).map(Option::unwrap_or_default)),
            );
        }
        let findings = self.laggards().into_iter().chain(self.contention()).collect();
        Section { title: "Members".into(), sheet, findings }
    }

    fn laggards(&self) -> Vec<String> {
        let all: Vec<&Speeds> = self.members.iter().map(|(_, speeds)| speeds).collect();
        let share = |speeds: &Speeds, probe| {
            let usual = median(&all, probe, |run| run.bytes_per_second)?;
            Some((speeds.get(&probe)?.bytes_per_second / usual, probe))
        };
        let laggard = |(name, speeds): (&str, &&Speeds)| {
            let shares = Probe::PEAKS.into_iter().filter_map(|probe| share(speeds, probe));
            let (share, probe) = shares.min_by(|a, b| a.0.total_cmp(&b.0))?;
            let (percent, what) = (percent(share), probe.name().replace('_', " "));
            (share < 0.5).then(|| format!("{name} is slow: {percent} of the median in {what}s."))
        };
        self.names().into_iter().zip(&all).filter_map(laggard).collect()
    }

    fn contention(&self) -> Option<String> {
        let worst = |contended: bool| {
            let peaks = self.together.iter().filter(|(_, all)| !contended || all.is_contended());
            peaks.min_by(|a, b| a.1.share_of_sum.total_cmp(&b.1.share_of_sum))
        };
        let (probe, all) = worst(true).or(worst(false))?;
        let reach = format!(
            "at once, their {}s reach {} of the sum",
            probe.name().replace('_', " "),
            percent(all.share_of_sum)
        );
        Some(match (all.is_contended(), all.share_of_sum < 0.8) {
            (true, _) => format!("The members share a controller, a network or a disk: {reach}."),
            (_, true) => format!("One core cannot drive all the members: {reach}."),
            _ => "The members do not slow each other.".into(),
        })
    }

    fn machine_parts(&self) -> [(&'static str, f64); 4] {
        let machine = &self.machine;
        [
            ("XOR parity", machine.xor),
            ("P+Q parity", machine.pq),
            ("checksums", machine.checksum),
            ("Unix socket", machine.socket),
        ]
    }

    fn machine_section(&self) -> Section {
        let mut sheet = Sheet::new(["part", ">MiB/s"]);
        for (part, rate) in self.machine_parts() {
            sheet.row([part.into(), mebibytes(rate)]);
        }
        let title = format!("One core ({})", self.machine.kernel);
        Section { title, sheet, findings: Vec::new() }
    }

    fn array_section(&self, Measured { name, results, limits }: &Measured) -> Section {
        let knobs = results.axes.iter().map(|axis| format!(">{}", axis.knob.title()));
        let figures = [">MiB/s", ">requests/s", ">mean", ">p99", ">member", ">shared", ">CPU"];
        let mut sheet = Sheet::new(knobs.chain(figures.map(String::from)).chain(["limit".into()]));
        for (row, limit) in results.rows.iter().zip(limits) {
            let Measurement { bytes_per_second, requests_per_second, latency, .. } =
                row.measurement;
            let values = results.axes.iter().zip(&row.point.values);
            let mut cells: Vec<_> = values.map(|(axis, &value)| axis.knob.label(value)).collect();
            cells.extend([mebibytes(bytes_per_second), significant(requests_per_second)]);
            cells.extend([latency.mean, latency.p99].map(time));
            cells.extend([limit.busiest_member(), limit.shared_path, limit.cpu].map(percent));
            cells.push(limit.part.title().into());
            sheet.row(cells);
        }
        let rates = || results.rows.iter().map(|row| row.measurement.bytes_per_second);
        let best = rates().fold(0.0, f64::max);
        let at_best = rates().position(|rate| rate == best).unwrap_or(0);
        let reached = rates().position(|rate| rate >= PLATEAU * best).unwrap_or(0);
        let settings = results.axes.iter().zip(&results.rows[reached].point.values);
        let settings: Vec<_> = settings
            .map(|(axis, &value)| format!("{} {}", axis.knob.title(), axis.knob.label(value)))
            .collect();
        let mut findings = vec![limits[at_best].explain(&self.names())];
        if results.rows.len() > 1 {
            let (best, settings) = (mebibytes(best), settings.join(", "));
            findings.insert(0, format!("Best: {best} MiB/s, first within 10% at {settings}."));
        }
        Section { title: name.clone(), sheet, findings }
    }

    /// Every array run, with its load's name and its limit.
    fn runs(&self) -> Vec<Value> {
        let mut all = Vec::new();
        for Measured { name, results, limits } in &self.arrays {
            let Value::Array(runs) = results.to_json()["runs"].take() else { continue };
            for (mut run, limit) in runs.into_iter().zip(limits) {
                (run["load"], run["limit"]) = (json!(name), json!(limit));
                all.push(run);
            }
        }
        all
    }

    pub fn to_json(&self) -> Value {
        let members = self.members.iter().map(|(info, speeds)| {
            let mut member = json!({
                "path": info.path, "size": info.size, "io": info.backend, "seeks": seeks(speeds),
            });
            speeds.iter().for_each(|(probe, run)| member[probe.name()] = json!(run));
            member
        });
        let together = self.together.iter().map(|(probe, all)| (probe.name(), json!(all)));
        let rows = self.arrays.iter().flat_map(|measured| &measured.results.rows);
        let findings = self.sections().into_iter().map(|at| (at.title, json!(at.findings)));
        json!({
            "bytes_per_second": rows.map(|row| row.measurement.bytes_per_second).reduce(f64::max),
            "members": members.collect::<Value>(),
            "together": together.collect::<Value>(),
            "machine": self.machine,
            "disk": self.disk,
            "runs": self.runs(),
            "findings": findings.filter(|(_, found)| *found != json!([])).collect::<Value>(),
            "warnings": self.warnings,
        })
    }

    /// One row for each measurement of each stage, in bytes and seconds.
    pub fn to_csv(&self) -> String {
        let fields = "part load level members stripe_unit request_size concurrency \
                      bytes_per_second requests_per_second latency_seconds/mean \
                      latency_seconds/p50 latency_seconds/p99 limit/part";
        let mut sheet = Sheet::new(fields.split(' ').map(|field| field.replace('/', "_")));
        let mut add = |part: &str, load: Option<&str>, mut row: Value| {
            row["part"] = json!(part);
            load.into_iter().for_each(|load| row["load"] = json!(load));
            sheet.row(fields.split(' ').map(|field| match row.pointer(&format!("/{field}")) {
                None | Some(Value::Null) => String::new(),
                Some(Value::String(text)) => text.clone(),
                Some(value) => value.to_string(),
            }));
        };
        for (info, speeds) in &self.members {
            speeds.iter().for_each(|(probe, run)| add(&info.path, Some(probe.name()), json!(run)));
        }
        for (probe, all) in &self.together {
            add("all members", Some(probe.name()), json!(all));
        }
        for (part, rate) in self.machine_parts() {
            add(part, None, json!({ "bytes_per_second": rate }));
        }
        self.runs().into_iter().for_each(|run| add("array", None, run));
        sheet.to_csv()
    }

    pub fn to_html(&self) -> String {
        let mut page = Page::new("stripewise bench");
        for warning in &self.warnings {
            page.paragraph(&format!("Warning: {warning}."));
        }
        let begin = |page: &mut Page, section: Section| {
            page.heading(&section.title).sheet(&section.sheet);
            if !section.findings.is_empty() {
                page.paragraph(&section.findings.join(" "));
            }
        };
        begin(&mut page, self.member_section());
        page.paragraph(
            "MiB/s are sequential, in requests of 1 MiB. Reads and writes a second are random, of \
             4 KiB, with 32 at once. The times are means with one at a time.",
        );
        page.plot(&self.member_plot("Sequential", "MiB/s", [SequentialRead, SequentialWrite]));
        page.plot(&self.member_plot("Random, 4 KiB", "requests/s", [DeepRead, DeepWrite]));
        begin(&mut page, self.machine_section());
        for measured in &self.arrays {
            begin(&mut page, self.array_section(measured));
            page.facts(&measured.results.facts);
            for plot in measured.results.sweep_plots() {
                page.plot(&plot);
            }
        }
        if !self.arrays.is_empty() {
            page.heading("Reading the limits").paragraph(
                "Member, shared and CPU say how busy a part was: the busiest member, whatever all \
                 members share, and the array's thread. The first two price a run's traffic at the \
                 speeds measured above.",
            );
        }
        page.to_html()
    }

    fn member_plot(&self, title: &str, unit: &str, probes: [Probe; 2]) -> Plot {
        let slots = (0..self.members.len()).map(|slot| slot.to_string());
        let all = (!self.together.is_empty()).then(|| "all at once".to_owned());
        let scale = Scale::Named(slots.chain(all).collect());
        let mut plot = Plot::new(title, "member, in the table's order", scale, unit);
        for (probe, name) in probes.into_iter().zip(["read", "write"]) {
            let alone = self.members.iter().filter_map(|(_, speeds)| speeds.get(&probe));
            let alone =
                alone.map(|run| speed(probe, run.bytes_per_second, run.requests_per_second));
            let all = self.together.get(&probe);
            let all = all.map(|all| speed(probe, all.bytes_per_second, all.requests_per_second));
            let bars: Vec<_> = (0..).map(f64::from).zip(alone.chain(all)).collect();
            if !bars.is_empty() {
                plot.series(name, bars);
            }
        }
        plot
    }
}
