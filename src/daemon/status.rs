//! What the server reports, and how that adds up to one verdict for monitors.

use serde::{Deserialize, Serialize};

use super::advisor::Standing;
use super::latency::Requests;
use crate::array::{ArrayStatus, JobStatus, MemberState, MemberStatus, State, WriteMethods};
use crate::base::complaint::Complaint;
use crate::base::units::format_size;
use crate::cache::VolumeStatus;
use crate::config::Listen;
use crate::raid::Method;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ServerStatus {
    pub arrays: Vec<ArrayReport>,
    /// Arrays of the config that did not start.
    pub unavailable: Vec<Unavailable>,
    /// Where NBD clients connect.
    pub listen: Vec<Listen>,
    /// A warning that other users of the machine can reach the arrays.
    #[serde(default)]
    pub exposure: Option<String>,
    pub metrics: Option<Listen>,
    pub config: Option<String>,
    pub version: String,
}

#[derive(Clone, Debug, Serialize, Deserialize, thiserror::Error)]
#[error("array {name} did not start: {reason}")]
pub struct Unavailable {
    pub name: String,
    pub reason: Complaint,
}

impl Unavailable {
    pub fn headline(&self) -> String {
        format!("array {} did not start: {}", self.name, self.reason.headline())
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ArrayReport {
    #[serde(flatten)]
    pub volume: VolumeStatus,
    pub connections: usize,
    pub requests: Requests,
    /// Devices in service that the config file does not name, so that a restart would lack them.
    pub unlisted: Vec<String>,
    pub advice: Option<Standing>,
}

/// In the order of a Nagios plugin's exit codes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Health {
    Ok,
    Warning,
    Critical,
    Unknown,
}

impl ServerStatus {
    /// The worst of the arrays, and a finding for each, the worst first.
    pub fn health(&self) -> (Health, Vec<String>) {
        let mut findings: Vec<_> = (self.unavailable.iter())
            .map(|array| (Health::Critical, array.headline()))
            .chain(self.arrays.iter().map(|report| (report.health(), report.summary())))
            .collect();
        findings.sort_by_key(|&(health, _)| std::cmp::Reverse(health));
        let worst = findings.first().map_or(Health::Unknown, |&(health, _)| health);
        (worst, findings.into_iter().map(|(_, finding)| finding).collect())
    }
}

impl ArrayReport {
    pub fn array(&self) -> &ArrayStatus {
        &self.volume.array
    }

    pub fn name(&self) -> &str {
        &self.array().name
    }

    pub fn state(&self) -> State {
        self.array().state
    }

    /// Members, journals and spares.
    pub fn devices(&self) -> impl Iterator<Item = &MemberStatus> {
        self.roles().map(|(_, device)| device)
    }

    /// Each device, with its slot or else what it is.
    pub fn roles(&self) -> impl Iterator<Item = (String, &MemberStatus)> {
        let array = self.array();
        let kinds = [("", &array.members), ("journal", &array.journals), ("spare", &array.spares)];
        kinds.into_iter().flat_map(|(kind, devices)| {
            devices.iter().map(move |device| {
                (device.slot.map_or(kind.into(), |slot| slot.to_string()), device)
            })
        })
    }

    pub fn damaged_bytes(&self) -> u64 {
        self.array().damaged.iter().map(|range| range.length).sum()
    }

    pub fn health(&self) -> Health {
        let array = self.array();
        let damaged = !array.damaged.is_empty() || array.damaged_cut_short;
        let ailing = |device: &MemberStatus| device.relocated_blocks > 0;
        if array.state == State::Failed || array.out_of_space || damaged {
            Health::Critical
        } else if array.state == State::Degraded
            || array.journals.iter().chain(&array.spares).any(is_away)
            || self.devices().any(ailing)
        {
            Health::Warning
        } else {
            Health::Ok
        }
    }

    /// One clause, such as `tank is degraded, without slot 2, rebuild at 40%`.
    pub fn summary(&self) -> String {
        let array = self.array();
        let mut parts = vec![format!("{} is {}", array.name, array.state)];
        for (role, device) in self.roles().filter(|(_, device)| is_away(device)) {
            parts.push(format!(
                "without {} {role}",
                if device.slot.is_some() { "slot" } else { "a" }
            ));
        }
        parts.extend(array.out_of_space.then(|| "out of space under a member".into()));
        if !array.damaged.is_empty() || array.damaged_cut_short {
            let more = if array.damaged_cut_short { " or more" } else { "" };
            parts.push(format!("with {}{more} beyond repair", format_size(self.damaged_bytes())));
        }
        let ailing = self.devices().filter(|device| device.relocated_blocks > 0);
        parts.extend(ailing.map(|device| format!("with bad sectors on {}", device.path)));
        parts.extend(
            array
                .job
                .as_ref()
                .map(|job| format!("{} at {:.0}%", job.kind, (100.0 * share_done(job)).floor())),
        );
        parts.join(", ")
    }
}

pub fn is_away(device: &MemberStatus) -> bool {
    matches!(device.state, MemberState::Failed | MemberState::Missing)
}

pub fn share_done(job: &JobStatus) -> f64 {
    (job.done_bytes as f64 / job.total_bytes.max(1) as f64).min(1.0)
}

/// The stripes written by each method.
pub fn by_method(counts: &WriteMethods) -> [(Method, u64); 6] {
    [
        (Method::FullStripe, counts.full_stripe),
        (Method::ReadModifyWrite, counts.read_modify_write),
        (Method::ReconstructWrite, counts.reconstruct_write),
        (Method::RecoverWrite, counts.recover_write),
        (Method::MirrorWrite, counts.mirror_write),
        (Method::PlainWrite, counts.plain_write),
    ]
}
