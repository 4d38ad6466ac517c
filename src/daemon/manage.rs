//! Carries out an operator's request, on the array's thread.

use std::fs;
use std::path::Path;
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use futures_util::future::try_join_all;
use tokio::sync::broadcast::error::RecvError;
use tokio::task::spawn_blocking;
use tokio::time::sleep;

use super::control::{Joined, Joining, Newcomer, Progress, Replies, Request, Reshape, Reshaping};
use super::new_files::NewFiles;
use super::served::ServedArray;
use super::status::{ArrayReport, is_away};
use crate::array::{Added, JobId, JobKind, ReplaceOptions, ReshapeRequest, ScrubOptions};
use crate::lab::explain::Executed;
use crate::member::{self, Member, OpenError, OpenOptions};
use crate::raid::{Geometry, GeometrySpec};

const PROGRESS_PERIOD: Duration = Duration::from_millis(250);

impl ServedArray {
    pub(super) async fn manage(&self, request: Request, replies: &Replies) -> Result<()> {
        let array = self.service.settled().await.array().clone();
        match request {
            Request::Drain => {
                self.service.volume().drain().await.context("cannot drain the cache")?
            }
            Request::Observe { forget } => return replies.send(self.observe(forget).await?).await,
            Request::Fail { member } => {
                let (name, path) = self.identify(member).await?;
                array.fail(&name).await?;
                return replies.send(path).await;
            }
            Request::Remove { member } => return replies.send(self.remove(member).await?).await,
            Request::Add { new, journal } => {
                return replies.send(self.add(new, journal).await?).await;
            }
            Request::Replace { old, new, keep_size } => {
                let (name, path) = self.identify(old).await?;
                let options = ReplaceOptions { force: new.force, keep_size };
                let replace = async |mut members: Vec<_>| {
                    array.replace(&name, members.remove(0), options).await
                };
                self.take_in(&[new.member], new.member_size, replace).await?;
                return replies.send((path, self.rebuild_job())).await;
            }
            Request::Scrub { check_only, zero_holes, accept_damaged } => {
                let options = ScrubOptions { check_only, zero_holes, accept_damaged };
                return replies.send(array.scrub(options).await?).await;
            }
            Request::Reshape(change) => return replies.send(self.reshape(change).await?).await,
            Request::Pause => array.pause_job().await?,
            Request::Resume => array.resume_job().await?,
            Request::Cancel => self.service.cancel_job().await?,
            Request::Limit { bytes_per_second } => self.limit_jobs(bytes_per_second),
            Request::Wait { job } => return self.report_progress(job, replies).await,
            Request::FollowPlans => return self.report_plans(replies).await,
            Request::Status | Request::TestAlert | Request::Reload | Request::Release { .. } => {
                bail!("that request is not for one array")
            }
        }
        replies.send(()).await
    }

    /// The name by which the array knows a device that a user named in any way, and its path.
    async fn identify(&self, name: String) -> Result<(String, String)> {
        let report = self.report(0);
        // A filesystem that hangs must not stop the array's thread.
        Ok(spawn_blocking(move || identify(&report, name)).await?)
    }

    async fn remove(&self, member: String) -> Result<String> {
        let (name, path) = self.identify(member).await?;
        let removed = self.array().remove(&name).await;
        // One that never opened is unknown to the array, and only needs no longer to be tried.
        let was_left_out = self.left_out.borrow().contains(&path);
        self.left_out.borrow_mut().retain(|absent| *absent != path);
        if !was_left_out {
            removed?;
        }
        Ok(path)
    }

    async fn add(&self, new: Newcomer, journal: bool) -> Result<Joining> {
        ensure!(
            self.spare(&new.member).await?.is_none(),
            "{} is a spare of the array already\n  help: `stripewise remove` it first",
            new.member
        );
        let add = async |mut members: Vec<_>| match journal {
            true => self.array().add_journal(members.remove(0), new.force).await,
            false => self.array().add(members.remove(0), new.force).await,
        };
        let (role, job) =
            match self.take_in(std::slice::from_ref(&new.member), new.member_size, add).await? {
                Added::Rebuilding(slot) => (Joined::Rebuilding(slot.0), self.rebuild_job()),
                Added::CatchingUp(slot) => (Joined::CatchingUp(slot.0), self.rebuild_job()),
                Added::Spare => (Joined::Spare, None),
                Added::Journal => (Joined::Journal, None),
            };
        Ok(Joining { role, job })
    }

    /// The job that a device has just started, which may be over already.
    fn rebuild_job(&self) -> Option<JobId> {
        let status = self.array().status();
        let running = status.job.filter(|job| job.kind == JobKind::Rebuild);
        running.map(|job| job.id).or(status.last_job.map(|outcome| outcome.id))
    }

    /// Creates and opens devices for `admit`. Files that the array does not take are removed.
    async fn take_in<T>(
        &self,
        names: &[String],
        size: Option<u64>,
        admit: impl AsyncFnOnce(Vec<Rc<dyn Member>>) -> Result<T, crate::array::Error>,
    ) -> Result<T> {
        ensure!(
            !self.array().read_only(),
            "the array is served read-only\n  help: serve it without --read-only"
        );
        self.check_newcomers(names).await?;
        let spares = try_join_all(names.iter().map(|name| self.spare(name))).await?;
        let others = names.iter().zip(&spares).filter(|(_, spare)| spare.is_none());
        let others: Vec<_> = others.map(|(name, _)| name.clone()).collect();
        let to_create = others.clone();
        let files = spawn_blocking(move || NewFiles::create(&to_create, size)).await??;
        let mut opened = self.open_members(&others).await?.into_iter();
        let outcome =
            admit(spares.into_iter().filter_map(|it| it.or_else(|| opened.next())).collect()).await;
        let report = self.report(0);
        let taken =
            |name: &String| report.devices().any(|device| device.path == *name && !is_away(device));
        files.keep_if(|name| outcome.is_ok() || taken(name));
        self.left_out.borrow_mut().retain(|name| !taken(name));
        Ok(outcome?)
    }

    async fn spare(&self, name: &str) -> Result<Option<Rc<dyn Member>>> {
        let (_, path) = self.identify(name.into()).await?;
        Ok(self.array().operator().spare(&path))
    }

    async fn check_newcomers(&self, names: &[String]) -> Result<()> {
        let report = self.report(0);
        for name in names {
            let is_clear = Path::new(name).is_absolute() || crate::nbd::Uri::is_uri(name);
            ensure!(is_clear, "{name:?} is neither an absolute path nor a URI");
            let (_, path) = self.identify(name.clone()).await?;
            let serves = report.devices().any(|device| device.path == path && !is_away(device));
            ensure!(
                !serves || self.array().operator().spare(&path).is_some(),
                "{name} is part of the array already\n  help: `stripewise status` lists the members"
            );
        }
        Ok(())
    }

    async fn reshape(&self, change: Reshape) -> Result<Reshaping> {
        let array = self.array();
        let geometry = target(&array.geometry(), &change)?;
        array.operator().look_round();
        let request = ReshapeRequest { geometry, keep_size: change.keep_size, force: change.force };
        self.check_newcomers(&change.add).await?;
        let mut sizes = Vec::new();
        for name in &change.add {
            sizes.push(
                match (member::open(name, &OpenOptions::inspect()).await, change.member_size) {
                    (Err(OpenError::Missing { .. }), Some(size)) => size,
                    (opened, _) => opened?.info().size,
                },
            );
        }
        let preview = array.plan_reshape(&request, &sizes)?;
        let start = async |added| array.reshape(request, added).await;
        let job = match change.dry_run {
            true => None,
            false => Some(self.take_in(&change.add, change.member_size, start).await?),
        };
        Ok(Reshaping { estimated_seconds: self.reshape_seconds(&preview).await, preview, job })
    }

    async fn report_progress(&self, job: Option<JobId>, replies: &Replies) -> Result<()> {
        let mut end = pin!(self.service.wait_job(job));
        let progress = async {
            loop {
                let array = self.array();
                if let Some(running) = array.status().job {
                    ensure!(!array.read_only(), "no job runs while the array is served read-only");
                    replies.send(Progress::Running(running)).await?;
                }
                sleep(PROGRESS_PERIOD).await;
            }
        };
        let outcome = tokio::select! {
            outcome = &mut end => outcome,
            failed = progress => return failed,
        };
        // Whoever hears of the end may connect at once, and must find any new capacity.
        self.publish();
        replies.send(Progress::Ended(outcome)).await
    }

    async fn report_plans(&self, replies: &Replies) -> Result<()> {
        let mut plans = self.array().plans();
        loop {
            let next = tokio::select! {
                next = plans.recv() => next,
                () = replies.closed() => return Ok(()),
            };
            match next {
                Ok(plan) => replies.send(Executed::from(&*plan)).await?,
                Err(RecvError::Lagged(count)) => replies.send(Executed::missed(count)).await?,
                Err(RecvError::Closed) => return Ok(()),
            }
        }
    }
}

fn identify(report: &ArrayReport, name: String) -> (String, String) {
    let real = fs::canonicalize(&name).ok();
    let same = |path: &str| path == name || (real.is_some() && fs::canonicalize(path).ok() == real);
    if let Some(device) = report.devices().find(|device| same(&device.path)) {
        return (device.path.clone(), device.path.clone());
    }
    let in_slot = report.roles().find(|(role, device)| *role == name && !device.path.is_empty());
    (name.clone(), in_slot.map_or(name.clone(), |(_, device)| device.path.clone()))
}

/// The geometry that a change leads to.
fn target(now: &Geometry, change: &Reshape) -> Result<Geometry> {
    let level = change.level.unwrap_or(now.level());
    let kept = now.spec();
    // An outer unit of one inner stripe is the default, and goes on following the inner unit.
    let follows = now.level().is_nested() && kept.second_unit == Some(now.stripe_width());
    let same_level = level == now.level();
    let spec = GeometrySpec {
        level,
        members: change.members.unwrap_or(now.members() + change.add.len()),
        stripe_unit: change.stripe_unit.unwrap_or(now.stripe_unit()),
        layout: change.layout.or(kept.layout.filter(|layout| level.layouts().contains(layout))),
        groups: change.groups.or(kept.groups.filter(|_| same_level)),
        second_unit: change.second_unit.or(kept.second_unit.filter(|_| same_level && !follows)),
    };
    Ok(spec.build()?)
}
