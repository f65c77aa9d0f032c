//! Describes a pool in service for another process. [`resume`](super::resume) is the way back.

use std::hash::{Hash, Hasher};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::backend::Backend;
use super::pool::Pool;
use super::saved::{SavedBackend, SavedPool};
use super::table::{BindingTable, SavedTable};
use crate::clock::{SavedTime, Time, WallClock};

/// A saved time may be behind by this part of `idle`, or of `deadline` if that is shorter.
const STEPS: u32 = 16;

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
