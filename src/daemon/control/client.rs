//! The commands' side of the control socket.

use std::io::{BufRead, BufReader, ErrorKind, Write};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use serde::de::DeserializeOwned;

use super::{Envelope, Reply, Request, place};
use crate::daemon::status::{ArrayReport, ServerStatus};

/// A monitor must hear of a server that hangs. One that still starts may take this long.
const STATUS_PATIENCE: Duration = Duration::from_secs(60);

pub struct Client {
    socket: PathBuf,
    array: Option<String>,
}

impl Client {
    /// Without a `socket`, looks for a server in the usual places.
    pub fn new(socket: Option<PathBuf>, array: Option<String>) -> Result<Self> {
        Ok(Self { socket: socket.map_or_else(place::find, Ok)?, array })
    }

    /// The same server, and this one of its arrays.
    pub fn for_array(&self, name: &str) -> Self {
        Self { socket: self.socket.clone(), array: Some(name.into()) }
    }

    pub fn call<T: DeserializeOwned>(&self, request: Request) -> Result<T> {
        self.stream(request)?.next().unwrap_or_else(|| Err(Self::cut_short()))
    }

    /// The replies to a request, until the server has no more.
    pub fn stream<T: DeserializeOwned>(
        &self,
        request: Request,
    ) -> Result<impl Iterator<Item = Result<T>> + use<T>> {
        let mut stream = self.connect()?;
        stream.set_read_timeout(matches!(request, Request::Status).then_some(STATUS_PATIENCE))?;
        let line = serde_json::to_string(&Envelope { array: self.array.clone(), request })? + "\n";
        // A server that refuses us closes early, and its reply says why.
        let _ = stream.write_all(line.as_bytes());
        Ok(BufReader::new(stream).lines().map(|line| {
            let line = line.map_err(|error| match error.kind() {
                ErrorKind::WouldBlock => {
                    anyhow!("the server did not answer in {STATUS_PATIENCE:?}")
                }
                _ => Self::cut_short(),
            })?;
            let strange = "the reply makes no sense\n  help: check that this is a control socket, \
                           and restart a server that has been upgraded";
            match serde_json::from_str(&line).context(strange)? {
                Reply::Ok(value) => serde_json::from_value(value).context(strange),
                Reply::Error(message) => bail!(message),
            }
        }))
    }

    pub fn cut_short() -> anyhow::Error {
        anyhow!("the server stopped before it answered\n  help: a job resumes when it starts again")
    }

    pub fn status(&self) -> Result<ServerStatus> {
        self.call(Request::Status)
    }

    /// The status of the chosen array, or of the only one.
    pub fn array_status(&self) -> Result<ArrayReport> {
        let mut status = self.status()?;
        match (&status.arrays[..], &status.unavailable[..]) {
            ([_], []) => Ok(status.arrays.remove(0)),
            ([], [array]) => bail!("{array}"),
            (arrays, _) => {
                let names = arrays.iter().map(ArrayReport::name).collect::<Vec<_>>().join(", ");
                bail!("the server has several arrays\n  help: choose with --array: {names}")
            }
        }
    }

    fn connect(&self) -> Result<UnixStream> {
        let path = self.socket.display();
        UnixStream::connect(&self.socket).map_err(|error| match error.kind() {
            ErrorKind::NotFound | ErrorKind::ConnectionRefused => anyhow!(
                "no server is running at {path}\n  help: start one with `stripewise serve`, or \
                 name its socket with --control"
            ),
            ErrorKind::PermissionDenied => anyhow!(
                "only its owner and group may use {path}\n  help: use sudo, or join that group"
            ),
            _ => anyhow!("cannot reach {path}: {error}"),
        })
    }
}
