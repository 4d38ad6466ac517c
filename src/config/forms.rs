//! The forms that values take: how each is read, however it is spelled, and written back.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use clap::ValueEnum;
use toml::Value;

use super::entry::{Entry, Problem};
use super::paths::resolve;
use super::{Listen, LogFormat};
use crate::base::MIB;
use crate::base::text::{not_among, parse_flag};
use crate::base::units::{
    format_duration, format_size, parse_duration, parse_size, parse_speed, size_argument,
};
use crate::model::disk::Disk;
use crate::nbd::{Address, Uri};

pub(super) trait Form<T> {
    fn read(&self, entry: &Entry) -> Result<T, Problem>;
    /// `None` leaves the key out.
    fn show(&self, value: &T) -> Option<Value>;
}

/// Declares a form that is read from one word or number.
macro_rules! form {
    ($form:ty => $type:ty, |$self:ident, $text:ident, $folder:pat_param| $read:expr, |$value:ident| $show:expr) => {
        impl Form<$type> for $form {
            fn read(&$self, entry: &Entry) -> Result<$type, Problem> {
                let read = |$text: &str, $folder: &Path| -> Result<$type, String> { $read };
                read(&entry.text()?, entry.folder).map_err(|message| entry.problem(message))
            }

            fn show(&self, $value: &$type) -> Option<Value> {
                Some($show.into())
            }
        }
    };
}

pub(super) struct Flag;
pub(super) struct Fraction;
pub(super) struct Rate;
pub(super) struct Name;
pub(super) struct FilePath;
pub(super) struct DiskModel;
pub(super) struct MemberName;
pub(super) struct Pattern;
pub(super) struct Socket;
pub(super) struct Format;
/// The least that it may be.
pub(super) struct Size(pub u64);
/// The least that it may be.
pub(super) struct Time(pub Duration);
pub(super) struct Count(pub RangeInclusive<usize>);

form!(Flag => bool, |self, text, _| parse_flag(text), |value| *value);
form!(Fraction => f64, |self, text, _| parse_fraction(text), |value| *value);
form!(Name => String, |self, text, _| parse_name(text), |value| value.as_str());
form!(MemberName => String, |self, text, folder| resolve_member(text, folder), |value| value.as_str());
form!(Pattern => String, |self, text, folder| resolve_pattern(text, folder), |value| value.as_str());
form!(DiskModel => PathBuf, |self, text, folder| resolve_disk(text, folder), |value| value.display().to_string());
form!(Socket => Listen, |self, text, folder| Ok(text.parse::<Listen>()?.resolve(folder)), |value| value.to_string());
form!(
    Rate => Option<u64>,
    |self, text, _| parse_rate(text),
    |value| value.map_or("auto".into(), |rate| format!("{}/s", size_argument(rate)))
);
form!(
    FilePath => PathBuf,
    |self, text, folder| Ok(resolve(non_empty(text)?.as_ref(), folder)),
    |value| value.display().to_string()
);
form!(
    Format => LogFormat,
    |self, text, _| LogFormat::from_str(text.trim(), true).map_err(|_| not_among(text, &["text", "json"])),
    |value| format!("{value:?}").to_lowercase()
);
form!(
    Size => u64,
    |self, text, _| at_least(parse_size(text)?, self.0, format_size),
    |value| size_argument(*value)
);
form!(
    Time => Duration,
    |self, text, _| at_least(parse_duration(text)?, self.0, format_duration),
    |value| humantime::format_duration(*value).to_string()
);
form!(
    Count => usize,
    |self, text, _| text.trim().parse().ok().filter(|count| self.0.contains(count)).ok_or_else(|| {
        format!("{text:?} is not a whole number from {} to {}", self.0.start(), self.0.end())
    }),
    |value| *value as i64
);

/// One of a few names, which the type itself parses. Any list here serves to word a refusal.
pub(super) struct Choice(pub &'static [&'static str]);

impl<T: FromStr<Err: Display> + Display> Form<T> for Choice {
    fn read(&self, entry: &Entry) -> Result<T, Problem> {
        let text = entry.text()?;
        let plain = non_empty(&text).map_err(|why| entry.problem(why))?;
        plain.trim().to_lowercase().replace([' ', '_'], "-").parse().map_err(|error: T::Err| {
            entry.problem(if self.0.is_empty() {
                error.to_string()
            } else {
                not_among(&text, self.0)
            })
        })
    }

    fn show(&self, value: &T) -> Option<Value> {
        Some(value.to_string().into())
    }
}

pub(super) struct Optional<F>(pub F);

impl<T, F: Form<T>> Form<Option<T>> for Optional<F> {
    fn read(&self, entry: &Entry) -> Result<Option<T>, Problem> {
        self.0.read(entry).map(Some)
    }

    fn show(&self, value: &Option<T>) -> Option<Value> {
        self.0.show(value.as_ref()?)
    }
}

/// A list, which needs no brackets around a single item.
pub(super) struct List<F>(pub F);

impl<T, F: Form<T>> Form<Vec<T>> for List<F> {
    fn read(&self, entry: &Entry) -> Result<Vec<T>, Problem> {
        entry.items().iter().map(|item| self.0.read(item)).collect()
    }

    fn show(&self, values: &Vec<T>) -> Option<Value> {
        Some(Value::Array(values.iter().filter_map(|value| self.0.show(value)).collect()))
    }
}

/// A program and its arguments. A program named without a slash is looked up in `PATH`.
pub(super) struct Program;

impl Form<Vec<String>> for Program {
    fn read(&self, entry: &Entry) -> Result<Vec<String>, Problem> {
        let mut words = entry.items().iter().map(Entry::text).collect::<Result<Vec<_>, _>>()?;
        if let Some(program) = words.first_mut() {
            non_empty(program).map_err(|why| entry.problem(why))?;
            if program.contains(char::is_whitespace) && entry.text().is_ok() {
                let list = Value::from(program.split_whitespace().collect::<Vec<_>>());
                let why = format!("no shell splits this into words\n  help: write a list: {list}");
                return Err(entry.problem(why));
            }
            if program.contains('/') {
                *program = resolve(program.as_ref(), entry.folder).display().to_string();
            }
        }
        Ok(words)
    }

    fn show(&self, words: &Vec<String>) -> Option<Value> {
        Some(words.clone().into())
    }
}

fn non_empty(text: &str) -> Result<&str, String> {
    if text.trim().is_empty() { Err("it is empty".into()) } else { Ok(text) }
}

fn at_least<T: PartialOrd>(value: T, least: T, show: fn(T) -> String) -> Result<T, String> {
    if value >= least {
        return Ok(value);
    }
    Err(format!("{} is too little: the least is {}", show(value), show(least)))
}

/// Reads `0.4`, `40%` or `40`.
pub fn parse_fraction(text: &str) -> Result<f64, String> {
    let percent = text.trim().strip_suffix('%');
    match percent.unwrap_or(text).trim().parse() {
        Ok(share @ 0.0..=1.0) if percent.is_none() => Ok(share),
        Ok(percent @ 0.0..=100.0) => Ok(percent / 100.0),
        _ => Err(format!("{text:?} is not a share: write one such as 0.4 or 40%")),
    }
}

/// Reads bytes a second, such as `50M` or `50 MiB/s`. `auto` is no fixed limit.
pub fn parse_rate(text: &str) -> Result<Option<u64>, String> {
    let lower = text.trim().to_lowercase();
    if ["auto", "none", "off", "unlimited"].contains(&lower.as_str()) {
        return Ok(None);
    }
    match parse_speed(text) {
        Ok(rate @ 1..) => Ok(Some(rate)),
        _ => Err(format!("{text:?} is not a rate: write one such as 50M/s, or auto")),
    }
}

/// A warning for a cap on jobs that is so low that its unit was probably left out.
pub fn slow_rate_warning(rate: Option<u64>) -> Option<String> {
    let rate = format_size(rate.filter(|&rate| rate < MIB)?);
    Some(format!(
        "a job rate of {rate}/s leaves a rebuild crawling: a bare number is bytes a second, so \
         write a unit, as in 50M/s"
    ))
}

/// The path of a disk model's file, or the name of a built-in model if there is no such file.
fn resolve_disk(text: &str, folder: &Path) -> Result<PathBuf, String> {
    let path = resolve(non_empty(text)?.as_ref(), folder);
    Ok(Disk::built_in(text).filter(|_| !path.is_file()).map_or(path, |disk| disk.name.into()))
}

/// Checks an array's name, which is also its export's.
pub fn parse_name(text: &str) -> Result<String, String> {
    if (1..=64).contains(&text.len())
        && text.trim() == text
        && crate::base::text::escape(text) == text
    {
        return Ok(text.into());
    }
    Err(format!(
        "{text:?} is not a name: use 1 to 64 bytes, with no control characters and no space at \
         either end"
    ))
}

/// As [`resolve_member`], for what may also be a glob.
pub fn resolve_pattern(text: &str, folder: &Path) -> Result<String, String> {
    match glob::Pattern::new(text) {
        Err(error) if !Uri::is_uri(text) && !folder.join(text).exists() => {
            Err(format!("{text:?} is no path or glob: {}", error.msg))
        }
        _ => resolve_member(text, folder),
    }
}

/// A member's name that means the same in any working folder.
pub fn resolve_member(name: &str, folder: &Path) -> Result<String, String> {
    if !Uri::is_uri(name.trim()) {
        let path = resolve(non_empty(name)?.as_ref(), folder).into_os_string();
        return path.into_string().map_err(|path| format!("the path {path:?} is not UTF-8"));
    }
    let given = name.trim().parse::<Uri>().map_err(|error| error.to_string())?;
    let mut uri = given.clone();
    if let Address::Unix(path) = &mut uri.address {
        *path = resolve(path, folder);
    }
    uri.tls_certificates = uri.tls_certificates.map(|path| resolve(&path, folder));
    Ok(if uri == given { name.trim().into() } else { uri.to_string() })
}
