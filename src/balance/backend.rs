//! A backend: how to reach it, and the state that follows its name from snapshot to snapshot.

use std::fmt::Display;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use http::HeaderValue;

use super::health::{Attempt, Evidence, Fault, Health, Status};
use super::key::issued::Tag;
use super::pool_state::PoolState;
use super::stats::BackendCounters;
use super::table::{BackendId, BindingTable};
use crate::clock::{AtomicTime, Time};
use crate::config::{self, BackendAddress, BackendProtocol};
use crate::placement;
use crate::telemetry::Throttle;
use crate::telemetry::counters::PerWorker;
use crate::tls::Connector;

/// A backend as the file and discovery describe it.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Member {
    pub placed: placement::Backend,
    pub address: BackendAddress,
    /// Tried in this order. Empty for a Unix socket, and while a host name has not resolved.
    pub sockets: Vec<SocketAddr>,
    /// Only for a pod.
    pub readiness: Option<Readiness>,
}

/// What Kubernetes says of a pod. It stands in for a first probe.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Readiness {
    pub is_ready: bool,
    /// How much later the other replicas may hear that it is ready. Until then it takes no new keys.
    pub skew: Duration,
}

/// What is spoken on a pool's backend connections.
#[derive(Clone, Default)]
pub(crate) struct Transport {
    pub protocol: BackendProtocol,
    pub tls: Option<Arc<Connector>>,
    /// The same connector as `tls`, unless probes have settings of their own.
    pub probe_tls: Option<Arc<Connector>>,
}

impl Transport {
    /// Each one once.
    pub(crate) fn connectors(&self) -> impl Iterator<Item = &Arc<Connector>> {
        let is_own = |probes: &&Arc<_>| self.tls.as_ref().is_none_or(|it| !Arc::ptr_eq(it, probes));
        self.tls.iter().chain(self.probe_tls.iter().filter(is_own))
    }

    fn same_as(&self, other: &Self) -> bool {
        let tls = |it: &Self| [&it.tls, &it.probe_tls].map(|tls| tls.as_ref().map(Arc::as_ptr));
        self.protocol == other.protocol && tls(self) == tls(other)
    }
}

/// Shared by successive snapshots for as long as connections to it stay usable.
pub(crate) struct Backend {
    /// Unique in the process. Workers file their idle connections under it.
    pub serial: u64,
    name: String,
    pub name_as_header: HeaderValue,
    pub tag: Tag,
    pub state: Arc<BackendState>,
    pub pool: Arc<PoolState>,
    /// Where the streams on this backend hold their keys.
    pub table: Arc<BindingTable>,
    pub address: BackendAddress,
    pub sockets: Vec<SocketAddr>,
    pub transport: Transport,
    pub(super) is_pod: bool,
    retired: AtomicBool,
}

/// What follows a backend through a change of its address or its name.
pub(crate) struct BackendState {
    pub id: BackendId,
    pub(super) health: Arc<Health>,
    pub(super) evidence: Evidence,
    pub counters: Arc<PerWorker<BackendCounters>>,
    /// What the processes from before an upgrade still have in flight on it.
    pub inherited_in_flight: Arc<AtomicU64>,
    /// With `sessions.assign`: its live keys at the last count, and those that it has got since.
    pub(super) keys: AtomicI64,
    /// Likewise, the requests without a key that await its response, and may be given an id.
    pub(super) keyless: AtomicI64,
    /// When it was added or its weight last changed. No deadline that involves it counts from
    /// earlier, so a handover that was undone and begun again gets its whole time.
    pub(super) placed_at: AtomicTime,
    /// [`Time::NEVER`] unless it is draining.
    pub(super) draining_since: AtomicTime,
    pub(super) was_draining_at_start: AtomicBool,
    /// While it drains: when it was last selected, or found to have a live key.
    pub(super) busy_at: AtomicTime,
    /// While it drains: when its live keys were last counted.
    pub(super) counted_at: AtomicTime,
    /// When streams that are still open must end. [`Time::NEVER`] unless it is draining or removed.
    pub closes_at: Arc<AtomicTime>,
    /// With a store: it takes no keys before this, which is as soon as every replica knows it.
    pub joins_at: AtomicTime,
    pub log_throttle: Throttle,
}

impl BackendState {
    pub(super) fn new(id: BackendId, workers: usize) -> Self {
        Self {
            id,
            health: Arc::default(),
            evidence: Evidence::new(workers),
            counters: Arc::new(PerWorker::new(workers)),
            inherited_in_flight: Arc::default(),
            keys: AtomicI64::new(0),
            keyless: AtomicI64::new(0),
            placed_at: AtomicTime::default(),
            draining_since: AtomicTime::new(Time::NEVER),
            was_draining_at_start: AtomicBool::new(false),
            busy_at: AtomicTime::default(),
            counted_at: AtomicTime::default(),
            closes_at: Arc::new(AtomicTime::new(Time::NEVER)),
            joins_at: AtomicTime::default(),
            log_throttle: Throttle::new(),
        }
    }

    /// For a backend that was removed and is back. Its streams and keys are still its own, but its
    /// health must be found out anew.
    pub(super) fn returned(&self, workers: usize) -> Self {
        let (counters, closes_at) = (self.counters.clone(), self.closes_at.clone());
        let inherited_in_flight = self.inherited_in_flight.clone();
        Self { counters, inherited_in_flight, closes_at, ..Self::new(self.id, workers) }
    }

    pub(crate) fn in_flight(&self) -> u64 {
        self.counters.sum(|counters| &counters.in_flight) + self.inherited_in_flight.load(Relaxed)
    }

    /// Takes back `safe to stop` at once, without waiting for the next count of keys.
    #[inline]
    pub(super) fn note_selected(&self, now: Time) {
        // Writing a time just ahead spares the requests until then a write that all workers share.
        if self.is_draining() && self.busy_at.get() < now {
            self.busy_at.advance(now + Duration::from_millis(50));
        }
    }

    #[inline]
    pub(crate) fn is_draining(&self) -> bool {
        self.draining_since.get() != Time::NEVER
    }
}

/// What all the backends of one pool have in common.
#[derive(Clone, Copy)]
pub(super) struct Surroundings<'a> {
    pub pool: &'a Arc<PoolState>,
    pub table: &'a Arc<BindingTable>,
    pub transport: &'a Transport,
}

impl Backend {
    pub(super) fn new(member: &Member, state: Arc<BackendState>, within: Surroundings<'_>) -> Self {
        static SERIALS: AtomicU64 = AtomicU64::new(0);
        let name = member.placed.name();
        Self {
            serial: SERIALS.fetch_add(1, Relaxed),
            name: name.to_owned(),
            // Names hold no control character, which is all that a header value forbids.
            name_as_header: HeaderValue::from_bytes(name.as_bytes())
                .unwrap_or(HeaderValue::from_static("")),
            tag: Tag::of(name, member.address.authority()),
            state,
            pool: within.pool.clone(),
            table: within.table.clone(),
            address: member.address.clone(),
            sockets: member.sockets.clone(),
            transport: within.transport.clone(),
            is_pod: member.readiness.is_some(),
            retired: AtomicBool::new(false),
        }
    }

    pub(super) fn still_fits(&self, member: &Member, within: Surroundings<'_>) -> bool {
        self.address == member.address
            && self.sockets == member.sockets
            && self.is_pod == member.readiness.is_some()
            && self.transport.same_as(within.transport)
            && Arc::ptr_eq(&self.table, within.table)
            && Arc::ptr_eq(&self.pool, within.pool)
    }

    pub(crate) fn name(&self) -> &str {
        &self.name
    }

    #[inline]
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

    pub(crate) fn retire(&self) {
        self.retired.store(true, Relaxed);
    }

    #[inline]
    pub(crate) fn note_answer(
        &self,
        attempt: Attempt,
        settings: &config::Pool,
        now: impl FnOnce() -> Time,
    ) {
        self.state.evidence.note_answer(attempt);
        if self.health().needs_trial(settings) {
            self.mark_up("it answered a request", settings, now());
        }
    }

    pub(crate) fn note_fault(
        &self,
        (fault, cause): (Fault, impl Display),
        attempt: Attempt,
        settings: &config::Pool,
        now: Time,
    ) {
        self.health().delay_trial(settings, now);
        let is_trusted = matches!(self.health().status(), Status::Up | Status::New);
        if self.state.evidence.note_fault(fault, attempt, settings) && is_trusted {
            self.pool.fail_open.note_down(&self.state.health, None, settings, now);
            let status = if fault == Fault::NoResponse { Status::Silent } else { Status::Down };
            let fall = settings.health.fall;
            self.set_status(
                status,
                format_args!("{fall} failures in a row, the last: {cause}"),
                now,
            );
        }
    }

    /// A newcomer passed its probe before it went into service, which is no change to report.
    pub(crate) fn admit(&self, since: Time) {
        self.health().set(Status::Up, since);
    }

    pub(crate) fn mark_up(&self, cause: impl Display, settings: &config::Pool, now: Time) {
        if !self.health().is_unready() {
            self.pool.fail_open.note_recovery(settings, now);
            self.set_status(Status::Up, cause, now);
        }
    }

    pub(super) fn set_status(&self, status: Status, cause: impl Display, now: Time) {
        if !self.health().set(status, now) {
            return;
        }
        self.state.evidence.forget_failures();
        let (pool, backend) = (&*self.pool.name, self.name());
        match status {
            Status::Up => tracing::info!(pool, backend, %cause, "backend up"),
            _ => tracing::warn!(pool, backend, %cause, "backend down"),
        }
    }
}
