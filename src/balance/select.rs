//! Selection: chooses a request's backend, and keeps the key's binding true as the request goes on.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use tokio::sync::oneshot;

use super::backend::Backend;
use super::bindings::Digests;
use super::decision::{Decision, Pin, Question};
use super::home::{Choice, Walk};
use super::key::Found;
use super::link::Purpose;
use super::pool::Pool;
use super::stats::{MoveReason, Outcome};
use super::table::{BackendId, Binding, Digest, Hold, HoldKind, Kind, Standing, Update};
use crate::clock::Time;
use crate::placement::{Key, Position};
use crate::telemetry::counters::WorkerId;

/// What a backend is selected for.
pub(crate) enum Request<'a> {
    Keyed(KeyedRequest<'a>),
    /// It goes to this backend if that takes new keys, or else to the one whose turn it is.
    Keyless(Option<BackendId>),
}

impl Request<'_> {
    /// Has a new key go to this backend if it is placed by load, and that takes new keys.
    #[inline]
    pub(crate) fn preferring(mut self, backend: Option<BackendId>) -> Self {
        if let Self::Keyed(request) = &mut self {
            request.preferred = backend;
        }
        self
    }

    pub(super) fn digest(&self) -> Option<Digest> {
        if let Self::Keyed(request) = self { Some(request.digests.current) } else { None }
    }
}

pub(crate) struct KeyedRequest<'a> {
    key: Key<'a>,
    digests: Digests,
    pin: Pin,
    preferred: Option<BackendId>,
    was_looked_up: bool,
}

/// The backend chosen for one request or connection. Dropping it counts the outcome.
pub(crate) struct Selection<'a> {
    pool: &'a Pool,
    worker: WorkerId,
    walk: Walk,
    choice: Choice,
    key: Option<SelectedKey>,
    tried: Vec<usize>,
    /// A backend that is down and that this request may try, and since when.
    trial: Option<(usize, Time)>,
    /// The backend on which a request with no key counts as a key to come.
    awaits_id: Option<u32>,
}

struct SelectedKey {
    digests: Digests,
    decision: Decision,
    /// [`Binding::seen`] before this request, if the key was live on this replica.
    seen_before: Option<Time>,
    /// A request that spills does not move its key.
    has_spilled: bool,
}

impl Pool {
    #[inline]
    pub(crate) fn request<'a>(&self, found: &'a Found<'_>) -> Request<'a> {
        let pin = match found {
            Found::Issued(cookie)
                if cookie.settings.pin && (cookie.is_new || cookie.tag.is_some()) =>
            {
                cookie.tag.and_then(|tag| self.membership.tagged(tag)).map_or(Pin::Pending, Pin::To)
            }
            _ => Pin::Off,
        };
        let key = found.key();
        Request::Keyed(KeyedRequest {
            key,
            digests: self.bindings.digests(key.bytes()),
            pin,
            preferred: None,
            was_looked_up: false,
        })
    }

    /// If the key is new to this replica and the store is up: its claims. Wait for each before
    /// taking the next, since each proposes what the one before has found.
    #[inline]
    pub(crate) fn claims<'a>(
        &'a self,
        request: &'a mut Request<'_>,
        now: Time,
    ) -> Option<impl Iterator<Item = oneshot::Receiver<()>>> {
        let Request::Keyed(request) = request else { return None };
        self.bindings.link().filter(|link| link.is_up() && request.pin == Pin::Off)?;
        let (at, digests) = (self.lifetimes(now), &request.digests);
        let is_bound = move |known: &Binding| known.is_remembered(at) && known.kind != Kind::Pinned;
        // Another replica may have moved it while this one was stopped, or its backend was removed.
        let known = self.bindings.table.get(digests.current);
        let known = known.filter(|known| known.seen > self.state.restored_until);
        if known.is_some_and(|known| is_bound(&known) && self.backend(known.backend).is_some()) {
            return None;
        }
        request.was_looked_up = true;
        let request = &*request;
        let copies = move |purpose| {
            self.bindings.stored_copies(&request.digests, now).map(move |copy| (copy, purpose))
        };
        // Under former names and secrets, nothing may be proposed until all of them have been read.
        let has_several = copies(Purpose::Lookup).nth(1).is_some();
        let lookups = copies(Purpose::Lookup).filter(move |_| has_several);
        Some(lookups.chain(copies(Purpose::Proposal)).filter_map(move |((link, copy), purpose)| {
            // Brings in what the claims under former secrets have found.
            self.bindings.update(&request.digests, at, |_| None);
            let question = self.question(request, self.bindings.get(&request.digests, at), now);
            let mut proposal = self.decide(question, &mut |_| false)?.binding;
            proposal.is_first |= !question.known.as_ref().is_some_and(is_bound);
            link.claim(copy, proposal, purpose)
        }))
    }

    #[inline]
    fn question(&self, request: &KeyedRequest<'_>, known: Option<Binding>, now: Time) -> Question {
        let walk = Walk { position: self.placement.locate(request.key), is_keyed: true };
        Question {
            walk,
            pin: request.pin,
            known,
            is_return: !request.was_looked_up,
            may_assign: self.settings.assigns(),
            preferred: request.preferred,
            at: self.lifetimes(now),
        }
    }

    /// Chooses a backend, and marks the key live. `None` if the key's backend is down and failover
    /// is off, or there is no backend at all.
    #[inline]
    pub(crate) fn select(
        &self,
        request: Request<'_>,
        worker: WorkerId,
        now: Time,
    ) -> Option<Selection<'_>> {
        let mut trial = None;
        let mut may_try = |backend: usize| {
            if trial.is_none() && self.backends[backend].health().claim_trial(&self.settings, now) {
                trial = Some((backend, now));
            }
            trial == Some((backend, now))
        };
        let mut awaits_id = None;
        let (walk, choice, mut key) = match request {
            Request::Keyed(request) => {
                let (walk, key) = self.bind(request, worker, now, &mut may_try)?;
                (walk, key.decision.choice?, Some(key))
            }
            Request::Keyless(preferred) => {
                let walk =
                    Walk { position: self.next_turn(preferred, worker, now), is_keyed: false };
                let mut choice = self.home(walk, None, now, may_try)?;
                if self.settings.assigns() {
                    choice.backend = self.assign(walk, choice, preferred, now);
                    awaits_id = Some(choice.backend as u32);
                }
                (walk, choice, None)
            }
        };
        let spill = self.spill(choice, walk, (worker, now));
        key.iter_mut().for_each(|key| key.has_spilled = spill.is_some());
        let choice = spill.unwrap_or(choice);
        self.backends[choice.backend].state.note_selected(now);
        Some(Selection {
            pool: self,
            worker,
            walk,
            choice,
            key,
            tried: Vec::new(),
            trial,
            awaits_id,
        })
    }

    #[inline]
    fn bind(
        &self,
        request: KeyedRequest<'_>,
        worker: WorkerId,
        now: Time,
        may_try: &mut impl FnMut(usize) -> bool,
    ) -> Option<(Walk, SelectedKey)> {
        let (mut question, mut decision) = (self.question(&request, None, now), None);
        let update = self.bindings.update(&request.digests, question.at, |known| {
            question.known = known;
            decision = self.decide(question, may_try);
            decision.map(|decision| decision.binding)
        });
        let (counters, mut decision) = (self.state.counters.of(worker), decision?);
        counters.count_update(update);
        if update == Update::NoRoom {
            if question.may_assign {
                self.state.overflows_until.advance(now + question.at.idle);
                decision = self.decide(Question { may_assign: false, ..question }, may_try)?;
            }
            // No count will find this key, so its backend must stay busy for as long as it is live.
            self.backends[decision.bound].state.note_selected(now + question.at.idle);
        }
        if let Some(reason) = decision.moved {
            counters.moves[reason as usize].add(1);
            self.log_move(request.digests.current, reason, decision.binding.backend);
        }
        let Question { walk, known, is_return, at, .. } = question;
        if known.is_none_or(|known| known.version != decision.binding.version) {
            self.note_change(&request.digests, decision.binding, now);
        }
        let seen_before =
            known.filter(|known| is_return && known.is_live(at)).map(|known| known.seen);
        Some((
            walk,
            SelectedKey { digests: request.digests, decision, seen_before, has_spilled: false },
        ))
    }

    #[cold]
    pub(super) fn log_move(&self, key: Digest, reason: MoveReason, to: BackendId) {
        let (pool, backend) = (&*self.state.name, self.name_of(to));
        tracing::debug!(pool, backend, user = key.short(), reason = reason.label(), "moved a key");
    }

    /// `None` if the backend has been removed.
    pub(super) fn name_of(&self, backend: BackendId) -> Option<&str> {
        self.backend(backend).map(|backend| backend.name())
    }

    fn note_change(&self, key: &Digests, binding: Binding, now: Time) {
        if binding.kind != Kind::Pinned {
            self.bindings.note_change(key, now);
        }
    }

    fn next_turn(&self, preferred: Option<BackendId>, worker: WorkerId, now: Time) -> Position {
        let turn = &self.state.counters.of(worker).keyless_turn;
        let preferred = preferred.and_then(|id| self.membership.index_of(id));
        if let Some(owner) = preferred.filter(|&backend| self.is_in_service(backend, now)) {
            return Position { point: turn.get(), owner };
        }
        turn.add(1);
        self.spread.position(turn.get() + worker.0 as u64)
    }

    /// What would be asked for this key now, if none were placed by load. It does not ask the store.
    pub(super) fn question_about(&self, found: &Found<'_>, now: Time) -> Option<Question> {
        let Request::Keyed(request) = self.request(found) else { return None };
        let known = self.bindings.get(&request.digests, self.lifetimes(now));
        Some(Question { may_assign: false, ..self.question(&request, known, now) })
    }

    /// What stands for this key in debug events.
    pub(crate) fn short_digest(&self, found: &Found<'_>) -> String {
        self.bindings.digests(found.key().bytes()).current.short()
    }

    /// The first of `keys` that this backend owns and would be given now.
    pub(crate) fn first_at_home_on<K: AsRef<[u8]>>(
        &self,
        backend: BackendId,
        mut keys: impl Iterator<Item = K>,
        now: Time,
    ) -> Option<K> {
        let backend =
            self.membership.index_of(backend).filter(|&index| self.is_in_service(index, now))?;
        keys.find(|key| {
            let position = self.placement.locate(Key::Text(key.as_ref()));
            position.owner == backend && self.admits(backend, position, now)
        })
    }
}

impl<'a> Selection<'a> {
    pub(crate) fn backend(&self) -> &'a Arc<Backend> {
        &self.pool.backends[self.choice.backend]
    }

    /// Where the key's next request will go: not [`Self::backend`] if that only served this one.
    pub(crate) fn bound_backend(&self) -> &'a Arc<Backend> {
        &self.pool.backends[self.key.as_ref().map_or(self.choice.backend, |key| key.decision.bound)]
    }

    pub(crate) fn outcome(&self) -> Outcome {
        if self.walk.is_keyed { self.choice.outcome } else { Outcome::NoKey }
    }

    pub(crate) fn digest(&self) -> Option<Digest> {
        self.key.as_ref().map(|key| key.digests.current)
    }

    pub(super) fn binding(&self) -> Option<&Binding> {
        self.key.as_ref().map(|key| &key.decision.binding)
    }

    /// Whether this is the key's first request on this replica in the current period of that length.
    pub(crate) fn is_first_in(&self, period: std::time::Duration) -> bool {
        self.key.as_ref().is_none_or(|key| {
            let this_period = key.decision.binding.seen.rounded_down(period);
            key.seen_before.is_none_or(|seen| seen < this_period)
        })
    }

    pub(super) fn owner_name(&self) -> &'a str {
        self.pool.placement.backends()[self.walk.position.owner].name()
    }

    /// Whether the backend would hold one of this key's copies if all were up.
    pub(crate) fn is_among_first(&self, copies: usize, backend: &Arc<Backend>) -> bool {
        let mut first = self.pool.order(self.walk).take(copies);
        first.any(|index| Arc::ptr_eq(&self.pool.backends[index], backend))
    }

    /// The backends that hold this key's copies: the first that are up or on trial, then the rest.
    pub(crate) fn copy_holders(&self, copies: usize) -> Vec<&'a Arc<Backend>> {
        let order = || self.pool.order(self.walk).map(|backend| &self.pool.backends[backend]);
        let is_fit = |backend: &&Arc<Backend>| {
            backend.health().is_up() || Arc::ptr_eq(backend, self.backend())
        };
        let mut holders: Vec<_> = order().filter(is_fit).take(copies).collect();
        while holders.len() < copies {
            let unused =
                |backend: &&Arc<Backend>| !holders.iter().any(|used| Arc::ptr_eq(used, backend));
            let Some(backend) = order().find(unused) else { break };
            holders.push(backend);
        }
        holders
    }

    /// Moves on to another backend, if the pool's settings allow another try.
    pub(crate) fn retry(&mut self, now: Time) -> bool {
        let (pool, retries) = (self.pool, usize::from(self.pool.settings.retries));
        if self.tried.len() >= retries || self.walk.is_keyed && !pool.settings.failover {
            return false;
        }
        self.tried.push(self.choice.backend);
        let untried = || pool.order(self.walk).filter(|backend| !self.tried.contains(backend));
        let is_up = |&backend: &usize| pool.backends[backend].health().is_up();
        let admits = |&backend: &usize| pool.admits(backend, self.walk.position, now);
        let in_order = || untried().filter(is_up).find(admits).or_else(|| untried().find(is_up));
        let stand_in = || pool.stand_in(self.walk, &self.tried, now);
        // When two backends have failed, a roll may have gone wrong, so the last try is an old one's.
        let next = match self.tried.len() == retries && retries > 1 {
            true => stand_in().or_else(in_order),
            false => in_order().or_else(stand_in),
        };
        let Some(backend) = next.or_else(|| untried().next()) else { return false };
        self.choice = Choice { backend, outcome: Outcome::Failover };
        self.backend().state.note_selected(now);
        pool.state.counters.of(self.worker).retries.add(1);
        true
    }

    /// The chosen backend has answered. If the key's own could not, the binding follows.
    #[inline]
    pub(crate) fn served(&mut self, now: impl FnOnce() -> Time) {
        if self
            .key
            .as_ref()
            .is_some_and(|key| key.decision.bound != self.choice.backend && !key.has_spilled)
        {
            self.fail_over(now());
        }
    }

    fn fail_over(&mut self, now: Time) {
        let (pool, to) = (self.pool, self.backend().state.id);
        let Some(SelectedKey { digests, decision, .. }) = &mut self.key else { return };
        if decision.has_session && pool.can_serve(decision.bound, now) {
            return;
        }
        let (from, mut moved) = (decision.binding.backend, None);
        let is_migrating = decision.was_live_there && pool.is_migrating(now, now);
        pool.bindings.update(digests, pool.lifetimes(now), |known| {
            // Another request of this key may have moved it first.
            moved = known.filter(|known| known.backend == from).map(|known| Binding {
                backend: to,
                standing: Standing::Displaced,
                moved_from: if is_migrating { Some(from) } else { known.moved_from },
                ..known.changed(pool.state.version_at(now))
            });
            moved
        });
        decision.bound = self.choice.backend;
        if let Some(binding) = moved {
            let moves = &pool.state.counters.of(self.worker).moves;
            moves[MoveReason::Failover as usize].add(decision.was_live_there.into());
            pool.log_move(digests.current, MoveReason::Failover, to);
            pool.note_change(digests, binding, now);
        }
    }

    /// Keeps the key live for as long as a stream is open.
    pub(crate) fn hold(&self, kind: HoldKind, now: Time) -> Option<Hold> {
        let SelectedKey { digests, decision, .. } = self.key.as_ref()?;
        let hold = self.pool.bindings.table.hold(digests.current, kind);
        // Other replicas cannot see a tunnel, and might be about to move its key at the deadline.
        let has_deadline = self.outcome() == Outcome::Kept || self.backend().state.is_draining();
        if kind == HoldKind::Tunnel && decision.binding.tunnels == 0 && has_deadline {
            self.pool.note_change(digests, decision.binding, now);
        }
        hold
    }
}

impl Drop for Selection<'_> {
    #[inline]
    fn drop(&mut self) {
        self.pool.state.counters.of(self.worker).selections[self.outcome() as usize].add(1);
        if let Some(backend) = self.awaits_id {
            self.pool.backends[backend as usize].state.keyless.fetch_sub(1, Relaxed);
        }
        if let Some((backend, began)) = self.trial {
            self.pool.backends[backend].health().end_trial(&self.pool.settings, began);
        }
    }
}
