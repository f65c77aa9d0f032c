//! Counts a pool's keys. It reads whole tables, so it is not for traffic threads.

use rustc_hash::FxHashMap;

use super::backend::Backend;
use super::pool::Pool;
use super::table::{BackendId, Kind};
use crate::clock::Time;

#[derive(Default)]
pub(crate) struct Census {
    /// A backend has an entry if any copy of a live key leads to it, even one that is not counted.
    by_backend: FxHashMap<BackendId, u64>,
    pub live: u64,
    pub kept: u64,
    pub learned: u64,
    pub pinned: u64,
    /// Learned ids that are no longer live, and would still find their backend.
    pub silent: u64,
}

impl Census {
    pub(crate) fn keys_on(&self, backend: &Backend) -> u64 {
        self.by_backend.get(&backend.state.id).copied().unwrap_or(0)
    }

    pub(super) fn has_keys_on(&self, backend: &Backend) -> bool {
        self.by_backend.contains_key(&backend.state.id)
    }
}

impl Pool {
    /// It also frees the slots of expired keys, if room is short.
    pub(crate) fn census(&self, now: Time) -> Census {
        let (at, mut census) = (self.lifetimes(now), Census::default());
        for table in self.bindings.tables(now) {
            table.sweep(at, |binding| {
                let count = u64::from(!binding.duplicate);
                if !binding.is_live(at) {
                    return census.silent += count;
                }
                *census.by_backend.entry(binding.backend).or_default() += count;
                census.live += count;
                match binding.kind {
                    Kind::Learned | Kind::Replaced => census.learned += count,
                    Kind::Pinned => census.pinned += count,
                    Kind::Hashed if binding.kept_since().is_some() && !self.settings.assigns() => {
                        census.kept += count
                    }
                    Kind::Hashed => {}
                }
            });
        }
        census
    }

    /// Frees the memory of tables that were shrunk or replaced.
    pub(crate) fn compact(&self, now: Time) {
        self.bindings.compact(self.lifetimes(now));
    }
}
