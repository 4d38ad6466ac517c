//! Recovery's step for direct writes: making each column that one may have torn agree again.

use std::rc::Rc;

use futures_util::FutureExt;
use futures_util::future::try_join_all;

use super::plan::Claims;
use super::reconcile::{as_claimed, is_claimed, reconcile};
use super::report::Recovery;
use crate::array::error::IoError;
use crate::array::logs::Work;
use crate::array::members::{Fetched, Writes};
use crate::array::parts::{Mode, Parts};
use crate::array::stripes::{Blocks, Cause, Column, Window, Witness, WriteLock, all_roles};
use crate::base::buffer::zeros;
use crate::base::position::{Address, Run};
use crate::base::{BLOCK, BLOCK64, MIB};
use crate::format::page::{Entry, mark};
use crate::raid::{Spans, Stripe, overlapping};

/// A block counts as torn once two readings in a row agree, within this many.
const MOST_READINGS: u32 = 5;

pub struct Resync<'a> {
    pub parts: &'a Parts,
    pub lock: &'a WriteLock,
    pub claims: &'a Claims,
    /// The bands of the batches in the log. No mark says yet who has missed those.
    pub batched: &'a Spans<Address>,
}

impl Resync<'_> {
    /// The bands that are known to be `sound` are left alone, whatever their marks. The `suspect`
    /// ones are looked at as if they had marks.
    pub async fn run(
        &self,
        sound: &Spans<Address>,
        suspect: &Spans<Address>,
        report: &mut Recovery,
    ) -> Result<(), IoError> {
        let (Parts { checksums, logs, .. }, record) =
            (self.parts, self.parts.members.record().clone());
        let marked = Spans::clip(&checksums.map().intents(), &(Address::ZERO..record.end()));
        let claimed: Spans<_> = self.claims.keys().map(|address| address.block()).collect();
        let bands = record.bands(marked.union(suspect).without(sound).union(&claimed).runs());
        let _ticket = logs.begin(Work::Direct, &bands);
        let step = (64 * MIB).next_multiple_of(record.shape.geometry.band());
        let slices = bands.runs().iter().flat_map(|run| run.slices(step));
        for window in slices.flat_map(|slice| Window::over(&record, &slice)) {
            self.mend(window, report).await?;
        }
        Ok(())
    }

    async fn mend(&self, window: Window, report: &mut Recovery) -> Result<(), IoError> {
        let Parts { members, checksums, .. } = self.parts;
        let wanted = |column: &Column| !column.is_empty() || is_claimed(column, self.claims);
        let entries = checksums.entries_to_change(window.addresses().runs()).await?;
        let reads = window.reads(&entries, all_roles, wanted);
        let fetched = window.fetch(members, checksums, &reads).await;
        // Only read if some column asks for it.
        let again = window.fetch(members, checksums, &reads).map(Rc::new).shared();
        let missing = |stripe: &Stripe| {
            let roles = all_roles(stripe).into_iter();
            roles.filter(|&role| !members.health().can_read(stripe.places[role].slot)).collect()
        };
        let witness = Witness::new(members, !members.record().checksums);
        let returned = witness.fetch_returning(&window.reads(&entries, missing, wanted)).await;
        let (mut writes, olds) = (Writes::new(), window.columns(&entries).filter(wanted));
        let decide = async |old| {
            let decision = self.decide(&old, (&fetched, again.clone()), &returned).await?;
            Ok::<_, IoError>((old, decision))
        };
        for (old, (column, raw, data)) in try_join_all(olds.map(decide)).await? {
            let mut corrections: Vec<_> = column.corrections(&raw, &data).collect();
            corrections.retain(|(role, _)| members.health().can_read(column.place(*role).slot));
            report.corrected_blocks += corrections.len() as u64;
            if self.parts.mode == Mode::Writable {
                // What reads back right may lie in a cache that will not write it out, and a rebuild
                // that is past this column will not come back to it.
                corrections = column.contents(&data).collect();
            }
            writes.extend(corrections.into_iter().map(|(role, it)| (column.place(role), it)));
            let changed = column
                .addresses()
                .zip(&column.entries)
                .zip(&old.entries)
                .filter(|((_, new), old)| new != old);
            for ((address, &entry), _) in changed {
                let stored = if entry.is_stored() { checksums.entry_for(entry.0) } else { entry };
                checksums.set(&entries, address, stored);
                if entry == Entry::LOST {
                    report.lost_blocks += 1;
                    checksums.note_damage(address);
                }
            }
            report.checked_bytes += BLOCK64 * old.entries.len() as u64;
        }
        // The crash may have left new entries on one copy of a page only.
        checksums.rewrite(&entries);
        members.write(writes).await
    }

    /// What a column's entries are from now on, what its members hold, and what its data is.
    async fn decide<'a>(
        &self,
        old: &Column<'a>,
        (fetched, again): (&Fetched, impl Future<Output = Rc<Fetched>>),
        returned: &Fetched,
    ) -> Result<(Column<'a>, Blocks, Blocks), IoError> {
        let (Parts { members, checksums, .. }, healer) = (self.parts, self.parts.stripes.healer());
        let (claimed, checked) = (is_claimed(old, self.claims), members.record().checksums);
        // A member that has come back was there for any direct write over data, since a degraded
        // array takes none. It is as good as the others, unless it has missed later work.
        // What it holds of a write into holes counts only if it matches the record.
        let missed = |it: Address| {
            checksums.map().any(&it.block(), mark::AWAY)
                || !overlapping(self.batched.runs(), &it.block()).is_empty()
        };
        // Once a journal is lost, a claim need not be the latest work, and only checksums can tell.
        let is_latest = checked || !members.record().journal_is_lost();
        let current = (claimed && is_latest) || !old.addresses().any(missed);
        let with_returned = |raw: &Blocks, latest: &Fetched| match current || checked {
            true => old.filled(&old.filled(raw, latest), returned),
            false => raw.clone(),
        };
        let reconciled = |raw: &Blocks, latest: &Fetched| {
            let seen = with_returned(raw, latest);
            let all_there = if current { &seen } else { raw }.iter().all(Option::is_some);
            // Otherwise blocks that match no checksum cannot be put down to the crash.
            let accept_torn = all_there
                && !old.addresses().any(|it| checksums.is_listed(&it.block()))
                && !old.entries.contains(&Entry::UNKNOWN);
            reconcile(old, self.claims, &seen, accept_torn)
        };
        let (raw, new) = (old.raw(fetched), as_claimed(old, self.claims));
        let (column, data) = reconciled(&raw, returned);
        // No write is undone, and no block taken for torn, for a fault that passes.
        let is_back = |&role: &usize| members.is_catching_up(old.place(role).slot);
        let has_returned = old.roles().any(|role| is_back(&role));
        let is_unread = |role| old.stores(role) && returned.block(old.place(role)).is_none();
        let undone = column.entries != new.entries;
        let unproven = undone || !checked;
        let failed = old.read_failed(&raw, members.health())
            || (undone && has_returned)
            || (!checked && current && old.roles().filter(is_back).any(is_unread))
            || (unproven && old.raw(&*again.await) != raw);
        if data.iter().all(Option::is_some) && !failed {
            return Ok((column, raw, data));
        }
        // A single bad sector that redundancy makes up for is not worth insisting on.
        let sought = if undone && failed { &new } else { &column };
        let (mut earlier, mut readings) = (with_returned(&raw, returned), 1);
        let (mut reading, mut column, mut data) = loop {
            let reading = healer.read_torn(self.lock, sought).await?;
            let (mut column, mut data) = reconciled(&reading.raw, &reading.returned);
            let is_unconfirmed = |&role: &usize| {
                ![old.entries[role], new.entries[role]].contains(&column.entries[role])
                    && earlier[role] != data[role]
            };
            let unconfirmed: Vec<usize> = (0..data.len()).filter(is_unconfirmed).collect();
            (earlier, readings) = (with_returned(&reading.raw, &reading.returned), readings + 1);
            if unconfirmed.is_empty() || readings == MOST_READINGS {
                for role in unconfirmed {
                    (column.entries[role], data[role]) = (old.entries[role], None);
                }
                break (reading, column, data);
            }
        };
        let raw = reading.raw.clone();
        reading.solution.data = data.clone();
        let unknown: Vec<usize> = reading.solution.unknown().collect();
        let is_torn = |&role: &usize| raw[role].is_some() && old.entries[role] != Entry::UNKNOWN;
        if checked && !claimed && !unknown.iter().any(is_torn) {
            // Nothing shows that it was being written, so it can wait for its faults to pass.
            unknown.iter().for_each(|&role| checksums.note_damage(old.address(role)));
            return Ok((column, raw, data));
        }
        let losses = healer.give_up(&column, &reading, unknown.iter().copied(), Cause::Recovery);
        for (role, loss) in unknown.into_iter().zip(losses) {
            (column.entries[role], data[role]) = (loss.entry(), Some(zeros(BLOCK)));
        }
        Ok((column, raw, data))
    }
}
