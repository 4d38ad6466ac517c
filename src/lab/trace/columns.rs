//! Which cell of a row holds what, and in which unit.

use std::str::FromStr;

use super::entry::{Entry, Parsed};
use super::operation::Codes;
use super::values::{self, BYTE_UNITS, SECOND, TIME_UNITS, unit_named};
use crate::base::units::{parse_duration, parse_size};

/// A column's position, and its unit in bytes or nanoseconds.
pub type Column<Unit> = (usize, Unit);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Columns {
    pub(super) action: Column<Codes>,
    pub(super) offset: Column<u64>,
    pub(super) length: Column<u64>,
    /// A unit that is not given comes from the first value.
    pub(super) time: Option<Column<Option<i128>>>,
    pub(super) latency: Option<Column<i128>>,
    pub(super) device: Vec<usize>,
    /// A process's name, which may hold the spaces that otherwise part cells.
    pub(super) name: Option<usize>,
    pub(super) count: usize,
}

fn byte_unit(unit: Option<&str>) -> Result<u64, String> {
    let Some(unit) = unit else { return Ok(1) };
    let bytes = unit_named(unit, &BYTE_UNITS).or_else(|| parse_size(unit).ok());
    bytes.filter(|&bytes| bytes > 0).ok_or_else(|| {
        format!("{unit:?} is not a unit of size: write bytes, sectors, or a size such as 4K")
    })
}

fn time_unit(unit: &str) -> Result<i128, String> {
    let duration = || Some(parse_duration(unit).ok()?.as_nanos() as i128);
    unit_named(unit, &TIME_UNITS).or_else(duration).filter(|&unit| unit > 0).ok_or_else(|| {
        format!("{unit:?} is not a unit of time: write s, ms, us, ns, or a time such as 100ns")
    })
}

fn codes(text: Option<&str>) -> Result<Codes, String> {
    let Some(text) = text else { return Ok(Codes::None) };
    let code = |name| text.split(':').find_map(|part| part.trim().strip_prefix(name));
    match (text, code("read="), code("write=")) {
        ("scsi", ..) => Ok(Codes::Scsi),
        ("flags", ..) => Ok(Codes::Flags),
        (_, Some(read), Some(write)) if read != write && text.split(':').count() == 2 => {
            Ok(Codes::Pair { read: read.into(), write: write.into() })
        }
        _ => Err(format!("{text:?} names no codes: write op:read=0:write=1, op:scsi or op:flags")),
    }
}

/// Reads each column's role in turn, as in `time:ms,-,op,offset:sectors,size`.
impl FromStr for Columns {
    type Err = String;
    fn from_str(text: &str) -> Result<Self, String> {
        const ROLES: [&str; 7] = ["op", "offset", "size", "time", "latency", "device", "name"];
        let text = text.to_lowercase();
        let mut columns: Vec<(&str, Option<&str>)> = Vec::new();
        for column in text.split(',').map(str::trim) {
            let parts = column.split_once(':').map(|(role, unit)| (role.trim(), Some(unit.trim())));
            let (role, unit) = parts.unwrap_or((column, None));
            let repeats = matches!(role, "device" | "-" | "");
            if !repeats && !ROLES.contains(&role) {
                return Err(format!("{role:?} is not one of {}, or - to skip", ROLES.join(", ")));
            }
            if !repeats && columns.iter().any(|earlier| earlier.0 == role) {
                return Err(format!("two columns are named {role}"));
            }
            columns.push((role, unit));
        }
        let find = |role| columns.iter().position(|it| it.0 == role).map(|at| (at, columns[at].1));
        let need = |role| find(role).ok_or_else(|| format!("no column is named {role}"));
        let timed = |role| {
            let unit =
                |(at, unit): Column<Option<&str>>| Ok((at, unit.map(time_unit).transpose()?));
            find(role).map(unit).transpose() as Result<_, String>
        };
        let (action, offset, length) = (need("op")?, need("offset")?, need("size")?);
        Ok(Self {
            action: (action.0, codes(action.1)?),
            offset: (offset.0, byte_unit(offset.1)?),
            length: (length.0, byte_unit(length.1)?),
            time: timed("time")?,
            latency: timed("latency")?.map(|(at, unit)| (at, unit.unwrap_or(SECOND))),
            device: (0..columns.len()).filter(|&at| columns[at].0 == "device").collect(),
            name: find("name").map(|(at, _)| at),
            count: columns.len(),
        })
    }
}

impl Columns {
    /// Makes cells of a line's words: a name may be several words, or a cell after it blank.
    pub(super) fn regroup(&self, words: &mut Vec<String>) {
        let Some(after) = self.name.map(|at| at + 1) else { return };
        match words.len().checked_sub(self.count) {
            Some(extra) => drop(words.drain(after..after + extra)),
            None if words.len() + 1 == self.count && after < self.count => {
                words.insert(after, String::new());
            }
            None => {}
        }
    }

    /// `decimal_comma` says that a comma in a time starts its fraction.
    pub(super) fn parse(
        &mut self,
        cells: &[String],
        decimal_comma: bool,
    ) -> Result<Parsed, String> {
        let filled = |at: usize| cells.get(at).map(String::as_str).filter(|cell| !cell.is_empty());
        let cell = |what: &str, at: usize| {
            filled(at).ok_or_else(|| format!("the {what} is missing from column {}", at + 1))
        };
        let bytes = |what, (at, unit)| move || values::bytes(what, cell(what, at)?, unit);
        let Some(operation) = self.action.1.read(cell("operation", self.action.0)?)? else {
            return Ok(Parsed::Nothing);
        };
        let request =
            operation.request(bytes("size", self.length), bytes("offset", self.offset))?;
        let Some((request, flush_first)) = request else { return Ok(Parsed::Nothing) };
        let nanoseconds = |what, text, unit| {
            if !decimal_comma {
                values::check_comma(what, text, unit)?;
            }
            values::time(what, text, unit)
        };
        let time = self.time.as_mut().map(|(at, unit)| {
            let text = cell("time", *at)?;
            let likely = unit.unwrap_or_else(|| values::unit_of(text));
            nanoseconds("time", text, likely).inspect(|_| *unit = Some(likely))
        });
        let latency =
            self.latency.and_then(|(at, unit)| Some(nanoseconds("latency", filled(at)?, unit)));
        let device: Vec<&str> = self.device.iter().filter_map(|&at| filled(at)).collect();
        let (time, latency) = (time.transpose()?, latency.transpose()?);
        Ok(Parsed::Request(Entry { request, flush_first, device: device.join(" "), time, latency }))
    }
}
