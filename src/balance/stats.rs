//! What is counted per pool and per backend. It outlives snapshots, carried over by name.

use super::table::{Eviction, Update};
use crate::telemetry::counters::{Counter, Histogram, OthersSum, Tally};

/// Why a backend was chosen.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Outcome {
    Owner,
    Kept,
    Learned,
    Pinned,
    Assigned,
    Failover,
    Ramp,
    Spill,
    NoKey,
}

impl Outcome {
    pub(crate) const ALL: [Self; 9] = [
        Self::Owner,
        Self::Kept,
        Self::Learned,
        Self::Pinned,
        Self::Assigned,
        Self::Failover,
        Self::Ramp,
        Self::Spill,
        Self::NoKey,
    ];

    pub(crate) fn label(self) -> &'static str {
        ["owner", "kept", "learned", "pinned", "assigned", "failover", "ramp", "spill", "no_key"]
            [self as usize]
    }
}

/// Why a live key changed backend. `docs/failures.md` has a row for each, and there are no others.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum MoveReason {
    /// Its backend was removed, or its owner changed and it cannot be kept.
    Rebalance,
    /// Its backend is down, and another has served it.
    Failover,
    /// It cannot be kept, and a backend earlier in its order came up or finished ramping to it.
    Recovery,
    /// It had been kept for as long as it may be.
    Deadline,
    /// Another replica made a newer binding for it.
    Replica,
    /// Its binding was lost.
    Forgotten,
}

impl MoveReason {
    pub(crate) const ALL: [Self; 6] = [
        Self::Rebalance,
        Self::Failover,
        Self::Recovery,
        Self::Deadline,
        Self::Replica,
        Self::Forgotten,
    ];

    pub(crate) fn label(self) -> &'static str {
        ["rebalance", "failover", "recovery", "deadline", "replica", "forgotten"][self as usize]
    }
}

/// The labels of `keys_evicted_total`.
pub(crate) const EVICTIONS: [&str; 3] = ["unused", "silent", "live"];

#[derive(Default)]
pub(crate) struct PoolCounters {
    pub in_flight: Counter,
    pub(super) in_flight_elsewhere: OthersSum,
    pub selections: [Counter; Outcome::ALL.len()],
    pub duration: Histogram,
    pub moves: [Counter; MoveReason::ALL.len()],
    pub learned: Counter,
    pub evictions: [Counter; EVICTIONS.len()],
    /// Keys for which the table had no room.
    pub untracked: Counter,
    pub retries: Counter,
    /// By RFC 9209 token.
    pub errors: Tally<&'static str>,
    /// By status, for requests that were given no backend.
    pub refusals: Tally<u16>,
    /// Whose turn it is among requests with no key.
    pub(super) keyless_turn: Counter,
}

impl PoolCounters {
    /// Evicted keys that a client had come back with, whether they were silent or live.
    pub(crate) fn sessions_evicted(&self) -> u64 {
        self.evictions[1..].iter().map(Counter::get).sum()
    }

    /// Counts what it cost to put a key into the table.
    #[inline]
    pub(super) fn count_update(&self, update: Update) {
        match update {
            Update::Done | Update::Evicted(Eviction::Expired) => {}
            Update::NoRoom => self.untracked.add(1),
            Update::Evicted(Eviction::Replaced | Eviction::SeenOnce | Eviction::Unused) => {
                self.evictions[0].add(1)
            }
            Update::Evicted(Eviction::Silent) => self.evictions[1].add(1),
            Update::Evicted(Eviction::Findable) => self.evictions[2].add(1),
            Update::Evicted(Eviction::Live) => {
                self.evictions[2].add(1);
                self.moves[MoveReason::Forgotten as usize].add(1);
            }
        }
    }
}

#[derive(Default)]
pub(crate) struct BackendCounters {
    pub in_flight: Counter,
    pub(super) in_flight_elsewhere: OthersSum,
    /// By status.
    pub requests: Tally<u16>,
    /// Through TCP connections and upgraded ones.
    pub bytes_sent: Counter,
    pub bytes_received: Counter,
}
