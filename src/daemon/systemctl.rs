//! Asking systemd about the machine, and having it start and stop units.

use std::path::Path;
use std::process::Command;
use std::time::{SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result, bail, ensure};

const MOST_ASKINGS: u32 = 5;

pub fn is_in_charge() -> bool {
    Path::new("/run/systemd/system").exists()
}

/// Whether the machine is on its way to a poweroff or a reboot.
pub async fn is_shutting_down() -> bool {
    let mut ask = tokio::process::Command::new("systemctl");
    ask.arg("is-system-running").env_remove("NOTIFY_SOCKET").kill_on_drop(true);
    // systemd signals every process of a unit that it stops, and may catch the one that asks.
    for _ in (0..MOST_ASKINGS).take_while(|_| is_in_charge()) {
        match ask.output().await {
            Ok(answer) if answer.stdout.is_empty() => {}
            answer => return answer.is_ok_and(|it| it.stdout.starts_with(b"stopping")),
        }
    }
    false
}

pub fn run(arguments: &[&str]) -> Result<()> {
    ask(arguments).map(drop)
}

/// The units that match a pattern, and that run or that another unit pulls in.
pub fn units(pattern: &str) -> Result<Vec<String>> {
    let listed = ask(&["list-units", "--all", "--plain", "--no-legend", "--full", pattern])?;
    Ok(listed.lines().filter_map(|line| line.split_whitespace().next()).map(Into::into).collect())
}

fn ask(arguments: &[&str]) -> Result<String> {
    let output = Command::new("systemctl").args(arguments).output();
    let output = output.context("cannot run systemctl")?;
    let (line, said) = (arguments.join(" "), String::from_utf8_lossy(&output.stderr));
    ensure!(output.status.success(), "`systemctl {line}` failed: {}", said.trim());
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

/// Starts one of our units. If it fails, the error is the one that it logged.
pub fn start(unit: &str) -> Result<()> {
    let since = format!("--since=@{}", SystemTime::now().duration_since(UNIX_EPOCH)?.as_secs());
    let Err(failure) = run(&["start", unit]) else { return Ok(()) };
    let journal = |arguments: &[&str]| Command::new("journalctl").args(arguments).output();
    let _ = journal(&["--sync"]);
    let log = journal(&["--output=cat", "--identifier=stripewise", &since, "--unit", unit]);
    let log = log.map(|it| String::from_utf8_lossy(&it.stdout).into_owned()).unwrap_or_default();
    match log.lines().rev().find_map(|line| line.strip_prefix("error: ")) {
        Some(cause) => bail!("{unit} failed: {cause}\n  help: `journalctl -u {unit}` says more"),
        None => Err(failure),
    }
}
