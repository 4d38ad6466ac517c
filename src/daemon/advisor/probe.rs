//! Times reads all over an idle member, when its own traffic has said too little of its speed.

use std::path::Path;
use std::time::{Duration, Instant};

use tokio::time::{sleep, timeout};

use super::stopwatch::Stopwatches;
use crate::base::{BLOCK64, MIB};
use crate::model::disk::Direction::Read;
use crate::model::speed::{Timing, WRITE_SHADOW};

/// One in eight is long.
const READS: usize = 64;
const PATIENCE: Duration = Duration::from_millis(2500);

/// Goes on for as long as `may` holds. A file is left alone, since its holes take no time.
pub async fn probe(all: &Stopwatches, path: &str, may: impl Fn() -> bool) -> Option<Vec<Timing>> {
    let (member, stopwatch) = all.behind(path).filter(|_| !Path::new(path).is_file())?;
    let blocks = member.info().size.checked_sub(8 * MIB)? / BLOCK64;
    let (mut timings, mut random, mut end) = (Vec::new(), fastrand::Rng::with_seed(0), None);
    let reads = async {
        while timings.len() < READS {
            may().then_some(())?;
            if stopwatch.since_write() < WRITE_SHADOW {
                sleep(Duration::from_millis(20)).await;
                continue;
            }
            let length = if timings.len() % 8 == 7 { 8 * MIB } else { BLOCK64 };
            let (offset, issued) = (random.u64(..=blocks) * BLOCK64, stopwatch.issued());
            let began = Instant::now();
            member.read(offset, length as usize).await.ok()?;
            let (latency, was_alone) =
                (began.elapsed().as_secs_f64(), stopwatch.issued() == issued);
            let previous = std::mem::replace(&mut end, was_alone.then_some(offset + length));
            let timing = |previous| Timing::alone(Read, offset..offset + length, latency, previous);
            timings.extend(previous.filter(|_| was_alone).map(timing));
        }
        Some(())
    };
    timeout(PATIENCE, reads).await.ok()?.map(|()| timings)
}
