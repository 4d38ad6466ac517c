//! The planner's write half: the cheapest way to bring each stripe's redundancy up to date.

use std::ops::Range;

use smallvec::SmallVec;

use super::plan::Accesses;
use super::{Cost, Geometry, Health, Method, Plan, Spans, Stripe, StripePlan, Unavailable};
use crate::base::{BLOCK64, KIB};

/// One more access costs a member about as much as moving this many more bytes.
const ACCESS_COST: u64 = 128 * KIB;

/// Says whether what the members now hold for the block at an address is known without a read.
pub type AtHand<'a> = Option<&'a dyn Fn(u64) -> bool>;

/// Plans a write of the sorted, disjoint `ranges` of addresses.
pub fn plan_write(
    geometry: &Geometry,
    health: &Health,
    ranges: &[Range<u64>],
    at_hand: AtHand,
) -> Result<Plan, Unavailable> {
    let stripes = geometry.stripes_in(ranges).into_iter();
    let stripes = stripes.map(|stripe| plan_stripe(stripe, health, ranges, at_hand));
    Ok(Plan { stripes: stripes.collect::<Result<_, _>>()? })
}

fn plan_stripe(
    stripe: Stripe,
    health: &Health,
    ranges: &[Range<u64>],
    at_hand: AtHand,
) -> Result<StripePlan, Unavailable> {
    let recovery_roles = stripe.recovery_roles(health)?;
    let data = 0..stripe.data_units();
    let written: SmallVec<[Spans; 8]> =
        data.clone().map(|role| stripe.covered(role, ranges)).collect();
    let columns: Spans = written.iter().flat_map(Spans::runs).cloned().collect();
    let writable = |role: &usize| health.can_write(stripe.places[*role].slot);
    let redundant = (data.end..stripe.places.len()).filter(writable);
    let mut writes = Accesses::new();
    for role in data.clone().filter(writable).chain(redundant.clone()) {
        writes.extend(stripe.accesses(role, written.get(role).unwrap_or(&columns)));
    }

    let reader = Reader { stripe: &stripe, health, at_hand };
    let mut options: SmallVec<[(Method, Accesses); 2]> = SmallVec::new();
    if !stripe.has_parity() && stripe.places.len() > 1 {
        options.push((Method::MirrorWrite, Accesses::new()));
    } else if redundant.clone().next().is_none() {
        options.push((Method::PlainWrite, Accesses::new()));
    } else if written.iter().all(|unit| *unit == columns) {
        options.push((Method::FullStripe, Accesses::new()));
    } else {
        let staying = data.clone().map(|role| (role, columns.without(&written[role])));
        options.extend(reader.reads(staying).map(|reads| (Method::ReconstructWrite, reads)));
        let replaced = written.iter().cloned().enumerate();
        let replaced = replaced.chain(redundant.map(|role| (role, columns.clone())));
        options.extend(reader.reads(replaced).map(|reads| (Method::ReadModifyWrite, reads)));
        if options.is_empty() {
            let survivors = recovery_roles.iter().map(|&role| (role, columns.clone()));
            options.extend(reader.reads(survivors).map(|reads| (Method::RecoverWrite, reads)));
        }
    }

    // On a tie reconstruct-write wins, since it does not trust the old parity.
    let cost = |(method, reads): &(Method, Accesses)| Cost {
        method: *method,
        reads: reads.len(),
        read_bytes: reads.iter().map(|read| u64::from(read.length)).sum(),
    };
    options.sort_by_key(|option| cost(option).read_bytes + option.1.len() as u64 * ACCESS_COST);
    let (method, reads) = options.remove(0);
    Ok(StripePlan {
        stripe,
        method,
        columns,
        reads,
        writes,
        rejected: options.iter().map(cost).collect(),
    })
}

struct Reader<'a> {
    stripe: &'a Stripe,
    health: &'a Health,
    at_hand: AtHand<'a>,
}

impl Reader<'_> {
    /// The reads that fetch these columns of these roles, unless a missing member has some.
    fn reads(&self, wanted: impl Iterator<Item = (usize, Spans)>) -> Option<Accesses> {
        let mut reads = Accesses::new();
        for (role, columns) in wanted {
            let columns = self.not_at_hand(role, columns);
            if !columns.is_empty() && !self.health.can_read(self.stripe.places[role].slot) {
                return None;
            }
            reads.extend(self.stripe.accesses(role, &columns));
        }
        Some(reads)
    }

    fn not_at_hand(&self, role: usize, columns: Spans) -> Spans {
        let (Some(at_hand), Some(address)) = (self.at_hand, self.stripe.addresses.get(role)) else {
            return columns;
        };
        let mut missing = Spans::default();
        for run in columns.runs() {
            let mut column = run.start;
            while column < run.end {
                let next = (column + 1).next_multiple_of(BLOCK64).min(run.end);
                if !at_hand(address + column) {
                    missing.push(column..next);
                }
                column = next;
            }
        }
        missing
    }
}
