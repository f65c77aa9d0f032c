//! Applies what Kubernetes says of each pod. An unready one is down, and keeps its place.

use super::backend::Readiness;
use super::health::Status;
use super::pool::Pool;
use crate::clock::Time;

impl Pool {
    /// `readiness` is in the order of the backends.
    pub(super) fn apply_readiness(
        &self,
        readiness: &[Option<Readiness>],
        previous: Option<&Pool>,
        now: Time,
    ) {
        for (backend, readiness) in self.backends.iter().zip(readiness) {
            let is_unready = readiness.is_some_and(|it| !it.is_ready);
            let has_changed = backend.health().set_unready(is_unready);
            let is_added = previous.is_some_and(|old| old.backend(backend.state.id).is_none());
            match (is_unready, has_changed) {
                // A pod that is still starting has not taken its keys yet, and is no failure to report.
                (true, true) if is_added => drop(backend.health().set(Status::New, now)),
                (true, true) => backend.set_status(Status::Down, "its pod is not ready", now),
                (false, true) => backend.mark_up("its pod is ready", &self.settings, now),
                (_, false) => {}
            }
            // A user who was pinned to the pod would be moved by a replica that has yet to hear of it.
            if let Some(Readiness { is_ready: true, skew }) = *readiness
                && (is_added || has_changed)
            {
                backend.state.joins_at.advance(now + skew);
            }
        }
    }
}
