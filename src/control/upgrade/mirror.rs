//! In the current process: the streams of one old process, counted as if they were its own. So
//! their keys stay live, and their backends are not safe to stop.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::messages::{BackendRef, Deadline, Reply, Report};
use crate::balance::{Backend, BindingTable, Digest, Entry, Hold, HoldKind};
use crate::clock::{SavedTime, Time, WallClock};
use crate::control::state::records;
use crate::proxy::Snapshot;

/// Dropping it ends all that it counts.
#[derive(Default)]
pub(super) struct Mirror {
    /// Those that the old process has.
    backends: HashSet<BackendRef>,
    /// By the table's serial, the key, and whether it is for a tunnel.
    holds: HashMap<(u64, Digest, bool), (Arc<BindingTable>, Hold)>,
    in_flight: Vec<(Arc<AtomicU64>, u64)>,
}

impl Mirror {
    /// Takes in a report, and gives the reply with its payload.
    pub(super) fn apply(
        &mut self,
        (report, keys): (Report, Vec<u8>),
        snapshot: &Snapshot,
        stop_at: Time,
    ) -> (Reply, Vec<u8>) {
        let (clock, now) = (WallClock::read(), Time::now());
        let tables: HashMap<u64, _> = snapshot.tables(now).map(|it| (it.1.serial, it)).collect();
        self.backends.extend(report.backends.into_iter().flatten());
        for (serial, entry) in records::read(&keys, clock) {
            let Some(&(pool, table)) = tables.get(&serial) else { continue };
            pool.merge_binding(
                table,
                entry,
                |id| self.backends.contains(&(pool.state.serial, id)),
                now,
            );
            self.follow_streams(table, entry, now);
        }

        let find = |(serial, id): BackendRef| snapshot.pool_with_serial(serial)?.backend(id);
        let found: Vec<_> = report.in_flight.iter().map(|&(it, count)| (find(it), count)).collect();
        let counts = found.iter().filter_map(|&(backend, count)| {
            Some((backend?.state.inherited_in_flight.clone(), count))
        });
        self.count_in_flight(counts.collect());
        let deadline = |backend: &Arc<Backend>| {
            Deadline::At(SavedTime::of(backend.state.closes_at.get(), clock))
        };
        let deadlines = found.iter().map(|it| it.0.map_or(Deadline::Removed, deadline)).collect();

        let mut answers = Vec::new();
        for (serial, number) in report.questions {
            let entry = Digest::from_number(number)
                .and_then(|digest| Some((digest, tables.get(&serial)?.1.get(digest)?)));
            records::write(&mut answers, serial, entry.as_slice(), clock, now);
        }
        let open = snapshot.listeners.iter().map(|it| &it.state).filter(|it| !it.is_draining());
        let listeners = open.map(|listener| listener.name.clone()).collect();
        (Reply { deadlines, listeners, stop_at: SavedTime::of(stop_at, clock) }, answers)
    }

    fn follow_streams(&mut self, table: &Arc<BindingTable>, (digest, theirs): Entry, now: Time) {
        for (kind, open) in
            [(HoldKind::Request, theirs.requests), (HoldKind::Tunnel, theirs.tunnels)]
        {
            let key = (table.serial, digest, kind == HoldKind::Tunnel);
            if open == 0 {
                self.holds.remove(&key).inspect(|(table, hold)| table.release(hold, now));
            } else if !self.holds.contains_key(&key) {
                self.holds
                    .extend(table.hold(digest, kind).map(|hold| (key, (table.clone(), hold))));
            }
        }
    }

    /// The new counts are added first, so that a backend never seems free in between.
    fn count_in_flight(&mut self, counts: Vec<(Arc<AtomicU64>, u64)>) {
        counts.iter().for_each(|(total, count)| _ = total.fetch_add(*count, Relaxed));
        let before = std::mem::replace(&mut self.in_flight, counts);
        before.iter().for_each(|(total, count)| _ = total.fetch_sub(*count, Relaxed));
    }
}

impl Drop for Mirror {
    fn drop(&mut self) {
        self.holds.values().for_each(|(table, hold)| table.release(hold, Time::now()));
        self.count_in_flight(Vec::new());
    }
}
