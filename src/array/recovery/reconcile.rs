//! Which version of a column stands, after a direct write that may have torn it. No I/O.

use super::plan::Claims;
use crate::array::stripes::{Blocks, Column};
use crate::format::page::Entry;

pub fn is_claimed(column: &Column, claims: &Claims) -> bool {
    column.addresses().any(|address| claims.contains_key(&address))
}

/// The column as the direct write meant to leave it.
pub fn as_claimed<'a>(old: &Column<'a>, claims: &Claims) -> Column<'a> {
    let mut new = old.clone();
    for (role, entry) in new.entries.iter_mut().enumerate() {
        *entry = claims.get(&old.address(role)).copied().unwrap_or(*entry);
    }
    new
}

/// Decides what a column holds from now on: all of the new version if that can be made whole,
/// else all of the old, else the best of each block, as far as there is any.
pub fn reconcile<'a>(
    old: &Column<'a>,
    claims: &Claims,
    raw: &Blocks,
    accept_torn: bool,
) -> (Column<'a>, Blocks) {
    let mut new = as_claimed(old, claims);
    let as_new = new.solve(raw);
    if as_new.is_complete() {
        return (new, as_new.data);
    }
    let as_old = old.solve(raw);
    if as_old.is_complete() {
        return (old.clone(), as_old.data);
    }
    let mut data = as_new.data;
    for (role, block) in data.iter_mut().enumerate().filter(|(_, block)| block.is_none()) {
        let torn = raw[role].clone().filter(|_| accept_torn);
        (new.entries[role], *block) = match (as_old.data[role].clone(), torn) {
            // Each of its sectors is one version or the other, as on a plain disk.
            (None, Some(torn)) => (Entry::of(crc32fast::hash(&torn)), Some(torn)),
            (kept, _) => (old.entries[role], kept),
        };
    }
    (new, data)
}
