//! Recovery's step for direct writes: making each column that one may have torn agree again.

use std::collections::BTreeMap;
use std::rc::Rc;

use super::batch::entry_for;
use super::column::{Blocks, Column};
use super::io::Writes;
use super::map::IN_USE;
use super::settle::Kind;
use super::survey::all_roles;
use super::{Array, IoError, Recovery};
use crate::base::buffer::zeros;
use crate::base::{BLOCK, BLOCK64, MIB};
use crate::format::MAX_DAMAGED;
use crate::format::page::{Entry, REGION};
use crate::raid::Spans;

/// What the log says that blocks were being given, by address.
pub type Claims = BTreeMap<u64, Entry>;

impl Array {
    pub(super) async fn resync(
        self: &Rc<Self>,
        claims: &Claims,
        report: &mut Recovery,
    ) -> Result<(), IoError> {
        let (size, checksums) = (self.size(), self.members.record().checksums);
        // A hole stays one until the table says otherwise, whatever was written under it.
        let marked = self
            .table
            .map
            .intents()
            .into_iter()
            .filter(|&region| self.table.map.has(region, IN_USE));
        let marked = marked.map(|region| region * REGION..size.min((region + 1) * REGION));
        let doubtful: Spans =
            marked.chain(claims.keys().map(|&address| address..address + BLOCK64)).collect();
        let bands = self.bands(doubtful.runs());
        let _ticket = self.begin(Kind::Direct, &bands);
        let is_claimed = |column: &Column| {
            (0..column.entries.len()).any(|role| claims.contains_key(&column.address(role)))
        };
        let wanted = |column: &Column| !column.is_empty() || is_claimed(column);
        let step = (64 * MIB).next_multiple_of(self.geometry().band());
        let slices = bands.runs().iter().flat_map(|run| {
            run.clone().step_by(step as usize).map(|at| at..run.end.min(at + step))
        });

        for window in slices.flat_map(|slice| self.windows(&slice)) {
            let entries = self.table.entries_to_change(window.addresses().runs()).await?;
            let fetched = self.fetch_window(&window, &entries, all_roles, wanted).await;
            let mut writes = Writes::new();
            for old in window.columns(&entries).filter(wanted) {
                let mut raw = old.raw(&fetched);
                if self.read_failed(&old, &raw) {
                    raw = self.read_column(&old).await?.0;
                }
                let (column, data) =
                    reconcile(&old, claims, &raw, self.may_accept_torn(&old, &raw));
                let corrections = column
                    .corrections(&raw, &data)
                    .map(|(role, block)| (column.place(role), block));
                writes.extend(
                    corrections.filter(|(place, _)| self.members.health().can_read(place.slot)),
                );
                for (role, &entry) in column
                    .entries
                    .iter()
                    .enumerate()
                    .filter(|(role, it)| **it != old.entries[*role])
                {
                    let stored =
                        if entry.is_stored() { entry_for(checksums, entry.0) } else { entry };
                    self.table.set(&entries, column.address(role), stored);
                    if entry == Entry::LOST {
                        report.lost_blocks += 1;
                        self.note_damage(column.address(role));
                    }
                }
                report.checked_bytes += BLOCK64 * old.entries.len() as u64;
            }
            report.corrected_blocks += writes.len() as u64;
            // The crash may have left new entries on one copy of a page only.
            self.table.rewrite(&entries);
            self.members.write(writes).await?;
        }
        Ok(())
    }

    /// Whether blocks that match no checksum can be put down to the crash. They cannot where a
    /// member is missing, or where the column may have been damaged before.
    fn may_accept_torn(&self, column: &Column, raw: &Blocks) -> bool {
        raw.iter().all(Option::is_some)
            && self.members.record().damaged.len() < MAX_DAMAGED
            && !self.has_damage(column)
            && !column.entries.contains(&Entry::UNKNOWN)
    }
}

/// Decides what a column holds from now on: all of the new version if that can be made whole,
/// else all of the old, else the best of each block.
fn reconcile<'a>(
    old: &Column<'a>,
    claims: &Claims,
    raw: &Blocks,
    accept_torn: bool,
) -> (Column<'a>, Blocks) {
    let mut new = old.clone();
    for (role, entry) in new.entries.iter_mut().enumerate() {
        *entry = claims.get(&old.address(role)).copied().unwrap_or(*entry);
    }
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
        let (entry, kept) = match (as_old.data[role].clone(), torn) {
            (Some(kept), _) => (old.entries[role], kept),
            // Each of its sectors is one version or the other, as on a plain disk.
            (None, Some(torn)) => (Entry::of(crc32fast::hash(&torn)), torn),
            (None, None) => (Entry::LOST, zeros(BLOCK)),
        };
        (new.entries[role], *block) = (entry, Some(kept));
    }
    (new, data)
}
