//! `sessions.assign`: places a key that is not live by load, and not by its hash.

use std::hash::BuildHasher;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use rustc_hash::FxBuildHasher;

use super::home::{Choice, Walk};
use super::pool::Pool;
use super::table::BackendId;
use crate::clock::Time;
use crate::config::Assign;

/// Up to this many backends, a replica that is alone compares them all.
const SMALL_POOL: usize = 64;
const MAX_SAMPLE: usize = 8;
/// Counting takes about a hundredth of a second for this many slots.
const SLOTS_PER_SECOND: usize = 2_000_000;

impl Pool {
    /// The backend for a newcomer whose home is `home`. It is counted there at once, so that the
    /// next of a burst goes elsewhere.
    pub(super) fn assign(
        &self,
        walk: Walk,
        home: Choice,
        preferred: Option<BackendId>,
        now: Time,
    ) -> usize {
        let is_fit = |&backend: &usize| {
            backend < self.backends.len()
                && self.is_in_service(backend, now)
                && self.admits(backend, walk.position, now)
        };
        // A home that is not fit is on trial, or all that there is.
        let backend = match is_fit(&home.backend) && self.may_assign(walk, now) {
            true => (preferred.and_then(|id| self.membership.index_of(id)).filter(is_fit))
                .or_else(|| self.least_loaded(walk, home.backend, is_fit))
                .unwrap_or(home.backend),
            false => home.backend,
        };
        let state = &self.backends[backend].state;
        (if walk.is_keyed { &state.keys } else { &state.keyless }).fetch_add(1, Relaxed);
        backend
    }

    /// A key whose binding cannot be kept, or agreed on, must go where hashing finds it again.
    fn may_assign(&self, walk: Walk, now: Time) -> bool {
        !walk.is_keyed
            || self.state.overflows_until.get() <= now
                && self.bindings.link().is_none_or(|link| link.is_whole())
    }

    /// Among equals, the home comes first.
    fn least_loaded(
        &self,
        walk: Walk,
        home: usize,
        is_fit: impl Fn(&usize) -> bool,
    ) -> Option<usize> {
        let count = self.backends.len();
        let has_peers =
            self.bindings.link().is_some_and(|link| !link.fleet.load().peers.is_empty());
        let by_load = |&a: &usize, &b: &usize| {
            self.load_of(a).partial_cmp(&self.load_of(b)).unwrap_or(std::cmp::Ordering::Equal)
        };
        if count <= SMALL_POOL && !has_peers {
            return (home..home + count)
                .map(|backend| backend % count)
                .filter(is_fit)
                .min_by(by_load);
        }
        // Replicas do not see each other's newcomers, and would all pile onto the same backend.
        let size = (count / 2).clamp(2, MAX_SAMPLE);
        let draw = |number: usize| {
            self.spread.position(FxBuildHasher.hash_one((walk.position.point, number)) >> 16).owner
        };
        let sample = (0..4 * size).map(draw).filter(|&backend| backend != home).filter(is_fit);
        [home].into_iter().chain(sample.take(size - 1)).min_by(by_load)
    }

    /// What is in flight, and then the keys with the newcomer, each for the backend's weight.
    fn load_of(&self, backend: usize) -> (f64, f64) {
        let (state, weight) = (&self.backends[backend].state, f64::from(self.weight(backend)));
        let in_flight = match self.settings.sessions.assign {
            Assign::LeastInFlight => state.in_flight(),
            Assign::Owner | Assign::LeastKeys => 0,
        };
        let keys = state.keys.load(Relaxed) + state.keyless.load(Relaxed) + 1;
        (in_flight as f64 / weight, keys as f64 / weight)
    }

    /// Corrects the backends' counts of keys, which only rise in between. Gives the time until the
    /// next count. It reads the whole table.
    pub(crate) fn recount_keys(&self, now: Time) -> Duration {
        let before: Vec<i64> = self.backends.iter().map(|it| it.state.keys.load(Relaxed)).collect();
        let census = self.census(now);
        for (backend, before) in self.backends.iter().zip(before) {
            backend.state.keys.fetch_add(census.keys_on(backend).cast_signed() - before, Relaxed);
        }
        Duration::from_secs((self.bindings.table.slots() / SLOTS_PER_SECOND) as u64)
    }
}
