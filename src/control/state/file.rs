//! The state file on disk: locked by one process, appended to, and replaced whole.

use std::fs::{self, File, TryLockError};
use std::io::{self, Read, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use super::blocks::FIRST_LINE;
use super::location::{Location, create_private};

/// Holds the lock until it is dropped. The lock is on a file of its own, which is never replaced.
pub(super) struct StateFile {
    lock: (File, PathBuf),
    path: PathBuf,
    draft_path: PathBuf,
    /// `None` while there is no file to which changes can be added.
    current: Option<File>,
    /// The replacement, while it is being written.
    draft: Option<File>,
}

fn is_at(file: &File, path: &Path) -> bool {
    let identity = |it: fs::Metadata| (it.dev(), it.ino());
    file.metadata()
        .is_ok_and(|own| fs::metadata(path).is_ok_and(|it| identity(it) == identity(own)))
}

impl StateFile {
    /// Fails with [`io::ErrorKind::WouldBlock`] while another process has the file.
    pub(super) fn open(location: &Location) -> io::Result<Self> {
        location.create_folder()?;
        let lock_path = location.path("lock")?;
        let lock = File::options().append(true).create(true).mode(0o600).open(&lock_path)?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::Error(error) => error,
            TryLockError::WouldBlock => io::Error::new(
                io::ErrorKind::WouldBlock,
                "another Stickler with the same config path is writing it",
            ),
        })?;
        let (path, _) = location.file()?;
        let is_ours = |mut file: &File| {
            let mut start = [0; FIRST_LINE.len()];
            file.read_exact(&mut start).is_ok() && start == FIRST_LINE
        };
        let existing = path.is_file().then(|| File::options().read(true).append(true).open(&path));
        let current = existing.and_then(Result::ok).filter(|file| is_ours(file));
        Ok(Self {
            lock: (lock, lock_path),
            path,
            draft_path: location.path("new")?,
            current,
            draft: None,
        })
    }

    /// False if the folder has been removed or replaced, and the lock with it.
    pub(super) fn is_locked(&self) -> bool {
        is_at(&self.lock.0, &self.lock.1)
    }

    /// `None` if there is no file, or someone has removed it.
    pub(super) fn length(&self) -> Option<u64> {
        let file = self.current.as_ref().filter(|file| is_at(file, &self.path))?;
        Some(file.metadata().ok()?.len())
    }

    /// Adds to the file, and to its replacement. A file that has missed a write gets no more.
    pub(super) fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        let appended = self.current.as_mut().map_or(Ok(()), |file| file.write_all(bytes));
        if appended.is_err() {
            self.current = None;
        }
        appended.and_then(|()| self.draft.as_mut().map_or(Ok(()), |file| file.write_all(bytes)))
    }

    pub(super) fn begin_draft(&mut self) -> io::Result<()> {
        self.draft = Some(create_private(&self.draft_path)?);
        Ok(())
    }

    /// Each piece is synced, so that no one wait for the disk grows with the table.
    pub(super) fn add_to_draft(&mut self, bytes: &[u8]) -> io::Result<()> {
        let draft = self.draft.as_mut().ok_or(io::ErrorKind::NotFound)?;
        draft.write_all(bytes)?;
        draft.sync_data()
    }

    pub(super) fn replace_with_draft(&mut self) -> io::Result<()> {
        fs::rename(&self.draft_path, &self.path)?;
        self.current = self.draft.take();
        Ok(())
    }

    pub(super) fn discard_draft(&mut self) {
        if self.draft.take().is_some() && self.is_locked() {
            let _ = fs::remove_file(&self.draft_path);
        }
    }
}

impl Drop for StateFile {
    fn drop(&mut self) {
        self.discard_draft();
    }
}
