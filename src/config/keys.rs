//! Every key of the file, once: its name, its form, and whether a reload applies it.

use std::fmt;
use std::time::Duration;

use toml::Value;

use super::entry::{Entry, Problem};
use super::forms::*;
use super::{ArrayConfig, Config};
use crate::base::{BLOCK64, MIB};
use crate::cache::{CacheMode, CacheSettings, LargeWrites, SyncMode};

pub(super) struct Key<T> {
    /// With its table, as in `cache.size`.
    pub name: &'static str,
    applies: Applies,
    pub read: fn(&mut T, &Entry) -> Result<(), Problem>,
    show: fn(&T) -> Option<Value>,
    copy: fn(&T, &mut T),
}

#[derive(PartialEq)]
enum Applies {
    Live,
    AtStart,
}

macro_rules! keys {
    ($($applies:ident $name:literal => $($field:ident).+: $form:expr,)*) => {
        &[$(Key {
            name: $name,
            applies: Applies::$applies,
            read: |config, entry| $form.read(entry).map(|value| config.$($field).+ = value),
            show: |config| $form.show(&config.$($field).+),
            copy: |from, to| to.$($field).+.clone_from(&from.$($field).+),
        }),*]
    };
}

const MOMENT: Duration = Duration::from_millis(100);
const LEVELS: &[&str] = &["0", "1", "10", "5", "6", "50", "60", "two-unit-mirror"];
const LAYOUTS: &[&str] = &[
    "left-symmetric",
    "left-asymmetric",
    "right-symmetric",
    "right-asymmetric",
    "parity-first",
    "parity-last",
    "near",
];

/// Keys outside any table come first, and those of one table stand together.
pub(super) const SERVER: &[Key<Config>] = keys! {
    AtStart "listen" => listen: List(Socket),
    AtStart "allow-plaintext" => allow_plaintext: Flag,
    Live "local-users" => local_users: Optional(List(Name)),
    AtStart "control" => control: Optional(FilePath),
    AtStart "metrics" => metrics: Optional(Socket),
    Live "alert-command" => alert_command: Program,
    AtStart "lock-memory" => lock_memory: Flag,
    AtStart "workers" => workers: Count(0..=256),
    AtStart "log.format" => log_format: Format,
    Live "log.level" => log_level: Choice(&["error", "warn", "info", "debug", "trace"]),
    Live "tls.certificate" => tls.certificate: Optional(FilePath),
    Live "tls.key" => tls.key: Optional(FilePath),
    Live "tls.client-ca" => tls.client_ca: Optional(FilePath),
    Live "tls.required" => tls.required: Flag,
    Live "tls.on-unix-sockets" => tls.on_unix_sockets: Flag,
    AtStart "limits.connections" => limits.connections: Count(1..=65536),
    AtStart "limits.handshake-time" => limits.handshake: Time(MOMENT),
    AtStart "limits.stall-time" => limits.stall: Time(MOMENT),
    AtStart "limits.request-memory" => request_memory: Size(MIB),
};

pub(super) const ARRAY: &[Key<ArrayConfig>] = keys! {
    AtStart "name" => name: Optional(Name),
    AtStart "uuid" => uuid: Optional(Choice(&[])),
    Live "members" => members: List(MemberName),
    Live "journals" => journals: List(MemberName),
    Live "spares" => spares: List(MemberName),
    Live "search" => search: List(Pattern),
    Live "level" => level: Optional(Choice(LEVELS)),
    Live "layout" => layout: Optional(Choice(LAYOUTS)),
    Live "stripe-unit" => stripe_unit: Optional(Size(BLOCK64)),
    AtStart "read-only" => settings.read_only: Flag,
    AtStart "io" => io: Choice(&["auto", "uring", "threads", "buffered"]),
    Live "wait-for-members" => wait_for_members: Time(Duration::ZERO),
    AtStart "member-timeout" => settings.member_timeout: Time(MOMENT),
    Live "outage-wait" => outage_wait: Time(Duration::ZERO),
    Live "job-rate" => settings.job_rate: Rate,
    Live "large-writes" => cache.large_writes: Choice(LargeWrites::NAMES),
    Live "sync" => cache.sync: Choice(SyncMode::NAMES),
    Live "cache.size" => cache.size: Size(CacheSettings::SMALLEST),
    Live "cache.mode" => cache.mode: Choice(CacheMode::NAMES),
    Live "cache.low-water" => cache.low_water: Fraction,
    Live "cache.high-water" => cache.high_water: Fraction,
    Live "cache.max-age" => cache.max_age: Time(Duration::ZERO),
    Live "cache.read-ahead" => cache.read_ahead: Flag,
    AtStart "cache.checksum-memory" => checksum_memory: Optional(Size(MIB)),
    Live "advisor.mode" => advisor.mode: Choice(&["off", "suggest", "apply"]),
    Live "advisor.interval" => advisor.interval: Time(MOMENT),
    Live "advisor.min-gain" => advisor.min_gain: Fraction,
    Live "advisor.persist" => advisor.persist: Time(Duration::ZERO),
    Live "advisor.window" => advisor.window: Optional(Choice(&[])),
    Live "advisor.disk-model" => advisor_disk: Optional(DiskModel),
};

/// A key whose value differs in a newer file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Change {
    pub key: String,
    /// Whether it was taken over. If not, it needs a restart.
    pub applied: bool,
}

fn merge<T>(keys: &[Key<T>], running: &mut T, newer: &T, owner: &str) -> Vec<Change> {
    let mut changes = Vec::new();
    for key in keys {
        if (key.show)(running) != (key.show)(newer) {
            let applied = key.applies == Applies::Live;
            if applied {
                (key.copy)(newer, running);
            }
            changes.push(Change { key: format!("{}{owner}", key.name), applied });
        }
    }
    changes
}

impl Config {
    /// Takes over from `newer` what can change while the server runs, new arrays included.
    pub fn merge(&mut self, newer: &Self) -> Vec<Change> {
        let mut changes = merge(SERVER, self, newer, "");
        let title = |array: &ArrayConfig| format!("array {}", array.name.as_deref().unwrap_or(""));
        for array in &self.arrays {
            if newer.arrays.iter().all(|other| other.name != array.name) {
                changes.push(Change {
                    key: format!("the removal of {}", title(array)),
                    applied: false,
                });
            }
        }
        for array in &newer.arrays {
            match self.arrays.iter_mut().find(|running| running.name == array.name) {
                Some(running) => {
                    changes.extend(merge(ARRAY, running, array, &format!(" of {}", title(array))));
                }
                None => {
                    self.arrays.push(array.clone());
                    changes
                        .push(Change { key: format!("the new {}", title(array)), applied: true });
                }
            }
        }
        changes
    }
}

fn write_keys<T>(
    out: &mut fmt::Formatter<'_>,
    keys: &[Key<T>],
    config: &T,
    within: &str,
) -> fmt::Result {
    let mut open_table = "";
    for key in keys {
        let Some(value) = (key.show)(config) else { continue };
        let (table, name) = key.name.split_once('.').unwrap_or(("", key.name));
        if std::mem::replace(&mut open_table, table) != table {
            writeln!(out, "\n[{within}{table}]")?;
        }
        writeln!(out, "{name} = {value}")?;
    }
    Ok(())
}

/// Every setting in force, as a file that reads back the same.
impl fmt::Display for Config {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_keys(out, SERVER, self, "")?;
        self.arrays.iter().try_for_each(|array| {
            writeln!(out, "\n[[array]]")?;
            write_keys(out, ARRAY, array, "array.")
        })
    }
}
