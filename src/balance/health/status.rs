//! One backend's status, and the trial requests that bring it back where no probe can.

use std::sync::atomic::{AtomicBool, AtomicU8, Ordering::Relaxed};
use std::time::Duration;

use crate::clock::{AtomicTime, Time};
use crate::config;

#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Status {
    Up,
    /// Waiting for its first good probe.
    New,
    Down,
    /// Down although it accepts connections, as a frozen process does. Only a real response brings
    /// it back.
    Silent,
}

/// A failure that may be the backend's own.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Fault {
    /// No connection could be made.
    Unreachable,
    /// It took the connection and gave no response.
    NoResponse,
}

/// Shared by all workers, and carried through reloads and renames.
pub(crate) struct Health {
    status: AtomicU8,
    /// When it last came up or went down. Zero if it has been up since start.
    since: AtomicTime,
    next_trial: AtomicTime,
    /// Kubernetes says so, and no probe or trial can overrule it.
    is_unready: AtomicBool,
}

impl Default for Health {
    fn default() -> Self {
        Self {
            status: AtomicU8::new(Status::Up as u8),
            since: AtomicTime::new(Time::ZERO),
            next_trial: AtomicTime::new(Time::ZERO),
            is_unready: AtomicBool::new(false),
        }
    }
}

impl Health {
    #[inline]
    pub(crate) fn status(&self) -> Status {
        [Status::Up, Status::New, Status::Down, Status::Silent]
            [usize::from(self.status.load(Relaxed))]
    }

    #[inline]
    pub(crate) fn is_up(&self) -> bool {
        self.status.load(Relaxed) == Status::Up as u8
    }

    pub(crate) fn since(&self) -> Time {
        self.since.get()
    }

    pub(crate) fn is_unready(&self) -> bool {
        self.is_unready.load(Relaxed)
    }

    /// Returns whether that is a change.
    pub(crate) fn set_unready(&self, is_unready: bool) -> bool {
        self.is_unready.swap(is_unready, Relaxed) != is_unready
    }

    /// Returns whether this call took the backend from up to not up, or back.
    pub(crate) fn set(&self, status: Status, now: Time) -> bool {
        let up = status == Status::Up;
        // The time goes first, so that nobody sees a backend as up before its ramp has begun.
        if self.is_up() != up {
            self.since.set(now);
        }
        (self.status.swap(status as u8, Relaxed) == Status::Up as u8) != up
    }

    /// Starts the ramp of a backend that is up already.
    pub(crate) fn restart_ramp(&self, now: Time) {
        if self.is_up() {
            self.since.set(now);
        }
    }

    /// Whether only real traffic can show that the backend is back.
    #[inline]
    pub(crate) fn needs_trial(&self, settings: &config::Pool) -> bool {
        match self.status() {
            Status::Up | Status::New => false,
            _ if self.is_unready() => false,
            Status::Silent => true,
            Status::Down => !settings.health.active,
        }
    }

    pub(crate) fn delay_trial(&self, settings: &config::Pool, now: Time) {
        self.next_trial.set(now + *settings.health.interval);
    }

    /// Whether this request may try a backend that is down. One does at a time.
    pub(crate) fn claim_trial(&self, settings: &config::Pool, now: Time) -> bool {
        self.needs_trial(settings) && self.next_trial.claim(now, now + longest_attempt(settings))
    }

    /// A trial that told nothing, because its client left, must not hold up the next.
    pub(crate) fn end_trial(&self, settings: &config::Pool, began: Time) {
        self.next_trial
            .replace(began + longest_attempt(settings), began + *settings.health.interval);
    }
}

pub(super) fn longest_attempt(settings: &config::Pool) -> Duration {
    *settings.timeouts.connect + *settings.timeouts.response
}
