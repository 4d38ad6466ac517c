//! Starting and stopping an array.

use std::cell::Cell;
use std::rc::Rc;

use tokio::sync::broadcast;
use tokio::task::spawn_local;

use super::assemble::{Assembly, assemble, readmit};
use super::disk::Disk;
use super::error::{Error, refuse};
use super::map::IN_USE;
use super::members::Members;
use super::probe::{Device, probe_all};
use super::recover::Logs;
use super::table::Table;
use super::{Array, IoError, Settings, State};
use crate::base::task::detach;
use crate::member::{Member, Overlay};

fn disk(device: &Device) -> Rc<Disk> {
    Disk::new(device.superblock.device, device.member.clone(), device.next_slot)
}

impl Array {
    /// Assembles members, journals and spares given in any order, and recovers from any crash.
    /// A refusal leaves them as they were.
    pub async fn open(
        mut devices: Vec<Rc<dyn Member>>,
        settings: Settings,
    ) -> Result<Rc<Self>, Error> {
        if settings.read_only {
            devices = devices.into_iter().map(Overlay::over).collect();
        }
        let Assembly { record, serving, mut returning, recalled, warnings } =
            assemble(probe_all(&devices).await, settings.force)?;
        drop(devices);
        let (name, journaled) = (record.name.clone(), record.journal_blocks.is_some());
        warnings.iter().for_each(
            |warning| tracing::warn!(array = ?name, "{}", crate::base::text::escape(warning)),
        );
        let members =
            Members::new(record, serving.iter().map(disk).collect(), settings.member_timeout);
        let table = Table::new(&members, &settings);
        if !table.load_map().await? && !settings.force {
            return refuse(
                format!(
                    "part of the allocation map of array {name:?} is damaged on every member that holds it"
                ),
                "pass --force to take that part as allocated: free space there may read as errors or as older data",
            );
        }
        if settings.prefilled {
            (0..table.map.regions()).for_each(|region| table.map.set(region, IN_USE, true));
        }
        let logs = Logs::read(&members, &recalled, settings.force).await?;
        let [stripe_log, data_log] = logs.rings();
        if settings.read_only {
            returning.clear();
        }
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
        });
        detach(array.clone().start(logs, returning, recalled)).await?;
        Ok(array)
    }

    async fn take_back(&self, returning: Vec<Device>) -> Result<(), IoError> {
        returning.iter().for_each(|device| self.members.attach(disk(device)));
        self.members.edit_roster(|record| {
            returning.iter().for_each(|it| readmit(record, &it.superblock, it.path()))
        });
        drop(returning);
        self.members.recorded().await
    }

    async fn start(
        self: Rc<Self>,
        logs: Logs,
        returning: Vec<Device>,
        recalled: Vec<Device>,
    ) -> Result<(), IoError> {
        for (disk, error) in &logs.unflushed {
            self.members.fail(disk, &format!("a flush failed: {error}"));
        }
        self.take_back(returning).await?;
        if !self.members.record().clean {
            self.recover(logs).await?;
        }
        self.new_epochs(true, |record| record.clean = false).await?;
        if !recalled.is_empty() {
            self.take_back(recalled).await?;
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
