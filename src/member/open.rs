//! From a name that a user typed to a member.

use std::fs::{self, File};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::rc::Rc;

use futures_util::future::join_all;

use super::remote::RemoteMember;
use super::{Member, OpenError, OpenOptions, local};
use crate::nbd::Uri;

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
