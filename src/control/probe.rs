//! Active health checks, by connect or by GET, over the pool's own TLS, protocol and PROXY settings.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::{CONNECTION, HOST, USER_AGENT};
use http::{Request, StatusCode};
use http_body_util::Empty;
use hyper_util::rt::TokioIo;
use tokio::task::JoinSet;

use crate::balance::{Backend, Pool, Status};
use crate::clock::Time;
use crate::config::{self, BackendProtocol};
use crate::proxy::net::Stream;
use crate::proxy::upstream::{dial, proxy_header};
use crate::proxy::{Failure, SharedSnapshot, Snapshot};

/// A waiting prober looks up this often, to notice new settings or its backend's removal.
const LONGEST_NAP: Duration = Duration::from_secs(2);
/// Probes go in this many batches an interval, since waking up costs as much as a probe does.
const SLOTS: u32 = 20;

#[derive(Debug, thiserror::Error)]
enum Miss {
    #[error(transparent)]
    Failure(#[from] Failure),
    #[error("the backend answered {0}")]
    Status(StatusCode),
}

/// The backends of `pool` that `previous` did not have in the same form.
fn fresh<'a>(
    pool: &'a Pool,
    previous: Option<&Pool>,
) -> impl Iterator<Item = &'a Arc<Backend>> + use<'a> {
    let known: HashSet<u64> =
        previous.iter().flat_map(|old| &old.backends).map(|backend| backend.serial).collect();
    pool.backends.iter().filter(move |backend| !known.contains(&backend.serial))
}

/// Probes added backends at once, so that a healthy one serves from the moment of the swap.
pub(super) async fn newcomers(next: &Snapshot, previous: &Snapshot) {
    let mut probes = JoinSet::new();
    for pool in next.pools.iter().filter(|pool| pool.settings.health.active) {
        let old = previous.pool(&pool.state.name);
        let places: HashSet<_> =
            old.iter().flat_map(|old| &old.backends).map(|b| (b.name(), &b.sockets)).collect();
        let has_moved = |backend: &Backend| !places.contains(&(backend.name(), &backend.sockets));
        let unproven =
            fresh(pool, old).filter(|backend| !backend.health().is_up() && has_moved(backend));
        for (backend, settings) in unproven.map(|backend| (backend.clone(), pool.settings.clone()))
        {
            probes.spawn_local(async move {
                match (probe(&backend, &settings).await, backend.health().status()) {
                    (Ok(()), Status::New) => backend.admit(Time::now()),
                    (Ok(()), _) => backend.mark(Status::Up, "it passed a probe at its new address", Time::now()),
                    (Err(cause), Status::New) => {
                        let (pool, backend) = (&*backend.pool.name, backend.name());
                        tracing::warn!(pool, backend, %cause, "backend down; it takes keys after its first good probe");
                    }
                    (Err(_), _) => {}
                }
            });
        }
    }
    while probes.join_next().await.is_some() {}
}

/// Gives each fresh backend a prober. Their first probes are spread over the interval.
pub(super) fn start(pool: &Pool, previous: Option<&Pool>, snapshot: &SharedSnapshot) {
    for backend in fresh(pool, previous) {
        // Multiples of the golden ratio fall evenly, however many there are.
        let phase = ((backend.serial + 1) as f64 * 0.618_033_988_749_895).fract();
        tokio::task::spawn_local(watch(backend.clone(), phase, snapshot.clone()));
    }
}

async fn watch(backend: Arc<Backend>, mut phase: f64, snapshot: SharedSnapshot) {
    let mut last = Time::now();
    let mut streak = Streak::default();
    while !backend.is_retired() {
        let Some(settings) =
            snapshot.load().pool(&backend.pool.name).map(|pool| pool.settings.clone())
        else {
            return;
        };
        let (interval, now) = (*settings.health.interval, Time::now());
        let slot = (interval / SLOTS).min(LONGEST_NAP / 10);
        let due = (last + interval.mul_f64(phase)).rounded_down(slot);
        if now < due {
            tokio::time::sleep_until(due.min((now + LONGEST_NAP).rounded_down(slot)).instant())
                .await;
            continue;
        }
        (last, phase) = (now, 1.0);
        if settings.health.active {
            let result = probe(&backend, &settings).await;
            if !backend.is_retired() {
                streak.record(result, &backend, &settings);
            }
        }
    }
}

/// Probes in a row that contradict the backend's status.
#[derive(Default)]
struct Streak {
    length: u16,
    /// When that status began. Real traffic can change it too, and then the count starts again.
    against: Time,
}

impl Streak {
    fn record(&mut self, result: Result<(), Miss>, backend: &Backend, settings: &config::Pool) {
        let (health, status, now) = (&settings.health, backend.health().status(), Time::now());
        if std::mem::replace(&mut self.against, backend.health().since()) != self.against {
            self.length = 0;
        }
        let more = self.length.saturating_add(1);
        self.length = 0;
        match (result, status) {
            // This machine's own shortage says nothing about the backend.
            (Err(Miss::Failure(Failure::OutOfResources)), _) => self.length = more - 1,
            (Ok(()), Status::Up) => {}
            (Ok(()), Status::New) => backend.mark(Status::Up, "it passed its first probe", now),
            // A frozen process accepts connections too.
            (Ok(()), Status::Silent) if health.path.is_none() => {}
            (Ok(()), _) if more < health.rise.get() => self.length = more,
            (Ok(()), _) => {
                backend.mark(Status::Up, format_args!("{more} good probes in a row"), now)
            }
            (Err(_), Status::Up) if more < health.fall.get() => self.length = more,
            (Err(miss), Status::Up) => backend.mark(
                Status::Down,
                format_args!("{more} failed probes in a row, the last: {miss}"),
                now,
            ),
            // The process is gone, so a connection will now mean that a new one has started.
            (Err(miss @ Miss::Failure(Failure::Refused)), Status::Silent) => {
                backend.mark(Status::Down, miss, now)
            }
            (Err(_), _) => {}
        }
    }
}

async fn probe(backend: &Backend, settings: &config::Pool) -> Result<(), Miss> {
    let (health, deadline) = (&settings.health, (Time::now() + *settings.health.timeout).instant());
    let preamble = settings.send_proxy_protocol.map(|version| proxy_header(version, None));
    let stream =
        dial(backend, health.port.map(u16::from), preamble.as_deref(), *health.timeout).await?;
    let Some(path) = &health.path else { return Ok(()) };
    let host = health.host.as_ref().map_or(backend.address.authority(), |host| host.0.as_str());
    let answer =
        tokio::time::timeout_at(deadline, get(stream, backend, host, path.0.as_str())).await;
    match answer.map_err(|_| Failure::ResponseTimeout)?.ok_or(Failure::Closed)? {
        status if status.is_success() || status.is_redirection() => Ok(()),
        status => Err(Miss::Status(status)),
    }
}

async fn get(stream: Stream, backend: &Backend, host: &str, path: &str) -> Option<StatusCode> {
    let request =
        Request::builder().header(USER_AGENT, concat!("stickler/", env!("CARGO_PKG_VERSION")));
    // Dropping this ends the task that drives the connection.
    let mut driver = JoinSet::new();
    if backend.transport.protocol == BackendProtocol::Http2 {
        let scheme = if stream.is_tls() { "https" } else { "http" };
        let request = request.uri(format!("{scheme}://{host}{path}")).body(()).ok()?;
        let (mut sender, connection) = h2::client::handshake(stream).await.ok()?;
        driver.spawn_local(async { connection.await.is_ok() });
        return Some(sender.send_request(request, true).ok()?.0.await.ok()?.status());
    }
    let request = request
        .uri(path)
        .header(HOST, host)
        .header(CONNECTION, "close")
        .body(Empty::<Bytes>::new())
        .ok()?;
    let handshake = hyper::client::conn::http1::Builder::new()
        .title_case_headers(true)
        .handshake(TokioIo::new(stream));
    let (mut sender, connection) = handshake.await.ok()?;
    driver.spawn_local(async { connection.await.is_ok() });
    Some(sender.send_request(request).await.ok()?.status())
}
