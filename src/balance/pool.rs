//! A pool as one snapshot sees it, and how it takes over from the one before.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::backend::{Backend, BackendState, Member, Transport};
use super::fleet::{self, Fleet};
use super::health::Status;
use super::live::{BackendId, Census, LiveKeys, Resizing, Rules};
use super::migration::Earlier;
use super::spread::Spread;
use super::stats::PoolCounters;
use crate::clock::{Time, unix_seconds};
use crate::config::{self, HostPort};
use crate::placement::{self, Diff, Placement};
use crate::telemetry::counters::PerWorker;

/// Bounds the memory of a pool whose names never repeat, and leaves most ids free.
const MAX_DEPARTED: usize = 20_000;

pub(crate) struct Pool {
    pub state: Arc<PoolState>,
    pub settings: Arc<config::Pool>,
    pub placement: Arc<Placement>,
    pub fingerprint: u64,
    /// In the order of the placement's backends.
    pub backends: Vec<Arc<Backend>>,
    pub live: Arc<LiveKeys>,
    /// Only with `sessions.store`.
    pub fleet: Option<Arc<Fleet>>,
    pub transport: Transport,
    /// When the placement last changed. Zero if it has not.
    pub changed_at: Time,
    pub rebalances: u64,
    pub last_rebalance: Option<Arc<Rebalance>>,
    pub(super) index_of: HashMap<BackendId, usize>,
    /// By name, and by former name, which the store and other replicas may still use.
    pub(super) id_of: HashMap<String, BackendId>,
    /// The table from before the digests changed, and since when. Keys cross over as they come back.
    pub(super) rekeyed: Option<(Arc<LiveKeys>, Time)>,
    pub(super) spread: Spread,
    pub(super) total_weight: u64,
    pub(super) earlier: Vec<Arc<Earlier>>,
    /// Removed backends that streams or live keys may still refer to.
    pub(super) departed: HashMap<BackendId, Departed>,
    next_id: u32,
}

/// What lasts as long as the pool's name does.
pub(crate) struct PoolState {
    pub name: String,
    pub counters: PerWorker<PoolCounters>,
}

#[derive(Clone)]
pub(super) struct Departed {
    state: Arc<BackendState>,
    pub address: Arc<HostPort>,
    forget_at: Time,
}

/// One change of placement.
pub(crate) struct Rebalance {
    pub unix_seconds: f64,
    /// `None` where there is no key space to measure.
    pub diff: Option<Diff>,
    pub ideal: f64,
}

impl Pool {
    /// Builds the pool without touching `previous`, which may yet stay in service. Health, counters,
    /// idle connections and live keys are carried over by name.
    pub(crate) fn new(
        name: &str,
        settings: Arc<config::Pool>,
        members: &[Member],
        transport: Transport,
        previous: Option<&Pool>,
        workers: usize,
        now: Time,
    ) -> Result<Self, placement::Error> {
        let algorithm = settings.placement.to_algorithm();
        // A placement needs a backend, but DNS may have none to give.
        let vacant = members.iter().all(|member| member.placed.weight() == 0);
        let nobody = vacant.then(|| placement::Backend::new("(none)"));
        let placed = || members.iter().map(|member| &member.placed).chain(&nobody);
        let unchanged = |old: &&Arc<Placement>| {
            *old.algorithm() == algorithm && old.backends().iter().eq(placed())
        };
        let placement = match previous.map(|old| &old.placement).filter(unchanged) {
            Some(placement) => placement.clone(),
            None => Arc::new(Placement::new(algorithm, placed().cloned())?),
        };
        let sessions = &settings.sessions;
        let (live, rekeyed) = Self::table(sessions, previous, now);
        let same_store = |old: &&Pool| {
            (&old.settings.sessions.store, &old.settings.sessions.secret)
                == (&sessions.store, &sessions.secret)
        };
        let fleet = match previous.filter(same_store) {
            Some(old) => old.fleet.clone(),
            None => sessions.store.as_ref().map(|_| Arc::new(Fleet::new(now))),
        };
        let fresh =
            || Arc::new(PoolState { name: name.to_owned(), counters: PerWorker::new(workers) });
        let mut pool = Self {
            state: previous.map_or_else(fresh, |old| old.state.clone()),
            settings,
            fingerprint: placement.fingerprint(),
            spread: Spread::new(placement.backends()),
            total_weight: placed().map(|backend| u64::from(backend.weight())).sum(),
            placement,
            backends: Vec::new(),
            live,
            fleet,
            rekeyed,
            id_of: HashMap::new(),
            transport,
            changed_at: previous.map_or(Time::ZERO, |old| old.changed_at),
            rebalances: previous.map_or(0, |old| old.rebalances),
            last_rebalance: previous.and_then(|old| old.last_rebalance.clone()),
            index_of: HashMap::new(),
            earlier: previous.map(|old| old.earlier.clone()).unwrap_or_default(),
            departed: HashMap::new(),
            next_id: previous.map_or(0, |old| old.next_id),
        };
        pool.enrol(members, previous, workers, now);
        if let Some(old) = previous.filter(|old| old.fingerprint != pool.fingerprint) {
            let diff = old.placement.diff(&pool.placement);
            let unmeasured =
                || placement::Tally::new(&old.placement, &pool.placement).into_diff().ideal();
            let ideal = diff.as_ref().map_or_else(unmeasured, Diff::ideal);
            pool.last_rebalance =
                Some(Arc::new(Rebalance { unix_seconds: unix_seconds(), diff, ideal }));
            pool.rebalances += 1;
        }
        Ok(pool)
    }

    /// The table of live keys, and the one that it replaces if their digests differ.
    fn table(
        sessions: &config::Sessions,
        previous: Option<&Pool>,
        now: Time,
    ) -> (Arc<LiveKeys>, Option<(Arc<LiveKeys>, Time)>) {
        let (capacity, shared) = (sessions.capacity.get() as usize, fleet::shared_secret(sessions));
        let Some(old) =
            previous.filter(|old| shared.is_none_or(|secret| old.live.is_keyed_by(&secret)))
        else {
            let secret = shared.unwrap_or_else(|| super::key::random().to_le_bytes());
            return (
                LiveKeys::new(capacity, &secret).into(),
                previous.map(|old| (old.live.clone(), now)),
            );
        };
        let rekeyed = old.rekeyed.clone().filter(|(_, since)| now < *since + *sessions.deadline);
        match old.live.capacity() == capacity {
            true => (old.live.clone(), rekeyed),
            false => (old.live.resized(capacity, old.rules(now)).into(), rekeyed),
        }
    }

    fn enrol(&mut self, members: &[Member], previous: Option<&Pool>, workers: usize, now: Time) {
        let mut present: HashMap<&str, &Arc<Backend>> =
            previous.iter().flat_map(|old| &old.backends).map(|b| (b.name(), b)).collect();
        let departed = || previous.iter().flat_map(|old| old.departed.values());
        let mut absent: HashMap<&str, &Departed> =
            departed().map(|d| (&*d.state.name, d)).collect();
        let taken: HashSet<BackendId> =
            present.values().map(|b| b.state.id).chain(departed().map(|d| d.state.id)).collect();

        let names: HashSet<&str> = members.iter().map(|member| member.placed.name()).collect();
        let unnamed = present.values().filter(|old| !names.contains(old.name()));
        let mut renamed: HashMap<&str, &Arc<Backend>> =
            unnamed.map(|&old| (old.address.authority(), old)).collect();

        for member in members {
            let name = member.placed.name();
            let state = match present.remove(name) {
                Some(old) if old.still_fits(member, &self.transport, &self.live) => {
                    self.backends.push(old.clone());
                    continue;
                }
                Some(old) => old.state.clone(),
                None if let Some(old) = renamed.remove(member.address.authority()) => {
                    present.remove(old.name());
                    old.state.renamed(name).into()
                }
                None => {
                    let state = absent.remove(name).map(|returned| returned.state.clone());
                    let state = state.unwrap_or_else(|| {
                        BackendState::new(name, self.free_id(&taken), workers).into()
                    });
                    let unproven = previous.is_some() && self.settings.health.active;
                    state.health.set(if unproven { Status::New } else { Status::Up }, now);
                    state
                }
            };
            self.backends.push(Arc::new(Backend::new(
                member,
                &self.transport,
                state,
                &self.state,
                &self.live,
            )));
        }
        self.index_of = self.backends.iter().map(|backend| backend.state.id).zip(0..).collect();

        self.id_of = previous.map(|old| old.id_of.clone()).unwrap_or_default();
        self.id_of.retain(|_, id| self.index_of.contains_key(id));
        self.id_of.extend(self.backends.iter().map(|b| (b.name().to_owned(), b.state.id)));

        let config::Pool { timeouts, sessions, migration, .. } = &*self.settings;
        let forget_at = now + *timeouts.removed + *sessions.idle + *migration.window;
        let leaving = present.into_values().map(|backend| Departed {
            state: backend.state.clone(),
            address: Arc::new(backend.address.clone()),
            forget_at,
        });
        let remembered = absent.into_values().filter(|departed| now < departed.forget_at).cloned();
        self.departed =
            leaving.chain(remembered).take(MAX_DEPARTED).map(|d| (d.state.id, d)).collect();
    }

    /// Ids go round slowly, so that no live key still names one when it is given out again.
    fn free_id(&mut self, taken: &HashSet<BackendId>) -> BackendId {
        loop {
            let id = BackendId(self.next_id);
            self.next_id = (self.next_id + 1) % BackendId::LIMIT;
            if !taken.contains(&id) {
                return id;
            }
        }
    }

    /// Starts the clocks of the change: call when nothing can refuse it any more, just before the
    /// pool goes into service.
    pub(crate) fn take_over(&mut self, previous: Option<&Pool>, now: Time) {
        let (sessions, probing) = (&self.settings.sessions, self.settings.health.active);
        for (backend, placed) in self.backends.iter().zip(self.placement.backends()) {
            let state = &backend.state;
            let was_drained = state.drained_since.get() != Time::NEVER;
            let drained_since =
                if placed.weight() > 0 { Time::NEVER } else { state.drained_since.get().min(now) };
            state.drained_since.set(drained_since);
            state.is_stoppable.fetch_and(was_drained && placed.weight() == 0, Relaxed);
            state.closes_at.set(if sessions.keep {
                drained_since + *sessions.deadline
            } else {
                Time::NEVER
            });
            let Some(old) = previous else { continue };
            if !old.index_of.contains_key(&state.id) || (was_drained && placed.weight() > 0) {
                state.health.restart_ramp(now);
            }
            if self.fleet.is_none() {
                state.joins_at.set(state.joins_at.get().min(now));
            } else if !old.index_of.contains_key(&state.id) {
                state.joins_at.set(now + *sessions.join_wait);
            }
            if old.settings.health.active && !probing {
                backend.mark(Status::Up, "probes were turned off", now);
            }
        }
        if let Some(old) = previous {
            old.give_way(Some(self), now);
            if old.fingerprint != self.fingerprint {
                self.changed_at = now;
                self.earlier.insert(0, Arc::new(Earlier::of(old, now)));
            }
        }
        self.forget_earlier(now);
    }

    /// Retires the backends that `next` does not carry on with.
    pub(crate) fn give_way(&self, next: Option<&Pool>, now: Time) {
        let removed = next.unwrap_or(self).settings.timeouts.removed;
        for backend in &self.backends {
            let successor =
                next.and_then(|next| Some(&next.backends[*next.index_of.get(&backend.state.id)?]));
            if successor.is_none() {
                backend.state.closes_at.set(now + *removed);
            }
            if successor.is_none_or(|successor| !Arc::ptr_eq(successor, backend)) {
                backend.retire();
            }
        }
    }

    /// If the capacity changed: call once this pool is in service.
    pub(crate) fn finish_resize(&self, previous: &Pool, now: Time) -> Option<Resizing> {
        let rekeyed =
            self.rekeyed.as_ref().is_some_and(|(old, _)| Arc::ptr_eq(old, &previous.live));
        let resized = !rekeyed && !Arc::ptr_eq(&self.live, &previous.live);
        resized.then(|| Resizing::begin(previous.live.clone(), self.live.clone(), self.rules(now)))
    }

    /// Whether drained backends have handed over, and so no longer stand in for newcomers.
    pub(crate) fn has_successor(&self, now: Time) -> bool {
        self.backends.iter().zip(self.placement.backends()).any(|(backend, placed)| {
            placed.weight() > 0
                && backend.health().status() != Status::New
                && backend.state.joins_at.get() <= now
        })
    }

    /// No backend takes keys, because DNS has given none.
    #[inline]
    pub(crate) fn is_vacant(&self) -> bool {
        self.backends.len() < self.placement.backends().len()
    }

    #[inline]
    pub(super) fn rules(&self, now: Time) -> Rules {
        let sessions = &self.settings.sessions;
        let protected_until = if sessions.keep { self.changed_at } else { Time::ZERO };
        Rules { now, idle: *sessions.idle, protected_until }
    }

    /// Reads the whole table of live keys, so it is not for traffic threads.
    pub(crate) fn census(&self, now: Time) -> Census {
        self.live.sweep(self.rules(now))
    }

    /// How far a backend's ramp has come, from 0 to 1.
    pub(crate) fn ramp_progress(&self, backend: &Backend, now: Time) -> f64 {
        let (since, slow_start) = (backend.ramp_start(), *self.settings.slow_start);
        if since == Time::ZERO || slow_start.is_zero() {
            return 1.0;
        }
        now.since(since).div_duration_f64(slow_start).min(1.0)
    }
}

impl Census {
    pub(crate) fn keys_on(&self, backend: &Backend) -> u64 {
        self.by_backend.get(&backend.state.id).copied().unwrap_or(0)
    }
}
