//! The work that no client waits for: destage batches, and the settles that write out checksums.

use super::device::{Device, Zone};
use super::fit::FIT;
use super::log::{BLOCK, REGION, Replicas};
use super::settings::EngineSettings;
use super::stage::Stage;
use crate::base::tuning::{
    self, LARGEST_STRIPE_LOG, LONGEST_REST, MOST_BAND_BYTES, MOST_BATCH_BLOCKS, SETTLE_INTERVAL,
    default_log,
};
use crate::model::disk::Direction::{self, Read, Write};

pub(super) const MOST_BATCH: f64 = MOST_BATCH_BLOCKS as f64 * BLOCK;
const DIRTY_PAGES: f64 = tuning::DIRTY_PAGES as f64;

/// What writes leave behind them, for each client request.
pub(super) struct Backlog {
    /// The planner's stages for the pieces that are destaged.
    pub stages: Vec<Stage>,
    pub pieces: f64,
    pub bytes: f64,
    /// Parity, which passes through the stripe log.
    pub parity_bytes: f64,
    /// Direct writes that do not continue a run, and their mean length with what they lock.
    pub direct: f64,
    pub direct_bytes: f64,
    /// The bytes within which another would have to start to overlap them.
    pub direct_reach: f64,
    /// The chance that a piece's page of checksums is not in memory.
    pub table_misses: f64,
    /// The bytes of the export over which writes spread.
    pub span: f64,
    pub logs: Replicas,
    pub table: Replicas,
    /// The addresses that share their parity members, or 0.
    pub band: f64,
    pub unit: f64,
    pub parity_units: f64,
}

/// Seconds for each client request.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Background {
    /// With one batch at a time on idle members.
    pub elapsed: f64,
    /// On one member.
    pub demand: f64,
    /// How long a member is tied up when a batch visits it.
    pub burst: f64,
    /// The batches that fit above the low-water mark.
    pub room: f64,
    pub accesses: [f64; 2],
    /// How long a region stays marked for direct writes.
    pub marked_for: f64,
    /// What direct writes wait for the settles that they force.
    pub settling: f64,
}

impl Background {
    /// Adds one step that happens `times` for each request: `visits` that take `each`, or `longest`
    /// at most, and whose sum on one member has the `variance`.
    fn add(
        &mut self,
        times: f64,
        members: f64,
        visits: f64,
        each: f64,
        longest: f64,
        variance: f64,
    ) {
        if visits <= 0.0 {
            return;
        }
        let mean = visits * each / members;
        let slowest =
            (mean + FIT.batch_spread * (variance * 2.0 * members.ln()).sqrt()).min(visits * each);
        self.elapsed += times * slowest.max(longest * visits.min(1.0));
        self.demand += times * mean;
        // What an arrival finds is weighted by how long it lasts.
        self.burst += times * (mean * mean + variance);
    }
}

/// The positioning of one of `count` commands that a member gets at once, `gap` bytes apart.
fn sorted_positioning(
    device: &Device,
    direction: Direction,
    count: f64,
    gap: f64,
    entry: f64,
) -> f64 {
    if !device.rotating {
        return device.positioning(direction, 1.0) / count.clamp(1.0, device.lanes);
    }
    let choices = (FIT.sweep_choice * count).clamp(1.0, device.queue_depth);
    let settle = device.positioning(direction, 1.0) - device.positioning(Read, 1.0);
    let seek = device.seek(gap * choices.powf(FIT.sweep_reach));
    let moves = device.moves_arm(seek);
    let arrival = |ready: f64| {
        let wait = device.platter_wait(direction, gap, ready);
        let reordered = device.revolution / (1.0 + choices.powf(FIT.sweep_turn));
        ready + if choices > 1.0 { wait.min(reordered) } else { wait }
    };
    let next = moves * arrival(device.overhead + settle + seek / moves.max(1e-12))
        + (1.0 - moves) * arrival(device.overhead);
    let first = device.overhead + settle + entry + device.revolution / 2.0;
    next + (first - next) / count.max(1.0)
}

/// A visit's time, given its positioning and its transfers. Flash overlaps the two.
fn visit_time(device: &Device, positioning: f64, time: f64) -> f64 {
    if device.rotating { positioning + time } else { positioning.max(time) }
}

impl Backlog {
    /// The work at `rate` requests a second, when the cache is `pressure` of the way from its
    /// low-water mark to full.
    pub fn work(
        &self,
        settings: &EngineSettings,
        device: &Device,
        rate: f64,
        pressure: f64,
    ) -> Background {
        let mut work = Background { room: 1.0, ..Background::default() };
        let (room, low) = (settings.room(), settings.low_water * settings.room());
        let fits_log = self.log_sizes(device)[0] / (4.0 * (self.parity_units + 1.0));
        let limit = MOST_BATCH
            .min(room / 4.0)
            .min(fits_log)
            .min(BLOCK * MOST_BAND_BYTES as f64 / self.band);
        let inflow = (rate * self.bytes).max(1e-9);
        let dirty = (low + pressure * (room - low)).min(inflow * settings.max_age).min(self.span);
        // A sweep meets the blocks that have waited longest, which lie twice as thickly.
        let by_age = dirty < low;
        let calm =
            inflow * if by_age { settings.max_age / 10.0 } else { LONGEST_REST.as_secs_f64() };
        let piece = self.bytes / self.pieces.max(1e-12);
        let batch = (calm + pressure * limit).min(limit).max(piece.min(limit));
        // It passes once over a piece of several blocks, in case that is a run which is growing.
        let single = (2.0 - piece / BLOCK).clamp(0.0, 1.0);
        let density = single * FIT.sweep_density + (1.0 - single) * FIT.sweep_density_runs;
        let swept = if by_age { batch } else { density * dirty }.max(batch);
        if self.bytes > 0.0 {
            work.room = (room - low) / batch;
            // A band goes whole, with all the pieces that joined its first.
            let joined = FIT.band_density * dirty * (self.band / self.span).min(1.0);
            let in_band = (1.0 + joined / piece).min(batch / piece).max(1.0);
            self.add_batches(&mut work, device, batch / self.bytes, batch / swept, in_band);
        }
        self.add_settles(&mut work, device, rate, swept / piece.max(1.0));
        work.burst /= work.demand.max(1e-15);
        work
    }

    /// The bytes of the stripe log and of the data log.
    fn log_sizes(&self, device: &Device) -> [f64; 2] {
        let both = default_log(device.size as u64) as f64 * self.logs.members / self.logs.copies;
        let stripe_log = (both / 4.0).min(LARGEST_STRIPE_LOG as f64);
        [stripe_log, both - stripe_log]
    }

    /// Batches of `requests` client requests each, which cover a `share` of the span, with
    /// `in_band` pieces in each band that they touch.
    fn add_batches(
        &self,
        work: &mut Background,
        device: &Device,
        requests: f64,
        share: f64,
        in_band: f64,
    ) {
        let Replicas { members, copies } = self.logs;
        let (times, reach) = (1.0 / requests, device.span * share);
        let from_log = device.seek_between(Zone::Log, Zone::Data);

        let regions = (self.span * share / REGION).max(1.0);
        let pages = self.table_misses * regions * (1.0 - (-requests * self.pieces / regions).exp());
        self.add_pages(work, device, Read, times, pages, regions);

        // Within a band, a visit may follow another to the same unit: for parity, and for data.
        let bands_used = requests * self.pieces / in_band;
        let on_parity = self.parity_bytes / (self.bytes + self.parity_bytes);
        let part = (self.unit.max(self.bytes / self.pieces) / self.band).min(1.0);
        let in_unit = [(on_parity, in_band - 1.0), (1.0 - on_parity, (in_band - 1.0) * part)];
        let close = in_unit.map(|(visits, others)| visits * others / (1.0 + others));
        let apart = (1.0 - close[0] - close[1]).max(0.01);
        // Parity rotates, so only what is left over from whole turns piles up.
        let turns_of_parity = self.parity_units * bands_used / members;
        let left_over = turns_of_parity.min(0.8) * (1.0 - turns_of_parity.min(0.8));

        for direction in [Read, Write] {
            let stages = || self.stages.iter().filter(|stage| stage.direction == direction);
            let sum = |of: &dyn Fn(&Stage) -> f64| {
                requests * stages().map(|at| at.weight * of(at)).sum::<f64>()
            };
            let (visits, accesses) = (sum(&|stage| stage.width), sum(&|stage| stage.accesses));
            if visits <= 0.0 {
                continue;
            }
            let count = if device.rotating { visits } else { accesses } / members;
            let entry = if direction == Read && pages > 1.0 {
                device.seek_between(Zone::Table, Zone::Data)
            } else {
                from_log
            };
            let gap = reach / count.max(1.0);
            let near = in_unit.map(|(_, others)| {
                let gap = self.unit / (2.0 + others);
                sorted_positioning(device, direction, count + FIT.pile_choice * others, gap, entry)
            });
            let far = sorted_positioning(device, direction, count, gap / apart, entry);
            let positioning = close[0] * near[0] + close[1] * near[1] + apart * far;
            let positioning = positioning * if device.rotating { 1.0 } else { accesses / visits };
            let each = |stage: &Stage| visit_time(device, positioning, stage.time / stage.width);
            let uneven = |stage: &Stage| {
                let squares = stage.time_squares
                    + stage.width * (each(stage).powi(2) - (stage.time / stage.width).powi(2));
                (squares / members - (stage.width * each(stage) / members).powi(2)).max(0.0)
            };
            let longest = sum(&|stage| {
                visit_time(device, positioning, stage.longest) + stage.rotation_spread
            }) / sum(&|_| 1.0);
            let turns =
                count * device.revolution.powi(2) / 12.0 / count.clamp(1.0, device.queue_depth);
            let piled = visit_time(device, near[0], sum(&|stage| stage.time) / visits);
            let pile = FIT.parity_pile * (in_band - 1.0) * piled;
            let variance = sum(&uneven) + turns + pile * pile * left_over;
            work.add(
                times,
                members,
                visits,
                sum(&|stage| stage.width * each(stage)) / visits,
                longest,
                variance,
            );
            work.accesses[direction as usize] += times * accesses;
        }

        let frame = self.logs.append(
            device,
            times,
            BLOCK + requests * (self.parity_bytes + self.bytes / 100.0),
        );
        let positioning = sorted_positioning(device, Write, 1.0, 0.0, from_log);
        let longest = positioning + frame.longest + frame.rotation_spread + device.flush;
        work.add(
            times,
            members,
            frame.width,
            visit_time(device, positioning, frame.time / frame.width),
            longest,
            0.0,
        );
        work.accesses[Write as usize] += times * frame.width.max(copies);
    }

    /// `pages` of the checksum table among `regions` neighbours, in all of their copies.
    fn add_pages(
        &self,
        work: &mut Background,
        device: &Device,
        direction: Direction,
        times: f64,
        pages: f64,
        regions: f64,
    ) {
        let Replicas { members, copies } = self.table;
        // Neighbouring pages share a chunk, and adjacent ones an access.
        let accesses =
            copies * (pages * (1.0 - pages / regions)).max(pages / 64.0).max(pages.min(1.0));
        let used = (copies * (1.0 + (regions - 1.0) / 64.0)).min(members).min(accesses.max(1.0));
        let count = accesses / used;
        let gap = BLOCK * regions * copies / accesses.max(1.0);
        let positioning = sorted_positioning(
            device,
            direction,
            count,
            gap,
            device.seek_between(Zone::Data, Zone::Table),
        );
        let each = visit_time(
            device,
            positioning,
            device.transfer(direction, BLOCK * pages * copies / accesses.max(1e-12)),
        );
        let variance = (count * each).powi(2) * used / members * (1.0 - used / members)
            + count * each * each * (1.0 - 1.0 / used);
        let cost = if direction == Read { FIT.page_read } else { FIT.page_write };
        work.add(times, members, accesses, cost * each, each, cost * cost * variance);
        work.accesses[direction as usize] += times * accesses;
    }

    /// `swept` is how many pieces one sweep destages.
    fn add_settles(&self, work: &mut Background, device: &Device, rate: f64, swept: f64) {
        let (members, regions) = (self.logs.members, (self.span / REGION).max(1.0));
        let touched =
            self.pieces + self.direct * (1.0 + self.direct_bytes / REGION) + self.bytes / REGION;
        if touched <= 0.0 {
            return;
        }
        let [stripe_log, data_log] = self.log_sizes(device);
        // A direct write that meets an unsettled one has to settle it first, as birthdays meet.
        let collisions = FIT.collisions * (self.direct * self.direct_reach / self.span).sqrt();
        let causes = [
            1.0 / (rate * SETTLE_INTERVAL.as_secs_f64()),
            if regions > DIRTY_PAGES {
                touched / (-regions * (1.0 - DIRTY_PAGES / regions).ln())
            } else {
                0.0
            },
            (self.parity_bytes + self.bytes / 100.0) / (stripe_log / 2.0),
            self.bytes / (data_log / 4.0),
            collisions,
        ];
        let times = causes.into_iter().fold(0.0, f64::max).min(touched);
        // What one sweep destages between two settles lies close together.
        let nearby = (regions * (touched / times / swept.max(1.0)).min(1.0)).max(1.0);
        let regions = if self.direct > self.pieces { regions } else { nearby };
        let before = work.elapsed;
        self.add_pages(
            work,
            device,
            Write,
            times,
            regions * (1.0 - (-touched / times / regions).exp()),
            regions,
        );
        let superblock =
            sorted_positioning(device, Write, 1.0, 0.0, device.seek_between(Zone::Data, Zone::Log));
        work.add(
            times,
            members,
            members,
            FIT.settle_cost * superblock,
            superblock + 3.0 * device.flush,
            0.0,
        );
        work.accesses[Write as usize] += times * members;
        work.settling = (work.elapsed - before) * (collisions / times).min(1.0);
        work.marked_for = 2.0 + FIT.mark_stays / (times * rate);
    }
}
