//! The formats that have names, and how a table shows which of them it is in.

use super::columns::Columns;
use super::operation::Codes;
use super::values::is_digits;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    #[value(alias = "iolog")]
    Fio,
    #[value(alias = "blktrace")]
    Blkparse,
    Biosnoop,
    Csv,
    Msr,
    Spc,
    Alibaba,
    Tencent,
    Cloudphysics,
    Systor,
    Fiu,
    Disksim,
    Mqsim,
}

impl Format {
    /// The columns as they are published, for a table that has fixed ones.
    pub(super) fn columns(self) -> Option<Columns> {
        let roles = match self {
            Self::Fio | Self::Blkparse | Self::Csv => return None,
            Self::Biosnoop => "time:s,name,-,device,op,offset:sectors,size,latency:ms",
            Self::Msr => "time:100ns,device,device,op,offset,size,latency:100ns",
            Self::Spc => "device,offset:sectors,size,op,time:s",
            Self::Alibaba => "device,op,offset,size,time:us",
            Self::Tencent => "time,offset:sectors,size:sectors,op:read=0:write=1,device",
            Self::Cloudphysics => "-,time,op:scsi,size,offset:sectors",
            Self::Systor => "time:s,latency:s,op,device,offset,size",
            Self::Fiu => "time:ns,-,name,offset:sectors,size:sectors,op,device,device,-",
            Self::Disksim => "time:ms,device,offset:sectors,size:sectors,op:flags",
            Self::Mqsim => "time:ns,device,offset:sectors,size:sectors,op:read=1:write=0",
        };
        Some(roles.parse().expect("the formats are tested"))
    }

    /// The collection whose units a header implies. `has` looks for a column by its name.
    pub(super) fn of_header(has: impl Fn(&str) -> bool) -> Option<Self> {
        let marks = [
            (Self::Msr, ["hostname", "disknumber"]),
            (Self::Tencent, ["iotype", "volumeid"]),
            (Self::Cloudphysics, ["version", "lbn"]),
        ];
        marks.into_iter().find(|(_, names)| names.iter().all(|name| has(name))).map(|it| it.0)
    }

    /// The format of a row without a header. DiskSim's and MQSim's look alike, and mean different
    /// times, so neither is guessed. `spaced` says that only spaces part the cells.
    pub(super) fn of_row(cells: &[String], spaced: bool) -> Option<Self> {
        let cells: Vec<&str> = cells.iter().map(String::as_str).collect();
        let is_number = |cell: &str| cell.starts_with(|c: char| c.is_ascii_digit());
        let is_operation = |cell| Codes::None.read(cell).is_ok();
        let is_date = |cell: &str, digits| is_digits(cell) && cell.len() == digits;
        match cells[..] {
            _ if cells.iter().filter(|cell| is_number(cell)).count() < 4 => None,
            [_, _, _, .., _, _, "r" | "w", _, _, digest] if digest.len() >= 32 => Some(Self::Fiu),
            [_, host, _, op, _, _, ..]
                if is_operation(op) && (op.len() > 1 || !is_number(host)) =>
            {
                Some(Self::Msr)
            }
            [_, _, _, op, _, ..] if is_operation(op) => Some(Self::Spc),
            [_, "r" | "w", _, _, time] if is_date(time, 16) => Some(Self::Alibaba),
            _ if spaced => None,
            [time, _, _, "0" | "1", _] if is_date(time, 10) => Some(Self::Tencent),
            ["1" | "2", _, op, _, _] if op.len() == 2 && Codes::Scsi.action(op).is_some() => {
                Some(Self::Cloudphysics)
            }
            _ => None,
        }
    }
}
