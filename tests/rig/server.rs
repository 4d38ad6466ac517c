//! Processes that run beside a test, and never outlive it.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use super::{Client, Scratch, wait_until};

/// A child process that is killed when this is dropped.
pub struct Daemon(Child);

impl Daemon {
    #[track_caller]
    pub fn spawn(command: &mut Command) -> Self {
        Self(command.spawn().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}")))
    }

    pub fn id(&self) -> u32 {
        self.0.id()
    }

    pub fn is_running(&mut self) -> bool {
        self.0.try_wait().unwrap().is_none()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.0), signal).unwrap();
    }

    /// Waits for the exit code.
    #[track_caller]
    pub fn wait(&mut self) -> Option<i32> {
        wait_until("the process ends", || !self.is_running());
        self.0.wait().unwrap().code()
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// A running `stripewise serve`, with the sockets `nbd` and `control` in its scratch folder.
/// Dropping it is `kill -9`.
pub struct Server<'a> {
    pub process: Daemon,
    scratch: &'a Scratch,
    log: PathBuf,
}

impl Scratch {
    /// Starts `stripewise serve` with the words of `line`, and waits until it answers.
    #[track_caller]
    pub fn serve(&self, line: &str) -> Server<'_> {
        self.start(self.command(&format!("serve --listen unix:nbd --control control {line}")))
    }

    /// Starts any command that comes to answer on the socket `control`.
    #[track_caller]
    pub fn start(&self, mut command: Command) -> Server<'_> {
        let log = self.path("serve.log");
        let file = File::create(&log).unwrap();
        command.stdin(Stdio::null()).stdout(file.try_clone().unwrap()).stderr(file);
        let mut server = Server { process: Daemon::spawn(&mut command), scratch: self, log };
        wait_until("the server answers", || {
            assert!(server.process.is_running(), "the server did not start");
            UnixStream::connect(self.path("control")).is_ok() && self.run("status").code == Some(0)
        });
        server
    }

    /// Starts `stripewise lesson` on a free port, and gives its `HOST:PORT`.
    #[track_caller]
    pub fn lesson(&self) -> (Daemon, String) {
        let (log, mut address) = (self.path("lesson.log"), None);
        let mut command = self.command("lesson --listen 127.0.0.1:0");
        let mut process = Daemon::spawn(command.stdout(File::create(&log).unwrap()));
        wait_until("the lesson says where it is", || {
            assert!(process.is_running(), "the lesson did not start");
            let greeting = fs::read_to_string(&log).unwrap();
            let found = greeting.strip_prefix("Open http://").and_then(|it| it.split_once('/'));
            address = found.map(|(address, _)| address.to_string());
            address.is_some()
        });
        (process, address.unwrap())
    }
}

impl Server<'_> {
    /// The first array, for other NBD clients.
    pub fn uri(&self) -> String {
        self.uri_of("")
    }

    pub fn uri_of(&self, export: &str) -> String {
        format!("nbd+unix:///{export}?socket={}", self.scratch.path("nbd").display())
    }

    #[track_caller]
    pub fn connect(&self) -> Client {
        Client::connect(&self.scratch.path("nbd"), "").unwrap()
    }

    /// The first array's part of `status --json`.
    #[track_caller]
    pub fn status(&self) -> Value {
        self.scratch.run("status --json").json()["arrays"][0].take()
    }

    /// Waits until the first array is in this state, with no job running.
    #[track_caller]
    pub fn wait_for_state(&self, state: &str) {
        wait_until(&format!("the array is {state}"), || {
            let status = self.status();
            status["state"] == state && status["job"].is_null()
        });
    }

    /// Writes and destages seeded bytes from the start of the first array, and returns them.
    #[track_caller]
    pub fn fill(&self, seed: u64, len: usize) -> Vec<u8> {
        let data = super::noise(seed, len);
        self.connect().write(0, &data);
        self.scratch.run("drain").ok();
        data
    }

    /// The body of the metrics page. The server must have been given `--metrics unix:metrics`.
    #[track_caller]
    pub fn metrics(&self) -> String {
        let mut stream = UnixStream::connect(self.scratch.path("metrics")).unwrap();
        stream.write_all(b"GET /metrics HTTP/1.1\r\nHost: localhost\r\n\r\n").unwrap();
        let response = std::io::read_to_string(stream).unwrap();
        assert!(response.starts_with("HTTP/1.1 200 "), "{response}");
        response.split_once("\r\n\r\n").unwrap().1.into()
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap_or_default()).into_owned()
    }

    #[track_caller]
    pub fn wait_for_log(&self, phrase: &str) {
        wait_until(&format!("the log has {phrase:?}"), || self.log().contains(phrase));
    }

    /// Stops it with SIGTERM, which must end in exit code 0.
    #[track_caller]
    pub fn stop(mut self) {
        self.process.signal(Signal::TERM);
        assert_eq!(self.process.wait(), Some(0));
    }
}

impl Drop for Server<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("The server's log:\n{}", self.log());
        }
    }
}
