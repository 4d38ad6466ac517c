//! The three ways to write a stripe side by side, as the planner weighed them.

use serde::Serialize;

use crate::lab::explain::story::{count, reason, subject};
use crate::raid::{Geometry, Method, StripePlan};

const METHODS: [Method; 3] =
    [Method::FullStripe, Method::ReadModifyWrite, Method::ReconstructWrite];

#[derive(Clone, Debug, Serialize)]
pub struct Costs {
    pub stripe: String,
    pub offers: [Offer; 3],
    pub why: String,
}

#[derive(Clone, Debug, Serialize)]
pub struct Offer {
    pub method: Method,
    /// Its accesses, or why it is out of the question.
    pub cost: String,
    pub chosen: bool,
}

/// `None` unless the plan writes a stripe that has parity.
pub fn costs(geometry: &Geometry, plan: &StripePlan) -> Option<Costs> {
    if plan.writes.is_empty() || !plan.stripe.has_parity() {
        return None;
    }
    let offer = |method: Method| {
        let (chosen, rival) =
            (method == plan.method, plan.rejected.iter().find(|it| it.method == method));
        let reads = chosen.then_some(plan.reads.len()).or(rival.map(|cost| cost.reads));
        let cost = match (reads, plan.method) {
            (Some(reads), _) => {
                format!("{}, {}", count(reads, "read"), count(plan.writes.len(), "write"))
            }
            (None, Method::FullStripe) => "not needed".into(),
            (None, Method::PlainWrite) => "no parity to update".into(),
            (None, _) if method == Method::FullStripe => "not all data is new".into(),
            (None, _) => "needs a failed disk".into(),
        };
        Offer { method, cost, chosen }
    };
    let read_bytes: u64 = plan.reads.iter().map(|read| u64::from(read.length)).sum();
    let why = match plan.rejected.first() {
        Some(rival) if rival.reads != plan.reads.len() => format!(
            "it takes {} where {} takes {}, and the writes are the same",
            count(plan.reads.len(), "read"),
            rival.method.name(),
            rival.reads
        ),
        Some(rival) if rival.read_bytes != read_bytes => "as many reads, but shorter ones".into(),
        Some(_) => "the reads are equal, and it does not rely on the old parity".into(),
        None if METHODS[1..].contains(&plan.method) => "the other way needs a failed disk".into(),
        None => reason(plan.method).into(),
    };
    let (stripe, why) =
        (subject(geometry, &plan.stripe), format!("{} wins: {why}.", plan.method.name()));
    Some(Costs { stripe, offers: METHODS.map(offer), why })
}
