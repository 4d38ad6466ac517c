//! RAID as arithmetic: layouts, plans and parity. Nothing here does I/O.

mod geometry;
mod level;
pub mod parity;
mod plan;
mod plan_read;
mod plan_write;
mod slot;
mod spans;
mod spread;
mod stripe;
#[cfg(test)]
mod tests;

pub use geometry::{Geometry, GeometryError, GeometrySpec, MAX_UNIT};
pub use level::{Layout, Level, NamedLevel};
pub use plan::{Cost, Health, Method, Plan, StripePlan, Unavailable};
pub use plan_read::{Load, plan_read};
pub use plan_write::{AtHand, plan_write};
pub use slot::{Access, LONGEST_ACCESS, MAX_MEMBERS, Place, Slot, SlotSet, coalesce};
pub use spans::{Spans, overlapping};
pub use spread::Spread;
pub use stripe::Stripe;
