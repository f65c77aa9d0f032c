//! One worker's connections to one backend, and the guard that counts work on it.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::ops::Deref;
use std::rc::Rc;
use std::sync::Arc;

use super::{http1, http2};
use crate::balance::{Attempt, Backend, BackendCounters, PoolCounters};
use crate::clock::Time;
use crate::config;
use crate::proxy::failure::Failure;
use crate::proxy::net::LocalNotify;
use crate::telemetry::counters::WorkerId;

/// Owns the idle connections. The worker keeps it while it has any, and each request in flight holds
/// it too. An idle connection is here only if its last exchange ended cleanly.
pub(crate) struct BackendConnections {
    pub backend: Arc<Backend>,
    /// Wakes the streams on this backend when they must end.
    pub notify: LocalNotify,
    pub http2: http2::Connections,
    pub worker: WorkerId,
    /// Oldest first, each with the time at which it expires.
    idle: RefCell<VecDeque<(Time, Box<http1::Connection>)>>,
    closed: Cell<bool>,
    /// The generation of the TLS files at the last upkeep.
    tls_generation: Cell<Option<u32>>,
}

impl BackendConnections {
    pub(crate) fn new(backend: Arc<Backend>, worker: WorkerId) -> Rc<Self> {
        let (notify, http2, idle, closed) = Default::default();
        let tls_generation = tls_generation_of(&backend).into();
        Rc::new(Self { backend, notify, http2, worker, idle, closed, tls_generation })
    }

    #[inline]
    pub(crate) fn counters(&self) -> &BackendCounters {
        self.backend.state.counters.of(self.worker)
    }

    #[inline]
    pub(crate) fn pool_counters(&self) -> &PoolCounters {
        self.backend.pool.counters.of(self.worker)
    }

    /// Whether the backend was removed or drained, and its streams have passed their deadline.
    pub(crate) fn is_closed(&self) -> bool {
        self.closed.get()
    }

    /// The most recently used connection, which is the least likely to have been closed.
    #[inline]
    pub(crate) fn take_idle(&self, now: Time) -> Option<Box<http1::Connection>> {
        let mut idle = self.idle.borrow_mut();
        std::iter::from_fn(|| idle.pop_back()).find_map(|(expires, mut connection)| {
            let is_usable = now < expires && connection.is_quiet();
            if !is_usable {
                self.log_close(if now < expires {
                    "the backend has closed it"
                } else {
                    "it has expired"
                });
            }
            is_usable.then_some(connection)
        })
    }

    #[inline]
    pub(crate) fn keep_idle(&self, connection: Box<http1::Connection>, expires: Time) {
        self.idle.borrow_mut().push_back((expires, connection));
    }

    pub(crate) fn close_idle(&self, expired_by: Time) {
        let mut idle = self.idle.borrow_mut();
        while idle.front().is_some_and(|&(expires, _)| expires <= expired_by) {
            self.log_close("it is idle and no longer wanted");
            idle.pop_front();
        }
        self.http2.close_idle(expired_by);
    }

    pub(super) fn log_close(&self, reason: &str) {
        let (pool, backend) = (&*self.backend.pool.name, self.backend.name());
        tracing::debug!(pool, backend, reason, "closed a backend connection");
    }

    /// Closes what has expired. Returns whether any connection is left.
    pub(crate) fn maintain(&self, now: Time) -> bool {
        self.close_idle(if self.backend.is_retired() { Time::NEVER } else { now });
        let generation = tls_generation_of(&self.backend);
        if self.tls_generation.replace(generation) != generation {
            self.close_idle(Time::NEVER);
            self.http2.retire_all();
        }
        let closed = self.backend.state.closes_at.get() <= now;
        if !self.closed.replace(closed) && closed {
            self.notify.notify_all();
        }
        !self.idle.borrow().is_empty() || !self.http2.is_empty()
    }

    /// Counts a failed try against the backend's health, if it was the backend's fault.
    pub(crate) fn note_failure(
        &self,
        failure: Failure,
        attempt: Attempt,
        settings: &config::Pool,
        now: Time,
    ) {
        let (backend, rule) = (&self.backend, failure.rule());
        if rule.status.is_server_error()
            && backend.health().is_up()
            && backend.state.log_throttle.allows(now)
        {
            tracing::warn!(
                pool = backend.pool.name,
                backend = backend.name(),
                error = rule.token,
                "{failure}"
            );
        }
        if let Some(fault) = rule.fault {
            backend.note_fault((fault, failure), attempt, settings, now);
        }
    }
}

fn tls_generation_of(backend: &Backend) -> Option<u32> {
    backend.transport.tls.as_ref().map(|tls| tls.generation())
}

/// A request or connection in flight on a backend. However it ends, dropping it lowers the gauges.
pub(crate) struct InFlightGuard(Rc<BackendConnections>);

impl InFlightGuard {
    #[inline]
    pub(crate) fn begin(connections: Rc<BackendConnections>) -> Self {
        connections.counters().in_flight.add(1);
        connections.pool_counters().in_flight.add(1);
        Self(connections)
    }

    pub(crate) fn connections(&self) -> &Rc<BackendConnections> {
        &self.0
    }
}

impl Deref for InFlightGuard {
    type Target = BackendConnections;

    fn deref(&self) -> &BackendConnections {
        &self.0
    }
}

impl Drop for InFlightGuard {
    #[inline]
    fn drop(&mut self) {
        self.counters().in_flight.subtract(1);
        self.pool_counters().in_flight.subtract(1);
    }
}
