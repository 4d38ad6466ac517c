//! `stripewise lesson`

use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::PathBuf;

use anyhow::{Result, anyhow};

use super::{lab_args, output};
use crate::config::Listen;
use crate::lab::lesson;
use crate::nbd::Address;

/// Learn parity RAID in a browser: write blocks, fail disks and cut the power
///
/// The page shows the real planner and engine at work on disks in memory. It needs no root, touches
/// no file, and fetches nothing from outside. Stop it with Ctrl-C.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  stripewise lesson
  stripewise lesson --listen 8080
  stripewise lesson --html lesson.html")]
pub struct Args {
    /// PORT or HOST:PORT, on loopback. Port 0 takes any that is free
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:10880", value_parser = parse_loopback)]
    listen: SocketAddr,

    /// Save the guided lesson as one file that works offline, and serve nothing
    #[arg(long, value_name = "FILE", conflicts_with = "listen")]
    html: Option<PathBuf>,
}

fn parse_loopback(text: &str) -> Result<SocketAddr, String> {
    let address = match text.parse() {
        Ok(Listen(Address::Tcp { host, port })) if host == "localhost" => {
            Some((Ipv4Addr::LOCALHOST, port).into())
        }
        Ok(Listen(Address::Tcp { host, port })) => {
            host.parse().ok().map(|ip| SocketAddr::new(ip, port))
        }
        _ => None,
    };
    address.filter(|address| address.ip().is_loopback()).ok_or_else(|| {
        "the lesson is served on loopback only, as in 127.0.0.1:8080; to hand it out, use --html".into()
    })
}

pub fn run(Args { listen, html }: Args) -> Result<()> {
    if let Some(path) = html {
        return lab_args::save(&path, &lesson::offline_page()?);
    }
    let listener = TcpListener::bind(listen).map_err(|error| {
        anyhow!("cannot listen on {listen}: {error}\n  help: choose another port with --listen")
    })?;
    let greeting =
        format!("Open http://{}/ in a browser. Ctrl-C stops the lesson.", listener.local_addr()?);
    // Nobody reading is no reason to stop serving.
    lesson::serve(listener, || drop(output::print(greeting)))
}

#[cfg(test)]
mod tests {
    use super::parse_loopback;

    #[test]
    fn only_loopback_is_accepted() {
        for text in ["8080", "localhost:8080", "127.0.0.1:8080", "[::1]:8080"] {
            assert_eq!(parse_loopback(text).map(|address| address.port()), Ok(8080), "{text}");
        }
        for text in ["0.0.0.0:8080", "[::]:8080", "unix:lesson", ""] {
            assert!(parse_loopback(text).unwrap_err().contains("loopback only"), "{text}");
        }
    }
}
