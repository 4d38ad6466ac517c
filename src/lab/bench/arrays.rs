//! The third stage: real arrays on the members, with the production cache, log and checksums.

use std::rc::Rc;

use anyhow::{Context, Error, Result};

use super::limit::{Capacities, Limit};
use super::meter::Meter;
use super::stopwatch::{Noise, Stopwatch, thread_time};
use crate::array::{self, Array, CreateOptions, Settings};
use crate::base::units::format_size;
use crate::base::{BLOCK64, GIB, MIB, SECTOR};
use crate::cache::{CacheSettings, Volume};
use crate::lab::driver::{Target, WallClock};
use crate::lab::results::{Results, Row};
use crate::lab::sweep::{Axis, Knob, Point};
use crate::lab::trace::Trace;
use crate::lab::workload::{Action, Generator, Load, Request, Workload};
use crate::member::Member;
use crate::raid::{Geometry, GeometrySpec};

/// How much of an array is written and then used, unless the load says.
const SPAN: u64 = GIB;
const GRAIN: u64 = SECTOR as u64;

/// One load, and the arrays to put it on.
pub struct Series {
    pub name: String,
    pub axes: Vec<Axis>,
    pub points: Vec<Point>,
}

/// The loads of a bench that was given none.
pub fn standard_loads(span: Option<u64>) -> Vec<(String, Load)> {
    let streams = |reads| Workload { run_count: 256, ..Workload::closed(MIB, 4, reads) };
    let loads = [
        ("Sequential read", streams(1.0)),
        ("Sequential write", streams(0.0)),
        ("Random read", Workload::closed(BLOCK64, 32, 1.0)),
        ("Random write", Workload::closed(BLOCK64, 32, 0.0)),
    ];
    let numbered = loads.into_iter().zip(1..);
    numbered
        .map(|((name, load), seed)| (name.into(), Load::Synthetic(Workload { seed, span, ..load })))
        .collect()
}

/// Growing member counts that the level allows, up to all: each count at first, then in steps.
pub fn widths(spec: GeometrySpec) -> Axis {
    let mut values: Vec<u64> = Vec::new();
    for members in 1..spec.members as u64 {
        let due = values.last().is_none_or(|&last| members >= last + last / 3);
        if due && (GeometrySpec { members: members as usize, ..spec }).build().is_ok() {
            values.push(members);
        }
    }
    values.push(spec.members as u64);
    Axis { knob: Knob::Members, values }
}

/// The array that this member belongs to, if any.
pub async fn membership(member: &Rc<dyn Member>) -> Option<String> {
    let found = array::examine(std::slice::from_ref(member)).await;
    found.members.first().map(|it| format!("a member of the stripewise array {:?}", it.name))
}

fn options(geometry: Geometry) -> CreateOptions {
    CreateOptions { force: true, ..CreateOptions::new("bench", geometry) }
}

fn span(load: &Load, size: u64) -> u64 {
    load.workload().and_then(|workload| workload.span).unwrap_or(SPAN).min(size) / BLOCK64 * BLOCK64
}

/// Fails if any array or load is impossible. Otherwise gives the least that a load spans.
pub fn check(members: &[Rc<dyn Member>], series: &[Series]) -> Result<u64> {
    let mut least = u64::MAX;
    for Point { geometry, load, .. } in series.iter().flat_map(|series| &series.points) {
        let (wanted, given) = (geometry.members(), members.len());
        let used = members.get(..wanted).with_context(|| {
            format!("an array of {wanted} needs more than the {given} members that were given")
        })?;
        let smallest = used.iter().map(|member| member.info().size).min().unwrap_or(0);
        let span = span(load, array::check_create(smallest, &options(*geometry))?);
        match load {
            Load::Synthetic(workload) => {
                Generator::new(workload, span, GRAIN).map_err(Error::msg)?;
            }
            Load::Trace(replay) => drop(Trace::open(&replay.source)?),
        }
        least = least.min(span);
    }
    Ok(least)
}

/// One load, on each array of a sweep.
pub struct Measured {
    pub name: String,
    pub results: Results,
    /// For each row.
    pub limits: Vec<Limit>,
}

/// What the arrays are made of, and what runs on them.
pub struct Setup<'a> {
    pub members: &'a [Rc<dyn Member>],
    pub cache: CacheSettings,
    pub series: &'a [Series],
}

/// Runs every point. Each geometry is created and filled once, for all the loads that use it.
pub async fn measure(
    setup: &Setup<'_>,
    stopwatch: &Stopwatch<WallClock>,
    capacities: &Capacities<'_>,
    noise: &Rc<Noise>,
    progress: &dyn Fn(&str),
) -> Result<Vec<Measured>> {
    let points: Vec<_> =
        setup.series.iter().flat_map(|it| it.points.iter().map(move |point| (it, point))).collect();
    let mut outcomes: Vec<Option<(Row, Limit, u64)>> = vec![None; points.len()];
    while let Some(first) = outcomes.iter().position(Option::is_none) {
        let Point { geometry, load, .. } = points[first].1;
        let rig = Rig::create(setup, *geometry, load, noise.clone()).await?;
        let runs = async {
            rig.fill(stopwatch).await?;
            for (&(series, point), outcome) in points.iter().zip(&mut outcomes) {
                if point.geometry == *geometry {
                    progress(&format!("{} on {geometry}", series.name));
                    let (row, limit) = rig.run(stopwatch, capacities, point).await?;
                    *outcome = Some((row, limit, rig.span));
                }
            }
            anyhow::Ok(())
        };
        let (ran, closed) = (runs.await, rig.volume.close().await);
        ran.and(closed.map_err(Error::from)).with_context(|| format!("on {geometry}"))?;
    }

    let mut outcomes = outcomes.into_iter().flatten();
    let gather = |series: &Series| {
        let (rows, limits, spans): (Vec<_>, Vec<_>, Vec<_>) =
            outcomes.by_ref().take(series.points.len()).collect();
        let last = &series.points[series.points.len() - 1];
        let facts = [
            ("Last array", last.geometry.to_string()),
            ("Its load", last.load.to_string()),
            ("Span", format_size(spans[spans.len() - 1])),
            ("Cache", format_size(setup.cache.size)),
        ];
        let facts = facts.map(|(name, value)| (name.to_owned(), value)).into();
        let results = Results { facts, disk: "measured".into(), axes: series.axes.clone(), rows };
        Measured { name: series.name.clone(), results, limits }
    };
    Ok(setup.series.iter().map(gather).collect())
}

/// An array on the first few members.
struct Rig {
    volume: Rc<Volume>,
    meters: Vec<Rc<Meter>>,
    noise: Rc<Noise>,
    span: u64,
}

impl Rig {
    async fn create(
        setup: &Setup<'_>,
        geometry: Geometry,
        load: &Load,
        noise: Rc<Noise>,
    ) -> Result<Rc<Self>> {
        let used = setup.members[..geometry.members()].iter();
        let meters: Vec<_> = used.map(|member| Rc::new(Meter::new(member.clone()))).collect();
        let members = || meters.iter().map(|meter| meter.clone() as Rc<dyn Member>).collect();
        let created = array::create(members(), Vec::new(), &options(geometry)).await?;
        let array = Array::open(members(), Settings::default()).await?;
        let volume = Volume::new(array, setup.cache);
        Ok(Rc::new(Self { volume, meters, noise, span: span(load, created.size) }))
    }

    /// Writes the span, since an array answers for unwritten blocks without asking a member.
    async fn fill(&self, stopwatch: &Stopwatch<WallClock>) -> Result<()> {
        let width = self.volume.array().geometry().stripe_width();
        let step = (8 * MIB).next_multiple_of(width).min(32 * MIB);
        for offset in (0..self.span).step_by(step as usize) {
            let length = step.min(self.span - offset);
            self.perform(Request { action: Action::Write, offset, length }).await?;
            stopwatch.check()?;
        }
        self.settle().await
    }

    async fn settle(&self) -> Result<()> {
        self.volume.drain().await?;
        Ok(self.volume.flush().await?)
    }

    async fn run(
        self: &Rc<Self>,
        stopwatch: &Stopwatch<WallClock>,
        capacities: &Capacities<'_>,
        point: &Point,
    ) -> Result<(Row, Limit)> {
        let traffic = || self.meters.iter().map(|meter| meter.take()).collect::<Vec<_>>();
        traffic();
        let cpu = thread_time();
        let measurement = stopwatch.time(self.clone(), &point.load, || self.settle()).await?;
        let cpu = (thread_time() - cpu).as_secs_f64();
        // An array hides a member's failure from its clients, but the figures would be another's.
        let state = self.volume.array().status().state;
        anyhow::ensure!(state == array::State::Healthy, "a member failed while it was measured");
        let limit = capacities.limit(point, &measurement, &traffic(), cpu);
        Ok((Row { point: point.clone(), measurement, utilisation: limit.members.clone() }, limit))
    }
}

impl Target for Rig {
    fn size(&self) -> u64 {
        self.span
    }

    fn grain(&self) -> u64 {
        GRAIN
    }

    async fn perform(&self, Request { action, offset, length }: Request) -> Result<()> {
        let length = length as usize;
        match action {
            Action::Read => drop(self.volume.read(offset, length).await?),
            Action::Write | Action::FuaWrite => {
                let fua = action == Action::FuaWrite;
                self.volume.write(offset, self.noise.take(length), fua).await?
            }
            Action::Trim => self.volume.trim(offset, length as u64, false).await?,
            Action::Flush => self.volume.flush().await?,
        }
        Ok(())
    }
}
