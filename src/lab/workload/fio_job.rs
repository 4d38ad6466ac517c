//! fio's job files, as described loads.

use std::collections::BTreeMap;
use std::time::Duration;

use super::{Arrivals, ENDLESS_RUN, HotSpot, MAX_CONCURRENCY, Sizes, Workload};
use crate::base::units::{parse_duration, parse_size};
use crate::base::{BLOCK64, SECTOR};

/// Options that say where a job runs, for how long, with which bytes or what it reports.
const IRRELEVANT: &str = "name description directory uri direct buffered runtime timebased \
    ramptime startdelay loops iosize numberios groupreporting newgroup thread norandommap \
    randrepeat randomgenerator invalidate refillbuffers scramblebuffers zerobuffers fallocate \
    unlink overwrite endfsync exitall gtodreduce clocksource cpusallowed cpusallowedpolicy \
    writebwlog writelatlog writeiopslog writeiolog logavgmsec perjoblogs percentilelist";
/// Other names of options, and the ones that are looked up.
const ALIASES: [(&str, &str); 5] = [
    ("readwrite", "rw"),
    ("blocksize", "bs"),
    ("blocksizerange", "bsrange"),
    ("ba", "blockalign"),
    ("waitforprevious", "stonewall"),
];
/// They have one request in flight, whatever `iodepth` says.
const SYNCHRONOUS: [&str; 6] = ["sync", "psync", "vsync", "pvsync", "pvsync2", "mmap"];
/// The runs that stand for a sequential job which both reads and writes.
const MIXED_RUN: u64 = 16;
const MAX_JOBS: usize = 256;

#[derive(Clone)]
struct Setting {
    line: usize,
    /// As it was written.
    key: String,
    value: String,
}

/// A section's options, with those of the `[global]` sections above it.
#[derive(Clone, Default)]
struct Job {
    name: String,
    /// Those that have not been looked at yet.
    settings: BTreeMap<String, Setting>,
    warnings: Vec<String>,
}

/// The load of a file's jobs or of one `section`, and warnings of where it departs from them.
pub fn read(text: &str, section: Option<&str>) -> Result<(Workload, Vec<String>), String> {
    let mut jobs = jobs(text)?;
    let names: Vec<_> = jobs.iter().map(|job| format!("{:?}", job.name)).collect();
    let choose = format!("\n  help: choose one with --fio-section: {}", names.join(", "));
    jobs.retain(|job| section.is_none_or(|name| name == job.name));
    let (mut loads, mut warnings) = (Vec::new(), Vec::new());
    for mut job in jobs {
        let waits = job.take("stonewall", |text| Ok(text != "0"))? == Some(true);
        let (load, own_file) = job.workload()?;
        if loads.first().is_some_and(|(first, _)| waits || *first != load) {
            return Err(format!(
                "its jobs differ or take turns, and a load is of one kind{choose}"
            ));
        }
        loads.push((load, own_file));
        warnings.append(&mut job.warnings);
    }
    let Some((first, _)) = loads.first() else {
        return Err(match section {
            Some(name) if !names.is_empty() => format!("it has no job {name:?}{choose}"),
            _ => "it has no job\n  help: start one with a line such as [db]".into(),
        });
    };
    warnings.sort();
    warnings.dedup();
    let files = loads.iter().filter(|(_, own_file)| *own_file).count().max(1) as u64;
    let arrivals = match first.arrivals {
        Arrivals::Open { rate } => Arrivals::Open { rate: rate * loads.len() as f64 },
        Arrivals::Closed { concurrency, think_time } => {
            Arrivals::Closed { concurrency: concurrency * loads.len(), think_time }
        }
    };
    let span = first.span.map(|span| span.saturating_mul(files));
    Ok((Workload { arrivals, span, ..first.clone() }, warnings))
}

fn jobs(text: &str) -> Result<Vec<Job>, String> {
    let (mut global, mut jobs, mut in_job) = (Job::default(), Vec::new(), None);
    for (line, text) in (1..).zip(text.lines()) {
        let text = text.split(['#', ';']).next().unwrap_or("").trim();
        if let Some(name) = text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
            in_job = Some(!name.trim().eq_ignore_ascii_case("global"));
            if in_job == Some(true) {
                if jobs.len() == MAX_JOBS {
                    return Err(format!("line {line}: it has more than {MAX_JOBS} jobs"));
                }
                jobs.push(Job { name: name.trim().into(), ..global.clone() });
            }
        } else if !text.is_empty() {
            let (key, value) = text.split_once('=').unwrap_or((text, ""));
            let (key, value) = (key.trim().to_lowercase(), value.trim().to_lowercase());
            if key.starts_with("include ") {
                return Err(format!("line {line}: other files are not read\n  help: paste it in"));
            }
            let job = match (in_job, jobs.last_mut()) {
                _ if !key.chars().all(|c| c.is_ascii_alphanumeric() || "_-".contains(c)) => {
                    return Err(format!("line {line}: this is neither [section] nor option=value"));
                }
                (None, _) => {
                    return Err(format!("line {line}: an option comes before any [section]"));
                }
                (Some(true), Some(job)) => job,
                _ => &mut global,
            };
            job.set(Setting { line, key, value });
        }
    }
    Ok(jobs)
}

fn number(text: &str, most: u64) -> Result<u64, String> {
    let number = parse_size(text).ok().filter(|&number| number <= most);
    number.ok_or_else(|| format!("{text:?} is not a whole number up to {most}"))
}

fn count(text: &str) -> Result<u64, String> {
    number(text, u32::MAX.into())
}

fn share(text: &str) -> Result<f64, String> {
    number(text.trim_end_matches('%'), 100).map(|percent| percent as f64 / 100.0)
}

/// The values for reads and for writes, from `READ[,WRITE[,TRIM]]`.
fn directions(text: &str) -> [&str; 2] {
    let mut parts = text.split(',').map(str::trim);
    let read = parts.next().unwrap_or("");
    [read, parts.next().unwrap_or(read)]
}

/// Sizes and their weights, from `4k`, `4k-64k` or `4k/80:64k/20`.
fn sizes(text: &str, is_range: bool) -> Result<Vec<(f64, f64)>, String> {
    if is_range {
        let (from, to) = text.split_once(['-', ':']).ok_or("write a range such as 4k-64k")?;
        let (from, to) = (parse_size(from)? as f64, parse_size(to)? as f64);
        return Ok((0..16)
            .map(|at| (from + (to - from) * f64::from(at) / 15.0, 1.0 / 16.0))
            .collect());
    }
    let mut parts = Vec::new();
    for part in if text.is_empty() { "4k" } else { text }.split(':') {
        let (size, weight) = part.split_once('/').unwrap_or((part, ""));
        let weight = (!weight.is_empty()).then(|| share(weight)).transpose()?;
        parts.push((parse_size(size)? as f64, weight));
    }
    // Sizes without a weight share what is left.
    let left = 1.0 - parts.iter().filter_map(|part| part.1).sum::<f64>();
    let blanks = parts.iter().filter(|part| part.1.is_none()).count() as f64;
    if left < -1e-9 || (blanks == 0.0 && left > 1e-9) {
        return Err("the shares do not add up to 100".into());
    }
    Ok(parts.into_iter().map(|(size, weight)| (size, weight.unwrap_or(left / blanks))).collect())
}

/// The read fraction unless it is a mix, and the run count.
fn pattern(text: &str) -> Result<(Option<f64>, u64), String> {
    let (kind, run) = text.split_once(':').map_or((text, None), |(kind, run)| (kind, Some(run)));
    let reads = match kind.strip_prefix("rand").unwrap_or(kind) {
        "read" => Some(1.0),
        "write" => Some(0.0),
        "rw" | "readwrite" => None,
        _ => return Err(format!("{kind:?} is not read, write, rw, randread, randwrite or randrw")),
    };
    match (kind.starts_with("rand"), run) {
        (true, run) => Ok((reads, run.map_or(Ok(1), count)?.max(1))),
        (false, None) => Ok((reads, ENDLESS_RUN)),
        (false, Some(_)) => Err("a stream that skips cannot be described".into()),
    }
}

/// `zoned:90/10:10/90` is a hot spot, and no other distribution is.
fn hot_spot(text: &str) -> Option<HotSpot> {
    let ["zoned", hot, _] = text.split(':').collect::<Vec<_>>()[..] else { return None };
    hot.parse().ok()
}

impl Job {
    fn set(&mut self, mut setting: Setting) {
        let plain = setting.key.replace(['_', '-'], "");
        let key = ALIASES.iter().find(|alias| alias.0 == plain).map_or(&*plain, |alias| alias.1);
        // Both set the mix, and the later one holds.
        if key.starts_with("rwmix") {
            self.settings.retain(|other, _| !other.starts_with("rwmix"));
        }
        setting.value = setting.value.trim_matches('"').into();
        self.settings.insert(key.into(), setting);
    }

    fn take<T>(
        &mut self,
        name: &str,
        parse: impl FnOnce(&str) -> Result<T, String>,
    ) -> Result<Option<T>, String> {
        let Some(Setting { line, key, value }) = self.settings.remove(name) else {
            return Ok(None);
        };
        let parsed = match value.contains('$') {
            true => Err(format!("{value:?} has a variable\n  help: write its value in the file")),
            false => parse(&value),
        };
        parsed.map(Some).map_err(|why| format!("line {line}: {key}: {why}"))
    }

    /// Its load, and whether that goes to files that no other job uses.
    fn workload(&mut self) -> Result<(Workload, bool), String> {
        self.take("readiolog", |_| Err::<(), _>("give that file to --trace".into()))?;
        let (reads, mut run_count) = self.take("rw", pattern)?.unwrap_or((Some(1.0), ENDLESS_RUN));
        let write_mix = self.take("rwmixwrite", share)?.map(|writes| 1.0 - writes);
        let read_fraction = reads.or(self.take("rwmixread", share)?).or(write_mix).unwrap_or(0.5);
        let random = self.take("percentagerandom", |text| {
            let [reads, writes] = directions(text).map(share);
            Ok(reads? * read_fraction + writes? * (1.0 - read_fraction))
        })?;
        if let Some(random) = random.filter(|_| run_count == 1) {
            run_count = ((1.0 / random).round() as u64).min(ENDLESS_RUN);
        }
        if run_count == ENDLESS_RUN && read_fraction > 0.0 && read_fraction < 1.0 {
            run_count = MIXED_RUN;
            self.warnings
                .push(format!("a stream that reads and writes becomes runs of {MIXED_RUN}"));
        }
        let clients =
            |text: &str| number(text, MAX_CONCURRENCY as u64).map(|it| it.max(1) as usize);
        let copies = self.take("numjobs", clients)?.unwrap_or(1);
        let depth = self.depth(clients)?;

        let own_file =
            self.settings.remove("filename").is_none() && !self.settings.contains_key("uri");
        let size =
            self.take("size", |text| (text != "100%").then(|| parse_size(text)).transpose())?;
        let size = size.flatten().or(self.take("filesize", parse_size)?);
        let is_synchronous = self.take("sync", |text| Ok(!["0", "none"].contains(&text)))?;
        let syncs = [self.take("fsync", count)?, self.take("fdatasync", count)?];
        let fsync = syncs.into_iter().flatten().filter(|&every| every > 0).min().unwrap_or(0);
        let distribution = self.settings.get("randomdistribution").map(|it| it.value.as_str());
        let hot_spot = distribution.and_then(hot_spot);
        if hot_spot.is_some() || distribution == Some("random") {
            self.settings.remove("randomdistribution");
        }
        let workload = Workload {
            sizes: self.sizes(read_fraction)?,
            arrivals: self.arrivals(copies, depth, read_fraction)?,
            read_fraction,
            run_count,
            random_count: 0,
            depth,
            flush_every: if is_synchronous == Some(true) { 1 } else { fsync },
            hot_spot,
            alignment: self.take("blockalign", |text| parse_size(directions(text)[0]))?,
            span: size.map(|size| size.saturating_mul(if own_file { copies as u64 } else { 1 })),
            seed: self.take("randseed", |text| number(text, u64::MAX))?.unwrap_or(1),
        };
        for (name, Setting { line, key, value }) in &self.settings {
            if !IRRELEVANT.split(' ').any(|known| known == name) {
                let option = [key.as_str(), value].join("=");
                self.warnings
                    .push(format!("line {line}: {} is left out", option.trim_end_matches('=')));
            }
        }
        Ok((workload, own_file))
    }

    fn depth(&mut self, parse: fn(&str) -> Result<usize, String>) -> Result<usize, String> {
        let engine = self.settings.remove("ioengine").map_or("psync".into(), |it| it.value);
        // fio lets its queue run empty before each pause.
        let thinks = self.settings.get("thinktime").is_some_and(|it| it.value != "0");
        let cause = match SYNCHRONOUS.contains(&engine.as_str()) {
            true => Some(format!("ioengine={engine}")),
            false => thinks.then(|| "thinktime".into()),
        };
        match (self.take("iodepth", parse)?, cause) {
            (Some(depth @ 2..), Some(cause)) => {
                self.warnings.push(format!("iodepth={depth} counts as 1, as in fio with {cause}"));
                Ok(1)
            }
            (depth, _) => Ok(depth.unwrap_or(1)),
        }
    }

    fn arrivals(&mut self, copies: usize, depth: usize, reads: f64) -> Result<Arrivals, String> {
        let think_time = self.take("thinktime", |text| match text.parse::<u32>() {
            Ok(microseconds) => Ok(Duration::from_micros(microseconds.into())),
            Err(_) => parse_duration(text),
        })?;
        // The limit holds for reads and for writes apart, so the first to be reached sets the pace.
        let rate = self.take("rateiops", |text| {
            let mut rate = f64::INFINITY;
            for (limit, share) in directions(text).into_iter().zip([reads, 1.0 - reads]) {
                let limit = if limit.is_empty() { 0 } else { count(limit)? };
                rate = if limit == 0 { rate } else { rate.min(limit as f64 / share) };
            }
            Ok(rate)
        })?;
        Ok(match rate.filter(|rate| rate.is_finite()) {
            Some(rate) => {
                self.warnings.push("rate_iops becomes an open load, whatever the depth".into());
                Arrivals::Open { rate: rate * copies as f64 }
            }
            None => Arrivals::Closed {
                concurrency: copies * depth,
                think_time: think_time.unwrap_or_default(),
            },
        })
    }

    fn sizes(&mut self, reads: f64) -> Result<Sizes, String> {
        let mut weighted = vec![(BLOCK64 as f64, 1.0)];
        for option in ["bs", "bsrange", "bssplit"] {
            let mixed = |text: &str| {
                let mut all = Vec::new();
                for (text, share) in directions(text).into_iter().zip([reads, 1.0 - reads]) {
                    let sizes = sizes(text, option == "bsrange" && !text.is_empty())?;
                    all.extend(sizes.into_iter().map(|(size, weight)| (size, weight * share)));
                }
                Ok(all)
            };
            weighted = self.take(option, mixed)?.unwrap_or(weighted);
        }
        let mean: f64 = weighted.iter().map(|(size, weight)| size * weight).sum();
        let variance: f64 =
            weighted.iter().map(|(size, weight)| (size - mean).powi(2) * weight).sum();
        if variance < 1.0 {
            return Ok(Sizes::Fixed(mean.round() as u64));
        }
        self.warnings.push("its mix of sizes becomes a normal curve of the same mean".into());
        let mean = ((mean / SECTOR as f64).round() as u64).saturating_mul(SECTOR as u64);
        Ok(Sizes::Normal { mean, deviation: (variance.sqrt() as u64).min(mean) })
    }
}
