//! A response body that is passed on as it arrives.
//!
//! hyper pulls the body only as fast as the client reads, which is the backpressure. A client that
//! stops reading would then hold its backend for ever, so a watchdog task enforces the timeouts. It
//! also goes on sending an upload that the response has overtaken.

use std::cell::RefCell;
use std::future::poll_fn;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};

use bytes::Bytes;
use http_body::Frame;
use tokio::task::AbortHandle;

use super::context::RequestContext;
use super::local;
use super::transfer::Transfer;
use crate::clock::Time;
use crate::proxy::failure::Failure;
use crate::proxy::message::FramePoll;
use crate::proxy::net::Timer;

/// hyper owns this. Dropping it stops the watchdog and ends the request.
pub(super) struct StreamingBody {
    shared: Rc<RefCell<Shared>>,
    watchdog: AbortHandle,
}

/// What the body and its watchdog share. Neither holds the borrow across a wait.
struct Shared {
    /// `None` once the transfer has ended, well or badly.
    transfer: Option<Transfer>,
    context: RequestContext,
    last_active: Time,
    /// What ended the transfer, until the client has been told.
    failure: Option<Failure>,
    has_yielded: bool,
    /// hyper's task, while it waits for a frame.
    reader: Option<Waker>,
    /// The watchdog's task, once it has run.
    watchdog: Option<Waker>,
}

impl StreamingBody {
    pub(super) fn new(transfer: Transfer, context: RequestContext) -> Self {
        let connections = transfer.connections.clone();
        let shared = Rc::new(RefCell::new(Shared {
            transfer: Some(transfer),
            context,
            last_active: Time::now(),
            failure: None,
            has_yielded: false,
            reader: None,
            watchdog: None,
        }));
        let watched = shared.clone();
        let watchdog = tokio::task::spawn_local(async move {
            let _subscription = connections.notify.subscribe().await;
            let mut timer = Timer::default();
            poll_fn(|cx| watched.borrow_mut().poll_watchdog(cx, &mut timer)).await;
        });
        Self { shared, watchdog: watchdog.abort_handle() }
    }

    pub(super) fn poll_frame(&self, cx: &mut Context<'_>) -> FramePoll {
        self.shared.borrow_mut().poll_frame(cx)
    }

    pub(super) fn is_complete(&self) -> bool {
        matches!(*self.shared.borrow(), Shared { transfer: None, failure: None, .. })
    }
}

impl Drop for StreamingBody {
    fn drop(&mut self) {
        self.watchdog.abort();
        let mut shared = self.shared.borrow_mut();
        shared.end(None);
        // The aborted task keeps the context for a moment longer, and the connection must not wait.
        shared.context.connection.release();
    }
}

impl Shared {
    fn poll_watchdog(&mut self, cx: &mut Context<'_>, timer: &mut Timer) -> Poll<()> {
        let Some(transfer) = &mut self.transfer else { return Poll::Ready(()) };
        self.watchdog.get_or_insert_with(|| cx.waker().clone());
        if self.reader.is_none() {
            transfer.exchange.read_ahead(cx);
        }
        let idle_timeout = *transfer.timeouts.idle;
        transfer.poll_failure(cx, (&mut self.last_active, timer), idle_timeout).map(|failure| {
            self.end(Some(failure));
            self.reader.take().into_iter().for_each(Waker::wake);
        })
    }

    fn poll_frame(&mut self, cx: &mut Context<'_>) -> FramePoll {
        if let Some(transfer) = &mut self.transfer {
            let Poll::Ready(frame) = transfer.exchange.poll_frame(cx) else {
                self.reader = Some(cx.waker().clone());
                return Poll::Pending;
            };
            self.reader = None;
            match frame.transpose() {
                Ok(frame) => {
                    self.last_active = Time::now();
                    let data = frame.as_ref().and_then(Frame::data_ref);
                    self.context.stats.count_bytes(data.map_or(0, Bytes::len));
                    if transfer.exchange.is_complete() {
                        self.end(None);
                    } else if let Some(watchdog) = &self.watchdog {
                        // hyper may not ask again for long, so have the watchdog take what comes.
                        transfer.exchange.read_ahead(&mut Context::from_waker(watchdog));
                    }
                    return Poll::Ready(frame.map(Ok));
                }
                Err(failure) => self.end(Some(failure)),
            }
        }
        match self.failure {
            Some(_) if self.context.is_grpc => {
                let trailers = self.failure.take().map(local::grpc_trailers);
                Poll::Ready(trailers.map(|fields| Ok(Frame::trailers(fields))))
            }
            // hyper discards its buffer on an error, so yield once to let it send that first.
            Some(_) if !std::mem::replace(&mut self.has_yielded, true) => {
                let waker = cx.waker().clone();
                tokio::task::spawn_local(async move { waker.wake() });
                Poll::Pending
            }
            failure => Poll::Ready(failure.map(Err)),
        }
    }

    fn end(&mut self, failure: Option<Failure>) {
        if let Some(transfer) = self.transfer.take() {
            transfer.finish(&mut self.context, failure);
            self.failure = failure;
        }
    }
}
