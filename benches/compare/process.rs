//! Running other programs, and reading what they use.

use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use rustix::process::{Pid, Signal, kill_process};

static INTERRUPTED: AtomicBool = AtomicBool::new(false);

/// Turns Ctrl-C into an error, so that servers are stopped and gigabytes of files removed.
pub fn outlive_interrupts() {
    extern "C" fn note(_: libc::c_int) {
        INTERRUPTED.store(true, Relaxed);
    }
    for signal in [libc::SIGINT, libc::SIGTERM] {
        // SAFETY: the handler only stores to an atomic.
        unsafe { libc::signal(signal, note as *const () as libc::sighandler_t) };
    }
}

pub fn check_interrupt() -> Result<()> {
    ensure!(!INTERRUPTED.load(Relaxed), "interrupted");
    Ok(())
}

/// The standard output of a command that must succeed.
pub fn output(command: &mut Command) -> Result<String> {
    check_interrupt()?;
    let output = command.output().with_context(|| format!("cannot run {command:?}"))?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "{command:?} failed: {complaint}");
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

/// The seconds that some work takes.
pub fn timed(work: impl FnOnce() -> Result<()>) -> Result<f64> {
    let started = Instant::now();
    work()?;
    Ok(started.elapsed().as_secs_f64())
}

/// The value of a `name: value` line, as files in `/proc` have them.
pub fn field(file: &str, name: &str) -> Result<String> {
    let text = std::fs::read_to_string(file)?;
    let mut pairs = text.lines().filter_map(|line| line.split_once(':'));
    let (_, value) = pairs.find(|pair| pair.0.trim() == name).context("no such field")?;
    Ok(value.trim().to_owned())
}

/// A program in the background, killed when this is dropped.
pub struct Background(pub Child);

impl Background {
    pub fn start(command: &mut Command) -> Result<Self> {
        check_interrupt()?;
        let child = command.stdin(Stdio::null()).stdout(Stdio::null()).spawn();
        Ok(Self(child.with_context(|| format!("cannot run {command:?}"))?))
    }

    /// Waits for it to end.
    pub fn stop(&mut self, signal: Signal) -> Result<std::process::ExitStatus> {
        if self.0.try_wait()?.is_none() {
            kill_process(Pid::from_child(&self.0), signal)?;
        }
        Ok(self.0.wait()?)
    }

    /// User and system time of all its threads, io_uring's workers included.
    pub fn cpu_seconds(&self) -> Result<f64> {
        let mut clock = 0;
        // SAFETY: the call writes one clock id at the pointer.
        let status = unsafe { libc::clock_getcpuclockid(self.0.id() as i32, &raw mut clock) };
        ensure!(status == 0, "the server has died");
        Ok(clock_seconds(clock))
    }

    pub fn peak_memory(&self) -> Result<u64> {
        let peak = field(&format!("/proc/{}/status", self.0.id()), "VmHWM")?;
        stripewise::base::units::parse_size(&peak).map_err(anyhow::Error::msg)
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        let _ = self.stop(Signal::KILL);
    }
}

pub fn clock_seconds(clock: libc::clockid_t) -> f64 {
    let mut now = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the call writes one `timespec` at the pointer.
    unsafe { libc::clock_gettime(clock, &raw mut now) };
    now.tv_sec as f64 + now.tv_nsec as f64 / 1e9
}
