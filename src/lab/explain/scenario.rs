//! What is to be explained. The other files each give one view of it.

use std::ops::Range;

use crate::base::BLOCK64;
use crate::model::disk::Direction;
use crate::raid::{Geometry, Health, Load, Plan, SlotSet, Unavailable, plan_read, plan_write};

/// An array, and what a request would make its members do.
pub struct Scenario {
    pub geometry: Geometry,
    pub bare: bool,
    pub failed: SlotSet,
    pub request: Option<(Direction, Range<u64>)>,
    /// What the request comes to in whole blocks, unless the array is bare.
    pub planned: Range<u64>,
    pub plan: Plan,
}

impl Scenario {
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
        Ok(Self { geometry, bare, failed, request, planned, plan })
    }
}

pub fn verb(direction: Direction) -> &'static str {
    if direction == Direction::Read { "read" } else { "write" }
}
