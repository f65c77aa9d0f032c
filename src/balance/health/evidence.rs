//! What real traffic says of one backend.
//!
//! A connection that cannot be made would fail for anyone. A request that gets no answer may be one
//! user's doing or one URL's, and then it is no reason to take the backend from everyone else.

use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use super::status::{Fault, longest_attempt};
use crate::clock::{AtomicTime, Time};
use crate::config;
use crate::telemetry::counters::{PerWorker, WorkerId};

/// A backend that has answered nothing for this long no longer has other URLs to speak for it.
const ANSWERS_COUNT_FOR: Duration = Duration::from_secs(60);

/// One try of a request or connection on a backend.
#[derive(Clone, Copy)]
pub(crate) struct Attempt {
    pub worker: WorkerId,
    pub began: Time,
    /// A hash of the key, or of the client's address if there is no key.
    pub user: u64,
    /// A hash of the path.
    pub target: u64,
}

/// Written by all workers without a lock. A race can only make a verdict one request early or late.
pub(crate) struct Evidence {
    last_answers: PerWorker<LastAnswer>,
    answered_users: Distinct,
    /// These four describe the failures since the last answer.
    unreachable: AtomicU32,
    unanswered: AtomicU32,
    unanswered_users: Distinct,
    unanswered_targets: Distinct,
}

#[derive(Default)]
struct LastAnswer {
    began: AtomicTime,
    target: AtomicU64,
}

/// Tells no values from one, and one from several.
#[derive(Default)]
struct Distinct {
    first: AtomicU64,
    has_several: AtomicBool,
}

impl Distinct {
    /// Writes nothing once there are several, so that busy workers only read it.
    #[inline]
    fn add(&self, value: u64) {
        if self.has_several.load(Relaxed) {
            return;
        }
        match self.first.load(Relaxed) {
            0 => self.first.store(value | 1, Relaxed),
            first if first != value | 1 => self.has_several.store(true, Relaxed),
            _ => {}
        }
    }

    fn has_other_than(&self, value: u64) -> bool {
        self.has_several.load(Relaxed) || ![0, value | 1].contains(&self.first.load(Relaxed))
    }

    fn clear(&self) {
        self.first.store(0, Relaxed);
        self.has_several.store(false, Relaxed);
    }
}

impl Evidence {
    pub(crate) fn new(workers: usize) -> Self {
        Self {
            last_answers: PerWorker::new(workers),
            answered_users: Distinct::default(),
            unreachable: AtomicU32::new(0),
            unanswered: AtomicU32::new(0),
            unanswered_users: Distinct::default(),
            unanswered_targets: Distinct::default(),
        }
    }

    #[inline]
    pub(crate) fn note_answer(&self, attempt: Attempt) {
        let last = self.last_answers.of(attempt.worker);
        if last.began.get() <= attempt.began {
            last.began.set(attempt.began);
            last.target.store(attempt.target, Relaxed);
        }
        self.answered_users.add(attempt.user);
        // Read first, so that in the usual case no worker writes to this shared line.
        if self.has_failures() {
            self.forget_failures();
        }
    }

    #[inline]
    pub(crate) fn has_failures(&self) -> bool {
        self.unreachable.load(Relaxed) | self.unanswered.load(Relaxed) != 0
    }

    pub(crate) fn forget_failures(&self) {
        self.unreachable.store(0, Relaxed);
        self.unanswered.store(0, Relaxed);
        self.unanswered_users.clear();
        self.unanswered_targets.clear();
    }

    /// Returns whether the failures so far are enough to take the backend down.
    pub(crate) fn note_fault(
        &self,
        fault: Fault,
        attempt: Attempt,
        settings: &config::Pool,
    ) -> bool {
        let reaches_fall = |count: &AtomicU32| {
            count.fetch_add(1, Relaxed).saturating_add(1) >= settings.health.fall.get().into()
        };
        if fault == Fault::Unreachable {
            return reaches_fall(&self.unreachable);
        }
        let answers = self.last_answers.iter();
        let answers = answers.map(|last| (last.began.get(), last.target.load(Relaxed)));
        let (answered_at, answered_target) = answers.max().unwrap_or_default();
        // A backend that has since answered a later request was not frozen.
        if answered_at > attempt.began {
            return false;
        }
        self.unanswered_users.add(attempt.user);
        self.unanswered_targets.add(attempt.target);

        let answers_probes = settings.health.active && settings.health.sends_request();
        let serves_others = answers_probes || self.answered_users.has_other_than(attempt.user);
        let is_one_user = serves_others && !self.unanswered_users.has_other_than(attempt.user);
        let serves_other_urls = answered_target != attempt.target
            && attempt.began < answered_at + ANSWERS_COUNT_FOR + longest_attempt(settings);
        let is_one_url =
            serves_other_urls && !self.unanswered_targets.has_other_than(attempt.target);
        reaches_fall(&self.unanswered) && !is_one_user && !is_one_url
    }
}
