//! Walks along a key's order. Its *home* is the first backend there that is up and whose ramp has
//! reached it. Failover, slow start and bounded loads are all such walks.

use super::health::Status;
use super::pool::Pool;
use super::stats::Outcome;
use crate::clock::Time;
use crate::placement::Position;
use crate::telemetry::counters::WorkerId;

/// Below this many in flight a backend is never full, so light traffic never spills.
const LEAST_BOUND: u64 = 8;

/// An index into the pool's backends, and why it was chosen.
#[derive(Clone, Copy, Debug)]
pub(super) struct Choice {
    pub backend: usize,
    pub outcome: Outcome,
}

/// Where a request's order starts.
#[derive(Clone, Copy)]
pub(super) struct Walk {
    pub position: Position,
    pub is_keyed: bool,
}

impl Pool {
    #[inline]
    pub(super) fn order(&self, walk: Walk) -> impl Iterator<Item = usize> {
        let order = match walk.is_keyed {
            true => self.placement.order_at(walk.position),
            false => self.placement.order_by_lot(walk.position),
        };
        // If DNS has given no backend, the placement holds one that does not exist.
        order.filter(|&backend| backend < self.backends.len())
    }

    /// `last` is where the key was last served. `may_try` says whether this request is the trial of
    /// a backend that is down. `None` if failover is off and the owner is down, or there is no backend.
    #[inline]
    pub(super) fn home(
        &self,
        walk: Walk,
        last: Option<usize>,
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
                _ if walk.is_keyed && !self.settings.failover => return None,
                _ if walk.is_keyed && self.fails_open(backend, now) => return Some(choice),
                _ => {
                    down = down.or(Some(choice));
                    Outcome::Failover
                }
            };
            if outcome == Outcome::Owner {
                outcome = passed_over;
            }
        }
        let stand_in = || {
            let backend = last.filter(|&last| self.can_stand_in(last, now));
            let backend = backend.or_else(|| self.stand_in(walk, &[], now))?;
            Some(Choice { backend, outcome: Outcome::Failover })
        };
        // With nothing fit to serve, the key's order is tried anyway.
        let owner = || Some(Choice { backend: self.order(walk).next()?, outcome: Outcome::Owner });
        warming.or_else(stand_in).or(awaited).or(down).or_else(owner)
    }

    /// Whether a backend that counts as down is tried all the same, because all went down together.
    pub(super) fn fails_open(&self, backend: usize, now: Time) -> bool {
        self.settings.failover && self.state.fail_open.covers(self.backends[backend].health(), now)
    }

    /// Whether it takes new keys.
    pub(super) fn is_in_service(&self, backend: usize, now: Time) -> bool {
        let state = &self.backends[backend].state;
        self.weight(backend) > 0 && state.health.is_up() && state.joins_at.get() <= now
    }

    /// A draining backend that carries on while none of the others can serve.
    #[cold]
    pub(super) fn stand_in(&self, walk: Walk, tried: &[usize], now: Time) -> Option<usize> {
        let is_fit =
            |&backend: &usize| self.can_stand_in(backend, now) && !tried.contains(&backend);
        let fit: Vec<usize> = (0..self.backends.len()).filter(is_fit).collect();
        fit.get((walk.position.fraction() * fit.len() as f64) as usize).copied()
    }

    fn can_stand_in(&self, backend: usize, now: Time) -> bool {
        let state = &self.backends[backend].state;
        state.is_draining() && state.health.is_up() && now < state.closes_at.get()
    }

    #[inline]
    pub(super) fn admits(&self, backend: usize, position: Position, now: Time) -> bool {
        match self.settings.slow_start.is_zero() {
            true => self.backends[backend].state.joins_at.get() <= now,
            false => self.admits_at(backend, position) <= now,
        }
    }

    /// When a backend's ramp reaches this key. Each key has a fixed place in line, so it moves once.
    #[inline]
    pub(super) fn admits_at(&self, backend: usize, position: Position) -> Time {
        let (since, slow_start) = (self.backends[backend].ramp_start(), self.settings.slow_start);
        if since == Time::ZERO || slow_start.is_zero() {
            return since;
        }
        since + slow_start.mul_f64(position.fraction())
    }

    /// Consistent hashing with bounded loads: if the chosen backend is full, the first in the key's
    /// order that is not.
    #[inline]
    pub(super) fn spill(
        &self,
        chosen: Choice,
        walk: Walk,
        asker: (WorkerId, Time),
    ) -> Option<Choice> {
        let bound = self.settings.load_bound?;
        let load = |backend: usize| {
            self.backends[backend]
                .state
                .counters
                .recent_sum(asker, |it| (&it.in_flight, &it.in_flight_elsewhere))
        };
        // Only its own backend can serve an issued or assigned session, and a draining one has no fair share.
        let must_stay =
            matches!(chosen.outcome, Outcome::Learned | Outcome::Pinned | Outcome::Assigned);
        if must_stay || self.weight(chosen.backend) == 0 || load(chosen.backend) < LEAST_BOUND {
            return None;
        }
        let in_flight =
            (self.state.counters.recent_sum(asker, |it| (&it.in_flight, &it.in_flight_elsewhere))
                + 1) as f64;
        let is_full = |backend: usize, total_weight: u64| {
            let limit = bound * in_flight * f64::from(self.weight(backend)) / total_weight as f64;
            load(backend) >= (limit.ceil() as u64).max(LEAST_BOUND)
        };
        // The first test is the cheap one; the second gives those that are up the share of the rest.
        let weight_up = is_full(chosen.backend, self.total_weight).then(|| self.weight_up())?;
        let is_fit = |&backend: &usize| {
            self.backends[backend].health().is_up()
                && self.admits(backend, walk.position, asker.1)
                && !is_full(backend, weight_up)
        };
        let backend =
            is_full(chosen.backend, weight_up).then(|| self.order(walk).find(is_fit))??;
        Some(Choice { backend, outcome: Outcome::Spill })
    }

    fn weight_up(&self) -> u64 {
        let up =
            (0..self.backends.len()).filter(|&backend| self.backends[backend].health().is_up());
        up.map(|backend| u64::from(self.weight(backend))).sum()
    }
}
