//! An array as the server runs it. `manage` and `advisor::review` add to its methods.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use anyhow::{Result, ensure};
use tokio::sync::{Notify, watch};
use tokio::task::spawn_blocking;
use tracing::{info, warn};

use super::advisor::Watcher;
use super::alerts::Alert;
use super::assemble;
use super::latency::Requests;
use super::status::{ArrayReport, Health, is_away};
use crate::array::{Array, ArrayStatus, MemberState, MemberStatus};
use crate::base::units::format_size;
use crate::cache::Service;
use crate::config::{ArrayConfig, DEFAULT_NAME, Rate, slow_rate_warning};
use crate::format::Role;
use crate::member::{self, Member, signature};
use crate::nbd::Export;

/// Everything about one running array. It never leaves its thread.
pub struct ServedArray {
    /// The export's name.
    pub name: String,
    pub service: Rc<Service>,
    pub config: RefCell<ArrayConfig>,
    /// The cap on jobs that is in force, by the config or by command.
    pub job_rate: Cell<Rate>,
    pub(super) requests: RefCell<Requests>,
    pub(super) watcher: Watcher,
    /// Devices of the config that could not be opened, until they are added or removed.
    pub(super) left_out: RefCell<Vec<String>>,
    /// Wakes the task that reconnects remote members.
    pub(super) changed: Notify,
    export: watch::Sender<Export>,
}

impl ServedArray {
    pub(super) fn new(
        service: Rc<Service>,
        config: ArrayConfig,
        watcher: Watcher,
        left_out: Vec<String>,
    ) -> Rc<Self> {
        Rc::new(Self {
            name: config.name.clone().unwrap_or_else(|| service.array().name()),
            service,
            job_rate: config.settings.job_rate.into(),
            config: RefCell::new(config),
            requests: RefCell::default(),
            watcher,
            left_out: RefCell::new(left_out),
            changed: Notify::new(),
            export: watch::Sender::default(),
        })
    }

    /// Follows what [`Self::publish`] shows, from any thread.
    pub(super) fn exports(&self) -> watch::Receiver<Export> {
        self.export.subscribe()
    }

    pub fn array(&self) -> Rc<Array> {
        self.service.array()
    }

    pub(super) fn limit_jobs(&self, rate: Rate) {
        slow_rate_warning(rate).inspect(|why| warn!("{why}"));
        self.job_rate.set(rate);
        self.array().set_job_rate(rate);
    }

    /// Shows new connections the array's present size.
    pub(super) fn publish(&self) {
        let array = self.array();
        self.export.send_replace(Export {
            name: self.name.clone(),
            description: array.uuid().to_string(),
            size: self.service.volume().size(),
            read_only: array.read_only(),
            rotational: array.rotational(),
        });
    }

    /// Takes over the settings that can change live, from a config that differs only in those.
    pub(super) async fn reconfigure(&self, newer: ArrayConfig) {
        let older = self.config.replace(newer.clone());
        self.watcher.reconfigure(newer.advisor);
        self.service.volume().reconfigure(newer.cache);
        // A limit that was set by command stays until the file's own changes.
        if newer.settings.job_rate != older.settings.job_rate {
            self.limit_jobs(newer.settings.job_rate);
        }
        self.left_out.borrow_mut().retain(|name| newer.devices().any(|listed| listed == name));
        self.add_spares(&newer.spares).await;
    }

    pub(super) async fn open_members(&self, names: &[String]) -> Result<Vec<Rc<dyn Member>>> {
        let config = self.config.borrow().clone();
        Ok(assemble::open_members(names, &config, &self.watcher.stopwatches)
            .await?
            .into_iter()
            .collect::<Result<_, _>>()?)
    }

    pub(super) async fn open_member(&self, name: &str) -> Result<Rc<dyn Member>> {
        Ok(self.open_members(&[name.into()]).await?.remove(0))
    }

    /// Opens a device that may join with nobody there to notice that its name has come to mean
    /// another disk: one of this array's own, or a spare of the config that is blank.
    pub(super) async fn open_unattended(&self, name: &str) -> Result<Rc<dyn Member>> {
        let member = self.open_member(name).await?;
        let report = super::sight::report_of(&member).await;
        if report.is_none_or(|it| it.uuid != self.array().uuid() || it.reused) {
            let is_spare = self.config.borrow().spares.iter().any(|spare| spare == name);
            ensure!(is_spare, "it does not hold a member of this array");
            ensure!(
                signature::is_blank(&*member).await?,
                "it is not blank\n  help: if nothing on it is needed, `stripewise add` it"
            );
        }
        Ok(member)
    }

    pub(super) fn report(&self, connections: usize) -> ArrayReport {
        let mut volume = self.service.volume().status();
        volume.array.name.clone_from(&self.name);
        let config = self.config.borrow();
        let missing = self.missing_spares(&volume.array);
        volume.array.spares.extend(missing.iter().map(|it| MemberStatus::missing(Role::Spare, it)));
        let mut report = ArrayReport {
            volume,
            connections,
            requests: *self.requests.borrow(),
            unlisted: Vec::new(),
            advice: self.standing_advice(),
        };
        let unlisted = |device: &&MemberStatus| {
            !is_away(device)
                && config.uuid.is_none()
                && config.devices().all(|name| *name != device.path)
        };
        report.unlisted =
            report.devices().filter(unlisted).map(|device| device.path.clone()).collect();
        report
    }

    /// The spares that the array has lost in earlier runs. Without a uuid, the config lists all.
    pub(super) fn lost_spares(&self) -> Vec<String> {
        let is_sought = self.config.borrow().uuid.is_some();
        if is_sought { self.array().operator().lost_spares() } else { Vec::new() }
    }

    /// The spares that there should be beside those in `status`.
    fn missing_spares(&self, status: &ArrayStatus) -> Vec<String> {
        let (config, mut missing) = (self.config.borrow(), self.lost_spares());
        let spares = || status.spares.iter().map(|it| &it.path).chain(&missing);
        let is_shown = |name: &String| {
            status.members.iter().map(|it| &it.path).chain(spares()).any(|path| path == name)
        };
        // With a uuid, those of the config may have been found under other names.
        let renamed = spares().filter(|it| config.uuid.is_some() && !config.spares.contains(it));
        let left_out = self.left_out.borrow();
        let absent = left_out.iter().filter(|it| config.spares.contains(it) && !is_shown(it));
        let absent: Vec<_> = absent.skip(renamed.count()).cloned().collect();
        missing.extend(absent);
        missing
    }

    /// Logs what has started. Returns an alert if not all is well.
    pub(super) fn announce(&self) -> Option<Alert> {
        let (array, name) = (self.array(), &self.name);
        if array.name() != *name && array.name() != DEFAULT_NAME {
            warn!("serving {name} from members that were created as {}", array.name());
        }
        slow_rate_warning(self.job_rate.get()).inspect(|why| warn!("{why}"));
        let state = array.status().state;
        let detail =
            format!("{name} is {state}: {}, {}", array.geometry(), format_size(array.size()));
        info!("{detail}");
        let report = self.report(0);
        (report.health() != Health::Ok).then(|| Alert {
            event: "started".into(),
            array: name.clone(),
            state: state.to_string(),
            member: None,
            detail: report.summary(),
        })
    }

    /// Gives the array those of the config's spares that it does not have.
    pub(super) async fn add_spares(&self, spares: &[String]) {
        let array = self.array();
        for name in spares {
            // One that has taken over, or even failed since, is no longer the config's business.
            let known = |device: &MemberStatus| {
                device.path == *name && device.state != MemberState::Missing
            };
            let asked = name.clone();
            let identity = spawn_blocking(move || member::identity(&asked)).await.ok().flatten();
            let is_held = identity.is_some_and(|it| array.operator().holds(&it));
            if array.read_only() || is_held || self.report(0).devices().any(known) {
                continue;
            }
            let add =
                async { anyhow::Ok(array.add(self.open_unattended(name).await?, false).await?) };
            match add.await {
                Ok(_) => self.left_out.borrow_mut().retain(|absent| absent != name),
                Err(cause) => warn!("cannot use the spare {name}: {cause:#}"),
            }
        }
    }
}
