//! Starting and stopping an array.

use std::rc::Rc;

use futures_util::future::join_all;
use tokio::task::spawn_local;

use super::checksums::Checksums;
use super::error::{Error, IoError, refuse};
use super::event::State;
use super::handle::Array;
use super::jobs::Jobs;
use super::logs::Logs;
use super::members::probe::{LONG_PATIENCE, PATIENCE, probe, probe_all, probe_ends};
use super::members::{Assembly, Change, Members, assemble, assemble_with_ends, flush_inherited};
use super::operator::Operator;
use super::parts::{Mode, Parts};
use super::recovery::{Recovery, Remains, recover};
use super::settings::Settings;
use super::stripes::Stripes;
use crate::base::task::{TICK, Uncancelled, uncancelled};
use crate::format::MAX_DAMAGED;
use crate::format::superblock::DecodeError;
use crate::member::{Member, Opener, Overlay};

/// Finds out who is who. It waits longer for devices that do not answer if it has to.
pub(super) async fn gather(devices: &[Rc<dyn Member>], force: bool) -> Result<Assembly, Error> {
    let mut probed = probe_all(devices, PATIENCE).await;
    if probed.1.iter().any(|(_, error)| *error == DecodeError::Silent)
        && matches!(assemble(probed.clone(), false), Err(Error::Incomplete { .. }))
    {
        probed = probe_all(devices, LONG_PATIENCE).await;
    }
    let ends = probe_ends(devices, &probed).await;
    assemble_with_ends(probed, ends, force)
}

/// Brings back each of these devices whenever it is disconnected.
async fn keep_reconnecting<T>(members: &Members, devices: &[(Rc<dyn Member>, &Opener)]) -> T {
    let tend = async |(own, opener): &(Rc<dyn Member>, &Opener)| {
        let path = &own.info().path;
        while members.alive().is_ok() {
            members.when(|| members.disconnected().contains(path)).await;
            // If it is back as the very same device, the handle that is still open keeps others out.
            let handle = opener(path.clone()).await.unwrap_or_else(|| own.clone());
            if let Ok(found) = probe(&handle).await {
                members.reconnect(&found);
            }
            tokio::time::sleep(TICK).await;
        }
    };
    join_all(devices.iter().map(tend)).await;
    std::future::pending().await
}

impl Array {
    /// Assembles members, journals and spares given in any order, and recovers from any crash.
    /// A refusal leaves them as they were.
    pub async fn open(devices: Vec<Rc<dyn Member>>, settings: Settings) -> Result<Rc<Self>, Error> {
        Self::open_as(devices, &settings, None, false, |_| Ok(())).await
    }

    /// As [`Self::open`], if `check` accepts what is found. An `opener` brings back the devices that
    /// are disconnected meanwhile.
    pub(super) async fn open_as(
        mut devices: Vec<Rc<dyn Member>>,
        settings: &Settings,
        opener: Option<&Opener>,
        held_back: bool,
        check: impl FnOnce(&Assembly) -> Result<(), Error>,
    ) -> Result<Rc<Self>, Error> {
        let mode = match (held_back, settings.read_only) {
            (true, _) => Mode::HeldBack,
            (_, true) => Mode::ReadOnly,
            _ => Mode::Writable,
        };
        if mode != Mode::Writable {
            devices = devices.into_iter().map(Overlay::over).collect();
        }
        let mut assembly = gather(&devices, settings.force).await?;
        let opener = opener.filter(|_| mode == Mode::Writable);
        let tended: Vec<_> = devices.into_iter().filter_map(|it| Some((it, opener?))).collect();
        check(&assembly)?;
        let record = &mut assembly.record;
        // The first release said nothing when the list ran over.
        record.extras.damage_unlisted |= record.damaged.len() >= MAX_DAMAGED;
        for warning in &assembly.warnings {
            tracing::warn!(array = ?record.name, "{}", crate::base::text::escape(warning));
        }
        let members = Members::found(
            record.clone(),
            &assembly.serving,
            settings.member_timeout,
            mode != Mode::Writable,
        );
        let start = Self::bring_up(members.clone(), assembly, settings, mode);
        tokio::select! {
            biased;
            array = members.unless_start_fails(start) => array,
            never = keep_reconnecting(&members, &tended) => never,
        }
    }

    async fn bring_up(
        members: Rc<Members>,
        mut assembly: Assembly,
        settings: &Settings,
        mode: Mode,
    ) -> Result<Rc<Self>, Error> {
        let (force, floor_at_start) = (settings.force, assembly.record.floor);
        let unflushed = flush_inherited(&members).await?;
        let checksums = Checksums::new(&members, settings.table_cache);
        if !checksums.load_map().await? && !force {
            return refuse(
                format!(
                    "part of the allocation map of array {:?} is damaged on every member that holds it",
                    assembly.record.name
                ),
                "pass --force to take that part as allocated: free space there may read as errors or as older data",
            );
        }
        let remains = Remains::read(&members, &assembly, force).await?;
        if mode != Mode::Writable {
            // Nothing would catch them up, but recovery may need what they hold.
            assembly.returning.retain(|it| assembly.record.device(it.superblock.device).is_some());
        }
        unflushed.expel(&members)?;
        let logs = Logs::new(&members, &checksums, remains.held());
        let stripes = Stripes::new(&members, &checksums, &logs, mode != Mode::Writable);
        let parts = Parts { mode, members, checksums, logs, stripes };
        let starting = parts.clone();
        let recovery =
            uncancelled(async move |task| start(&starting, task, remains, assembly, force).await)
                .await?;

        let jobs = Jobs::new(&parts, settings.job_rate);
        if mode == Mode::Writable {
            let (watched, running) = (parts.clone(), jobs.clone());
            spawn_local(parts.logs.clone().keep_settling());
            drop(uncancelled(async move |task| Operator::watch_journal(watched, task).await));
            drop(uncancelled(async move |task| running.keep_running(task).await));
        }
        Ok(Rc::new(Self {
            operator: Operator::new(&parts, &jobs),
            parts,
            jobs,
            recovery,
            floor_at_start,
        }))
    }

    /// Destages everything, marks the array clean and lets go of its members. Writers must have
    /// stopped; any that has not fails.
    pub async fn close(&self) -> Result<(), IoError> {
        let (Parts { members, logs, stripes, .. }, jobs) = (self.parts.clone(), self.jobs.clone());
        let close = async move |task| {
            let _no_job = jobs.stop().await?;
            logs.close(stripes.lock_everything(task)).await
        };
        let closed = match self.is_held_back() {
            true => Err(IoError::NoSpace),
            false => members.unless_stuck(uncancelled(close)).await,
        };
        members.close();
        closed
    }

    /// Makes all that was acknowledged durable, stops as a kill would, and returns the devices. It
    /// does so only if no write can be acknowledged meanwhile, and recovery is sure to find everything.
    pub async fn halt(&self) -> Option<Vec<Rc<dyn Member>>> {
        let Parts { mode, members, logs, .. } = &self.parts;
        let writes = || *mode == Mode::Writable && members.alive().is_ok();
        let may = || !writes() || (members.is_starved() && members.is_steady() && !logs.is_lost());
        if may() && writes() {
            let flush = async {
                members.roll_call().await;
                members.flush_all().await
            };
            tokio::select! {
                biased;
                flushed = flush => flushed.ok()?,
                () = members.when(|| !may()) => return None,
            }
        }
        if may() { Some(members.halt().await) } else { None }
    }
}

/// Takes back the devices that have returned, recovers if need be, and starts both logs afresh.
async fn start(
    parts: &Parts,
    task: Uncancelled,
    remains: Remains,
    assembly: Assembly,
    force: bool,
) -> Result<Option<Recovery>, IoError> {
    let Parts { mode, members, logs, .. } = parts;
    let Assembly { returning, mut recalled, replaced, serving, .. } = assembly;
    replaced.iter().for_each(|found| members.dismiss(found));
    members.readmit(&returning);
    let returned = returning.iter().map(|it| it.superblock.device);
    let unwanted = returned.filter(|_| *mode != Mode::Writable).collect();
    drop((returning, replaced, serving));
    members.recorded().await?;
    let clean = members.record().clean;
    let recovery = if clean { None } else { Some(recover(parts, task, remains, force).await?) };
    logs.new_epochs(true, || Change::Started(unwanted)).await?;
    recalled.retain(|journal| !journal.is_reused());
    if !recalled.is_empty() {
        members.readmit(&recalled);
        members.recorded().await?;
        logs.new_epochs(true, || Change::None).await?;
    }
    while logs.is_lost() {
        logs.new_epochs(true, || Change::None).await?;
    }
    logs.mark_and_settle().await?;
    if members.state() == State::Degraded {
        let (record, missing) = (members.record(), members.health().unreadable);
        let missing: Vec<u8> = missing.iter().map(|slot| slot.0).collect();
        tracing::warn!(array = ?record.name, geometry = %record.shape.geometry, missing_slots = ?missing, "the array starts degraded");
    }
    Ok(recovery)
}
