//! How the table grows with use, and shrinks when its capacity is lowered, while traffic goes on.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::binding::{Digest, Lifetimes};
use super::eviction::Victim;
use super::segment::{Segment, Slot};
use super::{BindingTable, Segments, all_entries, find, occupied};

/// 384 KiB, for 8,192 keys.
pub(super) const FIRST_SLOTS: usize = 1 << 14;
/// A search for an absent key reads every segment, so there should be few.
const GROWTH: usize = 8;
/// How long before a replaced table retires it is searched for open streams.
const RETIREMENT_NOTICE: Duration = Duration::from_secs(10);

fn open(segments: &Segments) -> impl Iterator<Item = &Arc<Segment>> + Clone {
    segments.iter().filter(|segment| segment.is_open())
}

fn open_slots(segments: &Segments) -> usize {
    open(segments).map(|segment| segment.slots()).sum()
}

impl BindingTable {
    fn slots_to_come(&self, segments: &Segments) -> usize {
        (2 * self.capacity()).saturating_sub(open_slots(segments))
    }

    /// A slot in a segment that is under half full, or in any if the table cannot grow.
    pub(super) fn vacancy<'a>(
        &self,
        segments: &'a Segments,
        digest: Digest,
        at: Lifetimes,
    ) -> Option<Slot<'a>> {
        let roomy = open(segments).filter(|segment| segment.occupied() < segment.slots() / 2);
        let any = open(segments).filter(|_| self.slots_to_come(segments) == 0);
        roomy.chain(any).find_map(|segment| segment.vacancy(digest, at))
    }

    /// Adds a segment, unless another worker just has. False if the table is at its full size.
    pub(super) fn grow(&self, segments: &Arc<Segments>) -> bool {
        let (to_come, step) = (self.slots_to_come(segments), (GROWTH - 1) * open_slots(segments));
        let step = step.max(FIRST_SLOTS);
        let slots = if to_come <= 3 * step { to_come } else { step };
        if slots > 0 {
            let mut grown = Segments::clone(segments);
            let first_open = grown.partition_point(|segment| !segment.is_open());
            grown.insert(first_open, Arc::new(Segment::new(slots)));
            self.segments.compare_and_swap(segments, Arc::new(grown));
        }
        slots > 0
    }

    /// Whether a sweep is worth its while, because the table would soon grow or evict.
    pub(crate) fn is_crowded(&self) -> bool {
        let segments = self.segments.load();
        let room = self.capacity().min(open_slots(&segments) / 2);
        occupied(&segments) > room - room / 4
    }

    /// Lowering it reads the whole table, so this is not for traffic threads.
    pub(in crate::balance) fn set_capacity(&self, capacity: usize, at: Lifetimes) {
        if self.capacity.swap(capacity, Relaxed) <= capacity {
            return;
        }
        let segments = self.segments.load_full();
        // Closing the newest first keeps the closed segments at the front of the list.
        for segment in segments.iter() {
            if open_slots(&segments) > 2 * capacity {
                segment.is_closed.store(true, Relaxed);
            }
        }
        let excess = occupied(&segments).saturating_sub(capacity);
        if excess > 0 {
            let victims = all_entries(&segments).filter_map(|(_, slot)| Victim::of(slot, at));
            let mut victims: Vec<Victim<'_>> = victims.collect();
            victims.sort_unstable_by_key(Victim::cost);
            victims.iter().take(excess).for_each(|victim| _ = victim.slot.clear());
        }
        self.empty_closed_segments(at);
    }

    /// Drops the closed segments that were found empty, and moves keys out of the others. A worker
    /// may still be adding a key to a segment that has just closed, so call this again later.
    pub(crate) fn compact(&self, at: Lifetimes) {
        if self.segments.load().iter().all(|segment| segment.is_open()) {
            return;
        }
        let is_needed = |segment: &&Arc<Segment>| segment.is_open() || segment.occupied() > 0;
        self.segments
            .rcu(|segments| segments.iter().filter(is_needed).cloned().collect::<Segments>());
        self.empty_closed_segments(at);
    }

    /// Frees a replaced table's memory once its time is up. An open stream puts that off.
    pub(in crate::balance) fn retire_if_due(&self, at: Lifetimes) {
        let (segments, retires_at) = (self.segments.load_full(), self.retires_at.get());
        if retires_at <= at.now {
            self.segments.store(Arc::default());
        } else if retires_at <= at.now + RETIREMENT_NOTICE
            && all_entries(&segments).any(|(_, slot)| slot.without_note().is_held())
        {
            self.retires_at.set(retires_at + at.remember + RETIREMENT_NOTICE);
        }
    }

    fn empty_closed_segments(&self, at: Lifetimes) {
        for segment in self.segments.load_full().iter().filter(|segment| !segment.is_open()) {
            for (digest, slot) in segment.entries(0..usize::MAX) {
                match slot.without_note().is_remembered(at) {
                    true => self.relocate(digest, at),
                    false => drop(slot.clear()),
                }
            }
        }
    }

    /// A search meets the original first, so nobody sees the copy until the original is gone.
    fn relocate(&self, digest: Digest, at: Lifetimes) {
        loop {
            let segments = self.segments.load_full();
            let original = find(&segments, digest).next().filter(|slot| !slot.segment.is_open());
            let Some(original) = original else { return };
            let Some(vacancy) = self.vacancy(&segments, digest, at) else {
                if self.grow(&segments) { continue } else { return }
            };
            if let Some(copy) = self.write(vacancy, digest, None, original.binding())
                && !original.clear()
            {
                copy.clear();
            }
        }
    }
}
