//! Described and running arrays, put in the predictor's terms.

use crate::array::{Array, ReshapeRequest, Settings};
use crate::base::BLOCK64;
use crate::cache::{CacheMode, CacheSettings, LargeWrites, SyncMode};
use crate::format::Areas;
use crate::model::advice::{Subject, with_unit};
use crate::model::disk::Disk;
use crate::model::predict::EngineSettings;
use crate::raid::{Geometry, MAX_UNIT};

fn engine_settings(cache: &CacheSettings) -> EngineSettings {
    EngineSettings {
        cache_size: cache.size,
        low_water: cache.low_water,
        max_age: cache.max_age.as_secs_f64(),
        write_back: cache.mode == CacheMode::WriteBack,
        direct_writes: cache.large_writes == LargeWrites::Direct,
        always_sync: cache.sync == SyncMode::Always,
        read_ahead: cache.read_ahead,
        ..EngineSettings::default()
    }
}

/// An array on such disks, taken to be full. It is bare without a `cache`.
pub fn described_array(geometry: Geometry, disk: Disk, cache: Option<&CacheSettings>) -> Subject {
    let areas = Areas::divide(disk.size(), None).filter(|_| cache.is_some());
    Subject {
        geometry,
        engine: cache.map(engine_settings),
        stored_bytes: geometry.capacity(areas.map_or(disk.size(), |areas| areas.depth())),
        job_rate: None,
        largest_unit: areas.map_or(disk.size(), |areas| areas.slack) / 4,
        disk,
    }
}

/// A model of the members, of which as much is used as `member` has.
pub fn sized_like(model: Disk, member: &Disk) -> Disk {
    Disk { capacity: model.capacity.max(member.size()), used: member.size(), ..model }
}

pub fn running_array(
    array: &Array,
    disk: Disk,
    cache: &CacheSettings,
    settings: &Settings,
) -> Subject {
    let (status, geometry) = (array.status(), array.geometry());
    let fits = |&unit: &u64| {
        let request = |geometry| ReshapeRequest { geometry, keep_size: true, force: false };
        with_unit(&geometry, unit).is_some_and(|to| array.plan_reshape(&request(to), &[]).is_ok())
    };
    let mut units = (0..).map(|halvings| MAX_UNIT >> halvings).take_while(|&unit| unit >= BLOCK64);
    let journal = !status.journals.is_empty();
    Subject {
        geometry,
        disk,
        engine: Some(EngineSettings {
            checksums: status.checksums,
            journal,
            table_cache: status.checksum_cache.capacity_bytes,
            ..engine_settings(cache)
        }),
        stored_bytes: status.allocated_bytes,
        job_rate: settings.job_rate,
        largest_unit: units.find(fits).unwrap_or(0).max(geometry.stripe_unit()),
    }
}
