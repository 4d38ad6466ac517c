//! A trace's file, what the user says of its form, and what was amiss in it.

use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use super::columns::Columns;
use super::format::Format;
use crate::base::complaint::Complaint;

/// At most one line in this many may be bad.
const BAD_SHARE: u64 = 20;
/// Before the end of the file, it takes this many bad lines to refuse it.
const BAD_LINES: u64 = 100;

#[derive(Clone, Debug, Default)]
pub enum Form {
    #[default]
    Detect,
    Named(Format),
    Columns(Box<Columns>),
}

#[derive(Clone, Debug)]
pub struct Source {
    pub path: PathBuf,
    pub form: Form,
    /// Of the longest reading so far. A pipe cannot be read once more just to find them.
    flaws: Arc<Mutex<Flaws>>,
}

/// Counts of what has been read.
#[derive(Clone, Debug, Default)]
pub struct Flaws {
    pub requests: u64,
    /// Reads and writes of less than a sector.
    pub short: u64,
    /// Requests that are much older than the one before.
    pub unsorted: u64,
    /// Requests under a header that names no column of times.
    pub untimed: u64,
    skipped: u64,
    first_skipped: String,
}

impl Flaws {
    pub fn skip(&mut self, line: u64, why: &str) {
        if self.skipped == 0 {
            self.first_skipped = format!("line {line}: {why}");
        }
        self.skipped += 1;
    }

    /// Why the file is refused, if it has too many bad lines.
    pub fn refusal(&self, at_end: bool) -> Option<String> {
        let many = self.skipped * BAD_SHARE > self.lines() && (at_end || self.skipped >= BAD_LINES);
        many.then(|| match self.skipped {
            1 => self.first_skipped.clone(),
            bad => format!("{bad} of {} lines are bad, from {}", self.lines(), self.first_skipped),
        })
    }

    fn lines(&self) -> u64 {
        self.requests + self.skipped
    }
}

impl Source {
    pub fn new(path: PathBuf, form: Form) -> Self {
        Self { path, form, flaws: Arc::default() }
    }

    pub(super) fn report(&self, flaws: Flaws) {
        let mut kept = self.flaws.lock().expect("no holder panics");
        if flaws.lines() > kept.lines() {
            *kept = flaws;
        }
    }

    /// What the user should know, once the trace has been read.
    pub fn warnings(&self) -> Vec<String> {
        let flaws = self.flaws.lock().expect("no holder panics");
        let Flaws { requests, short, unsorted, untimed, skipped, .. } = *flaws;
        let (lines, first) = (flaws.lines(), Complaint::of(&flaws.first_skipped).what);
        let sectors = "if its sizes count sectors, say so in --trace-columns, as size:sectors";
        let sort = "they follow the line before at once, so sort it by time";
        let name = "if it has one, call it time, or name it in --trace-columns";
        let warnings = [
            (untimed, format!("no column of times was found, so it has no pace: {name}")),
            (skipped, format!("skipped {skipped} of {lines} lines, first {first}")),
            (short, format!("{short} of {requests} requests are shorter than a sector: {sectors}")),
            (unsorted, format!("{unsorted} of {requests} requests go back in time: {sort}")),
        ];
        let due = warnings.into_iter().filter(|(count, _)| *count > 0);
        due.map(|(_, warning)| format!("{}: {warning}", self.path.display())).collect()
    }
}
