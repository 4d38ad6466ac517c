//! From the names in a config to an open array.

use std::rc::Rc;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use tokio::time::{Instant, sleep, timeout_at};
use tracing::{info, warn};
use uuid::Uuid;

use super::advisor::Stopwatches;
use super::scan;
use super::sight::{Sight, look_at, report_of};
use super::stop::Stop;
use crate::array::{self, MemberReport};
use crate::base::complaint::Complaint;
use crate::base::units::format_duration;
use crate::cache::Service;
use crate::config::ArrayConfig;
use crate::member::{self, Member, OpenError, OpenOptions, Opener, discover};

const RETRY: Duration = Duration::from_millis(250);
const RESCAN: Duration = Duration::from_secs(1);

type Opened = Result<Rc<dyn Member>, OpenError>;

/// Every device of a running array is opened here.
pub async fn open_members(
    names: &[String],
    config: &ArrayConfig,
    stopwatches: &Stopwatches,
) -> Result<Vec<Opened>, OpenError> {
    let options =
        OpenOptions { read_only: config.settings.read_only, exclusive: true, io: config.io };
    let opened = member::open_each(names, &options).await?.into_iter();
    Ok(opened.map(|opened| opened.map(|member| stopwatches.watch(member))).collect())
}

/// Opens and recovers an array. Also returns the devices that it had to do without.
pub async fn assemble(
    config: &ArrayConfig,
    stopwatches: &Stopwatches,
    stop: &Stop,
) -> Result<(Rc<Service>, Vec<String>)> {
    let deadline = Instant::now() + config.wait_for_members;
    let mut found = Found {
        members: Vec::new(),
        reports: Vec::new(),
        absent: Vec::new(),
        strangers: Vec::new(),
        stopwatches,
    };
    found.look_for(config.devices().cloned().collect(), config).await?;
    if !config.wait_for_members.is_zero() && !found.is_enough(config).await {
        let awaited = Some(found.absent_names().join(", ")).filter(|names| !names.is_empty());
        let awaited = awaited.unwrap_or("its members".into());
        info!("waiting up to {} for {awaited}", format_duration(config.wait_for_members));
        while Instant::now() < deadline && !found.is_enough(config).await {
            ensure!(!stop.is_raised(), "the server was stopped while it waited for members");
            sleep(if config.uuid.is_some() { RESCAN } else { RETRY }).await;
            if let Ok(outcome) =
                timeout_at(deadline, found.look_for(found.absent_names(), config)).await
            {
                outcome?;
            }
        }
    }
    let left_out = found.absent_names();
    let Found { members, mut absent, strangers, .. } = found;
    if let Some(uuid) = config.uuid.filter(|_| members.is_empty()) {
        let causes = found_nothing(&strangers, absent);
        bail!(
            "no member of array {uuid} was found{causes}\n  help: `stripewise scan` lists the arrays \
             here; name any files or NBD exports under members or search"
        );
    } else if members.is_empty() {
        let cause = absent.remove(0).1;
        let help = "check the names; `stripewise create` makes a new array";
        match cause {
            OpenError::Missing { path } => bail!("{path} does not exist\n  help: {help}"),
            cause => bail!(cause),
        }
    }
    for (name, cause) in absent {
        warn!("going on without {name}: {}", Complaint::of(cause).headline());
    }
    strangers.iter().for_each(|why| warn!("{why}, and is left out"));
    let opener = opener(config, stopwatches);
    Ok((Service::open(members, opener, config.settings.clone(), config.cache).await?, left_out))
}

fn opener(config: &ArrayConfig, stopwatches: &Stopwatches) -> Opener {
    let context = Rc::new((config.clone(), stopwatches.clone()));
    Rc::new(move |path| {
        let context = context.clone();
        Box::pin(
            async move { open_members(&[path], &context.0, &context.1).await.ok()?.pop()?.ok() },
        )
    })
}

struct Found<'a> {
    stopwatches: &'a Stopwatches,
    members: Vec<Rc<dyn Member>>,
    /// What they held when they were found by the config's uuid.
    reports: Vec<MemberReport>,
    absent: Vec<(String, OpenError)>,
    /// Why each device was left out that does not belong in the array with the config's uuid.
    strangers: Vec<String>,
}

fn found_nothing(strangers: &[String], absent: Vec<(String, OpenError)>) -> String {
    let absent = absent.into_iter().map(|(_, cause)| Complaint::of(cause).headline().to_string());
    strangers.iter().cloned().chain(absent).map(|cause| format!("; {cause}")).collect()
}

impl Found<'_> {
    /// A device that is broken or not there is absent. One that is named by mistake is refused.
    async fn look_for(&mut self, mut names: Vec<String>, config: &ArrayConfig) -> Result<()> {
        let (mut members, mut absent) = (Vec::new(), Vec::new());
        if let Some(uuid) = config.uuid {
            (names, absent) = self.sift(uuid, names, config).await;
        }
        for (name, opened) in
            names.iter().zip(open_members(&names, config, self.stopwatches).await?)
        {
            let spare = config.spares.contains(name);
            match opened {
                // It is still empty, so it joins once the array runs.
                Ok(member) if spare && report_of(&member).await.is_none() => {}
                Ok(member) => members.push(member),
                Err(
                    cause @ (OpenError::Missing { .. }
                    | OpenError::Io { .. }
                    | OpenError::Remote { .. }),
                ) => {
                    absent.push((name.clone(), cause));
                }
                Err(cause) if spare => absent.push((name.clone(), cause)),
                Err(cause) => bail!(cause),
            }
        }
        self.members.extend(members);
        self.absent = absent;
        Ok(())
    }

    /// Drops the names that lead to something else, and adds those of the array's other devices.
    /// Those that cannot be read just now come apart.
    async fn sift(
        &mut self,
        uuid: Uuid,
        names: Vec<String>,
        config: &ArrayConfig,
    ) -> (Vec<String>, Vec<(String, OpenError)>) {
        let held = self.held();
        self.reports.retain(|report| held.contains(&report.path));
        let looked = [&held[..], &names].concat();
        let (mut own, mut unread, sights) = (Vec::new(), Vec::new(), look_at(&names).await);
        for (name, sight) in names.into_iter().zip(sights) {
            match sight {
                Sight::Member(_, report) if report.uuid != uuid => self
                    .strangers
                    .push(format!("{name} belongs to array {}, not to {uuid}", report.uuid)),
                Sight::Member(_, report) => {
                    self.reports.push(*report);
                    own.push(name);
                }
                Sight::Other if config.spares.contains(&name) => {}
                // A forced start may find a superblock at its end.
                Sight::Other if !config.settings.force => {
                    self.strangers.push(format!("{name} holds no member of the array"))
                }
                Sight::Unread(cause) if !config.settings.force => unread.push((name, cause)),
                Sight::Unopened(OpenError::NotADisk { what, .. }) => {
                    self.strangers.push(format!("{name} is {what}"))
                }
                _ => own.push(name),
            }
        }
        let is_named = |report: &MemberReport| config.devices().any(|name| *name == report.path);
        let (named, earlier): (Vec<_>, Vec<_>) = self.reports.iter().cloned().partition(is_named);
        let (found, mut reasons) = scan::find(uuid, (&named, earlier), looked, config).await;
        reasons.retain(|why| !self.strangers.contains(why));
        self.strangers.extend(reasons);
        own.extend(found.iter().map(|report| report.path.clone()));
        self.reports = [named, found].concat();
        // What has turned up since may show that one of those does not belong.
        let belongs = |path: &String| {
            config.devices().any(|name| name == path)
                || self.reports.iter().any(|it| it.path == *path)
        };
        self.members.retain(|member| belongs(&member.info().path));
        own.retain(belongs);
        let held = self.held();
        (discover::distinct([held.clone(), own].concat()).split_off(held.len()), unread)
    }

    fn held(&self) -> Vec<String> {
        self.members.iter().map(|member| member.info().path.clone()).collect()
    }

    fn absent_names(&self) -> Vec<String> {
        self.absent.iter().map(|(name, _)| name.clone()).collect()
    }

    /// Whether waiting could bring nothing that the array lacks.
    async fn is_enough(&self, config: &ArrayConfig) -> bool {
        let is_all_named = self.absent.iter().all(|(name, _)| config.spares.contains(name));
        (is_all_named && config.uuid.is_none())
            || array::examine(&self.members).await.verdicts.iter().any(|verdict| verdict.complete)
    }
}
