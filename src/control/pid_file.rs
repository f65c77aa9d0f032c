//! The file that names the process that accepts. A reader never finds it empty or half written.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};

fn content() -> String {
    format!("{}\n", std::process::id())
}

/// The new content, written beside the file. Dropping it leaves the file as it was.
pub(super) struct Draft {
    path: PathBuf,
    draft: PathBuf,
}

impl Draft {
    pub(super) fn write(path: &Path) -> io::Result<Self> {
        if path.is_dir() {
            return Err(io::ErrorKind::IsADirectory.into());
        }
        let draft = path.with_added_extension(std::process::id().to_string());
        let this = Self { path: path.to_owned(), draft };
        let _ = fs::remove_file(&this.draft);
        io::Write::write_all(&mut fs::File::create_new(&this.draft)?, content().as_bytes())?;
        Ok(this)
    }

    pub(super) fn publish(self) {
        if let Err(error) = fs::rename(&self.draft, &self.path) {
            tracing::error!(file = %self.path.display(), %error, "cannot write the pid file");
        }
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.draft);
    }
}

/// Removes the file, unless it names another process by now.
pub(super) fn remove(path: &Path) {
    if fs::read_to_string(path).is_ok_and(|found| found == content()) {
        let _ = fs::remove_file(path);
    }
}
