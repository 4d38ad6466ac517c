//! Serves the page, and plays its scripts. Each connection carries one request.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};

use super::page::live_page;
use super::play::frames;

const MOST_CLIENTS: usize = 32;
/// Scripts that are played at the same time.
const MOST_PLAYED: usize = 2;
const LONGEST_REQUEST: usize = 64 << 10;
const MOST_HEADERS: usize = 64;
/// For a client to send its request, and again to take the answer.
const PATIENCE: Duration = Duration::from_secs(10);
const JSON: &str = "application/json";

enum Wanted {
    Page,
    Frames(Vec<u8>),
}

struct Answer {
    status: &'static str,
    kind: &'static str,
    body: String,
}

fn refusal(status: &'static str, why: impl ToString) -> Answer {
    Answer { status, kind: "text/plain; charset=utf-8", body: why.to_string() }
}

fn bad(why: impl ToString) -> Answer {
    refusal("400 Bad Request", why)
}

fn too_long() -> Answer {
    refusal("413 Content Too Large", format!("a request has at most {LONGEST_REQUEST} bytes"))
}

/// `None` while more of the request is to come.
fn parse(received: &[u8]) -> Result<Option<Wanted>, Answer> {
    let mut headers = [httparse::EMPTY_HEADER; MOST_HEADERS];
    let mut request = httparse::Request::new(&mut headers);
    let httparse::Status::Complete(head) = request.parse(received).map_err(bad)? else {
        return Ok(None);
    };
    let header = |name: &str| {
        let header = request.headers.iter().find(|it| it.name.eq_ignore_ascii_case(name));
        header.and_then(|header| str::from_utf8(header.value).ok())
    };
    match request.method.zip(request.path.and_then(|path| path.split('?').next())) {
        Some(("GET", "/")) => Ok(Some(Wanted::Page)),
        // A browser lets no other site's page send this type unasked.
        Some(("POST", "/play")) if header("content-type") != Some(JSON) => {
            Err(refusal("415 Unsupported Media Type", format!("a script is {JSON}")))
        }
        Some(("POST", "/play")) => {
            let length = header("content-length").and_then(|text| text.parse::<usize>().ok());
            let length = length.ok_or_else(|| refusal("411 Length Required", "give the length"))?;
            let end = head.checked_add(length).filter(|&end| end <= LONGEST_REQUEST);
            let body = received.get(head..end.ok_or_else(too_long)?);
            Ok(body.map(|body| Wanted::Frames(body.into())))
        }
        _ => Err(refusal("404 Not Found", "the lesson is at /")),
    }
}

async fn receive(stream: &mut TcpStream) -> Result<Wanted, Answer> {
    let mut received = Vec::new();
    loop {
        if let Some(wanted) = parse(&received)? {
            return Ok(wanted);
        } else if received.len() >= LONGEST_REQUEST {
            return Err(too_long());
        } else if stream.read_buf(&mut received).await.map_err(bad)? == 0 {
            return Err(bad("the request stops short"));
        }
    }
}

fn play(script: &[u8]) -> Result<String> {
    let script = serde_json::from_slice(script).context("that is no script")?;
    Ok(serde_json::to_string(&frames(&script)?)?)
}

async fn answer(mut stream: TcpStream, page: &str, players: &Semaphore) -> Result<()> {
    let Answer { status, kind, body } = match timeout(PATIENCE, receive(&mut stream)).await? {
        Ok(Wanted::Page) => {
            Answer { status: "200 OK", kind: "text/html; charset=utf-8", body: page.into() }
        }
        Ok(Wanted::Frames(script)) => {
            let _turn = players.acquire().await?;
            match tokio::task::spawn_blocking(move || play(&script)).await? {
                Ok(body) => Answer { status: "200 OK", kind: JSON, body },
                Err(error) => bad(format!("{error:#}")),
            }
        }
        Err(refusal) => refusal,
    };
    let response = format!(
        "HTTP/1.1 {status}\r\nContent-Type: {kind}\r\nContent-Length: {}\r\n\
         Cache-Control: no-store\r\nX-Content-Type-Options: nosniff\r\nConnection: close\r\n\r\n{body}",
        body.len()
    );
    let send = async {
        stream.write_all(response.as_bytes()).await?;
        stream.shutdown().await?;
        // Closing with bytes unread would reset the connection, and could lose a refusal.
        let mut rest = stream.take(LONGEST_REQUEST as u64);
        tokio::io::copy(&mut rest, &mut tokio::io::sink()).await
    };
    timeout(PATIENCE, send).await??;
    Ok(())
}

/// Serves until the process ends. `ready` is called once the page can be fetched.
pub fn serve(listener: std::net::TcpListener, ready: impl FnOnce()) -> Result<()> {
    let shared = Arc::new((live_page()?, Semaphore::new(MOST_PLAYED)));
    let clients = Arc::new(Semaphore::new(MOST_CLIENTS));
    listener.set_nonblocking(true)?;
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        let listener = TcpListener::from_std(listener)?;
        ready();
        loop {
            let (permit, shared) = (clients.clone().acquire_owned().await?, shared.clone());
            let Ok((stream, _)) = listener.accept().await else {
                // Descriptors may be short for a while.
                sleep(Duration::from_millis(100)).await;
                continue;
            };
            tokio::spawn(async move {
                // A client that has gone, or is too slow, concerns nobody else.
                let _ = answer(stream, &shared.0, &shared.1).await;
                drop(permit);
            });
        }
    })
}
