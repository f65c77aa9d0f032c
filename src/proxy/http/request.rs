//! The way of one request: check it, route it, select a backend, forward it, and respond.

use std::cell::OnceCell;
use std::future::poll_fn;
use std::hash::BuildHasher;
use std::task::Poll;
use std::time::Duration;

use http::header::{EXPECT, HOST};
use http::request::Parts;
use http::{HeaderValue, Method, Request, Response, Version};
use hyper::body::Incoming;
use rustc_hash::FxBuildHasher;

use super::body::ResponseBody;
use super::choice::{self, Choice};
use super::connection::{Connection, OpenRequest};
use super::context::RequestContext;
use super::forward::{self, UpstreamRequest};
use super::{local, replicate, response};
use crate::balance::Pool;
use crate::clock::Time;
use crate::config::{self, BackendProtocol};
use crate::proxy::failure::Failure;
use crate::proxy::message::fields::Hop;
use crate::proxy::message::target::{self, INVALID_HOST};
use crate::proxy::message::{RequestHead, Upload, fields, upgrade};
use crate::proxy::routing::{ClientError, Listener, Snapshot};
use crate::proxy::upstream::Sharing;

/// How much of a body is buffered for another try. An HTTP/2 backend can refuse a request after a
/// whole flow-control window of it has been sent.
const REPLAY_HTTP1: usize = 68 << 10;
const REPLAY_HTTP2: usize = 4 << 20;

/// How long to wait for the first byte or the end of a body whose method seldom has one.
const UNLIKELY_BODY_WAIT: Duration = Duration::from_millis(200);

/// `peer` is [`Connection::address_text`].
pub(super) async fn handle(
    connection: OpenRequest,
    peer: HeaderValue,
    request: Request<Incoming>,
) -> Response<ResponseBody> {
    let snapshot = connection.worker.snapshot();
    let mut context = RequestContext::new(connection, &request, snapshot.access_log);
    let (mut head, body) = request.into_parts();
    // This is `?`, except that the failure becomes the response, which needs the context.
    macro_rules! or_respond {
        ($result:expr) => {
            match $result {
                Ok(value) => value,
                Err(failure) => return response::failure(context, failure),
            }
        };
    }

    let connection = &*context.connection;
    let rejected = |failure: &Failure| reject(connection, *failure);
    let listener =
        or_respond!(snapshot.listener(&connection.drain.listener).ok_or(Failure::Removed));
    connection.timeouts.set(listener.settings.timeouts);
    let authority = or_respond!(target::check(&mut head).inspect_err(rejected));
    let host = authority.as_ref().map_or(Some(""), |it| target::host_of(it.as_bytes()));
    let host = or_respond!(host.ok_or(INVALID_HOST).inspect_err(rejected));
    let hop = connection.hop(listener);
    if let Some(port) = listener.settings.redirect_to_https.port()
        && !(listener.has_pool() && hop.is_secure(&head.headers))
    {
        let redirect = or_respond!(local::redirect(host, port, &head.uri));
        return response::local(context, redirect);
    }
    let pool = listener.route(host, head.uri.path()).ok_or(Failure::NoRoute);
    let (mut listener, mut pool) =
        (listener, &snapshot.pools[or_respond!(pool.inspect_err(rejected))]);

    let mut upload = upload_of(&head, body, &pool.settings);
    let (mut json, mut now, later_snapshot) = (None, context.stats.started, OnceCell::new());
    if pool.reads_json && !upload.is_empty() {
        let read = Box::pin(choice::read_body(pool, (&head, host), &mut upload, connection)).await;
        json = Some(or_respond!(read.inspect_err(|&it| context.stats.refuse(
            pool,
            connection.worker.id,
            it
        ))));
        // The pool may have changed while the body came.
        let snapshot = later_snapshot.get_or_init(|| connection.worker.snapshot());
        (listener, pool) = or_respond!(route_again(snapshot, connection, host, head.uri.path()));
        now = Time::now();
    }
    connection.write_timeout.set(*pool.settings.timeouts.idle);

    // The subject can be the key.
    hop.set_subject(&mut head.headers);
    let (parts, client) =
        ((&head, host, json.as_deref().unwrap_or_default()), (connection, &mut context.stats));
    let mut choice = or_respond!(choice::choose(pool, (listener, &hop), parts, client, now).await);
    drop(json);

    if upload.length().is_none() && !upload.is_withheld() {
        let fetched = Box::pin(prefetch(&mut upload, &head.method)).await;
        or_respond!(fetched.inspect_err(|&it| context.stats.refuse(
            pool,
            connection.worker.id,
            it
        )));
    }
    let request =
        prepare(head, (peer, authority), &upload, (&hop, &pool.settings), &mut choice, &context);
    let (worker, stats, selection) =
        (&connection.worker, &mut context.stats, &mut choice.selection);
    let (result, sent_fields) = if replicate::applies(&request, &pool.settings) {
        (
            Box::pin(replicate::serve(pool, request, &mut upload, selection, worker, stats)).await,
            None,
        )
    } else {
        let result =
            forward::in_order(pool, &request, &mut upload, selection, worker, stats, now).await;
        (result, Some(&request.head.headers))
    };
    context.has_unread_body = upload.is_unfinished();
    let mut upstream = or_respond!(result);

    let ids_stored = response::edit_head(&mut upstream, sent_fields, (pool, &mut choice), &context);
    if let Some(ids_stored) = ids_stored {
        ids_stored.await;
    }
    if pool.learns_from_bodies && !choice.brought_key {
        return Box::pin(response::learn_and_relay(context, upstream, upload, (pool, &choice)))
            .await;
    }
    response::relay(context, upstream, upload, (pool, &choice))
}

fn route_again<'a>(
    snapshot: &'a Snapshot,
    connection: &Connection,
    host: &str,
    path: &str,
) -> Result<(&'a Listener, &'a Pool), Failure> {
    let listener = snapshot.listener(&connection.drain.listener).ok_or(Failure::Removed)?;
    Ok((listener, &snapshot.pools[listener.route(host, path).ok_or(Failure::NoRoute)?]))
}

fn reject(connection: &Connection, failure: Failure) {
    let error = match failure {
        Failure::NoRoute => ClientError::NoRoute,
        Failure::HeadTooLarge => ClientError::HeadTooLarge,
        _ => ClientError::BadRequest,
    };
    connection.report_error(error, failure);
}

#[inline]
fn upload_of(head: &Parts, body: Incoming, settings: &config::Pool) -> Upload {
    let to_http2 = settings.backend_protocol == BackendProtocol::Http2;
    let replay_bytes = if to_http2 { REPLAY_HTTP2 } else { REPLAY_HTTP1 };
    let mut upload = Upload::new(head, body, replay_bytes, settings.migration.header.as_ref());
    // hyper cannot send an HTTP/2 client a 100, so there is nothing to hold back.
    if !upload.is_empty() && head.version == Version::HTTP_11 && fields::expects_continue(head) {
        upload.withhold();
    }
    upload
}

/// Some clients open a body and end it at once, and many servers refuse a GET that is chunked.
async fn prefetch(upload: &mut Upload, method: &Method) -> Result<(), Failure> {
    if let Poll::Ready(result) = poll_fn(|cx| Poll::Ready(upload.poll_prefetch(cx))).await {
        return result;
    }
    if !matches!(*method, Method::GET | Method::HEAD | Method::DELETE | Method::OPTIONS) {
        return Ok(());
    }
    let first = poll_fn(|cx| upload.poll_prefetch(cx));
    tokio::time::timeout(UNLIKELY_BODY_WAIT, first).await.unwrap_or(Ok(()))
}

/// Turns the client's head into the backend's.
#[inline]
fn prepare(
    mut head: Parts,
    (peer, authority): (HeaderValue, Option<HeaderValue>),
    upload: &Upload,
    (hop, settings): (&Hop<'_>, &config::Pool),
    choice: &mut Choice<'_>,
    context: &RequestContext,
) -> UpstreamRequest {
    let (offer, has_host) = (upgrade::offer(&head, settings), authority.is_some());
    let expects_continue = !upload.is_empty() && fields::expects_continue(&head);
    let headers = &mut head.headers;
    let forwarded = fields::prepare_request(headers, (peer, authority), hop, settings);
    if expects_continue {
        headers.insert(EXPECT, HeaderValue::from_static("100-continue"));
    }
    fields::set_length(headers, &head.method, upload.length());
    if !has_host && let Ok(address) = choice.selection.backend().address.default_host().try_into() {
        headers.entry(HOST).or_insert(address);
    }
    if let Some((name, former)) =
        settings.migration.header.as_ref().zip(choice.former_backend.take())
    {
        headers.insert(name.own_copy(), former);
    }
    let may_upgrade = offer.map(|protocols| upgrade::set(headers, protocols)).is_some();

    let Parts { method, uri, headers, .. } = head;
    UpstreamRequest {
        connection: context.connection.id,
        user: choice.user,
        target: FxBuildHasher.hash_one(uri.path()),
        sharing: Sharing {
            private: context.connection.affinity.private_connections(&headers),
            owner: FxBuildHasher.hash_one((context.connection.id, choice.user)),
        },
        head: RequestHead { method, uri, headers, forwarded },
        upload_timeout: context.upload_timeout(settings),
        may_upgrade,
    }
}
