//! Member files that a failed command must not leave behind.

use std::fs;

use anyhow::Result;

use crate::member;

/// Files that were made for `--member-size`. They are removed again unless they are kept.
pub struct NewFiles(Vec<String>);

impl NewFiles {
    pub fn create(names: &[String], size: Option<u64>) -> Result<Self> {
        let mut files = Self(Vec::new());
        for name in names {
            if size.map(|size| member::create_sparse(name, size)).transpose()? == Some(true) {
                files.0.push(name.clone());
            }
        }
        Ok(files)
    }

    pub fn keep(mut self) {
        self.0.clear();
    }

    pub fn keep_if(mut self, wanted: impl Fn(&String) -> bool) {
        self.0.retain(|name| !wanted(name));
    }
}

impl Drop for NewFiles {
    fn drop(&mut self) {
        self.0.iter().for_each(|name| drop(fs::remove_file(name)));
    }
}
