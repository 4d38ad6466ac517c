//! The columns that a table's header names.

use super::columns::{Column, Columns};
use super::format::Format;
use super::values::{BYTE_UNITS, SECOND, TIME_UNITS, unit_named};

/// Names without their separators. The first of each list is the one that errors suggest.
const ACTION: &str = "op operation opcode rw readwrite rwbs direction dir iotype optype type \
                      action command cmd";
const OFFSET: &str = "offset byteoffset iooffset address addr position pos start";
const SECTOR: &str = "lba sector startsector startlba lbn";
const LENGTH: &str = "size length len iosize requestsize bytes nbytes";
const SECTORS: &str = "sectors nsectors nrsectors sectorcount";
const TIME: &str = "time timestamp ts starttime issuetime arrivaltime arrival datetime";
const LATENCY: &str = "latency responsetime response duration lat";
const DEVICE: &str =
    "hostname host disknumber disk device deviceid dev asu lun volume volumeid file filename";

/// The first column that has one of the `names`, and the unit that follows the name if any does.
fn find<Unit: Copy>(
    header: &[String],
    names: &str,
    units: &[(&str, Unit)],
) -> Option<Column<Option<Unit>>> {
    names.split(' ').find_map(|name| {
        header.iter().enumerate().find_map(|(at, cell)| match cell.strip_prefix(name)? {
            "" => Some((at, None)),
            rest => Some((at, Some(unit_named(rest.strip_prefix("in").unwrap_or(rest), units)?))),
        })
    })
}

/// `None` if the cells hardly name any. Units that they leave out are those of the `format`.
pub fn columns(cells: &[String], format: Option<Format>) -> Option<Result<Columns, String>> {
    let squeeze = |cell: &String| cell.replace(|c: char| !c.is_alphanumeric(), "");
    let header: Vec<String> = cells.iter().map(squeeze).collect();
    let plain = |names: &str| find::<()>(&header, names, &[]).map(|(at, _)| at);
    let format = format.or_else(|| Format::of_header(|name| plain(name).is_some()));
    let usual = format.and_then(Format::columns);
    let usual = usual.as_ref();

    let bytes = |names, default| {
        find(&header, names, &BYTE_UNITS).map(|(at, unit)| (at, unit.unwrap_or(default)))
    };
    // Beside a process's name, biosnoop's T is the type. Elsewhere it may be the time.
    let name = plain("comm");
    let action = plain(ACTION).or(name.and(plain("t")));
    let offset = bytes(OFFSET, usual.map_or(1, |it| it.offset.1)).or_else(|| bytes(SECTOR, 512));
    let length = bytes(LENGTH, usual.map_or(1, |it| it.length.1));
    let length = length.or_else(|| plain(SECTORS).map(|at| (at, 512)));
    let (action, offset, length) = match (action, offset, length) {
        (Some(action), Some(offset), Some(length)) => (action, offset, length),
        (None, Some(_), Some(_)) => return Some(Err(missing(ACTION))),
        (Some(_), None, Some(_)) => return Some(Err(missing(OFFSET))),
        (Some(_), Some(_), None) => return Some(Err(missing(LENGTH))),
        _ => return None,
    };
    let time = |names, default: Option<i128>| {
        find(&header, names, &TIME_UNITS).map(|(at, unit)| (at, unit.or(default)))
    };
    let latency = time(LATENCY, usual.and_then(|it| Some(it.latency?.1)));
    Some(Ok(Columns {
        action: (action, usual.map(|it| it.action.1.clone()).unwrap_or_default()),
        offset,
        length,
        time: time(TIME, usual.and_then(|it| it.time?.1)),
        latency: latency.map(|(at, unit)| (at, unit.unwrap_or(SECOND))),
        device: DEVICE.split(' ').filter_map(plain).collect(),
        name,
        count: cells.len(),
    }))
}

fn missing(names: &str) -> String {
    let name = names.split(' ').next().unwrap_or(names);
    format!(
        "the header has no column named {name}\n  help: a trace needs op, offset and size: rename \
         the columns, or name them in --trace-columns"
    )
}
