//! The table of bindings: shared by all workers, with no lock.
//!
//! It is a short list of segments, and gains a larger one when those are half full, so its memory
//! follows use. At capacity there are two slots of 24 bytes for each key. A key does not move when
//! the table grows.

mod binding;
mod changes;
mod eviction;
mod resize;
mod restore;
mod segment;
#[cfg(test)]
mod tests;

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use arc_swap::ArcSwap;
use siphasher::sip::SipHasher13;

pub(crate) use binding::{
    BackendId, Binding, Digest, HoldKind, Kind, Lifetimes, Standing, Version,
};
use changes::Tracking;
pub(crate) use changes::{Entry, Scan};
pub(crate) use eviction::Eviction;
pub(crate) use restore::SavedTable;
pub(crate) use segment::Follower;
use segment::{Segment, Slot};

use crate::clock::{AtomicTime, Time};

/// In the order in which they are searched: closed ones, then the others from the newest.
type Segments = Vec<Arc<Segment>>;

/// Holds no key, only keyed digests. It lasts until the pool's secret changes.
pub(crate) struct BindingTable {
    /// Random. It names the table in the state file, and between the processes of an upgrade.
    pub serial: u64,
    hasher: SipHasher13,
    /// Whether other replicas derive the same digests.
    is_shared: bool,
    segments: ArcSwap<Segments>,
    capacity: AtomicUsize,
    tracking: Tracking,
    /// [`Time::NEVER`] unless a table with another secret has replaced it.
    pub(super) retires_at: AtomicTime,
}

/// Keeps a key live until it is given back to [`BindingTable::release`].
pub(crate) struct Hold {
    digest: Digest,
    kind: HoldKind,
}

/// What became of an update.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Update {
    Done,
    /// The key was added in place of another.
    Evicted(Eviction),
    NoRoom,
}

impl BindingTable {
    /// The secret keys the digests, so that they say nothing of the keys. Without one that
    /// replicas share, it is random.
    pub(super) fn new(capacity: usize, shared_secret: Option<[u8; 16]>) -> Self {
        let secret = shared_secret.unwrap_or_else(|| crate::random::bits().to_le_bytes());
        Self {
            serial: crate::random::serial(),
            tracking: Tracking::default(),
            hasher: SipHasher13::new_with_key(&secret),
            is_shared: shared_secret.is_some(),
            segments: ArcSwap::default(),
            capacity: capacity.into(),
            retires_at: AtomicTime::new(Time::NEVER),
        }
    }

    pub(crate) fn capacity(&self) -> usize {
        self.capacity.load(Relaxed)
    }

    pub(crate) fn is_shared(&self) -> bool {
        self.is_shared
    }

    pub(super) fn secret(&self) -> [u8; 16] {
        self.hasher.key()
    }

    #[inline]
    pub(super) fn digest(&self, key: &[u8]) -> Digest {
        Digest::new(self.hasher.hash(key))
    }

    /// The key's binding, even if that has expired. Changes nothing.
    pub(crate) fn get(&self, digest: Digest) -> Option<Binding> {
        find(&self.segments.load(), digest).next().map(|slot| slot.binding())
    }

    /// Replaces the key's binding with what `decide` makes of it; `None` leaves it as it is.
    /// `decide` runs again if another worker got in between.
    #[inline]
    pub(super) fn update(
        &self,
        digest: Digest,
        at: Lifetimes,
        mut decide: impl FnMut(Option<Binding>) -> Option<Binding>,
    ) -> Update {
        let mut update = Update::Done;
        loop {
            let segments = self.segments.load();
            let slot = find(&segments, digest).next();
            let old = slot.map(|slot| slot.binding());
            let Some(new) = decide(old).filter(|&new| Some(new) != old) else { return update };
            let is_over = match slot {
                Some(slot) => self.write(slot, digest, old, new).is_some(),
                None => self.insert(&segments, (digest, new), at, &mut update),
            };
            if is_over {
                return update;
            }
        }
    }

    /// False if the caller must look for the key again, because the table has changed.
    #[inline(never)]
    fn insert(
        &self,
        segments: &Arc<Segments>,
        (digest, binding): (Digest, Binding),
        at: Lifetimes,
        update: &mut Update,
    ) -> bool {
        let mut give_up = || {
            let is_absent = self.get(digest).is_none();
            *update = if is_absent { Update::NoRoom } else { *update };
            is_absent
        };
        let mut evicted = None;
        if occupied(segments) >= self.capacity() {
            let Some(victim) = eviction::choose(segments, (digest, &binding), at) else {
                return give_up();
            };
            if victim.slot.digest() == Some(digest) || !victim.slot.clear() {
                return false;
            }
            evicted = Some(victim.eviction);
        }
        let Some(vacancy) = self.vacancy(segments, digest, at) else {
            return !self.grow(segments) && give_up();
        };
        *update = evicted.map_or(*update, Update::Evicted);
        let Some(ours) = self.write(vacancy, digest, None, binding) else { return false };
        // Two workers can put one key into two slots. At least one of them then sees both, and
        // withdraws.
        let has_twin = find(&self.segments.load(), digest).any(|slot| !slot.is(&ours));
        !(has_twin && ours.clear())
    }

    /// Changes a binding that exists, unless `change` declines. Returns whether it did.
    pub(super) fn amend(
        &self,
        digest: Digest,
        change: impl Fn(Binding) -> Option<Binding>,
    ) -> bool {
        loop {
            let segments = self.segments.load();
            let Some(slot) = find(&segments, digest).next() else { return false };
            let old = slot.binding();
            let Some(new) = change(old) else { return false };
            if self.write(slot, digest, Some(old), new).is_some() {
                return true;
            }
        }
    }

    /// `None` if the key is untracked, or holds so many streams that one more makes no difference.
    pub(crate) fn hold(&self, digest: Digest, kind: HoldKind) -> Option<Hold> {
        self.amend(digest, |binding| binding.with_holds(kind, 1)).then_some(Hold { digest, kind })
    }

    /// The key's silence starts now.
    pub(crate) fn release(&self, hold: &Hold, now: Time) {
        self.amend(hold.digest, |binding| {
            let seen = binding.seen.max(binding::tick_after(now));
            Binding { seen, ..binding }.with_holds(hold.kind, -1)
        });
    }

    /// How many slots hold a key, whether or not that has expired.
    pub(crate) fn occupied(&self) -> usize {
        occupied(&self.segments.load())
    }

    pub(crate) fn slots(&self) -> usize {
        self.segments.load().iter().map(|segment| segment.slots()).sum()
    }

    /// The keys in some of the [`Self::slots`]. Growth leaves each slot's number as it is.
    pub(crate) fn entries_in(&self, slots: Range<usize>) -> Vec<(Digest, Binding)> {
        let (mut entries, mut first) = (Vec::new(), 0);
        for segment in self.segments.load().iter().rev() {
            let within = slots.start.saturating_sub(first)..slots.end.saturating_sub(first);
            entries.extend(segment.entries(within).map(|(digest, slot)| (digest, slot.binding())));
            first += segment.slots();
        }
        entries
    }

    /// Shows each remembered binding to `count`, without its note, and frees the slots of expired
    /// ones if room is short. Reads the whole table, so it is not for traffic threads.
    pub(crate) fn sweep(&self, at: Lifetimes, count: impl FnMut(Binding)) {
        self.visit(at, self.is_crowded(), count);
    }

    /// Frees the slots of all expired keys, so that a longer lifetime cannot revive them.
    pub(super) fn forget_expired(&self, at: Lifetimes) {
        self.visit(at, true, drop);
    }

    fn visit(&self, at: Lifetimes, clears: bool, mut count: impl FnMut(Binding)) {
        for (_, slot) in all_entries(&self.segments.load_full()) {
            let binding = slot.without_note();
            if binding.is_remembered(at) {
                count(binding);
            } else if clears {
                slot.clear();
            }
        }
    }
}

#[inline]
fn find(segments: &Segments, digest: Digest) -> impl Iterator<Item = Slot<'_>> {
    segments.iter().flat_map(move |segment| segment.find(digest))
}

fn all_entries(segments: &Segments) -> impl Iterator<Item = (Digest, Slot<'_>)> {
    segments.iter().flat_map(|segment| segment.entries(0..usize::MAX))
}

fn occupied(segments: &Segments) -> usize {
    segments.iter().map(|segment| segment.occupied()).sum()
}
