//! The table of live keys: fixed in size, shared by all workers, with no lock.
//!
//! All that decides where a key goes sits in one 128-bit word, changed by compare-and-swap, so two
//! workers that meet one key agree. A key lives within [`WINDOW`] slots of where its digest points.
//! There are two slots of 24 bytes for each key of capacity, which keeps windows from filling.

mod entry;
mod resize;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::ops::Range;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::Duration;

use crossbeam_utils::CachePadded;
use portable_atomic::AtomicU128;
use siphasher::sip::SipHasher13;

pub(crate) use entry::{BackendId, Digest, HoldKind};
pub(super) use entry::{Entry, Move, Standing};
pub(crate) use resize::Resizing;

use crate::clock::Time;

const WINDOW: usize = 64;
const EMPTY: u128 = 0;

pub(crate) struct LiveKeys {
    hasher: SipHasher13,
    scatter: u64,
    words: Box<[AtomicU128]>,
    /// The times and former backend of the few keys that are kept or have moved.
    notes: Box<[AtomicU64]>,
    capacity: usize,
    /// Slots that are not empty, whether or not their key is still live.
    occupied: CachePadded<AtomicUsize>,
}

/// What the table must know of the pool and the time.
#[derive(Clone, Copy)]
pub(super) struct Rules {
    pub now: Time,
    pub idle: Duration,
    /// A key last seen before this may no longer be at its owner, so it is never pushed out.
    pub protected_until: Time,
}

/// Keeps a key live until it is given back to [`LiveKeys::release`].
pub(crate) struct Hold {
    digest: Digest,
    kind: HoldKind,
}

/// The live keys, counted.
#[derive(Default)]
pub(crate) struct Census {
    pub(super) by_backend: HashMap<BackendId, u64>,
    pub total: u64,
    pub kept: u64,
}

impl LiveKeys {
    /// The secret keys the digests, so that they say nothing of the keys.
    pub(super) fn new(capacity: usize, secret: &[u8; 16]) -> Self {
        let slots = 2 * capacity;
        // Zeroed memory comes from the system untouched, so a table costs nothing until it is used.
        #[allow(unsafe_code)]
        // SAFETY: these atomics have the layout of plain integers, for which all zeroes is valid.
        let (words, notes) = unsafe {
            (Box::new_zeroed_slice(slots).assume_init(), Box::new_zeroed_slice(slots).assume_init())
        };
        let hasher = SipHasher13::new_with_key(secret);
        // Random, so that nobody can aim keys at one window.
        let scatter = super::key::random() as u64 | 1;
        Self { hasher, scatter, words, notes, capacity, occupied: CachePadded::default() }
    }

    pub(crate) fn capacity(&self) -> usize {
        self.capacity
    }

    pub(crate) fn slots(&self) -> usize {
        self.words.len()
    }

    pub(super) fn is_keyed_by(&self, secret: &[u8; 16]) -> bool {
        self.hasher.key() == *secret
    }

    /// Whether a sweep is worth its while, so that new keys find empty slots.
    pub(crate) fn is_crowded(&self) -> bool {
        self.occupied.load(Relaxed) >= self.capacity - self.capacity / 4
    }

    #[inline]
    pub(super) fn digest(&self, key: &[u8]) -> Digest {
        Digest::new(self.hasher.hash(key))
    }

    #[inline]
    fn window(&self, digest: Digest) -> impl Iterator<Item = (usize, u128)> {
        let slots = self.words.len();
        let start = digest.scaled_to(slots, self.scatter);
        (start..start + WINDOW.min(slots)).map(move |slot| {
            let slot = if slot < slots { slot } else { slot - slots };
            (slot, self.words[slot].load(SeqCst))
        })
    }

    #[inline]
    fn find(&self, digest: Digest) -> Option<(usize, u128)> {
        self.window(digest).find(|&(_, word)| Digest::of_word(word) == digest)
    }

    #[inline]
    fn read(&self, slot: usize, word: u128) -> Entry {
        Entry::unpack(word, || self.notes[slot].load(SeqCst))
    }

    fn swap(&self, slot: usize, old: u128, new: u128) -> bool {
        self.words[slot].compare_exchange(old, new, SeqCst, SeqCst).is_ok()
    }

    fn write(&self, slot: usize, old: u128, digest: Digest, entry: Entry) -> bool {
        let (word, note) = entry.pack(digest);
        // The note goes first, so that whoever sees the word finds it.
        if let Some(note) = note {
            self.notes[slot].store(note, SeqCst);
        }
        self.swap(slot, old, word)
    }

    /// The key's entry, live or not. Changes nothing.
    pub(super) fn get(&self, digest: Digest) -> Option<Entry> {
        self.find(digest).map(|(slot, word)| self.read(slot, word))
    }

    /// Replaces the key's entry with what `decide` makes of it. `decide` runs again if another
    /// worker got in between. Returns its last answer, and whether the table had room for it.
    #[inline]
    pub(super) fn update<T>(
        &self,
        digest: Digest,
        rules: Rules,
        decide: impl Fn(Option<Entry>) -> (Entry, T),
    ) -> (Entry, T, bool) {
        loop {
            let found = self.find(digest).map(|(slot, word)| (slot, word, self.read(slot, word)));
            let (entry, answer) = decide(found.map(|(_, _, entry)| entry));
            let stored = match found {
                Some((slot, word, old)) => {
                    (old == entry || self.write(slot, word, digest, entry)).then_some(true)
                }
                None => self.insert(digest, entry, rules),
            };
            if let Some(stored) = stored {
                return (entry, answer, stored);
            }
        }
    }

    /// Whether there was room; `None` if a race was lost and the caller must look again.
    #[cold]
    fn insert(&self, digest: Digest, entry: Entry, rules: Rules) -> Option<bool> {
        let Some((slot, old)) = self.vacancy(digest, rules) else {
            return self.find(digest).is_none().then_some(false);
        };
        if !self.write(slot, old, digest, entry) {
            return None;
        }
        if old == EMPTY {
            self.occupied.fetch_add(1, Relaxed);
        }
        // Two workers can put one key into two slots. At least one of them then sees both, and
        // withdraws.
        let twin =
            self.window(digest).any(|(at, word)| at != slot && Digest::of_word(word) == digest);
        if twin && self.clear(slot, entry.pack(digest).0) { None } else { Some(true) }
    }

    /// The first slot that is free or whose key has gone idle. Failing that, one whose key was seen
    /// only once and sits at its owner: forgetting that key changes nothing for it.
    fn vacancy(&self, digest: Digest, rules: Rules) -> Option<(usize, u128)> {
        let has_room = self.occupied.load(Relaxed) < self.capacity;
        let mut passer_by: Option<(Time, usize, u128)> = None;
        for (slot, word) in self.window(digest) {
            let entry = (word != EMPTY).then(|| self.read(slot, word));
            match entry {
                None if has_room => return Some((slot, word)),
                Some(entry) if !entry.is_live(rules) => return Some((slot, word)),
                Some(entry) if entry.is_passer_by(rules) && Digest::of_word(word) != digest => {
                    // The oldest, which has had the longest to come back.
                    let candidate = (entry.seen, slot, word);
                    passer_by = Some(passer_by.map_or(candidate, |oldest| oldest.min(candidate)));
                }
                _ => {}
            }
        }
        passer_by.map(|(_, slot, word)| (slot, word))
    }

    fn clear(&self, slot: usize, word: u128) -> bool {
        let cleared = self.swap(slot, word, EMPTY);
        if cleared {
            self.occupied.fetch_sub(1, Relaxed);
        }
        cleared
    }

    /// Changes an entry that exists, unless `change` declines.
    pub(super) fn amend(
        &self,
        digest: Digest,
        change: impl Fn(Entry) -> Option<Entry>,
    ) -> Option<()> {
        loop {
            let (slot, word) = self.find(digest)?;
            let old = self.read(slot, word);
            let new = change(old)?;
            // Writing back a note that has not changed could undo another worker's.
            let same_note = (old.standing, old.moved) == (new.standing, new.moved);
            let written = match same_note {
                true => self.swap(slot, word, new.pack(digest).0),
                false => self.write(slot, word, digest, new),
            };
            if written {
                return Some(());
            }
        }
    }

    /// `None` if the key is untracked, or holds so many streams that one more makes no difference.
    pub(super) fn hold(&self, digest: Digest, kind: HoldKind) -> Option<Hold> {
        self.amend(digest, |entry| entry.with_holds(kind, 1)).map(|()| Hold { digest, kind })
    }

    /// The key's silence starts now.
    pub(crate) fn release(&self, hold: &Hold, now: Time) {
        self.amend(hold.digest, |entry| {
            let seen = entry.seen.max(entry::tick_after(now));
            Entry { seen, ..entry }.with_holds(hold.kind, -1)
        });
    }

    fn entries(&self) -> impl Iterator<Item = (usize, u128, Entry)> {
        self.entries_in(0..if self.occupied.load(Relaxed) == 0 { 0 } else { self.slots() })
    }

    pub(super) fn entries_in(
        &self,
        slots: Range<usize>,
    ) -> impl Iterator<Item = (usize, u128, Entry)> {
        (slots.start..slots.end.min(self.slots()))
            .map(|slot| (slot, self.words[slot].load(Relaxed)))
            .filter(|&(_, word)| word != EMPTY)
            .map(|(slot, word)| (slot, word, self.read(slot, word)))
    }

    /// Counts the live keys, and frees the slots of idle ones if room is short. Reads the whole
    /// table, so it is not for traffic threads.
    pub(super) fn sweep(&self, rules: Rules) -> Census {
        let crowded = self.is_crowded();
        let mut counts = vec![0; BackendId::LIMIT as usize];
        let mut census = Census::default();
        for (slot, word, entry) in self.entries() {
            if entry.is_live(rules) {
                counts[entry.backend.0 as usize] += 1;
                census.total += 1;
                census.kept += u64::from(matches!(entry.standing, Standing::Kept { .. }));
            } else if crowded {
                self.clear(slot, word);
            }
        }
        census.by_backend =
            (0..).map(BackendId).zip(counts).filter(|&(_, keys)| keys > 0).collect();
        census
    }
}
