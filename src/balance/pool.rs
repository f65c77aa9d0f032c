//! A pool as one snapshot sees it, and how it takes over from the one before.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::backend::{Backend, Member, Readiness, Surroundings, Transport};
use super::bindings::Bindings;
use super::history::{FormerPlacement, Rebalance};
use super::membership::{Membership, Terms};
use super::pool_state::PoolState;
use super::saved::RestoredPool;
use super::spread::Spread;
use super::table::{BackendId, Lifetimes};
use crate::clock::{Time, WallClock};
use crate::config::{self, KeySource};
use crate::placement::{self, Placement};

/// Each costs a lookup per request and up to a placement's memory.
const MAX_FORMER_PLACEMENTS: usize = 8;

/// Never changed once it is in service. What changes with traffic is behind its `Arc`s, and is
/// shared with the snapshots before and after.
pub(crate) struct Pool {
    pub state: Arc<PoolState>,
    pub settings: Arc<config::Pool>,
    pub placement: Arc<Placement>,
    pub fingerprint: u64,
    /// In the order of the placement's backends.
    pub backends: Vec<Arc<Backend>>,
    pub bindings: Bindings,
    pub transport: Transport,
    /// The name of the pool that this one takes over from, if that was another.
    pub renamed_from: Option<String>,
    /// Whether some key source learns ids from responses.
    pub learns: bool,
    /// Whether some key source has `learn_after`.
    pub learns_from_bodies: bool,
    pub reads_json: bool,
    /// When the placement last changed. Zero if it has not.
    pub changed_at: Time,
    pub rebalances: u64,
    pub last_rebalance: Option<Arc<Rebalance>>,
    /// The longest that a silent key is remembered.
    remember: Duration,
    pub(super) membership: Membership,
    pub(super) spread: Spread,
    pub(super) total_weight: u64,
    /// Newest first.
    pub(super) former_placements: Vec<Arc<FormerPlacement>>,
    /// In the order of the backends.
    readiness: Vec<Option<Readiness>>,
    /// What it carries on from, until it has taken over.
    restored: Option<Arc<RestoredPool>>,
}

/// What a pool is built from.
pub(crate) struct PoolSpec<'a> {
    pub name: &'a str,
    pub settings: Arc<config::Pool>,
    pub members: &'a [Member],
    pub transport: Transport,
    pub workers: usize,
    pub clock: WallClock,
    /// At start: the pool as the process before had it.
    pub restored: Option<Arc<RestoredPool>>,
}

impl Pool {
    /// Builds the pool without touching `previous`, which may yet stay in service. Health, counters,
    /// idle connections and bindings are carried over.
    pub(crate) fn new(
        spec: PoolSpec<'_>,
        previous: Option<&Pool>,
        now: Time,
    ) -> Result<Self, placement::Error> {
        let PoolSpec { name, settings, members, transport, workers, clock, restored } = spec;
        let placement = place(&settings, members, previous)?;
        let state = match previous.map(|old| &old.state) {
            Some(old) if old.name == name => old.clone(),
            Some(old) => Arc::new(old.renamed(name, workers)),
            None => {
                let fresh = PoolState::new(name, workers, clock, now);
                Arc::new(match &restored {
                    Some(restored) => fresh.continuing(restored, now),
                    None => fresh,
                })
            }
        };
        let saved =
            restored.as_ref().and_then(|it| Bindings::restored(it, &settings.sessions, clock));
        let bindings_before = previous.map(|old| &old.bindings).or(saved.as_ref());
        let bindings = Bindings::new(name, &settings.sessions, bindings_before, now);

        let needs_probe = probe_rule(members, previous.is_some(), restored.clone());
        let needs_probe = |member: &Member| {
            settings.health.active && member.readiness.is_none() && needs_probe(member)
        };
        let terms = Terms {
            surroundings: Surroundings {
                pool: &state,
                table: &bindings.table,
                transport: &transport,
            },
            workers,
            needs_probe: &needs_probe,
            now,
            forget_at: now
                + *settings.timeouts.removed
                + settings.remember()
                + *settings.migration.window,
        };
        let (backends, membership) = match (previous, &restored) {
            (Some(old), _) => old.membership.next(&old.backends, members, &terms),
            (None, Some(restored)) => {
                Membership::restored(&restored.saved, members, &terms).next(&[], members, &terms)
            }
            (None, None) => Membership::default().next(&[], members, &terms),
        };

        let fingerprint = placement.fingerprint();
        let rebalance = previous.filter(|old| old.fingerprint != fingerprint).map(|old| {
            let unix_seconds = clock.unix_millis(now) as f64 / 1000.0;
            Arc::new(Rebalance::between(&old.placement, &placement, unix_seconds))
        });
        Ok(Self {
            renamed_from: previous.map(|old| old.state.name.clone()).filter(|old| old != name),
            learns: settings.learns(),
            learns_from_bodies: settings.key.iter().any(|source| source.learn_after().is_some()),
            reads_json: settings.key.iter().any(|source| matches!(source, KeySource::Json(_))),
            remember: settings.remember(),
            changed_at: previous.map_or(Time::ZERO, |old| old.changed_at),
            rebalances: previous.map_or(0, |old| old.rebalances) + u64::from(rebalance.is_some()),
            last_rebalance: rebalance.or_else(|| previous?.last_rebalance.clone()),
            spread: Spread::new(placement.backends()),
            total_weight: placement
                .backends()
                .iter()
                .map(|placed| u64::from(placed.weight()))
                .sum(),
            former_placements: previous
                .map(|old| old.former_placements.clone())
                .unwrap_or_default(),
            state,
            settings,
            placement,
            fingerprint,
            backends,
            bindings,
            transport,
            membership,
            readiness: members.iter().map(|member| member.readiness).collect(),
            restored,
        })
    }

    /// Starts the clocks of the change: call when nothing can refuse it any more, just before the
    /// pool goes into service.
    pub(crate) fn take_over(&mut self, previous: Option<&Pool>, now: Time) {
        for index in 0..self.backends.len() {
            self.start_clocks(index, previous, now);
        }
        if let Some(restored) = self.restored.take() {
            self.resume(&restored, now);
        }
        self.apply_readiness(&self.readiness, previous, now);
        for state in self.backends.iter().map(|backend| &backend.state) {
            state.closes_at.set(match self.settings.holds_sessions() {
                true => state.draining_since.get() + *self.settings.sessions.deadline,
                false => Time::NEVER,
            });
        }
        self.suspend_deadlines(now);
        let health = self.backends.iter().map(|backend| backend.state.health.clone());
        self.state.fail_open.set_members(health.collect(), &self.settings, now);
        if let Some(old) = previous {
            old.give_way(Some(self), now);
            self.remember_placement(old, now);
            // Another replica may since have bound a key that had expired here.
            let (was, is) = (old.lifetimes(now), self.lifetimes(now));
            if self.bindings.link().is_some() && (is.idle > was.idle || is.remember > was.remember)
            {
                old.bindings.tables(now).for_each(|table| table.forget_expired(was));
            }
        }
        self.bindings.take_over(&self.settings.sessions, self.lifetimes(now));
    }

    fn start_clocks(&self, index: usize, previous: Option<&Pool>, now: Time) {
        let (backend, weight, sessions) =
            (&self.backends[index], self.weight(index), &self.settings.sessions);
        let state = &backend.state;
        let old_weight =
            previous.and_then(|old| Some(old.weight(old.membership.index_of(state.id)?)));
        let is_same_algorithm =
            previous.is_some_and(|old| old.placement.algorithm() == self.placement.algorithm());
        if old_weight != Some(weight) || !is_same_algorithm {
            state.placed_at.set(now);
        }
        if weight > 0 {
            state.draining_since.set(Time::NEVER);
        } else if old_weight != Some(0) {
            state.draining_since.set(now);
            state.was_draining_at_start.store(previous.is_none(), Relaxed);
            state.busy_at.advance(now);
        }

        let Some(old) = previous else { return };
        if old_weight.is_none_or(|old_weight| old_weight == 0 && weight > 0) {
            state.health.restart_ramp(now);
        }
        if self.bindings.link().is_none() {
            let skew = self.readiness[index].map_or(Duration::ZERO, |it| it.skew);
            state.joins_at.set(state.joins_at.get().min(now + skew));
        } else if old_weight.is_none() {
            state.joins_at.set(now + *sessions.join_wait);
        }
        if old.settings.health.active && !self.settings.health.active {
            backend.mark_up("probes were turned off", &self.settings, now);
        }
    }

    fn remember_placement(&mut self, old: &Pool, now: Time) {
        if old.fingerprint != self.fingerprint {
            self.changed_at = now;
            let addresses = old.backends.iter().map(|backend| backend.address.clone()).collect();
            let former =
                FormerPlacement { placement: old.placement.clone(), addresses, replaced_at: now };
            self.former_placements.insert(0, Arc::new(former));
        }
        let recent = self.recent_placements(now).count();
        self.former_placements.truncate(recent.min(MAX_FORMER_PLACEMENTS));
    }

    /// The former placements that a key can have left within the migration window.
    pub(super) fn recent_placements(
        &self,
        now: Time,
    ) -> impl Iterator<Item = &Arc<FormerPlacement>> {
        self.former_placements.iter().take_while(move |former| {
            self.is_migrating(former.replaced_at + *self.settings.slow_start, now)
        })
    }

    /// Whether a move at this time is still within the migration window.
    #[inline]
    pub(super) fn is_migrating(&self, moved_at: Time, now: Time) -> bool {
        let migration = &self.settings.migration;
        migration.header.is_some() && now < moved_at + *migration.window
    }

    /// Retires the backends that `next` does not carry on with.
    pub(crate) fn give_way(&self, next: Option<&Pool>, now: Time) {
        let removed = next.unwrap_or(self).settings.timeouts.removed;
        for backend in &self.backends {
            let successor = next.and_then(|next| next.backend(backend.state.id));
            if successor.is_none() {
                backend.state.closes_at.set(now + *removed);
            }
            if successor.is_none_or(|successor| !Arc::ptr_eq(successor, backend)) {
                backend.retire();
            }
        }
    }

    pub(crate) fn backend(&self, id: BackendId) -> Option<&Arc<Backend>> {
        self.membership.index_of(id).map(|index| &self.backends[index])
    }

    #[inline]
    pub(super) fn weight(&self, backend: usize) -> u32 {
        self.placement.backends()[backend].weight()
    }

    #[inline]
    pub(crate) fn lifetimes(&self, now: Time) -> Lifetimes {
        let sessions = &self.settings.sessions;
        Lifetimes {
            now,
            idle: *sessions.idle,
            remember: self.remember,
            protected_until: if sessions.keep { self.changed_at } else { Time::ZERO },
        }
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

/// Whether a member that is new to this process must pass a probe before it takes keys.
///
/// At start a backend is trusted, unless it has been added since the last run. Nor is it in the
/// middle of a roll, where the draining ones must carry on until a new one is known to work.
fn probe_rule(
    members: &[Member],
    is_running: bool,
    restored: Option<Arc<RestoredPool>>,
) -> impl Fn(&Member) -> bool + use<> {
    let is_rolling = members.iter().any(|member| member.placed.weight() == 0);
    let is_upgrade = restored.as_ref().is_some_and(|restored| restored.is_upgrade);
    let probed = restored.map(|restored| restored.probed_addresses());
    move |member| {
        let is_newcomer =
            probed.as_ref().is_some_and(|it| !it.contains(member.address.as_written()));
        is_running || is_newcomer || is_rolling && !is_upgrade && member.placed.weight() > 0
    }
}

/// Reuses the previous placement if it is the same, since building one takes a while.
fn place(
    settings: &config::Pool,
    members: &[Member],
    previous: Option<&Pool>,
) -> Result<Arc<Placement>, placement::Error> {
    let algorithm = settings.placement.to_algorithm();
    // A placement needs a backend with weight, but DNS may have none to give.
    let is_vacant = members.iter().all(|member| member.placed.weight() == 0);
    let nobody = is_vacant.then(|| placement::Backend::new("(none)"));
    let placed = || members.iter().map(|member| &member.placed).chain(&nobody);
    let is_same =
        |old: &&Arc<Placement>| *old.algorithm() == algorithm && old.backends().iter().eq(placed());
    match previous.map(|old| &old.placement).filter(is_same) {
        Some(placement) => Ok(placement.clone()),
        None => Ok(Arc::new(Placement::new(algorithm, placed().cloned())?)),
    }
}
