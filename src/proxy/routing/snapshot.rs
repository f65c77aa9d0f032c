//! Everything that routing reads, replaced as a whole by one swap.

use std::sync::Arc;

use arc_swap::ArcSwap;

use super::listener::{Listener, ListenerState};
use crate::balance::{BindingTable, Pool};
use crate::clock::Time;

pub(crate) type SharedSnapshot = Arc<ArcSwap<Snapshot>>;

/// Never changed once it is in service. A request holds the one that it began with.
#[derive(Default)]
pub(crate) struct Snapshot {
    /// Those of the file, then removed ones that still have connections.
    pub listeners: Vec<Listener>,
    /// In order of name.
    pub pools: Vec<Pool>,
    pub access_log: bool,
}

impl Snapshot {
    pub(crate) fn listener(&self, state: &Arc<ListenerState>) -> Option<&Listener> {
        self.listeners.iter().find(|listener| Arc::ptr_eq(&listener.state, state))
    }

    /// Reads every file of certificates again. This waits for the disk, so no worker may call it.
    pub(crate) fn refresh_tls(&self) {
        self.listeners.iter().flat_map(|listener| &listener.tls).for_each(|tls| tls.refresh());
        let connectors = self.pools.iter().flat_map(|pool| pool.transport.connectors());
        connectors.for_each(|tls| tls.refresh());
    }

    pub(crate) fn pool_index(&self, name: &str) -> Option<usize> {
        self.pools.binary_search_by(|pool| pool.state.name.as_str().cmp(name)).ok()
    }

    /// The pool of this snapshot that `next`, of the following one, takes over from.
    pub(crate) fn predecessor_of(&self, next: &Pool) -> Option<&Pool> {
        self.pool(next.renamed_from.as_ref().unwrap_or(&next.state.name))
    }

    /// The pools that none of `next` takes over from.
    pub(crate) fn pools_removed_by<'a>(&'a self, next: &'a Self) -> impl Iterator<Item = &'a Pool> {
        let is_renamed = |old: &Pool| {
            next.pools.iter().any(|pool| pool.renamed_from.as_ref() == Some(&old.state.name))
        };
        self.pools
            .iter()
            .filter(move |old| next.pool(&old.state.name).is_none() && !is_renamed(old))
    }

    /// Each table in use, with its pool.
    pub(crate) fn tables(&self, now: Time) -> impl Iterator<Item = (&Pool, &Arc<BindingTable>)> {
        self.pools.iter().flat_map(move |pool| pool.bindings.tables(now).map(move |it| (pool, it)))
    }

    /// Finds a pool whatever its name has become.
    pub(crate) fn pool_with_serial(&self, serial: u64) -> Option<&Pool> {
        self.pools.iter().find(|pool| pool.state.serial == serial)
    }

    pub(crate) fn pool(&self, name: &str) -> Option<&Pool> {
        self.pool_index(name).map(|index| &self.pools[index])
    }
}
