//! Gets a response head out of a backend, trying again where [`Failure::rule`] allows it.

use std::future::poll_fn;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use http::StatusCode;
use http::response::Parts;

use crate::balance::{Attempt, Backend, Fault, HoldKind, Pool, Selection};
use crate::clock::Time;
use crate::config;
use crate::proxy::context::{ConnectionId, RequestStats, Worker};
use crate::proxy::failure::{Failure, Retry};
use crate::proxy::message::{RequestHead, Upload, upgrade};
use crate::proxy::upstream::{BackendConnections, Exchange, Party, Sharing};

/// How often one backend is offered a request that its connections keep dropping or refusing.
const TRIES_PER_BACKEND: u32 = 3;

/// How long an upload is withheld for a backend that does not answer `Expect: 100-continue`.
const CONTINUE_TIMEOUT: Duration = Duration::from_secs(1);

/// All of a request but its body. It does not change between tries.
pub(super) struct UpstreamRequest {
    pub connection: ConnectionId,
    pub head: RequestHead,
    pub sharing: Sharing,
    /// How long the client may pause in its upload.
    pub upload_timeout: Duration,
    pub may_upgrade: bool,
    /// Hashes of who asks and for what, which decide whether a failure counts against a backend.
    pub user: u64,
    pub target: u64,
}

/// A response head, and the exchange that holds its body and the backend connection.
pub(super) struct UpstreamResponse {
    pub head: Parts,
    pub exchange: Exchange,
    pub connections: Rc<BackendConnections>,
}

impl UpstreamRequest {
    pub(super) fn attempt(&self, connections: &BackendConnections, began: Time) -> Attempt {
        Attempt { worker: connections.worker, began, user: self.user, target: self.target }
    }

    /// Whether the request may be sent again after this failure. If so, the body is rewound.
    pub(super) fn may_repeat(&self, failure: Failure, upload: &mut Upload) -> bool {
        let allowed = match failure.rule().retry {
            Retry::Never => false,
            Retry::Always => true,
            Retry::IfIdempotent => self.head.method.is_idempotent(),
        };
        allowed && upload.rewind()
    }
}

/// Walks the key's order until a backend answers.
#[inline]
pub(super) async fn in_order(
    pool: &Pool,
    request: &UpstreamRequest,
    upload: &mut Upload,
    selection: &mut Selection<'_>,
    worker: &Worker,
    stats: &mut RequestStats,
    mut now: Time,
) -> Result<UpstreamResponse, Failure> {
    let (settings, mut closed_early) = (&*pool.settings, Vec::new());
    let blame = |(backend, attempt): &(Arc<Backend>, Attempt), now| {
        backend.note_fault((Fault::NoResponse, Failure::Closed), *attempt, settings, now)
    };
    loop {
        let connections = worker.connections_to(selection.backend());
        stats.assign(&connections, selection);
        if request.may_upgrade {
            stats.hold(selection, HoldKind::Tunnel);
        } else if upload.is_unfinished()
            || *settings.sessions.idle <= 2 * *settings.timeouts.response
        {
            // Hold the key, because an upload or a slow response could outlast `sessions.idle`.
            stats.hold(selection, HoldKind::Request);
        }
        let attempt = request.attempt(&connections, now);
        let failure = match on_backend(connections, settings, request, upload, now).await {
            Ok(response) => {
                closed_early.iter().for_each(|backend| blame(backend, now));
                selection.served(Time::now);
                return Ok(response);
            }
            Err(failure) => failure,
        };
        now = Time::now();
        match failure {
            Failure::OutOfResources => worker.close_idle_connections(),
            Failure::Closed => closed_early.push((selection.backend().clone(), attempt)),
            _ => {}
        }
        if !request.may_repeat(failure, upload) || !selection.retry(now) {
            // Blame a backend that closed early only if it was the only one. If several did and none
            // answered, the request itself is the likelier cause.
            if let [alone] = &closed_early[..] {
                blame(alone, now);
            }
            return Err(failure);
        }
        stats.log_retry(failure);
    }
}

/// Tries one backend, on a new connection if a kept-alive one turns out to be closed. The caller
/// decides whether closing early counts against the backend.
#[inline]
pub(super) async fn on_backend(
    connections: Rc<BackendConnections>,
    settings: &config::Pool,
    request: &UpstreamRequest,
    upload: &mut Upload,
    mut now: Time,
) -> Result<UpstreamResponse, Failure> {
    let (attempt, mut tries) = (request.attempt(&connections, now), 0);
    loop {
        tries += 1;
        let failure = match Exchange::start(
            &connections,
            settings,
            (&request.head, &request.sharing),
            upload,
            tries > 1,
            &mut now,
        )
        .await
        {
            Ok(mut exchange) => {
                let mut wait =
                    Wait { since: now, first: true, connections: &connections, settings, request };
                match poll_fn(|cx| wait.poll(cx, &mut exchange, upload)).await {
                    Ok(head)
                        if head.status == StatusCode::SWITCHING_PROTOCOLS
                            && !upgrade::is_accepted_offer(
                                &request.head.headers,
                                &head.headers,
                            ) =>
                    {
                        Failure::BadUpgrade
                    }
                    Ok(head) => {
                        connections.backend.note_answer(attempt, settings, Time::now);
                        return Ok(UpstreamResponse { head, exchange, connections });
                    }
                    Err(failure) => failure,
                }
            }
            Err(failure) => failure,
        };
        now = Time::now();
        if !(failure.blames_connection()
            && tries < TRIES_PER_BACKEND
            && request.may_repeat(failure, upload))
        {
            connections.note_failure(failure, attempt, settings, now);
            return Err(failure);
        }
        let (connection, backend) = (request.connection, connections.backend.name());
        tracing::debug!(%connection, backend, cause = %failure, "retrying on a new connection");
    }
}

/// Sends the request and listens for the head at once, since a backend may answer early.
struct Wait<'a> {
    /// When anything was last sent.
    since: Time,
    first: bool,
    connections: &'a BackendConnections,
    settings: &'a config::Pool,
    request: &'a UpstreamRequest,
}

impl Wait<'_> {
    #[inline]
    fn poll(
        &mut self,
        cx: &mut Context<'_>,
        exchange: &mut Exchange,
        upload: &mut Upload,
    ) -> Poll<Result<Parts, Failure>> {
        let mut progress = exchange.poll_send(cx, upload)?;
        if let Poll::Ready(head) = exchange.poll_head(cx) {
            return Poll::Ready(head);
        }
        if !std::mem::take(&mut self.first) && progress.advanced {
            self.since = Time::now();
        }
        if upload.is_withheld() {
            if exchange.awaits_continue() {
                ready!(exchange.timer().poll_until(self.since + CONTINUE_TIMEOUT, cx));
            }
            upload.release();
            self.since = Time::now();
            progress = exchange.poll_send(cx, upload)?;
        }
        let timeouts = &self.settings.timeouts;
        let (timeout, failure) = match progress.waiting_for {
            None => (*timeouts.response, Failure::ResponseTimeout),
            Some(Party::Backend) => {
                (Duration::min(*timeouts.response, *timeouts.idle), Failure::SendTimeout)
            }
            Some(Party::Client) => (self.request.upload_timeout, Failure::UploadStalled),
        };
        let (deadline, closes_at) =
            (self.since + timeout, self.connections.backend.state.closes_at.get());
        let failure = if closes_at < deadline { Failure::Removed } else { failure };
        exchange.timer().poll_until(deadline.min(closes_at), cx).map(|()| Err(failure))
    }
}
