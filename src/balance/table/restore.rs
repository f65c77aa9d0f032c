//! Builds a table again from what another process has saved.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use serde::{Deserialize, Serialize};
use siphasher::sip::SipHasher13;

use super::BindingTable;
use super::binding::{Binding, Lifetimes, tick_after};
use super::changes::Entry;
use super::resize::FIRST_SLOTS;
use super::segment::Segment;
use crate::clock::{SavedTime, WallClock};

/// Its field names are part of the state format.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct SavedTable {
    pub serial: u64,
    pub(in crate::balance) secret: [u8; 16],
    pub(in crate::balance) is_shared: bool,
    pub(in crate::balance) capacity: u32,
    pub(in crate::balance) retires_at: SavedTime,
}

impl BindingTable {
    /// An empty table for so many entries, among which a key can come more than once.
    ///
    /// Evictions are not saved, so there may be more keys than the capacity. All are let in, and the
    /// pool evicts the cheapest when it applies its own capacity.
    pub(crate) fn restored(saved: &SavedTable, entries: usize, clock: WallClock) -> Self {
        let capacity = saved.capacity.max(1) as usize;
        let table = Self {
            serial: saved.serial,
            hasher: SipHasher13::new_with_key(&saved.secret),
            is_shared: saved.is_shared,
            ..Self::new(capacity, None)
        };
        table.retires_at.set(saved.retires_at.restore(clock));
        table.capacity.store(capacity.max(entries), Relaxed);
        if entries > 0 {
            let slots = (2 * entries).max(FIRST_SLOTS).min(2 * capacity);
            table.segments.store(Arc::new(vec![Arc::new(Segment::new(slots))]));
        }
        table
    }

    /// Each entry replaces what the table holds for its key, even if the entry has expired.
    pub(crate) fn restore(&self, entries: &[Entry], at: Lifetimes) {
        // These reads do not wait for each other, so the batch's cache misses overlap.
        for segment in self.segments.load().iter() {
            entries.iter().for_each(|&(digest, _)| segment.warm(digest));
        }
        for &(digest, binding) in entries {
            let binding = Binding { seen: tick_after(binding.seen), ..binding };
            self.update(digest, at, |known| {
                (known.is_some() || binding.is_remembered(at)).then_some(binding)
            });
        }
    }
}
