//! How hard to try before taking it that something cannot be read.
//!
//! A read that fails says `Unreadable` only if its member answered afterwards; during an outage it
//! waits. So each failed attempt here is one that a live member has failed.

use std::rc::Rc;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::state::Members;
use crate::array::error::IoError;
use crate::base::tuning::READINGS;

/// [`Members::persistence`] is served in rounds, so that one outage or pause of the server ends one round at most.
const ROUNDS: u32 = 4;
const FIRST_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_PAUSE: Duration = Duration::from_millis(250);

/// What one attempt to read something came to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Finding {
    Whole,
    /// The members gave all that they have, and it is not enough.
    Wrong,
    Unreadable,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Effort {
    /// Enough to answer a client with an error.
    Brief,
    /// Enough for a step that cannot be taken back.
    Utmost,
}

impl Effort {
    /// Repeats an attempt until it succeeds, or has failed for long enough.
    pub async fn spend(
        self,
        members: &Rc<Members>,
        mut attempt: impl AsyncFnMut() -> Result<Finding, IoError>,
    ) -> Result<(), IoError> {
        let mut rounds_left = if self == Self::Brief { 0 } else { ROUNDS };
        let (mut round_began, mut pause, mut wrong) = (Instant::now(), FIRST_PAUSE, 0);
        for attempts in 1.. {
            let finding = attempt().await?;
            // Reads of a closed array give nothing, and prove nothing.
            members.alive()?;
            wrong += u32::from(finding == Finding::Wrong);
            match finding {
                Finding::Whole => break,
                Finding::Wrong if wrong >= READINGS => break,
                // A device that has dropped its cache gives old bytes, and says so only when flushed.
                Finding::Wrong if wrong == 1 && self == Self::Utmost => members.flush_all().await?,
                Finding::Wrong => {}
                Finding::Unreadable if attempts >= READINGS && rounds_left == 0 => break,
                Finding::Unreadable => {
                    sleep(pause).await;
                    pause = LONGEST_PAUSE.min(pause * 2);
                    let round = members.persistence() / ROUNDS;
                    if rounds_left > 0 && round_began.elapsed() >= round {
                        members.prove_alive().await;
                        (rounds_left, round_began) = (rounds_left - 1, Instant::now());
                    }
                }
            }
        }
        Ok(())
    }
}
