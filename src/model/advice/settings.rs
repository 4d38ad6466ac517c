//! What an operator may set about the advisor.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::gain::MODEL_ERROR;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum AdvisorMode {
    /// Nothing is recorded.
    Off,
    #[default]
    Suggest,
    /// The server changes the stripe unit by itself.
    Apply,
}

impl FromStr for AdvisorMode {
    type Err = String;
    fn from_str(text: &str) -> Result<Self, String> {
        let named = |mode: &Self| mode.to_string().eq_ignore_ascii_case(text.trim());
        let found = [Self::Off, Self::Suggest, Self::Apply].into_iter().find(named);
        found.ok_or_else(|| format!("{text:?} is not an advisor mode: use off, suggest or apply"))
    }
}

impl fmt::Display for AdvisorMode {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(["off", "suggest", "apply"][*self as usize])
    }
}

/// The part of each day from one local time up to another, which may pass midnight.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DailyWindow {
    start: u16,
    end: u16,
}

impl DailyWindow {
    pub fn contains(self, minute_of_day: u16) -> bool {
        match self.start < self.end {
            true => (self.start..self.end).contains(&minute_of_day),
            false => !(self.end..self.start).contains(&minute_of_day),
        }
    }
}

impl FromStr for DailyWindow {
    type Err = String;
    fn from_str(text: &str) -> Result<Self, String> {
        let minute = |time: &str| {
            let (hours, minutes) = time.trim().split_once(':').unwrap_or((time.trim(), "0"));
            let (hours, minutes) = (hours.parse::<u8>().ok()?, minutes.parse::<u8>().ok()?);
            let minute = u16::from(hours) * 60 + u16::from(minutes);
            (minutes < 60 && minute <= 24 * 60).then_some(minute)
        };
        let mut times = text.split(['-', '–']).filter(|part| !part.trim().is_empty());
        let window = times.next().zip(times.next()).filter(|_| times.next().is_none()).and_then(
            |(start, end)| {
                Some(Self { start: minute(start)?, end: minute(end)? })
                    .filter(|at| at.start != at.end)
            },
        );
        window.ok_or_else(|| format!("{text:?} is not a time window: write it as 22:00-06:00"))
    }
}

impl fmt::Display for DailyWindow {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { start, end } = self;
        write!(out, "{:02}:{:02}-{:02}:{:02}", start / 60, start % 60, end / 60, end % 60)
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct AdvisorSettings {
    pub mode: AdvisorMode,
    /// The time between reviews while there is traffic.
    pub interval: Duration,
    /// The predicted gain that raises a suggestion. It stands until that has halved.
    pub min_gain: f64,
    /// In `apply`: the time under load for which a gain must have lasted, at least.
    pub persist: Duration,
    /// In `apply`: when a reshape may start.
    pub window: Option<DailyWindow>,
}

impl Default for AdvisorSettings {
    fn default() -> Self {
        Self {
            mode: AdvisorMode::default(),
            interval: Duration::from_secs(60),
            min_gain: 2.0 * MODEL_ERROR,
            persist: Duration::from_secs(3600),
            window: None,
        }
    }
}

impl AdvisorSettings {
    /// The recent window's half-life, and how far back its sample goes.
    pub fn recent(&self) -> Duration {
        self.interval.saturating_mul(2)
    }

    /// A gain within the model's error is never acted on, whatever was asked for.
    pub(super) fn least_gain(&self) -> f64 {
        self.min_gain.max(MODEL_ERROR)
    }
}
