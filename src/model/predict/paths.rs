//! The predictor's view of the production engine: its cache, its logs and its checksum table.
//!
//! Clients wait for reads that miss, for direct writes and for the data log. Everything else is
//! destaged behind them. This sorts a load's requests into those paths, for `system` to solve.

use std::ops::Range;

use super::destage::{Backlog, MOST_BATCH};
use super::device::{Device, Zone};
use super::fit::FIT;
use super::log::{BLOCK, REGION, Replicas};
use super::network::OVERLOAD;
use super::planned::Builder;
use super::settings::EngineSettings;
use super::stage::Stage;
use super::system::System;
use super::{Prediction, sample};
use crate::base::tuning::{
    GREATEST_BUDGET, GREATEST_DEPTH, HIT_RATE, HIT_SECONDS, JOB_STEP, LONGEST_BAND, LONGEST_FETCH,
    READ_GAP, RESHAPE_WINDOWS, SHORTEST_DIRECT, SHORTEST_FRAGMENT,
};
use crate::base::{BLOCK64, GIB};
use crate::model::demand::{Class, Pace};
use crate::model::disk::Direction::{Read, Write};
use crate::model::disk::Disk;
use crate::model::reuse::ReuseCurve;
use crate::raid::{Geometry, Spread};

/// A load's requests, sorted by the path that they take.
struct Paths<'a> {
    settings: &'a EngineSettings,
    front: Builder<'a>,
    back: Builder<'a>,
    backlog: Backlog,
    reuse: ReuseCurve,
    /// For each client request: the writes that put a record in the data log, those of them that
    /// wait for it, and their bytes.
    records: f64,
    records_waited: f64,
    logged_bytes: f64,
    /// Seconds for each client request.
    in_memory: f64,
}

pub(super) fn predict<'a>(settings: &'a EngineSettings, mut front: Builder<'a>) -> Prediction {
    front.read_gap = READ_GAP;
    let (geometry, demand) = (front.geometry, front.demand);
    let capacity = geometry.capacity(front.device.size as u64).max(1);
    let span = demand.span.unwrap_or(capacity).clamp(1, capacity) as f64;
    let members = geometry.members() as f64;
    let replicas = |spread: Spread| Replicas { members, copies: spread.places(0).count() as f64 };
    let covered = settings.table_cache as f64 / BLOCK * REGION;
    let backlog = Backlog {
        stages: Vec::new(),
        pieces: 0.0,
        bytes: 0.0,
        parity_bytes: 0.0,
        direct: 0.0,
        direct_bytes: 0.0,
        direct_reach: 0.0,
        table_misses: if settings.checksums { (1.0 - covered / span).max(0.0) } else { 0.0 },
        span,
        logs: replicas(Spread::for_logs(*geometry)),
        table: replicas(Spread::for_table(*geometry)),
        band: if geometry.has_parity() { geometry.band() as f64 } else { 0.0 },
        unit: geometry.stripe_unit() as f64,
        parity_units: geometry.level().parity_units() as f64,
    };
    let reuse = demand.reuse.clone().unwrap_or_else(|| ReuseCurve::of_areas(&[(1.0, span)]));
    let back = front.another();
    let mut paths = Paths {
        settings,
        front,
        back,
        backlog,
        reuse,
        records: 0.0,
        records_waited: 0.0,
        logged_bytes: 0.0,
        in_memory: 1e-9,
    };
    for class in &demand.classes {
        let size = class.size.next_multiple_of(BLOCK64);
        let class = Class { size, alignment: class.alignment.next_multiple_of(BLOCK64), ..*class };
        if class.write { paths.add_writes(&class) } else { paths.add_reads(&class) }
    }
    paths.solve()
}

/// The part of a range that is whole bands. It is empty, or runs backwards, if there is none.
fn whole_bands(range: &Range<u64>, band: u64) -> Range<u64> {
    range.start.next_multiple_of(band)..range.end / band * band
}

impl Paths<'_> {
    /// The share of a class's requests that are the first of their run to enter a region.
    fn new_regions(&self, size: u64) -> f64 {
        (1.0 - self.front.demand.sequential + size as f64 / REGION).min(1.0)
    }

    fn add_table_reads(&mut self, weight: f64) {
        let (copies, weight) = (self.backlog.table.copies, weight * self.backlog.table_misses);
        if weight > 0.0 {
            self.front.stages.push(Stage::even(
                &self.front.device,
                Read,
                Zone::Table,
                weight,
                copies,
                BLOCK,
            ));
        }
    }

    fn add_reads(&mut self, class: &Class) {
        let (demand, size) = (self.front.demand, class.size as f64);
        let misses = class.share * (1.0 - self.reuse.hit_rate(self.settings.room()));
        self.add_table_reads(misses * self.new_regions(class.size));
        // Read-ahead starts with a run's third request, and fetches more at a time as it goes on.
        let run = demand.run_length();
        let ahead =
            if self.settings.read_ahead { ((run - FIT.ahead_start) / run).max(0.0) } else { 0.0 };
        self.front.add_class(class, misses * (1.0 - ahead));
        self.in_memory += (class.share - misses * (1.0 - ahead)) * (HIT_SECONDS + size / HIT_RATE);
        if ahead > 0.0 {
            let budget = (self.settings.cache_size / 2).min(GREATEST_BUDGET) as f64
                / (2.0 * demand.streams + 2.0);
            let depth = (FIT.ahead_depth * run * size)
                .max(2.0 * size)
                .min(budget)
                .clamp(4.0 * BLOCK, GREATEST_DEPTH as f64);
            let step = 1 << (depth as u64).min(LONGEST_FETCH).ilog2();
            let fetches = misses * (ahead * size + FIT.ahead_waste * depth / run) / step as f64;
            let first = self.front.stages.len();
            self.front.add_class(&Class { size: step, alignment: step, ..*class }, fetches);
            let overlap = 1.0 + FIT.ahead_overlap * depth / step as f64;
            self.front.stages[first..].iter_mut().for_each(|stage| stage.waited /= overlap);
        }
    }

    fn add_writes(&mut self, class: &Class) {
        let (geometry, demand, settings) = (self.front.geometry, self.front.demand, self.settings);
        let band = geometry.band();
        let may_go_direct = settings.direct_writes
            && !settings.always_sync
            && band <= LONGEST_BAND
            && class.size >= SHORTEST_FRAGMENT;
        let in_flight = match demand.pace {
            Pace::Closed { concurrency, .. } => f64::from(concurrency) / demand.streams,
            Pace::Open { .. } => 1.0,
        };
        // The requests that one stream has in flight are merged into whole bands.
        let merges = may_go_direct
            && demand.sequential > 0.75
            && in_flight >= 2.0
            && in_flight * class.size as f64 >= band as f64;
        if merges && geometry.has_parity() {
            let size = class.size.next_multiple_of(band);
            let (first, sharing) = (self.front.stages.len(), size as f64 / class.size as f64);
            for (share, range) in
                sample::requests(geometry, &Class { size, alignment: band, ..*class })
            {
                self.add_direct(range, band, class.share * share / sharing);
            }
            return self.front.stages[first..].iter_mut().for_each(|stage| stage.waited *= sharing);
        }

        let mut logged = 0.0;
        let kept = 1.0
            - if settings.write_back {
                self.reuse.hit_rate(settings.low_water * settings.room()).min(0.99)
            } else {
                0.0
            };
        let run = if settings.write_back { demand.run_length() } else { 1.0 };
        let requests = sample::requests(geometry, class);
        let blocked =
            if settings.write_back && run < 2.0 { self.meets_dirty(class, &requests) } else { 0.0 };
        let ways = requests.into_iter().flat_map(|(share, range)| {
            let body = whole_bands(&range, band);
            let could = may_go_direct && body.end >= body.start + SHORTEST_DIRECT;
            let direct = if could { 1.0 - blocked } else { 0.0 };
            [(share * direct, range.clone(), true), (share * (1.0 - direct), range, false)]
        });
        for (share, range, is_direct) in ways.filter(|way| way.0 > 0.0) {
            let (weight, body) = (class.share * share, whole_bands(&range, band));
            // Whole bands that do not go direct are still destaged sooner than the edges.
            let splits = is_direct
                || (settings.write_back && geometry.has_parity() && body.end > body.start);
            let mut edges = match splits {
                true => vec![range.start..body.start, body.end..range.end],
                false => vec![range],
            };
            edges.retain(|edge| !edge.is_empty());
            let mut bytes = class.size;
            if is_direct {
                bytes -= body.end - body.start;
                self.add_direct(body, class.alignment.max(band), weight);
                self.records += if edges.is_empty() { 0.0 } else { weight * FIT.edge_frames };
            } else {
                self.records += weight;
                self.records_waited += weight;
                if splits && run < 2.0 {
                    self.add_destaged(&[body], weight * kept);
                }
            }
            logged += weight * bytes as f64;
            if !edges.is_empty() && run < 2.0 {
                self.add_destaged(&edges, weight * kept);
            }
        }
        self.logged_bytes += logged;
        if run >= 2.0 && logged > 0.0 {
            // What a run logs is destaged together: whole bands, if the rest went direct.
            let is_whole = logged > 0.99 * class.share * class.size as f64;
            let together = (run * class.size as f64)
                .min(settings.low_water * settings.room() / demand.streams * FIT.run_kept)
                .min(MOST_BATCH);
            let joined = Class {
                size: (together as u64).max(class.size).next_multiple_of(BLOCK64),
                ..*class
            };
            let piece =
                if is_whole { joined } else { Class { size: band, alignment: band, ..*class } };
            for (share, range) in sample::requests(geometry, &piece) {
                self.add_destaged(&[range], share * kept * logged / piece.size as f64);
            }
        }
    }

    /// The chance that a write finds dirty blocks in its whole bands, and is logged for that.
    ///
    /// They are the edges of earlier writes. Narrow bands leave small edges, of which the cache
    /// holds many, until each write covers as many as it leaves.
    fn meets_dirty(&self, class: &Class, requests: &[(f64, Range<u64>)]) -> f64 {
        let band = self.front.geometry.band();
        let (mut edges, mut covered) = (0.0, 0.0);
        for (share, range) in requests {
            let body = whole_bands(range, band);
            edges +=
                share * (f64::from(range.start < body.start) + f64::from(body.end < range.end));
            covered += share * body.end.saturating_sub(body.start) as f64;
        }
        let (device, size) = (&self.front.device, class.size as f64);
        let width = self.front.geometry.data_units() as f64;
        let pace = device.positioning(Write, 1.0) + device.transfer(Write, size / width);
        let by_age = FIT.edges_aged * class.share * self.settings.max_age / pace;
        let by_room = self.settings.low_water * self.settings.room() / (size - covered).max(1.0);
        // Writes that are aligned to their size leave edges only where others have theirs.
        let exposed = covered * (1.0 - class.alignment as f64 / size).max(0.0) / self.backlog.span;
        let met = edges * (FIT.edges_met * by_room.min(by_age) * exposed).min(1.0);
        1.0 - (-met).exp()
    }

    /// The chance that the latest stage needs a member that the log is being written to.
    fn meets_log(&self) -> f64 {
        let Replicas { members, copies } = self.backlog.logs;
        let width = self.front.stages.last().map_or(0.0, |stage| stage.width);
        ((width + copies - 1.0) / members).min(1.0)
    }

    fn add_direct(&mut self, range: Range<u64>, alignment: u64, weight: f64) {
        let size = range.end - range.start;
        let fresh = weight * self.new_regions(size);
        self.add_table_reads(fresh);
        self.front.add_request(true, &[range], weight);
        self.records += weight;
        // Without redundancy the record is flushed first. Otherwise it is written alongside.
        let alongside = FIT.record_meets * self.meets_log();
        self.records_waited +=
            weight * if self.front.geometry.tolerance() == 0 { 1.0 } else { alongside };
        let backlog = &mut self.backlog;
        backlog.direct_bytes = (backlog.direct_bytes * backlog.direct + fresh * size as f64)
            / (backlog.direct + fresh).max(1e-12);
        backlog.direct += fresh;
        backlog.direct_reach += fresh * (2 * size - alignment.min(size)) as f64;
    }

    fn add_destaged(&mut self, ranges: &[Range<u64>], weight: f64) {
        let geometry = self.back.geometry;
        let bytes: f64 = ranges.iter().map(|range| (range.end - range.start) as f64).sum();
        if !self.settings.write_back {
            self.front.add_request(true, ranges, weight);
            self.records += weight;
            return self.records_waited += weight;
        }
        let written = self.back.add_request(true, ranges, weight);
        self.backlog.pieces += weight;
        self.backlog.bytes += weight * bytes;
        self.backlog.parity_bytes +=
            if geometry.has_parity() { weight * (written - bytes) } else { 0.0 };
    }

    fn solve(mut self) -> Prediction {
        let (geometry, demand) = (self.front.geometry, self.front.demand);
        self.backlog.stages = std::mem::take(&mut self.back.stages);
        let Self { settings, backlog, records, records_waited, logged_bytes, in_memory, .. } = self;
        let network = self.front.finish();
        let marks =
            if geometry.tolerance() > 0 { backlog.direct * (1.0 - demand.sequential) } else { 0.0 };
        let flushes = settings.always_sync || (geometry.tolerance() == 0 && backlog.direct > 0.0);
        let system = System {
            settings,
            demand,
            backlog,
            network,
            records,
            records_waited,
            logged_bytes,
            in_memory,
            marks,
            flushes,
        };
        let offered = system.solve(demand.pace);
        match demand.pace {
            Pace::Open { .. } if !offered.keeps_up => system.solve(OVERLOAD),
            _ => offered,
        }
    }
}

/// The bytes of the export that a reshape of an idle array moves in a second. It reads a step of
/// the old shape, writes it in the new, and records its progress.
pub fn reshape_rate(disk: &Disk, from: &Geometry, to: &Geometry) -> f64 {
    let device = Device::new(disk, u64::MAX);
    let depth =
        |geometry: &Geometry| geometry.depth_below(64 * GIB) as f64 / (64 * GIB / JOB_STEP) as f64;
    let transfers = device.transfer(Read, depth(from)) + device.transfer(Write, depth(to));
    let visits = if device.rotating { 2.0 * RESHAPE_WINDOWS as f64 + 3.0 } else { 4.0 };
    JOB_STEP as f64 / (transfers + visits * device.positioning(Write, 1.0) + 3.0 * device.flush)
}
