//! Paths that mean the same in any working folder.

use std::path::{Path, PathBuf};

/// Starts a relative path from `folder`, or from the home folder after `~/`.
pub(super) fn resolve(path: &Path, folder: &Path) -> PathBuf {
    let home = path.strip_prefix("~").ok().and_then(|rest| Some(std::env::home_dir()?.join(rest)));
    home.unwrap_or_else(|| folder.join(path)).components().collect()
}
