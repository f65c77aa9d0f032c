//! Decides between a key's binding and its home. This changes no binding;
//! [`select`](super::select) stores the result.

use super::health::Status;
use super::home::{Choice, Walk};
use super::pool::Pool;
use super::stats::{MoveReason, Outcome};
use super::table::{BackendId, Binding, Kind, Lifetimes, Standing, Version};
use crate::clock::Time;

/// Kept keys go home one by one over this last part of the deadline.
const HANDOVER_SHARE: f64 = 0.25;

/// What a key's cookie says of its backend.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Pin {
    Off,
    /// The cookie is new or names no backend of the pool. It will be pinned to the one that answers.
    Pending,
    To(usize),
}

/// What is known of a request with a key.
#[derive(Clone, Copy)]
pub(super) struct Question {
    pub walk: Walk,
    pub pin: Pin,
    /// The key's binding, even if that has expired.
    pub known: Option<Binding>,
    /// False if this very request has put the key into the table, by asking the store.
    pub is_return: bool,
    /// Whether a key that is not live is placed by load, which counts it on that backend.
    pub may_assign: bool,
    /// Where such a key should go all the same, because its connection's last one did.
    pub preferred: Option<BackendId>,
    pub at: Lifetimes,
}

#[derive(Clone, Copy)]
pub(super) struct Decision {
    /// Where this request goes. `None` if the key's backend is down and failover is off.
    pub choice: Option<Choice>,
    /// The index of the backend in `binding`. If that is down the request goes to another, and the
    /// binding follows only once that other has answered.
    pub bound: usize,
    pub binding: Binding,
    /// Whether `bound` has a session that must not be given up for one failed try.
    pub has_session: bool,
    /// Whether the key was live on `bound` already.
    pub was_live_there: bool,
    /// Set if this takes a live key from its backend.
    pub moved: Option<MoveReason>,
}

enum Verdict {
    /// The binding stands, though the request may have to go elsewhere.
    Stay(usize, Option<Choice>, Standing),
    GoHome(Choice, MoveReason),
}

fn standing_at(home: Choice) -> Standing {
    if home.outcome == Outcome::Owner { Standing::AtOwner } else { Standing::Displaced }
}

impl Pool {
    /// `None` if the key has no binding and no backend can take it.
    #[inline]
    pub(super) fn decide(
        &self,
        question: Question,
        may_try: &mut impl FnMut(usize) -> bool,
    ) -> Option<Decision> {
        let Question { walk, pin, known, is_return, at, .. } = question;
        let before = known.filter(|binding| binding.is_remembered(at));
        let kind = match (pin, before) {
            (Pin::Off, Some(before)) if before.kind.is_learned() => before.kind,
            (Pin::Off, _) => Kind::Hashed,
            _ => Kind::Pinned,
        };
        let last = known.and_then(|binding| self.membership.index_of(binding.backend));
        let (bound, fixed_as) = match pin {
            Pin::To(backend) => (Some(backend), Some(Outcome::Pinned)),
            _ if kind.is_learned() && self.learns => (last, Some(Outcome::Learned)),
            _ => {
                let fixed_as = self.settings.assigns().then_some(Outcome::Assigned);
                (last.filter(|_| before.is_some() && self.settings.sessions.keep), fixed_as)
            }
        };
        let verdict = match bound {
            Some(bound) => self.judge(question, bound, fixed_as, may_try)?,
            None => {
                let mut home = self.home(walk, last, at.now, may_try)?;
                if question.may_assign && before.is_none_or(|before| !before.is_live(at)) {
                    let backend = self.assign(walk, home, question.preferred, at.now);
                    home = Choice { backend, outcome: Outcome::Assigned };
                }
                Verdict::GoHome(home, self.reason_to_leave(question, last, home))
            }
        };

        let (backend, choice, standing, reason) = match verdict {
            Verdict::Stay(backend, choice, standing) => (backend, choice, standing, None),
            Verdict::GoHome(home, reason) => {
                (home.backend, Some(home), standing_at(home), Some(reason))
            }
        };
        let id = self.backends[backend].state.id;
        let stayed = before.filter(|before| before.backend == id && before.kind == kind);
        let mut binding = stayed.unwrap_or_else(|| self.rebind(question, backend, kind));
        binding.seen = at.seen(binding.seen);
        binding.standing = standing;
        // A cookie that names its backend has been brought back, even if this replica never saw it.
        binding.reused =
            matches!(pin, Pin::To(_)) || before.is_some_and(|before| before.reused || is_return);
        binding
            .moved_from
            .take_if(|_| !self.is_migrating(self.state.time_of(binding.version), at.now));
        let live = before.filter(|before| before.is_live(at));
        Some(Decision {
            choice,
            bound: backend,
            binding,
            has_session: reason.is_none() && (binding.reused || fixed_as.is_some()),
            was_live_there: binding.reused && live.is_some_and(|live| live.backend == id),
            moved: reason.filter(|_| binding.reused && live.is_some_and(|live| live.backend != id)),
        })
    }

    /// For a key whose session is on `bound`. A learned, pinned or assigned key has `fixed_as`: its deadline
    /// runs only while that backend drains. Any other's runs while its home is elsewhere.
    #[inline]
    fn judge(
        &self,
        question: Question,
        bound: usize,
        fixed_as: Option<Outcome>,
        may_try: &mut impl FnMut(usize) -> bool,
    ) -> Option<Verdict> {
        let (Question { walk, known, at, .. }, state) = (question, &self.backends[bound].state);
        let standing = known.map_or(Standing::Displaced, |known| known.standing);
        // A key with a session elsewhere is no use as a trial, and must not be moved for one.
        let mut home =
            || self.home(walk, Some(bound), at.now, |other| other == bound && may_try(other));
        let (home, since) = match fixed_as {
            Some(outcome) if !state.is_draining() && state.health.is_up() => {
                // Hashing would not find an assigned key again, so it must never seem to be at its owner.
                let standing =
                    if outcome == Outcome::Assigned { Standing::Displaced } else { standing };
                return Some(Verdict::Stay(
                    bound,
                    Some(Choice { backend: bound, outcome }),
                    standing,
                ));
            }
            Some(_) => (home(), self.drained_since(bound, known)),
            None => match home() {
                Some(home) if home.backend == bound => {
                    return Some(Verdict::Stay(bound, Some(home), standing_at(home)));
                }
                home => (home, self.kept_since(question, bound, home)),
            },
        };

        let can_serve = self.can_serve(bound, at.now) || may_try(bound);
        let is_overdue = self.due_at(since, walk) <= at.now
            && known.is_none_or(|known| known.tunnels == 0)
            && (can_serve || !self.settings.failover)
            && home.is_some_and(|home| self.is_in_service(home.backend, at.now));
        Some(if is_overdue || state.closes_at.get() <= at.now {
            Verdict::GoHome(home?, MoveReason::Deadline)
        } else if can_serve {
            let choice = Choice { backend: bound, outcome: fixed_as.unwrap_or(Outcome::Kept) };
            let standing = if fixed_as.is_some() { standing } else { Standing::Kept { since } };
            Verdict::Stay(bound, Some(choice), standing)
        } else {
            let elsewhere = home.map(|home| Choice { outcome: Outcome::Failover, ..home });
            Verdict::Stay(bound, elsewhere.filter(|_| self.settings.failover), standing)
        })
    }

    /// When a key whose deadline counts from `since` goes home.
    pub(super) fn due_at(&self, since: Time, walk: Walk) -> Time {
        let share = 1.0 - HANDOVER_SHARE * walk.position.fraction();
        since + self.settings.sessions.deadline.mul_f64(share)
    }

    /// From when the deadline counts for a learned, pinned or assigned key on a draining backend.
    pub(super) fn drained_since(&self, bound: usize, known: Option<Binding>) -> Time {
        let tunnel_elsewhere = known.and_then(|known| known.kept_since());
        self.backends[bound].state.draining_since.get().max(tunnel_elsewhere.unwrap_or_default())
    }

    /// Whether the sessions on a backend stay there. One that has yet to pass its first probe here
    /// can only have got them from another replica, or before a restart, so it is given the chance.
    pub(super) fn can_serve(&self, backend: usize, now: Time) -> bool {
        let health = self.backends[backend].health();
        matches!(health.status(), Status::Up | Status::New) && !health.is_unready()
            || self.fails_open(backend, now)
    }

    /// From when the deadline counts for a key that is on `bound` and not at its home.
    fn kept_since(&self, question: Question, bound: usize, home: Option<Choice>) -> Time {
        let home = home.map_or(bound, |home| home.backend);
        let noticed = question.known.and_then(|known| known.kept_since());
        let events = [
            noticed.unwrap_or_else(|| self.home_changed_at(question, home)),
            self.admits_at(home, question.walk.position),
            self.backends[home].state.placed_at.get(),
            self.backends[bound].state.placed_at.get(),
        ];
        events.into_iter().max().unwrap_or_default().min(question.at.now)
    }

    /// The table holds no placement hash, so a key finds that its home has changed only when it
    /// comes back. That happened at the latest event that could have caused it.
    fn home_changed_at(&self, Question { walk, known, at, .. }: Question, home: usize) -> Time {
        let last_request = known.map_or(Time::ZERO, |known| at.earliest(known.seen));
        self.changed_at.max(self.admits_at(home, walk.position)).max(last_request).min(at.now)
    }

    /// Why a key that nothing holds on `last` would leave it for `home`.
    #[inline]
    fn reason_to_leave(&self, question: Question, last: Option<usize>, home: Choice) -> MoveReason {
        let was_displaced = question.known.is_some_and(|known| known.standing != Standing::AtOwner);
        match last {
            Some(last) if !self.backends[last].health().is_up() => MoveReason::Failover,
            Some(_)
                if was_displaced
                    && self.admits_at(home.backend, question.walk.position) > self.changed_at =>
            {
                MoveReason::Recovery
            }
            _ => MoveReason::Rebalance,
        }
    }

    /// A binding to `backend` that outranks what is known of the key.
    #[inline(never)]
    fn rebind(&self, question: Question, backend: usize, kind: Kind) -> Binding {
        let (Question { known, at, .. }, id) = (question, self.backends[backend].state.id);
        let version = known.map_or(Version::UNKNOWN, |known| known.version);
        let moved_at = |known: &Binding| {
            let last = self.backend(known.backend).filter(|last| !last.health().is_up());
            let failed = last.map_or(Time::ZERO, |last| last.health().since());
            let kept_until =
                if self.settings.sessions.keep { known.seen + at.idle } else { Time::ZERO };
            self.home_changed_at(question, backend).max(failed).max(kept_until).min(at.now)
        };
        let left =
            known.filter(|known| known.backend != id && self.is_migrating(moved_at(known), at.now));
        let binding = Binding::new(id, kind, version.successor(self.state.version_at(at.now)), at);
        Binding { moved_from: left.map(|known| known.backend), ..binding.with_holds_of(known) }
    }
}
