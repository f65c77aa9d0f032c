//! When every backend fails at once, the probe or something that they share is the likelier cause.
//! Keys then stay where they are, until the backends have all had time to come back.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;

use super::status::{Health, longest_attempt};
use crate::clock::{AtomicTime, Time};
use crate::config;

/// One for each pool.
#[derive(Default)]
pub(crate) struct FailOpen {
    members: ArcSwap<Vec<Arc<Health>>>,
    /// [`Time::NEVER`] while no backend is known to be well.
    until: AtomicTime,
    began: AtomicTime,
    /// A backend that went down before this did so by itself, and its keys have left it.
    covers_from: AtomicTime,
    /// When the last probe began that some backend passed.
    last_pass: AtomicTime,
}

impl FailOpen {
    /// Whether a backend that is not up keeps its keys all the same.
    pub(crate) fn covers(&self, health: &Health, now: Time) -> bool {
        now < self.until.get() && health.since() >= self.covers_from.get()
    }

    pub(crate) fn set_members(
        &self,
        members: Vec<Arc<Health>>,
        settings: &config::Pool,
        now: Time,
    ) {
        self.members.store(members.into());
        if self.is_all_down() {
            self.begin(settings, now);
        } else if !settings.health.active {
            self.until.replace(Time::NEVER, now);
        } else {
            // A changed backend's count of good probes starts again.
            self.extend_grace(settings, now);
        }
    }

    /// What a successor needs, to cover the same backends.
    pub(crate) fn times(&self) -> [&AtomicTime; 3] {
        [&self.until, &self.began, &self.covers_from]
    }

    fn is_all_down(&self) -> bool {
        !self.members.load().iter().any(|health| health.is_up())
    }

    /// A backend is going down. If probes say so, `failing_since` is when the first of them began.
    /// The others are probed at other moments, so it is enough that none has passed since.
    pub(crate) fn note_down(
        &self,
        health: &Arc<Health>,
        failing_since: Option<Time>,
        settings: &config::Pool,
        now: Time,
    ) {
        let is_other_up = |other: &Arc<Health>| !Arc::ptr_eq(other, health) && other.is_up();
        let is_unconfirmed = failing_since.is_some_and(|since| self.last_pass.get() < since);
        if is_unconfirmed || !self.members.load().iter().any(is_other_up) {
            self.begin(settings, now);
        }
    }

    fn begin(&self, settings: &config::Pool, now: Time) {
        if self.until.get() <= now {
            let probes = probe_round(settings) * settings.health.fall.get().into();
            self.began.set(now);
            self.covers_from.set(now.before(probes + longest_attempt(settings)));
        }
        self.until.set(Time::NEVER);
    }

    /// A backend that had been failing is well. The others get as long as they need to show that.
    pub(crate) fn note_recovery(&self, settings: &config::Pool, now: Time) {
        self.until.replace(Time::NEVER, now + grace(settings));
    }

    /// If some backends are still on their way back, their time starts again.
    pub(crate) fn extend_grace(&self, settings: &config::Pool, now: Time) {
        if now < self.until.get() {
            self.until.advance(now + grace(settings));
        }
    }

    /// A backend that is up has passed a probe. If it has been well all along, then the others did
    /// not share a fault with it, and are really down. A newcomer cannot show that.
    pub(crate) fn note_pass(
        &self,
        health: &Health,
        had_failed: bool,
        settings: &config::Pool,
        (began, now): (Time, Time),
    ) {
        self.last_pass.advance(began);
        if had_failed || health.since() >= self.began.get() {
            self.note_recovery(settings, now);
        }
        self.until.replace(Time::NEVER, now);
    }
}

fn grace(settings: &config::Pool) -> Duration {
    probe_round(settings) * (u32::from(settings.health.rise.get()) + 1)
}

fn probe_round(settings: &config::Pool) -> Duration {
    (*settings.health.interval).max(*settings.health.timeout)
}
