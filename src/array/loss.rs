//! The one verdict that a block is lost, and the proof that it takes.
//!
//! A read that fails says [`Unreadable`](super::members::ReadError::Unreadable) only if its member
//! answered afterwards; during an outage it waits. So each failed attempt here is one that a live
//! member has failed, and a verdict takes a long run of them.

use std::rc::Rc;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::column::Column;
use super::heal::Reading;
use super::members::{Members, add};
use super::{Array, IoError};
use crate::format::page::Entry;

const FEWEST_ATTEMPTS: u32 = 3;
/// Live members must keep failing a block for their timeout before it counts as destroyed, and for
/// no less than this.
const PERSISTENCE: Duration = Duration::from_secs(5);
/// That time is served in rounds, so that one outage or pause of the server ends one round at most.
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
                Finding::Wrong if wrong >= FEWEST_ATTEMPTS => break,
                Finding::Wrong => {}
                Finding::Unreadable if attempts >= FEWEST_ATTEMPTS && rounds_left == 0 => break,
                Finding::Unreadable => {
                    sleep(pause).await;
                    pause = LONGEST_PAUSE.min(pause * 2);
                    let round = PERSISTENCE.max(members.timeout()) / ROUNDS;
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

/// What could not go on while a block was neither readable nor lost.
#[derive(Clone, Copy)]
pub enum Cause {
    Write,
    Rebuild,
    Reshape,
    Recovery,
}

/// The right to mark one block as lost. Only [`Array::give_up`] grants it.
#[derive(Clone, Copy)]
pub struct Loss {
    address: u64,
}

impl Loss {
    pub fn address(self) -> u64 {
        self.address
    }

    pub fn entry(self) -> Entry {
        Entry::LOST
    }
}

impl Array {
    /// Declares lost those of these roles that a reading could not recover.
    pub(super) fn give_up(
        &self,
        column: &Column,
        reading: &Reading,
        roles: impl Iterator<Item = usize>,
        cause: Cause,
    ) -> Vec<Loss> {
        assert!(reading.effort == Effort::Utmost, "a passing fault could have caused this");
        let lost = roles.filter(|&role| reading.solution.data[role].is_none());
        let lost: Vec<Loss> = lost.map(|role| Loss { address: column.address(role) }).collect();
        add(&self.counters.given_up[cause as usize], lost.len() as u64);
        for Loss { address } in &lost {
            tracing::debug!(address, "gave up on a block");
        }
        lost
    }

    /// Whether a column has a member that has not shown what it holds, and may yet come back.
    pub(super) fn awaits_member(&self, column: &Column) -> bool {
        column.roles().any(|role| self.members.is_awaited(column.place(role).slot))
    }
}
