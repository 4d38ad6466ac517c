//! Names what held a run back.
//!
//! The earlier stages measured what each part can do. A run's traffic, priced at those speeds,
//! says how busy each part was, and the busiest is the limit if it was nearly full.

use std::collections::BTreeMap;

use serde::Serialize;

use super::machine::Machine;
use super::meter::{Flow, Traffic};
use super::probe::Probe::{self, *};
use super::probe::{Speeds, Together, seeks};
use crate::lab::measurement::Measurement;
use crate::lab::report::significant;
use crate::lab::sweep::Point;
use crate::lab::workload::{Arrivals, Load};

/// A part this busy counts as full: queues build well before 100%.
const FULL: f64 = 0.7;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Part {
    Members,
    /// A controller, bus, network or single disk that all members lie behind.
    SharedPath,
    Cpu,
    Socket,
    /// The load sets its own pace.
    Load,
    /// Nothing was full, and requests waited on one another's round trips.
    Latency,
}

/// How busy each part was, as a share of what it can do.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Limit {
    pub part: Part,
    #[serde(skip)]
    pub members: Vec<f64>,
    /// Zero if the members do not slow each other.
    pub shared_path: f64,
    /// The array's thread.
    pub cpu: f64,
    /// The share of a core that parity and checksums take.
    pub arithmetic: f64,
    /// The share of a socket that a client would need. The bench itself uses none.
    pub socket: f64,
}

impl Together {
    /// Whether the members slowed each other, and not merely the thread that drove them.
    pub fn is_contended(&self) -> bool {
        self.share_of_sum < 0.8 && self.cpu < 0.9
    }
}

/// What the first two stages found.
pub struct Capacities<'a> {
    pub members: Vec<&'a Speeds>,
    pub together: &'a BTreeMap<Probe, Together>,
    pub machine: &'a Machine,
}

impl Capacities<'_> {
    /// `traffic` is each member's, and `cpu` the seconds that the array's thread worked.
    pub fn limit(&self, point: &Point, run: &Measurement, traffic: &[Traffic], cpu: f64) -> Limit {
        let share = |seconds: f64| (seconds / run.seconds.max(1e-9)).min(1.0);
        let members = self.members.iter().zip(traffic);
        let members: Vec<_> =
            members.map(|(speeds, did)| share(member_seconds(speeds, did))).collect();
        let parity = match point.geometry.level().parity_units() {
            0 => f64::INFINITY,
            1 => self.machine.xor,
            _ => self.machine.pq,
        };
        let read: u64 = traffic.iter().map(|did| did.reads.bytes).sum();
        let written = run.tally.written_bytes as f64;
        let mut limit = Limit {
            part: Part::Latency,
            shared_path: share(self.shared_seconds(traffic)),
            cpu: share(cpu),
            arithmetic: share(written / parity + (written + read as f64) / self.machine.checksum),
            socket: run.bytes_per_second / self.machine.socket,
            members,
        };
        let parts = [
            (Part::Socket, if limit.socket > 1.0 { limit.socket } else { 0.0 }),
            (Part::Cpu, limit.cpu),
            (Part::SharedPath, limit.shared_path),
            (Part::Members, limit.busiest_member()),
        ];
        match parts.into_iter().max_by(|a, b| a.1.total_cmp(&b.1)) {
            Some((part, busy)) if busy >= FULL => limit.part = part,
            _ if is_paced(&point.load, run) => limit.part = Part::Load,
            _ => {}
        }
        limit
    }

    fn shared_seconds(&self, traffic: &[Traffic]) -> f64 {
        let peak = |probe| self.together.get(&probe).filter(|peak| peak.is_contended());
        let seconds = |flow: fn(&Traffic) -> Flow, sequential, random| {
            let total = |count: fn(Flow) -> u64| traffic.iter().map(flow).map(count).sum::<u64>();
            let (bytes, requests) = (total(|flow| flow.bytes), total(|flow| flow.requests));
            let moving = peak(sequential).map_or(0.0, |peak| bytes as f64 / peak.bytes_per_second);
            moving.max(peak(random).map_or(0.0, |peak| requests as f64 / peak.requests_per_second))
        };
        seconds(|did| did.reads, SequentialRead, DeepRead)
            + seconds(|did| did.writes, SequentialWrite, DeepWrite)
    }
}

/// How long this traffic would take the member at its best.
fn member_seconds(speeds: &Speeds, traffic: &Traffic) -> f64 {
    let seconds = |flow: Flow, sequential, random| {
        let moving = flow.bytes as f64 / speeds[&sequential].bytes_per_second;
        let each = 1.0 / speeds[&random].requests_per_second;
        // An arm cannot transfer while it seeks. Flash overlaps the two.
        match seeks(speeds) {
            true => moving + flow.jumps as f64 * each,
            false => moving.max(flow.requests as f64 * each),
        }
    };
    let flush = (speeds[&FlushedWrite].latency.mean - speeds[&LoneWrite].latency.mean).max(0.0);
    seconds(traffic.reads, SequentialRead, DeepRead)
        + seconds(traffic.writes, SequentialWrite, DeepWrite)
        + traffic.flushes as f64 * flush
}

/// Whether the load spent more time holding back than waiting for the array.
fn is_paced(load: &Load, run: &Measurement) -> bool {
    match load.workload().map(|workload| workload.arrivals) {
        Some(Arrivals::Closed { think_time, .. }) => think_time.as_secs_f64() > run.latency.mean,
        _ => load.concurrency().is_none() && !run.overloaded,
    }
}

impl Part {
    pub fn title(self) -> &'static str {
        match self {
            Self::Members => "members",
            Self::SharedPath => "shared path",
            Self::Cpu => "CPU",
            Self::Socket => "socket",
            Self::Load => "the load",
            Self::Latency => "latency",
        }
    }
}

impl Limit {
    pub fn busiest_member(&self) -> f64 {
        self.members.iter().copied().fold(0.0, f64::max)
    }

    /// One sentence, for members with these names.
    pub fn explain(&self, names: &[&str]) -> String {
        let percent = |share: f64| format!("{:.0}%", 100.0 * share);
        let busiest = self.busiest_member();
        let name = self.members.iter().position(|&busy| busy == busiest).map_or("", |at| names[at]);
        match self.part {
            Part::Members => {
                format!("The members limit it: {name} does {} of what it can.", percent(busiest))
            }
            Part::SharedPath => format!(
                "What the members share limits it, such as a controller, a network or one disk \
                 under them all: it carries {} of what it can.",
                percent(self.shared_path)
            ),
            Part::Cpu => format!(
                "One core limits it: the array's thread is {} busy, and parity and checksums take \
                 {} of a core.",
                percent(self.cpu),
                percent(self.arithmetic)
            ),
            Part::Socket => format!(
                "A client's socket would limit it: this is {} times what one carries.",
                significant(self.socket)
            ),
            Part::Load => "The load sets the pace, and the array keeps up.".into(),
            Part::Latency => format!(
                "Latency limits it: no part is over {} busy, so more requests at once may go faster.",
                percent(busiest.max(self.cpu).max(self.shared_path))
            ),
        }
    }
}
