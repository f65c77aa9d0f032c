//! What lasts as long as a pool's name does.

use std::sync::atomic::AtomicU64;
use std::sync::{Arc, mpsc};

use arc_swap::ArcSwapOption;
use crossbeam_utils::atomic::AtomicCell;
use tokio::sync::oneshot;

use super::health::FailOpen;
use super::saved::RestoredPool;
use super::stats::PoolCounters;
use super::table::{Digest, Version};
use crate::clock::{AtomicTime, Time, WallClock};
use crate::telemetry::Throttle;
use crate::telemetry::counters::PerWorker;

/// Shared by the pool's successive snapshots and by its backends.
pub(crate) struct PoolState {
    pub name: String,
    /// Random. It follows the pool through a rename, a restart and an upgrade.
    pub serial: u64,
    pub counters: PerWorker<PoolCounters>,
    /// Live keys that have followed another replica's binding. No worker counts these.
    pub moves_by_replicas: AtomicU64,
    pub(super) fail_open: Arc<FailOpen>,
    /// When this replica began to serve the pool. It knows nothing of the users before that.
    pub(super) started: Time,
    /// A key that was last seen before this comes from the state file, and may since have moved.
    pub(super) restored_until: Time,
    /// Until then some live key may have found no room in the table.
    pub(super) overflows_until: AtomicTime,
    pub log_throttle: Throttle,
    /// Set once another process is taking over.
    pub(super) successor: ArcSwapOption<mpsc::Sender<Exchange>>,
    /// Read again each second, since the system's clock can be set.
    pub clock: AtomicCell<WallClock>,
}

/// Has the changes so far sent to the successor at once.
pub(crate) struct Exchange {
    /// A table's serial and a key in it, for which the successor's binding is wanted too.
    pub question: Option<(u64, Digest)>,
    /// Dropping this lets the request go on.
    pub _done: oneshot::Sender<()>,
}

impl PoolState {
    pub(super) fn new(name: &str, workers: usize, clock: WallClock, now: Time) -> Self {
        Self {
            name: name.to_owned(),
            counters: PerWorker::new(workers),
            moves_by_replicas: AtomicU64::new(0),
            fail_open: Arc::default(),
            serial: crate::random::serial(),
            started: now,
            restored_until: Time::ZERO,
            overflows_until: AtomicTime::default(),
            log_throttle: Throttle::new(),
            successor: ArcSwapOption::empty(),
            clock: clock.into(),
        }
    }

    /// Metrics go by the pool's name, so only the counters start again.
    pub(super) fn renamed(&self, name: &str, workers: usize) -> Self {
        let fresh = Self::new(name, workers, self.clock.load(), self.started);
        let (serial, restored_until) = (self.serial, self.restored_until);
        Self { serial, restored_until, fail_open: self.fail_open.clone(), ..fresh }
    }

    pub(super) fn continuing(self, restored: &RestoredPool, now: Time) -> Self {
        let started = restored.saved.started.restore(self.clock.load()).min(now);
        Self {
            serial: restored.saved.serial,
            started: if restored.is_current { started } else { now },
            restored_until: if restored.is_upgrade { Time::ZERO } else { now },
            ..self
        }
    }

    /// The version of a binding that is made now.
    pub(super) fn version_at(&self, now: Time) -> Version {
        Version::at(self.clock.load().unix_millis(now))
    }

    pub(super) fn time_of(&self, version: Version) -> Time {
        self.clock.load().time_at(version.unix_millis())
    }
}
