//! The rest of a large body of known length, between plain HTTP/1 connections. It needs no framing,
//! so once hyper has sent the head, it goes from socket to socket without being copied.

use std::future::poll_fn;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::Version;

use super::context::RequestContext;
use super::monitor::{CloseMode, HANGUP_GRACE};
use super::transfer::Transfer;
use crate::clock::Time;
use crate::proxy::failure::Failure;
use crate::proxy::net::{Pump, Stream, Timer};
use crate::proxy::upstream::Exchange;

/// A smaller rest is not worth taking the socket from hyper and giving it back.
const LEAST_BYTES: u64 = 64 << 10;

/// The HTTP/1 driver owns this from when the response is returned until the body has been sent.
pub(super) struct BulkTransfer {
    pub transfer: Transfer,
    pub context: RequestContext,
}

/// Why a body was not all delivered.
enum Cut {
    ClientLeft,
    Failed(Failure),
}

impl BulkTransfer {
    /// If the body qualifies, takes what has arrived of it, which goes out with the head.
    ///
    /// The request must have had no body, because its framing can forbid reusing the connection,
    /// and only hyper knows whether it does.
    pub(super) fn take_start(transfer: &mut Transfer, context: &RequestContext) -> Option<Bytes> {
        let Exchange::Http1(backend) = &mut transfer.exchange else { return None };
        let is_plain = context.version == Version::HTTP_11 && !context.connection.over_tls;
        (is_plain && transfer.upload.is_empty())
            .then(|| backend.take_start_of_raw_body(LEAST_BYTES))?
    }

    /// Sends the rest and ends the request. If that fails, it sets the connection's close mode.
    pub(super) async fn send(mut self: Box<Self>, client: &mut Stream, timer: &mut Timer) {
        let (connections, timeouts) = (self.transfer.connections.clone(), self.transfer.timeouts);
        let _subscription = connections.notify.subscribe().await;
        let (mut pump, mut last_active) = (Pump::for_bulk(), Time::now());
        let sent = poll_fn(|cx| {
            if connections.is_closed() {
                return Poll::Ready(Err(Cut::Failed(Failure::Removed)));
            }
            let mut written = 0;
            let sent = self.poll_body(cx, &mut pump, client, &mut written);
            if written > 0 {
                self.context.stats.count_bytes(written);
                last_active = Time::now();
            }
            if sent.is_ready() {
                return sent;
            }
            if client.unread().is_empty()
                && let Poll::Ready(Ok(0) | Err(_)) = client.poll_peek(cx)
            {
                return Poll::Ready(Err(Cut::ClientLeft));
            }
            let has_hung_up = !client.unread().is_empty() && client.poll_hangup(cx).is_ready();
            let (timeout, cut) = match has_hung_up && !pump.is_holding(client) {
                true => (HANGUP_GRACE, Cut::ClientLeft),
                false => (*timeouts.idle, Cut::Failed(Failure::Idle)),
            };
            timer.poll_until(last_active + timeout, cx).map(|()| Err(cut))
        })
        .await;

        let Self { transfer, mut context } = *self;
        let failure = if let Err(Cut::Failed(failure)) = sent { Some(failure) } else { None };
        transfer.finish(&mut context, failure);
        if sent.is_err() {
            // An orderly close would leave the kernel holding bytes for a client that reads none.
            let mode = if pump.is_holding(client) { CloseMode::Reset } else { CloseMode::Abrupt };
            context.connection.close_with(mode);
        }
    }

    fn poll_body(
        &mut self,
        cx: &mut Context<'_>,
        pump: &mut Pump,
        client: &mut Stream,
        written: &mut usize,
    ) -> Poll<Result<(), Cut>> {
        while let Exchange::Http1(backend) = &mut self.transfer.exchange {
            ready!(pump.poll_deliver(cx, (backend.stream_mut(), client), written))
                .map_err(|_| Cut::ClientLeft)?;
            let fetch = |backend: &mut Stream, left: usize| {
                pump.poll_fetch(cx, (backend, client), left, written)
            };
            if !ready!(backend.poll_raw_body(fetch)).map_err(Cut::Failed)? {
                break;
            }
        }
        client.poll_flush_queued(cx).map_err(|_| Cut::ClientLeft)
    }
}
