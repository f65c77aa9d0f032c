//! One fixed array of slots. A key lives within [`WINDOW`] slots of where its digest points.
//!
//! All that decides where a key goes sits in one 128-bit word that is changed by compare-and-swap,
//! so two workers that meet one key agree.

use std::ops::Range;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

use crossbeam_utils::CachePadded;
use portable_atomic::AtomicU128;

use super::binding::{Binding, Digest, Lifetimes};

/// Who is told of the slots that change.
#[derive(Clone, Copy)]
pub(crate) enum Follower {
    Disk,
    Successor,
}

const WINDOW: usize = 64;
/// A search ends at a slot that was never used, so no slot ever becomes this again.
const NEVER_USED: u128 = 0;
const VACATED: u128 = 1;

pub(super) struct Segment {
    words: Box<[AtomicU128]>,
    notes: Box<[AtomicU64]>,
    /// For each [`Follower`], one bit for each slot that has changed since it last looked.
    changed: [Box<[AtomicU64]>; 2],
    /// Random, so that nobody can aim keys at one window, and neighbours in one segment are
    /// strangers in the next.
    scatter: u64,
    /// It takes no new keys, and is dropped once it is empty.
    pub is_closed: AtomicBool,
    /// Slots that hold a key, whether or not that has expired.
    occupied: CachePadded<AtomicUsize>,
}

/// A slot, with the word that it held when it was read. A write fails if that has changed.
#[derive(Clone, Copy)]
pub(super) struct Slot<'a> {
    pub segment: &'a Segment,
    index: usize,
    word: u128,
}

impl Segment {
    pub(super) fn new(slots: usize) -> Self {
        // Zeroed memory comes from the system untouched, so a worker can afford to ask for it.
        #[allow(unsafe_code)]
        // SAFETY: these atomics have the layout of plain integers, for which all zeroes is valid.
        let (words, [notes, for_disk, for_successor]) = unsafe {
            let lengths = [slots, slots.div_ceil(64), slots.div_ceil(64)];
            (
                Box::new_zeroed_slice(slots).assume_init(),
                lengths.map(|length| Box::new_zeroed_slice(length).assume_init()),
            )
        };
        let (is_closed, occupied) = Default::default();
        let (changed, scatter) = ([for_disk, for_successor], crate::random::bits() as u64 | 1);
        Self { words, notes, changed, scatter, is_closed, occupied }
    }

    pub(super) fn slots(&self) -> usize {
        self.words.len()
    }

    #[cfg(test)]
    pub(super) fn bytes(&self) -> usize {
        size_of_val(&*self.words) + size_of_val(&*self.notes)
    }

    pub(super) fn occupied(&self) -> usize {
        // A slot can be cleared before the worker that filled it has counted it.
        self.occupied.load(Relaxed).cast_signed().max(0).cast_unsigned()
    }

    pub(super) fn is_open(&self) -> bool {
        !self.is_closed.load(Relaxed)
    }

    /// Up to `count` slots, from where the digest points.
    #[inline]
    pub(super) fn run_from(&self, digest: Digest, count: usize) -> impl Iterator<Item = Slot<'_>> {
        let (slots, scattered) = (self.slots(), digest.number().wrapping_mul(self.scatter));
        let start = ((u128::from(scattered) * slots as u128) >> 64) as usize;
        (start..start + count.min(slots))
            .map(move |index| self.slot(if index < slots { index } else { index - slots }))
    }

    #[inline]
    fn slot(&self, index: usize) -> Slot<'_> {
        Slot { segment: self, index, word: self.words[index].load(SeqCst) }
    }

    /// Brings the key's first slot into the processor's cache.
    pub(super) fn warm(&self, digest: Digest) {
        self.run_from(digest, 1).for_each(|slot| _ = self.notes[slot.index].load(Relaxed));
    }

    /// The slots that hold this key. There is more than one only while workers race to add it.
    #[inline]
    pub(super) fn find(&self, digest: Digest) -> impl Iterator<Item = Slot<'_>> {
        let used = self.run_from(digest, WINDOW).take_while(|slot| slot.word != NEVER_USED);
        used.filter(move |slot| slot.digest() == Some(digest))
    }

    /// The first slot of the key's window that is free, or whose key has expired.
    pub(super) fn vacancy(&self, digest: Digest, at: Lifetimes) -> Option<Slot<'_>> {
        self.run_from(digest, WINDOW).find(|slot| match slot.digest() {
            None => true,
            Some(other) => other != digest && !slot.without_note().is_remembered(at),
        })
    }

    pub(super) fn entries(&self, slots: Range<usize>) -> impl Iterator<Item = (Digest, Slot<'_>)> {
        let end = if self.occupied() == 0 { 0 } else { slots.end.min(self.slots()) };
        (slots.start..end)
            .map(|index| self.slot(index))
            .filter_map(|slot| Some((slot.digest()?, slot)))
    }

    /// The slots that were marked for this follower. The marks are cleared before any slot is read,
    /// so a change that comes in between is seen again next time.
    pub(super) fn take_marked(&self, follower: Follower) -> impl Iterator<Item = Slot<'_>> {
        let mut marked = Vec::new();
        for (number, marks) in self.changed[follower as usize].iter().enumerate() {
            let mut bits = if marks.load(Relaxed) == 0 { 0 } else { marks.swap(0, SeqCst) };
            while bits != 0 {
                marked.push(number * 64 + bits.trailing_zeros() as usize);
                bits &= bits - 1;
            }
        }
        // These reads do not wait for each other, so their cache misses overlap.
        marked.iter().for_each(|&index| _ = (self.slot(index), self.notes[index].load(Relaxed)));
        marked.into_iter().map(|index| self.slot(index))
    }
}

impl Slot<'_> {
    #[inline]
    pub(super) fn digest(&self) -> Option<Digest> {
        Digest::of_word(self.word)
    }

    #[inline]
    pub(super) fn binding(&self) -> Binding {
        Binding::unpack(self.word, self.segment.notes[self.index].load(SeqCst))
    }

    /// For scans, which need no version and would read half as much memory again to get it.
    pub(super) fn without_note(&self) -> Binding {
        Binding::unpack(self.word, 0)
    }

    pub(super) fn is(&self, other: &Slot<'_>) -> bool {
        std::ptr::eq(self.segment, other.segment) && self.index == other.index
    }

    /// Gives the slot as it now is, or `None` if another worker got in first. `old` is what the
    /// caller read of this same key: writing back an unchanged note could undo another worker's.
    #[inline]
    pub(super) fn write(self, digest: Digest, old: Option<Binding>, new: Binding) -> Option<Self> {
        let (word, note) = new.pack(digest);
        let changed_note =
            Some(note).filter(|&note| old.is_none_or(|old| old.pack(digest).1 != note));
        let write_note =
            || changed_note.inspect(|&note| self.segment.notes[self.index].store(note, SeqCst));
        // The note goes first, so that whoever sees the word finds it.
        write_note();
        self.swap(word).then(|| {
            // It goes again, in case a worker that lost the race has overwritten it.
            write_note();
            if self.digest().is_none() {
                self.segment.occupied.fetch_add(1, Relaxed);
            }
            Self { word, ..self }
        })
    }

    #[inline]
    pub(super) fn mark(&self, follower: Follower) {
        let bits = &self.segment.changed[follower as usize][self.index / 64];
        let bit = 1 << (self.index % 64);
        if bits.load(SeqCst) & bit == 0 {
            bits.fetch_or(bit, SeqCst);
        }
    }

    /// False if another worker got in first.
    pub(super) fn clear(self) -> bool {
        let cleared = self.swap(VACATED);
        if cleared {
            self.segment.occupied.fetch_sub(1, Relaxed);
        }
        cleared
    }

    #[inline]
    fn swap(&self, word: u128) -> bool {
        self.segment.words[self.index].compare_exchange(self.word, word, SeqCst, SeqCst).is_ok()
    }
}
