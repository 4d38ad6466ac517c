//! Making a new array. Only the superblocks and the map are written.

use std::rc::Rc;

use futures_util::future::join_all;
use uuid::Uuid;

use super::checksums::Checksums;
use super::error::{Error, refuse};
use super::members::Members;
use super::members::probe::{check_distinct, check_journal, check_vacant, wipe};
use super::settings::Settings;
use crate::base::units::{format_size, size_argument};
use crate::base::{BLOCK, BLOCK64, MIB};
use crate::format::{
    Areas, ArrayRecord, Extras, LogStart, MAX_JOURNALS, MAX_NAME, Role, Shape, TableArea, nonce,
};
use crate::member::Member;
use crate::raid::Geometry;

#[derive(Clone, Debug)]
pub struct CreateOptions {
    pub name: String,
    pub geometry: Geometry,
    pub checksums: bool,
    /// Overwrite devices that hold data.
    pub force: bool,
    /// Export less than fits, which leaves room to drop members later.
    pub size: Option<u64>,
    /// The log area on each member, in bytes.
    pub log_size: Option<u64>,
}

impl CreateOptions {
    pub fn new(name: impl Into<String>, geometry: Geometry) -> Self {
        Self {
            name: name.into(),
            geometry,
            checksums: true,
            force: false,
            size: None,
            log_size: None,
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Created {
    pub uuid: Uuid,
    pub size: u64,
    pub data_offset: u64,
}

/// The size that an array would export on members of `member_size` bytes.
pub fn check_create(member_size: u64, options: &CreateOptions) -> Result<u64, Error> {
    lay_out("each member", member_size, options).map(|(_, size)| size)
}

fn lay_out(
    smallest: &str,
    member_size: u64,
    options: &CreateOptions,
) -> Result<(Areas, u64), Error> {
    let CreateOptions { name, geometry, .. } = options;
    if name.is_empty() || name.len() > MAX_NAME || name.chars().any(char::is_control) {
        return refuse(
            format!("{name:?} cannot name an array"),
            format!("use 1 to {MAX_NAME} bytes, without control characters"),
        );
    }
    geometry
        .check(BLOCK64)
        .or_else(|error| refuse(error.to_string(), "choose another stripe unit"))?;
    let divide = |size: u64| {
        let areas = Areas::divide(size, options.log_size)?;
        Some((areas, geometry.capacity(areas.depth()))).filter(|(_, capacity)| *capacity > 0)
    };
    let Some((areas, capacity)) = divide(member_size) else {
        let mut sizes = std::iter::successors(Some(8 * MIB), |size| {
            size.checked_add((size / 64).next_multiple_of(MIB))
        });
        let enough = sizes.find(|&size| divide(size).is_some());
        let help = enough.map_or("use a smaller log".into(), |size| {
            format!("use members of at least {}", size_argument(size))
        });
        return refuse(
            format!("{smallest} is too small, at {}, for {geometry}", format_size(member_size)),
            help,
        );
    };
    match options.size.map(|size| size / BLOCK64 * BLOCK64) {
        Some(size) if size == 0 || size > capacity => refuse(
            format!("a size of {size} bytes does not fit"),
            format!("ask for {BLOCK64} to {capacity} bytes"),
        ),
        size => Ok((areas, size.unwrap_or(capacity))),
    }
}

pub async fn create(
    members: Vec<Rc<dyn Member>>,
    journals: Vec<Rc<dyn Member>>,
    options: &CreateOptions,
) -> Result<Created, Error> {
    let geometry = options.geometry;
    let smallest = members.iter().map(|member| member.info()).min_by_key(|info| info.size);
    let Some(smallest) = smallest.filter(|_| members.len() == geometry.members()) else {
        return refuse(
            format!("{} members were given for {geometry}", members.len()),
            "give one for each slot",
        );
    };
    if journals.len() > MAX_JOURNALS {
        return refuse(
            format!("{} journal devices were given", journals.len()),
            "give one, or two to mirror it",
        );
    }
    let (areas, size) = lay_out(&smallest.path, smallest.size, options)?;
    journals.iter().try_for_each(|journal| check_journal(&**journal))?;
    let roles = geometry.slots().map(Role::Member).chain((0..).map(Role::Journal));
    let devices: Vec<_> = members.iter().chain(&journals).cloned().collect();
    join_all(devices.iter().map(|device| check_vacant(device, options.force)))
        .await
        .into_iter()
        .collect::<Result<(), _>>()?;
    check_distinct(&devices).await?;

    join_all(devices.iter().map(|device| wipe(&**device)))
        .await
        .into_iter()
        .collect::<Result<(), _>>()?;
    let record = ArrayRecord {
        uuid: Uuid::new_v4(),
        name: options.name.clone(),
        generation: 0,
        floor: 0,
        written_at: 0,
        clean: true,
        size,
        block_size: BLOCK as u32,
        checksums: options.checksums,
        areas,
        // The slack goes before the data, where adding members needs it.
        shape: Shape { geometry, offset: areas.arena().start + areas.slack },
        placement: geometry,
        table: TableArea::new(areas.table_offsets()[0], size, nonce()),
        stripe_log: LogStart::default(),
        data_log: LogStart::default(),
        journal_blocks: journals
            .iter()
            .filter_map(|it| Areas::journal_blocks(it.info().size))
            .min(),
        roster: Vec::new(),
        departed: Vec::new(),
        damaged: Vec::new(),
        jobs_started: 0,
        rebuild: None,
        reshape: None,
        scrub: None,
        extras: Extras { table_confirmed: true, ..Extras::default() },
    };
    let created = Created { uuid: record.uuid, size, data_offset: record.shape.offset };
    let settings = Settings::default();
    let members =
        Members::blank(record, devices.into_iter().zip(roles).collect(), settings.member_timeout);
    let checksums = Checksums::new(&members, settings.table_cache);
    checksums.rewrite_map();
    let written = members.unless_stuck(async {
        checksums.store_map().await?;
        members.commit().await?;
        members.commit().await
    });
    let written = written.await;
    let failed = members.expelled().into_iter().map(|(_, path)| path).chain(members.down()).next();
    members.close();
    match failed {
        Some(failed) => refuse(
            format!("cannot write to {failed}"),
            "replace it, and create the array again with --force",
        ),
        None => Ok(written.map(|()| created)?),
    }
}
