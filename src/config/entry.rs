//! The values in the file, each of which knows where it stands.

use std::path::Path;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use crate::base::complaint::Complaint;
use crate::base::text::escape;

/// What is wrong, and at which byte of the text.
pub(super) struct Problem {
    pub at: usize,
    pub message: Complaint,
}

pub(super) fn problem<T>(at: usize, message: impl std::fmt::Display) -> Result<T, Problem> {
    Err(Problem { at, message: Complaint::of(message) })
}

/// A value in the file.
pub(super) struct Entry<'a> {
    /// Its key and the tables around it, joined by dots, as the user spelled them.
    pub key: String,
    pub value: &'a Spanned<DeValue<'a>>,
    /// Where relative paths start.
    pub folder: &'a Path,
}

impl Entry<'_> {
    pub fn problem(&self, message: impl std::fmt::Display) -> Problem {
        Problem {
            at: self.at(),
            message: Complaint::of(format!("{}: {message}", escape(&self.key))),
        }
    }

    /// A single value, whether or not it is in quotes.
    pub fn text(&self) -> Result<String, Problem> {
        match self.value.get_ref() {
            DeValue::String(text) if text.contains('\u{fffd}') => {
                Err(self.problem("this text is not UTF-8\n  help: save the file as UTF-8"))
            }
            DeValue::String(text) => Ok(text.to_string()),
            DeValue::Integer(number) => i64::from_str_radix(number.as_str(), number.radix())
                .map(|number| number.to_string())
                .map_err(|_| self.problem("this number is too large")),
            DeValue::Float(number) => Ok(number.as_str().into()),
            DeValue::Boolean(flag) => Ok(flag.to_string()),
            DeValue::Datetime(time) => Ok(time.to_string()),
            DeValue::Array(_) => Err(self.problem("it takes one value, not a list")),
            DeValue::Table(_) => Err(self.problem("it takes a value, not a table")),
        }
    }

    /// The items of a list, or else this value alone.
    pub fn items(&self) -> Vec<Self> {
        let item = |value| Self { key: self.key.clone(), value, folder: self.folder };
        match self.value.get_ref() {
            DeValue::Array(items) => items.iter().map(item).collect(),
            _ => vec![item(self.value)],
        }
    }

    pub fn at(&self) -> usize {
        self.value.span().start
    }
}

/// A table's own entries, in the file's order.
pub(super) fn entries_of<'a>(
    table: &'a DeTable<'a>,
    prefix: &str,
    folder: &'a Path,
) -> Vec<Entry<'a>> {
    let entry = |(key, value)| Entry { key: format!("{prefix}{key}"), value, folder };
    let mut entries: Vec<_> =
        table.iter().map(|(key, value)| entry((key.get_ref(), value))).collect();
    entries.sort_by_key(Entry::at);
    entries
}

pub(super) fn flatten<'a>(entry: Entry<'a>, flat: &mut Vec<Entry<'a>>) {
    match entry.value.get_ref() {
        DeValue::Table(table) => {
            for inner in entries_of(table, &format!("{}.", entry.key), entry.folder) {
                flatten(inner, flat);
            }
        }
        _ => flat.push(entry),
    }
}
