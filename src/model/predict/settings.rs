//! What the predictor knows of how the engine is set up.

use serde::{Deserialize, Serialize};

use crate::base::tuning::{
    DEFAULT_CACHE_SIZE, DEFAULT_LOW_WATER, DEFAULT_MAX_AGE, DEFAULT_TABLE_CACHE,
};

/// The engine's settings, as far as they affect speed.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct EngineSettings {
    pub cache_size: u64,
    pub low_water: f64,
    /// In seconds.
    pub max_age: f64,
    pub write_back: bool,
    pub direct_writes: bool,
    /// Every write is flushed before it is acknowledged.
    pub always_sync: bool,
    pub read_ahead: bool,
    pub checksums: bool,
    pub table_cache: u64,
    /// The data log is on devices of its own, which are taken to be SATA SSDs.
    pub journal: bool,
}

impl Default for EngineSettings {
    fn default() -> Self {
        Self {
            cache_size: DEFAULT_CACHE_SIZE,
            low_water: DEFAULT_LOW_WATER,
            max_age: DEFAULT_MAX_AGE.as_secs_f64(),
            write_back: true,
            direct_writes: true,
            always_sync: false,
            read_ahead: true,
            checksums: true,
            table_cache: DEFAULT_TABLE_CACHE,
            journal: false,
        }
    }
}

impl EngineSettings {
    /// The data that the cache holds, less its bookkeeping.
    pub(super) fn room(&self) -> f64 {
        self.cache_size as f64 * 0.95
    }
}
