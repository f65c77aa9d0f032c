//! Drives an HTTP/2 client. Each stream is a task of its own, routed by its own key.

use std::convert::Infallible;
use std::future::poll_fn;
use std::pin::pin;
use std::rc::Rc;
use std::task::Poll;

use futures_util::FutureExt;
use hyper::rt::Executor;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;

use super::close::{LINGER_SILENCE, linger};
use super::connection::{Connection, OpenRequest};
use super::delivery::{Delivery, TrackedBody};
use super::request;
use crate::clock::Time;
use crate::proxy::message::MAX_HEAD_BYTES;
use crate::proxy::net::{Batching, Stream, Timer};
use crate::proxy::routing::ClientError;

/// The connection's window covers every stream's, so stalled uploads cannot block their neighbours.
const MAX_STREAMS: u32 = 200;
const STREAM_WINDOW: u32 = 256 << 10;
const CONNECTION_WINDOW: u32 = STREAM_WINDOW * (MAX_STREAMS + 1);
const SEND_BUFFER_BYTES: usize = 64 << 10;

/// Streams that a client may open and reset before they are even looked at.
const MAX_UNSEEN_RESETS: usize = MAX_STREAMS as usize;

#[derive(Clone, Copy)]
struct OnThisWorker;

impl<F: Future + 'static> Executor<F> for OnThisWorker {
    fn execute(&self, future: F) {
        tokio::task::spawn_local(future);
    }
}

pub(super) async fn serve(mut stream: Stream, connection: Rc<Connection>) {
    let driver = poll_fn(|cx| Poll::Ready(cx.waker().clone())).await;
    connection.wake_when_idle(&driver);
    let delivery = Delivery::new(driver);
    let stop = run_hyper(&mut stream, &connection, &delivery).await;
    connection.id.log_close(match stop {
        Stop::Finished { has_sent_goaway: false } => "the client has closed it",
        Stop::Finished { .. } | Stop::Unacknowledged => connection.idle_reason(),
        Stop::Failed => "the client has left or broken the protocol",
        Stop::SlowReader => "the client stopped reading",
    });
    if let Stop::Finished { .. } = stop
        && Time::now() < delivery.read_by()
    {
        linger(stream, delivery.read_by()).await;
    }
}

enum Stop {
    Finished {
        has_sent_goaway: bool,
    },
    /// The client has all its responses, and has not acknowledged the GOAWAY.
    Unacknowledged,
    Failed,
    SlowReader,
}

async fn run_hyper(
    stream: &mut Stream,
    connection: &Rc<Connection>,
    delivery: &Rc<Delivery>,
) -> Stop {
    let peer = connection.address_text();
    let service =
        service_fn(|request| {
            let delivery = delivery.clone();
            let response = request::handle(OpenRequest::new(connection), peer.clone(), request);
            Box::pin(response.map(|response| {
                Ok::<_, Infallible>(response.map(|body| TrackedBody(body, delivery)))
            }))
        });
    let hyper = hyper::server::conn::http2::Builder::new(OnThisWorker)
        .max_concurrent_streams(MAX_STREAMS)
        .max_pending_accept_reset_streams(MAX_UNSEEN_RESETS)
        .initial_stream_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_send_buf_size(SEND_BUFFER_BYTES)
        // HTTP/2 counts a head differently, so the common limit is applied to each request.
        .max_header_list_size(2 * MAX_HEAD_BYTES as u32)
        .serve_connection(TokioIo::new(connection.monitor(stream, Batching::Frames)), service);
    let (mut hyper, mut timer, mut goaway_at) = (pin!(hyper), Timer::default(), None);
    poll_fn(|cx| {
        loop {
            let result = hyper.as_mut().poll(cx);
            delivery.update(connection.write_timeout.get());
            match result {
                Poll::Ready(Ok(())) => {
                    return Poll::Ready(Stop::Finished { has_sent_goaway: goaway_at.is_some() });
                }
                Poll::Ready(Err(error)) => {
                    if let Some(reason) = protocol_error(&error) {
                        connection.report_error(
                            ClientError::BadRequest,
                            format_args!("HTTP/2: {reason}"),
                        );
                    }
                    return Poll::Ready(Stop::Failed);
                }
                Poll::Pending => {}
            }
            let (deadline, stop) = next_deadline(connection, delivery, goaway_at);
            match (timer.poll_until(deadline, cx), stop) {
                (Poll::Ready(()), Some(stop)) => return Poll::Ready(stop),
                (Poll::Ready(()), None) => {}
                _ if goaway_at.is_none() && connection.drain.listener.is_draining() => {}
                _ => return Poll::Pending,
            }
            goaway_at = Some(Time::now());
            hyper.as_mut().graceful_shutdown();
        }
    })
    .await
}

/// When the connection must next be acted on: by stopping, or if there is no `Stop`, by a GOAWAY.
#[inline]
fn next_deadline(
    connection: &Connection,
    delivery: &Delivery,
    goaway_at: Option<Time>,
) -> (Time, Option<Stop>) {
    if let Some(deadline) = connection.write_deadline() {
        return (deadline, Some(Stop::SlowReader));
    }
    // An open request has timeouts of its own.
    let Some(idle_since) = connection.idle_since() else { return (Time::NEVER, None) };
    if let Some(since) = delivery.waiting_since() {
        return (since + connection.write_timeout.get(), Some(Stop::SlowReader));
    }
    let quiet_since = idle_since.max(delivery.last_progress());
    match goaway_at {
        None => (quiet_since + *connection.timeouts.get().keep_alive, None),
        Some(goaway_at) => {
            let silent_for_long = quiet_since.max(goaway_at) + LINGER_SILENCE;
            (silent_for_long.max(delivery.read_by()), Some(Stop::Unacknowledged))
        }
    }
}

fn protocol_error(error: &hyper::Error) -> Option<h2::Reason> {
    let cause: &h2::Error = std::error::Error::source(error)?.downcast_ref()?;
    cause.reason().filter(|_| cause.is_library())
}
