//! What is built from files that a certificate manager replaces while Stickler runs.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

use arc_swap::ArcSwap;
use sha2::{Digest, Sha256};

use super::Error;
use super::pem::PemFile;

type Build<T, const N: usize> = fn(&[PemFile; N]) -> Result<T, Error>;

/// Always holds the last value that could be built.
#[derive(Debug)]
pub(super) struct Renewable<T, const N: usize> {
    paths: [PathBuf; N],
    build: Build<T, N>,
    current: ArcSwap<T>,
    /// A digest of what was last read, so that each version is built, or complained of, once.
    /// Handshakes never take this lock.
    last_read: Mutex<Result<[u8; 32], Error>>,
}

impl<T, const N: usize> Renewable<T, N> {
    pub(super) fn load(paths: [&Path; N], build: Build<T, N>) -> Result<Self, Error> {
        let paths = paths.map(Path::to_owned);
        let files = read(&paths)?;
        let current = ArcSwap::from_pointee(build(&files)?);
        Ok(Self { paths, build, current, last_read: Mutex::new(Ok(digest(&files))) })
    }

    pub(super) fn get(&self) -> Arc<T> {
        self.current.load_full()
    }

    pub(super) fn path(&self) -> &Path {
        &self.paths[0]
    }

    /// Reads the files again, and returns whether the value was replaced.
    pub(super) fn refresh(&self) -> bool {
        let mut last_read = self.last_read.lock().unwrap_or_else(PoisonError::into_inner);
        let files = read(&self.paths);
        let this_read = files.as_ref().map(|files| digest(files)).map_err(Error::clone);
        if std::mem::replace(&mut *last_read, this_read) == *last_read {
            return false;
        }
        match files.and_then(|files| (self.build)(&files)) {
            Ok(renewed) => {
                self.current.store(Arc::new(renewed));
                tracing::info!(file = %self.path().display(), "certificate renewed");
                true
            }
            Err(error) => {
                tracing::warn!("keeping the old certificate: {error}");
                false
            }
        }
    }
}

fn read<const N: usize>(paths: &[PathBuf; N]) -> Result<[PemFile; N], Error> {
    let files: Vec<_> = paths.iter().map(|path| PemFile::read(path)).collect::<Result<_, _>>()?;
    files.try_into().map_err(|_| Error::internal("a file was skipped"))
}

fn digest(files: &[PemFile]) -> [u8; 32] {
    let add = |digest: Sha256, file: &PemFile| digest.chain_update(&file.text).chain_update([0]);
    files.iter().fold(Sha256::new(), add).finalize().into()
}
