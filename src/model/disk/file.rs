//! Disk models as TOML, and the ones that are built in.

use std::ops::RangeInclusive;

use super::{Disk, Rotating, Solid, forms};
use crate::base::{KIB, MIB, TIB, toml_syntax};

macro_rules! built_in {
    ($($name:literal),*) => { [$(($name, include_str!(concat!("builtin/", $name, ".toml")))),*] };
}

/// The name and the file of each built-in disk.
pub const BUILT_IN: [(&str, &str); 10] = built_in![
    "hdd",
    "sata-ssd",
    "nvme",
    "lightning",
    "elite3",
    "wren4",
    "ssa",
    "cheetah73",
    "maxtor250",
    "wde4360"
];

const TIME_MS: RangeInclusive<f64> = 0.0..=10_000.0;
const RATE: RangeInclusive<f64> = (10 * KIB) as f64..=TIB as f64;

fn within(key: &str, value: f64, range: RangeInclusive<f64>) -> Result<(), String> {
    match range.contains(&value) {
        true => Ok(()),
        false => Err(format!("{key} is {value}: use {} to {}", range.start(), range.end())),
    }
}

impl Disk {
    /// Case and separators make no difference, and `ssd` is `sata-ssd`.
    pub fn built_in(name: &str) -> Option<Self> {
        let name = name.to_lowercase().replace(['-', '_', ' '], "");
        let is_it = |known: &str| known.replace('-', "") == name || known == format!("sata-{name}");
        let (_, text) = BUILT_IN.iter().find(|(known, _)| is_it(known))?;
        Some(Self::from_toml(text).expect("the built-in disks are tested"))
    }

    pub fn from_toml(text: &str) -> Result<Self, String> {
        let table = text.parse().map_err(|error| {
            let (at, why) = toml_syntax::explain(text, &error);
            format!("line {}: {why}", 1 + text.bytes().take(at).filter(|&it| it == b'\n').count())
        })?;
        let disk = forms::plain(table, "")?.try_into::<Self>();
        let disk = disk.map_err(|error| error.to_string().trim().replace('\n', " "))?;
        disk.check().map(|()| disk)
    }

    pub fn to_toml(&self) -> String {
        toml::to_string(self).expect("a disk holds only what TOML can")
    }

    /// Whether a disk could be like this. One that was built in code must pass before use.
    pub fn check(&self) -> Result<(), String> {
        within("capacity", self.capacity as f64, MIB as f64..=(1024 * TIB) as f64)?;
        within("used", self.used as f64, 0.0..=self.capacity as f64)?;
        within("overhead_ms", self.overhead_ms, TIME_MS)?;
        within("flush_ms", self.flush_ms, TIME_MS)?;
        match (&self.rotating, &self.solid) {
            (Some(rotating), None) => rotating.check(),
            (None, Some(solid)) => solid.check(),
            _ => Err("a disk has either a [rotating] or a [solid] table".into()),
        }
    }
}

impl Rotating {
    fn check(&self) -> Result<(), String> {
        within("rpm", self.rpm, 60.0..=1e6)?;
        within("seek_mean_ms", self.seek_mean_ms, TIME_MS)?;
        within("write_settle_ms", self.write_settle_ms, TIME_MS)?;
        within("outer_rate", self.outer_rate as f64, RATE)?;
        if self.inner_rate != 0 {
            within("inner_rate", self.inner_rate as f64, RATE)?;
        }
        within("look_ahead", self.look_ahead as f64, 0.0..=TIB as f64)?;
        within("write_cache", self.write_cache as f64, 0.0..=TIB as f64)?;
        let counts = [
            ("cylinders", self.cylinders, 1e8),
            ("zones", self.zones, 1024.0),
            ("queue_depth", self.queue_depth, 1024.0),
        ];
        for (key, count, most) in counts {
            within(key, count.unwrap_or(1).into(), 1.0..=most)?;
        }
        let [min, mean, max] = self.seeks_ms();
        within("seek_min_ms", min, 0.0..=mean)?;
        within("seek_max_ms", max, mean..=2.0 * TIME_MS.end())?;
        // Outside these bounds the curve through the three times falls somewhere.
        let [least, most] = [5.0, 11.0].map(|fifteenths| min + (max - min) * fifteenths / 15.0);
        match (least..=most).contains(&mean) {
            true => Ok(()),
            false => Err(format!(
                "no seek curve from {min} to {max} ms has a mean of {mean} ms\n  help: give a \
                 mean from {least:.2} to {most:.2}, or leave out seek_min_ms and seek_max_ms"
            )),
        }
    }
}

impl Solid {
    fn check(&self) -> Result<(), String> {
        within("read_latency_ms", self.read_latency_ms, TIME_MS)?;
        within("write_latency_ms", self.write_latency_ms, TIME_MS)?;
        within("read_rate", self.read_rate as f64, RATE)?;
        within("write_rate", self.write_rate as f64, RATE)?;
        within("parallelism", self.parallelism.into(), 1.0..=1024.0)
    }
}
