//! Describing devices, and whether the arrays that they belong to would start. Nothing is written.

use std::rc::Rc;

use serde::Serialize;
use uuid::Uuid;

use super::members::probe::{Found, PATIENCE, probe_all, probe_ends};
use super::members::{Assembly, Objection, are_diverged, assemble_with_ends, own_entry};
use crate::format::superblock::{DecodeError, Superblock, VERSION};
use crate::format::{Role, Standing};
use crate::member::Member;
use crate::raid::{Geometry, Layout, Level};

#[derive(Clone, Debug, Serialize)]
pub struct Examination {
    pub members: Vec<MemberReport>,
    /// Each device without a usable superblock, and what is wrong with it.
    pub unreadable: Vec<(String, String)>,
    /// Whether some of those gave errors or no answer, and so could hold anything.
    #[serde(skip)]
    pub is_incomplete: bool,
    pub verdicts: Vec<Verdict>,
}

/// One device, as its own superblock tells it.
#[derive(Clone, Debug, Serialize)]
pub struct MemberReport {
    pub path: String,
    pub name: String,
    pub uuid: Uuid,
    pub member_uuid: Uuid,
    /// `None` for journals and spares.
    pub slot: Option<u8>,
    /// `member`, `journal` or `spare`.
    pub role: &'static str,
    pub level: Level,
    pub layout: Layout,
    pub stripe_unit: u64,
    pub members: usize,
    pub geometry: Geometry,
    pub size: u64,
    pub data_offset: u64,
    /// The bytes of each member that the array uses.
    pub member_size: u64,
    pub checksums: bool,
    /// `active`, `rebuilding`, `catching-up`, or `stale` if another device given has a later say.
    pub state: &'static str,
    pub generation: u64,
    /// Seconds since 1970.
    pub written_at: u64,
    pub clean: bool,
    /// Where an unfinished reshape is going. Until it ends, no one data area holds the array.
    pub reshaping_to: Option<Geometry>,
    pub format_version: u32,
    /// It has been told that it was failed, removed or replaced, or its first sector is overwritten.
    pub dismissed: bool,
    /// Its start has been overwritten, and this is from the superblock at its end.
    pub from_end_copy: bool,
    /// Somebody has put it to another use.
    #[serde(skip)]
    pub reused: bool,
    #[serde(skip)]
    superblock: Superblock,
}

impl MemberReport {
    /// The id of each of the array's devices, and where this one last knew it to be.
    pub fn last_paths(&self) -> impl Iterator<Item = (Uuid, &str)> {
        let array = &self.superblock.array;
        array.roster.iter().chain(&array.extras.lost_spares).map(|it| (it.id, it.path.as_str()))
    }

    /// A start goes by the record of the device that ranks highest.
    pub fn rank(&self) -> (u64, u64) {
        (self.superblock.array.floor, self.generation)
    }

    pub fn has_diverged_from(&self, other: &Self) -> bool {
        are_diverged(&self.superblock, &other.superblock)
    }

    /// Why a start should not take it unasked, going by the array's newest device.
    pub fn objection(&self, newest: &Self) -> Option<Objection> {
        let record = &newest.superblock.array;
        // One that was failed just before a crash may hold the only copy of some writes.
        let is_needed = self.role == "journal" && !record.clean && record.journal_is_lost();
        Objection::to(&self.superblock, self.reused, record)
            .filter(|&it| !(is_needed && it == Objection::Dismissed))
    }
}

#[derive(Clone, Debug, Serialize)]
pub struct Verdict {
    pub name: String,
    pub uuid: Uuid,
    /// Whether these devices start without `--force`.
    pub starts: bool,
    /// Whether every member and journal that was in service at the last run is among them.
    pub complete: bool,
    pub explanation: String,
}

pub async fn examine(members: &[Rc<dyn Member>]) -> Examination {
    let probed = probe_all(members, PATIENCE).await;
    let (ends, (mut devices, strangers)) = (probe_ends(members, &probed).await, probed);
    let is_headless = |device: &Found| ends.iter().any(|it| it.path() == device.path());
    devices.extend(ends.iter().cloned());
    let (mut verdicts, mut stale) = (Vec::<Verdict>::new(), Vec::new());
    for device in &devices {
        let (name, uuid) = (device.superblock.array.name.clone(), device.superblock.array.uuid);
        if verdicts.iter().any(|verdict| verdict.uuid == uuid) {
            continue;
        }
        let own: Vec<Found> =
            devices.iter().filter(|it| it.superblock.array.uuid == uuid).cloned().collect();
        let newest =
            own.iter().map(|it| &it.superblock.array).max_by_key(|it| (it.floor, it.generation));
        let newest = newest.unwrap_or(&device.superblock.array);
        let mut serving =
            newest.roster.iter().filter(|entry| entry.role != Role::Spare && !entry.is_away());
        let (headless, whole): (Vec<_>, Vec<_>) = own.iter().cloned().partition(is_headless);
        let complete = serving.all(|entry| whole.iter().any(|it| it.superblock.device == entry.id));
        let behind = |it: &&Found| {
            newest.left_at(it.superblock.device).is_some()
                || it.superblock.array.generation < newest.floor
        };
        stale.extend(own.iter().filter(behind).map(|it| it.path().to_string()));
        let assembled = assemble_with_ends((whole, Vec::new()), headless, false);
        let explanation = assembled.as_ref().map_or_else(ToString::to_string, describe);
        verdicts.push(Verdict { name, uuid, starts: assembled.is_ok(), complete, explanation });
    }
    Examination {
        members: devices
            .iter()
            .map(|device| MemberReport {
                from_end_copy: is_headless(device),
                ..report(device, stale.iter().any(|it| it == device.path()))
            })
            .collect(),
        is_incomplete: strangers.iter().any(|(_, error)| error.may_pass()),
        unreadable: strangers.into_iter().map(|(path, error)| (path, explain(&error))).collect(),
        verdicts,
    }
}

fn describe(Assembly { record, returning, warnings, .. }: &Assembly) -> String {
    let missing: Vec<String> = record.missing().iter().map(|slot| slot.to_string()).collect();
    let mut lines = vec![match &missing[..] {
        [] => "it starts with every member in sync".into(),
        slots => format!("it starts degraded, without slot {}", slots.join(" and slot ")),
    }];
    lines.extend(
        returning.iter().map(|it| {
            format!("{} is stale, and is brought up to date before it is read", it.path())
        }),
    );
    lines.extend(
        (!record.clean)
            .then(|| "it is running or was not stopped cleanly: a start replays its log".into()),
    );
    lines.extend(
        record.reshape.map(|it| format!("a reshape to {} carries on at the start", it.target)),
    );
    lines.extend(warnings.iter().cloned());
    lines.join("\n  ")
}

fn report(device: &Found, stale: bool) -> MemberReport {
    let array = &device.superblock.array;
    let geometry = array.shape.geometry;
    let (role, standing) = own_entry(&device.superblock)
        .map_or((Role::Spare, Standing::InSync), |it| (it.role, it.standing));
    let (role, slot) = match role {
        Role::Member(slot) => ("member", Some(slot.0)),
        Role::Journal(_) => ("journal", None),
        Role::Spare => ("spare", None),
    };
    MemberReport {
        path: device.path().into(),
        name: array.name.clone(),
        uuid: array.uuid,
        member_uuid: device.superblock.device,
        slot,
        role,
        level: geometry.level(),
        layout: geometry.layout(),
        stripe_unit: geometry.stripe_unit(),
        members: geometry.members(),
        geometry,
        size: array.size,
        data_offset: array.shape.offset,
        member_size: array.areas.member_size,
        checksums: array.checksums,
        state: match standing {
            Standing::InSync if !stale => "active",
            Standing::Rebuilding if !stale => "rebuilding",
            Standing::CatchingUp if !stale => "catching-up",
            _ => "stale",
        },
        generation: array.generation,
        written_at: array.written_at,
        clean: array.clean,
        reshaping_to: array.reshape.map(|reshape| reshape.target),
        format_version: VERSION,
        dismissed: device.is_dismissed(),
        from_end_copy: false,
        reused: device.is_reused(),
        superblock: device.superblock.clone(),
    }
}

fn explain(error: &DecodeError) -> String {
    match error {
        DecodeError::Newer { .. } => format!("{error}\n  help: upgrade stripewise"),
        _ => error.to_string(),
    }
}
