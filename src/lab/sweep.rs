//! Sweeps: every combination of a few values of the geometry and the load.

use std::str::FromStr;
use std::time::Duration;

use super::workload::{Arrivals, Load};
use crate::base::units::{format_size, parse_size};
use crate::raid::{Geometry, GeometrySpec, Level};

const MAX_POINTS: usize = 10_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Knob {
    Unit,
    Size,
    Concurrency,
    Members,
    Level,
}

/// A knob and its settings. A level is its position in [`Level::ALL`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Axis {
    pub knob: Knob,
    pub values: Vec<u64>,
}

/// One run of a sweep.
#[derive(Clone, Debug)]
pub struct Point {
    pub geometry: Geometry,
    pub load: Load,
    /// Its value on each axis.
    pub values: Vec<u64>,
}

impl Knob {
    pub fn title(self) -> &'static str {
        ["stripe unit", "request size", "concurrency", "members", "level"][self as usize]
    }

    pub fn label(self, value: u64) -> String {
        match self {
            Self::Unit | Self::Size => format_size(value),
            Self::Concurrency | Self::Members => value.to_string(),
            Self::Level => Level::ALL[value as usize].title(),
        }
    }

    fn parse(self, text: &str) -> Result<u64, String> {
        match self {
            Self::Unit | Self::Size => parse_size(text),
            Self::Level => text.parse::<Level>().map(|level| level as u64),
            _ => text.trim().parse().map_err(|_| format!("{text:?} is not a whole number")),
        }
    }

    /// One value, or `FROM..TO`, which doubles. Member counts go up by one.
    fn parse_range(self, text: &str) -> Result<Vec<u64>, String> {
        let Some((from, to)) = text.split_once("..") else { return Ok(vec![self.parse(text)?]) };
        let (from, to) = (self.parse(from)?, self.parse(to)?);
        if self == Self::Level || from == 0 || from > to {
            return Err(format!("{text:?} is not a rising range of numbers, such as 4K..1M"));
        }
        let next = |&value: &u64| value.checked_add(if self == Self::Members { 1 } else { value });
        let below = std::iter::successors(Some(from), next).take_while(|&value| value < to);
        Ok(below.take(MAX_POINTS).chain([to]).collect())
    }

    fn set(self, value: u64, spec: &mut GeometrySpec, load: &mut Load) -> Result<(), String> {
        match (self, load) {
            (Self::Unit, _) => spec.stripe_unit = value,
            (Self::Members, _) => spec.members = value as usize,
            (Self::Level, _) => {
                // What was asked of one level is dropped for those that have no such thing.
                let level = Level::ALL[value as usize];
                spec.level = level;
                spec.layout.take_if(|layout| !level.layouts().contains(layout));
                spec.groups.take_if(|_| !level.is_nested());
                spec.second_unit.take_if(|_| !level.is_nested() && level != Level::TwoUnitMirror);
            }
            (Self::Size, Load::Synthetic(workload)) => {
                workload.sizes = workload.sizes.with_mean(value);
            }
            (Self::Size, Load::Trace(_)) => return Err("a trace has its own sizes to keep".into()),
            (Self::Concurrency, Load::Trace(replay)) => replay.concurrency = Some(value as usize),
            (Self::Concurrency, Load::Synthetic(workload)) => {
                let think_time = match workload.arrivals {
                    Arrivals::Closed { think_time, .. } => think_time,
                    Arrivals::Open { .. } => Duration::ZERO,
                };
                workload.arrivals = Arrivals::Closed { concurrency: value as usize, think_time };
            }
        }
        Ok(())
    }
}

impl FromStr for Axis {
    type Err = String;
    fn from_str(text: &str) -> Result<Self, String> {
        let wrong = || {
            "write unit, level, members, concurrency or size, then its values, as in unit=4K..1M \
             or level=5,6,10"
        };
        let (name, list) = text.split_once('=').ok_or_else(wrong)?;
        let knob = match name.trim().to_lowercase().replace('_', "-").as_str() {
            "unit" | "stripe-unit" | "chunk" => Knob::Unit,
            "size" | "request-size" => Knob::Size,
            "concurrency" => Knob::Concurrency,
            "members" => Knob::Members,
            "level" => Knob::Level,
            _ => return Err(wrong().into()),
        };
        let ranges: Result<Vec<_>, _> =
            list.split(',').map(|part| knob.parse_range(part)).collect();
        Ok(Self { knob, values: ranges?.concat() })
    }
}

/// Every combination, with the last axis changing fastest. Units are multiples of `grain`.
pub fn points(
    spec: GeometrySpec,
    grain: u64,
    load: &Load,
    axes: &[Axis],
) -> Result<Vec<Point>, String> {
    let mut combinations = vec![Vec::new()];
    for (index, axis) in axes.iter().enumerate() {
        if axes[..index].iter().any(|earlier| earlier.knob == axis.knob) {
            return Err(format!("the {} is swept twice", axis.knob.title()));
        }
        if combinations.len() * axis.values.len() > MAX_POINTS {
            return Err(format!("a sweep has at most {MAX_POINTS} runs"));
        }
        let extend =
            |start: Vec<u64>| axis.values.iter().map(move |&next| [&start[..], &[next]].concat());
        combinations = combinations.into_iter().flat_map(extend).collect();
    }
    let point = |values: Vec<u64>| {
        let (mut spec, mut load) = (spec, load.clone());
        for (axis, &value) in axes.iter().zip(&values) {
            axis.knob.set(value, &mut spec, &mut load)?;
        }
        load.check()?;
        let geometry = spec.build_with_grain(grain).map_err(|why| why.to_string())?;
        Ok(Point { geometry, load, values })
    };
    combinations.into_iter().map(point).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::lab::workload::Workload;
    use crate::raid::Layout;

    fn sweep(axes: &[&str]) -> Result<Vec<Point>, String> {
        let axes: Vec<Axis> = axes.iter().map(|axis| axis.parse()).collect::<Result<_, _>>()?;
        let layout = Some(Layout::ParityLast);
        let spec = GeometrySpec { layout, ..GeometrySpec::new(Level::Raid5, 4, 65536) };
        points(spec, 4096, &Load::Synthetic(Workload::closed(4096, 1, 1.0)), &axes)
    }

    #[test]
    fn a_sweep_runs_every_combination() {
        let points = sweep(&["level=6,RAID10", "unit=4K..24K", "concurrency=3"]).unwrap();
        let units: Vec<_> = points.iter().map(|at| at.geometry.stripe_unit() >> 10).collect();
        assert_eq!(units, [4, 8, 16, 24, 4, 8, 16, 24]);
        assert_eq!(points[0].geometry.layout(), Layout::ParityLast);
        assert_eq!(points[4].geometry.level(), Level::Raid10);
        assert_eq!(points[7].load.concurrency(), Some(3));
    }

    #[test]
    fn an_impossible_sweep_is_refused_before_it_starts() {
        for axis in ["unit", "speed=1", "unit=1M..4K", "unit=512", "size=0", "members=1..99999999"]
        {
            assert!(sweep(&[axis]).is_err(), "{axis}");
        }
        assert!(sweep(&["unit=4K", "chunk=8K"]).unwrap_err().contains("twice"));
    }
}
