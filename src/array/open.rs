//! Starting and stopping an array.

use std::cell::Cell;
use std::rc::Rc;

use tokio::sync::broadcast;
use tokio::task::spawn_local;

use super::assemble::{Assembly, assemble, readmit};
use super::error::{Error, refuse};
use super::members::{Departure, Disk, Members, is_full};
use super::probe::{Device, LONG_PATIENCE, PATIENCE, probe_all, silence};
use super::recover::Logs;
use super::table::Table;
use super::{Array, IoError, Settings, State};
use crate::base::task::detach;
use crate::format::{ArrayRecord, MAX_DAMAGED};
use crate::member::{Member, Overlay};

/// Finds out who is who. It waits longer for devices that do not answer if it has to.
pub(super) async fn gather(devices: &[Rc<dyn Member>], force: bool) -> Result<Assembly, Error> {
    let probed = probe_all(devices, PATIENCE).await;
    if probed.1.iter().any(|(_, error)| *error == silence())
        && matches!(assemble(probed.clone(), false), Err(Error::Incomplete { .. }))
    {
        return assemble(probe_all(devices, LONG_PATIENCE).await, force);
    }
    assemble(probed, force)
}

/// Waits for the work of a start, unless the members run out of space or too many stop answering.
/// Nobody would reconnect them, so they are let go.
pub(super) async fn unless_hopeless<T>(
    members: &Members,
    work: impl Future<Output = Result<T, Error>>,
) -> Result<T, Error> {
    let outcome = tokio::select! {
        biased;
        outcome = work => outcome,
        () = members.changed.when(|| members.is_starved()) => Err(IoError::NoSpace.into()),
        () = members.hopeless() => {
            let down = members.disks().into_iter().filter(|disk| disk.is_down());
            Err(too_few(down.map(|disk| disk.path().to_string()).collect()))
        }
    };
    if outcome.is_err() {
        members.halt().await;
    }
    outcome
}

fn too_few(paths: Vec<String>) -> Error {
    Error::Incomplete {
        why: format!(
            "the array cannot do without {}, which failed during the start",
            paths.join(" and ")
        ),
        help: "check the devices and their cables, and start again; --read-only writes to none"
            .into(),
    }
}

/// Expels the devices that [`Members::flush_inherited`] found fault with, if all can be spared.
pub(super) fn expel_unflushed(
    members: &Rc<Members>,
    unflushed: Vec<(Rc<Disk>, std::io::Error)>,
) -> Result<(), Error> {
    let mut without = members.record().clone();
    unflushed.iter().for_each(|(disk, _)| without.send_away(disk.id));
    if unflushed.iter().any(|(_, error)| is_full(error)) {
        return Err(IoError::NoSpace.into());
    } else if !without.survives(without.missing().union(members.unavailable())) {
        return Err(too_few(unflushed.iter().map(|(disk, _)| disk.path().into()).collect()));
    }
    for (disk, error) in unflushed {
        members.expel(&disk, &format!("a flush failed: {error}"), Departure::Fault);
    }
    Ok(())
}

impl Array {
    /// Assembles members, journals and spares given in any order, and recovers from any crash.
    /// A refusal leaves them as they were.
    pub async fn open(devices: Vec<Rc<dyn Member>>, settings: Settings) -> Result<Rc<Self>, Error> {
        Self::open_as(devices, settings, false, |_| Ok(())).await
    }

    /// As [`Self::open`], if `check` accepts what is found.
    pub(super) async fn open_as(
        mut devices: Vec<Rc<dyn Member>>,
        mut settings: Settings,
        held_back: bool,
        check: impl FnOnce(&Assembly) -> Result<(), Error>,
    ) -> Result<Rc<Self>, Error> {
        settings.read_only |= held_back;
        if settings.read_only {
            devices = devices.into_iter().map(Overlay::over).collect();
        }
        let mut assembly = gather(&devices, settings.force).await?;
        drop(devices);
        check(&assembly)?;
        let record = &mut assembly.record;
        // The first release said nothing when the list ran over.
        record.extras.damage_unlisted |= record.damaged.len() >= MAX_DAMAGED;
        for warning in &assembly.warnings {
            tracing::warn!(array = ?record.name, "{}", crate::base::text::escape(warning));
        }
        let serving = assembly.serving.iter().map(Disk::found).collect();
        let members = Members::new(record.clone(), serving, settings.member_timeout);
        unless_hopeless(&members, Self::bring_up(members.clone(), assembly, settings, held_back))
            .await
    }

    async fn bring_up(
        members: Rc<Members>,
        mut assembly: Assembly,
        settings: Settings,
        held_back: bool,
    ) -> Result<Rc<Self>, Error> {
        let (name, journaled) = (&assembly.record.name, assembly.record.journal_blocks.is_some());
        let unflushed = members.flush_inherited().await;
        let table = Table::new(&members, &settings);
        if !table.load_map().await? && !settings.force {
            return refuse(
                format!(
                    "part of the allocation map of array {name:?} is damaged on every member that holds it"
                ),
                "pass --force to take that part as allocated: free space there may read as errors or as older data",
            );
        }
        let logs = Logs::read(&members, &assembly, settings.force).await?;
        let [stripe_log, data_log] = logs.rings();
        if settings.read_only {
            // Nothing would catch them up, but recovery may need what they hold.
            assembly.returning.retain(|it| assembly.record.seat(it.superblock.device).is_some());
        }
        expel_unflushed(&members, unflushed)?;
        let array = Rc::new(Self {
            jobs: super::jobs::Jobs::new(settings.job_rate),
            settings,
            members,
            table,
            locks: Default::default(),
            stripe_log,
            data_log,
            journaled: Cell::new(journaled),
            unsettled: Default::default(),
            checking: Default::default(),
            demands: Default::default(),
            counters: Default::default(),
            plans: broadcast::channel(1024).0,
            closing: Cell::new(false),
            held_back,
            floor_at_start: assembly.record.floor,
        });
        detach(array.clone().start(logs, assembly)).await?;
        Ok(array)
    }

    async fn seat_again(&self, returning: Vec<Device>) -> Result<(), IoError> {
        returning.iter().for_each(|device| self.members.attach(Disk::found(device)));
        self.members.edit_roster(|record| {
            returning.iter().for_each(|it| readmit(record, &it.superblock, it.path()))
        });
        drop(returning);
        self.members.recorded().await
    }

    async fn start(self: Rc<Self>, logs: Logs, assembly: Assembly) -> Result<(), IoError> {
        let Assembly { returning, recalled, replaced, serving, .. } = assembly;
        drop(serving);
        for device in replaced {
            self.members.bid_late_farewell(Disk::found(&device), device.superblock.array);
        }
        let returned: Vec<_> = returning.iter().map(|it| it.superblock.device).collect();
        self.seat_again(returning).await?;
        self.review_marks(&(0..0));
        if !self.members.record().clean {
            self.recover(logs).await?;
        }
        let begin = |record: &mut ArrayRecord| {
            (record.clean, record.extras.freed) = (false, Vec::new());
            if self.settings.read_only {
                returned.into_iter().for_each(|id| record.send_away(id));
            }
        };
        self.new_epochs(true, begin).await?;
        if !recalled.is_empty() {
            self.seat_again(recalled).await?;
            self.new_epochs(true, |_| ()).await?;
        }
        while self.log_is_lost() {
            self.new_epochs(true, |_| ()).await?;
        }
        self.mark_log().await?;
        self.settle().await?;

        let (name, geometry, missing) =
            (self.name(), self.geometry(), self.members.health().unreadable);
        if self.members.state() == State::Degraded {
            let missing: Vec<u8> = missing.iter().map(|slot| slot.0).collect();
            tracing::warn!(array = ?name, %geometry, missing_slots = ?missing, "the array starts degraded");
        }
        if !self.settings.read_only {
            spawn_local(self.clone().keep_settling());
            spawn_local(self.clone().watch_journal());
            spawn_local(self.clone().run_jobs());
        }
        Ok(())
    }

    /// Destages everything, marks the array clean and lets go of its members. Writers must have
    /// stopped; any that has not fails.
    pub async fn close(self: &Rc<Self>) -> Result<(), IoError> {
        if self.held_back {
            self.members.close();
            return Err(IoError::NoSpace);
        }
        let array = self.clone();
        let closed = detach(async move {
            array.closing.set(true);
            array.members.changed.notify();
            let _no_job = array.stop_jobs().await?;
            let _stopped = array.empty_logs().await?;
            let _no_settle = array.unsettled.turn.lock().await;
            array.members.edit(|record| record.clean = true);
            array.members.commit().await?;
            Ok(())
        });
        let result = self.unless_stuck(closed).await;
        self.members.close();
        result
    }
}
