//! State on disk: what lets sessions outlast a restart or a crash. `docs/state.md` has the format.
//!
//! The file is a dump of the pools and their keys, followed by a log of what has changed since.
//! Workers only mark what they change; [`saver`] has a thread that writes it.

mod blocks;
mod dump;
mod file;
mod location;
pub(super) mod records;
mod restore;
mod saver;
#[cfg(test)]
mod tests;
mod writer;

use std::io::ErrorKind;

pub(super) use dump::image;
pub(super) use location::Location;
pub(super) use restore::{Restored, restore};
pub(super) use saver::Saver;
pub(super) use writer::Subject;

use crate::clock::{Time, WallClock};

/// Reads the state file if there is one. It cannot fail: it logs one line about what is wrong.
pub(super) fn load(location: &Location) -> Restored {
    // The saver reports a folder that cannot be used.
    let Ok(usual) = location.path("state") else { return Restored::default() };
    let (path, later) = location.file().unwrap_or((usual, None));
    let file = path.display().to_string();
    if let Some(format) = later {
        tracing::warn!(
            format = u64::from(format),
            using = file,
            "the state file is from a later release; it stays untouched, and its keys are not read"
        );
    }
    let bytes = match path.is_file().then(|| std::fs::read(&path)) {
        Some(Ok(bytes)) => bytes,
        Some(Err(cause)) if cause.kind() != ErrorKind::NotFound => {
            tracing::warn!(file, %cause, "cannot read the state file; starting without it");
            return Restored::default();
        }
        _ => {
            tracing::info!(file, "no saved state");
            return Restored::default();
        }
    };
    let restored = restore(&bytes, false, WallClock::read(), Time::now());
    let tables = restored.pools.iter().flat_map(|pool| &pool.tables);
    let keys: u64 = tables.map(|table| table.occupied() as u64).sum();
    match &restored.damage {
        None => tracing::info!(file, keys, "state restored"),
        Some(cause) => {
            tracing::warn!(
                file,
                keys,
                cause,
                "the state file is damaged; only its intact keys are used"
            )
        }
    }
    restored
}

/// Reads any bytes, both as they are and as the payload of a block with good checksums.
#[cfg(fuzzing)]
pub(crate) fn fuzz(data: &[u8]) {
    let (clock, now) = (WallClock::read(), Time::now());
    let mut sealed = blocks::FIRST_LINE.to_vec();
    let parts = data.splitn(2, |&byte| byte == b'\n');
    for (kind, part) in [blocks::Kind::Description, blocks::Kind::Keys].into_iter().zip(parts) {
        blocks::write(&mut sealed, kind, clock.unix_millis(now), |out| out.extend(part));
    }
    for pool in [data, &sealed].into_iter().flat_map(|it| restore(it, false, clock, now).pools) {
        for (_, binding) in pool.tables.iter().flat_map(|table| table.scan()).flatten() {
            let is_described = pool.saved.backend_ids().any(|id| id == binding.backend);
            assert!(is_described || binding.seen == Time::ZERO);
            assert!(!binding.is_held() && binding.seen <= now);
        }
    }
}
