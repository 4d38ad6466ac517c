//! Runs the alert command for each change of health, one at a time and in order.

use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tokio::process::Command;
use tokio::sync::mpsc;
use tokio::time::timeout;

use crate::array::Event;
use crate::base::text::escape;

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

#[derive(Debug)]
pub struct Alert {
    pub event: &'static str,
    pub array: String,
    pub state: String,
    pub member: Option<String>,
    pub detail: String,
}

impl Alert {
    pub fn of(array: &str, Event { kind, state, member, detail }: Event) -> Self {
        Self { event: kind.name(), array: array.into(), state: state.to_string(), member, detail }
    }

    /// Runs `command`, a program and its arguments, with no shell.
    pub async fn deliver(&self, command: &[String]) -> Result<()> {
        let Some((program, arguments)) = command.split_first() else { return Ok(()) };
        let variables = [
            ("STRIPEWISE_EVENT", self.event),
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
