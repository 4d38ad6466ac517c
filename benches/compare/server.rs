//! The servers under test. Each has a folder of its own, which holds its files and sockets.

use std::fs::File;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rustix::process::Signal;
use serde_json::Value;
use tempfile::TempDir;

use crate::Settings;
use crate::fio::{Preset, Until};
use crate::process::{self, Background};

/// How to create and serve an array.
#[derive(Clone)]
pub struct Array {
    pub level: &'static str,
    pub members: usize,
    /// Their URIs, unless they are files.
    pub remote: Vec<String>,
    pub member_size: u64,
    pub cache_size: u64,
    /// What is written before anything is measured.
    pub range: u64,
    pub create: Vec<&'static str>,
    pub serve: Vec<&'static str>,
    pub tcp: bool,
    /// Memory for the checksum table, if not the default.
    pub checksum_memory: Option<u64>,
}

impl Array {
    /// RAID5 4+1 with a 64 KiB unit, and otherwise the defaults.
    pub fn standard(settings: &Settings) -> Self {
        let Settings { member_size, cache_size, range, .. } = *settings;
        let (create, serve, tcp, checksum_memory) = (vec![], vec![], false, None);
        Self {
            level: "5",
            members: 5,
            remote: Vec::new(),
            member_size,
            cache_size,
            range,
            create,
            serve,
            tcp,
            checksum_memory,
        }
    }

    pub fn start(&self, settings: &Settings, name: &str) -> Result<Server> {
        let folder = scratch(settings)?;
        let name_of = |slot| self.remote.get(slot).cloned().unwrap_or_else(|| format!("m{slot}"));
        let members: Vec<String> = (0..self.members).map(name_of).collect();
        let mut create = Command::new(&settings.binary);
        create.args(["create", "--level", self.level, "--stripe-unit", "64K"]);
        if self.remote.is_empty() {
            create.arg("--member-size").arg(self.member_size.to_string());
        }
        create.args(&self.create).args(&members);
        process::output(create.current_dir(&folder))?;

        let free_port = || TcpListener::bind("127.0.0.1:0")?.local_addr().map(|at| at.port());
        let port = self.tcp.then(free_port).transpose()?;
        let listen = port.map_or("unix:nbd".into(), |port| format!("127.0.0.1:{port}"));
        let mut serve = Command::new(&settings.binary);
        if let Some(pages) = self.checksum_memory {
            // Only a config file can set it.
            let config = format!(
                "listen = [{listen:?}]\ncontrol = 'control'\n[[array]]\nname = 'bench'\n\
                 members = {members:?}\ncache = {{ size = {}, checksum-memory = {pages} }}\n",
                self.cache_size
            );
            std::fs::write(folder.path().join("config.toml"), config)?;
            serve.args(["serve", "--config", "config.toml"]);
        } else {
            serve.args(["serve", "--listen", &listen, "--control", "control", "--cache-size"]);
            serve.arg(self.cache_size.to_string()).args(&self.serve).args(&members);
        }
        let mut server = Server::start(name, folder, serve, port)?;
        server.array = Some((settings.binary.clone(), self.cache_size));
        server.fill(self.range)?;
        Ok(server)
    }
}

#[derive(Clone, Copy)]
pub enum Peer {
    NbdkitFile,
    NbdkitNull,
    QemuNbd,
    QemuQuorum,
}

impl Peer {
    pub fn start(self, settings: &Settings, name: &str) -> Result<Server> {
        let folder = scratch(settings)?;
        for file in ["m0", "m1"] {
            File::create(folder.path().join(file))?.set_len(settings.range)?;
        }
        let nbdkit = matches!(self, Self::NbdkitFile | Self::NbdkitNull);
        let mut command = Command::new(if nbdkit { "nbdkit" } else { "qemu-nbd" });
        if nbdkit {
            command.args(["--foreground", "--unix", "nbd"]);
        } else {
            command.args(["--persistent", "--shared=0", "--cache=none", "--aio=io_uring"]);
            command.arg("--socket").arg(folder.path().join("nbd"));
        }
        let child = |n| {
            let file = format!("children.{n}.driver=raw,children.{n}.file");
            format!("{file}.filename=m{n},children.{n}.file.aio=io_uring")
        };
        match self {
            Self::NbdkitFile => command.args(["file", "m0"]),
            Self::NbdkitNull => command.arg("null").arg(settings.range.to_string()),
            Self::QemuNbd => command.args(["--format=raw", "m0"]),
            Self::QemuQuorum => command.arg("--image-opts").arg(format!(
                "driver=quorum,vote-threshold=1,read-pattern=fifo,{},{}",
                child(0),
                child(1)
            )),
        };
        let mut server = Server::start(name, folder, command, None)?;
        server.fill(settings.range)?;
        Ok(server)
    }
}

/// A device that shares nothing with any other: memory behind nbdkit, which moves 256 KiB in a
/// little over a millisecond, one request at a time, and cannot make up for time spent idle.
pub fn separate_device(settings: &Settings, size: u64) -> Result<Server> {
    let mut nbdkit = Command::new("nbdkit");
    nbdkit.args(["--foreground", "--unix", "nbd", "--filter=noparallel", "--filter=blocksize"]);
    nbdkit.args(["--filter=delay", "memory", &size.to_string(), "serialize=all-requests"]);
    nbdkit.args(["maxdata=256K", "rdelay=1ms", "wdelay=1ms"]);
    Server::start("a device", scratch(settings)?, nbdkit, None)
}

fn scratch(settings: &Settings) -> Result<TempDir> {
    Ok(tempfile::Builder::new().prefix("").tempdir_in(&settings.dir)?)
}

pub struct Server {
    pub name: String,
    pub process: Background,
    /// The written part, from the start of the export.
    pub range: u64,
    pub size: u64,
    /// From starting the program until it had answered a handshake.
    pub start_seconds: f64,
    /// For stripewise: the program, and the size of its cache.
    array: Option<(PathBuf, u64)>,
    command: Command,
    port: Option<u16>,
    folder: TempDir,
}

impl Server {
    fn start(name: &str, folder: TempDir, mut command: Command, port: Option<u16>) -> Result<Self> {
        eprintln!("starting {name}");
        command.current_dir(&folder).stderr(File::create(folder.path().join("log"))?);
        let started = Instant::now();
        let mut server = Self {
            name: name.into(),
            process: Background::start(&mut command)?,
            range: 0,
            size: 0,
            start_seconds: 0.0,
            array: None,
            command,
            port,
            folder,
        };
        server.await_handshake(started)?;
        Ok(server)
    }

    pub fn restart(&mut self, signal: Signal) -> Result<()> {
        self.process.stop(signal)?;
        let started = Instant::now();
        self.process = Background::start(&mut self.command)?;
        self.await_handshake(started)
    }

    fn await_handshake(&mut self, started: Instant) -> Result<()> {
        fn size(stream: impl Read + Write) -> std::io::Result<u64> {
            Ok(nbd::client::handshake(stream, b"")?.size)
        }
        loop {
            let answer = match self.port {
                Some(port) => TcpStream::connect(("127.0.0.1", port)).and_then(size),
                None => UnixStream::connect(self.folder().join("nbd")).and_then(size),
            };
            if let Ok(size) = answer {
                (self.size, self.start_seconds) = (size, started.elapsed().as_secs_f64());
                return Ok(());
            }
            let hopeful = self.process.0.try_wait()?.is_none() && started.elapsed().as_secs() < 120;
            ensure!(hopeful, "it did not start ({answer:?}): {}", self.log());
            std::thread::sleep(Duration::from_millis(5));
        }
    }

    /// Writes the first `range` bytes, which loads then use.
    pub fn fill(&mut self, range: u64) -> Result<()> {
        self.range = range;
        if range > 0 {
            Preset::SeqWrite.load().run(self, Until::Covered)?;
        }
        self.settle()
    }

    /// Finishes deferred work, so that none of it falls in another server's run.
    pub fn settle(&self) -> Result<()> {
        if self.array.is_some() {
            self.control(&["drain"])?;
        }
        Ok(())
    }

    /// Runs a stripewise command against this server.
    pub fn control(&self, arguments: &[&str]) -> Result<String> {
        let (binary, _) = self.array.as_ref().context("only stripewise takes commands")?;
        let mut command = Command::new(binary);
        command.current_dir(self.folder()).args(arguments).args(["--control", "control"]);
        process::output(&mut command).with_context(|| self.log())
    }

    pub fn status(&self) -> Result<Value> {
        let mut status: Value = serde_json::from_str(&self.control(&["status", "--json"])?)?;
        Ok(status["arrays"][0].take())
    }

    pub fn cache_size(&self) -> Option<u64> {
        self.array.as_ref().map(|array| array.1)
    }

    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    /// Relative to [`Self::folder`].
    pub fn uri(&self) -> String {
        self.port.map_or("nbd+unix:///?socket=nbd".into(), |port| format!("nbd://127.0.0.1:{port}"))
    }

    pub fn log(&self) -> String {
        let log = std::fs::read_to_string(self.folder().join("log")).unwrap_or_default();
        let lines: Vec<_> = log.lines().collect();
        format!("{} logged:\n{}\n", self.name, lines[lines.len().saturating_sub(10)..].join("\n"))
    }
}
