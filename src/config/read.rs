//! From the file's text to a checked [`Config`], or to an error that gives the line.

use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::path::{self, Path};

use toml::de::{DeTable, DeValue};

use super::entry::{Entry, Problem, entries_of, flatten, problem};
use super::keys::{ARRAY, Key, SERVER};
use super::{ArrayConfig, Config};
use crate::base::MIB;
use crate::base::complaint::Complaint;
use crate::base::text::{escape, nearest, read_file};
use crate::base::toml_syntax;

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(pub(super) Complaint);

impl Config {
    /// Reads and checks a file, and touches nothing that the file names.
    pub fn load(file: &Path) -> Result<Self, Error> {
        let unreadable = |cause| Error(format!("cannot read {}: {cause}", file.display()).into());
        let text = read_file(file, MIB).map_err(unreadable)?;
        let absolute = path::absolute(file).map_err(unreadable)?;
        let folder = absolute.parent().unwrap_or(Path::new("/"));
        let folder = folder.canonicalize().unwrap_or_else(|_| folder.into());
        let config = parse(&text, &folder).map_err(|problem| problem.locate(file, &text))?;
        Ok(Self { file: Some(absolute), ..config })
    }
}

impl Problem {
    pub(super) fn locate(self, file: &Path, text: &str) -> Error {
        let before = &text.as_bytes()[..self.at.min(text.trim_end().len())];
        let index = before.iter().filter(|&&byte| byte == b'\n').count();
        let line: String = text.lines().nth(index).unwrap_or("").trim().chars().take(100).collect();
        let quoted = if line.is_empty() { line } else { format!("\n  | {line}") };
        let what = format!("{}, line {}: {}{quoted}", file.display(), index + 1, self.message.what);
        Error(Complaint { what, ..self.message })
    }
}

pub(super) fn parse(text: &str, folder: &Path) -> Result<Config, Problem> {
    let (config, _) = parse_any(text, folder)?;
    if config.arrays.is_empty() {
        let why = "the file has no array\n  help: add an [[array]] table with a name and members";
        return problem(text.len(), why);
    }
    Ok(config)
}

/// Accepts a file without arrays too. Also gives the bytes from each array's header to the next
/// header that is not its own.
pub(super) fn parse_any(text: &str, folder: &Path) -> Result<(Config, Vec<Range<usize>>), Problem> {
    let root = DeTable::parse(text).map_err(|error| syntax(text, &error))?;
    let (mut entries, mut tables) = (Vec::new(), Vec::new());
    for entry in entries_of(root.get_ref(), "", folder) {
        match squeeze(&entry.key).as_str() {
            "array" | "arrays" => tables.extend(entry.items()),
            _ => flatten(entry, &mut entries),
        }
    }
    let mut config = Config::default();
    let places = apply(SERVER, &entries, &mut config, |key| {
        find(ARRAY, key).map(|_| "it belongs in an [[array]] table")
    })?;
    check_server(&config, &places)?;
    config.listen_is_default = !places.contains_key("listen");

    let mut devices = HashSet::new();
    for table in &tables {
        let (array, places) = read_array(table)?;
        if config.arrays.iter().any(|earlier| earlier.name == array.name) {
            return problem(places["name"], "an earlier array has this name already");
        }
        let lists =
            [("members", &array.members), ("journals", &array.journals), ("spares", &array.spares)];
        for (key, list) in lists {
            if let Some(twice) = list.iter().find(|&name| !devices.insert(name.clone())) {
                return problem(places[key], format!("{} is given twice", escape(twice)));
            }
        }
        config.arrays.push(array);
    }
    let outermost = entries_of(root.get_ref(), "", folder);
    let starts = || outermost.iter().flat_map(Entry::items).map(|entry| entry.at());
    let extent = |start| start..starts().filter(|&at| at > start).min().unwrap_or(text.len());
    Ok((config, tables.iter().map(Entry::at).map(extent).collect()))
}

/// Where each key that the file sets has its value.
type Places = HashMap<&'static str, usize>;

fn check_server(config: &Config, places: &Places) -> Result<(), Problem> {
    let tls = &config.tls;
    if tls.certificate.is_none() || tls.key.is_none() {
        let half =
            ["tls.certificate", "tls.key", "tls.client-ca"].iter().find_map(|key| places.get(key));
        if let Some(&at) = half {
            return problem(at, "TLS needs both tls.certificate and tls.key");
        }
    }
    let Some(&at) = places.get("listen") else { return Ok(()) };
    if config.listen.is_empty() {
        return problem(at, "listen: it needs at least one address");
    }
    config
        .listen
        .iter()
        .try_for_each(|listen| config.check_exposure(listen))
        .or_else(|why| problem(at, why))
}

fn read_array(table: &Entry) -> Result<(ArrayConfig, Places), Problem> {
    let DeValue::Table(keys) = table.value.get_ref() else {
        return Err(table.problem("each array is a table that starts with the line [[array]]"));
    };
    let mut entries = Vec::new();
    entries_of(keys, "", table.folder).into_iter().for_each(|entry| flatten(entry, &mut entries));
    let mut array = ArrayConfig::default();
    let places = apply(ARRAY, &entries, &mut array, |key| {
        find(SERVER, key).map(|_| "it is the whole server's: move it above the first table")
    })?;
    if array.name.is_none() {
        return problem(
            table.at(),
            "this array has no name\n  help: add a line such as name = \"tank\"",
        );
    }
    if let Some(&at) =
        places.get("search").filter(|_| array.uuid.is_none() && !array.search.is_empty())
    {
        return problem(at, "search needs the array's uuid\n  help: `stripewise scan` shows it");
    }
    if array.members.is_empty() && array.uuid.is_none() {
        let why = "this array has no members\n  help: add a line such as members = [\"/dev/sdb\", \"/dev/sdc\"], or its uuid from `stripewise scan`";
        return problem(table.at(), why);
    }
    if let Err(why) = array.cache.check() {
        let marks = ["cache.low-water", "cache.high-water", "cache.size"];
        return problem(
            marks.iter().find_map(|key| places.get(key).copied()).unwrap_or(table.at()),
            why,
        );
    }
    Ok((array, places))
}

/// Drops case and separators, so that `cache_size` is `size` in the table `cache`.
fn squeeze(key: &str) -> String {
    key.to_lowercase().replace(['.', '-', '_', ' '], "")
}

fn find<'k, T>(keys: &'k [Key<T>], name: &str) -> Option<&'k Key<T>> {
    keys.iter().find(|key| squeeze(key.name) == squeeze(name))
}

fn apply<T>(
    keys: &[Key<T>],
    entries: &[Entry],
    target: &mut T,
    elsewhere: impl Fn(&str) -> Option<&'static str>,
) -> Result<Places, Problem> {
    let mut places = Places::new();
    for entry in entries {
        let Some(key) = find(keys, &entry.key) else {
            let help = elsewhere(&entry.key).map_or_else(|| suggest(keys, entry), String::from);
            let message = Complaint::new(format!("unknown key {:?}", entry.key), help);
            return Err(Problem { at: entry.at(), message });
        };
        if places.insert(key.name, entry.at()).is_some() {
            return problem(entry.at(), format!("{} is set twice", key.name));
        }
        (key.read)(target, entry)?;
    }
    Ok(places)
}

fn suggest<T>(keys: &[Key<T>], entry: &Entry) -> String {
    let last = |name: &str| squeeze(name.rsplit('.').next().unwrap_or(name));
    let names = || keys.iter().map(|key| key.name);
    let in_other_table = names().find(|name| last(name) == last(&entry.key));
    let tables = names().any(|name| name == "listen").then_some("[[array]]");
    let guess = in_other_table
        .or(tables
            .filter(|_| nearest(entry.key.split('.').next().unwrap_or(""), ["array"]).is_some()))
        .or_else(|| nearest(&entry.key, names()));
    match guess {
        Some(name) if in_other_table.is_some() && !name.contains('.') => {
            format!("did you mean {name}? It belongs above the table that it is in now")
        }
        Some(name) => format!("did you mean {name}?"),
        None => format!("the keys here are {}", names().collect::<Vec<_>>().join(", ")),
    }
}

fn syntax(text: &str, error: &toml::de::Error) -> Problem {
    let (at, message) = toml_syntax::explain(text, error);
    Problem { at, message }
}
