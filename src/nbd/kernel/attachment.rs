//! Attaches a device, and gives it a new connection each time that its server comes back.
//!
//! The data goes straight from the kernel to the server, never through this process. While there
//! is no connection the kernel holds new requests, and it sends unanswered ones again. Nothing is
//! lost as long as the server keeps what it has acknowledged.

use std::cell::Cell;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::time::Duration;

use tokio::io::Interest;
use tokio::time::{Instant, sleep, timeout};

use super::KernelDevice;
use super::driver::{Binding, Driver, Shape};
use super::netlink::Netlink;
use crate::base::units::{format_duration, format_size};
use crate::base::{BLOCK, KIB, MIB, SECTOR};
use crate::nbd::Uri;
use crate::nbd::client::{CONNECT_TIME, Offer, handshake};
use crate::nbd::socket::watch;
use crate::nbd::stream::Stream;
use crate::nbd::wire::ExportFlags;

/// The kernel sends a request again only when this timer, 30 s by default, finds it unanswered.
const RESEND_AFTER_MS: u64 = 5000;
/// The default of 128 KiB is less than most stripes.
const MAX_REQUEST: u64 = MIB;
const RETRY_PAUSE: Duration = Duration::from_millis(200);
/// How often to look whether the device has been detached or the export has grown. Neither brings
/// a notice.
const LOOK_EVERY: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug)]
pub struct AttachOptions {
    pub read_only: bool,
    /// How long I/O waits for a server that is away, or an array that is failed or full.
    pub patience: Duration,
}

pub struct Attachment {
    binding: Binding,
    uri: Uri,
    patience: Cell<Duration>,
    /// Each process that keeps this attachment holds a shared lock on it.
    pin: File,
    is_kept_by_another: bool,
    driver: Driver,
    notices: Netlink,
}

impl Attachment {
    /// A device that is already attached to the same export is taken over as it is. Without a
    /// `wanted` one it finds that device, or else a free one.
    pub async fn new(
        wanted: Option<KernelDevice>,
        uri: Uri,
        options: AttachOptions,
    ) -> io::Result<Self> {
        if uri.tls {
            return Err(io::Error::other(
                "the kernel's NBD driver does not speak TLS\n  \
                 help: use nbd-client, which relays the connection",
            ));
        }
        let driver = Driver::open()?;
        let notices = driver.subscribe()?;
        let (mut stream, offer) =
            handshake::open(&uri, CONNECT_TIME, options.patience).await.map_err(|error| {
                io::Error::new(error.kind(), format!("cannot connect to {uri}: {error}"))
            })?;
        let (backend, mut tries) = (offer.identity(&uri), 10);
        let (binding, was_attached) = loop {
            let device = wanted.unwrap_or_else(|| KernelDevice::choose(&backend));
            let binding = Binding { device, backend: backend.clone() };
            let was_attached = device.is_attached();
            let outcome = match was_attached {
                true => check_same(&driver, &binding, options),
                false => connect(&driver, &binding, &mut stream, &offer, options),
            };
            match outcome {
                // udev opens a device for a moment after each change, and another process may
                // have chosen the same one.
                Err(error) if error.kind() == ErrorKind::ResourceBusy && tries > 0 => tries -= 1,
                outcome => break outcome.map(|()| (binding, was_attached))?,
            }
            sleep(RETRY_PAUSE).await;
        };
        let pin = binding.device.pin()?;
        let is_kept_by_another = pin.try_lock().is_err() && was_attached;
        // Without the lock, the worst is a second keeper, which does no harm.
        let _ = pin.try_lock_shared();
        let patience = options.patience.into();
        let this = Self { binding, uri, patience, pin, is_kept_by_another, driver, notices };
        if was_attached {
            this.check(&offer)?;
            this.hand_over(&mut stream).await?;
        }
        this.device().announce();
        Ok(this)
    }

    pub fn device(&self) -> KernelDevice {
        self.binding.device
    }

    /// Whether some process was seeing to the device's connection already.
    pub fn is_kept_by_another(&self) -> bool {
        self.is_kept_by_another
    }

    /// From now on, waits no longer than this for a server that is away.
    pub fn hurry(&self, patience: Duration) {
        self.patience.set(patience.min(self.patience.get()));
    }

    /// Runs until the device is detached, or fails and detaches it if the server stays away.
    pub async fn keep(&self) -> io::Result<()> {
        tokio::select! {
            outcome = self.keep_connected() => outcome,
            never = self.keep_growing() => never,
        }
    }

    async fn keep_connected(&self) -> io::Result<()> {
        let notices = watch(self.notices.0.clone(), Interest::READABLE)?;
        while self.is_ours() {
            let Ok(ready) = timeout(LOOK_EVERY, notices.readable()).await else { continue };
            ready?.clear_ready();
            if self.driver.link_died(self.device(), &self.notices)? {
                tracing::warn!(device = %self.device(), "lost the server; I/O waits for it");
                self.reconnect().await?;
            }
        }
        Ok(())
    }

    async fn keep_growing<T>(&self) -> T {
        loop {
            sleep(LOOK_EVERY).await;
            match handshake::ask_growth(&self.uri, CONNECT_TIME).await {
                Ok(Some(offer)) if self.check(&offer).is_ok() => self.grow(&offer),
                // Another kind of server, which grows only for new connections.
                Ok(None) => return std::future::pending().await,
                _ => {}
            }
        }
    }

    fn grow(&self, offer: &Offer) {
        let device = self.device();
        if self.is_ours() && offer.size >= device.size() + u64::from(block_size(offer)) {
            match self.driver.resize(&self.binding, offer.size) {
                Ok(()) => tracing::info!(%device, "grew to {}", format_size(offer.size)),
                Err(error) => tracing::warn!(%device, "cannot grow: {error}"),
            }
        }
    }

    /// A later attachment of the same device and export is not.
    fn is_ours(&self) -> bool {
        self.pin.read_at(&mut [0], 0).is_ok()
    }

    async fn reconnect(&self) -> io::Result<()> {
        let (start, mut why) = (Instant::now(), "reconnection is off".to_owned());
        let device = self.device();
        while self.is_ours() {
            self.driver.check_not_cut_off(device)?;
            if start.elapsed() >= self.patience.get() {
                // Or else requests that are already out would wait for ever.
                self.driver.disconnect(device)?;
                device.announce();
                return Err(io::Error::other(format!(
                    "the server did not come back within {}: {why}\n  \
                     help: unmount {device}, start the server, and attach it again",
                    format_duration(self.patience.get()),
                )));
            }
            let opened = handshake::open(&self.uri, CONNECT_TIME, self.patience.get()).await;
            match opened.and_then(|opened| self.check(&opened.1).map(|()| opened)) {
                Ok((mut stream, offer)) if self.is_ours() => {
                    self.hand_over(&mut stream).await?;
                    tracing::info!(%device, "reconnected");
                    self.grow(&offer);
                    break;
                }
                Err(error) if error.to_string() != why => {
                    why = error.to_string();
                    tracing::info!(%device, "cannot reconnect yet: {why}");
                }
                _ => {}
            }
            sleep(RETRY_PAUSE).await;
        }
        Ok(())
    }

    /// Fails if the export cannot stand in for the one that the device had.
    fn check(&self, offer: &Offer) -> io::Result<()> {
        if offer.identity(&self.uri) != self.binding.backend || offer.size < self.device().size() {
            Err(io::Error::other("the server now has a different export in its place"))
        } else if offer.flags.contains(ExportFlags::READ_ONLY) && !self.device().is_read_only() {
            Err(io::Error::other("the export is now read-only"))
        } else {
            Ok(())
        }
    }

    async fn hand_over(&self, stream: &mut Stream) -> io::Result<()> {
        self.driver.offer(&self.binding, stream.socket().as_fd())?;
        // The kernel sends its notice just before it marks the old socket dead, and until then
        // drops a new one in silence.
        sleep(RETRY_PAUSE).await;
        if self.is_ours() {
            self.driver.offer(&self.binding, stream.socket().as_fd())?;
        }
        Ok(())
    }
}

/// 512 is what nbd-client uses, and a partition table fits only one sector size.
fn block_size(offer: &Offer) -> u32 {
    offer.min_block.max(SECTOR as u32)
}

fn connect(
    driver: &Driver,
    binding: &Binding,
    stream: &mut Stream,
    offer: &Offer,
    options: AttachOptions,
) -> io::Result<()> {
    let (device, block_size) = (binding.device, block_size(offer));
    if block_size as usize > BLOCK {
        return Err(io::Error::other(format!("the export's blocks are over {BLOCK} bytes")));
    }
    let flags = offer.flags | ExportFlags::HAS_FLAGS;
    let flags = if options.read_only { flags | ExportFlags::READ_ONLY } else { flags };
    // The kernel's own limit is a backstop for when this process has been killed.
    let patience = options.patience.saturating_mul(2);
    let shape = Shape { size: offer.size, block_size, flags, patience };
    driver.connect(binding, stream.socket().as_fd(), &shape)?;
    if device.backend().as_ref() != Some(&binding.backend) {
        // Without the name, a reconnection could reach a device that has changed hands.
        driver.disconnect(device)?;
        return Err(io::Error::other("it takes Linux 5.14 or later\n  help: use nbd-client"));
    }
    device.tune("io_timeout", RESEND_AFTER_MS);
    device.tune("max_sectors_kb", MAX_REQUEST.min(offer.max_payload.into()) / KIB);
    Ok(())
}

/// Fails unless a device that is attached already is what was asked for.
fn check_same(driver: &Driver, binding: &Binding, options: AttachOptions) -> io::Result<()> {
    let device = binding.device;
    driver.check_not_cut_off(device)?;
    if device.backend().as_ref() != Some(&binding.backend) {
        let why = format!(
            "it is attached to another export\n  \
             help: choose another device, or run `stripewise detach {device}`"
        );
        Err(io::Error::new(ErrorKind::ResourceBusy, why))
    } else if options.read_only && !device.is_read_only() {
        Err(io::Error::other(format!(
            "it is attached already, and is writable\n  help: run `stripewise detach {device}` first"
        )))
    } else {
        Ok(())
    }
}
