//! Listening sockets, and the files that Unix sockets leave.

use std::fs::{self, Permissions};
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use rustix::io::Errno;
use rustix::net::{self, AddressFamily, SocketAddrUnix, SocketFlags, SocketType};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use super::control;
use crate::config::{Config, Listen};
use crate::nbd::Address;

const BACKLOG: i32 = 1024;

pub struct Sockets {
    pub nbd: Vec<Listener>,
    pub control: Listener,
    pub metrics: Option<Listener>,
    pub files: Vec<SocketFile>,
}

impl Sockets {
    /// Adopts the sockets that systemd `passed`, and binds whatever else the config asks for.
    pub fn open(config: &Config, passed: Vec<(OwnedFd, String)>) -> Result<Self> {
        let (mut nbd, mut control, mut metrics) = (Vec::new(), None, None);
        for (fd, name) in passed {
            let listener = Listener::new(fd).context("cannot use a socket that systemd passed")?;
            match name.as_str() {
                "control" => control = Some(listener),
                "metrics" => metrics = Some(listener),
                _ => nbd.push(listener),
            }
        }
        let mut files = Vec::new();
        if nbd.is_empty() || !config.listen_is_default {
            for address in &config.listen {
                config.check_exposure(address).map_err(anyhow::Error::msg)?;
                if !nbd.iter().any(|listener| listener.is_at(address)) {
                    nbd.push(bind(address, "--listen", &mut files)?);
                }
            }
        }
        for listener in &nbd {
            config.check_exposure(&listener.address).map_err(anyhow::Error::msg)?;
        }
        let control = match control {
            Some(listener) => listener,
            None => {
                let path = config.control.clone().map_or_else(control::own_place, Ok)?;
                bind(&Listen(Address::Unix(path)), "--control", &mut files)?
            }
        };
        ensure!(
            control.is_unix(),
            "the control socket must be a Unix socket, not {}",
            control.address
        );
        if let (None, Some(address)) = (&metrics, &config.metrics) {
            metrics = Some(bind(address, "--metrics", &mut files)?);
        }
        Ok(Self { nbd, control, metrics, files })
    }
}

pub struct Listener {
    fd: AsyncFd<OwnedFd>,
    /// Where it really is, with the port that the kernel chose for port 0.
    pub address: Listen,
}

impl Listener {
    fn new(fd: OwnedFd) -> Result<Self> {
        ensure!(net::sockopt::socket_acceptconn(&fd)?, "it does not listen\n  help: set Accept=no");
        rustix::io::ioctl_fionbio(&fd, true)?;
        let address = match SocketAddr::try_from(net::getsockname(&fd)?) {
            Ok(address) => address.into(),
            Err(_) => {
                let address =
                    std::os::unix::net::UnixListener::from(fd.try_clone()?).local_addr()?;
                Listen(Address::Unix(address.as_pathname().unwrap_or(Path::new("@")).into()))
            }
        };
        // SAFETY: the `AsyncFd` owns the descriptor, which so stays open and unchanged.
        let fd = unsafe { AsyncFd::register_with_interest(fd, Interest::READABLE) }?;
        Ok(Self { fd, address })
    }

    pub fn is_unix(&self) -> bool {
        matches!(self.address.0, Address::Unix(_))
    }

    fn is_at(&self, address: &Listen) -> bool {
        match (&self.address.0, &address.0) {
            (Address::Unix(own), Address::Unix(other)) => {
                identity(own).is_some_and(|own| identity(other) == Some(own))
            }
            (_, Address::Tcp { port: 0, .. }) => false,
            (own, other) => own == other,
        }
    }

    /// The next connection, which does not block, and a name for its peer.
    pub async fn accept(&self) -> (OwnedFd, String) {
        let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
        loop {
            let accept = |fd: &OwnedFd| Ok(net::acceptfrom_with(fd, flags)?);
            match self.fd.async_io(Interest::READABLE, accept).await {
                Ok((fd, peer)) => {
                    let peer = match peer.and_then(|peer| SocketAddr::try_from(peer).ok()) {
                        Some(address) => address.to_string(),
                        None => "a local process".into(),
                    };
                    return (fd, peer);
                }
                Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    tracing::warn!("cannot accept a connection on {}: {error}", self.address);
                    tokio::time::sleep(Duration::from_secs(1)).await;
                }
            }
        }
    }
}

fn bind(address: &Listen, option: &str, files: &mut Vec<SocketFile>) -> Result<Listener> {
    let elsewhere = format!("\n  help: stop that server, or choose another place with {option}");
    let mut attempt = || match &address.0 {
        Address::Unix(path) => {
            let (fd, file) = bind_unix(path, &elsewhere)?;
            files.push(file);
            Ok(Listener { address: address.clone(), ..Listener::new(fd)? })
        }
        Address::Tcp { host, port } => match std::net::TcpListener::bind((host.as_str(), *port)) {
            Err(error) if error.kind() == ErrorKind::AddrInUse => {
                bail!("the port is in use by another server{elsewhere}")
            }
            bound => {
                let bound = bound?;
                net::listen(&bound, BACKLOG)?;
                Listener::new(bound.into())
            }
        },
    };
    attempt().with_context(|| format!("cannot listen on {address}"))
}

/// Binds a socket that only its owner and group can use, in place of a dead server's.
fn bind_unix(path: &Path, elsewhere: &str) -> Result<(OwnedFd, SocketFile)> {
    let address = SocketAddrUnix::new(path)
        .map_err(|_| anyhow!("a socket's path has at most 107 bytes\n  help: use a shorter one"))?;
    let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
    let socket = || net::socket_with(AddressFamily::UNIX, SocketType::STREAM, flags, None);
    match fs::symlink_metadata(path) {
        Ok(found) if !found.file_type().is_socket() => {
            bail!("it exists and is not a socket\n  help: remove it, or choose another path")
        }
        Ok(_) => match net::connect(socket()?, &address) {
            Err(Errno::CONNREFUSED) => fs::remove_file(path)?,
            Ok(()) | Err(Errno::AGAIN) => bail!("it is in use by a running server{elsewhere}"),
            Err(error) => return Err(io::Error::from(error).into()),
        },
        Err(_) => make_folder(path)?,
    }
    let fd = socket()?;
    net::bind(&fd, &address).map_err(io::Error::from)?;
    let file = SocketFile { path: path.into(), identity: identity(path) };
    // Nobody can connect before `listen`, so the umask's mode is never in force.
    fs::set_permissions(path, Permissions::from_mode(0o660))?;
    net::listen(&fd, BACKLOG)?;
    Ok((fd, file))
}

/// Makes a missing last folder, as `/run` is empty after each boot.
fn make_folder(socket: &Path) -> Result<()> {
    match socket.parent().filter(|folder| !folder.exists()) {
        Some(folder) => {
            fs::create_dir(folder).with_context(|| format!("cannot make {}", folder.display()))
        }
        None => Ok(()),
    }
}

fn identity(path: &Path) -> Option<(u64, u64)> {
    fs::metadata(path).ok().map(|found| (found.dev(), found.ino()))
}

/// Removes a socket's file when dropped, unless another server has put its own there.
pub struct SocketFile {
    path: PathBuf,
    identity: Option<(u64, u64)>,
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        if identity(&self.path) == self.identity {
            let _ = fs::remove_file(&self.path);
        }
    }
}
