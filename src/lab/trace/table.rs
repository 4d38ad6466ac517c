//! Traces in rows of cells: MSR Cambridge, SPC, and CSV with a header.

use csv_core::{ReadRecordResult, Reader, ReaderBuilder};

use super::columns::Columns;
use super::entry::Entry;
use super::lines::{LONGEST_LINE, Lines, is_comment};
use super::values;

const MAX_CELLS: usize = 1024;

pub struct Table {
    splitter: Splitter,
    columns: Columns,
    /// Files that were joined repeat it.
    header: Option<Vec<String>>,
    /// Cells in a row, which shows when a decimal comma has split one.
    width: usize,
}

/// What a line before the first request turns out to be.
pub enum Line {
    Header(Box<Table>),
    Row(Box<Table>),
    BadHeader(String),
    /// Data, but in no known order.
    Numbers,
    Title,
}

pub fn recognize(line: &str) -> Line {
    let mut verdict = Line::Title;
    for delimiter in *b"\t;|, " {
        let mut splitter = Splitter::new(delimiter);
        let Some(cells) = splitter.split(line) else { continue };
        let is_number = |cell: &String| cell.starts_with(|c: char| c.is_ascii_digit());
        let numbers = cells.iter().filter(|cell| is_number(cell)).count();
        let is_row = !is_comment(line)
            && cells.len() >= 5
            && numbers >= 4
            && values::action(&cells[3]).is_ok();
        let width = filled_width(&cells);
        if is_row {
            let is_msr = width >= 6 && (cells[3].len() > 1 || !is_number(&cells[1]));
            let columns = if is_msr { Columns::msr() } else { Columns::spc() };
            // An SPC row may carry any further cells.
            let width = if is_msr { 7 } else { MAX_CELLS };
            return Line::Row(Box::new(Table { splitter, columns, header: None, width }));
        }
        match Columns::named(&cells) {
            Some(Ok(columns)) => {
                let width = cells.len();
                return Line::Header(Box::new(Table {
                    splitter,
                    columns,
                    header: Some(cells),
                    width,
                }));
            }
            Some(Err(why)) if delimiter != b' ' => verdict = Line::BadHeader(why),
            _ => {
                // A title may hold a date, which spaces cut into numbers.
                let fewest = if delimiter == b' ' { 4 } else { 2 };
                let counts = cells.iter().filter(|cell| cell.parse::<f64>().is_ok()).count();
                if counts >= fewest && 3 * counts >= width && !is_comment(line) {
                    verdict = Line::Numbers;
                }
            }
        }
    }
    verdict
}

fn filled_width(cells: &[String]) -> usize {
    cells.iter().rposition(|cell| !cell.is_empty()).map_or(0, |last| last + 1)
}

impl Table {
    /// Takes further lines if a quoted cell runs on.
    pub fn parse(&mut self, mut line: String, lines: &mut Lines) -> Result<Option<Entry>, String> {
        if is_comment(&line) {
            return Ok(None);
        }
        let cells = loop {
            if let Some(cells) = self.splitter.split(&line) {
                break cells;
            }
            match lines.next() {
                Ok(Some((_, more))) if line.len() + more.len() < LONGEST_LINE => line += &more,
                _ => return Err("a quotation mark is never closed".into()),
            }
        };
        match filled_width(&cells) {
            0 => Ok(None),
            _ if self.header.as_ref() == Some(&cells) => Ok(None),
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
