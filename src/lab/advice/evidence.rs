//! Described loads, traces and profiles: as a demand for the models, and as a script to replay.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::Duration;

use anyhow::{Error, Result};

use super::script::{Excerpts, Script};
use crate::base::{BLOCK64, SECTOR};
use crate::lab::trace::{Record, Trace};
use crate::lab::workload::{
    Action, Arrivals, Generator, LONGEST_REQUEST, Load, MAX_CONCURRENCY, Replay, Sizes, Workload,
};
use crate::model::demand::{Class, Demand, Pace};
use crate::model::profile::{Pattern, Recorder, Summary, Tally, Ticket};

/// The requests drawn to find the shape of a distribution of sizes.
const DRAWS: usize = 20_000;

/// A load, as far as it is known.
pub struct Evidence {
    /// `None` if there were no requests.
    pub load: Option<(Demand, Script)>,
    /// `None` for a described load.
    pub summary: Option<Summary>,
    pub pattern: Pattern,
    /// What the script leaves out.
    pub notes: Vec<String>,
}

impl Evidence {
    /// A profile, with requests like its own. Nothing says in which order those came.
    pub(super) fn drawn_from(tally: &Tally, flushes_per_write: f64, effort: u64) -> Self {
        let summary = tally.summary();
        let load = tally.demand().map(|demand| {
            let flush_every = if flushes_per_write > 0.0 { 1.0 / flushes_per_write } else { 0.0 };
            let flush_every = flush_every.round() as u64;
            let workload = Workload { flush_every, ..resembling(&demand, &summary) };
            (demand, Script::Described(workload, effort))
        });
        let notes = vec!["The requests that were replayed are drawn from the profile.".into()];
        Self { load, pattern: summary.pattern, summary: Some(summary), notes }
    }

    /// On an array of `size` bytes.
    pub fn of(load: &Load, size: u64, effort: u64) -> Result<Self> {
        match load {
            Load::Trace(replay) => traced(replay, size.max(SECTOR as u64), effort),
            Load::Synthetic(workload) => {
                let demand = described(workload, size)?;
                let pattern = Pattern::of(demand.sequential, 0.0);
                let load = Some((demand, Script::Described(workload.clone(), effort)));
                Ok(Self { load, summary: None, pattern, notes: Vec::new() })
            }
        }
    }
}

fn resembling(demand: &Demand, summary: &Summary) -> Workload {
    let mean = (summary.mean_size as u64).clamp(1, LONGEST_REQUEST).next_multiple_of(SECTOR as u64);
    let commonest = demand.classes.iter().max_by(|a, b| a.share.total_cmp(&b.share));
    let size = commonest.map_or(mean, |class| class.size.min(LONGEST_REQUEST));
    let is_fixed = demand.classes.iter().all(|class| class.size == size);
    let concurrency = (summary.concurrency as usize).clamp(1, MAX_CONCURRENCY);
    let think_time = Duration::from_secs_f64(summary.think_time.clamp(0.0, 1e6));
    Workload {
        sizes: if is_fixed { Sizes::Fixed(size) } else { Sizes::Exponential(mean) },
        arrivals: Arrivals::Closed { concurrency, think_time },
        run_count: (summary.run_count.round() as u64).max(1),
        random_count: summary.random_count.round() as u64,
        depth: (concurrency as f64 / demand.streams).ceil().max(1.0) as usize,
        alignment: commonest.map(|class| class.alignment.min(LONGEST_REQUEST)),
        span: demand.span.map(|span| span.max(2 * mean.max(size))),
        ..Workload::closed(mean, concurrency, summary.read_fraction.clamp(0.0, 1.0))
    }
}

fn described(workload: &Workload, size: u64) -> Result<Demand> {
    let generator = Generator::new(workload, size, SECTOR as u64).map_err(Error::msg)?;
    let mut demand = Demand::random(workload.sizes.mean(), 1, workload.read_fraction);
    let is_fixed = matches!(workload.sizes, Sizes::Fixed(_));
    if !is_fixed {
        let mut recorder = Recorder::default();
        let mut stream = generator.streams().next().expect("streams never end");
        for _ in 0..DRAWS {
            let ticket = recorder.arrive(false, 0, stream.request().length, Duration::ZERO);
            recorder.finish(ticket, Duration::ZERO);
        }
        let sizes = recorder.take().summary().sizes;
        let sized = |direction: &Class| {
            let direction = *direction;
            sizes.iter().map(move |size| Class {
                size: size.size,
                share: size.share * direction.share,
                ..direction
            })
        };
        demand.classes = demand.classes.iter().flat_map(sized).collect();
    }
    let cycle = workload.run_count as f64 + workload.random_count as f64;
    let sequential = (workload.run_count - 1) as f64 / cycle;
    for class in &mut demand.classes {
        class.alignment = workload.alignment();
        if class.alignment.is_multiple_of(BLOCK64) && !is_fixed {
            class.size = (class.size + BLOCK64 / 2).max(BLOCK64) / BLOCK64 * BLOCK64;
        }
        if sequential > 0.5 && !class.size.is_multiple_of(class.alignment) {
            class.alignment = 1 << (class.size | class.alignment).trailing_zeros();
        }
    }
    (demand.pace, demand.streams) = match workload.arrivals {
        Arrivals::Open { rate } => (Pace::Open { rate }, 1.0),
        Arrivals::Closed { concurrency, think_time } => (
            Pace::Closed { concurrency: concurrency as u32, think_time: think_time.as_secs_f64() },
            concurrency.div_ceil(workload.depth) as f64,
        ),
    };
    let span = workload.span.unwrap_or(size).min(size);
    // Seeks within a hot spot are short: this is the even spread with the same mean distance.
    let narrowing = workload.hot_spot.map_or(1.0, |hot| {
        let (near, far) = (hot.requests, 1.0 - hot.requests);
        (near * near * hot.space + far * far * (1.0 - hot.space) + 3.0 * near * far).min(1.0)
    });
    Ok(Demand { sequential, span: Some((span as f64 * narrowing) as u64), ..demand })
}

/// Profiles a trace as a server would have, placed on the array as `simulate` places it.
fn traced(replay: &Replay, size: u64, effort: u64) -> Result<Evidence> {
    let (mut recorder, mut excerpts) = (Recorder::default(), Excerpts::new(effort));
    let mut in_flight: BinaryHeap<Reverse<(Duration, Ticket)>> = BinaryHeap::new();
    for record in Trace::open(&replay.source)? {
        let record @ Record { request, time, latency, .. } = record?;
        excerpts.add(record);
        if request.action == Action::Flush {
            continue;
        }
        let now = time.unwrap_or_default();
        while let Some(&Reverse((end, ticket))) = in_flight.peek()
            && (end <= now || in_flight.len() >= MAX_CONCURRENCY)
        {
            recorder.finish(ticket, end);
            in_flight.pop();
        }
        let address = record.fit(size, SECTOR as u64).offset;
        let ticket = recorder.arrive(request.action != Action::Read, address, request.length, now);
        in_flight.push(Reverse((now.saturating_add(latency.unwrap_or_default()), ticket)));
    }
    in_flight.into_iter().for_each(|Reverse((end, ticket))| recorder.finish(ticket, end));
    let tally = recorder.take();
    let tally = recorder.with_open_watches(&tally);
    let summary = tally.summary();
    let pace = match replay.concurrency {
        None if summary.arrival_rate > 0.0 => {
            Pace::Open { rate: summary.arrival_rate * replay.speed }
        }
        concurrency => {
            Pace::Closed { concurrency: concurrency.unwrap_or(1) as u32, think_time: 0.0 }
        }
    };
    let script = excerpts.script(replay, size);
    let note = |count| {
        let replayed = script.steps().len();
        format!("{replayed} of the trace's requests were replayed, in {count} excerpts.")
    };
    let notes = Vec::from_iter(excerpts.count().map(note));
    let load = tally.demand().map(|demand| (Demand { pace, ..demand }, script));
    Ok(Evidence { load, pattern: summary.pattern, summary: Some(summary), notes })
}
