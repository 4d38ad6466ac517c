//! Solves the engine's queues together: the members, the data log, the map and the write cache.
//!
//! The write cache is Varki's M/M/1/K queue. It is filled at the rate that the clients would reach
//! if it had no limit, and emptied at the rate that the members allow.

use super::destage::{Background, Backlog};
use super::device::Zone;
use super::fit::FIT;
use super::log::{BLOCK, CHUNK, GroupCommit, REGION, Replicas, following};
use super::network::{Conditions, Costs, Flow, Network, ROUNDS, STEP};
use super::prediction::{Limit, Prediction, prediction};
use super::settings::EngineSettings;
use super::stage::Stage;
use crate::base::tuning::{REGIONS_PER_MAP_PAGE, STREAM_LEAD};
use crate::model::demand::{Demand, Pace};
use crate::model::disk::Direction::Write;
use crate::model::disk::Disk;
use crate::model::papers::mva::bounded_throughput;

/// The share of the regions that have no intent mark, when each gets `writes` in the life of one.
///
/// A write just past a marked region is taken for a stream, and marks many regions ahead. The
/// chance of that is in proportion to the share that is sought: u = exp(-writes - lead * u).
fn unmarked(writes: f64) -> f64 {
    let writes = FIT.mark_life * writes;
    let (untouched, lead) = ((-writes).exp(), FIT.mark_lead * STREAM_LEAD as f64 * writes * writes);
    // The root is a value of Lambert's W, which this approximates to within 2%.
    let log = (lead * untouched).ln_1p();
    untouched * (-log * (1.0 - log.ln_1p() / (2.0 + log))).exp()
}

/// All that is known before the queues are solved.
pub(super) struct System<'a> {
    pub settings: &'a EngineSettings,
    pub demand: &'a Demand,
    pub backlog: Backlog,
    pub network: Network,
    pub records: f64,
    pub records_waited: f64,
    pub logged_bytes: f64,
    pub in_memory: f64,
    /// Direct writes to regions that may need an intent mark, for each client request.
    pub marks: f64,
    /// A client waits for a flush after its record.
    pub flushes: bool,
}

impl System<'_> {
    pub fn solve(&self, pace: Pace) -> Prediction {
        let (clients, think_time) = match pace {
            Pace::Closed { concurrency, think_time } => (f64::from(concurrency.max(1)), think_time),
            Pace::Open { .. } => (1e6, 0.0),
        };
        let (mut network, mut conditions) = (self.network.clone(), Conditions::default());
        let (mut log, mut map) = (GroupCommit::new(self.records), GroupCommit::new(self.marks));
        let (mut pressure, mut outcome) = (0.5, None);
        for _ in 0..2 * ROUNDS {
            network.stages.truncate(self.network.stages.len());
            let [frame, mark] = [self.frame(&log, think_time), self.mark(&map)];
            network
                .stages
                .extend([&frame, &mark].into_iter().filter(|at| at.weight > 0.0).cloned());
            let (mut costs, device) = (network.costs(&conditions), &network.device);
            let journal = self.journal_time(&log);
            // A flush that finds another under way on any member has to wait for it first.
            let others = conditions.rate * self.records_waited * device.flush;
            let flush = 2.0 - (-FIT.flush_overlap * others).exp();
            let flushes =
                mark.waited + if self.flushes { self.records_waited * flush } else { 0.0 };
            costs.alone += self.in_memory + flushes * device.flush + frame.waited * journal;
            let front = costs.flow(pace);
            conditions.approach(pace, &costs, &front);

            let rate = outcome.as_ref().map_or(front.rate, |(flow, ..): &(Flow, _, _)| flow.rate);
            let back = self.backlog.work(self.settings, device, rate, pressure);
            let (flow, filling) = self.with_background(pace, &costs, &front, &back);
            pressure += STEP * (filling - pressure);

            // Stalls behind a batch gather everyone into one group, as slow writes do.
            let wait = costs.wait(&front);
            let frame_time = if self.settings.journal {
                journal
            } else {
                network.time_of(&frame, &conditions, wait)
            };
            log.approach(frame_time, front.rate, clients);
            map.approach(
                FIT.map_round * network.time_of(&mark, &conditions, wait) + device.flush,
                front.rate,
                clients,
            );
            let writes = flow.rate * self.marks * back.marked_for * REGION / self.backlog.span;
            map.joins += STEP * (self.marks * unmarked(writes) - map.joins);
            let in_log = frame.waited * frame_time / front.response_time;
            let limit = match () {
                () if filling > 0.5 && self.backlog.bytes > 0.0 => Some(Limit::Destage),
                () if in_log > 0.5 && flow.response_time > think_time => Some(Limit::Log),
                () => None,
            };
            outcome = Some((flow, back.accesses, limit));
        }
        let (flow, behind, limit) = outcome.expect("there is at least one round");
        let ahead = network.accesses();
        let plain = prediction(self.demand, &flow, [ahead[0] + behind[0], ahead[1] + behind[1]]);
        Prediction { limit: limit.unwrap_or(plain.limit), ..plain }
    }

    fn frame_bytes(&self, log: &GroupCommit) -> f64 {
        BLOCK + log.group * self.logged_bytes / self.records.max(1e-12)
    }

    fn frame(&self, log: &GroupCommit, think_time: f64) -> Stage {
        let (device, replicas) = (&self.network.device, self.backlog.logs);
        let weight = if self.settings.journal { 0.0 } else { log.writes() };
        let mut frame = replicas.append(device, weight, self.frame_bytes(log));
        frame.waited = self.records_waited * log.rounds;
        let others: f64 = self.network.stages.iter().map(|stage| stage.weight * stage.width).sum();
        following(
            frame,
            device,
            others / replicas.members / log.writes().max(1e-12),
            think_time == 0.0,
        )
    }

    fn journal_time(&self, log: &GroupCommit) -> f64 {
        let journal = self.settings.journal.then(|| Disk::built_in("sata-ssd")).flatten();
        journal.map_or(0.0, |disk| disk.service_time(Write, self.frame_bytes(log)))
    }

    /// Writing the pages of the map that a group's regions fall in.
    fn mark(&self, map: &GroupCommit) -> Stage {
        let Replicas { members, copies } = self.backlog.table;
        let distinct = |places: f64| places * (1.0 - (1.0 - 1.0 / places).powf(map.group));
        let pages = (self.backlog.span / REGION / REGIONS_PER_MAP_PAGE as f64).ceil();
        let width = (copies * distinct((pages * BLOCK / CHUNK).ceil())).min(members);
        let device = &self.network.device;
        let mut stage = Stage::even(device, Write, Zone::Table, map.writes(), width, BLOCK);
        if device.rotating {
            let each = copies * distinct(pages) / width;
            let gap = (pages * BLOCK).min(CHUNK) / (each + 1.0);
            let hop = device.overhead + device.platter_wait(Write, gap, device.overhead);
            stage.longest += (each - 1.0) * hop;
        }
        stage.waited = map.joins * map.rounds * FIT.mark_wait;
        stage
    }

    /// The flow once background work has had its share, and how full that leaves the cache.
    fn with_background(
        &self,
        pace: Pace,
        costs: &Costs,
        front: &Flow,
        back: &Background,
    ) -> (Flow, f64) {
        let demand = costs.demand + back.demand;
        // A client that meets a batch waits for the member's whole share of it. If those shares
        // are long, every client soon does, and the batch's time adds to theirs.
        let meeting = FIT.meets_batch * costs.waits * back.burst;
        let (clients, think_time) = match pace {
            Pace::Closed { concurrency, think_time } => (f64::from(concurrency.max(1)), think_time),
            Pace::Open { rate } => {
                let (busy, keeps_up) = (rate * demand, front.keeps_up && rate * demand < 0.99);
                let delay = meeting * rate * back.demand / (1.0 - busy.min(0.99));
                let flow = Flow {
                    rate,
                    response_time: front.response_time + delay,
                    utilisation: busy,
                    keeps_up,
                };
                return (flow, (rate * back.elapsed).min(1.0).powi(2));
            }
        };
        let blocked = 1.0 / (1.0 + clients / (meeting * front.rate).max(1e-12));
        let stall = back.demand + FIT.stall_tail * (back.elapsed - back.demand);
        // A direct write waits for the settle that it forces, whether or not others do.
        let held = FIT.settle_wait * back.settling * (1.0 - FIT.settle_twice * blocked);
        let arrivals = 1.0 / (1.0 / front.rate + blocked * stall + held / clients);
        let departures =
            1.0 / (demand * FIT.destage_loss + FIT.batch_overlap * (back.elapsed - back.demand));
        let room = FIT.cache_room + FIT.cache_room_batches * back.room.min(4.0);
        let rate = if back.demand > 0.0 {
            // Only the background's share of the work queues in the cache.
            let share = back.demand / demand;
            bounded_throughput(arrivals, departures.max(1.0 / demand * (1.0 - share)), room / share)
                .min(1.0 / demand)
        } else {
            front.rate
        };
        let flow = Flow {
            rate,
            response_time: clients / rate - think_time,
            utilisation: rate * demand,
            keeps_up: false,
        };
        (flow, (rate / departures).min(1.0).powf(FIT.fills))
    }
}
