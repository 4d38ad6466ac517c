//! Which cell of a row holds what, and in which unit.

use super::entry::{Entry, FLUSH};
use super::values::{self, MICROSECOND, MILLISECOND, SECOND, TICK};
use crate::base::{KIB, MIB};
use crate::lab::workload::{Action, Request};

/// A column's position, and its unit in bytes or nanoseconds.
type Column<Unit> = (usize, Unit);

pub struct Columns {
    action: usize,
    offset: Column<u64>,
    length: Column<u64>,
    /// A unit that the header does not give comes from the first value.
    time: Option<Column<Option<i128>>>,
    latency: Option<Column<i128>>,
    device: Vec<usize>,
}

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
    "hostname host disknumber disk device deviceid dev asu lun volume file filename";

const BYTE_UNITS: [(&str, u64); 3] =
    [("b byte bytes", 1), ("sector sectors", 512), ("k kb kib", KIB)];
const TIME_UNITS: [(&str, i128); 4] = [
    ("s sec secs seconds", SECOND),
    ("ms msec millis milliseconds", MILLISECOND),
    ("us µs μs usec micros microseconds", MICROSECOND),
    ("ns nsec nanos nanoseconds", 1),
];

/// The first column that has one of the `names`, and the unit that follows the name if any does.
fn find<Unit: Copy>(
    header: &[String],
    names: &str,
    units: &[(&str, Unit)],
) -> Option<Column<Option<Unit>>> {
    names.split(' ').find_map(|name| {
        header.iter().enumerate().find_map(|(at, cell)| match cell.strip_prefix(name)? {
            "" => Some((at, None)),
            rest => {
                let rest = rest.strip_prefix("in").unwrap_or(rest);
                let unit = units.iter().find(|unit| unit.0.split(' ').any(|known| known == rest));
                unit.map(|unit| (at, Some(unit.1)))
            }
        })
    })
}

impl Columns {
    /// Timestamp, Hostname, DiskNumber, Type, Offset, Size, ResponseTime.
    pub fn msr() -> Self {
        Self {
            action: 3,
            offset: (4, 1),
            length: (5, 1),
            time: Some((0, Some(TICK))),
            latency: Some((6, TICK)),
            device: vec![1, 2],
        }
    }

    /// ASU, LBA, Size, Opcode, Timestamp.
    pub fn spc() -> Self {
        Self {
            action: 3,
            offset: (1, 512),
            length: (2, 1),
            time: Some((4, Some(SECOND))),
            latency: None,
            device: vec![0],
        }
    }

    /// The columns that a header names. `None` if it hardly names any.
    pub fn named(cells: &[String]) -> Option<Result<Self, String>> {
        let squeeze = |cell: &String| cell.replace(|c: char| !c.is_alphanumeric(), "");
        let header: Vec<String> = cells.iter().map(squeeze).collect();
        let plain = |names| find::<()>(&header, names, &[]).map(|(at, _)| at);
        let byte_units = [&BYTE_UNITS[..], &[("mb mib", MIB)]].concat();
        let bytes = |names, default| {
            find(&header, names, &byte_units).map(|(at, unit)| (at, unit.unwrap_or(default)))
        };
        let offset = bytes(OFFSET, 1).or_else(|| bytes(SECTOR, 512));
        let length = bytes(LENGTH, 1).or_else(|| plain(SECTORS).map(|at| (at, 512)));
        let (action, offset, length) = match (plain(ACTION), offset, length) {
            (Some(action), Some(offset), Some(length)) => (action, offset, length),
            (None, Some(_), Some(_)) => return Some(Err(missing(ACTION))),
            (Some(_), None, Some(_)) => return Some(Err(missing(OFFSET))),
            (Some(_), Some(_), None) => return Some(Err(missing(LENGTH))),
            _ => return None,
        };
        let msr_unit = plain("disknumber").and(plain("hostname")).map(|_| TICK);
        let time =
            |names| find(&header, names, &TIME_UNITS).map(|(at, unit)| (at, unit.or(msr_unit)));
        Some(Ok(Self {
            action,
            offset,
            length,
            time: time(TIME),
            latency: time(LATENCY).map(|(at, unit)| (at, unit.unwrap_or(SECOND))),
            device: DEVICE.split(' ').filter_map(plain).collect(),
        }))
    }

    /// `decimal_comma` says that a comma in a time starts its fraction.
    pub fn parse(
        &mut self,
        cells: &[String],
        decimal_comma: bool,
    ) -> Result<Option<Entry>, String> {
        let filled = |at: usize| cells.get(at).map(String::as_str).filter(|cell| !cell.is_empty());
        let cell = |what: &str, at: usize| {
            filled(at).ok_or_else(|| format!("the {what} is missing from column {}", at + 1))
        };
        let bytes = |what, (at, unit)| values::bytes(what, cell(what, at)?, unit);
        let request = match values::action(cell("operation", self.action)?)? {
            None => return Ok(None),
            Some(Action::Flush) => FLUSH,
            Some(action) => Request {
                action,
                offset: bytes("offset", self.offset)?,
                length: bytes("size", self.length)?,
            },
        };
        let nanoseconds = |what, text, unit| {
            if !decimal_comma {
                values::check_comma(what, text, unit)?;
            }
            values::time(what, text, unit)
        };
        let time = self.time.as_mut().map(|(at, unit)| {
            let text = cell("time", *at)?;
            nanoseconds("time", text, *unit.get_or_insert_with(|| values::unit_of(text)))
        });
        let latency =
            self.latency.and_then(|(at, unit)| Some(nanoseconds("latency", filled(at)?, unit)));
        let device: Vec<&str> = self.device.iter().filter_map(|&at| filled(at)).collect();
        let (time, latency) = (time.transpose()?, latency.transpose()?);
        Ok(Some(Entry { request, device: device.join(" "), time, latency }))
    }
}

fn missing(names: &str) -> String {
    let name = names.split(' ').next().unwrap_or(names);
    format!("the header has no column named {name}\n  help: a trace needs op, offset and size")
}
