//! Joining a batch's writes across short gaps, by writing back what was just read there.
//!
//! A bridge changes no byte, so it needs no log record and a crash cannot tear it.

use bytes::Bytes;

use super::column::Column;
use crate::array::checksums::Entries;
use crate::array::members::Writes;
use crate::base::{BLOCK, KIB};
use crate::format::Shape;
use crate::raid::{Access, Plan, Stripe};

/// Writing through a gap this short is cheaper than a second access. It is shorter than the gap
/// that reads cross, because writes wear flash.
const WRITE_GAP: u64 = 16 * KIB;

/// The writes that close the gaps between those of a plan for a shape.
/// `held` gives what a role's member holds in a column, if a checksum vouches for it: a misread
/// must not replace what is right.
pub(super) fn bridges(
    plan: &Plan,
    shape: Shape,
    entries: &Entries,
    held: impl Fn(&Column, usize) -> Option<Bytes>,
) -> Writes {
    let stripes = plan.stripes.iter().filter(|plan| plan.stripe.has_parity());
    let mut writes: Vec<(Access, &Stripe)> =
        stripes.flat_map(|plan| plan.writes.iter().map(|write| (*write, &plan.stripe))).collect();
    writes.sort_unstable_by_key(|(write, _)| write.place());

    let mut bridges = Writes::new();
    for pair in writes.windows(2) {
        let (before, after) = (pair[0].0, pair[1].0);
        if before.slot != after.slot || after.offset - before.end() > WRITE_GAP {
            continue;
        }
        // Only the plan's own stripes are locked.
        let block_at = |offset: u64| {
            pair.iter().find_map(|(_, stripe)| {
                let role = stripe.places.iter().position(|place| place.slot == before.slot)?;
                let at = offset.checked_sub(stripe.places[role].offset)?;
                let column =
                    (at < stripe.length).then(|| Column::new(stripe, shape, at, entries))?;
                let block = column.stores(role).then(|| held(&column, role))??;
                Some((column.place(role), block))
            })
        };
        let start = bridges.len();
        for offset in (before.end()..after.offset).step_by(BLOCK) {
            let Some(write) = block_at(offset) else {
                bridges.truncate(start);
                break;
            };
            bridges.push(write);
        }
    }
    bridges
}
