//! What follows from replays of a load: which shapes to try, which to recommend, and when a
//! server should act on that. The replays themselves are the lab's.

mod advisor;
mod candidates;
mod classic;
mod gain;
mod settings;
mod subject;
#[cfg(test)]
mod tests;
mod verdict;
mod wording;

pub use advisor::{Advisor, Decision, Finding, Situation, Suggestion};
pub use candidates::{Shortlist, units, with_unit};
pub use classic::{RuleAdvice, classic_rules};
pub use gain::{Gain, PHASES, Replayed};
pub use settings::{AdvisorMode, AdvisorSettings, DailyWindow};
pub use subject::Subject;
pub use verdict::{Advice, Candidate, Check, ENOUGH_REQUESTS, Grounds, Remedy, Verdict};
pub use wording::{command, percent, range, rate, seconds, shape, signed_percent};
