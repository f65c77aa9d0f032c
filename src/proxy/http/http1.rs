//! Drives an HTTP/1 client. hyper has the socket only while requests keep coming; in between, its
//! buffers are given up and the connection just waits to be readable.

use std::cell::{Cell, RefCell};
use std::convert::Infallible;
use std::future::poll_fn;
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures_util::FutureExt;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::io::AsyncWriteExt;
use tokio::time::timeout;

use super::body::{Takeover, Upgrade};
use super::bulk::BulkTransfer;
use super::close::{LINGER_SILENCE, close, linger};
use super::connection::{Connection, OpenRequest};
use super::escape::{Framing, TargetEscaper};
use super::monitor::{CloseMode, HANGUP_GRACE};
use super::request;
use crate::clock::Time;
use crate::proxy::failure::Failure;
use crate::proxy::message::MAX_HEAD_BYTES;
use crate::proxy::net::{Batching, Stream, Subscription, Timer};
use crate::proxy::routing::ClientError;
use crate::proxy::tunnel::Tunnel;

/// Room for the largest head. It is also how much hyper buffers for a client that reads slowly.
const BUFFER_BYTES: usize = MAX_HEAD_BYTES + (8 << 10);
/// If a client's requests come this close together, hyper keeps its socket for this long after each.
/// Setting hyper up costs more than holding its buffers for so short a time.
const BUSY_WINDOW: Duration = Duration::from_millis(200);
const LAST_RESPONSE: &str = "it has carried its last response";
const REQUEST_TIMEOUT: &[u8] = b"HTTP/1.1 408 Request Timeout\r\nConnection: close\r\n\
    Proxy-Status: stickler; error=http_request_error\r\nContent-Length: 0\r\n\r\n";

/// Why hyper gave the socket back.
pub(super) enum Stop {
    /// No request is open, and the connection may carry another.
    Idle,
    /// The connection has carried its last request.
    Finished,
    /// hyper has sent a head, and the body goes on without it.
    Bulk(Box<BulkTransfer>),
    Upgraded(Box<Upgrade>),
    Failed(hyper::Error),
    /// The client has closed while hyper was not reading.
    HungUp,
    SlowHead,
    SlowReader,
}

/// What follows the requests that have been served.
pub(super) enum Next {
    /// The connection may carry another.
    Wait,
    /// It has only to be dropped.
    Drop,
    /// It must be given to [`end`].
    End(Stop),
}

/// Serves requests until the client pauses.
pub(super) async fn serve(stream: &mut Stream, connection: &Rc<Connection>) -> Next {
    let mut timer = Timer::default();
    let mut stop = run_hyper(stream, connection, &mut timer).await;
    if let Stop::Bulk(bulk) = stop {
        stop = if bulk.context.is_last { Stop::Finished } else { Stop::Idle };
        Box::pin(bulk.send(stream, &mut timer)).await;
    }
    match (stop, connection.writes.close_mode.get()) {
        (Stop::Idle, None) => Next::Wait,
        (Stop::Finished, Some(CloseMode::Immediate))
            if stream.unread().is_empty() && !stream.is_tls() =>
        {
            connection.id.log_close(LAST_RESPONSE);
            Next::Drop
        }
        (stop, _) => Next::End(stop),
    }
}

/// Serves the request that has begun, and any that are pipelined behind it.
async fn run_hyper(stream: &mut Stream, connection: &Rc<Connection>, timer: &mut Timer) -> Stop {
    let is_recent = |since: Time| Time::now() < since + BUSY_WINDOW;
    let is_busy =
        connection.writes.has_written.get() && connection.idle_since().is_some_and(is_recent);
    let (has_begun, takeover) = (&Cell::new(false), &RefCell::new(None));
    let (framing, batching) =
        (&Framing::default(), if is_busy { Batching::Small } else { Batching::Off });
    let peer = connection.address_text();
    let service = service_fn(|request| {
        framing.follow(&request);
        has_begun.set(true);
        let response = request::handle(OpenRequest::new(connection), peer.clone(), request);
        Box::pin(response.map(|mut response| {
            takeover.replace(response.body_mut().split_takeover());
            Ok::<_, Infallible>(response)
        }))
    });
    let stream = TargetEscaper::new(connection.monitor(stream, batching), framing);
    let mut hyper = hyper::server::conn::http1::Builder::new()
        .header_read_timeout(None)
        .max_header_size(MAX_HEAD_BYTES)
        .max_buf_size(BUFFER_BYTES)
        .title_case_headers(true)
        .serve_connection(TokioIo::new(stream), service);

    let (mut head_deadline, mut subscription) = (None, None);
    let stop = poll_fn(|cx| {
        match hyper.poll_without_shutdown(cx) {
            Poll::Ready(Err(error)) => return Poll::Ready(Stop::Failed(error)),
            // hyper can be done with a connection before it has flushed its last response.
            Poll::Ready(Ok(())) if connection.write_deadline().is_none() => {
                return Poll::Ready(Stop::Finished);
            }
            _ => {}
        }
        if let Some(deadline) = connection.write_deadline() {
            let takeover = &mut takeover.borrow_mut();
            ready!(poll_slow_reader(cx, (timer, deadline), takeover.as_mut(), &mut subscription));
            return Poll::Ready(Stop::SlowReader);
        }
        if !has_begun.get() {
            let deadline = head_deadline
                .get_or_insert_with(|| Time::now() + *connection.timeouts.get().request_head);
            return timer.poll_until(*deadline, cx).map(|()| Stop::SlowHead);
        }
        if let Some(Takeover::Bulk(bulk)) =
            takeover.borrow_mut().take_if(|it| matches!(it, Takeover::Bulk(_)))
        {
            return Poll::Ready(Stop::Bulk(bulk));
        }
        let Some(idle_since) = connection.idle_since() else {
            // hyper passes on the trailers of an answered request only when it is dropped.
            if !connection.has_open_request() && framing.has_read_past_request() {
                return Poll::Ready(Stop::Idle);
            }
            return poll_hangup(cx, connection, timer).map(|()| Stop::HungUp);
        };
        if is_busy && !framing.is_lost() && connection.writes.close_mode.get().is_none() {
            ready!(timer.poll_until(idle_since + BUSY_WINDOW, cx));
        }
        Poll::Ready(Stop::Idle)
    })
    .await;
    let parts = hyper.into_parts();
    let escaper = parts.io.into_inner();
    let stream = escaper.inner.stream;
    stream.put_back(&escaper.held);
    stream.put_back(&parts.read_buf);
    // A takeover flushes the last queued write itself, under its own deadlines.
    match (stop, takeover.take()) {
        (Stop::Finished, Some(Takeover::Upgrade(upgrade))) => Stop::Upgraded(upgrade),
        (stop, Some(_)) | (stop @ (Stop::SlowReader | Stop::Bulk(_)), _) => stop,
        (stop, None) if stream.is_flushed() => stop,
        (stop, None) => {
            let deadline = Time::now() + connection.write_timeout.get();
            let flushed = poll_fn(|cx| match stream.poll_flush_queued(cx) {
                Poll::Ready(result) => Poll::Ready(result.is_ok()),
                Poll::Pending => timer.poll_until(deadline, cx).map(|()| false),
            });
            if flushed.await { stop } else { Stop::SlowReader }
        }
    }
}

/// For a connection that is not idle. An upload whose response has been sent is not given up, since
/// its client may close as soon as it has written it.
#[inline]
fn poll_hangup(cx: &mut Context<'_>, connection: &Connection, timer: &mut Timer) -> Poll<()> {
    if !connection.has_open_request() {
        connection.wake_when_idle(cx.waker());
        return Poll::Pending;
    }
    let hung_up_at = connection.writes.hung_up_at.get();
    hung_up_at.map_or(Poll::Pending, |since| timer.poll_until(since + HANGUP_GRACE, cx))
}

/// Ready when a client that is not reading must be given up. A takeover holds a backend while it
/// waits, so that backend's removal counts too.
#[cold]
fn poll_slow_reader(
    cx: &mut Context<'_>,
    (timer, deadline): (&mut Timer, Time),
    takeover: Option<&mut Takeover>,
    subscription: &mut Option<Subscription>,
) -> Poll<()> {
    let timed_out = timer.poll_until(deadline, cx);
    let Some(stats) = takeover.map(Takeover::stats) else { return timed_out };
    let is_removed = stats.in_flight.as_ref().is_some_and(|connections| {
        subscription.get_or_insert_with(|| connections.notify.subscribe_waker(cx.waker()));
        connections.is_closed()
    });
    let failure =
        if is_removed { Poll::Ready(Failure::Removed) } else { timed_out.map(|()| Failure::Idle) };
    failure.map(|failure| stats.fail(failure))
}

pub(super) async fn end(mut stream: Stream, connection: &Connection, stop: Stop) {
    let close_mode = connection.writes.close_mode.get();
    close_reason(&stop, close_mode).into_iter().for_each(|reason| connection.id.log_close(reason));
    match (stop, close_mode) {
        (Stop::Upgraded(upgrade), _) => {
            let Upgrade { backend, stats, idle_timeout } = *upgrade;
            Tunnel::new(stream, backend, stats, idle_timeout).run().await;
        }
        (Stop::SlowReader, _) | (_, Some(CloseMode::Reset)) => stream.reset_on_drop(),
        (_, Some(CloseMode::Abrupt)) => {}
        (Stop::SlowHead, _) => {
            connection.report_error(
                ClientError::Timeout,
                "the request head outlasted timeouts.request_head",
            );
            let _ = timeout(LINGER_SILENCE, stream.write_all(REQUEST_TIMEOUT)).await;
            close(stream).await;
        }
        (Stop::Failed(error), _) if error.is_parse() => {
            match error.is_parse_too_large() {
                true => connection.report_error(ClientError::HeadTooLarge, Failure::HeadTooLarge),
                false => connection.report_error(ClientError::BadRequest, error),
            }
            linger(stream, Time::ZERO).await;
        }
        (Stop::Failed(_) | Stop::HungUp, _) => {}
        (_, Some(CloseMode::EndOfBody)) => {
            stream.close_on_drop();
            linger(stream, Time::ZERO).await;
        }
        (_, Some(CloseMode::Linger)) => linger(stream, Time::ZERO).await,
        _ if !stream.unread().is_empty() => linger(stream, Time::ZERO).await,
        _ => close(stream).await,
    }
}

/// `None` if the connection goes on as a tunnel.
fn close_reason(stop: &Stop, close_mode: Option<CloseMode>) -> Option<&'static str> {
    Some(match (stop, close_mode) {
        (Stop::Upgraded(_), _) => return None,
        (Stop::SlowReader, _) => "the client stopped reading",
        (_, Some(CloseMode::Abrupt | CloseMode::Reset)) => "the response was cut short",
        (Stop::SlowHead, _) => "the request head came too slowly",
        (Stop::Failed(error), _) if error.is_parse() => "the request is malformed",
        (Stop::Failed(_) | Stop::HungUp, _) => "the client has left",
        (_, Some(CloseMode::Linger)) => "the request body was not all read",
        _ => LAST_RESPONSE,
    })
}
