//! The advisor's decisions: when to suggest another stripe unit, and when to apply it.
//!
//! The server and the simulator both feed it what was recorded and what replays of that found, and
//! carry out what it returns. Its only clock is the time under load that the recordings cover.
//!
//! Three things keep it from flapping:
//! - A shape must win [`CONFIRMATIONS`] replays running to be suggested, and then stands until
//!   its gain has halved, another is clearly better, or a replay cannot be trusted.
//! - It is applied only once its gain has lasted as long as the move will take to repay. A load
//!   that changes sooner than that never causes a move.
//! - Each move that the load outruns before it has repaid itself doubles the wait for the next.

#[cfg(test)]
mod tests;

use std::fmt;

use serde::{Deserialize, Serialize};

use super::gain::{Gain, MODEL_ERROR};
use super::settings::{AdvisorMode, AdvisorSettings};
use super::subject::Subject;
use super::verdict::{Advice, Candidate, ENOUGH_REQUESTS};
use super::wording::{percent, range, shape};
use crate::base::BLOCK64;
use crate::model::profile::{Profile, Tally};
use crate::raid::Geometry;

const CONFIRMATIONS: u32 = 3;
const MOST_REGRETS: i32 = 10;

/// The array at the moment of a review.
#[derive(Clone, Debug)]
pub struct Situation {
    pub geometry: Geometry,
    /// Every member is in service and the array can be written.
    pub healthy: bool,
    pub job_running: bool,
    /// Local time.
    pub minute_of_day: u16,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Suggestion {
    pub from: Geometry,
    pub to: Geometry,
    #[serde(flatten)]
    pub gain: Gain,
    /// The time under load for which the gain has lasted.
    pub held_seconds: f64,
    pub payback_seconds: f64,
}

impl fmt::Display for Suggestion {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (to, gain) = (shape(&self.to, &self.from), percent(self.gain.gain));
        write!(out, "{to} would be {gain} ({}) faster", range(&self.gain))
    }
}

/// What one round of replays found. It is empty if they cannot be trusted.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Finding {
    /// The recommended shape, if its gain pays.
    pub best: Option<Suggestion>,
    /// The advisor's [favourite](Advisor::favourite), if its gain still pays.
    pub favourite: Option<Suggestion>,
}

impl Finding {
    pub fn of(subject: &Subject, advice: &Advice, favourite: Option<Geometry>) -> Self {
        let offer = |Candidate { geometry, gain, .. }: &Candidate| {
            (advice.trusted && gain.pays()).then(|| Suggestion {
                from: subject.geometry,
                to: *geometry,
                gain: *gain,
                held_seconds: 0.0,
                payback_seconds: subject.move_to(geometry, gain).payback_seconds,
            })
        };
        let favourite = advice.candidates.iter().find(|it| Some(it.geometry) == favourite);
        Self { best: offer(&advice.recommended), favourite: favourite.and_then(offer) }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Decision {
    Suggest(Suggestion),
    /// The standing suggestion no longer holds.
    Withdraw,
    Reshape(Suggestion),
    /// The gains of the last reshape that was applied.
    Measured {
        predicted: f64,
        measured: f64,
    },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Favourite {
    suggestion: Suggestion,
    wins: u32,
}

/// A reshape that the advisor began.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Applied {
    suggestion: Suggestion,
    bytes_per_second_before: f64,
    /// Whether a review has found it finished. What is recorded from then on is all its doing.
    finished: bool,
    /// Requests, bytes and seconds since then.
    since: (f64, f64, f64),
    measured: bool,
}

/// All of this is saved with the array, and so survives a restart.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Advisor {
    pub profile: Profile,
    /// Under the plain name is one that an earlier release chose, and that no replay has checked.
    #[serde(rename = "checked_favourite")]
    favourite: Option<Favourite>,
    applied: Option<Applied>,
    regrets: i32,
    /// Seconds under load that were recorded but not yet replayed.
    unreviewed: f64,
}

impl Advisor {
    /// The standing suggestion for an array shaped as `now`.
    pub fn suggestion(&self, now: &Geometry) -> Option<&Suggestion> {
        let standing = self.favourite.as_ref().filter(|favourite| favourite.wins >= CONFIRMATIONS);
        standing.map(|favourite| &favourite.suggestion).filter(|standing| standing.from == *now)
    }

    /// Whether one that was read back is safe to use.
    pub fn is_sound(&self) -> bool {
        let possible = |favourite: &Favourite| favourite.suggestion.to.check(BLOCK64).is_ok();
        self.profile.recent.is_sound()
            && self.profile.long.is_sound()
            && self.favourite.as_ref().is_none_or(possible)
            && (0..=MOST_REGRETS).contains(&self.regrets)
    }

    /// Takes in what was recorded since the last call.
    pub fn absorb(&mut self, latest: &Tally, settings: &AdvisorSettings) {
        self.profile.absorb(latest, settings.recent().as_secs_f64());
        self.unreviewed += latest.active_time();
        if let Some(Applied { finished: true, since: (requests, bytes, seconds), .. }) =
            &mut self.applied
        {
            *requests += latest.requests();
            *bytes += latest.bytes();
            *seconds += latest.active_time();
        }
    }

    /// The shape that the next replays must include.
    pub fn favourite(&self, now: &Geometry) -> Option<Geometry> {
        let suggestion = &self.favourite.as_ref()?.suggestion;
        (suggestion.from == *now).then_some(suggestion.to)
    }

    /// Whether there is enough new traffic for replays to tell anything.
    pub fn wants_replay(&self) -> bool {
        self.unreviewed > 0.0 && self.profile.recent.requests() >= ENOUGH_REQUESTS as f64
    }

    /// Decides, by a new `finding` for the present shape if there is one.
    pub fn review(
        &mut self,
        finding: Option<Finding>,
        situation: &Situation,
        settings: &AdvisorSettings,
    ) -> Vec<Decision> {
        if situation.job_running {
            self.unreviewed = 0.0;
            return Vec::new();
        }
        let now = &situation.geometry;
        let mut decisions = Vec::from_iter(self.follow_up(now));
        decisions.extend(finding.and_then(|it| self.reconsider(it, now, settings)));
        if self.is_ripe(now, settings) && situation.healthy {
            let in_window =
                settings.window.is_none_or(|window| window.contains(situation.minute_of_day));
            decisions.extend(in_window.then(|| self.apply()).flatten());
        }
        decisions
    }

    /// Whether only the array's health, a running job or the time of day can hold back a move.
    pub fn is_ripe(&self, now: &Geometry, settings: &AdvisorSettings) -> bool {
        let ripe = |standing: &Suggestion| {
            let wait = standing.payback_seconds.max(settings.persist.as_secs_f64());
            standing.gain.gain >= settings.least_gain()
                && standing.held_seconds >= wait * 2f64.powi(self.regrets)
        };
        settings.mode == AdvisorMode::Apply && self.suggestion(now).is_some_and(ripe)
    }

    fn reconsider(
        &mut self,
        Finding { best, favourite }: Finding,
        now: &Geometry,
        settings: &AdvisorSettings,
    ) -> Option<Decision> {
        let elapsed = std::mem::take(&mut self.unreviewed);
        let was_standing = self.suggestion(now).is_some();
        let least = if was_standing { settings.least_gain() / 2.0 } else { settings.least_gain() };
        let old = self.favourite.take().filter(|old| old.suggestion.from == *now);
        let mut replaced = false;
        self.favourite = match favourite.filter(|again| again.gain.gain >= least).zip(old) {
            // While a gain lasts its time keeps counting, even if a better shape takes over.
            Some((again, old)) => {
                let to_beat = (1.0 + again.gain.gain) * (1.0 + MODEL_ERROR);
                replaced = best.as_ref().is_some_and(|best| 1.0 + best.gain.gain > to_beat);
                let target = best.filter(|_| replaced || !was_standing).unwrap_or(again);
                let held_seconds = old.suggestion.held_seconds + elapsed;
                let suggestion = Suggestion { held_seconds, ..target };
                Some(Favourite { suggestion, wins: old.wins.saturating_add(1) })
            }
            None => (best.filter(|best| best.gain.gain >= settings.least_gain()))
                .map(|suggestion| Favourite { suggestion, wins: 1 }),
        };
        match self.suggestion(now).cloned() {
            Some(standing) => (replaced || !was_standing).then(|| {
                self.judge_last_move(&standing);
                Decision::Suggest(standing)
            }),
            None => was_standing.then_some(Decision::Withdraw),
        }
    }

    /// A new suggestion ends the time in which the last move was the right one.
    fn judge_last_move(&mut self, next: &Suggestion) {
        if let Some(Applied { suggestion, since: (_, _, seconds), .. }) = self.applied.take() {
            let repaid = seconds - next.held_seconds >= suggestion.payback_seconds;
            self.regrets = (self.regrets + if repaid { -1 } else { 1 }).clamp(0, MOST_REGRETS);
        }
    }

    fn apply(&mut self) -> Option<Decision> {
        let (suggestion, recent) = (self.favourite.take()?.suggestion, &self.profile.recent);
        self.applied = Some(Applied {
            suggestion: suggestion.clone(),
            bytes_per_second_before: recent.bytes() / recent.active_time().max(1e-9),
            finished: false,
            since: (0.0, 0.0, 0.0),
            measured: false,
        });
        Some(Decision::Reshape(suggestion))
    }

    fn follow_up(&mut self, now: &Geometry) -> Option<Decision> {
        // It was refused, cancelled or undone, so trying again soon would be unwelcome.
        if self.applied.take_if(|applied| applied.suggestion.to != *now).is_some() {
            self.regrets = (self.regrets + 1).min(MOST_REGRETS);
        }
        let applied = self.applied.as_mut()?;
        if !std::mem::replace(&mut applied.finished, true) {
            // Its response times are those of the old shape and the move.
            self.profile.recent = Tally::default();
        }
        let (requests, bytes, seconds) = applied.since;
        let is_due = !applied.measured && requests >= ENOUGH_REQUESTS as f64 && seconds > 0.0;
        applied.measured |= is_due;
        is_due.then(|| Decision::Measured {
            predicted: applied.suggestion.gain.gain,
            measured: bytes / seconds / applied.bytes_per_second_before.max(1.0) - 1.0,
        })
    }
}
