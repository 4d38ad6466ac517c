//! Finds which reader a trace needs, from its first lines.

use anyhow::{Result, anyhow};

use super::blkparse::{self, Blkparse};
use super::entry::Parsed;
use super::fio::Fio;
use super::format::Format;
use super::lines::Lines;
use super::source::{Flaws, Form};
use super::table::{self, Line, Table};

/// Lines of titles and notes that may come before the trace.
const MAX_PREAMBLE: usize = 100;

const HELP: &str = "\n  help: name its format with --trace-format, as DiskSim's and MQSim's need, \
                    or its columns, as in --trace-columns time:ms,op,offset:sectors,size";
const JOB_FILE: &str = "it is an fio job file\n  help: give it to --fio-job";

pub enum Reader {
    Fio(Fio),
    Blkparse(Blkparse),
    Table(Box<Table>),
}

impl Reader {
    /// Passes over titles to the first line that shows the format, and leaves the requests unread.
    pub fn find(lines: &mut Lines, form: &Form, flaws: &mut Flaws) -> Result<Self> {
        let may_be = |format| match form {
            Form::Detect => true,
            Form::Named(named) => *named == format,
            Form::Columns(_) => false,
        };
        let may_be_table = !matches!(form, Form::Named(Format::Fio | Format::Blkparse));
        let (mut near_miss, unknown) =
            (None, format!("this is not a request in a known format{HELP}"));
        for _ in 0..MAX_PREAMBLE {
            let Some((number, line)) = lines.next()? else { break };
            if let Some(fio) = Fio::from_header(&line).filter(|_| may_be(Format::Fio)) {
                return fio.map(Self::Fio).map_err(|why| anyhow!("line {number}: {why}"));
            }
            if may_be(Format::Blkparse) && blkparse::is_event(&line) {
                lines.put_back((number, line));
                return Ok(Self::Blkparse(Blkparse::survey(lines)));
            }
            match if may_be_table { table::recognize(&line, form) } else { Line::Title } {
                Line::Header(table) => return Ok(Self::Table(table)),
                Line::Row(table) => {
                    lines.put_back((number, line));
                    return Ok(Self::Table(table));
                }
                Line::BadHeader(why) => near_miss = Some(format!("line {number}: {why}")),
                // To pass this as a title could drop a request without a word.
                Line::Numbers(why) => flaws.skip(number, why.as_ref().unwrap_or(&unknown)),
                Line::Title if is_job_line(&line) => near_miss = Some(JOB_FILE.into()),
                Line::Title => {}
            }
        }
        let nothing = || match form {
            Form::Detect => format!("it holds no trace{HELP}"),
            _ => "no line has the format or the columns that were named".into(),
        };
        Err(anyhow!(near_miss.or_else(|| flaws.refusal(true)).unwrap_or_else(nothing)))
    }

    pub fn parse(&mut self, line: String, lines: &mut Lines) -> Result<Parsed, String> {
        match self {
            Self::Fio(fio) => fio.parse(&line),
            Self::Blkparse(blkparse) => blkparse.parse(&line),
            Self::Table(table) => table.parse(line, lines),
        }
    }
}

fn is_job_line(line: &str) -> bool {
    let key = line.split('=').next().unwrap_or(line).trim();
    ["[global]", "rw", "readwrite", "ioengine"].contains(&key)
}
