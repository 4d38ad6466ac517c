//! The planner's read half: which copy to read, and how to do without a missing member.

use std::ops::Range;

use smallvec::SmallVec;

use super::{
    Access, Geometry, Health, Level, Method, Plan, Slot, Spans, Stripe, StripePlan, Unavailable,
    coalesce,
};

/// How busy a member is, for choosing among copies.
#[derive(Clone, Copy, Debug, Default)]
pub struct Load {
    /// Operations under way.
    pub queue: u32,
    /// The offset at which its latest operation ends.
    pub position: u64,
}

/// Plans a read of the sorted, disjoint `ranges` of addresses.
pub fn plan_read(
    geometry: &Geometry,
    health: &Health,
    ranges: &[Range<u64>],
    load: &dyn Fn(Slot) -> Load,
) -> Result<Plan, Unavailable> {
    let stripes = geometry.stripes_in(ranges);
    let set = (geometry.level() == Level::TwoUnitMirror)
        .then(|| better_set(geometry, &stripes, ranges, load));
    let mut copies = CopyChooser { health, load, set, chosen: SmallVec::new() };
    let stripes = stripes.into_iter().map(|stripe| match stripe.has_parity() {
        true => plan_parity_stripe(stripe, health, ranges),
        false => copies.plan(stripe, ranges),
    });
    Ok(Plan { stripes: stripes.collect::<Result<_, _>>()? })
}

fn plan_parity_stripe(
    stripe: Stripe,
    health: &Health,
    ranges: &[Range<u64>],
) -> Result<StripePlan, Unavailable> {
    let mut plan = StripePlan::new(stripe, Method::Read);
    let stripe = &plan.stripe;
    for role in 0..stripe.data_units() {
        let wanted = stripe.covered(role, ranges);
        match health.can_read(stripe.places[role].slot) {
            true => plan.reads.extend(stripe.accesses(role, &wanted)),
            false => plan.columns = plan.columns.union(&wanted),
        }
    }
    if !plan.columns.is_empty() {
        plan.method = Method::DegradedRead;
        for role in stripe.recovery_roles(health)? {
            plan.reads.extend(stripe.accesses(role, &plan.columns));
        }
        plan.reads = coalesce(plan.reads, 0).into();
    }
    Ok(plan)
}

struct CopyChooser<'a> {
    health: &'a Health,
    load: &'a dyn Fn(Slot) -> Load,
    /// The set of a two-unit mirror that this request prefers.
    set: Option<usize>,
    /// The latest access that this request has given to each member.
    chosen: SmallVec<[Access; 8]>,
}

impl CopyChooser<'_> {
    fn plan(&mut self, stripe: Stripe, ranges: &[Range<u64>]) -> Result<StripePlan, Unavailable> {
        let wanted = stripe.covered(0, ranges);
        let first_column = wanted.runs().first().map_or(0, |run| run.start);
        let role = (0..stripe.places.len())
            .filter(|&role| self.health.can_read(stripe.places[role].slot))
            .min_by_key(|&role| {
                let place = stripe.places[role].plus(first_column);
                (self.set.is_some_and(|set| set != role), self.cost(place.slot, place.offset))
            })
            .ok_or(Unavailable { address: stripe.addresses[0] })?;
        let mut plan = StripePlan::new(stripe, Method::Read);
        plan.reads.extend(plan.stripe.accesses(role, &wanted));
        if let Some(&last) = plan.reads.last() {
            self.chosen.retain(|access| access.slot != last.slot);
            self.chosen.push(last);
        }
        Ok(plan)
    }

    /// Extending this request's own access is free. Otherwise the shorter queue wins, with a head
    /// start for a member that need not seek, and then the shorter seek.
    fn cost(&self, slot: Slot, offset: u64) -> (u32, u64) {
        let own = self.chosen.iter().find(|access| access.slot == slot);
        if own.is_some_and(|access| access.end() == offset) {
            return (0, 0);
        }
        let Load { queue, position } = (self.load)(slot);
        let queue = queue + u32::from(own.is_some());
        (1 + 2 * queue + if position == offset { 0 } else { 3 }, position.abs_diff(offset))
    }
}

/// Picks the set of a two-unit mirror that suits a request. A small unit spreads it over more
/// members, which finishes sooner on idle ones but costs a seek on each when they are busy.
fn better_set(
    geometry: &Geometry,
    stripes: &[Stripe],
    ranges: &[Range<u64>],
    load: &dyn Fn(Slot) -> Load,
) -> usize {
    // The two units were picked to lie either side of what a member moves in one positioning
    // time, so their geometric mean stands in for that.
    let unit = geometry.stripe_unit();
    let seek = (unit * geometry.second_unit().unwrap_or(unit)).isqrt();
    let queued: u64 = geometry.slots().map(|slot| u64::from(load(slot).queue)).sum();
    let wanted: Vec<Spans> = stripes.iter().map(|stripe| stripe.covered(0, ranges)).collect();
    let cost = |set: usize| {
        let accesses = stripes.iter().zip(&wanted).flat_map(|(at, spans)| at.accesses(set, spans));
        let accesses = coalesce(accesses, 0);
        let finish = |access: &Access| {
            (u64::from(load(access.slot).queue) + 1) * seek + u64::from(access.length)
        };
        let delay_to_others = accesses.len() as u64 * seek * queued / geometry.members() as u64;
        accesses.iter().map(finish).max().unwrap_or(0) + delay_to_others
    };
    usize::from(cost(1) < cost(0))
}
