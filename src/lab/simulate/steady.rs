//! When a described load has reached its steady state, and when it has been measured enough.
//!
//! An empty cache swallows writes faster than any disk could take them, and misses reads that it
//! will later serve. Neither may count.

use std::rc::Rc;
use std::time::Duration;

use anyhow::Result;
use futures_util::{StreamExt, TryStreamExt, stream};

use super::{Rig, Timeline};
use crate::base::tuning::DEFAULT_TABLE_CACHE;
use crate::base::{BLOCK64, GIB, KIB, MIB};
use crate::cache::CacheSettings;
use crate::format::page::REGION;
use crate::lab::driver::{Driver, Target};
use crate::lab::measurement::Tally;
use crate::lab::workload::{Action, Load, Request, Workload};

const REQUESTS: u64 = 10_000;
/// Large requests vary less and cost more to simulate, so fewer do once they move this much.
const BYTES: u64 = 2 * GIB;
/// Writes of less than one byte in this many matter too little to wait for a cache-full of them.
const RARE_WRITES: u64 = 50;
/// The data that the default cache of checksums covers.
const TABLE_CACHE: u64 = DEFAULT_TABLE_CACHE / BLOCK64 * REGION;

/// How long to measure, after any warm-up.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Length {
    /// A whole trace, or enough of a described load for its figures to settle.
    #[default]
    Enough,
    Requests(u64),
    /// Of virtual time.
    Time(Duration),
}

impl Length {
    /// Whether a measurement has reached it, unless that is for the load to decide.
    pub(super) fn reached(self, tally: &Tally) -> Option<bool> {
        match self {
            Self::Enough => None,
            Self::Requests(requests) => Some(tally.requests >= requests),
            Self::Time(time) => Some(tally.elapsed >= time),
        }
    }
}

fn clients(load: &Load) -> u64 {
    load.concurrency().unwrap_or(32) as u64
}

/// Whether the write cache has been through this many turns, by size or by age.
fn turned_over(
    cache: Option<&CacheSettings>,
    workload: &Workload,
    turns: u32,
) -> impl Fn(&Tally) -> bool + use<> {
    let cache = cache.filter(|_| workload.read_fraction < 1.0).copied();
    move |tally| {
        cache.is_none_or(|cache| {
            let bytes = cache.size * u64::from(turns);
            tally.written_bytes >= bytes
                || tally.elapsed >= 2 * cache.max_age * turns
                || tally.bytes / RARE_WRITES >= bytes
        })
    }
}

/// Fills the caches of checksums and of data, where the load stays within reach of them.
pub async fn warm_read_caches(
    cache: Option<&CacheSettings>,
    workload: &Workload,
    rig: &Rc<Rig>,
    timeline: &Timeline,
) -> Result<()> {
    let Some(cache) = cache else { return Ok(()) };
    let (span, hot) = reach(workload, rig);
    if hot <= 32 * TABLE_CACHE {
        let touch = |offset| rig.perform(Request { action: Action::Read, offset, length: BLOCK64 });
        let pages = (0..span.min(TABLE_CACHE) / REGION).rev().map(|page| page * REGION);
        stream::iter(pages).map(touch).buffered(32).try_collect::<()>().await?;
    }
    warm_data_cache(cache, workload, rig, timeline).await
}

/// The bytes over which a load spreads, and those of its hot spot.
fn reach(workload: &Workload, rig: &Rig) -> (u64, u64) {
    let span = workload.span.map_or(rig.size(), |span| span.min(rig.size()));
    (span, workload.hot_spot.map_or(span, |hot| (span as f64 * hot.space) as u64))
}

/// Fills the cache of data, where the load stays within reach of it.
pub async fn warm_data_cache(
    cache: &CacheSettings,
    workload: &Workload,
    rig: &Rc<Rig>,
    timeline: &Timeline,
) -> Result<()> {
    let (span, hot) = reach(workload, rig);
    if workload.read_fraction > 0.0 && hot <= 32 * cache.size && hot >= MIB {
        let (hot_spot, bytes) = (workload.hot_spot, 4 * hot.min(cache.size));
        let size = workload.sizes.mean().clamp(64 * KIB, MIB);
        let reads = Workload {
            hot_spot,
            span: Some(span),
            seed: !workload.seed,
            ..Workload::closed(size, 8, 1.0)
        };
        let driver = Driver::start(rig.clone(), timeline.clone(), &Load::Synthetic(reads))?;
        driver.measure(move |tally| tally.bytes >= bytes).await?;
        driver.stop().await;
    }
    Ok(())
}

/// Says when the warm-up is over.
pub fn warm(
    load: &Load,
    cache: Option<&CacheSettings>,
    workload: &Workload,
) -> impl FnMut(&Tally) -> bool + use<> {
    let requests = 4 * clients(load);
    let filled = turned_over(cache, workload, 1);
    move |tally| tally.requests >= requests && filled(tally)
}

/// Says when the measurement is over.
pub fn enough(
    length: Length,
    load: &Load,
    cache: Option<&CacheSettings>,
    workload: &Workload,
    rig: Rc<Rig>,
) -> impl FnMut(&Tally) -> bool + use<> {
    let (clients, dirty_before) = (clients(load), rig.dirty_bytes());
    let cache = cache.filter(|_| length == Length::Enough);
    let (turned, overdue) = (turned_over(cache, workload, 2), turned_over(cache, workload, 6));
    move |tally| {
        length.reached(tally).unwrap_or_else(|| {
            let Tally { requests, bytes, written_bytes, .. } = *tally;
            let many = requests >= REQUESTS || (requests >= REQUESTS / 10 && bytes >= BYTES);
            // It ends when the cache is about as dirty as it began, so the disks did all the work.
            let level = || rig.dirty_bytes().abs_diff(dirty_before) <= written_bytes / 50;
            many && requests >= 20 * clients && turned(tally) && (overdue(tally) || level())
        })
    }
}
