//! Binds the ids that a response issues to the backend that issued them.

use std::sync::atomic::Ordering::Relaxed;

use tokio::sync::oneshot;

use super::key::IdChange;
use super::link::Purpose;
use super::pool::Pool;
use super::table::{BackendId, Binding, Kind, Update, Version};
use crate::clock::Time;
use crate::telemetry::counters::WorkerId;

impl Pool {
    /// Gives the claims in the store, which must be waited for before the client gets the response.
    pub(crate) fn learn(
        &self,
        change: &IdChange<'_>,
        issuer: BackendId,
        worker: WorkerId,
        now: Time,
    ) -> Vec<oneshot::Receiver<()>> {
        // A client that has come back with one id will come back with its successor. Only one
        // successor is believed, so a client that ignores new ids cannot make them all count as used.
        let mut is_successor = change.replaced.is_some_and(|old| self.mark_replaced(old, now));
        let (at, mut claims) = (self.lifetimes(now), Vec::new());
        for &(id, was_carried) in change.issued.iter().rev() {
            let (digests, reused) = (self.bindings.digests(id), std::mem::take(&mut is_successor));
            let (mut bound, mut restored) = (None, None);
            let update = self.bindings.update(&digests, at, |known| {
                let version = known.map_or(Version::UNKNOWN, |known| known.version);
                let version = version.successor(self.state.version_at(now));
                let live = known.filter(|known| known.is_live(at));
                bound = (live.is_none() && !was_carried).then(|| Binding {
                    reused,
                    ..Binding::new(issuer, Kind::Learned, version, at)
                });
                restored = live
                    .filter(|live| live.kind == Kind::Replaced && live.backend == issuer)
                    .map(|live| Binding { kind: Kind::Learned, version, ..live });
                bound.or(restored)
            });
            if restored.is_some() {
                self.bindings.note_change(&digests, now);
            }
            let Some(binding) = bound else { continue };
            tracing::debug!(
                pool = self.state.name,
                backend = self.name_of(issuer),
                user = digests.current.short(),
                "learned an id"
            );
            if let Some(backend) = self.backend(issuer).filter(|_| self.settings.assigns()) {
                backend.state.keys.fetch_add(1, Relaxed);
            }
            let counters = self.state.counters.of(worker);
            counters.count_update(update);
            counters.learned.add((update != Update::NoRoom).into());
            let copies = self.bindings.stored_copies(&digests, now);
            claims.extend(
                copies.filter_map(|(link, copy)| link.claim(copy, binding, Purpose::Issued)),
            );
        }
        claims
    }

    /// The id is forgotten after `idle` and not at once, since requests that hold it may be on
    /// their way. Returns whether it was a learned id until now.
    fn mark_replaced(&self, id: &[u8], now: Time) -> bool {
        let (digests, at, mut replaced) = (self.bindings.digests(id), self.lifetimes(now), None);
        self.bindings.update(&digests, at, |known| {
            let learned =
                known.filter(|known| known.kind == Kind::Learned && known.is_remembered(at));
            replaced = learned.map(|known| Binding {
                kind: Kind::Replaced,
                seen: at.seen(known.seen),
                ..known.changed(self.state.version_at(now))
            });
            replaced
        });
        if replaced.is_some() {
            tracing::debug!(
                pool = self.state.name,
                user = digests.current.short(),
                "an id was replaced or deleted"
            );
            self.bindings.note_change(&digests, now);
        }
        replaced.is_some()
    }
}
