//! The packaged units, as `enable` and `disable` drive them.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use crate::config::{ConfigFile, SYSTEM_FILE, SYSTEM_SOCKET, parse_name};
use crate::daemon::control::{self, Client, Request};
use crate::daemon::systemctl;
use crate::nbd::Address;
use crate::nbd::kernel::{self, KernelDevice};

pub const SERVER: &str = "stripewise.service";
const SOCKET: &str = "stripewise.socket";
pub const SCRUB_TIMER: &str = "stripewise-scrub.timer";
/// For udev to make a link, or the server to see that a device has gone.
const SETTLE_TIME: Duration = Duration::from_secs(30);

/// A name that stands as it is in a unit's name, in a path and in fstab.
pub fn parse_plain_name(text: &str) -> Result<String, String> {
    let is_plain = text.starts_with(|c: char| c.is_ascii_alphanumeric())
        && text.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c));
    if is_plain && text.parse::<KernelDevice>().is_err() {
        return parse_name(text);
    }
    Err("a device's name is ASCII letters and digits, with any of - . _ after the first, and not \
         such as nbd0; `enable --uuid` gives an array another"
        .into())
}

pub fn attach_unit(name: &str) -> String {
    format!("stripewise-attach@{name}.service")
}

/// The units that attach a device to whichever array is the only one, each with its options' file.
pub fn units_without_array() -> Vec<(String, PathBuf)> {
    let unit_and_file = |unit: String| {
        let device = unit.split_once('@')?.1.strip_suffix(".service")?;
        device.parse::<KernelDevice>().ok()?;
        let file = Path::new(SYSTEM_FILE).with_file_name(format!("{device}.conf"));
        let options = std::fs::read_to_string(&file).unwrap_or_default();
        let mut lines = options.lines().filter(|line| !line.trim_start().starts_with(['#', ';']));
        (!lines.any(|line| line.contains("--array") || line.contains("--uri")))
            .then_some((unit, file))
    };
    let units = systemctl::units(&attach_unit("*")).unwrap_or_default();
    units.into_iter().filter_map(unit_and_file).collect()
}

pub fn link(name: &str) -> String {
    format!("/dev/stripewise/{name}")
}

/// The array of the packaged server that a device is attached to, if its name can be a link's.
pub fn array_on(device: KernelDevice) -> Option<String> {
    let uri = device.export().filter(|uri| uri.address == Address::Unix(SYSTEM_SOCKET.into()))?;
    parse_plain_name(&uri.export).ok()
}

pub fn devices_of(name: &str) -> Vec<KernelDevice> {
    let mut devices = KernelDevice::attached();
    devices.retain(|&device| array_on(device).is_some_and(|it| it == name));
    devices
}

/// Waits a while for `condition`, and says whether it came.
pub fn settle(mut condition: impl FnMut() -> bool) -> bool {
    let deadline = Instant::now() + SETTLE_TIME;
    while !condition() {
        if Instant::now() > deadline {
            return false;
        }
        std::thread::sleep(Duration::from_millis(100));
    }
    true
}

/// The right to change which arrays the machine serves. One process has it at a time.
pub struct Service {
    _lock: File,
}

impl Service {
    pub fn claim() -> Result<Self> {
        ensure!(
            rustix::process::geteuid().is_root(),
            "only root may do that\n  help: run it with sudo"
        );
        ensure!(
            systemctl::is_in_charge(),
            "systemd does not run this machine\n  help: use `stripewise serve` and `stripewise attach`"
        );
        ensure!(
            systemctl::run(&["cat", SERVER, "stripewise-attach@.service"]).is_ok(),
            "stripewise's units are not installed\n  help: install the Debian package"
        );
        let folder = Path::new(SYSTEM_FILE).parent().context("the config has no folder")?;
        let lock = std::fs::create_dir_all(folder).and_then(|()| File::open(folder));
        let lock = lock.and_then(|lock| lock.lock().map(|()| lock));
        Ok(Self { _lock: lock.with_context(|| format!("cannot lock {}", folder.display()))? })
    }

    pub fn file(&self) -> Result<ConfigFile> {
        Ok(ConfigFile::open(SYSTEM_FILE.as_ref())?)
    }

    pub fn save(&self, file: &ConfigFile) -> Result<()> {
        file.save().with_context(|| format!("cannot write {SYSTEM_FILE}"))
    }

    /// The server, if it runs. One that was started by hand in its place is an error.
    pub fn server(&self) -> Result<Option<Client>> {
        let place = control::service_place();
        if control::is_live(&place) {
            let client = Client::new(Some(place), None)?;
            if client.status()?.config.as_deref() == Some(SYSTEM_FILE)
                && systemctl::run(&["is-active", SERVER]).is_ok()
            {
                return Ok(Some(client));
            }
        } else if systemctl::run(&["is-active", SOCKET]).is_ok()
            || !control::is_live(SYSTEM_SOCKET.as_ref())
        {
            return Ok(None);
        }
        anyhow::bail!(
            "a server that is not {SERVER} with {SYSTEM_FILE} runs in its place\n  help: detach its \
             devices, and stop it"
        )
    }

    /// Detaches and stops an array, and leaves `rest` as the config. It refuses one that is in use.
    pub fn withdraw(&self, name: &str, rest: &ConfigFile) -> Result<()> {
        let devices = devices_of(name);
        let clients = |server: &Client| {
            server.for_array(name).array_status().map_or(0, |array| array.connections)
        };
        // One that keeps failing to start answers no command.
        let is_up = systemctl::run(&["is-active", SERVER]).is_ok();
        let server = if is_up { self.server()? } else { None };
        ensure!(
            server.as_ref().map_or(0, clients) <= devices.len(),
            "{name} has other clients\n  help: disconnect them first"
        );
        for device in devices {
            kernel::detach(device, false).with_context(|| format!("cannot detach {device}"))?;
        }
        systemctl::run(&["disable", "--now", &attach_unit(name)])?;
        if let Some(server) = &server {
            settle(|| clients(server) == 0);
            server.call::<()>(Request::Release { name: name.into() })?;
        }
        self.save(rest)?;
        if rest.config().arrays.is_empty() {
            systemctl::run(&["disable", "--now", SERVER, SOCKET, SCRUB_TIMER])?;
        }
        Ok(())
    }
}
