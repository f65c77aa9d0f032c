//! Where one config's state file is.

use std::ffi::OsString;
use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind, Read};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Component, Path, PathBuf};

use sha2::{Digest, Sha256};

use super::blocks::later_version;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Location {
    /// `None` if the environment names no default.
    folder: Option<PathBuf>,
    /// Whether `state.dir` chose the folder.
    pub is_chosen: bool,
    /// What the names of this config's files start with.
    stem: String,
}

impl Location {
    pub(crate) fn new(config_file: &Path, chosen: Option<&Path>) -> Self {
        let variable = |name: &str| std::env::var_os(name);
        let folder = chosen.map(Path::to_owned).or_else(|| default_folder(variable));
        Self { folder, is_chosen: chosen.is_some(), stem: stem(config_file) }
    }

    pub(crate) fn folder(&self) -> io::Result<&Path> {
        let unset = || io::Error::other("none of STATE_DIRECTORY, XDG_STATE_HOME and HOME is set");
        self.folder.as_deref().ok_or_else(unset)
    }

    pub(super) fn path(&self, extension: &str) -> io::Result<PathBuf> {
        Ok(self.folder()?.join(format!("{}.{extension}", self.stem)))
    }

    /// The state file, and the format of a later release's file if that has taken the usual name.
    pub(super) fn file(&self) -> io::Result<(PathBuf, Option<u32>)> {
        let (usual, mut start) = (self.path("state")?, Vec::new());
        // A file that cannot be read cannot be known to be ours, so that is an error too.
        if usual.is_file() {
            File::open(&usual)?.take(32).read_to_end(&mut start)?;
        }
        Ok(match later_version(&start) {
            Some(version) => (self.path("v1.state")?, Some(version)),
            None => (usual, None),
        })
    }

    pub(super) fn create_folder(&self) -> io::Result<()> {
        DirBuilder::new().recursive(true).mode(0o700).create(self.folder()?)
    }

    /// Whether files can be made there. A full disk passes, because it must not stop a start.
    pub(crate) fn check(&self) -> io::Result<()> {
        let trial = self.path(&format!("{}.trial", std::process::id()))?;
        let tried = self.create_folder().and_then(|()| create_private(&trial));
        match tried.and_then(|_| fs::remove_file(&trial)) {
            Err(error)
                if matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded) =>
            {
                Ok(())
            }
            result => result,
        }
    }
}

/// Makes a new file for its owner alone. It follows no link that another user has put in its place.
pub(super) fn create_private(path: &Path) -> io::Result<File> {
    let _ = fs::remove_file(path);
    File::options().append(true).create_new(true).mode(0o600).open(path)
}

fn default_folder(variable: impl Fn(&str) -> Option<OsString>) -> Option<PathBuf> {
    // systemd gives a list if the unit names several folders.
    let listed = variable("STATE_DIRECTORY").and_then(|list| std::env::split_paths(&list).next());
    let absolute = |name| variable(name).map(PathBuf::from).filter(|path| path.is_absolute());
    (listed.filter(|path| !path.as_os_str().is_empty()))
        .or_else(|| Some(absolute("XDG_STATE_HOME")?.join("stickler")))
        .or_else(|| Some(absolute("HOME")?.join(".local/state/stickler")))
}

/// Links are not followed: a ConfigMap's or a release's link changes while the config stays.
fn stem(config_file: &Path) -> String {
    let mut path = PathBuf::new();
    for part in std::path::absolute(config_file).unwrap_or(config_file.into()).components() {
        match part {
            Component::ParentDir => drop(path.pop()),
            part => path.push(part),
        }
    }
    let name = path.file_stem().unwrap_or_default().to_string_lossy();
    let is_plain = |letter: &char| letter.is_ascii_alphanumeric() || "-_".contains(*letter);
    let name: String = name.chars().filter(is_plain).take(40).collect();
    let digest = Sha256::digest(path.as_os_str().as_bytes());
    digest[..8].iter().fold(name + "-", |name, byte| format!("{name}{byte:02x}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_default_folder_is_the_first_that_the_environment_names() {
        let folder = |set: &[(&str, &str)]| {
            default_folder(|name| set.iter().find(|it| it.0 == name).map(|it| it.1.into()))
        };
        let all = [("STATE_DIRECTORY", "/a:/b"), ("XDG_STATE_HOME", "/x"), ("HOME", "/h")];
        assert_eq!(folder(&all), Some("/a".into()));
        assert_eq!(folder(&all[1..]), Some("/x/stickler".into()));
        let unusable = [("STATE_DIRECTORY", ""), ("XDG_STATE_HOME", "x"), ("HOME", "/h")];
        assert_eq!(folder(&unusable), Some("/h/.local/state/stickler".into()));
        assert_eq!(folder(&[]), None);
    }

    #[test]
    fn the_name_follows_the_path_of_the_config_however_that_is_spelt() {
        assert_eq!(stem("/etc/stickler/config.yaml".as_ref()), "config-23f91c682bb2ecee");
        assert_eq!(stem("/etc/x/.././stickler/config.yaml".as_ref()), "config-23f91c682bb2ecee");
        assert_ne!(stem("/etc/a/config.yaml".as_ref()), stem("/etc/b/config.yaml".as_ref()));
    }
}
