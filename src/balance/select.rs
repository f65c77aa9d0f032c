//! Selection: one walk along a key's order.
//!
//! A key's *home* is the first backend in its order that is up and whose ramp has reached it. It
//! goes there, unless it is kept elsewhere or that backend is over the load bound.

use std::sync::Arc;

use super::backend::Backend;
use super::fleet::News;
use super::health::Status;
use super::live::{Digest, Entry, Hold, HoldKind, Move, Standing};
use super::pool::Pool;
use super::seat::{Choice, Seat};
use super::stats::{MoveReason, Outcome};
use crate::clock::Time;
use crate::placement::{Key, Position};
use crate::telemetry::counters::WorkerId;

/// Below this many in flight a backend is never full, so light traffic never spills.
const LEAST_BOUND: u64 = 8;

/// The backend chosen for one request or connection. Dropping it counts the outcome.
pub(crate) struct Selection<'a> {
    pool: &'a Pool,
    worker: WorkerId,
    walk: Walk,
    choice: Choice,
    pub(super) tracked: Option<Tracked>,
    tried: Vec<usize>,
    /// A backend that is down and that this request may try, and since when.
    trial: Option<(usize, Time)>,
}

#[derive(Clone, Copy)]
struct Walk {
    position: Position,
    keyed: bool,
}

#[derive(Clone, Copy)]
pub(super) struct Tracked {
    digest: Digest,
    seat: Seat,
    pub entry: Entry,
}

/// A key, with its digest in one pool's table.
#[derive(Clone, Copy)]
pub(crate) struct Digested<'a> {
    pub(super) key: Key<'a>,
    pub(super) digest: Digest,
}

impl Pool {
    #[inline]
    pub(crate) fn digest<'a>(&self, key: Key<'a>) -> Digested<'a> {
        Digested { key, digest: self.live.digest(key.bytes()) }
    }

    /// Chooses a backend, and marks the key live there. `None` if the key's backend is down and
    /// failover is off, or there is no backend at all.
    #[inline]
    pub(crate) fn select(
        &self,
        key: Option<Digested<'_>>,
        worker: WorkerId,
        now: Time,
    ) -> Option<Selection<'_>> {
        let (key, digest) = key.map(|Digested { key, digest }| (key, digest)).unzip();
        let counters = self.state.counters.of(worker);
        let position = key.map(|key| self.placement.locate(key)).unwrap_or_else(|| {
            counters.keyless_turn.add(1);
            self.spread.position(counters.keyless_turn.get() + worker.0 as u64)
        });
        let walk = Walk { position, keyed: key.is_some() };

        let mut trial = None;
        let home = self.home(walk, digest, now, |backend| {
            trial = self.claim_trial(backend, digest, now).then_some((backend, now));
            trial.is_some()
        });

        let mut tracked = None;
        let mut choice = match digest {
            None => home?,
            Some(digest) => {
                let (home, rules) =
                    (home.or_else(|| self.refuge(digest, walk, now))?, self.rules(now));
                let earlier = || self.before_rekeying(key?, rules);
                let seat =
                    |known: Option<Entry>| self.seat(known.or_else(earlier), home, position, rules);
                let (entry, seat, stored) = self.live.update(digest, rules, seat);
                match stored {
                    true => tracked = Some(Tracked { digest, seat, entry }),
                    false => counters.untracked.add(1),
                }
                seat.choice
            }
        };
        if let Some(bound) = self.settings.load_bound {
            choice = self.spill(choice, walk, bound, now).unwrap_or(choice);
        }
        Some(Selection { pool: self, worker, walk, choice, tracked, tried: Vec::new(), trial })
    }

    /// Where a request with this key would go now. Changes nothing.
    pub(crate) fn foresee(&self, key: Key<'_>, now: Time) -> Option<&Backend> {
        let walk = Walk { position: self.placement.locate(key), keyed: true };
        let digest = self.live.digest(key.bytes());
        let home = self
            .home(walk, Some(digest), now, |_| false)
            .or_else(|| self.refuge(digest, walk, now))?;
        let known = self.live.get(digest).or_else(|| self.before_rekeying(key, self.rules(now)));
        let (_, seat) = self.seat(known, home, walk.position, self.rules(now));
        let spill =
            self.settings.load_bound.and_then(|bound| self.spill(seat.choice, walk, bound, now));
        Some(&self.backends[spill.unwrap_or(seat.choice).backend])
    }

    #[inline]
    fn order(&self, walk: Walk) -> impl Iterator<Item = usize> {
        let order = match walk.keyed {
            true => self.placement.order_at(walk.position),
            false => self.placement.order_by_lot(walk.position),
        };
        // A vacant pool's placement holds a backend that does not exist.
        order.filter(|&backend| backend < self.backends.len())
    }

    #[inline]
    fn home(
        &self,
        walk: Walk,
        digest: Option<Digest>,
        now: Time,
        mut may_try: impl FnMut(usize) -> bool,
    ) -> Option<Choice> {
        let mut outcome = Outcome::Owner;
        let (mut warming, mut awaited, mut down) = (None, None, None);
        for backend in self.order(walk) {
            let choice = Choice { backend, outcome };
            let passed_over = match self.backends[backend].health().status() {
                Status::Up if self.admits(backend, walk.position, now) => return Some(choice),
                Status::Up => {
                    let has_joined = self.backends[backend].state.joins_at.get() <= now;
                    (if has_joined { &mut warming } else { &mut awaited }).get_or_insert(choice);
                    Outcome::Ramp
                }
                // It has not taken its keys yet, so they do not stray by staying where they were.
                Status::New => Outcome::Failover,
                _ if may_try(backend) => return Some(choice),
                _ if walk.keyed && !self.settings.failover => return None,
                _ => {
                    down = down.or(Some(choice));
                    Outcome::Failover
                }
            };
            if outcome == Outcome::Owner {
                outcome = passed_over;
            }
        }
        let stand_in = || down.is_none().then(|| self.stand_in(walk, digest, now))?;
        // With nothing fit to serve, the key's order is tried anyway.
        let owner = || Some(Choice { backend: self.order(walk).next()?, outcome: Outcome::Owner });
        warming.or_else(stand_in).or(awaited).or(down).or_else(owner)
    }

    /// Until some backend has taken over from those that are drained, they carry on.
    #[cold]
    fn stand_in(&self, walk: Walk, digest: Option<Digest>, now: Time) -> Option<Choice> {
        let is_draining = |&index: &usize| {
            let backend = &self.backends[index];
            self.placement.backends()[index].weight() == 0
                && backend.health().is_up()
                && now < backend.state.closes_at.get()
        };
        let last = digest.and_then(|digest| self.index_of.get(&self.live.get(digest)?.backend));
        let by_lot = || {
            let draining: Vec<usize> = (0..self.backends.len()).filter(is_draining).collect();
            draining.get((walk.position.fraction() * draining.len() as f64) as usize).copied()
        };
        let backend = last.copied().filter(is_draining).or_else(by_lot)?;
        Some(Choice { backend, outcome: Outcome::Failover })
    }

    /// With failover off and the owner down, a key that is kept on a sound backend stays served.
    fn refuge(&self, digest: Digest, walk: Walk, now: Time) -> Option<Choice> {
        let owner = (!self.is_vacant())
            .then_some(Choice { backend: walk.position.owner, outcome: Outcome::Owner })?;
        let (_, seat) = self.seat(self.live.get(digest), owner, walk.position, self.rules(now));
        (seat.choice.outcome == Outcome::Kept).then_some(owner)
    }

    /// A key that would be kept elsewhere is no use as a trial, and must not be moved for one.
    fn claim_trial(&self, backend: usize, digest: Option<Digest>, now: Time) -> bool {
        let (backend, sessions) = (&self.backends[backend], &self.settings.sessions);
        let elsewhere =
            |entry: Entry| entry.is_live(self.rules(now)) && entry.backend != backend.state.id;
        let is_kept =
            sessions.keep && digest.and_then(|digest| self.live.get(digest)).is_some_and(elsewhere);
        !is_kept && backend.health().claim_trial(&self.settings, now)
    }

    pub(super) fn is_all_down(&self) -> bool {
        self.weight_up() == 0
    }

    fn weight_up(&self) -> u64 {
        let members = self.backends.iter().zip(self.placement.backends());
        members
            .filter(|(backend, _)| backend.health().is_up())
            .map(|(_, placed)| u64::from(placed.weight()))
            .sum()
    }

    /// Consistent hashing with bounded loads: if the chosen backend is full, the first in the key's
    /// order that is not.
    fn spill(&self, chosen: Choice, walk: Walk, bound: f64, now: Time) -> Option<Choice> {
        let weight = |backend: usize| f64::from(self.placement.backends()[backend].weight());
        let load = |backend: usize| self.backends[backend].state.in_flight();
        // A drained backend has no fair share, but spilling would break the sessions that it keeps.
        if load(chosen.backend) < LEAST_BOUND || weight(chosen.backend) == 0.0 {
            return None;
        }
        let in_flight = (self.state.counters.sum(|counters| &counters.in_flight) + 1) as f64;
        let is_full = |backend: usize, total_weight: u64| {
            let limit = (bound * in_flight * weight(backend) / total_weight as f64).ceil() as u64;
            load(backend) >= limit.max(LEAST_BOUND)
        };
        // The first test is the cheap one; the second gives those that are up the share of the rest.
        let weight_up = is_full(chosen.backend, self.total_weight).then(|| self.weight_up())?;
        let fit = |&backend: &usize| {
            self.backends[backend].health().is_up()
                && self.admits(backend, walk.position, now)
                && !is_full(backend, weight_up)
        };
        let backend = is_full(chosen.backend, weight_up).then(|| self.order(walk).find(fit))??;
        Some(Choice { backend, outcome: Outcome::Spill })
    }
}

impl<'a> Selection<'a> {
    pub(crate) fn backend(&self) -> &'a Arc<Backend> {
        &self.pool.backends[self.choice.backend]
    }

    pub(crate) fn outcome(&self) -> Outcome {
        if self.walk.keyed { self.choice.outcome } else { Outcome::NoKey }
    }

    pub(super) fn owner_name(&self) -> &'a str {
        self.pool.placement.backends()[self.walk.position.owner].name()
    }

    /// Whether the backend would hold one of this key's copies if all were up.
    pub(crate) fn is_among_first(&self, copies: usize, backend: &Arc<Backend>) -> bool {
        self.pool
            .order(self.walk)
            .take(copies)
            .any(|index| Arc::ptr_eq(&self.pool.backends[index], backend))
    }

    /// The backends that hold this key's copies: the first that are up or on trial, then the rest.
    pub(crate) fn replicas(&self, copies: usize) -> Vec<&'a Arc<Backend>> {
        let order = || self.pool.order(self.walk).map(|backend| &self.pool.backends[backend]);
        let is_fit = |backend: &&Arc<Backend>| {
            backend.health().is_up() || Arc::ptr_eq(backend, self.backend())
        };
        let mut replicas: Vec<_> = order().filter(is_fit).take(copies).collect();
        while replicas.len() < copies {
            let unused =
                |backend: &&Arc<Backend>| !replicas.iter().any(|used| Arc::ptr_eq(used, backend));
            let Some(backend) = order().find(unused) else { break };
            replicas.push(backend);
        }
        replicas
    }

    /// Moves on to the next backend in the order, if the pool's settings allow another try.
    pub(crate) fn retry(&mut self, now: Time) -> bool {
        let (pool, settings) = (self.pool, &self.pool.settings);
        if self.tried.len() >= settings.retries.into() || self.walk.keyed && !settings.failover {
            return false;
        }
        self.tried.push(self.choice.backend);
        let untried = || pool.order(self.walk).filter(|backend| !self.tried.contains(backend));
        let is_up = |&backend: &usize| pool.backends[backend].health().is_up();
        let admits = |&backend: &usize| pool.admits(backend, self.walk.position, now);
        let next = untried().filter(is_up).find(admits).or_else(|| untried().find(is_up));
        let Some(backend) = next.or_else(|| untried().next()) else { return false };
        self.choice = Choice { backend, outcome: Outcome::Failover };
        pool.state.counters.of(self.worker).retries.add(1);
        true
    }

    /// The chosen backend has served. After a retry, that may be where the key now lives.
    #[inline]
    pub(crate) fn served(&mut self, now: impl FnOnce() -> Time) {
        if let Some(&first) = self.tried.first() {
            self.reseat(first, now());
        }
    }

    fn reseat(&mut self, first: usize, now: Time) {
        let (pool, id) = (self.pool, self.backend().state.id);
        let Some(tracked) =
            self.tracked.as_mut().filter(|tracked| tracked.seat.choice.backend == first)
        else {
            return;
        };
        // Probes will tell whether the backend is really down. Until they do, it has the session.
        let (seat, settings) = (&mut tracked.seat, &pool.settings);
        let has_session = seat.before.is_some() && seat.reason.is_none();
        if settings.sessions.keep
            && settings.health.active
            && has_session
            && pool.backends[first].health().is_up()
        {
            return;
        }
        let left = seat.before.map(|before| before.backend).filter(|&before| before != id);
        let moved = left.map(|from| Move { from, at: now }).filter(|_| pool.remembers(now, now));
        let moved = moved.or(seat.before.and_then(|before| before.moved));
        let (_, arrived_first, _) = pool.live.update(tracked.digest, pool.rules(now), |known| {
            let known = known.unwrap_or(tracked.entry);
            (
                Entry { backend: id, standing: Standing::Displaced, moved, ..known },
                known.backend != id,
            )
        });
        seat.reason = left.filter(|_| arrived_first).map(|_| MoveReason::Failover);
        tracked.entry.backend = id;
    }

    /// Keeps the key live for as long as a stream is open.
    pub(crate) fn hold(&self, kind: HoldKind) -> Option<Hold> {
        let Tracked { digest, entry, .. } = self.tracked.as_ref()?;
        let is_news =
            kind == HoldKind::Tunnel && entry.tunnels == 0 && self.outcome() == Outcome::Kept;
        if let Some(fleet) = self.pool.fleet.as_ref().filter(|_| is_news) {
            fleet.tell(News { digest: *digest, backend: entry.backend, pinned: true });
        }
        self.pool.live.hold(*digest, kind)
    }
}

impl Drop for Selection<'_> {
    #[inline]
    fn drop(&mut self) {
        let counters = self.pool.state.counters.of(self.worker);
        counters.selections[self.outcome() as usize].add(1);
        if let Some((backend, since)) = self.trial {
            self.pool.backends[backend].health().end_trial(&self.pool.settings, since);
        }
        let Some(Tracked { digest, seat, entry }) = &self.tracked else { return };
        if let Some(reason) = seat.reason {
            counters.moves[reason as usize].add(1);
        }
        // A new key that was retried elsewhere is no longer where its claim said.
        let reseated = self.pool.backends[seat.choice.backend].state.id != entry.backend;
        if let Some(fleet) = self.pool.fleet.as_ref().filter(|_| seat.reason.is_some() || reseated)
        {
            fleet.tell(News { digest: *digest, backend: entry.backend, pinned: false });
        }
    }
}
