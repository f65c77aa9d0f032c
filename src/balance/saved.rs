//! A pool as another process must know it to carry on: which backend has which id, and how far
//! each drain, ramp and handover has come. The field names are part of the state format.

use std::hash::{Hash, Hasher};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::backend::Backend;
use super::health::Status;
use super::pool::Pool;
use super::table::{BackendId, BindingTable, Lifetimes};
use crate::clock::{SavedTime, Time, WallClock};

/// A saved time may be behind by this part of `idle`, or of `deadline` if that is shorter.
const STEPS: u32 = 16;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct SavedPool {
    pub serial: u64,
    pub name: String,
    pub(super) algorithm: String,
    pub(super) fingerprint: String,
    pub(super) started: SavedTime,
    pub(super) changed_at: SavedTime,
    idle_ms: u64,
    remember_ms: u64,
    step_ms: u64,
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

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct SavedTable {
    pub serial: u64,
    pub(super) secret: [u8; 16],
    pub(super) is_shared: bool,
    pub(super) capacity: u32,
    pub(super) retires_at: SavedTime,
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

impl Pool {
    /// How far a key's time on disk may be behind.
    pub(crate) fn saving_step(&self) -> Duration {
        let sessions = &self.settings.sessions;
        Duration::min(*sessions.idle, *sessions.deadline) / STEPS
    }

    pub(crate) fn save(&self, clock: WallClock, now: Time) -> SavedPool {
        let (time, at) = (|time| SavedTime::of(time, clock), self.lifetimes(now));
        let table = |table: &Arc<BindingTable>| SavedTable {
            serial: table.serial,
            secret: table.secret(),
            is_shared: table.is_shared(),
            capacity: table.capacity() as u32,
            retires_at: time(table.retires_at()),
        };
        let backend = |(index, backend): (usize, &Arc<Backend>)| {
            let state = &backend.state;
            SavedBackend {
                id: state.id,
                name: backend.name().to_owned(),
                former_names: self.membership.former_names(state.id).to_vec(),
                address: backend.address.as_written().to_owned(),
                weight: self.weight(index),
                status: state.health.status(),
                status_since: time(state.health.since()),
                placed_at: time(state.placed_at.get()),
                joins_at: time(state.joins_at.get()),
                draining_since: time(state.draining_since.get()),
                was_draining_at_start: state.was_draining_at_start.load(Relaxed),
                busy_at: time(state.busy_at.get()),
            }
        };
        let links = self.bindings.links(now);
        let (next_id, departed) = self.membership.save(clock);
        SavedPool {
            serial: self.state.serial,
            name: self.state.name.clone(),
            algorithm: self.placement.algorithm().name().to_owned(),
            fingerprint: format!("{:016x}", self.fingerprint),
            started: time(self.state.started),
            changed_at: time(self.changed_at),
            idle_ms: at.idle.as_millis() as u64,
            remember_ms: at.remember.as_millis() as u64,
            step_ms: self.saving_step().as_millis() as u64 + 1,
            next_id,
            backends: self.backends.iter().enumerate().map(backend).collect(),
            departed,
            tables: self.bindings.tables(now).map(table).collect(),
            stored_as: links.map(|it| (it.pool_name.clone(), time(it.retires_at.get()))).collect(),
            fail_open: self.state.fail_open.times().map(|it| time(it.get())),
        }
    }

    /// Hashes what can change within one snapshot and is worth saving again.
    pub(crate) fn hash_progress(&self, hasher: &mut impl Hasher, now: Time) {
        for backend in &self.backends {
            (backend.health().is_up(), backend.ramp_start().micros()).hash(hasher);
        }
        self.bindings.tables(now).for_each(|table| table.retires_at().micros().hash(hasher));
    }
}
