//! A listener as one snapshot sees it, and the state that lasts as long as its socket.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use tokio::sync::Notify;

use super::route;
use crate::clock::{AtomicTime, Time};
use crate::config;
use crate::telemetry::Throttle;
use crate::telemetry::counters::{Counter, PerWorker, Tally};
use crate::tls::Acceptor;

pub(crate) struct Listener {
    pub state: Arc<ListenerState>,
    pub settings: Arc<config::Listener>,
    pub tls: Option<Arc<Acceptor>>,
    /// For each route, its pool's index in the snapshot. Only a removed listener can lack a pool.
    pub route_pools: Vec<Option<usize>>,
    pub default_pool: Option<usize>,
}

impl Listener {
    pub(crate) fn has_pool(&self) -> bool {
        self.default_pool.is_some() || !self.route_pools.is_empty()
    }

    /// The index of the pool for this host and path. The first route that matches wins.
    #[inline]
    pub(crate) fn route(&self, host: &str, path: &str) -> Option<usize> {
        match route::first_match(&self.settings.routes, host, path) {
            Some(route) => self.route_pools[route],
            None => self.default_pool,
        }
    }
}

/// Shared by all workers and carried over by each reload, until the listener's last connection ends.
pub(crate) struct ListenerState {
    /// The address, as metrics and logs show it.
    pub name: String,
    pub counters: PerWorker<ListenerCounters>,
    /// [`Time::NEVER`] until the listener drains; then, when its last connections are closed.
    pub closes_at: AtomicTime,
    /// Whether it drains because another process now accepts on its socket.
    pub is_handed_over: AtomicBool,
    pub(crate) log_throttle: Throttle,
    pub(crate) active: AtomicUsize,
    /// Tells an accept loop that waits at the limit that a connection has ended.
    pub(crate) room_freed: Notify,
    pub(crate) limit: AtomicUsize,
}

#[derive(Default)]
pub(crate) struct ListenerCounters {
    pub connections: Counter,
    /// Connections and requests that failed before they had a pool, by [`ClientError::label`].
    pub errors: Tally<&'static str>,
}

impl ListenerState {
    pub(crate) fn new(name: String, workers: usize) -> Self {
        Self {
            name,
            counters: PerWorker::new(workers),
            closes_at: AtomicTime::new(Time::NEVER),
            is_handed_over: AtomicBool::new(false),
            log_throttle: Throttle::new(),
            active: AtomicUsize::new(0),
            room_freed: Notify::new(),
            limit: AtomicUsize::new(usize::MAX),
        }
    }

    pub(crate) fn active(&self) -> usize {
        self.active.load(Relaxed)
    }

    pub(crate) fn set_limit(&self, limit: usize) {
        if self.limit.swap(limit, Relaxed) < limit {
            self.room_freed.notify_one();
        }
    }

    pub(crate) fn is_draining(&self) -> bool {
        self.closes_at.get() != Time::NEVER
    }
}

/// What a client did wrong before its traffic had a pool.
#[derive(Clone, Copy)]
pub(crate) enum ClientError {
    ProxyHeader,
    UntrustedProxy,
    TlsHandshake,
    ClientHello,
    Timeout,
    BadRequest,
    HeadTooLarge,
    NoRoute,
}

impl ClientError {
    pub(crate) fn label(self) -> &'static str {
        match self {
            Self::ProxyHeader => "proxy_header",
            Self::UntrustedProxy => "untrusted_proxy",
            Self::TlsHandshake => "tls_handshake",
            Self::ClientHello => "client_hello",
            Self::Timeout => "timeout",
            Self::BadRequest => "bad_request",
            Self::HeadTooLarge => "head_too_large",
            Self::NoRoute => "no_route",
        }
    }
}
