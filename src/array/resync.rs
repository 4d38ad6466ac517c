//! Recovery's step for direct writes: making each column that one may have torn agree again.

use std::collections::BTreeMap;
use std::rc::Rc;

use futures_util::future::try_join_all;

use super::batch::entry_for;
use super::column::{Blocks, Column};
use super::loss::{Cause, Effort};
use super::map::IN_USE;
use super::members::{Fetched, Writes};
use super::settle::Kind;
use super::survey::all_roles;
use super::{Array, IoError, Recovery};
use crate::base::buffer::zeros;
use crate::base::{BLOCK, BLOCK64, MIB};
use crate::format::page::{Entry, REGION, mark};
use crate::raid::{Spans, Stripe};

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
        let wanted = |column: &Column| !column.is_empty() || is_claimed(column, claims);
        let step = (64 * MIB).next_multiple_of(self.geometry().band());
        let slices = bands.runs().iter().flat_map(|run| {
            run.clone().step_by(step as usize).map(|at| at..run.end.min(at + step))
        });

        for window in slices.flat_map(|slice| self.windows(&slice)) {
            let entries = self.table.entries_to_change(window.addresses().runs()).await?;
            let fetched = self.fetch_window(&window, &entries, all_roles, wanted).await;
            let missing = |stripe: &Stripe| {
                let can_read =
                    |role: &usize| self.members.health().can_read(stripe.places[*role].slot);
                (0..stripe.places.len()).filter(|role| !can_read(role)).collect()
            };
            let returned =
                self.members.fetch_returning(&window.reads(&entries, missing, wanted)).await;
            let (mut writes, olds) = (Writes::new(), window.columns(&entries).filter(wanted));
            let decide = async |old| {
                let decision = self.decide(&old, claims, &fetched, &returned).await?;
                Ok::<_, IoError>((old, decision))
            };
            for (old, (column, raw, data)) in try_join_all(olds.map(decide)).await? {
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

    /// What a column's entries are from now on, what its members hold, and what its data is.
    async fn decide<'a>(
        &self,
        old: &Column<'a>,
        claims: &Claims,
        fetched: &Fetched,
        returned: &Fetched,
    ) -> Result<(Column<'a>, Blocks, Blocks), IoError> {
        // A member that has come back was there for any direct write, since a degraded array takes
        // none. It is as good as the others, unless it has missed later work that was settled.
        let missed = |role| self.table.map.has(old.address(role) / REGION, mark::AWAY);
        let current = is_claimed(old, claims) || !(0..old.entries.len()).any(missed);
        let usable = current || self.members.record().checksums;
        let reconciled = |raw: Blocks| {
            let with_returned = if usable { old.filled(&raw, returned) } else { raw.clone() };
            let all_there = if current { &with_returned } else { &raw }.iter().all(Option::is_some);
            // Otherwise blocks that match no checksum cannot be put down to the crash.
            let accept_torn =
                all_there && !self.lists_damage_in(old) && !old.entries.contains(&Entry::UNKNOWN);
            let (column, data) = reconcile(old, claims, &with_returned, accept_torn);
            (column, raw, data)
        };
        let (column, raw, data) = reconciled(old.raw(fetched));
        if data.iter().all(Option::is_some) && !self.read_failed(old, &raw) {
            return Ok((column, raw, data));
        }
        // A single bad sector that redundancy makes up for is not worth insisting on.
        let mut reading = self.read_column(&column, Effort::Utmost).await?;
        let (mut column, raw, mut data) = reconciled(reading.raw.clone());
        let unknown: Vec<usize> = (0..data.len()).filter(|&role| data[role].is_none()).collect();
        let is_torn = |&role: &usize| raw[role].is_some() && old.entries[role] != Entry::UNKNOWN;
        if self.members.record().checksums
            && !is_claimed(old, claims)
            && !unknown.iter().any(is_torn)
        {
            // Nothing shows that it was being written, so it can wait for its faults to pass.
            unknown.iter().for_each(|&role| self.note_damage(old.address(role)));
            return Ok((column, raw, data));
        }
        reading.solution.data = data.clone();
        let losses = self.give_up(&column, &reading, unknown.iter().copied(), Cause::Recovery);
        for (role, loss) in unknown.into_iter().zip(losses) {
            (column.entries[role], data[role]) = (loss.entry(), Some(zeros(BLOCK)));
        }
        Ok((column, raw, data))
    }
}

fn is_claimed(column: &Column, claims: &Claims) -> bool {
    (0..column.entries.len()).any(|role| claims.contains_key(&column.address(role)))
}

/// Decides what a column holds from now on: all of the new version if that can be made whole,
/// else all of the old, else the best of each block, as far as there is any.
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
        (new.entries[role], *block) = match (as_old.data[role].clone(), torn) {
            // Each of its sectors is one version or the other, as on a plain disk.
            (None, Some(torn)) => (Entry::of(crc32fast::hash(&torn)), Some(torn)),
            (kept, _) => (old.entries[role], kept),
        };
    }
    (new, data)
}
