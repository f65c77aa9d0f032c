//! Writes out the whole state, a piece at a time: for a new state file, or for a successor.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use super::blocks::{self, FIRST_LINE, Kind};
use super::records;
use crate::balance::{Lifetimes, Pool, SavedPool, Scan};
use crate::clock::{Time, WallClock};
use crate::control::discovery::SavedDiscovery;

/// All of the state but the keys.
#[derive(Serialize, Deserialize)]
pub(super) struct Description {
    pub pools: Vec<SavedPool>,
    pub discovery: SavedDiscovery,
}

/// The block that describes these pools.
pub(super) fn describe(pools: &[&Pool], discovery: &SavedDiscovery, now: Time) -> Vec<u8> {
    let (clock, mut block) = (WallClock::read(), Vec::new());
    let pools = pools.iter().map(|pool| pool.save(clock, now)).collect();
    let description = Description { pools, discovery: discovery.clone() };
    blocks::write(&mut block, Kind::Description, clock.unix_millis(now), |out| {
        // Writing these types to memory cannot fail.
        let _ = serde_json::to_writer(out, &description);
    });
    block
}

/// Appends a block that has no payload.
pub(super) fn mark(out: &mut Vec<u8>, kind: Kind, now: Time) {
    blocks::write(out, kind, WallClock::read().unix_millis(now), |_| {});
}

/// The tables that have yet to be written, each with its serial and lifetimes.
pub(super) struct Dump(VecDeque<(u64, Lifetimes, Scan)>);

impl Dump {
    pub(super) fn begin(out: &mut Vec<u8>, pools: &[&Pool], description: &[u8], now: Time) -> Self {
        out.extend_from_slice(FIRST_LINE);
        out.extend_from_slice(description);
        let tables = pools.iter().flat_map(|pool| {
            pool.bindings.tables(now).map(|table| (table.serial, pool.lifetimes(now), table.scan()))
        });
        Self(tables.collect())
    }

    /// Appends keys until `out` has `limit` bytes. Returns whether all have been written.
    pub(super) fn advance(&mut self, out: &mut Vec<u8>, limit: usize, now: Time) -> bool {
        let clock = WallClock::read();
        while let Some((serial, at, scan)) = self.0.front_mut().filter(|_| out.len() < limit) {
            match scan.next() {
                Some(mut entries) => {
                    entries.retain(|(_, binding)| binding.is_remembered(*at));
                    records::write(out, *serial, &entries, clock, now);
                }
                None => drop(self.0.pop_front()),
            }
        }
        self.0.is_empty()
    }

    /// The description comes a second time, since no key can be read without it.
    pub(super) fn end(out: &mut Vec<u8>, description: &[u8], kind: Kind, now: Time) {
        out.extend_from_slice(description);
        mark(out, kind, now);
    }
}

/// The whole state at once, with exact times.
pub(crate) fn image(pools: &[&Pool], discovery: &SavedDiscovery, now: Time) -> Vec<u8> {
    let (description, mut out) = (describe(pools, discovery, now), Vec::new());
    Dump::begin(&mut out, pools, &description, now).advance(&mut out, usize::MAX, now);
    Dump::end(&mut out, &description, Kind::Closed, now);
    out
}
