//! Attaches a device, and gives it a new connection each time that its server comes back.
//!
//! The data goes straight from the kernel to the server, never through this process. While there
//! is no connection the kernel holds new requests, and it sends unanswered ones again. Nothing is
//! lost as long as the server keeps what it has acknowledged.

use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use std::time::Duration;

use tokio::io::Interest;
use tokio::time::{Instant, sleep, timeout};

use super::KernelDevice;
use super::driver::{Driver, Shape};
use super::netlink::Netlink;
use crate::base::units::format_duration;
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
/// How often to look whether the device has been detached, of which the driver gives no notice.
const LOOK_EVERY: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug)]
pub struct AttachOptions {
    pub read_only: bool,
    /// How long I/O waits for a server that is away, or an array that is failed or full.
    pub patience: Duration,
}

pub struct Attachment {
    device: KernelDevice,
    uri: Uri,
    patience: Duration,
    /// Names the export, to us and to the kernel.
    backend: String,
    driver: Driver,
    notices: Netlink,
}

impl Attachment {
    /// A device that is already attached to the same export is taken over as it is.
    pub async fn new(device: KernelDevice, uri: Uri, options: AttachOptions) -> io::Result<Self> {
        if uri.tls {
            return Err(io::Error::other(
                "the kernel's NBD driver does not speak TLS\n  \
                 help: use nbd-client, which relays the connection",
            ));
        }
        let driver = Driver::open(device)?;
        let notices = driver.subscribe().map_err(explain)?;
        let (mut stream, offer) =
            handshake::open(&uri, CONNECT_TIME, options.patience).await.map_err(|error| {
                io::Error::new(error.kind(), format!("cannot connect to {uri}: {error}"))
            })?;
        let (backend, patience) = (offer.identity(&uri), options.patience);
        let this = Self { device, uri, patience, backend, driver, notices };
        if !device.is_attached() {
            this.connect(&mut stream, &offer, options.read_only).await?;
        } else if this.is_ours() {
            this.check(&offer)?;
            this.hand_over(&mut stream, &offer).await?;
        } else {
            return Err(io::Error::other(format!(
                "it is attached to another export\n  \
                 help: choose another device, or run `stripewise detach {device}`"
            )));
        }
        Ok(this)
    }

    pub fn size(&self) -> u64 {
        self.device.size()
    }

    async fn connect(&self, stream: &mut Stream, offer: &Offer, read_only: bool) -> io::Result<()> {
        // 512 is what nbd-client uses, and a partition table fits only one sector size.
        let block_size = offer.min_block.max(SECTOR as u32);
        if block_size as usize > BLOCK {
            return Err(io::Error::other(format!("the export's blocks are over {BLOCK} bytes")));
        }
        let flags = offer.flags | ExportFlags::HAS_FLAGS;
        let flags = if read_only { flags | ExportFlags::READ_ONLY } else { flags };
        // The kernel's own limit is a backstop for when this process has been killed.
        let patience = self.patience.saturating_mul(2);
        let shape = Shape { size: offer.size, block_size, flags, patience };
        let mut tries = 10;
        // udev opens a device for a moment after each change, which makes it busy.
        while let Err(error) = self.driver.connect(&self.backend, stream.socket().as_fd(), &shape) {
            tries -= 1;
            if error.kind() != ErrorKind::ResourceBusy || tries == 0 {
                return Err(explain(error));
            }
            sleep(RETRY_PAUSE).await;
        }
        if !self.is_ours() {
            // Without the name, a reconnection could reach a device that has changed hands.
            self.driver.disconnect()?;
            return Err(io::Error::other("it takes Linux 5.14 or later\n  help: use nbd-client"));
        }
        self.device.tune("io_timeout", RESEND_AFTER_MS);
        self.device.tune("max_sectors_kb", MAX_REQUEST.min(offer.max_payload.into()) / KIB);
        Ok(())
    }

    /// Runs until the device is detached, or fails and detaches it if the server stays away.
    pub async fn keep(&self) -> io::Result<()> {
        let notices = watch(self.notices.0.clone(), Interest::READABLE)?;
        while self.is_ours() {
            let Ok(ready) = timeout(LOOK_EVERY, notices.readable()).await else { continue };
            ready?.clear_ready();
            if self.driver.link_died(&self.notices)? {
                tracing::warn!(device = %self.device, "lost the server; I/O waits for it");
                self.reconnect().await?;
            }
        }
        Ok(())
    }

    fn is_ours(&self) -> bool {
        self.device.is_attached() && self.device.backend().as_ref() == Some(&self.backend)
    }

    async fn reconnect(&self) -> io::Result<()> {
        let (start, mut why) = (Instant::now(), "reconnection is off".to_owned());
        while self.is_ours() {
            if start.elapsed() >= self.patience {
                // Or else requests that are already out would wait for ever.
                self.driver.disconnect()?;
                return Err(io::Error::other(format!(
                    "the server did not come back within {}: {why}\n  \
                     help: unmount {}, start the server, and attach it again",
                    format_duration(self.patience),
                    self.device
                )));
            }
            let opened = handshake::open(&self.uri, CONNECT_TIME, self.patience).await;
            match opened.and_then(|opened| self.check(&opened.1).map(|()| opened)) {
                Ok((mut stream, offer)) if self.is_ours() => {
                    self.hand_over(&mut stream, &offer).await?;
                    tracing::info!(device = %self.device, "reconnected");
                    break;
                }
                Err(error) if error.to_string() != why => {
                    why = error.to_string();
                    tracing::info!(device = %self.device, "cannot reconnect yet: {why}");
                }
                _ => {}
            }
            sleep(RETRY_PAUSE).await;
        }
        Ok(())
    }

    /// Fails if the export cannot stand in for the one that the device had.
    fn check(&self, offer: &Offer) -> io::Result<()> {
        if offer.identity(&self.uri) != self.backend || offer.size < self.device.size() {
            Err(io::Error::other("the server now has a different export in its place"))
        } else if offer.flags.contains(ExportFlags::READ_ONLY) && !self.device.is_read_only() {
            Err(io::Error::other("the export is now read-only"))
        } else {
            Ok(())
        }
    }

    async fn hand_over(&self, stream: &mut Stream, offer: &Offer) -> io::Result<()> {
        self.driver.offer(&self.backend, stream.socket().as_fd()).map_err(explain)?;
        // The kernel sends its notice just before it marks the old socket dead, and until then
        // drops a new one in silence.
        sleep(RETRY_PAUSE).await;
        if self.is_ours() {
            self.driver.offer(&self.backend, stream.socket().as_fd())?;
            if offer.size >= self.device.size() + SECTOR as u64 {
                self.driver.resize(&self.backend, offer.size)?;
            }
        }
        Ok(())
    }
}

/// Flushes and detaches a device that is not in use. With `force` it just detaches it.
pub fn detach(device: KernelDevice, force: bool) -> io::Result<()> {
    if !device.is_attached() {
        return Err(io::Error::other("it is not attached"));
    }
    let driver = Driver::open(device)?;
    let claim = (!force).then(|| device.claim()).transpose().map_err(explain)?;
    // The driver sends no flush of its own when it disconnects.
    if let Some(Err(error)) = claim.as_ref().map(|file| file.sync_all()) {
        let help = "pass --force to detach it all the same, and lose what is unwritten";
        return Err(io::Error::new(
            error.kind(),
            format!("the flush failed: {error}\n  help: {help}"),
        ));
    }
    driver.disconnect().map_err(explain)
}

fn explain(error: io::Error) -> io::Error {
    let text = match error.kind() {
        ErrorKind::PermissionDenied => "only root may do that\n  help: run it with sudo",
        ErrorKind::ResourceBusy => {
            "it is in use\n  help: unmount it, and close whatever has it open"
        }
        _ => return error,
    };
    io::Error::new(error.kind(), text)
}
