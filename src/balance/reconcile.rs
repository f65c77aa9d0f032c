//! Settles differences between the table and the store. The table is the truth for this replica,
//! and the store a copy: of two bindings the newer wins, whichever side has been away.

use std::sync::atomic::Ordering::Relaxed;

use super::backend::Backend;
use super::fleet::Fleet;
use super::link::{Claim, Purpose};
use super::pool::Pool;
use super::stats::MoveReason;
use super::table::{BackendId, Binding, BindingTable, Digest, Kind, Lifetimes, Standing, Version};
use crate::clock::Time;

/// A binding as the store holds it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct StoredBinding {
    /// `None` if it names a backend that this replica lacks.
    pub backend: Option<BackendId>,
    pub kind: Kind,
    pub version: Version,
    /// When it came to be kept, or last had a tunnel open on some replica.
    pub since: Option<Time>,
    /// Whether an entry with no version may be a move by a release that writes none.
    pub may_be_moved: bool,
}

impl StoredBinding {
    pub(crate) fn precedence(&self) -> (bool, Version) {
        (self.kind.is_learned(), self.version)
    }

    fn adopt(&self, backend: BackendId, at: Lifetimes) -> Binding {
        let standing = self.since.map_or(Standing::Displaced, |since| Standing::Kept { since });
        Binding {
            standing,
            is_first: self.version == Version::UNKNOWN,
            reused: true,
            ..Binding::new(backend, self.kind, self.version, at)
        }
    }
}

impl Pool {
    /// The backend that the store or another replica means by `name`. Only the pool's own backends
    /// can come out, so no address is ever taken from the store.
    pub(crate) fn resolve_name(&self, name: &str, fleet: &Fleet) -> Option<BackendId> {
        let by_address = || self.membership.at_address(fleet.address_of(name).unwrap_or(name));
        self.membership.named(name).or_else(by_address).map(|index| self.backends[index].state.id)
    }

    /// The name to store for a backend.
    pub(crate) fn common_name<'a>(&'a self, backend: &'a Backend, fleet: &'a Fleet) -> &'a str {
        fleet.common_name(backend, self.membership.former_names(backend.state.id))
    }

    /// Whether every other replica has this backend, under whatever name.
    pub(crate) fn is_known_to_all(&self, backend: &Backend, now: Time) -> bool {
        let former_names = self.membership.former_names(backend.state.id);
        self.bindings.links(now).all(|link| {
            link.fleet
                .load()
                .peers
                .iter()
                .all(|peer| peer.name_for(backend, former_names).is_some())
        })
    }

    /// Takes in what the store held when a claim reached it. Gives the binding that now stands.
    pub(crate) fn settle_claim(
        &self,
        claim: &Claim,
        stored: Option<StoredBinding>,
        now: Time,
    ) -> Binding {
        let (at, proposal, mut settled) = (self.lifetimes(now), claim.proposal, claim.proposal);
        claim.table.update(claim.digest, at, |known| {
            // An id that is live elsewhere is not bound anew, so what was just learned is undone.
            let is_undone = claim.purpose == Purpose::Issued
                && stored.is_some_and(|stored| stored.backend.is_some());
            let own = known.filter(|known| is_stored(known, at) && !is_undone);
            settled = match (own, stored) {
                (Some(own), Some(stored)) => self.merge(own, stored, at),
                (own, None) => own.unwrap_or(proposal),
                (None, Some(stored @ StoredBinding { backend: Some(backend), .. })) => {
                    stored.adopt(backend, at)
                }
                // The key can only be served here on another backend, and the others must follow.
                (None, Some(stored)) => Binding {
                    kind: stored.kind,
                    version: stored.version.successor(self.state.version_at(now)),
                    is_first: false,
                    ..proposal
                },
            };
            Some(Binding {
                duplicate: own.is_some_and(|own| own.duplicate),
                ..settled.with_holds_of(known)
            })
        });
        tracing::debug!(
            pool = self.state.name,
            backend = self.name_of(settled.backend),
            user = claim.digest.short(),
            stored = stored.and_then(|stored| self.name_of(stored.backend?)),
            "asked the store"
        );
        settled
    }

    /// Takes in what the store holds for a key. Gives the binding that now stands, if there is one.
    pub(crate) fn reconcile(
        &self,
        (table, digest): (&BindingTable, Digest),
        stored: Option<StoredBinding>,
        now: Time,
    ) -> Option<Binding> {
        let (at, mut before, mut after) = (self.lifetimes(now), None, None);
        table.update(digest, at, |known| {
            before = known.filter(|known| is_stored(known, at));
            after = before.map(|own| stored.map_or(own, |stored| self.merge(own, stored, at)));
            after
        });
        let (before, after) = before.zip(after)?;
        if before.backend != after.backend && before.is_live(at) && !before.duplicate {
            self.state.moves_by_replicas.fetch_add(1, Relaxed);
            self.log_move(digest, MoveReason::Replica, after.backend);
        }
        Some(after)
    }

    fn merge(&self, own: Binding, stored: StoredBinding, at: Lifetimes) -> Binding {
        let has_backend = self.membership.index_of(own.backend).is_some();
        let has_version = stored.version != Version::UNKNOWN;
        // Otherwise two first bindings differ only if the store has lost one. Each side then stores
        // its version, and the newer wins.
        let is_newer = stored.precedence() >= own.precedence();
        let may_be_moved = stored.may_be_moved || own.seen <= self.state.restored_until;
        let stored_wins = is_newer || own.is_first && !has_version && may_be_moved || !has_backend;
        // The key was in use on some replica at that time.
        let seen = own.seen.max(stored.since.unwrap_or_default());
        match stored.backend {
            Some(backend) if backend == own.backend => {
                let (kind, version) =
                    if is_newer { (stored.kind, stored.version) } else { (own.kind, own.version) };
                // A hashed key is marked as kept only by a request, which knows its home.
                let since = match kind.is_learned()
                    || self.settings.assigns()
                    || own.kept_since().is_some()
                {
                    true => own.kept_since().max(stored.since),
                    false => None,
                };
                let standing = since.map_or(own.standing, |since| Standing::Kept { since });
                Binding {
                    kind,
                    version,
                    is_first: own.is_first && !has_version,
                    standing,
                    seen,
                    ..own
                }
            }
            Some(backend) if stored_wins => {
                let mut followed = stored.adopt(backend, at);
                // Copies of the old binding under former names and secrets must lose to this one.
                if followed.precedence() <= own.precedence() {
                    followed =
                        Binding { version: own.version, ..followed }.changed(Version::UNKNOWN);
                }
                let moved_from = Some(own.backend).filter(|_| self.is_migrating(at.now, at.now));
                Binding {
                    seen,
                    moved_from,
                    duplicate: own.duplicate,
                    ..followed.with_holds_of(Some(own))
                }
            }
            // The key has been served here since it was put on a backend that this replica lacks.
            None if stored_wins
                && has_backend
                && (own.is_held() || own.seen > self.state.time_of(stored.version)) =>
            {
                Binding { kind: stored.kind, version: stored.version.max(own.version), ..own }
                    .changed(self.state.version_at(at.now))
            }
            _ => Binding { is_first: own.is_first && stored_wins, ..own },
        }
    }
}

fn is_stored(binding: &Binding, at: Lifetimes) -> bool {
    binding.is_remembered(at) && binding.kind != Kind::Pinned
}
