//! A pool as another process must know it to carry on: which backend has which id, and how far
//! each drain, ramp and handover has come. The field names are part of the state format.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::health::Status;
use super::table::{BackendId, BindingTable, Lifetimes, SavedTable};
use crate::clock::{SavedTime, Time};

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct SavedPool {
    pub serial: u64,
    pub name: String,
    pub(super) algorithm: String,
    pub(super) fingerprint: String,
    pub(super) started: SavedTime,
    pub(super) changed_at: SavedTime,
    pub(super) idle_ms: u64,
    pub(super) remember_ms: u64,
    pub(super) step_ms: u64,
    pub(super) next_id: u32,
    pub(super) backends: Vec<SavedBackend>,
    pub(super) departed: Vec<SavedDeparted>,
    /// Oldest first.
    pub tables: Vec<SavedTable>,
    /// The names under which the store has the pool, and until when. Oldest first.
    pub(super) stored_as: Vec<(String, SavedTime)>,
    pub(super) fail_open: [SavedTime; 3],
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct SavedBackend {
    pub id: BackendId,
    pub name: String,
    pub former_names: Vec<String>,
    pub address: String,
    pub weight: u32,
    pub status: Status,
    pub status_since: SavedTime,
    pub placed_at: SavedTime,
    pub joins_at: SavedTime,
    pub draining_since: SavedTime,
    pub was_draining_at_start: bool,
    pub busy_at: SavedTime,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct SavedDeparted {
    pub id: BackendId,
    pub name: String,
    pub address: String,
    pub forget_at: SavedTime,
}

/// A saved pool with its tables filled, ready to be taken over.
pub(crate) struct RestoredPool {
    pub saved: SavedPool,
    pub tables: Vec<Arc<BindingTable>>,
    /// False if some of its keys have been lost.
    pub is_whole: bool,
    /// Whether it is exact and was saved a moment ago. Otherwise a run that could not save may
    /// have come between, and had users of its own.
    pub is_current: bool,
    /// Whether the process that saved it is still running, so that all of it is current.
    pub is_upgrade: bool,
}

impl SavedPool {
    pub(crate) fn lifetimes(&self, now: Time) -> Lifetimes {
        let [idle, remember] = [self.idle_ms, self.remember_ms].map(Duration::from_millis);
        Lifetimes { now, idle, remember, protected_until: Time::ZERO }
    }

    pub(crate) fn step(&self) -> Duration {
        Duration::from_millis(self.step_ms)
    }

    /// Those of its backends, and of the removed ones that keys may still name.
    pub(crate) fn backend_ids(&self) -> impl Iterator<Item = BackendId> {
        self.backends.iter().map(|it| it.id).chain(self.departed.iter().map(|it| it.id))
    }

    /// As they are written in a config.
    pub(crate) fn addresses(&self) -> impl Iterator<Item = &str> {
        self.backends.iter().map(|backend| &*backend.address)
    }
}
