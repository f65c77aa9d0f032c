//! What one worker owns: its view of the snapshot, its connections to backends, and its upkeep.

use std::cell::{Cell, RefCell};
use std::fmt;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::Cache;
use rustc_hash::FxHashMap;

use super::drain::DrainWatcher;
use crate::balance::Backend;
use crate::clock::Time;
use crate::proxy::net::{Alarms, close_spare_pipes};
use crate::proxy::routing::{ListenerState, SharedSnapshot, Snapshot};
use crate::proxy::upstream::BackendConnections;
use crate::telemetry::STDOUT;
use crate::telemetry::counters::WorkerId;

/// How late an idle connection may be closed, or a drain or removal be noticed.
const UPKEEP: Duration = Duration::from_millis(100);

/// The snapshot behind a reference count of this worker's own, so that a request writes no shared memory.
pub(crate) type View = Rc<Arc<Snapshot>>;

/// Ties one connection's debug events together: its worker's number, and its own on that worker.
#[derive(Clone, Copy, Hash)]
pub(crate) struct ConnectionId(u32, u32);

impl fmt::Display for ConnectionId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.0, self.1)
    }
}

impl ConnectionId {
    #[inline]
    pub(crate) fn log_close(self, reason: &str) {
        tracing::debug!(connection = %self, reason, "closed the client connection");
    }
}

/// Lives as long as its thread, and is shared only by that thread's tasks. No borrow of its cells
/// is held across a wait.
pub(crate) struct Worker {
    pub id: WorkerId,
    /// Access log lines that wait to be handed over together.
    pub access_lines: RefCell<String>,
    pub alarms: Alarms,
    snapshot: RefCell<(Cache<SharedSnapshot, Arc<Snapshot>>, View)>,
    /// By [`Backend::serial`].
    backends: RefCell<FxHashMap<u64, Rc<BackendConnections>>>,
    drains: RefCell<Vec<Rc<DrainWatcher>>>,
    accepted: Cell<u32>,
}

impl Worker {
    pub(crate) fn new(id: WorkerId, snapshot: SharedSnapshot) -> Rc<Self> {
        let view = Rc::new(snapshot.load_full());
        Rc::new(Self {
            id,
            access_lines: RefCell::default(),
            snapshot: RefCell::new((Cache::new(snapshot), view)),
            alarms: Alarms::default(),
            backends: RefCell::default(),
            drains: RefCell::default(),
            accepted: Cell::new(0),
        })
    }

    pub(crate) fn next_connection_id(&self) -> ConnectionId {
        self.accepted.update(|count| count.wrapping_add(1));
        ConnectionId(self.id.0 as u32, self.accepted.get())
    }

    /// The current snapshot. While it is unchanged, this is one read of a shared pointer.
    #[inline]
    pub(crate) fn snapshot(&self) -> View {
        let (cache, view) = &mut *self.snapshot.borrow_mut();
        let current = cache.load();
        if !Arc::ptr_eq(current, view) {
            *view = Rc::new(current.clone());
        }
        view.clone()
    }

    #[inline]
    pub(crate) fn connections_to(&self, backend: &Arc<Backend>) -> Rc<BackendConnections> {
        let mut backends = self.backends.borrow_mut();
        backends
            .entry(backend.serial)
            .or_insert_with(|| BackendConnections::new(backend.clone(), self.id))
            .clone()
    }

    pub(crate) fn drain_watcher(&self, listener: &Arc<ListenerState>) -> Rc<DrainWatcher> {
        let mut drains = self.drains.borrow_mut();
        drains.iter().find(|drain| Arc::ptr_eq(&drain.listener, listener)).cloned().unwrap_or_else(
            || {
                let drain = Rc::new(DrainWatcher::new(listener));
                drains.push(drain.clone());
                drain
            },
        )
    }

    /// Frees descriptors for work that needs them more.
    pub(crate) fn close_idle_connections(&self) {
        self.backends.borrow().values().for_each(|connections| connections.close_idle(Time::NEVER));
        close_spare_pipes();
    }

    pub(crate) fn flush_access_log(&self) {
        let lines = self.access_lines.take();
        if !lines.is_empty() {
            STDOUT.send(lines);
        }
    }

    pub(crate) async fn run_upkeep(self: Rc<Self>) {
        loop {
            tokio::time::sleep(UPKEEP).await;
            let now = Time::now();
            // An idle worker must not be what keeps an old snapshot in memory.
            self.snapshot();
            self.backends.borrow_mut().retain(|_, connections| {
                connections.maintain(now) || Rc::strong_count(connections) > 1
            });
            self.drains.borrow_mut().retain(|drain| {
                drain.maintain(now);
                Rc::strong_count(drain) > 1
            });
            self.alarms.ring(now);
            close_spare_pipes();
            self.flush_access_log();
        }
    }
}
