//! Says where a key would go now, and why. It asks the same questions as selection, and changes nothing.

use std::time::Duration;

use super::backend::Backend;
use super::decision::{Decision, Pin, Question};
use super::home::Choice;
use super::key::Found;
use super::pool::Pool;
use super::stats::Outcome;
use super::table::{Binding, Kind, Version};
use crate::clock::Time;
use crate::telemetry::counters::WorkerId;

pub(crate) struct Explanation<'a> {
    /// `None` where a request would get 503.
    pub backend: Option<(&'a str, Outcome)>,
    /// `None` if the pool has no backend.
    pub owner: Option<&'a str>,
    pub binding: Option<KnownBinding<'a>>,
    /// Until the key leaves its backend even if it stays active. `None` if nothing is set to move it.
    pub moves_in: Option<Duration>,
    pub why: &'static str,
}

/// What this replica's table holds for the key.
pub(crate) struct KnownBinding<'a> {
    /// `None` if the backend has been removed.
    pub backend: Option<&'a str>,
    pub kind: &'static str,
    /// Since it was made or last moved. `None` if the store did not say when that was.
    pub bound_for: Option<Duration>,
    pub is_live: bool,
    pub silent_for: Duration,
    pub streams: u32,
    /// If the key stays silent. `None` while a stream is open.
    pub expires_in: Option<Duration>,
}

impl Pool {
    /// Where a request with this key would go now. For a key that would be placed by load, it gives the home.
    pub(crate) fn peek(&self, found: &Found<'_>, now: Time) -> Option<&Backend> {
        let question = self.question_about(found, now)?;
        let choice = self.foresee(question, self.decide(question, &mut |_| false)?)?;
        Some(&self.backends[choice.backend])
    }

    pub(crate) fn explain(&self, found: &Found<'_>, now: Time) -> Option<Explanation<'_>> {
        let question = self.question_about(found, now)?;
        let decision = self.decide(question, &mut |_| false);
        let choice = decision.and_then(|decision| self.foresee(question, decision));
        let known = question.known.filter(|known| known.is_remembered(question.at));
        Some(Explanation {
            backend: choice.map(|it| (self.backends[it.backend].name(), it.outcome)),
            owner: self.backends.get(question.walk.position.owner).map(|owner| owner.name()),
            binding: known.map(|known| self.describe(known, question)),
            moves_in: decision.and_then(|it| self.moves_at(question, it)).map(|at| at.since(now)),
            why: match decision.zip(choice) {
                Some((decision, choice)) => self.why(question, decision, choice.outcome),
                None if self.backends.is_empty() => "the pool has no backend",
                None => "its backend is down, and failover is off",
            },
        })
    }

    fn foresee(&self, question: Question, decision: Decision) -> Option<Choice> {
        let choice = decision.choice?;
        Some(self.spill(choice, question.walk, (WorkerId(0), question.at.now)).unwrap_or(choice))
    }

    fn describe(&self, known: Binding, Question { at, .. }: Question) -> KnownBinding<'_> {
        let life = if known.kind == Kind::Learned { at.remember } else { at.idle };
        KnownBinding {
            backend: self.name_of(known.backend),
            kind: match known.kind {
                Kind::Hashed if self.settings.assigns() => "assigned",
                Kind::Hashed => "hashed",
                Kind::Pinned => "pinned",
                Kind::Learned => "learned",
                Kind::Replaced => "replaced",
            },
            bound_for: (known.version != Version::UNKNOWN)
                .then(|| at.now.since(self.state.time_of(known.version))),
            is_live: known.is_live(at),
            silent_for: if known.is_held() { Duration::ZERO } else { at.now.since(known.seen) },
            streams: u32::from(known.tunnels) + u32::from(known.requests),
            expires_in: (!known.is_held()).then(|| (known.seen + life).since(at.now)),
        }
    }

    fn moves_at(&self, question: Question, decision: Decision) -> Option<Time> {
        let state = &self.backends[decision.bound].state;
        let since = match decision.choice?.outcome {
            Outcome::Kept => decision.binding.kept_since()?,
            Outcome::Learned | Outcome::Pinned | Outcome::Assigned if state.is_draining() => {
                self.drained_since(decision.bound, question.known)
            }
            _ => return None,
        };
        // A tunnel holds its key until the backend closes.
        let due = (decision.binding.tunnels == 0).then(|| self.due_at(since, question.walk));
        let at = due.unwrap_or(Time::NEVER).min(state.closes_at.get());
        (at != Time::NEVER).then_some(at)
    }

    fn why(&self, question: Question, decision: Decision, outcome: Outcome) -> &'static str {
        let known = question.known.filter(|known| known.is_remembered(question.at));
        let was_on = match question.pin {
            Pin::To(backend) => Some(Some(backend)),
            _ => known.map(|known| self.membership.index_of(known.backend)),
        };
        let is_leaving = was_on.is_some_and(|backend| backend != Some(decision.bound));
        match outcome {
            Outcome::Kept => "it is live there, so it is kept away from its owner",
            Outcome::Learned => "it is a learned id, which that backend issued or has taken over",
            Outcome::Pinned => "its cookie names that backend",
            Outcome::Assigned => "it was placed there by load, and is still live",
            Outcome::Spill => "its backend is over load_bound",
            _ if was_on == Some(None) => "its backend has been removed, so it is hashed",
            Outcome::Failover => "its backend is down, or has not passed a probe yet",
            _ if is_leaving && self.settings.holds_sessions() => {
                "its deadline has passed, so it leaves its backend"
            }
            _ if is_leaving => "keep is off, so it leaves its last backend",
            Outcome::Ramp => "its owner is in slow_start, or waits for other replicas",
            _ if known.is_none() && self.settings.assigns() => {
                "it is not live, so it will be placed by load, and this is only its owner"
            }
            _ if question.pin == Pin::Pending => {
                "its cookie names no backend of the pool, so it is hashed and pinned anew"
            }
            _ if self.learns => {
                "it is hashed to its owner; if the app issued it, it was not learned here, or has expired"
            }
            _ => "it is hashed to its owner",
        }
    }
}
