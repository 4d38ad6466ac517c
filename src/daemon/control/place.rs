//! Where the control socket is when nobody says.

use std::env;
use std::fs::{self, DirBuilder};
use std::io::ErrorKind;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::os::unix::net::UnixStream;
use std::path::{self, Path, PathBuf};

use anyhow::{Context, Result, ensure};
use rustix::process::geteuid;

use crate::config::{ConfigFile, SYSTEM_FILE};

const SYSTEM_PLACE: &str = "/run/stripewise/control";

fn variable(name: &str) -> Option<PathBuf> {
    env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from)
}

fn in_runtime_folder(folder: &Path) -> PathBuf {
    folder.join("stripewise/control")
}

/// For a user without a runtime folder. Anyone could have made it, so check with `is_private`.
fn temporary_folder(user: u32) -> PathBuf {
    format!("/tmp/stripewise-{user}").into()
}

fn is_private(folder: &Path, user: u32) -> bool {
    let found = fs::symlink_metadata(folder);
    found.is_ok_and(|found| found.is_dir() && found.uid() == user && found.mode() & 0o022 == 0)
}

/// Where a server of this user puts its socket.
pub fn own_place() -> Result<PathBuf> {
    let user = geteuid().as_raw();
    if let Some(path) = variable("STRIPEWISE_CONTROL") {
        return Ok(path::absolute(path)?);
    }
    // `su` can leave another user's folder in the variable.
    if let Some(folder) = variable("XDG_RUNTIME_DIR").filter(|folder| is_private(folder, user)) {
        return Ok(in_runtime_folder(&folder));
    }
    if user == 0 {
        return Ok(SYSTEM_PLACE.into());
    }
    let folder = temporary_folder(user);
    let _ = DirBuilder::new().mode(0o700).create(&folder);
    ensure!(
        is_private(&folder, user),
        "{} is not a folder of your own\n  help: place the control socket with --control",
        folder.display()
    );
    Ok(folder.join("control"))
}

/// Where the packaged service puts its socket.
pub fn service_place() -> PathBuf {
    let file = ConfigFile::open(SYSTEM_FILE.as_ref()).ok();
    file.and_then(|file| file.config().control.clone()).unwrap_or_else(|| SYSTEM_PLACE.into())
}

/// Whether a server listens there, even one that this user may not talk to.
pub fn is_live(path: &Path) -> bool {
    UnixStream::connect(path)
        .map_or_else(|error| error.kind() == ErrorKind::PermissionDenied, |_| true)
}

/// The first live socket among this user's, the system's, and that of the user behind `sudo`.
pub(super) fn find() -> Result<PathBuf> {
    let of_user = |user: u32| {
        let temporary = Some(temporary_folder(user)).filter(|folder| is_private(folder, user));
        let session = PathBuf::from(format!("/run/user/{user}"));
        let session = is_private(&session, user).then(|| in_runtime_folder(&session));
        session.into_iter().chain(temporary.map(|folder| folder.join("control")))
    };
    let behind_sudo = env::var("SUDO_UID").ok().and_then(|user| user.parse().ok());
    let user = geteuid().as_raw();
    let session = variable("XDG_RUNTIME_DIR").filter(|folder| is_private(folder, user));
    (session.map(|folder| in_runtime_folder(&folder)).into_iter())
        .chain(of_user(user))
        .chain([SYSTEM_PLACE.into()])
        .chain(std::iter::once_with(service_place))
        .chain(behind_sudo.into_iter().flat_map(of_user))
        .find(|path| is_live(path))
        .context(
            "no running server was found\n  help: start one with `stripewise serve`, or name its \
             socket with --control",
        )
}
