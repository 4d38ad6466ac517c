//! Traces in rows of cells: the public collections, biosnoop, and CSV with a header.

use csv_core::{ReadRecordResult, Reader, ReaderBuilder};

use super::columns::Columns;
use super::entry::Parsed;
use super::format::Format;
use super::header;
use super::lines::{LONGEST_LINE, Lines, is_comment};
use super::source::Form;

const MAX_CELLS: usize = 1024;

pub struct Table {
    splitter: Splitter,
    columns: Columns,
    /// Files that were joined repeat it.
    header: Option<Vec<String>>,
    /// The most cells in a row, which shows when a decimal comma has split one.
    width: usize,
}

/// What a line before the first request turns out to be.
pub enum Line {
    Header(Box<Table>),
    Row(Box<Table>),
    BadHeader(String),
    /// Data, and why it does not fit the form that was given, if one was.
    Numbers(Option<String>),
    Title,
}

pub fn recognize(line: &str, form: &Form) -> Line {
    let mut verdict = Line::Title;
    for delimiter in *b"\t;|, " {
        let mut splitter = Splitter::new(delimiter);
        let Some(cells) = splitter.split(line) else { continue };
        let (width, spaced) = (filled_width(&cells), delimiter == b' ');
        if width == 0 {
            return Line::Title;
        }
        let (format, named) = match form {
            Form::Detect => {
                (Format::of_row(&cells[..width], spaced), header::columns(&cells, None))
            }
            Form::Named(format) => (Some(*format), header::columns(&cells, Some(*format))),
            Form::Columns(_) => (None, None),
        };
        match named {
            Some(Ok(columns)) => {
                let (width, header) = (columns.count, Some(cells));
                return Line::Header(Box::new(Table { splitter, columns, header, width }));
            }
            Some(Err(why)) if !spaced => verdict = Line::BadHeader(why),
            _ if is_comment(line) => continue,
            _ => {}
        }
        // A title may hold a date, which spaces cut into numbers.
        let numbers = cells.iter().filter(|cell| cell.parse::<f64>().is_ok()).count();
        let is_data = numbers >= if spaced { 4 } else { 2 } && 3 * numbers >= width;
        let columns = match form {
            Form::Columns(columns) => Some(*columns.clone()),
            _ => format.and_then(Format::columns),
        };
        let mut misfit = None;
        if let Some(columns) = columns {
            // SPC allows any further cells, and so do the user's own columns.
            let is_open = format.is_none_or(|format| format == Format::Spc);
            let width = if is_open { MAX_CELLS } else { columns.count };
            let mut table = Box::new(Table { splitter, columns, header: None, width });
            match table.row(cells) {
                Err(why) if !matches!(form, Form::Detect) => misfit = Some(why),
                _ => return Line::Row(table),
            }
        }
        if is_data {
            verdict = Line::Numbers(misfit);
        }
    }
    verdict
}

fn filled_width(cells: &[String]) -> usize {
    cells.iter().rposition(|cell| !cell.is_empty()).map_or(0, |last| last + 1)
}

impl Table {
    /// Whether its header has no column that is known to hold times, and others that might.
    pub fn may_hide_times(&self) -> bool {
        let Columns { time, latency, device, name, count, .. } = &self.columns;
        let known = 3 + device.len() + latency.iter().len() + name.iter().len();
        self.header.is_some() && time.is_none() && *count > known
    }

    /// Takes further lines if a quoted cell runs on into them, and they make a good row.
    pub fn parse(&mut self, mut line: String, lines: &mut Lines) -> Result<Parsed, String> {
        if is_comment(&line) {
            return Ok(Parsed::Nothing);
        }
        let mut joined = 0;
        let cells = loop {
            if let Some(cells) = self.splitter.split(&line) {
                break cells;
            }
            match lines.ahead(joined) {
                Some(more) if line.len() + more.len() < LONGEST_LINE => line += more,
                _ => return Err("a quotation mark is never closed".into()),
            }
            joined += 1;
        };
        self.row(cells).inspect(|_| lines.pass(joined))
    }

    fn row(&mut self, mut cells: Vec<String>) -> Result<Parsed, String> {
        if self.header.as_ref() == Some(&cells) {
            return Ok(Parsed::Header);
        }
        if self.splitter.delimiter == b' ' {
            self.columns.regroup(&mut cells);
        }
        match filled_width(&cells) {
            0 => Ok(Parsed::Nothing),
            width if width > self.width => Err(format!(
                "it has {width} cells where {} are expected\n  help: put quotation marks round \
                 a cell that holds the separator",
                self.width
            )),
            _ => self.columns.parse(&cells, self.splitter.delimiter != b','),
        }
    }
}

struct Splitter {
    delimiter: u8,
    /// `None` splits at runs of white space.
    reader: Option<Reader>,
    text: Vec<u8>,
    ends: Vec<usize>,
}

impl Splitter {
    fn new(delimiter: u8) -> Self {
        let reader = (delimiter != b' ').then(|| ReaderBuilder::new().delimiter(delimiter).build());
        Self { delimiter, reader, text: vec![0; 4 * LONGEST_LINE], ends: vec![0; MAX_CELLS] }
    }

    /// The trimmed cells of a line, unless it ends inside quotation marks or has too many.
    fn split(&mut self, line: &str) -> Option<Vec<String>> {
        let Some(reader) = &mut self.reader else {
            return Some(line.split_whitespace().map(Into::into).collect());
        };
        reader.reset();
        let input = [line.as_bytes(), b"\n"].concat();
        let (outcome, _, _, count) = reader.read_record(&input, &mut self.text, &mut self.ends);
        let mut start = 0;
        let cell = |&end: &usize| {
            let cell = String::from_utf8_lossy(&self.text[std::mem::replace(&mut start, end)..end]);
            cell.trim_matches(|c: char| c.is_whitespace() || c == '"' || c == '\'').to_string()
        };
        (outcome == ReadRecordResult::Record).then(|| self.ends[..count].iter().map(cell).collect())
    }
}
