//! Carries on from a pool that another process has saved. The config may have been edited
//! meanwhile, so each clock goes on only if what it times is still the same.

use std::collections::{HashMap, HashSet};
use std::sync::atomic::Ordering::Relaxed;

use super::backend::Backend;
use super::health::Status;
use super::pool::Pool;
use super::saved::{RestoredPool, SavedBackend};
use super::table::BackendId;
use crate::clock::{SavedTime, Time};

impl RestoredPool {
    /// The addresses at which the process before had found a backend to be up, or down.
    pub(super) fn probed_addresses(&self) -> HashSet<String> {
        let probed = self.saved.backends.iter().filter(|backend| backend.status != Status::New);
        probed.map(|backend| backend.address.clone()).collect()
    }
}

impl Pool {
    /// Sets back the clocks that [`Pool::take_over`] has just started.
    pub(super) fn resume(&mut self, restored: &RestoredPool, now: Time) {
        let (saved, clock) = (&restored.saved, self.state.clock.load());
        let is_same = saved.fingerprint == format!("{:016x}", self.fingerprint);
        self.changed_at = if is_same { saved.changed_at.restore(clock).min(now) } else { now };
        let by_id: HashMap<BackendId, &SavedBackend> =
            saved.backends.iter().map(|backend| (backend.id, backend)).collect();
        for (index, backend) in self.backends.iter().enumerate() {
            match by_id.get(&backend.state.id) {
                Some(saved) => self.resume_backend(index, saved, restored, now),
                None => self.start_as_newcomer(backend, now),
            }
        }
        if restored.is_upgrade {
            let times = self.state.fail_open.times().into_iter().zip(saved.fail_open);
            times.for_each(|(time, saved)| time.set(saved.restore(clock)));
        }
    }

    fn start_as_newcomer(&self, backend: &Backend, now: Time) {
        backend.health().restart_ramp(now);
        if self.bindings.link().is_some() {
            backend.state.joins_at.set(now + *self.settings.sessions.join_wait);
        }
    }

    fn resume_backend(&self, index: usize, saved: &SavedBackend, from: &RestoredPool, now: Time) {
        let (backend, weight) = (&self.backends[index], self.weight(index));
        let (state, clock) = (&backend.state, self.state.clock.load());
        // The system's clock may have been set back, and none of these can lie ahead.
        let past = |time: SavedTime| time.restore(clock).min(now);
        if saved.weight == weight && from.saved.algorithm == self.placement.algorithm().name() {
            state.placed_at.set(past(saved.placed_at));
        }
        if weight == 0 {
            let has_strangers = match saved.weight {
                0 => saved.was_draining_at_start || !from.is_whole,
                _ => !from.is_current,
            };
            state.was_draining_at_start.store(has_strangers, Relaxed);
            state.busy_at.advance(saved.busy_at.restore(clock).min(now + self.lifetimes(now).idle));
            if saved.weight == 0 {
                state.draining_since.set(past(saved.draining_since));
            }
        }
        if self.bindings.link().is_some() {
            let latest = now + *self.settings.sessions.join_wait;
            state.joins_at.set(saved.joins_at.restore(clock).min(latest));
        }

        let is_same_address = saved.address == backend.address.as_written();
        match saved.status {
            Status::Up if saved.weight > 0 => state.health.restart_ramp(past(saved.status_since)),
            Status::Down | Status::Silent if from.is_upgrade && is_same_address => {
                state.health.set(saved.status, past(saved.status_since));
            }
            Status::Down | Status::Silent => {}
            Status::Up | Status::New => state.health.restart_ramp(now),
        }
    }
}
