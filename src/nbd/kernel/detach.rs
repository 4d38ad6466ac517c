//! Takes a device from its export.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use super::KernelDevice;
use super::driver::{Driver, explain};

/// How long a shutdown waits for the programs that use a device to end.
const BUSY_TIME: Duration = Duration::from_secs(30);
const PROBE_TIME: Duration = Duration::from_secs(10);
const RETRY_PAUSE: Duration = Duration::from_millis(500);

/// Whether it is attached, and has not been detached by force since.
pub fn is_connected(device: KernelDevice) -> bool {
    device.is_attached() && Driver::open().and_then(|it| it.check_not_cut_off(device)).is_ok()
}

/// Flushes and detaches a device that is not in use. With `force` it just detaches it.
pub fn detach(device: KernelDevice, force: bool) -> io::Result<()> {
    if !device.is_attached() {
        return Err(io::Error::other("it is not attached"));
    }
    let driver = Driver::open()?;
    let claim = || driver.check_not_cut_off(device).and_then(|()| device.claim().map_err(explain));
    let claim = (!force).then(claim).transpose()?;
    claim.iter().for_each(hold_off_probes);
    // The driver sends no flush of its own when it disconnects.
    if let Some(Err(error)) = claim.as_ref().map(File::sync_all) {
        let help = "pass --force to detach it all the same, and lose what is unwritten";
        return Err(io::Error::new(
            error.kind(),
            format!("the flush failed: {error}\n  help: {help}"),
        ));
    }
    driver.disconnect(device)?;
    // It keeps its size until the last close, and udev would try to read it.
    drop(claim);
    device.announce();
    Ok(())
}

/// Lets a probe by udev end, and keeps others from starting while the claim lasts. One that meets a
/// disconnection fills the kernel's log with I/O errors, as if a disk had failed.
fn hold_off_probes(claim: &File) {
    let deadline = Instant::now() + PROBE_TIME;
    while claim.try_lock().is_err() && Instant::now() < deadline {
        std::thread::sleep(RETRY_PAUSE / 10);
    }
}

/// Unmounts and detaches a device. One that stays in use is flushed and detached all the same:
/// once the server has gone, whoever unmounted it would wait for the kernel's whole patience.
pub fn detach_for_shutdown(device: KernelDevice) -> io::Result<()> {
    let deadline = Instant::now() + BUSY_TIME;
    while is_connected(device) {
        for path in device.with_partitions() {
            // It fails where nothing is mounted, and the claim that follows tells what matters.
            let mut unmount = Command::new("umount");
            let _ = unmount
                .args(["--all-targets", "--recursive", &path])
                .stderr(Stdio::null())
                .status();
        }
        match detach(device, false) {
            Ok(()) => break,
            Err(error) if error.kind() == ErrorKind::ResourceBusy && Instant::now() < deadline => {
                std::thread::sleep(RETRY_PAUSE);
            }
            Err(error) => {
                rustix::fs::sync();
                let _ = File::open(device.to_string()).and_then(|file| file.sync_all());
                tracing::warn!(%device, "detaching by force: {error}");
                return detach(device, true);
            }
        }
    }
    Ok(())
}
