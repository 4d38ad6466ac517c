//! `stripewise attach`.

use std::io;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use tokio::runtime::{Builder, Runtime};
use tokio::signal::unix::{SignalKind, signal};
use tracing::level_filters::LevelFilter;

use super::args::ServerArgs;
use super::output;
use crate::base::units::{format_size, parse_duration};
use crate::config::LogFormat;
use crate::daemon::{logging, process};
use crate::nbd::kernel::{self, AttachOptions, Attachment, KernelDevice};
use crate::nbd::{Address, Uri};

/// Make an array a block device that rides out restarts and outages
///
/// A small process stays behind to reconnect the device. I/O waits while the server is away, and
/// while the array is failed or out of space. Attaching a device again replaces that process if it
/// has been killed.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  sudo stripewise attach /dev/nbd0
  sudo stripewise attach --array tank --timeout 1h /dev/nbd1
  sudo stripewise attach --uri nbd://localhost/tank /dev/nbd2")]
pub struct Args {
    /// The device, such as /dev/nbd0
    device: KernelDevice,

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

    #[command(flatten)]
    server: ServerArgs,
}

pub fn run(args: Args) -> Result<()> {
    let Args { device, read_only, timeout: patience, .. } = args;
    let mut uri = args.uri.map_or_else(|| locate(&args.server), Ok)?;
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
    let attach = Attachment::new(device, uri.clone(), AttachOptions { read_only, patience });
    let attachment =
        runtime()?.block_on(attach).with_context(|| format!("cannot attach {device}"))?;
    output::print(format!("{device} is {uri} ({})", format_size(attachment.size())))?;
    unguarded.inspect(|why| output::warn(why));
    if !args.foreground {
        // SAFETY: there is no other thread: the runtime has gone, and the log's was not started.
        if unsafe { libc::daemon(0, 0) } != 0 {
            return Err(io::Error::last_os_error()).context("cannot stay behind to reconnect");
        }
        // A child does not inherit locked memory.
        process::guard_against_reclaim(true);
    }
    runtime()?.block_on(keep(device, &attachment, args.foreground))
}

fn runtime() -> io::Result<Runtime> {
    Builder::new_current_thread().enable_all().build()
}

/// Where the server offers the array.
fn locate(server: &ServerArgs) -> Result<Uri> {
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
    Ok(Uri::plain(best, array.name()))
}

async fn keep(device: KernelDevice, attachment: &Attachment, foreground: bool) -> Result<()> {
    if !foreground {
        return Ok(attachment.keep().await?);
    }
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    sd_notify::notify(&[sd_notify::NotifyState::Ready])?;
    let detach = async {
        tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
        // Its flush may have to wait for a reconnection, so the keeping goes on beside it.
        let outcome = tokio::task::spawn_blocking(move || kernel::detach(device, false)).await?;
        outcome.with_context(|| format!("cannot detach {device}"))
    };
    tokio::select! {
        outcome = attachment.keep() => outcome.with_context(|| format!("{device} has failed")),
        outcome = detach => outcome,
    }
}
