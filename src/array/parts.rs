//! The parts that hold an open array's data, as recovery, the jobs and the operator get them.

use std::rc::Rc;

use super::checksums::Checksums;
use super::error::{Error, refuse};
use super::logs::Logs;
use super::members::Members;
use super::stripes::Stripes;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Writable,
    ReadOnly,
    /// It found no space to start, so it serves reads from a recovery in memory.
    HeldBack,
}

#[derive(Clone)]
pub struct Parts {
    pub mode: Mode,
    pub members: Rc<Members>,
    pub checksums: Rc<Checksums>,
    pub logs: Rc<Logs>,
    pub stripes: Rc<Stripes>,
}

impl Parts {
    /// Refuses a command that would change the array, unless that can be recorded now.
    pub fn check_changeable(&self) -> Result<(), Error> {
        match self.mode {
            Mode::HeldBack => {
                refuse("the store under the members is full", "free some space, or trim")
            }
            Mode::ReadOnly => {
                refuse("the array is served read-only", "serve it without --read-only")
            }
            Mode::Writable => self.members.can_read().or_else(|_| {
                refuse("the array has failed", "bring its members back: it then resumes by itself")
            }),
        }
    }
}
