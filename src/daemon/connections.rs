//! From an accepted socket to a session on the right thread.

use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::rc::Rc;

use anyhow::Result;
use tokio::task::spawn_local;
use tracing::{debug, info, warn};

use super::device::ArrayDevice;
use super::local_users;
use super::server::Server;
use super::sockets::Listener;
use crate::nbd::{self, Socket};

pub async fn accept(server: Rc<Server>, listener: Listener) {
    let unix = listener.is_unix();
    loop {
        let (fd, peer) = tokio::select! {
            biased;
            () = server.stop.raised() => return,
            accepted = listener.accept() => accepted,
        };
        let server = server.clone();
        spawn_local(async move {
            if let Err(error) = converse(&server, fd, &peer, unix).await {
                warn!("dropped the connection from {peer}: {error:#}");
            }
        });
    }
}

async fn converse(server: &Server, fd: OwnedFd, peer: &str, unix: bool) -> Result<()> {
    let _open = server.sessions.subscribe();
    let (watched, policy) = (fd.try_clone()?, server.policy(unix));
    let allowed = server.config.borrow().local_users.clone().filter(|_| !unix);
    if let Some(allowed) = allowed {
        // Looking up a user may ask the network.
        let socket = fd.try_clone()?;
        tokio::task::spawn_blocking(move || local_users::check(&socket, &allowed)).await??;
    }
    let session = tokio::select! {
        () = server.stop.raised() => None,
        session = nbd::negotiate(Socket::new(fd)?, server, &policy) => session?,
    };
    let Some(mut session) = session else { return Ok(()) };
    let thread = server.thread(Some(&session.export().name))?;
    session.follow(thread.exports());
    // Only `attach` states a patience.
    let is_local = unix || peer.parse().is_ok_and(|it: SocketAddr| it.ip().is_loopback());
    let _attached = (is_local && !session.patience().is_zero()).then(|| server.stop.await_device());
    let name = session.export().name.clone();
    info!("{peer} connected to {name}{}", if session.is_tls() { " over TLS" } else { "" });

    let (budget, stop) = (server.budget.clone(), server.stop.clone());
    let _counted = thread.connections.clone();
    match server.workers.choose(&thread)? {
        Some(worker) => worker.serve(session, watched, &thread, budget, stop).await??,
        None => {
            drop(watched);
            let _direct = thread.direct_connections.clone();
            let work = async move |served| {
                let device = ArrayDevice::new(served, session.patience(), stop.clone());
                nbd::transmit(session, Rc::new(device), budget, stop.raised()).await
            };
            thread.call(work).await??;
        }
    }
    debug!("{peer} left {name}");
    Ok(())
}
