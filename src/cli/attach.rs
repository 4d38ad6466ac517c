//! `stripewise attach`.

use std::io;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use tokio::runtime::{Builder, Runtime};
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::spawn_blocking;
use tracing::level_filters::LevelFilter;

use super::args::ServerArgs;
use super::failure::usage;
use super::{mkfs, output};
use crate::base::units::{format_size, parse_duration};
use crate::config::{LogFormat, parse_name};
use crate::daemon::status::ArrayReport;
use crate::daemon::{control, logging, process, systemctl};
use crate::nbd::kernel::{self, AttachOptions, Attachment, KernelDevice};
use crate::nbd::{Address, Uri};

/// No server comes back while the machine shuts down.
const PATIENCE_AT_SHUTDOWN: Duration = Duration::from_secs(5);

/// Make an array a block device that rides out restarts and outages
///
/// A small process stays behind to reconnect the device, to grow it with the array, and to unmount
/// it when the machine shuts down. I/O waits while the server is away, and while the array is
/// failed or out of space. Attaching a device again replaces that process if it has been killed.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  sudo stripewise attach /dev/nbd0
  sudo stripewise attach tank
  sudo stripewise attach --array tank --timeout 1h /dev/nbd1
  sudo stripewise attach --uri nbd://localhost/tank /dev/nbd2")]
pub struct Args {
    /// The device, such as /dev/nbd0. Or an array's name, to have a device chosen
    #[arg(value_name = "DEVICE|NAME", value_parser = parse_target)]
    target: Target,

    /// Attach this export, rather than ask the server where its array is
    #[arg(long, conflicts_with = "array")]
    uri: Option<Uri>,

    /// Refuse writes
    #[arg(long)]
    read_only: bool,

    /// How long I/O waits for a server that is away, or a failed or full array, before it fails
    #[arg(long, value_name = "TIME", default_value = "10min", value_parser = parse_duration)]
    timeout: Duration,

    /// Allow a server on another machine, which must run with `--sync always`
    #[arg(long, requires = "uri")]
    server_syncs: bool,

    /// Stay in the foreground, and detach on SIGTERM or SIGINT
    #[arg(long)]
    foreground: bool,

    /// Ask the server of stripewise.service, even if you run one of your own
    #[arg(long)]
    system: bool,

    #[command(flatten)]
    server: ServerArgs,
}

#[derive(Clone)]
enum Target {
    Device(KernelDevice),
    Array(String),
}

fn parse_target(text: &str) -> Result<Target, String> {
    match text.parse() {
        Ok(device) => Ok(Target::Device(device)),
        Err(why) if text.contains('/') => Err(why.into()),
        Err(_) => parse_name(text).map(Target::Array),
    }
}

pub fn run(args: Args) -> Result<()> {
    let Args { read_only, timeout: patience, mut server, .. } = args;
    server.control = server.control.or_else(|| args.system.then(control::service_place));
    let (wanted, subject) = match args.target {
        Target::Device(device) => (Some(device), device.to_string()),
        Target::Array(name) if args.uri.is_some() || server.array.is_some() => {
            bail!(usage(format!(
                "{name} is no device, and the array is named already\n  help: give a device, such \
                 as /dev/nbd0"
            )))
        }
        Target::Array(name) => (None, server.array.insert(name).clone()),
    };
    let (mut uri, array) = match args.uri {
        Some(uri) => (uri, None),
        None => locate(&server).map(|(uri, array)| (uri, Some(array)))?,
    };
    if let Address::Unix(path) = &mut uri.address {
        *path = std::path::absolute(&path)?;
    }
    if !(uri.address.is_local() || args.server_syncs || read_only || patience.is_zero()) {
        bail!(
            "{uri} may be on another machine, where a power cut would lose unflushed writes and \
             reconnecting would hide that from the filesystem\n  help: run that server with \
             `--sync always` and pass --server-syncs, or pass `--timeout 0s` never to reconnect"
        );
    }
    let unguarded = process::guard_against_reclaim(true);
    let log = args.foreground.then(|| logging::start(LogFormat::Text, LevelFilter::INFO));
    let _log = log.transpose()?;
    let attach = Attachment::new(wanted, uri.clone(), AttachOptions { read_only, patience });
    let attachment =
        runtime()?.block_on(attach).with_context(|| format!("cannot attach {subject}"))?;
    let device = attachment.device();
    let mode = if device.is_read_only() { ", read-only" } else { "" };
    let mut result = format!("{device} is {uri} ({}{mode})", format_size(device.size()));
    if !(args.foreground || device.is_read_only()) {
        result.extend(array.and_then(|array| mkfs::advice(&array, &device.to_string())));
    }
    output::print(result)?;
    if attachment.is_kept_by_another() && !args.foreground {
        return Ok(());
    }
    unguarded.inspect(|why| output::warn(why));
    if !args.foreground {
        // SAFETY: there is no other thread: the runtime has gone, and the log's was not started.
        if unsafe { libc::daemon(0, 0) } != 0 {
            return Err(io::Error::last_os_error()).context("cannot stay behind to reconnect");
        }
        // A child does not inherit locked memory.
        process::guard_against_reclaim(true);
    }
    runtime()?.block_on(keep(&attachment, args.foreground))
}

fn runtime() -> io::Result<Runtime> {
    Builder::new_current_thread().enable_all().build()
}

/// Where the server offers the array, and what it says of it.
fn locate(server: &ServerArgs) -> Result<(Uri, ArrayReport)> {
    let client = server.client()?;
    let (array, listeners) = (client.array_status()?, client.status()?.listen);
    let mut addresses: Vec<_> = listeners.into_iter().map(|listener| listener.0).collect();
    for address in &mut addresses {
        match address {
            Address::Tcp { host, .. } if host == "0.0.0.0" => *host = "127.0.0.1".into(),
            Address::Tcp { host, .. } if host == "::" => *host = "::1".into(),
            _ => {}
        }
    }
    let best = addresses.into_iter().filter(Address::is_local);
    let best = best.min_by_key(|address| matches!(address, Address::Tcp { .. })).context(
        "the server listens on no Unix socket or loopback address\n  \
         help: give it one, as in `--listen unix:/run/stripewise/nbd`",
    )?;
    Ok((Uri::plain(best, array.name()), array))
}

async fn keep(attachment: &Attachment, foreground: bool) -> Result<()> {
    let device = attachment.device();
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    // At shutdown, systemd sends the processes of a login this right after SIGTERM.
    let _ignored = signal(SignalKind::hangup())?;
    if foreground {
        sd_notify::notify(&[sd_notify::NotifyState::Ready])?;
    }
    let stop = async {
        tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
        // A flush may have to wait for a reconnection, so the keeping goes on beside these.
        let outcome = if systemctl::is_shutting_down().await {
            attachment.hurry(PATIENCE_AT_SHUTDOWN);
            spawn_blocking(move || kernel::detach_for_shutdown(device)).await?
        } else if foreground {
            spawn_blocking(move || kernel::detach(device, false)).await?
        } else {
            Ok(())
        };
        outcome.with_context(|| format!("cannot detach {device}"))
    };
    tokio::select! {
        outcome = attachment.keep() => outcome.with_context(|| format!("{device} has failed")),
        outcome = stop => outcome,
    }
}
