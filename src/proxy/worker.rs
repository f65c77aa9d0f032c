//! What one worker owns: its view of the snapshot, its lanes to backends, and its upkeep.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::Cache;
use rustc_hash::FxHashMap;
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::task::spawn_local;

use super::client;
use super::lane::Lane;
use super::listener::ListenerState;
use super::net::{Bell, close_spare_pipes, run_courier};
use super::snapshot::{SharedSnapshot, Snapshot};
use super::workers::{Job, Workers};
use crate::allocator;
use crate::balance::Backend;
use crate::clock::Time;
use crate::telemetry::STDOUT;
use crate::telemetry::counters::WorkerId;

/// How late an idle connection may be closed, or a drain or removal be noticed.
const UPKEEP: Duration = Duration::from_millis(100);

/// The snapshot behind a count that only this worker touches.
pub(super) type View = Rc<Arc<Snapshot>>;

pub(super) struct Worker {
    pub id: WorkerId,
    pub peers: Workers,
    /// Access log lines that wait to be handed over together.
    pub access_lines: RefCell<String>,
    snapshot: RefCell<(Cache<SharedSnapshot, Arc<Snapshot>>, View)>,
    /// By [`Backend::serial`].
    lanes: RefCell<FxHashMap<u64, Rc<Lane>>>,
    gates: RefCell<Vec<Rc<Gate>>>,
}

/// One worker's end of a listener.
pub(super) struct Gate {
    pub listener: Arc<ListenerState>,
    /// Rings when the listener starts to drain, and when the time for that is up.
    pub bell: Bell,
    phase: Cell<Phase>,
}

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Open,
    Draining,
    Closed,
}

impl Gate {
    pub(super) fn is_closed(&self) -> bool {
        self.phase.get() == Phase::Closed
    }

    fn tend(&self, now: Time) {
        let phase = match self.listener.closes_at.get() {
            Time::NEVER => Phase::Open,
            closes_at if now < closes_at => Phase::Draining,
            _ => Phase::Closed,
        };
        if self.phase.replace(phase) != phase {
            self.bell.ring();
        }
    }
}

impl Worker {
    pub(super) fn new(id: WorkerId, snapshot: SharedSnapshot, peers: Workers) -> Rc<Self> {
        let view = Rc::new(snapshot.load_full());
        Rc::new(Self {
            id,
            peers,
            access_lines: RefCell::default(),
            snapshot: RefCell::new((Cache::new(snapshot), view)),
            lanes: RefCell::default(),
            gates: RefCell::default(),
        })
    }

    pub(super) async fn run(self: Rc<Self>, mut jobs: UnboundedReceiver<Job>) {
        spawn_local(self.clone().keep_up());
        spawn_local(run_courier());
        while let Some(job) = jobs.recv().await {
            match job {
                Job::Listen(acceptor) => drop(spawn_local(acceptor.run(self.clone()))),
                Job::Serve(accepted) => client::spawn(&self, accepted),
                Job::Flush(_done) => self.flush_access_log(),
            }
        }
    }

    /// The current snapshot. While it is unchanged, this is one read of a shared pointer.
    #[inline]
    pub(super) fn snapshot(&self) -> View {
        let (cache, view) = &mut *self.snapshot.borrow_mut();
        let current = cache.load();
        if !Arc::ptr_eq(current, view) {
            *view = Rc::new(current.clone());
        }
        view.clone()
    }

    #[inline]
    pub(super) fn lane(&self, backend: &Arc<Backend>) -> Rc<Lane> {
        let mut lanes = self.lanes.borrow_mut();
        lanes.entry(backend.serial).or_insert_with(|| Lane::new(backend.clone(), self.id)).clone()
    }

    pub(super) fn gate(&self, listener: &Arc<ListenerState>) -> Rc<Gate> {
        let mut gates = self.gates.borrow_mut();
        gates.iter().find(|gate| Arc::ptr_eq(&gate.listener, listener)).cloned().unwrap_or_else(
            || {
                let gate = Rc::new(Gate {
                    listener: listener.clone(),
                    bell: Bell::default(),
                    phase: Phase::Open.into(),
                });
                gates.push(gate.clone());
                gate
            },
        )
    }

    /// Frees descriptors for work that needs them more.
    pub(super) fn close_idle_connections(&self) {
        self.lanes.borrow().values().for_each(|lane| lane.close_idle(Time::NEVER));
        close_spare_pipes();
    }

    pub(super) fn flush_access_log(&self) {
        let lines = self.access_lines.take();
        if !lines.is_empty() {
            STDOUT.send(lines);
        }
    }

    async fn keep_up(self: Rc<Self>) {
        loop {
            tokio::time::sleep(UPKEEP).await;
            let now = Time::now();
            // An idle worker must not be what keeps an old snapshot in memory.
            self.snapshot();
            self.lanes.borrow_mut().retain(|_, lane| lane.tend(now) || Rc::strong_count(lane) > 1);
            self.gates.borrow_mut().retain(|gate| {
                gate.tend(now);
                Rc::strong_count(gate) > 1
            });
            close_spare_pipes();
            allocator::renew_spares();
            self.flush_access_log();
        }
    }
}
