//! Turns the production planner's plans for sampled requests into stages.

use std::ops::Range;

use fastrand::Rng;

use super::device::Device;
use super::fit::Fit;
use super::network::Network;
use super::sample;
use super::stage::{After, Stage, visits};
use crate::model::demand::{Class, Demand};
use crate::model::disk::Direction::{self, Read, Write};
use crate::raid::{
    Access, Geometry, Health, Layout, Level, Load, Slot, coalesce, plan_read, plan_write,
};

/// Collects the stages of the requests that wait for the members.
pub(super) struct Builder<'a> {
    geometry: &'a Geometry,
    device: Device,
    demand: &'a Demand,
    /// The mean queue at a member, which a mirror weighs when it picks a copy.
    queue: f64,
    fit: Fit,
    stages: Vec<Stage>,
    /// Visits to each slot, for each client request.
    visits: Vec<f64>,
}

impl<'a> Builder<'a> {
    pub fn new(
        geometry: &'a Geometry,
        device: Device,
        demand: &'a Demand,
        queue: f64,
        fit: Fit,
    ) -> Self {
        let visits = vec![0.0; geometry.members()];
        Self { geometry, device, demand, queue, fit, stages: Vec::new(), visits }
    }

    /// The member reads and writes of a request on a healthy array.
    fn plan(&self, write: bool, ranges: &[Range<u64>]) -> [Vec<Access>; 2] {
        let load = |slot: Slot| {
            let seed = ranges[0].start ^ u64::from(slot.0).wrapping_mul(0x9e37_79b9_7f4a_7c15);
            // Queue lengths are about geometric.
            let draw = Rng::with_seed(seed).f64().ln() / (self.queue / (1.0 + self.queue)).ln();
            Load { queue: draw as u32, position: 0 }
        };
        let (geometry, health) = (self.geometry, &Health::default());
        let plan = match write {
            true => plan_write(geometry, health, ranges, None),
            false => plan_read(geometry, health, ranges, &load),
        };
        let plan = plan.expect("a healthy array has every stripe");
        [coalesce(plan.reads(), 0), plan.writes()]
    }

    /// Adds a class whose requests go to the members as they are, `weight` times a client request.
    pub fn add_class(&mut self, class: &Class, weight: f64) {
        for (share, range) in sample::requests(self.geometry, class) {
            self.add_request(class.write, &[range], weight * share);
        }
    }

    fn add_request(&mut self, write: bool, ranges: &[Range<u64>], weight: f64) {
        let [reads, writes] = self.plan(write, ranges);
        let sequential = self.demand.sequential;
        let run = match sequential > 0.05 && self.device.rotating {
            true => self.plan(write, &[self.run_before(&ranges[0])])[usize::from(write)].clone(),
            false => Vec::new(),
        };
        self.add(Read, weight, &reads, After::Run, &run);
        match reads.is_empty() {
            true => self.add(Write, weight, &writes, After::Run, &run),
            false => self.add(Write, weight, &writes, After::OwnReads, &reads),
        }
    }

    /// As much of the run that leads up to a request as still has a member's arm in it.
    fn run_before(&self, request: &Range<u64>) -> Range<u64> {
        let so_far = (self.demand.run_length() / 2.0).ceil() as u64 * (request.end - request.start);
        let rows = 2 * self.geometry.stripe_width().max(self.geometry.band());
        request.start.saturating_sub(so_far.min(rows))..request.start
    }

    fn add(
        &mut self,
        direction: Direction,
        weight: f64,
        accesses: &[Access],
        what: After,
        earlier: &[Access],
    ) {
        if accesses.is_empty() || weight <= 0.0 {
            return;
        }
        let visits = visits(&self.device, direction, accesses);
        visits.iter().for_each(|visit| self.visits[visit.first.slot.index()] += weight);
        let stage = Stage::new(&self.device, direction, weight, &visits);
        self.stages.push(match earlier.is_empty() {
            true => stage,
            false => stage.after(&self.device, what, earlier, &visits),
        });
    }

    /// Aligned requests may split the members into teams, as mirroring does. A team's queues are
    /// equally long and its arms stand alike, so waiting for all of it is like waiting for one.
    fn find_teams(&mut self) {
        let members = self.geometry.members();
        let slots = |stage: &Stage| stage.slots.iter().map(Slot::index).collect::<Vec<_>>();
        let mut shared = vec![vec![0.0; members]; members];
        for stage in &self.stages {
            let slots = slots(stage);
            for &one in &slots {
                slots.iter().for_each(|&other| shared[one][other] += stage.weight);
            }
        }
        let strictness = self.fit.team_strictness;
        let alike = |one: usize, other: usize| {
            let correlation = shared[one][other] / (shared[one][one] * shared[other][other]).sqrt();
            correlation.powf(strictness)
        };
        for stage in &mut self.stages {
            let slots = slots(stage);
            let team = |&one: &usize| slots.iter().map(|&other| alike(one, other)).sum::<f64>();
            stage.teams = slots.iter().map(|slot| 1.0 / team(slot)).sum();
        }
    }

    pub fn finish(mut self) -> Network {
        self.find_teams();
        let members = self.geometry.members() as f64;
        let total = |of: &dyn Fn(&Stage) -> f64| {
            self.stages.iter().map(|at| at.weight * of(at)).sum::<f64>()
        };
        let visits = total(&|stage| stage.width).max(1e-12);
        // A run keeps its arms unless another stream comes between two of its visits.
        let moves_on = self.demand.mean_size() / self.geometry.stripe_unit() as f64;
        let meetings = (visits / total(&|_| 1.0).max(1e-12) / members).max(moves_on.min(1.0));
        let rivals = (self.demand.streams - 1.0).max(0.0);
        Network {
            fit: self.fit,
            members,
            imbalance: self.imbalance(),
            copies: match self.geometry.level() {
                Level::Raid1 => members,
                Level::Raid10 | Level::TwoUnitMirror => 2.0,
                _ => 1.0,
            },
            write_share: total(&|stage| if stage.direction == Write { stage.width } else { 0.0 })
                / visits,
            run_undisturbed: self.demand.sequential / (1.0 + rivals * meetings),
            device: self.device,
            stages: self.stages,
        }
    }

    /// Only parity that stays in one place makes some members busier than others for good.
    fn imbalance(&self) -> f64 {
        let (geometry, total) = (self.geometry, self.visits.iter().sum::<f64>());
        if !matches!(geometry.layout(), Layout::ParityFirst | Layout::ParityLast) || total == 0.0 {
            return 1.0;
        }
        let (size, stripe) = (geometry.members() / geometry.groups(), geometry.stripe_at(0));
        let parity = &stripe.places[stripe.data_units()..];
        let is_parity = |slot: &usize| parity.iter().any(|place| place.slot.index() == slot % size);
        let on_parity: f64 =
            (0..geometry.members()).filter(is_parity).map(|slot| self.visits[slot]).sum();
        let (share, fair) = (on_parity / total, parity.len() as f64 / size as f64);
        (share / fair).max((1.0 - share) / (1.0 - fair))
    }
}
