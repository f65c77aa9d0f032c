//! An exchange that goes on after its response's head: with the response's body, with the upload,
//! or with both.

use std::future::poll_fn;
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::Duration;

use super::close::{LINGER_SILENCE, LINGER_TOTAL};
use super::connection::OpenUpload;
use super::context::{RequestContext, UploadFate};
use crate::clock::Time;
use crate::config::PoolTimeouts;
use crate::proxy::failure::Failure;
use crate::proxy::message::Upload;
use crate::proxy::net::Timer;
use crate::proxy::upstream::{BackendConnections, Exchange, InFlightGuard, Party};

/// It owns the backend connection until [`Self::finish`], and dropping it closes that connection.
pub(super) struct Transfer {
    pub exchange: Exchange,
    pub upload: Upload,
    pub connections: Rc<BackendConnections>,
    pub timeouts: PoolTimeouts,
    pub upload_timeout: Duration,
}

impl Transfer {
    /// Ends the request, and frees the backend connection unless the upload still needs it.
    pub(super) fn finish(self, context: &mut RequestContext, failure: Option<Failure>) {
        let now = Time::now();
        self.end_response(context, now);
        context.finish(failure, now);
    }

    /// A backend that has said 2xx may still be reading, and its client believes that all is well.
    /// So the upload of a whole response goes on, in a task of its own.
    pub(super) fn end_response(self, context: &RequestContext, now: Time) {
        let has_more = self.exchange.is_sending() || self.upload.is_unfinished();
        let open = (has_more && context.upload_fate != UploadFate::Dropped)
            .then(|| OpenUpload::new(&context.connection, context.version));
        match open.filter(|_| self.exchange.has_given_body()) {
            Some(open) => {
                let in_flight = InFlightGuard::begin(self.connections.clone());
                let may_not_come = context.upload_fate == UploadFate::Uninvited;
                tokio::task::spawn_local(self.finish_upload(in_flight, open, may_not_come));
            }
            None => self.exchange.finish(&self.connections, now, *self.timeouts.keep_alive),
        }
    }

    async fn finish_upload(
        mut self,
        in_flight: InFlightGuard,
        mut open: OpenUpload,
        may_not_come: bool,
    ) {
        let _subscription = self.connections.notify.subscribe().await;
        let (mut timer, began) = (Timer::default(), Time::now());
        // The client may have left, so the backend gets no longer to read than it had to answer.
        let backend_timeout = Duration::min(*self.timeouts.response, *self.timeouts.idle);
        let mut last_active = began;
        let failure = poll_fn(|cx| {
            let failure = self.poll_failure(cx, (&mut last_active, &mut timer), backend_timeout);
            if !self.upload.is_unfinished() {
                open.complete();
            }
            match failure {
                Poll::Ready(failure) => Poll::Ready(Some(failure)),
                Poll::Pending if !self.exchange.is_sending() => Poll::Ready(None),
                Poll::Pending if may_not_come && last_active == began => {
                    self.exchange.timer().poll_until(began + LINGER_SILENCE, cx).map(|()| None)
                }
                Poll::Pending => Poll::Pending,
            }
        })
        .await;
        let Self { exchange, mut upload, connections, timeouts, .. } = self;
        let has_ended_well = failure.is_none() && !exchange.is_sending();
        if let (Exchange::Http2(stream), true, false) =
            (&exchange, has_ended_well, upload.is_unfinished())
        {
            let _ = tokio::time::timeout(backend_timeout, stream.await_receipt()).await;
        }
        exchange.finish(&connections, Time::now(), *timeouts.keep_alive);
        if let Some(cause) = failure.filter(|_| !may_not_come || last_active > began) {
            tracing::debug!(connection = %open.id, %cause, "an upload failed after its response");
            in_flight.pool_counters().errors.count(cause.rule().token);
        }
        drop(in_flight);
        // The client was promised that its connection stays open, so read the rest for nobody.
        if has_ended_well && open.shares_framing() {
            let _ = tokio::time::timeout(LINGER_TOTAL, poll_fn(|cx| poll_discard(cx, &mut upload)))
                .await;
        }
        if !upload.is_unfinished() {
            open.complete();
        }
    }

    /// Sends more of the upload. Ready when the transfer must be cut off.
    pub(super) fn poll_failure(
        &mut self,
        cx: &mut Context<'_>,
        (last_active, timer): (&mut Time, &mut Timer),
        backend_timeout: Duration,
    ) -> Poll<Failure> {
        if self.connections.is_closed() {
            return Poll::Ready(Failure::Removed);
        }
        let progress = match self.exchange.poll_send(cx, &mut self.upload) {
            Ok(progress) => progress,
            Err(failure) => return Poll::Ready(failure),
        };
        // Discard what the backend no longer takes, so that a client which must finish writing
        // before it reads still gets the response.
        if progress.waiting_for.is_none() {
            let _ = poll_discard(cx, &mut self.upload);
        }
        if progress.advanced {
            *last_active = Time::now();
        }
        let (timeout, failure) = match progress.waiting_for {
            Some(Party::Client) if self.upload_timeout < *self.timeouts.idle => {
                (self.upload_timeout, Failure::UploadStalled)
            }
            Some(Party::Backend) => (backend_timeout, Failure::Idle),
            _ => (*self.timeouts.idle, Failure::Idle),
        };
        timer.poll_until(*last_active + timeout, cx).map(|()| failure)
    }
}

fn poll_discard(cx: &mut Context<'_>, upload: &mut Upload) -> Poll<()> {
    while let Some(Ok(_)) = std::task::ready!(upload.poll_frame(cx)) {}
    Poll::Ready(())
}
