//! How the cache behaves. All of it can change while the array runs.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::base::units::format_size;
use crate::base::{BLOCK64, MIB};

const DEFAULT_CACHE_SIZE: u64 = 256 * MIB;
/// Below this dirty share of the cache, blocks stay to absorb rewrites and meet their neighbours.
const DEFAULT_LOW_WATER: f64 = 0.4;
const DEFAULT_MAX_AGE: Duration = Duration::from_secs(30);
/// What the bookkeeping for one cached block takes, in bytes.
const BLOCK_OVERHEAD: u64 = 224;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct CacheSettings {
    /// Memory for dirty blocks, clean blocks and read-ahead, bookkeeping included.
    pub size: u64,
    /// The dirty share of the cache at which destaging starts.
    pub low_water: f64,
    /// The dirty share at which it runs flat out.
    pub high_water: f64,
    /// How long a block may stay dirty below the low-water mark.
    pub max_age: Duration,
    pub mode: CacheMode,
    pub large_writes: LargeWrites,
    pub sync: SyncMode,
    pub read_ahead: bool,
}

impl Default for CacheSettings {
    fn default() -> Self {
        Self {
            size: DEFAULT_CACHE_SIZE,
            low_water: DEFAULT_LOW_WATER,
            high_water: 0.8,
            max_age: DEFAULT_MAX_AGE,
            mode: CacheMode::WriteBack,
            large_writes: LargeWrites::Direct,
            sync: SyncMode::Flush,
            read_ahead: true,
        }
    }
}

impl CacheSettings {
    pub const SMALLEST: u64 = 2 * MIB;

    pub fn check(&self) -> Result<(), String> {
        let Self { size, low_water, high_water, .. } = *self;
        if size < Self::SMALLEST {
            let (size, least) = (format_size(size), format_size(Self::SMALLEST));
            return Err(format!("a cache of {size} is too small: the least is {least}"));
        }
        if !(0.0 <= low_water && low_water < high_water && high_water <= 1.0) {
            let (low, high) = (100.0 * low_water, 100.0 * high_water);
            return Err(format!(
                "the low-water mark ({low}%) must lie below the high-water mark ({high}%), within 0 to 100%"
            ));
        }
        Ok(())
    }

    pub(super) fn blocks(&self) -> usize {
        (self.size / (BLOCK64 + BLOCK_OVERHEAD)) as usize
    }

    /// The two marks, in blocks.
    pub(super) fn marks(&self) -> (usize, usize) {
        let mark = |share: f64| (self.blocks() as f64 * share) as usize;
        (mark(self.low_water), mark(self.high_water))
    }
}

macro_rules! choice {
    ($(#[$doc:meta])* $name:ident { $($(#[$variant_doc:meta])* $variant:ident = $word:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
        pub enum $name {
            $($(#[$variant_doc])* #[serde(rename = $word)] $variant,)*
        }

        impl $name {
            pub const NAMES: &[&str] = &[$($word),*];
        }

        impl fmt::Display for $name {
            fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
                out.pad(Self::NAMES[*self as usize])
            }
        }

        impl FromStr for $name {
            type Err = String;
            fn from_str(text: &str) -> Result<Self, String> {
                let squeeze = |text: &str| text.trim().to_lowercase().replace([' ', '-', '_'], "");
                let found = [$(Self::$variant),*].into_iter().find(|it| squeeze(&it.to_string()) == squeeze(text));
                found.ok_or_else(|| format!("{text:?} is not one of {}", Self::NAMES.join(", ")))
            }
        }
    };
}

choice! {
    /// When a logged write is acknowledged.
    CacheMode {
        /// Once it is in the log.
        WriteBack = "write-back",
        /// Once it is in place too.
        WriteThrough = "write-through",
    }
}

choice! {
    /// What happens to writes of whole stripes.
    LargeWrites {
        Direct = "direct",
        Logged = "logged",
    }
}

choice! {
    /// When writes become durable.
    SyncMode {
        /// When the client flushes.
        Flush = "flush",
        /// Before each is acknowledged.
        Always = "always",
    }
}
