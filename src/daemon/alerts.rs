//! Runs the alert command for each change of health, one at a time and in order.
//!
//! A confined server cannot run a mailer, which needs its spool and its set-id helpers. It passes
//! the alert through a socket to a process outside, which takes the command from the config file
//! and never from the server.

use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::UnixStream;
use tokio::process::Command;
use tokio::sync::mpsc;
use tokio::time::timeout;

use crate::array::Event;
use crate::base::text::escape;
use crate::config::Config;

pub const START_FAILED: &str = "start-failed";

const QUEUED: usize = 256;
/// A command that takes longer is killed, so that it cannot hold up the next alert for ever.
const TIME_LIMIT: Duration = Duration::from_secs(60);
/// What systemd told this process, which would mislead another.
const OWN_VARIABLES: [&str; 6] = [
    "NOTIFY_SOCKET",
    "WATCHDOG_USEC",
    "WATCHDOG_PID",
    "LISTEN_FDS",
    "LISTEN_PID",
    "LISTEN_FDNAMES",
];

/// What the process outside answers once it has run the command.
pub type Verdict = Result<(), String>;

#[derive(Debug, Serialize, Deserialize)]
pub struct Alert {
    pub event: String,
    pub array: String,
    pub state: String,
    pub member: Option<String>,
    pub detail: String,
}

impl Alert {
    pub fn of(array: &str, Event { kind, state, member, detail }: Event) -> Self {
        Self {
            event: kind.name().into(),
            array: array.into(),
            state: state.to_string(),
            member,
            detail,
        }
    }

    pub(super) async fn deliver(&self, config: &Config) -> Result<()> {
        let command = &config.alert_command;
        if let Some(socket) = config.alert_socket.as_ref().filter(|_| !command.is_empty()) {
            let answer = timeout(2 * TIME_LIMIT, self.pass_on(socket)).await;
            let socket = socket.display();
            match answer.with_context(|| format!("nothing answered the alert on {socket}"))? {
                Ok(verdict) => return verdict.map_err(anyhow::Error::msg),
                Err(cause) => tracing::warn!(
                    "the server runs the alert command itself, as {socket} failed: {cause:#}"
                ),
            }
        }
        self.run(command).await
    }

    async fn pass_on(&self, socket: &Path) -> Result<Verdict> {
        let (mut stream, mut answer) = (UnixStream::connect(socket).await?, Vec::new());
        stream.write_all(&serde_json::to_vec(self)?).await?;
        stream.shutdown().await?;
        stream.read_to_end(&mut answer).await?;
        serde_json::from_slice(&answer).context("it gave no verdict")
    }

    /// Runs `command`, a program and its arguments, with no shell.
    pub async fn run(&self, command: &[String]) -> Result<()> {
        let Some((program, arguments)) = command.split_first() else { return Ok(()) };
        let variables = [
            ("STRIPEWISE_EVENT", self.event.as_str()),
            ("STRIPEWISE_ARRAY", &self.array),
            ("STRIPEWISE_STATE", &self.state),
            ("STRIPEWISE_MEMBER", self.member.as_deref().unwrap_or("")),
            ("STRIPEWISE_DETAIL", &self.detail.replace("\n  ", "; ")),
        ];
        let mut command = Command::new(program);
        command
            .args(arguments)
            .envs(variables.map(|(name, text)| (name, escape(text).into_owned())));
        command.stdin(Stdio::null()).stdout(std::io::stderr()).kill_on_drop(true);
        for name in OWN_VARIABLES {
            command.env_remove(name);
        }
        let status = timeout(TIME_LIMIT, command.status())
            .await
            .with_context(|| {
                format!("the alert command {program} was killed after {TIME_LIMIT:?}")
            })?
            .with_context(|| format!("cannot run the alert command {program}"))?;
        ensure!(status.success(), "the alert command {program} failed with {status}");
        Ok(())
    }
}

/// Takes alerts from any thread, and never makes it wait.
#[derive(Clone)]
pub struct Alerts(mpsc::Sender<Alert>);

impl Alerts {
    pub fn new() -> (Self, mpsc::Receiver<Alert>) {
        let (sender, queue) = mpsc::channel(QUEUED);
        (Self(sender), queue)
    }

    pub fn raise(&self, alert: Alert) {
        if let Err(mpsc::error::TrySendError::Full(alert)) = self.0.try_send(alert) {
            tracing::warn!("the alert command is too far behind to be told: {}", alert.detail);
        }
    }
}
