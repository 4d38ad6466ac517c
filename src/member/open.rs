//! From a name that a user typed to a member.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::rc::Rc;
use std::str::FromStr;

use futures_util::future::join_all;
use serde::{Deserialize, Serialize};

use super::remote::RemoteMember;
use super::{Member, local};
use crate::nbd::Uri;

/// How files and block devices are read and written.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", try_from = "String")]
pub enum Io {
    /// io_uring and `O_DIRECT`, doing without whichever is unavailable.
    #[default]
    Auto,
    /// As `Auto`, but a kernel without io_uring is an error.
    Uring,
    /// A pool of threads in place of io_uring.
    Threads,
    /// The page cache in place of `O_DIRECT`.
    Buffered,
}

impl FromStr for Io {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.trim().to_ascii_lowercase().as_str() {
            "auto" => Ok(Self::Auto),
            "uring" | "io_uring" | "io-uring" => Ok(Self::Uring),
            "threads" => Ok(Self::Threads),
            "buffered" => Ok(Self::Buffered),
            _ => Err(format!("{text:?} is no way to do I/O: use auto, uring, threads or buffered")),
        }
    }
}

impl TryFrom<String> for Io {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl std::fmt::Display for Io {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(match self {
            Self::Auto => "auto",
            Self::Uring => "uring",
            Self::Threads => "threads",
            Self::Buffered => "buffered",
        })
    }
}

#[derive(Clone, Debug)]
pub struct OpenOptions {
    pub read_only: bool,
    /// Refuses a member that is in use, and keeps others out. Read-only users may share a file.
    pub exclusive: bool,
    pub io: Io,
}

impl Default for OpenOptions {
    fn default() -> Self {
        Self { read_only: false, exclusive: true, io: Io::Auto }
    }
}

impl OpenOptions {
    /// For looking at a member that a server may be using.
    pub fn inspect() -> Self {
        Self { read_only: true, exclusive: false, ..Self::default() }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("{path} does not exist\n  help: check the name; --member-size creates missing files")]
    Missing { path: String },
    #[error("{path} is in use\n  help: stop the server, mount or array that holds it")]
    InUse { path: String },
    #[error("{path} is {what}\n  help: a member is a file, a block device or an NBD URI")]
    NotADisk { path: String, what: &'static str },
    #[error("{}\n  help: name each member once", twice(first, second))]
    Twice { first: String, second: String },
    #[error("cannot open {path}: {cause}{}", help(cause))]
    Io { path: String, cause: io::Error },
    #[error("{}", naming(uri, cause))]
    Remote { uri: String, cause: io::Error },
    #[error("cannot create {path}: {cause}{}", help(cause))]
    Create { path: String, cause: io::Error },
    #[error("io_uring is unavailable: {cause}\n  help: choose auto or threads for I/O")]
    NoUring { cause: io::Error },
}

fn twice(first: &str, second: &str) -> String {
    if first == second {
        format!("{first} is given twice")
    } else {
        format!("{first} is given twice: {second} is the same member")
    }
}

fn naming(uri: &str, cause: &io::Error) -> String {
    let text = cause.to_string();
    if text.contains(uri) { text } else { format!("cannot open {uri}: {text}") }
}

fn help(cause: &io::Error) -> &'static str {
    match cause.kind() {
        io::ErrorKind::PermissionDenied => "\n  help: run as a user who may read and write it",
        io::ErrorKind::ReadOnlyFilesystem => "\n  help: make it writable, or serve --read-only",
        io::ErrorKind::FileTooLarge => "\n  help: this filesystem needs a smaller member size",
        io::ErrorKind::NotFound => "\n  help: check that its folder exists",
        _ => "",
    }
}

/// Opens a file, a block device or an NBD export.
///
/// The caller runs where `spawn_local` works, best on [`super::runtime`].
pub async fn open(name: &str, options: &OpenOptions) -> Result<Rc<dyn Member>, OpenError> {
    if Uri::is_uri(name) {
        let remote = RemoteMember::connect(name, options.read_only).await;
        return Ok(Rc::new(remote.map_err(|cause| OpenError::Remote { uri: name.into(), cause })?));
    }
    Ok(Rc::new(local::LocalMember::open(name, options).await?))
}

/// Opens members side by side, and gives the outcome for each, in order.
///
/// Only a member given twice fails the whole call.
pub async fn open_each(
    names: &[impl AsRef<str>],
    options: &OpenOptions,
) -> Result<Vec<Result<Rc<dyn Member>, OpenError>>, OpenError> {
    let names = || names.iter().map(AsRef::as_ref);
    // Checked first, or the second mention would find the first one's lock and say "in use".
    refuse_twice(names().map(|name| (name, local::identity(name).unwrap_or_else(|| name.into()))))?;
    let outcomes = join_all(names().map(|name| open(name, options))).await;
    let opened = outcomes.iter().flatten().map(|member| member.info());
    refuse_twice(opened.map(|info| (info.path.as_str(), info.identity.clone())))?;
    Ok(outcomes)
}

/// Opens every member, or none.
pub async fn open_all(
    names: &[impl AsRef<str>],
    options: &OpenOptions,
) -> Result<Vec<Rc<dyn Member>>, OpenError> {
    open_each(names, options).await?.into_iter().collect()
}

fn refuse_twice<'a>(members: impl Iterator<Item = (&'a str, String)>) -> Result<(), OpenError> {
    let mut seen = std::collections::HashMap::new();
    for (name, identity) in members {
        if let Some(first) = seen.insert(identity, name) {
            return Err(OpenError::Twice { first: first.into(), second: name.into() });
        }
    }
    Ok(())
}

/// Durably creates a sparse file that only its owner can read, and says whether it did.
///
/// A URI, or a path that exists, is left alone.
pub fn create_sparse(path: impl AsRef<Path>, size: u64) -> Result<bool, OpenError> {
    let path = path.as_ref();
    let name = path.to_string_lossy();
    if Uri::is_uri(&name) || path.symlink_metadata().is_ok() {
        return Ok(false);
    }
    // A mistyped disk must not become a file in RAM that is gone after a reboot.
    if path.starts_with("/dev") && !path.starts_with("/dev/shm") {
        return Err(OpenError::NotADisk { path: name.into(), what: "not a device that exists" });
    }
    let failed = |cause| OpenError::Create { path: name.to_string(), cause };
    let file = File::options().write(true).create_new(true).mode(0o600).open(path);
    let file = file.map_err(failed)?;
    let folder = path.parent().filter(|folder| *folder != Path::new("")).unwrap_or(Path::new("."));
    let sized = file.set_len(size).and_then(|()| file.sync_all());
    if let Err(cause) = sized.and_then(|()| File::open(folder)?.sync_all()) {
        let _ = fs::remove_file(path);
        return Err(failed(cause));
    }
    Ok(true)
}
