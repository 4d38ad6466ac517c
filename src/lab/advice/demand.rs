//! Described loads and traces, put in the predictor's terms.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::Duration;

use anyhow::{Error, Result};

use crate::base::{BLOCK64, SECTOR};
use crate::lab::trace::{Record, Trace};
use crate::lab::workload::{
    Action, Arrivals, Generator, Load, MAX_CONCURRENCY, Replay, Sizes, Workload,
};
use crate::model::advice::Subject;
use crate::model::demand::{Class, Demand, Pace};
use crate::model::profile::{Pattern, Recorder, Summary, Tally, Ticket};
use crate::model::reuse::ReuseCurve;

/// The requests drawn to find the shape of a distribution of sizes.
const DRAWS: usize = 20_000;

/// A load, as far as it is known.
pub struct Evidence {
    /// `None` if there were no requests.
    pub demand: Option<Demand>,
    /// `None` for a described load.
    pub summary: Option<Summary>,
    pub pattern: Pattern,
}

impl Evidence {
    pub fn observed(tally: &Tally) -> Self {
        let summary = tally.summary();
        Self { demand: tally.demand(), pattern: summary.pattern, summary: Some(summary) }
    }

    pub fn of(load: &Load, subject: &Subject) -> Result<Self> {
        let size = subject.geometry.capacity(subject.disk.size());
        match load {
            Load::Trace(replay) => traced(replay, size),
            Load::Synthetic(workload) => {
                let demand = described(workload, subject)?;
                Ok(Self {
                    pattern: Pattern::of(demand.sequential, 0.0),
                    demand: Some(demand),
                    summary: None,
                })
            }
        }
    }
}

pub fn described(workload: &Workload, subject: &Subject) -> Result<Demand> {
    let size = subject.geometry.capacity(subject.disk.size());
    let generator = Generator::new(workload, size, SECTOR as u64).map_err(Error::msg)?;
    let mut demand = Demand::random(workload.sizes.mean(), 1, workload.read_fraction);
    let is_fixed = matches!(workload.sizes, Sizes::Fixed(_));
    if !is_fixed {
        let mut recorder = Recorder::default();
        let mut stream = generator.streams().next().expect("streams never end");
        for _ in 0..DRAWS {
            let ticket = recorder.arrive(false, 0, stream.request().length, Duration::default);
            recorder.finish(ticket, Duration::default);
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
    let reuse = workload.hot_spot.map(|hot| {
        let areas = [(hot.requests, hot.space), (1.0 - hot.requests, 1.0 - hot.space)];
        ReuseCurve::of_areas(&areas.map(|(share, space)| (share, space * span as f64 / share)))
    });
    // Seeks within a hot spot are short: this is the even spread with the same mean distance.
    let narrowing = workload.hot_spot.map_or(1.0, |hot| {
        let (near, far) = (hot.requests, 1.0 - hot.requests);
        (near * near * hot.space + far * far * (1.0 - hot.space) + 3.0 * near * far).min(1.0)
    });
    Ok(Demand { sequential, span: Some((span as f64 * narrowing) as u64), reuse, ..demand })
}

/// Profiles a trace as a server would have, placed on the array as `simulate` places it.
fn traced(replay: &Replay, size: u64) -> Result<Evidence> {
    let mut recorder = Recorder::default();
    let mut in_flight: BinaryHeap<Reverse<(Duration, Ticket)>> = BinaryHeap::new();
    for record in Trace::open(&replay.source)? {
        let record @ Record { request, time, latency, .. } = record?;
        if request.action == Action::Flush {
            continue;
        }
        let now = time.unwrap_or_default();
        while let Some(&Reverse((end, ticket))) = in_flight.peek()
            && (end <= now || in_flight.len() >= MAX_CONCURRENCY)
        {
            recorder.finish(ticket, || end);
            in_flight.pop();
        }
        let address = record.fit(size.max(SECTOR as u64), SECTOR as u64).offset;
        let ticket =
            recorder.arrive(request.action != Action::Read, address, request.length, || now);
        in_flight.push(Reverse((now.saturating_add(latency.unwrap_or_default()), ticket)));
    }
    in_flight.into_iter().for_each(|Reverse((end, ticket))| recorder.finish(ticket, || end));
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
    let demand = tally.demand().map(|demand| Demand { pace, ..demand });
    Ok(Evidence { demand, pattern: summary.pattern, summary: Some(summary) })
}
