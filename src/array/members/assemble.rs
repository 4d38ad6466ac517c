//! Deciding from superblocks who belongs to an array, and who is stale, diverged or foreign.
//! Nothing here does I/O.

use std::time::{Duration, SystemTime};

use uuid::Uuid;

use super::probe::{FirstSector, Found, Probed};
use crate::array::error::{Error, refuse};
use crate::format::superblock::{DecodeError, Superblock};
use crate::format::{Areas, ArrayRecord, Device, HEAD, MAX_SPARES, Role, Standing};

/// A settle that was cut short may have stored half of a direct write's entries, and only the
/// journal said where.
const STALE_PARITY: &str = "the latest large writes may lack redundancy until a `stripewise scrub`";

pub struct Assembly {
    /// The newest record, with everybody who is absent or stale sent away.
    pub record: ArrayRecord,
    pub serving: Vec<Found>,
    /// To be given a role again by [`readmit`].
    pub returning: Vec<Found>,
    /// Journals that dropped out with the log on them. Their entries in the roster stay as they are
    /// until recovery ends, so that a start that is cut short recalls them again.
    pub recalled: Vec<Found>,
    /// Members whose slots have gone to others.
    pub replaced: Vec<Found>,
    pub warnings: Vec<String>,
}

/// As [`assemble`]. If that finds too few members, `force` adds those that have a superblock at
/// their end alone: somebody may have wiped their start on purpose, and used them since.
pub fn assemble_with_ends(
    probed: Probed,
    ends: Vec<Found>,
    force: bool,
) -> Result<Assembly, Error> {
    let names = ends.iter().map(Found::path).collect::<Vec<_>>().join(", ");
    let (mut devices, mut strangers) = probed.clone();
    strangers.retain(|(path, _)| ends.iter().all(|it| it.path() != path));
    let has_ends = !ends.is_empty();
    devices.extend(ends);
    // A journal is no member, and its loss no reason to write to a device that was wiped.
    let by_members = assemble_forcing(probed.clone(), false, true);
    let (Err(Error::Incomplete { why, .. }), true) = (by_members, has_ends) else {
        return assemble(probed, force);
    };
    let Ok(mut assembly) = assemble((devices, strangers), true) else {
        return assemble(probed, force);
    };
    let risk = "whatever else has been overwritten there reads as errors, or without checksums as wrong data";
    assembly.warnings.push(format!("only the end of {names} has a superblock: {risk}"));
    // The lost superblocks may have been further on, and the table's pages carry their generations.
    assembly.record.generation += 1 << 32;
    if force {
        return Ok(assembly);
    }
    let help =
        format!("pass --force to start from the copy at the end: {}", assembly.warnings.join("; "));
    Err(Error::Incomplete { why, help })
}

pub fn assemble(probed: Probed, force: bool) -> Result<Assembly, Error> {
    assemble_forcing(probed, force, force)
}

fn assemble_forcing(
    (mut devices, strangers): Probed,
    with_stale: bool,
    without_journal: bool,
) -> Result<Assembly, Error> {
    let mut warnings = Vec::new();
    for (path, error) in &strangers {
        if let DecodeError::Newer { .. } = error {
            return refuse(format!("{path} {error}"), "upgrade stripewise");
        }
        warnings.push(format!("{path} {error}, and is left out"));
    }
    let Some(uuid) = majority(&devices) else {
        let why =
            if warnings.is_empty() { "no member was found".into() } else { warnings.join("; ") };
        return Err(Error::Incomplete {
            why,
            help: "check the paths, or make an array with `stripewise create`".into(),
        });
    };
    leave_out_foreign(&mut devices, uuid, &mut warnings)?;
    let newest = newest(&devices).clone();
    let mut record = newest.superblock.array.clone();
    if let Some(other) = devices.iter().find(|device| has_diverged(&record, &device.superblock)) {
        return refuse_diverged(&newest, other);
    }

    devices.retain(|device| {
        let (size, needed) = (device.member.info().size, space_needed(&record, &device.superblock));
        if size < needed {
            warnings.push(format!(
                "{} has {size} bytes where the array needs {needed}, and is left out",
                device.path()
            ));
        }
        size >= needed
    });

    if !record.clean && record.journal_blocks.is_some() && !without_journal {
        await_better_journal(&record, &devices)?;
    }
    for Device { id, role, standing, .. } in record.roster.clone() {
        let device = devices.iter().find(|device| device.superblock.device == id);
        // A device that is relied on may have lost its first sector by accident.
        let is_taken = |device: &Found| match device.first_sector {
            FirstSector::Ours => false,
            FirstSector::Partitioned => true,
            FirstSector::Overwritten => role == Role::Spare || standing != Standing::InSync,
        };
        if device.is_none_or(|it| it.superblock.array.generation < record.floor || is_taken(it)) {
            record.send_away(id);
        }
    }
    if record.clean && record.jobs().next().is_none() && !record.missing().is_empty() {
        record.extras.unchanged_since.get_or_insert(record.generation);
    }
    // An unfinished write may have taken some device past the generation that won.
    record.generation =
        devices.iter().map(|it| it.superblock.array.generation).fold(record.generation, u64::max);
    if !record.survives(record.missing()) {
        trust_stale(&mut record, &devices, with_stale, &mut warnings)?;
    }
    let needs_journal = !record.clean && record.journal_is_lost();
    let recalled = if needs_journal { recall_journal(&record, &mut devices) } else { Vec::new() };
    let reused = recalled.iter().filter(|it| it.is_reused());
    if let Some(journal) = reused.min_by_key(|it| it.first_sector != FirstSector::Partitioned) {
        let (path, is_partitioned) =
            (journal.path(), journal.first_sector == FirstSector::Partitioned);
        let risk = format!("flushed writes that it no longer holds are lost; {STALE_PARITY}");
        if is_partitioned && !without_journal {
            return Err(Error::Incomplete {
                why: format!("the array needs its journal, and {path} has been partitioned"),
                help: format!("pass --force to read what is left on it: {risk}"),
            });
        }
        warnings.push(format!("{path} has been put to another use, and is only read: {risk}"));
    } else if needs_journal && recalled.is_empty() {
        if !without_journal {
            return Err(lost_journal(&record));
        }
        warnings.push(format!(
            "the journal is lost, and with it the writes that were not yet destaged; {STALE_PARITY}"
        ));
    }

    let (serving, returning, replaced) = Default::default();
    let mut assembly = Assembly { record, serving, returning, recalled, replaced, warnings };
    for device in devices {
        let was_filling = own_entry(&device.superblock).is_none_or(|it| {
            it.role == Role::Spare || (it.is_target() && !assembly.record.may_miss(it))
        });
        match assembly.record.device_mut(device.superblock.device) {
            Some(entry) if !entry.is_away() => {
                entry.set_path(device.path());
                assembly.serving.push(device);
            }
            // Whoever forces a start from the superblocks at the ends has been told the risk.
            _ if device.is_reused() && device.bytes.is_some() => {
                let warning =
                    format!("{} has been put to another use, and is left out", device.path());
                assembly.warnings.push(warning);
            }
            None if !was_filling => {
                let warning = format!("{} has been replaced, and is left out", device.path());
                assembly.warnings.push(warning);
                assembly.replaced.push(device);
            }
            _ => assembly.returning.push(device),
        }
    }
    Ok(assembly)
}

/// The device whose record counts. One that has run apart without changing anything gives way to
/// those that it left out.
fn newest(devices: &[Found]) -> &Found {
    let rank = |device: &&Found| rank(&device.superblock);
    let first = devices.iter().max_by_key(rank).expect("the majority has a device");
    let outranks = |other: &&Found| gives_way(&first.superblock, &other.superblock);
    devices.iter().filter(outranks).max_by_key(rank).unwrap_or(first)
}

fn rank(superblock: &Superblock) -> (u64, u64) {
    (superblock.array.floor, superblock.array.generation)
}

fn gives_way(first: &Superblock, other: &Superblock) -> bool {
    has_diverged(&first.array, other)
        && other.array.left_at(first.device).is_some()
        && !has_diverged(&other.array, first)
        && first.array.extras.unchanged_since.is_some()
}

/// Whether a start that is given both devices would be refused because they have diverged.
pub fn are_diverged(one: &Superblock, other: &Superblock) -> bool {
    let (first, other) = if rank(one) < rank(other) { (other, one) } else { (one, other) };
    has_diverged(&first.array, other) && !gives_way(first, other)
}

/// Gives a device of this array an entry again: its own if that is still kept, else a spare's.
pub fn readmit(record: &mut ArrayRecord, found: &Superblock, path: &str) {
    let spares = record.roster.iter().filter(|entry| entry.role == Role::Spare).count();
    // If it has run apart, its superblocks may be ahead of ours and its data behind.
    record.generation = record.generation.max(found.array.generation);
    let holds = found.array.extras.unchanged_since.unwrap_or(found.array.generation);
    let holds = if has_run_apart(record, found) { holds } else { found.array.generation };
    record.welcome(found.device);
    match record.device_mut(found.device) {
        Some(entry) => {
            let current = matches!(entry.standing, Standing::Away { seen, .. } if holds >= seen);
            entry.standing = if current && entry.is_member() {
                Standing::CatchingUp
            } else {
                Standing::Rebuilding
            };
            entry.set_path(path);
        }
        None if spares < MAX_SPARES => {
            record.roster.push(Device::new(found.device, Role::Spare, Standing::InSync, path))
        }
        None => {}
    }
}

pub fn own_entry(superblock: &Superblock) -> Option<&Device> {
    superblock.array.device(superblock.device)
}

/// Whether a device has changed data in a history that `record` is not part of.
pub fn has_diverged(record: &ArrayRecord, found: &Superblock) -> bool {
    let parting = found.array.extras.unchanged_since.zip(record.left_at(found.device));
    has_run_apart(record, found) && parting.is_none_or(|(unchanged, since)| unchanged >= since)
}

/// Whether a device served clients in such a history.
///
/// Every change of roster is written twice before anything relies on it. So a device that ran
/// without the others has a floor past the generation at which they went on without it, and one
/// that only saw an unfinished write has not.
fn has_run_apart(record: &ArrayRecord, found: &Superblock) -> bool {
    let served = own_entry(found)
        .is_some_and(|entry| entry.is_member() && entry.standing == Standing::InSync);
    served
        && match record.left_at(found.device) {
            Some(since) => found.array.floor >= since,
            None => record.device(found.device).is_none(),
        }
}

pub fn space_needed(record: &ArrayRecord, found: &Superblock) -> u64 {
    match (own_entry(found).is_some_and(Device::is_journal), record.journal_blocks) {
        (true, Some(blocks)) => HEAD + blocks * crate::base::BLOCK64,
        (true, None) => Areas::SMALLEST_JOURNAL,
        (false, _) => record.areas.member_size,
    }
}

/// The array that most of the devices belong to, or the first of them on a tie.
fn majority(devices: &[Found]) -> Option<Uuid> {
    let arrays = devices.iter().map(|device| device.superblock.array.uuid);
    arrays.clone().rev().max_by_key(|uuid| arrays.clone().filter(|other| other == uuid).count())
}

fn leave_out_foreign(
    devices: &mut Vec<Found>,
    uuid: Uuid,
    warnings: &mut Vec<String>,
) -> Result<(), Error> {
    let ours = devices
        .iter()
        .find(|it| it.superblock.array.uuid == uuid)
        .map(|it| it.superblock.array.name.clone());
    for (index, device) in devices.iter().enumerate() {
        let (path, array) = (device.path(), &device.superblock.array);
        if array.uuid != uuid {
            let name = ours.as_deref().unwrap_or_default();
            let why = format!(
                "{path} belongs to another array, {:?} ({}), not to {name:?} ({uuid})",
                array.name, array.uuid
            );
            if !own_entry(&device.superblock).is_some_and(Device::is_journal) {
                return refuse(why, "give the members of one array only");
            }
            warnings.push(format!("{why}, and is left out"));
        } else if let Some(twin) =
            devices[..index].iter().find(|it| it.superblock.device == device.superblock.device)
        {
            let why = format!(
                "{} and {path} are the same member: one is a copy of the other",
                twin.path()
            );
            return refuse(why, "leave the copy out");
        }
    }
    devices.retain(|device| device.superblock.array.uuid == uuid);
    Ok(())
}

fn history(device: &Found) -> String {
    let array = &device.superblock.array;
    let paths = |away: bool| {
        let entries =
            array.roster.iter().filter(|entry| entry.is_member() && entry.is_away() == away);
        entries.map(|entry| entry.path.as_str()).collect::<Vec<_>>().join(", ")
    };
    let time = SystemTime::UNIX_EPOCH + Duration::from_secs(array.written_at.min(1 << 36));
    let without = Some(paths(true))
        .filter(|away| !away.is_empty())
        .map_or(String::new(), |away| format!(" without {away}"));
    let (path, time) = (device.path(), humantime::format_rfc3339_seconds(time));
    format!(
        "{path}: generation {}, last written {time}, ran on {}{without}",
        array.generation,
        paths(false)
    )
}

fn refuse_diverged<T>(one: &Found, other: &Found) -> Result<T, Error> {
    refuse(
        format!(
            "the members have diverged: each side has run without the other\n  {}\n  {}",
            history(one),
            history(other)
        ),
        "serve only the side to keep (--read-only lets you look at each first), then \
         `stripewise add --force` the other, which loses what was written to it alone",
    )
}

/// Brings back the members that left last, until the array has enough, if the user insists.
fn trust_stale(
    record: &mut ArrayRecord,
    devices: &[Found],
    force: bool,
    warnings: &mut Vec<String>,
) -> Result<(), Error> {
    let absent = |slot| {
        let known = record.roster.iter().find(|entry| entry.role == Role::Member(slot));
        format!("slot {slot}{}", known.map_or(String::new(), |entry| format!(" ({})", entry.path)))
    };
    let absent: Vec<String> = record.missing().iter().map(absent).collect();
    let mut why = format!(
        "array {:?} ({}) has too few members to start: {} missing or stale",
        record.name,
        record.shape.geometry,
        absent.join(", ")
    );
    for device in devices.iter().filter(|it| own_entry(&it.superblock).is_some_and(Device::is_away))
    {
        why += &format!("; {} was failed, removed or replaced", device.path());
    }
    for device in devices.iter().filter(|it| it.first_sector == FirstSector::Partitioned) {
        why += &format!("; {} has been partitioned, which using it would undo", device.path());
    }
    let (mut forced, mut stale) = (record.clone(), Vec::new());
    let mut candidates: Vec<&Found> = devices.iter().collect();
    candidates.sort_by_key(|device| std::cmp::Reverse(device.superblock.array.generation));
    for device in candidates {
        let missing = forced.missing();
        let helps = |entry: &&mut Device| {
            entry.standing != Standing::Rebuilding
                && entry.role.slot().is_some_and(|slot| missing.contains(slot))
        };
        if !record.survives(missing)
            && let Some(entry) = forced.device_mut(device.superblock.device).filter(helps)
        {
            entry.standing = Standing::InSync;
            forced.welcome(device.superblock.device);
            stale.push(device.path());
        }
    }
    if !forced.survives(forced.missing()) {
        return Err(Error::Incomplete {
            why,
            help: "bring a missing member back; no option can start it without one".into(),
        });
    }
    let harm =
        if record.checksums { "read as errors or as older data" } else { "read as wrong data" };
    let risk = format!("blocks written since {} left may {harm}", stale.join(" and "));
    if !force {
        let help =
            format!("bring a missing member back, or pass --force to use stale ones: {risk}");
        return Err(Error::Incomplete { why, help });
    }
    warnings.push(format!("stale members are in use: {risk}; run `stripewise scrub` to find them"));
    // A stale member's copies of the table are as old as its data.
    (forced.extras.table_confirmed, forced.extras.unchanged_since) = (false, None);
    *record = forced;
    Ok(())
}

/// The journals that are in sync, or else those that left last.
fn latest_journals(record: &ArrayRecord) -> impl Iterator<Item = &Device> {
    let served_until = |entry: &Device| match entry.standing {
        _ if !entry.is_journal() => None,
        Standing::InSync => Some(u64::MAX),
        Standing::Away { since, .. } => Some(since),
        _ => None,
    };
    let last = record.roster.iter().filter_map(served_until).max();
    record.roster.iter().filter(move |it| last.is_some() && served_until(it) == last)
}

/// Refuses to recover from a journal that has been put to another use, while a mirror that was as
/// current is missing and may be whole.
fn await_better_journal(record: &ArrayRecord, devices: &[Found]) -> Result<(), Error> {
    let found = |entry: &Device| devices.iter().find(|it| it.superblock.device == entry.id);
    match latest_journals(record).map(found).collect::<Vec<_>>()[..] {
        [Some(journal), None] | [None, Some(journal)] if journal.is_reused() => {
            Err(Error::Incomplete {
                why: format!(
                    "the array needs its journal: {} has been put to another use, and its mirror is missing",
                    journal.path()
                ),
                help: "bring the mirror back, or pass --force to lose any flushed writes that only it holds".into(),
            })
        }
        _ => Ok(()),
    }
}

/// Takes out the journal that left last, if it is here. The log has not moved since, so it still
/// holds all that was acknowledged and not destaged.
fn recall_journal(record: &ArrayRecord, devices: &mut Vec<Found>) -> Vec<Found> {
    // Of two that left in one generation, the first may have missed an unrecorded frame, but
    // nothing is acknowledged while a departure is unrecorded.
    let left_last = |Found { superblock: found, .. }: &mut Found| {
        latest_journals(record).filter(|it| it.id == found.device).any(|it| {
            matches!(it.standing, Standing::Away { seen, .. } if found.array.generation >= seen)
        })
    };
    devices.extract_if(.., left_last).collect()
}

fn lost_journal(record: &ArrayRecord) -> Error {
    let journals =
        record.roster.iter().filter(|entry| entry.is_journal()).map(|entry| entry.path.as_str());
    let journals = journals.collect::<Vec<_>>().join(", ");
    Error::Incomplete {
        why: format!(
            "array {:?} was not stopped cleanly, and its journal ({journals}) is missing or stale",
            record.name
        ),
        help: format!(
            "give the journal device too, or pass --force to lose the writes that it holds, flushed ones included; {STALE_PARITY}"
        ),
    }
}
