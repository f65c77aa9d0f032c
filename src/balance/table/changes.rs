//! Lets the state file and a successor process follow a table by what has changed in it. A worker
//! pays for that with one bit, and only when it writes a binding anyway.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use super::binding::{Binding, Digest};
use super::segment::{Follower, Slot};
use super::{BindingTable, Segments};
use crate::clock::Time;

const SCAN_SLOTS: usize = 1 << 13;

pub(crate) type Entry = (Digest, Binding);

/// Who follows a table. Turn it on first and scan afterwards, so that no change is missed.
#[derive(Default)]
pub(super) struct Tracking {
    /// Zero while the table is not saved.
    disk_step_micros: AtomicU64,
    has_successor: AtomicBool,
}

/// What the disk must hear of. A key that is merely used again is written once in each step.
fn as_saved(binding: Binding, step: Duration) -> Binding {
    Binding {
        seen: binding.seen.rounded_down(step),
        tunnels: binding.is_held().into(),
        requests: 0,
        ..binding
    }
}

impl BindingTable {
    /// As [`Slot::write`], and tells the followers.
    #[inline]
    pub(super) fn write<'a>(
        &self,
        slot: Slot<'a>,
        digest: Digest,
        old: Option<Binding>,
        new: Binding,
    ) -> Option<Slot<'a>> {
        let written = slot.write(digest, old, new)?;
        let step = Duration::from_micros(self.tracking.disk_step_micros.load(SeqCst));
        if !step.is_zero() && old.is_none_or(|old| as_saved(old, step) != as_saved(new, step)) {
            written.mark(Follower::Disk);
        }
        if self.has_successor() {
            written.mark(Follower::Successor);
        }
        Some(written)
    }

    /// From now on, a time that the disk has is less than `step` behind the table's.
    pub(crate) fn track_for_disk(&self, step: Duration) {
        self.tracking.disk_step_micros.store(step.as_micros().max(1) as u64, SeqCst);
    }

    pub(crate) fn track_for_successor(&self, is_on: bool) {
        self.tracking.has_successor.store(is_on, SeqCst);
    }

    #[inline]
    pub(in crate::balance) fn has_successor(&self) -> bool {
        self.tracking.has_successor.load(SeqCst)
    }

    /// The keys that have changed since this follower last asked, as they are now.
    pub(crate) fn take_changes(&self, follower: Follower) -> Vec<Entry> {
        let segments = self.segments.load_full();
        let slots = segments.iter().flat_map(|segment| segment.take_marked(follower));
        slots.filter_map(|slot| Some((slot.digest()?, slot.binding()))).collect()
    }

    /// A key that is added or moved to another slot meanwhile may be missed, but is then a change.
    pub(crate) fn scan(&self) -> Scan {
        Scan { segments: self.segments.load_full(), segment: 0, slot: 0 }
    }

    /// When a table that another has replaced is dropped.
    pub(crate) fn retires_at(&self) -> Time {
        self.retires_at.get()
    }
}

/// Gives a table's keys in batches. It can be put aside between two of them.
pub(crate) struct Scan {
    segments: Arc<Segments>,
    segment: usize,
    slot: usize,
}

impl Iterator for Scan {
    type Item = Vec<Entry>;

    fn next(&mut self) -> Option<Vec<Entry>> {
        let segment = self.segments.get(self.segment)?;
        let entries = segment.entries(self.slot..self.slot + SCAN_SLOTS);
        let batch = entries.map(|(digest, slot)| (digest, slot.binding())).collect();
        self.slot += SCAN_SLOTS;
        if self.slot >= segment.slots() {
            (self.segment, self.slot) = (self.segment + 1, 0);
        }
        Some(batch)
    }
}
