//! The server's side of the control socket.

use std::os::fd::OwnedFd;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::UnixStream;
use tokio::net::unix::ReadHalf;
use tokio::sync::{Semaphore, mpsc};
use tokio::task::spawn_local;
use tokio::time::timeout;

use super::{Envelope, Replies, Request};
use crate::daemon::alerts::Alert;
use crate::daemon::server::{Order, Server};
use crate::daemon::sockets::Listener;

const MAX_CLIENTS: usize = 128;
/// Enough for every member to have the longest path.
const MAX_REQUEST: u64 = 512 << 10;
const REQUEST_TIME: Duration = Duration::from_secs(10);
const QUEUED_REPLIES: usize = 16;

pub async fn accept(server: Rc<Server>, listener: Listener) {
    let permits = Arc::new(Semaphore::new(MAX_CLIENTS));
    loop {
        let (fd, _) = listener.accept().await;
        let (server, permit) = (server.clone(), permits.clone().try_acquire_owned());
        spawn_local(async move {
            if let Err(error) = converse(server, fd, permit.is_ok()).await {
                tracing::debug!("a control connection ended early: {error}");
            }
            drop(permit);
        });
    }
}

async fn converse(server: Rc<Server>, fd: OwnedFd, admitted: bool) -> Result<()> {
    let mut stream = UnixStream::from_std(fd.into())?;
    let (mut input, mut output) = stream.split();
    let envelope = match admitted {
        true => receive(&mut input).await,
        false => Err(anyhow!("the server already has {MAX_CLIENTS} commands under way")),
    };
    let (sender, mut replies) = mpsc::channel(QUEUED_REPLIES);
    spawn_local(async move {
        let outcome = async { dispatch(&server, envelope?, Replies(sender.clone())).await }.await;
        Replies(sender).end(outcome).await;
    });
    let relay = async {
        while let Some(reply) = replies.recv().await {
            output.write_all((serde_json::to_string(&reply)? + "\n").as_bytes()).await?;
        }
        Ok(())
    };
    tokio::select! {
        outcome = relay => outcome,
        () = hang_up(&input) => Ok(()),
    }
}

/// Completes when the client has gone, as opposed to having only finished sending.
async fn hang_up(input: &ReadHalf<'_>) {
    let socket: &UnixStream = input.as_ref();
    while socket
        .ready(tokio::io::Interest::WRITABLE)
        .await
        .is_ok_and(|ready| !ready.is_write_closed())
    {
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
}

async fn receive(input: &mut ReadHalf<'_>) -> Result<Envelope> {
    let mut line = Vec::new();
    let mut reader = BufReader::new(input.take(MAX_REQUEST));
    timeout(REQUEST_TIME, reader.read_until(b'\n', &mut line))
        .await
        .context("no request came")??;
    ensure!((line.len() as u64) < MAX_REQUEST, "the request is longer than {MAX_REQUEST} bytes");
    serde_json::from_slice(&line).map_err(|error| {
        anyhow!("the server does not understand the request: {error}\n  help: if it was upgraded, restart it")
    })
}

async fn dispatch(server: &Server, envelope: Envelope, replies: Replies) -> Result<()> {
    let Envelope { array, request } = envelope;
    match request {
        Request::Status => {
            let mut status = server.status().await;
            if let Some(name) = &array {
                status.arrays.retain(|array| array.name() == name);
                status.unavailable.retain(|array| array.name == *name);
                if status.unavailable.is_empty() {
                    server.thread(Some(name))?;
                }
            }
            replies.send(status).await
        }
        Request::TestAlert => {
            let config = server.config.borrow().clone();
            ensure!(
                !config.alert_command.is_empty(),
                "the server has no alert command\n  help: set alert-command in its config file"
            );
            for array in server.status().await.arrays {
                let (state, array) = (array.state().to_string(), array.name().into());
                let detail = "this is a test of the alert command".into();
                Alert { event: "test".into(), array, state, member: None, detail }
                    .deliver(&config)
                    .await?;
            }
            replies.send(()).await
        }
        Request::Reload => replies.send(server.order(Order::Reload).await?).await,
        Request::Release { name } => replies.send(server.order(Order::Release(name)).await?).await,
        request => {
            ensure!(!server.stop.is_raised(), "the server is stopping");
            let thread = server.thread(array.as_deref())?;
            thread.call(async move |served| served.manage(request, &replies).await).await?
        }
    }
}
