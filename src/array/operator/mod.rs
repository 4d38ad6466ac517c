//! The operator: who may leave the array or join it, by command or by coming back.
//!
//! - A refusal changes nothing.
//! - A device is wiped only once its contents have been shown to be needless, or with consent.
//! - A command that succeeds is durable. It does not wait for an array that has failed.

mod joining;
mod returning;

use std::rc::Rc;

pub use self::joining::{Added, ReplaceOptions};
use super::error::{Error, IoError, refuse};
use super::event::EventKind;
use super::jobs::Jobs;
use super::members::Change;
use super::parts::Parts;
use crate::base::task::{Uncancelled, uncancelled};
use crate::format::{Device, Standing};

pub struct Operator {
    parts: Parts,
    jobs: Rc<Jobs>,
}

impl Operator {
    pub fn new(parts: &Parts, jobs: &Rc<Jobs>) -> Self {
        Self { parts: parts.clone(), jobs: jobs.clone() }
    }

    fn find(&self, name: &str) -> Result<Device, Error> {
        self.parts.members.find(name).map_or_else(
            || {
                let why = format!(
                    "{name} is not a member of array {:?}",
                    self.parts.members.record().name
                );
                refuse(why, "`stripewise status` lists the members")
            },
            Ok,
        )
    }

    /// Takes a device out of service, and closes it.
    pub async fn fail(&self, name: &str) -> Result<(), Error> {
        self.parts.check_changeable()?;
        // Another member may be down without anybody having noticed.
        let members = &self.parts.members;
        members.roll_call_without(self.find(name)?.id).await;
        let id = self.find(name)?.id;
        if !members.can_spare(id) {
            return refuse(
                format!("the array cannot do without {name}"),
                "use `stripewise replace`, which copies it first",
            );
        }
        members.fail(id);
        Ok(members.confirmed().await?)
    }

    /// Forgets a failed device, a spare or a journal. A member can still be added back, and then
    /// gets only what it missed.
    pub async fn remove(&self, name: &str) -> Result<(), Error> {
        self.parts.check_changeable()?;
        let members = &self.parts.members;
        match self.find(name) {
            Ok(device) if device.is_member() && device.standing == Standing::InSync => {
                return refuse(
                    format!("{name} is in service"),
                    "`stripewise fail` it first, or use `stripewise replace`",
                );
            }
            Ok(device) if device.is_journal() => {
                members.forget(Some(device.id), name);
                self.restart_logs(Change::StrikeOff(device.id)).await?;
            }
            Err(_) if members.remove_departed(name) => {}
            found => members.remove(found?.id, name),
        }
        members.announce(EventKind::MemberRemoved, Some(name), "the operator removed it".into());
        Ok(members.confirmed().await?)
    }

    /// Has the data log move to the journals that there are once the roster is recorded and a change
    /// is made.
    async fn restart_logs(&self, change: Change) -> Result<(), IoError> {
        let Parts { members, stripes, .. } = self.parts.clone();
        let restart = uncancelled(async move |task| {
            members.recorded().await?;
            stripes.restart_logs(task, || change).await
        });
        self.parts.members.unless_failed(restart).await
    }

    /// Moves the data log to the members whenever its last journal device fails.
    pub async fn watch_journal(parts: Parts, task: Uncancelled) -> Result<(), IoError> {
        let Parts { members, stripes, .. } = parts;
        loop {
            members.when(|| members.record().journal_is_lost() || members.alive().is_err()).await;
            stripes.restart_logs(task, || Change::None).await?;
            members.announce(
                EventKind::JournalFailed,
                None,
                "the log now lies on the members".into(),
            );
        }
    }
}
