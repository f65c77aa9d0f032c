//! The way back: from a backend's response, or a failure, to what the client gets.

use std::time::Duration;

use bytes::Bytes;
use http::header::{CONNECTION, CONTENT_LENGTH, UPGRADE};
use http::response::Parts;
use http::{HeaderMap, HeaderValue, Response, StatusCode, Version};

use super::body::{ResponseBody, Upgrade};
use super::bulk::BulkTransfer;
use super::choice::Choice;
use super::context::{RequestContext, UploadFate};
use super::forward::UpstreamResponse;
use super::learning::{Learner, LearningBody};
use super::monitor::CloseMode;
use super::streaming::StreamingBody;
use super::transfer::Transfer;
use super::{local, spelling};
use crate::balance::{HoldKind, Pool};
use crate::clock::Time;
use crate::proxy::failure::Failure;
use crate::proxy::message::{Upload, fields, upgrade};
use crate::proxy::routing::select;
use crate::proxy::upstream::Exchange;

/// The one place where a backend's own head is read and changed. `request` is `None` for a replicated
/// request, which issues no ids. If learned ids must reach the store first, gives what to wait on.
#[inline]
pub(super) fn edit_head(
    UpstreamResponse { head, connections, .. }: &mut UpstreamResponse,
    request: Option<&HeaderMap>,
    (pool, choice): (&Pool, &mut Choice<'_>),
    context: &RequestContext,
) -> Option<impl Future<Output = ()> + use<>> {
    let (backend, headers) = (&connections.backend, &mut head.headers);
    let stored = request
        .and_then(|request| select::learn(pool, (request, headers), backend, connections.worker));
    if !choice.brought_key {
        context.connection.affinity.note_answer(pool, backend.state.id, context.stats.started);
    }
    let is_upgrade = head.status == StatusCode::SWITCHING_PROTOCOLS;
    let protocol = is_upgrade.then(|| headers.get(UPGRADE).cloned()).flatten();
    if is_upgrade || head.status == StatusCode::NO_CONTENT {
        headers.remove(CONTENT_LENGTH);
    }
    fields::prepare_response(headers, &backend.name_as_header, &pool.settings);
    if let Some(protocol) = protocol {
        upgrade::set(headers, protocol);
    }
    if let Some(cookie) = choice.issued_cookie.take() {
        cookie.add_to(headers, &choice.selection);
    }
    spelling::keep_for_websocket(head);
    stored
}

/// Passes a backend's response on, in the cheapest way that its body allows.
#[inline]
pub(super) fn relay(
    mut context: RequestContext,
    mut response: UpstreamResponse,
    upload: Upload,
    (pool, choice): (&Pool, &Choice<'_>),
) -> Response<ResponseBody> {
    if response.head.status == StatusCode::SWITCHING_PROTOCOLS {
        context.stats.hold(&choice.selection, HoldKind::Tunnel);
        return switch_protocols(
            context,
            response.head,
            response.exchange,
            *pool.settings.timeouts.idle,
        );
    }
    if context.version == Version::HTTP_2
        && !context.has_unread_body
        && !response.exchange.is_sending()
        && let Some((body, trailers)) = response.exchange.take_arrived()
    {
        return full(context, response.head, body, Time::now()).map(|it| it.followed_by(trailers));
    }
    let whole_body = response.exchange.take_whole_body();
    relay_body(context, (response, whole_body), upload, (pool, choice), None)
}

/// The same, for a response whose body may issue an id.
pub(super) async fn learn_and_relay(
    context: RequestContext,
    mut response: UpstreamResponse,
    upload: Upload,
    (pool, choice): (&Pool, &Choice<'_>),
) -> Response<ResponseBody> {
    let has_body = response.head.status != StatusCode::SWITCHING_PROTOCOLS && !context.is_head;
    let Some(mut learner) = has_body.then(|| Learner::of(&response, pool, &context)).flatten()
    else {
        return relay(context, response, upload, (pool, choice));
    };
    let whole_body = response.exchange.take_whole_body();
    if let Some(ids_stored) = whole_body.as_ref().and_then(|body| learner.feed(body, true)) {
        ids_stored.await;
    }
    relay_body(context, (response, whole_body), upload, (pool, choice), Some(learner))
}

/// `learner` searches a body that has yet to come.
#[inline]
fn relay_body(
    mut context: RequestContext,
    (response, whole_body): (UpstreamResponse, Option<Bytes>),
    mut upload: Upload,
    (pool, choice): (&Pool, &Choice<'_>),
    learner: Option<Learner>,
) -> Response<ResponseBody> {
    let (UpstreamResponse { mut head, exchange, connections }, timeouts) =
        (response, pool.settings.timeouts);
    if context.has_unread_body || exchange.is_sending() {
        decide_upload_fate(&mut context, head.status, &exchange, &upload);
    }
    if context.upload_fate == UploadFate::Dropped
        && let Some(body) = whole_body
    {
        let now = Time::now();
        exchange.finish(&connections, now, *timeouts.keep_alive);
        return full(context, head, body, now);
    }
    upload.stop_buffering();
    upload.release();
    let upload_timeout = context.upload_timeout(&pool.settings);
    let transfer = Transfer { exchange, upload, connections, timeouts, upload_timeout };
    if let Some(body) = whole_body {
        let now = Time::now();
        transfer.end_response(&context, now);
        return full(context, head, body, now);
    }
    context.stats.hold(&choice.selection, HoldKind::Request);
    let ends_by_close =
        context.version == Version::HTTP_10 && !head.headers.contains_key(CONTENT_LENGTH);
    context.is_last |= ends_by_close;
    start_response(&mut context, &mut head);
    if ends_by_close {
        announce_close(&mut head, context.version);
        context.connection.close_with(CloseMode::EndOfBody);
    }
    let body = match learner {
        Some(learner) => ResponseBody::Learning(LearningBody::new(
            StreamingBody::new(transfer, context),
            learner,
        )),
        None => streaming_or_bulk(transfer, context),
    };
    Response::from_parts(head, body)
}

/// For a response that has overtaken its request. The end of a gRPC response is the end of the call.
#[cold]
fn decide_upload_fate(
    context: &mut RequestContext,
    status: StatusCode,
    exchange: &Exchange,
    upload: &Upload,
) {
    if !status.is_success() || context.is_grpc || !exchange.is_sending() {
        return;
    }
    context.upload_fate =
        if upload.is_withheld() { UploadFate::Uninvited } else { UploadFate::Forwarded };
    context.is_last |= context.has_unread_body && exchange.is_last();
}

/// Answers with a response of Stickler's own.
pub(super) fn local(context: RequestContext, response: Response<Bytes>) -> Response<ResponseBody> {
    let (mut head, mut body) = response.into_parts();
    if context.is_head {
        head.headers.insert(CONTENT_LENGTH, std::mem::take(&mut body).len().into());
    }
    full(context, head, body, Time::now())
}

#[cold]
pub(super) fn failure(mut context: RequestContext, failure: Failure) -> Response<ResponseBody> {
    context.stats.fail(failure);
    // A gRPC client is told 200, so count the real status first.
    context.stats.count_status(failure.rule().status);
    let response = local::failure(failure, context.is_grpc);
    local(context, response)
}

#[inline]
fn full(
    mut context: RequestContext,
    mut head: Parts,
    body: Bytes,
    now: Time,
) -> Response<ResponseBody> {
    if context.is_last && context.version != Version::HTTP_2 {
        context.connection.close_with(CloseMode::Immediate);
    }
    start_response(&mut context, &mut head);
    context.stats.count_bytes(body.len());
    context.finish(None, now);
    Response::from_parts(head, ResponseBody::Full(body))
}

/// Counts the status, and tells an HTTP/1 client if its connection can carry no further request.
#[inline]
fn start_response(context: &mut RequestContext, head: &mut Parts) {
    context.stats.count_status(head.status);
    let connection = &context.connection;
    // Many clients stop their upload when they are told that the connection will close.
    let is_body_in_doubt = context.has_unread_body
        && (context.is_last || context.upload_fate != UploadFate::Forwarded);
    if context.version != Version::HTTP_2
        && (is_body_in_doubt || connection.drain.listener.is_draining())
    {
        announce_close(head, context.version);
        connection.writes.close_mode.set(context.has_unread_body.then_some(CloseMode::Linger));
        context.is_last = true;
    }
}

fn announce_close(head: &mut Parts, version: Version) {
    head.headers.insert(CONNECTION, HeaderValue::from_static("close"));
    // For an HTTP/1.0 client, hyper would add `keep-alive` to a response of a later version.
    head.version = version;
}

fn streaming_or_bulk(mut transfer: Transfer, mut context: RequestContext) -> ResponseBody {
    let Some(start) = BulkTransfer::take_start(&mut transfer, &context) else {
        return ResponseBody::Streaming(StreamingBody::new(transfer, context));
    };
    context.stats.count_bytes(start.len());
    ResponseBody::Bulk { start, rest: Some(Box::new(BulkTransfer { transfer, context })) }
}

fn switch_protocols(
    mut context: RequestContext,
    head: Parts,
    exchange: Exchange,
    idle_timeout: Duration,
) -> Response<ResponseBody> {
    let Some(backend) = exchange.into_stream() else {
        return failure(context, Failure::BadUpgrade);
    };
    context.stats.count_status(head.status);
    let upgrade = Box::new(Upgrade { backend, stats: context.stats, idle_timeout });
    Response::from_parts(head, ResponseBody::Upgrade(Some(upgrade)))
}
