//! Loads, and running them with fio's nbd engine.

use std::process::{Command, Stdio};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use rustix::process::Signal;
use serde_json::Value;
use stripewise::base::{KIB, MIB};

use crate::process::{self, Background};
use crate::server::Server;

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub enum Preset {
    SeqRead,
    SeqWrite,
    RandRead,
    RandRead1,
    RandWrite,
    RandWriteFlush,
}

impl Preset {
    pub fn load(self) -> Load {
        let (name, pattern, block, depth) = match self {
            Self::SeqRead => ("Sequential read, 1 MiB, depth 8", "read", MIB, 8),
            Self::SeqWrite => ("Sequential write, 1 MiB, depth 8", "write", MIB, 8),
            Self::RandRead => ("Random read, 4 KiB, depth 32", "randread", 4 * KIB, 32),
            Self::RandRead1 => ("Random read, 4 KiB, depth 1", "randread", 4 * KIB, 1),
            Self::RandWrite => ("Random write, 4 KiB, depth 32", "randwrite", 4 * KIB, 32),
            Self::RandWriteFlush => ("Random write, 4 KiB, each flushed", "randwrite", 4 * KIB, 1),
        };
        let flush_each = self == Self::RandWriteFlush;
        Load { name, pattern, block, depth, connections: 1, flush_each, stride: block, span: None }
    }
}

#[derive(Clone, Copy)]
pub struct Load {
    pub name: &'static str,
    /// fio's `rw`.
    pub pattern: &'static str,
    pub block: u64,
    /// On each connection.
    pub depth: u32,
    pub connections: u32,
    pub flush_each: bool,
    /// Requests start at multiples of this.
    pub stride: u64,
    /// How much of the export is used, if not the server's range.
    pub span: Option<u64>,
}

/// When a run ends.
#[derive(Clone, Copy)]
pub enum Until {
    Seconds(f64),
    /// Each place has been visited once.
    Covered,
    Requests(u64),
}

pub struct Run {
    pub bytes: f64,
    pub requests: f64,
    /// The closing flush included.
    pub seconds: f64,
    pub p99_micros: f64,
}

impl Load {
    pub fn writes(&self) -> bool {
        !self.pattern.ends_with("read")
    }

    pub fn unit(&self) -> &'static str {
        if self.block >= MIB { "MiB/s" } else { "IOPS" }
    }

    /// In [`Self::unit`].
    pub fn speed(&self, run: &Run) -> f64 {
        (if self.block >= MIB { run.bytes / MIB as f64 } else { run.requests }) / run.seconds
    }

    fn command(&self, server: &Server, until: Until) -> Command {
        let span = self.span.unwrap_or(server.range);
        let mut fio = Command::new("fio");
        fio.current_dir(server.folder());
        fio.args(["--name=load", "--ioengine=nbd", "--thread", "--group_reporting"]);
        fio.args(["--norandommap", "--random_generator=tausworthe64", "--lat_percentiles=1"]);
        fio.args(["--output-format=json", "--output=fio.json"]);
        let mut set = |name: &str, value: &dyn std::fmt::Display| {
            fio.arg(format!("--{name}={value}"));
        };
        set("uri", &server.uri());
        set("size", &span);
        set("bs", &self.block);
        set("iodepth", &self.depth);
        set("numjobs", &self.connections);
        // No run repeats the offsets of an earlier one, which a cache could still hold.
        set("randrepeat", &0);
        set("fsync", &u8::from(self.flush_each));
        set("end_fsync", &u8::from(self.writes()));
        if self.pattern.starts_with("rand") || self.stride == self.block {
            set("rw", &self.pattern);
            set("blockalign", &self.stride);
        } else {
            set("rw", &format!("{}:{}", self.pattern, self.stride - self.block));
        }
        match until {
            Until::Seconds(seconds) => {
                set("time_based", &1);
                set("runtime", &format!("{:.0}ms", seconds * 1e3));
            }
            Until::Requests(count) => set("io_size", &(count * self.block)),
            Until::Covered => set("io_size", &(span / self.stride * self.block)),
        }
        fio
    }

    pub fn run(&self, server: &Server, until: Until) -> Result<Run> {
        process::output(&mut self.command(server, until)).with_context(|| server.log())?;
        read_report(server)
    }

    /// Runs the load alone for `lead_in` seconds, and then throughout `job`.
    pub fn around(
        &self,
        server: &Server,
        lead_in: f64,
        job: impl FnOnce() -> Result<()>,
    ) -> Result<Disturbance> {
        let mut fio = self.command(server, Until::Seconds(86_400.0));
        fio.args(["--write_lat_log=each", "--log_unix_epoch=1", "--disable_clat=1"]);
        let mut fio = Background::start(fio.arg("--disable_slat=1").stderr(Stdio::null()))?;
        let now = || SystemTime::now().duration_since(UNIX_EPOCH).map(|t| t.as_millis() as u64);
        // fio takes a moment to connect.
        std::thread::sleep(Duration::from_millis(500));
        let alone = now()?;
        std::thread::sleep(Duration::from_secs_f64(lead_in));
        let started = now()?;
        job()?;
        let ended = now()?;
        ensure!(fio.0.try_wait()?.is_none(), "fio stopped early: {}", server.log());
        fio.stop(Signal::INT)?;
        read_report(server)?;

        let (mut before, mut during, mut longest) = (0.0, 0.0, 0);
        for line in std::fs::read_to_string(server.folder().join("each_lat.1.log"))?.lines() {
            let mut fields = line.split(", ").map(str::parse::<u64>);
            let mut field = || fields.next().context("fio's log has a short line");
            let (completed, nanoseconds) = (field()??, field()??);
            before += f64::from((alone..started).contains(&completed));
            during += f64::from((started..=ended).contains(&completed));
            if completed >= started {
                longest = longest.max(nanoseconds);
            }
        }
        ensure!(before > 0.0, "fio completed nothing before the job began");
        let rate = |count: f64, milliseconds: u64| count / milliseconds.max(1) as f64;
        Ok(Disturbance {
            share_kept: rate(during, ended - started) / rate(before, started - alone),
            longest_wait_millis: longest as f64 / 1e6,
            job_seconds: (ended - started) as f64 / 1e3,
        })
    }
}

/// What a background job did to a client.
pub struct Disturbance {
    pub share_kept: f64,
    pub longest_wait_millis: f64,
    pub job_seconds: f64,
}

fn read_report(server: &Server) -> Result<Run> {
    let text = std::fs::read_to_string(server.folder().join("fio.json"))?;
    // fio puts its notices ahead of the JSON.
    let report: Value = serde_json::from_str(&text[text.find('{').unwrap_or(0)..])?;
    let job = &report["jobs"][0];
    ensure!(job["error"] == 0, "fio met error {}: {}", job["error"], server.log());
    let both = |pointer: &str| {
        ["read", "write"]
            .map(|way| job[way].pointer(pointer).and_then(Value::as_f64).unwrap_or(0.0))
    };
    let (sum, larger) = (|[a, b]: [f64; 2]| a + b, |[a, b]: [f64; 2]| a.max(b));
    let p99 = "/lat_ns/percentile/99.000000";
    let flush_p99 = job["sync"].pointer(p99).and_then(Value::as_f64).unwrap_or(0.0);
    let flushes_each = job["job options"]["fsync"] == "1";
    let run = Run {
        bytes: sum(both("/io_bytes")),
        requests: sum(both("/total_ios")),
        seconds: larger(both("/runtime")) / 1e3,
        p99_micros: (larger(both(p99)) + if flushes_each { flush_p99 } else { 0.0 }) / 1e3,
    };
    ensure!(run.bytes > 0.0 && run.seconds > 0.0, "fio moved nothing: {text}");
    Ok(run)
}
