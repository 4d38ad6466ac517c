//! Who on this machine may connect over TCP, which has no file permissions to keep anybody out.

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::fd::OwnedFd;
use std::os::unix::fs::MetadataExt;
use std::{fs, io};

use anyhow::{Context, Result, ensure};

use crate::config::{Config, Listen};
use crate::nbd::Address;

const ESTABLISHED: &str = "01";

/// Fails if the other end of a TCP connection is a user of this machine whom `allowed` leaves out.
pub fn check(socket: &OwnedFd, allowed: &[String]) -> Result<()> {
    let own = SocketAddr::try_from(rustix::net::getsockname(socket)?)?;
    let peer = SocketAddr::try_from(rustix::net::getpeername(socket)?.context("it has gone")?)?;
    let [own, peer] = [own, peer].map(|it| SocketAddr::new(it.ip().to_canonical(), it.port()));
    if allowed.iter().any(|name| name == "*") {
        return Ok(());
    }
    let is_foreign = |error: io::Error| error.kind() == io::ErrorKind::AddrNotAvailable;
    let is_local =
        own.ip().is_loopback() || !UdpSocket::bind((peer.ip(), 0)).is_err_and(is_foreign);
    let tables = ["/proc/net/tcp", "/proc/net/tcp6"].map(fs::read_to_string);
    let user = match owner(&tables.into_iter().flatten().collect::<String>(), peer, own) {
        None if !is_local => return Ok(()),
        user => user.context("its user cannot be told, and local-users is set")?,
    };
    let is_trusted = user == 0 || user == rustix::process::geteuid().as_raw();
    ensure!(is_trusted || is_among(user, allowed), "the user {user} is not among local-users");
    Ok(())
}

/// The user whose socket runs `from` one address `to` another, by the kernel's table. One that has
/// been closed has no inode, and would pass for root's.
fn owner(table: &str, from: SocketAddr, to: SocketAddr) -> Option<u32> {
    table.lines().find_map(|line| {
        let fields: Vec<_> = line.split_whitespace().collect();
        let [_, local, remote, ESTABLISHED, _, _, _, user, _, inode, ..] = fields[..] else {
            return None;
        };
        (address(local)? == from && address(remote)? == to && inode != "0")
            .then(|| user.parse().ok())?
    })
}

/// The table gives an address as words in the machine's own byte order.
fn address(text: &str) -> Option<SocketAddr> {
    let (host, port) = text.split_once(':')?;
    let word = |at| u32::from_str_radix(host.get(at..at + 8)?, 16).ok().map(u32::to_ne_bytes);
    let bytes = (0..host.len()).step_by(8).map(word).collect::<Option<Vec<_>>>()?.concat();
    let short = <[u8; 4]>::try_from(&bytes[..]).map(IpAddr::from);
    let host = short.or_else(|_| <[u8; 16]>::try_from(&bytes[..]).map(IpAddr::from)).ok()?;
    Some(SocketAddr::new(host.to_canonical(), u16::from_str_radix(port, 16).ok()?))
}

fn is_among(user: u32, allowed: &[String]) -> bool {
    let account = uzers::get_user_by_uid(user);
    let groups = account.as_ref().and_then(uzers::User::groups).unwrap_or_default();
    allowed.iter().any(|name| match name.strip_prefix('@') {
        Some(group) => groups.iter().any(|it| it.name() == group || it.gid().to_string() == group),
        None => {
            *name == user.to_string() || account.as_ref().is_some_and(|it| it.name() == &name[..])
        }
    })
}

/// A warning, if any user of this machine could reach over TCP what they could not open.
pub fn exposure<'a>(
    config: &Config,
    listen: &[Listen],
    mut members: impl Iterator<Item = &'a str>,
) -> Option<String> {
    let tcp = listen.iter().find(|it| matches!(it.0, Address::Tcp { .. }))?;
    let is_private = |path: &str| fs::metadata(path).is_ok_and(|it| it.mode() & 0o006 != 0o006);
    let is_open = config.local_users.is_none() && config.tls.client_ca.is_none();
    (is_open && members.any(is_private)).then(|| {
        format!(
            "every user of this machine can read and write the arrays through {tcp}, though they \
             cannot open the members: listen on a Unix socket, or set local-users"
        )
    })
}

#[cfg(test)]
mod tests {
    use std::net::{TcpListener, TcpStream};

    use super::*;

    #[test]
    fn the_owner_of_a_connection_is_known_only_while_it_is_open() {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let client = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        let accepted = OwnedFd::from(listener.accept().unwrap().0);
        let (from, to) = (client.local_addr().unwrap(), client.peer_addr().unwrap());
        let table = fs::read_to_string("/proc/net/tcp").unwrap();
        assert_eq!(owner(&table, from, to), Some(rustix::process::geteuid().as_raw()));
        check(&accepted, &[]).unwrap();
        client.shutdown(std::net::Shutdown::Both).unwrap();
        check(&accepted, &[]).unwrap_err();
    }

    #[test]
    fn users_are_named_by_name_number_or_group() {
        for (name, allows) in [
            ("root", true),
            ("0", true),
            ("@root", true),
            ("@0", true),
            ("1", false),
            ("@1", false),
        ] {
            assert_eq!(is_among(0, &[name.into()]), allows, "{name}");
        }
        assert!(!is_among(54321, &["root".into(), "@root".into()]));
    }
}
