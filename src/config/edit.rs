//! Adds arrays to a config file and takes them out, leaving the rest as its owner wrote it.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::ops::Range;
use std::os::unix::fs::{MetadataExt, fchown};
use std::path::{Path, PathBuf};

use toml::Value;
use uuid::Uuid;

use super::read::{Error, parse_any};
use super::{ArrayConfig, Config};
use crate::base::MIB;
use crate::base::complaint::Complaint;
use crate::base::text::read_file;

/// The text of a file that is sound, though it may be missing or have no array.
pub struct ConfigFile {
    path: PathBuf,
    text: String,
    config: Config,
    /// The bytes of each array's table.
    tables: Vec<Range<usize>>,
}

impl ConfigFile {
    pub fn open(path: &Path) -> Result<Self, Error> {
        let text = match read_file(path, MIB) {
            Err(cause) if cause.kind() == ErrorKind::NotFound => Ok(String::new()),
            outcome => outcome,
        };
        let unreadable = |cause| Error(format!("cannot read {}: {cause}", path.display()).into());
        Self::parse(path, text.map_err(unreadable)?)
    }

    fn parse(path: &Path, text: String) -> Result<Self, Error> {
        let parsed = parse_any(&text, path.parent().unwrap_or(Path::new("/")));
        let (config, tables) = parsed.map_err(|problem| problem.locate(path, &text))?;
        Ok(Self { path: path.into(), text, config, tables })
    }

    pub fn config(&self) -> &Config {
        &self.config
    }

    pub fn array(&self, name: &str) -> Option<&ArrayConfig> {
        self.position(name).map(|index| &self.config.arrays[index])
    }

    fn position(&self, name: &str) -> Option<usize> {
        self.config.arrays.iter().position(|array| array.name.as_deref() == Some(name))
    }

    pub fn with_array(&self, name: &str, uuid: Uuid, search: &[String]) -> Result<Self, Error> {
        let mut table = format!("[[array]]\nname = {}\nuuid = \"{uuid}\"\n", Value::from(name));
        if !search.is_empty() {
            table += &format!("search = {}\n", Value::from(search.to_vec()));
        }
        let text = format!("{}\n\n{table}", self.text.trim_end());
        Self::parse(&self.path, text.trim_start().into()).map_err(|_| self.too_odd("add", name))
    }

    /// Also gives the lines that have gone.
    pub fn without_array(&self, name: &str) -> Result<(Self, String), Error> {
        let (mut expected, mut cut) = (self.config.clone(), 0..0);
        if let Some(index) = self.position(name) {
            expected.arrays.remove(index);
            cut = self.tables[index].clone();
        }
        if cut.end < self.text.len() {
            // Comments right above the next header are about that table.
            let lines = self.text[cut.clone()].split_inclusive('\n').rev();
            cut.end -= lines.take_while(|line| line.starts_with('#')).map(str::len).sum::<usize>();
        }
        let mut text = self.text.clone();
        let gone = text.drain(cut).collect();
        let rest = Self::parse(&self.path, text.trim_end().to_owned() + "\n").ok();
        let rest = rest.filter(|rest| rest.config.to_string() == expected.to_string());
        Ok((rest.ok_or_else(|| self.too_odd("remove", name))?, gone))
    }

    fn too_odd(&self, verb: &str, name: &str) -> Error {
        let what = format!("cannot {verb} the array {name} in {}", self.path.display());
        Error(Complaint::new(what, "write each array there as one [[array]] table"))
    }

    /// Replaces the file durably and in one step. One that would be blank is removed.
    pub fn save(&self) -> io::Result<()> {
        let path = self.path.canonicalize().unwrap_or_else(|_| self.path.clone());
        let (folder, new) = (path.parent().unwrap_or(Path::new("/")), path.with_extension("new"));
        fs::create_dir_all(folder)?;
        if self.text.trim().is_empty() && !self.path.is_symlink() {
            path.exists().then(|| fs::remove_file(&path)).transpose()?;
        } else {
            let mut file = File::create(&new)?;
            if let Ok(old) = fs::metadata(&path) {
                file.set_permissions(old.permissions())?;
                fchown(&file, Some(old.uid()), Some(old.gid()))?;
            }
            file.write_all(self.text.as_bytes())?;
            file.sync_all()?;
            fs::rename(new, &path)?;
        }
        File::open(folder)?.sync_all()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn file(text: &str) -> ConfigFile {
        ConfigFile::parse("/etc/f.toml".as_ref(), text.into()).unwrap()
    }

    #[test]
    fn an_array_that_is_added_and_removed_leaves_the_file_as_it_was() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("f.toml");
        let search = ["/srv/it's \"odd\"\\".to_owned()];
        for before in
            [None, Some("workers = 1 # few\n"), Some(include_str!("../../config/stripewise.toml"))]
        {
            before.inspect(|text| fs::write(&path, text).unwrap());
            let open = || ConfigFile::open(&path).unwrap();
            open().with_array("new", Uuid::max(), &search).unwrap().save().unwrap();
            let added = Config::load(&path).unwrap().arrays.pop().unwrap();
            assert_eq!((added.uuid, &added.search[..]), (Some(Uuid::max()), &search[..]));
            open().without_array("new").unwrap().0.save().unwrap();
            assert_eq!(fs::read_to_string(&path).ok().as_deref(), before);
        }
    }

    #[test]
    fn an_array_goes_with_its_own_tables_and_no_other() {
        let first = "[[array]]\nname = 'a'\nmembers = [\n'x',\n]\n[array.cache]\nsize = '1G'\n\n";
        for rest in ["# Ours.\n[[array]]\nname = 'b'\nmembers = 'y'\n", "[log]\nlevel = 'warn'\n"] {
            let (kept, gone) = file(&[first, rest].concat()).without_array("a").unwrap();
            assert_eq!((&kept.text[..], &gone[..]), (rest, first));
        }
    }

    #[test]
    fn an_edit_that_would_change_anything_else_is_refused() {
        let a = "[[array]]\nname = 'a'\nmembers = 'x'\n";
        let b = "[[array]]\nname = 'b'\nmembers = 'y'\n";
        let scattered = file(&format!("{a}{b}[log]\n[array.cache]\nsize = '1G'\n"));
        assert!(scattered.without_array("b").is_err());
        let inline = file("array = [{ name = 'a', members = 'x' }]");
        assert!(inline.with_array("b", Uuid::max(), &[]).is_err());
    }
}
