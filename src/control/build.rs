//! Builds the next snapshot beside the one in service, which it does not touch.

use std::collections::HashSet;
use std::sync::Arc;

use super::Error;
use crate::balance::{Member, Pool, PoolSpec, RestoredPool, Transport};
use crate::clock::{Time, WallClock};
use crate::config::{self, BackendAddress, BackendTls, Config};
use crate::proxy::{Listener, ListenerState, Snapshot};
use crate::tls::{Acceptor, Connector};

pub(super) struct Blueprint {
    pub config: Arc<Config>,
    /// For each pool of the config.
    pub members: Vec<Vec<Member>>,
    /// For each listener of the config.
    pub states: Vec<Arc<ListenerState>>,
    pub workers: usize,
    /// At start: the pools as the process before had them.
    pub restored: Vec<Arc<RestoredPool>>,
}

/// Loads every file that the config names, as `run` would.
pub(crate) fn check_files(config: &Config) -> Result<(), Error> {
    config.listeners.iter().try_for_each(|settings| acceptor(settings, None).map(drop))?;
    config.pools.values().try_for_each(|settings| transport(settings, None).map(drop))
}

pub(super) fn snapshot(blueprint: &Blueprint, previous: &Snapshot) -> Result<Snapshot, Error> {
    let Blueprint { config, members, states, workers, restored } = blueprint;
    let mut next = Snapshot { access_log: config.log.access, ..Snapshot::default() };
    let mut unclaimed: Vec<&Pool> =
        previous.pools.iter().filter(|old| !config.pools.contains_key(&old.state.name)).collect();
    let mut unclaimed_saved: Vec<&Arc<RestoredPool>> =
        restored.iter().filter(|old| !config.pools.contains_key(&old.saved.name)).collect();
    for ((name, settings), members) in config.pools.iter().zip(members) {
        let old = previous.pool(name).or_else(|| {
            take_renamed(&mut unclaimed, members, |old| {
                old.backends.iter().map(|backend| backend.address.clone()).collect()
            })
        });
        let restored = restored.iter().find(|old| old.saved.name == *name).or_else(|| {
            take_renamed(&mut unclaimed_saved, members, |old| {
                old.saved.addresses().filter_map(|address| address.parse().ok()).collect()
            })
        });
        let (transport, clock) = (transport(settings, old)?, WallClock::read());
        let spec = PoolSpec {
            name,
            settings: settings.clone(),
            members,
            transport,
            workers: *workers,
            clock,
            restored: restored.cloned(),
        };
        let pool = Pool::new(spec, old, Time::now());
        next.pools.push(pool.map_err(|error| Error::Placement(name.clone(), error))?);
    }
    for (settings, state) in config.listeners.iter().zip(states) {
        let tls = acceptor(settings, previous.listener(state))?;
        next.listeners.push(listener(&next, state, settings, tls, config.default_pool(settings)));
    }
    // A removed listener's clients may still be in the middle of sending a request.
    for old in &previous.listeners {
        if next.listener(&old.state).is_none()
            && (!old.state.is_draining() || old.state.active() > 0)
        {
            let default_pool = old.default_pool.map(|pool| &*previous.pools[pool].state.name);
            next.listeners.push(listener(
                &next,
                &old.state,
                &old.settings,
                old.tls.clone(),
                default_pool,
            ));
        }
    }
    Ok(next)
}

/// A pool that goes while one with its backends comes has been renamed, and keeps its sessions.
fn take_renamed<'a, P>(
    unclaimed: &mut Vec<&'a P>,
    members: &[Member],
    addresses_of: fn(&P) -> Vec<BackendAddress>,
) -> Option<&'a P> {
    let addresses: HashSet<&str> =
        members.iter().map(|member| member.address.authority()).collect();
    let in_common =
        |old: &P| addresses_of(old).iter().filter(|it| addresses.contains(it.authority())).count();
    // Among equals the first is taken, so that pools which are renamed together pair up in order.
    let (best, count) = unclaimed
        .iter()
        .map(|old| in_common(old))
        .enumerate()
        .rev()
        .max_by_key(|&(_, count)| count)?;
    (count > 0).then(|| unclaimed.remove(best))
}

fn listener(
    snapshot: &Snapshot,
    state: &Arc<ListenerState>,
    settings: &Arc<config::Listener>,
    tls: Option<Arc<Acceptor>>,
    default_pool: Option<&str>,
) -> Listener {
    Listener {
        state: state.clone(),
        settings: settings.clone(),
        tls,
        route_pools: settings.routes.iter().map(|route| snapshot.pool_index(&route.pool)).collect(),
        default_pool: default_pool.and_then(|pool| snapshot.pool_index(pool)),
    }
}

fn acceptor(
    settings: &Arc<config::Listener>,
    old: Option<&Listener>,
) -> Result<Option<Arc<Acceptor>>, Error> {
    match old.and_then(|old| old.tls.as_ref()).filter(|tls| tls.fits(settings)) {
        Some(tls) => Ok(Some(tls.clone())),
        None if settings.tls.is_none() => Ok(None),
        None => Ok(Some(Arc::new(Acceptor::load(settings)?))),
    }
}

fn transport(settings: &config::Pool, old: Option<&Pool>) -> Result<Transport, Error> {
    let old = old.map(|old| old.transport.clone()).unwrap_or_default();
    let load = |tls: &Option<BackendTls>, old: Option<Arc<Connector>>| {
        tls.as_ref().map(|tls| Connector::load(tls, old.as_ref())).transpose()
    };
    let tls = load(&settings.backend_tls, old.tls)?;
    let probe_tls = match settings.probe_tls() {
        same if same == settings.backend_tls => tls.clone(),
        own => load(&own, old.probe_tls)?,
    };
    Ok(Transport { protocol: settings.backend_protocol, tls, probe_tls })
}
