//! `stripewise enable`.

use std::path::Path;

use anyhow::{Result, bail, ensure};
use uuid::Uuid;

use super::args::working_folder;
use super::service::{self, SCRUB_TIMER, SERVER, Service};
use super::{mkfs, output};
use crate::array::Verdict;
use crate::base::complaint::Complaint;
use crate::base::units::format_size;
use crate::config::{Config, SYSTEM_FILE, resolve_pattern};
use crate::daemon::control::{self, Client, Request};
use crate::daemon::scan::survey;
use crate::daemon::status::ArrayReport;
use crate::daemon::systemctl;
use crate::member::{self, discover};
use crate::nbd::Address;

/// Make an array appear as /dev/stripewise/NAME, now and at each boot
///
/// It finds the array on this machine's disks, adds it to /etc/stripewise/stripewise.toml, and
/// has systemd serve it on a Unix socket and attach it. It prints the lines for mkfs and fstab.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  sudo stripewise enable tank
  sudo stripewise enable tank --search /srv/images
  sudo stripewise enable backup --uuid 0b0e7c1e-5d0c-4c6f-9a41-3f1d2b7a8e55")]
pub struct Args {
    /// The array's name, as `stripewise scan` shows it
    #[arg(value_parser = service::parse_plain_name)]
    name: String,

    /// Take the array with this uuid, whatever name it was created with
    #[arg(long)]
    uuid: Option<Uuid>,

    /// A file, folder, glob or NBD URI to look in as well; may be repeated
    #[arg(long, value_name = "PATH", value_parser = |text: &str| resolve_pattern(text, &working_folder()))]
    search: Vec<String>,
}

pub fn run(args: Args) -> Result<()> {
    let (name, service) = (&args.name, Service::claim()?);
    let (file, server) = (service.file()?, service.server()?);
    let report = if let Some(known) = file.array(name) {
        ensure!(
            args.uuid.is_none_or(|uuid| known.uuid == Some(uuid))
                && args.search.iter().all(|path| known.search.contains(path)),
            "{SYSTEM_FILE} has another {name} already\n  help: choose another name, or `stripewise \
             disable {name}` first"
        );
        check_served(name, known.uuid, server.as_ref())?;
        bring_up(name, server)?
    } else {
        let uuid = member::runtime()?.block_on(find(&args, file.config()))?;
        check_served(name, Some(uuid), server.as_ref())?;
        service.save(&file.with_array(name, uuid, &args.search)?)?;
        bring_up(name, server).inspect_err(|_| {
            if let Err(cause) = service.withdraw(name, &file) {
                output::warn(format!("{name} stays in {SYSTEM_FILE}: {cause:#}"));
            }
        })?
    };
    for tcp in file.config().listen.iter().filter(|it| matches!(it.0, Address::Tcp { .. })) {
        if !file.config().listen_is_default {
            output::warn(format!("{name} is served on {tcp} too, as {SYSTEM_FILE} says"));
        }
    }
    if let Some(first) = file.config().arrays.iter().find(|it| it.name.as_ref() != Some(name)) {
        let first = first.name.as_deref().unwrap_or("NAME");
        for (unit, options) in service::units_without_array() {
            output::warn(format!(
                "{unit} names no array, so it cannot start again now that there are several: put \
                 a line such as `OPTIONS=--array {first}` in {}",
                options.display()
            ));
        }
    }
    let (link, unit) = (service::link(name), service::attach_unit(name));
    output::print(format!(
        "{} ({}), and is {link} now and at each boot.{}\n\n\
         To mount it at boot, add to /etc/fstab:\n  \
         {link} /srv/{name} auto _netdev,nofail,x-systemd.requires={unit},x-systemd.device-timeout=10min 0 2",
        output::paint(output::PLAIN, report.summary()),
        format_size(report.array().size),
        mkfs::advice(&report, &link).unwrap_or_default(),
    ))
}

/// Whether it can start is for the server to say.
async fn find(args: &Args, config: &Config) -> Result<Uuid> {
    let Args { name, uuid, search } = args;
    let everywhere = [search.clone(), discover::block_devices()].concat();
    let (found, unread) = survey(&everywhere).await;
    let is_meant = |it: &&Verdict| uuid.map_or(it.name == *name, |uuid| it.uuid == uuid);
    let meant: Vec<_> = found.verdicts.iter().filter(is_meant).collect();
    let array = match meant[..] {
        [array] => array,
        [] => {
            unread.iter().for_each(|error| output::warn(Complaint::of(error).headline()));
            bail!(
                "no array {} was found\n  help: `stripewise scan` lists the arrays here; name any \
                 files or NBD exports with --search",
                uuid.map_or(format!("named {name}"), |uuid| uuid.to_string())
            )
        }
        _ => {
            let uuids: Vec<_> = meant.iter().map(|it| it.uuid.to_string()).collect();
            bail!(
                "several arrays are named {name}\n  help: choose with --uuid: {}",
                uuids.join(", ")
            )
        }
    };
    if let Some(other) = config.arrays.iter().find(|it| it.uuid == Some(array.uuid)) {
        bail!("{SYSTEM_FILE} has that array already, as {}", other.name.as_deref().unwrap_or(""));
    }
    Ok(array.uuid)
}

/// A reload leaves an array running that has gone from the config, or has changed its uuid there.
fn check_served(name: &str, uuid: Option<Uuid>, server: Option<&Client>) -> Result<()> {
    let (Some(uuid), Some(server)) = (uuid, server) else { return Ok(()) };
    let arrays = server.status()?.arrays;
    if let Some(other) = arrays.iter().find(|it| it.name() == name && it.array().uuid != uuid) {
        bail!(
            "the server still serves another {name}, with the uuid {}\n  help: choose another name, \
             or unmount and detach that array and run `systemctl restart {SERVER}`",
            other.array().uuid
        );
    }
    Ok(())
}

fn bring_up(name: &str, server: Option<Client>) -> Result<ArrayReport> {
    match server {
        Some(server) => server.call(Request::Reload)?,
        None => systemctl::start(SERVER)?,
    }
    let report = Client::new(Some(control::service_place()), Some(name.into()))?.array_status()?;
    let (link, unit) = (service::link(name), service::attach_unit(name));
    systemctl::start(&unit)?;
    ensure!(
        service::settle(|| Path::new(&link).exists()),
        "udev did not make {link}\n  help: check that udev runs, and has 63-stripewise.rules"
    );
    systemctl::run(&["enable", SERVER, &unit])?;
    systemctl::run(&["start", SCRUB_TIMER])?;
    Ok(report)
}
