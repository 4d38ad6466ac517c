//! Plans in the form that JSON and the control socket carry.

use serde::{Deserialize, Serialize};

use crate::raid::{Access, Cost, Method, Plan, StripePlan};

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
