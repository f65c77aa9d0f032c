//! A backend: how to reach it, and the state that follows its name from snapshot to snapshot.

use std::fmt::Display;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use http::HeaderValue;

use super::health::{Fault, Health, Status};
use super::live::{BackendId, LiveKeys};
use super::pool::PoolState;
use super::stats::BackendCounters;
use crate::clock::{AtomicTime, Time};
use crate::config::{self, BackendProtocol, HostPort};
use crate::placement;
use crate::telemetry::Throttle;
use crate::telemetry::counters::PerWorker;

/// A backend as the file and DNS describe it.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Member {
    pub placed: placement::Backend,
    pub address: HostPort,
    /// Tried in this order. Empty while a host name has not resolved.
    pub sockets: Vec<SocketAddr>,
}

/// What is spoken on a pool's backend connections.
#[derive(Clone, Default)]
pub(crate) struct Transport {
    pub protocol: BackendProtocol,
    pub tls: Option<Arc<crate::tls::Connector>>,
}

impl Transport {
    fn same_as(&self, other: &Self) -> bool {
        self.protocol == other.protocol
            && self.tls.as_ref().map(Arc::as_ptr) == other.tls.as_ref().map(Arc::as_ptr)
    }
}

/// Shared by successive snapshots for as long as connections to it stay usable.
pub(crate) struct Backend {
    /// Unique in the process. Workers file their idle connections under it.
    pub serial: u64,
    pub state: Arc<BackendState>,
    pub pool: Arc<PoolState>,
    pub live: Arc<LiveKeys>,
    pub address: HostPort,
    pub sockets: Vec<SocketAddr>,
    pub transport: Transport,
    retired: AtomicBool,
}

pub(crate) struct BackendState {
    pub name: String,
    pub name_as_header: HeaderValue,
    pub(super) id: BackendId,
    pub health: Health,
    pub counters: PerWorker<BackendCounters>,
    /// [`Time::NEVER`] unless it is drained.
    pub drained_since: AtomicTime,
    /// Whether it is drained and nothing needs it any more.
    pub is_stoppable: AtomicBool,
    /// When streams that are still open must end. [`Time::NEVER`] unless it is drained or removed.
    pub closes_at: Arc<AtomicTime>,
    /// With a store: it takes no keys before this, which is as soon as every replica knows it.
    pub joins_at: AtomicTime,
    pub complaints: Throttle,
}

impl BackendState {
    pub(super) fn new(name: &str, id: BackendId, workers: usize) -> Self {
        Self {
            name: name.to_owned(),
            // Names hold no control character, which is all that a header value forbids.
            name_as_header: HeaderValue::from_bytes(name.as_bytes())
                .unwrap_or(HeaderValue::from_static("")),
            id,
            health: Health::new(),
            counters: PerWorker::new(workers),
            drained_since: AtomicTime::new(Time::NEVER),
            is_stoppable: AtomicBool::new(false),
            closes_at: AtomicTime::new(Time::NEVER).into(),
            joins_at: AtomicTime::new(Time::ZERO),
            complaints: Throttle::new(),
        }
    }

    /// The same server under a new name: its live keys, health and open streams are still its own.
    pub(super) fn renamed(&self, name: &str) -> Self {
        let (counters, closes_at) = (self.counters.share(), self.closes_at.clone());
        let renamed = Self { counters, closes_at, ..Self::new(name, self.id, 0) };
        renamed.health.set(self.health.status(), self.health.since());
        renamed.drained_since.set(self.drained_since.get());
        renamed
    }

    pub(crate) fn in_flight(&self) -> u64 {
        self.counters.sum(|counters| &counters.in_flight)
    }
}

impl Backend {
    pub(super) fn new(
        member: &Member,
        transport: &Transport,
        state: Arc<BackendState>,
        pool: &Arc<PoolState>,
        live: &Arc<LiveKeys>,
    ) -> Self {
        static SERIALS: AtomicU64 = AtomicU64::new(0);
        Self {
            serial: SERIALS.fetch_add(1, Relaxed),
            state,
            pool: pool.clone(),
            live: live.clone(),
            address: member.address.clone(),
            sockets: member.sockets.clone(),
            transport: transport.clone(),
            retired: AtomicBool::new(false),
        }
    }

    pub(super) fn still_fits(
        &self,
        member: &Member,
        transport: &Transport,
        live: &Arc<LiveKeys>,
    ) -> bool {
        self.address == member.address
            && self.sockets == member.sockets
            && self.transport.same_as(transport)
            && Arc::ptr_eq(&self.live, live)
    }

    pub(crate) fn name(&self) -> &str {
        &self.state.name
    }

    pub(crate) fn health(&self) -> &Health {
        &self.state.health
    }

    /// When it began, or will begin, to take keys. Zero if it has done so since start.
    #[inline]
    pub(super) fn ramp_start(&self) -> Time {
        self.health().since().max(self.state.joins_at.get())
    }

    /// No current snapshot holds this backend, so idle connections to it should close.
    pub(crate) fn is_retired(&self) -> bool {
        self.retired.load(Relaxed)
    }

    pub(super) fn retire(&self) {
        self.retired.store(true, Relaxed);
    }

    #[inline]
    pub(crate) fn note_success(&self, settings: &config::Pool, now: impl FnOnce() -> Time) {
        if self.health().note_success(settings, now) {
            self.log_change("it answered a request");
        }
    }

    pub(crate) fn note_fault(
        &self,
        fault: Fault,
        cause: impl Display,
        settings: &config::Pool,
        now: Time,
    ) {
        if self.health().note_fault(fault, settings, now) {
            self.log_change(format_args!(
                "{} failures in a row, the last: {cause}",
                settings.health.fall
            ));
        }
    }

    /// A newcomer passed its probe before it went into service, which is no change to report.
    pub(crate) fn admit(&self, now: Time) {
        self.health().set(Status::Up, now);
    }

    /// Sets the status on a probe's word.
    pub(crate) fn mark(&self, status: Status, cause: impl Display, now: Time) {
        if self.health().set(status, now) {
            self.log_change(cause);
        }
    }

    fn log_change(&self, cause: impl Display) {
        let (pool, backend) = (&*self.pool.name, self.name());
        match self.health().is_up() {
            true => tracing::info!(pool, backend, %cause, "backend up"),
            false => tracing::warn!(pool, backend, %cause, "backend down"),
        }
    }
}
