//! A scratch folder, and commands that run in it.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{Read, Seek};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use serde_json::Value;

pub const BINARY: &str = env!("CARGO_BIN_EXE_stripewise");
/// Only something that hangs takes this long.
const PATIENCE: Duration = Duration::from_secs(120);

/// Waits for `condition`, and fails the test if it never comes.
#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < PATIENCE, "gave up waiting until {what}");
        std::thread::sleep((start.elapsed() / 8).clamp(Duration::from_millis(2), PATIENCE / 600));
    }
}

#[derive(Debug)]
pub struct Outcome {
    /// `None` if a signal ended it.
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Outcome {
    /// The stdout of a command that must have succeeded.
    #[track_caller]
    pub fn ok(self) -> String {
        assert_eq!(self.code, Some(0), "{}{}", self.stdout, self.stderr);
        self.stdout
    }

    #[track_caller]
    pub fn json(self) -> Value {
        serde_json::from_str(&self.ok()).expect("stdout is one JSON value")
    }

    /// Checks the exit code, and that stderr has each of the `phrases`.
    #[track_caller]
    pub fn fails(self, code: i32, phrases: &[&str]) -> Self {
        assert_eq!(self.code, Some(code), "{}{}", self.stdout, self.stderr);
        for phrase in phrases {
            assert!(self.stderr.contains(phrase), "no {phrase:?} in:\n{}", self.stderr);
        }
        self
    }
}

/// Runs any command to its end.
#[track_caller]
pub fn finish(command: &mut Command) -> Outcome {
    let files = [(); 2].map(|()| tempfile::tempfile().unwrap());
    command.stdin(Stdio::null());
    command.stdout(files[0].try_clone().unwrap()).stderr(files[1].try_clone().unwrap());
    let mut child = super::Daemon::spawn(command);
    wait_until(&format!("{command:?} ends"), || !child.is_running());
    let [stdout, stderr] = files.map(|mut file: File| {
        let mut bytes = Vec::new();
        file.rewind().and_then(|()| file.read_to_end(&mut bytes)).unwrap();
        String::from_utf8_lossy(&bytes).into_owned()
    });
    Outcome { code: child.wait(), stdout, stderr }
}

/// A file's length, and a checksum of where it has which data. Holes are not read.
fn fingerprint(file: &File) -> (u64, u32) {
    let (mut sum, mut block, mut at) = (crc32fast::Hasher::new(), [0; 4096], 0);
    while let Ok(start) = rustix::fs::seek(file, rustix::fs::SeekFrom::Data(at)) {
        let got = file.read_at(&mut block, start).unwrap();
        if block[..got].iter().any(|&byte| byte != 0) {
            sum.update(&start.to_le_bytes());
            sum.update(&block[..got]);
        }
        at = start + got as u64;
    }
    (file.metadata().unwrap().len(), sum.finalize())
}

/// A folder that goes away with the test. Commands run in it, so names may be relative.
pub struct Scratch(tempfile::TempDir);

impl Scratch {
    pub fn new() -> Self {
        // Socket paths must be short, and /tmp may be in RAM, where there is no O_DIRECT.
        Self(tempfile::Builder::new().prefix("sw").tempdir_in("/var/tmp").unwrap())
    }

    pub fn root(&self) -> &Path {
        self.0.path()
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.root().join(name)
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        fs::write(self.path(name), contents).unwrap();
    }

    /// Overwrites a part of a file, as a failing disk or a careless user would.
    pub fn poke(&self, name: &str, offset: u64, bytes: &[u8]) {
        File::options()
            .write(true)
            .open(self.path(name))
            .unwrap()
            .write_all_at(bytes, offset)
            .unwrap();
    }

    /// Makes a sparse file of zeros.
    pub fn blank(&self, name: &str, size: usize) {
        File::create(self.path(name)).unwrap().set_len(size as u64).unwrap();
    }

    /// Runs `action`, and checks that it made, removed and changed no file here.
    #[track_caller]
    pub fn unchanged_by<T>(&self, action: impl FnOnce() -> T) -> T {
        let fingerprints = || -> BTreeMap<_, _> {
            let paths = fs::read_dir(self.root()).unwrap().map(|entry| entry.unwrap().path());
            let files = paths.filter(|path| path.is_file() && !path.ends_with("serve.log"));
            files.map(|path| (path.clone(), fingerprint(&File::open(path).unwrap()))).collect()
        };
        let (before, result) = (fingerprints(), action());
        assert_eq!(before, fingerprints(), "files have changed");
        result
    }

    /// Any program, set to run here and to find no server but this test's own.
    pub fn tool(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        command.current_dir(self.root()).env("STRIPEWISE_CONTROL", self.path("control"));
        command.env("XDG_RUNTIME_DIR", self.root());
        for name in ["NOTIFY_SOCKET", "CLICOLOR_FORCE", "NO_COLOR", "STRIPEWISE_LOG"] {
            command.env_remove(name);
        }
        command
    }

    /// `stripewise` with the words of `line`.
    pub fn command(&self, line: &str) -> Command {
        let mut command = self.tool(BINARY);
        command.args(line.split_whitespace());
        command
    }

    /// Runs `stripewise` with the words of `line`.
    #[track_caller]
    pub fn run(&self, line: &str) -> Outcome {
        finish(&mut self.command(line))
    }

    /// Creates an array on 64 MiB files, and returns their names: `m0 m1 ...`.
    #[track_caller]
    pub fn create(&self, options: &str, members: usize) -> String {
        let names = (0..members).map(|slot| format!("m{slot}")).collect::<Vec<_>>().join(" ");
        self.run(&format!("create --member-size 64M {options} {names}")).ok();
        names
    }
}
