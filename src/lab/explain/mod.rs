//! The planner's plans, put into words and pictures.

mod formulas;
mod grid;
mod log_steps;
mod power_cut;
mod story;
mod svg;
#[cfg(test)]
mod tests;
mod text;

use std::ops::Range;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::base::BLOCK64;
use crate::model::disk::Direction;
use crate::raid::{
    Access, Cost, Geometry, Health, Load, Method, Plan, SlotSet, StripePlan, Unavailable,
    plan_read, plan_write,
};

/// An array, and what a request would make its members do.
pub struct Explanation {
    geometry: Geometry,
    bare: bool,
    failed: SlotSet,
    request: Option<(Direction, Range<u64>)>,
    /// What the request comes to in whole blocks, unless the array is bare.
    planned: Range<u64>,
    plan: Plan,
    power_cuts: Option<power_cut::Findings>,
}

/// One stripe of a plan, for JSON.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StripeWork {
    /// Of its first data unit.
    pub address: u64,
    pub method: Method,
    pub reads: Vec<Access>,
    pub writes: Vec<Access>,
    /// What the other possible methods would have read.
    pub alternatives: Vec<Cost>,
}

/// A plan that a server carried out.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Executed {
    pub stripes: Vec<StripeWork>,
    /// Plans that came too fast to be passed on.
    pub missed: u64,
}

impl From<&StripePlan> for StripeWork {
    fn from(plan: &StripePlan) -> Self {
        Self {
            address: plan.stripe.addresses.iter().copied().min().unwrap_or(0),
            method: plan.method,
            reads: plan.reads.to_vec(),
            writes: plan.writes.to_vec(),
            alternatives: plan.rejected.to_vec(),
        }
    }
}

impl From<&Plan> for Executed {
    fn from(plan: &Plan) -> Self {
        Self { stripes: plan.stripes.iter().map(StripeWork::from).collect(), missed: 0 }
    }
}

impl Executed {
    pub fn missed(plans: u64) -> Self {
        Self { stripes: Vec::new(), missed: plans }
    }
}

impl Explanation {
    /// Plans the request for idle members that hold data, with nothing cached.
    pub fn new(
        geometry: Geometry,
        bare: bool,
        failed: SlotSet,
        request: Option<(Direction, Range<u64>)>,
    ) -> Result<Self, Unavailable> {
        let grain = if bare { 1 } else { BLOCK64 };
        let whole =
            |range: &Range<u64>| range.start / grain * grain..range.end.next_multiple_of(grain);
        let planned = request.as_ref().map_or(0..0, |(_, range)| whole(range));
        let (health, ranges) = (Health::without(failed), std::slice::from_ref(&planned));
        let plan = match request {
            None => Plan::default(),
            Some((Direction::Read, _)) => {
                plan_read(&geometry, &health, ranges, &|_| Load::default())?
            }
            Some((Direction::Write, _)) => plan_write(&geometry, &health, ranges, None)?,
        };
        Ok(Self { geometry, bare, failed, request, planned, plan, power_cuts: None })
    }

    pub fn to_json(&self) -> Value {
        let geometry = &self.geometry;
        let stripe = |plan: &StripePlan| {
            let mut value = json!(StripeWork::from(plan));
            value["arithmetic"] = json!(self.formulas(plan));
            value
        };
        let request = self.request.as_ref().map(|(direction, range)| {
            json!({"action": verb(*direction), "offset": range.start, "length": range.end - range.start})
        });
        let grids = self.grids();
        let rows = grids.iter().flat_map(|grid| grid.rows.iter().flatten());
        json!({
            "level": geometry.level(),
            "layout": geometry.layout(),
            "members": geometry.members(),
            "stripe_unit": geometry.stripe_unit(),
            "bare": self.bare,
            "failed": self.failed.iter().collect::<Vec<_>>(),
            "request": request,
            "units": rows.flat_map(|row| &row.cells).map(|cell| &cell.unit).collect::<Vec<_>>(),
            "stripes": self.plan.stripes.iter().map(stripe).collect::<Vec<_>>(),
            "steps": self.log_steps(),
            "power_cuts": self.power_cuts,
        })
    }
}

fn verb(direction: Direction) -> &'static str {
    if direction == Direction::Read { "read" } else { "write" }
}
