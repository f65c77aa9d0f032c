//! One request and its response, on a backend connection of either HTTP version.

use std::rc::{Rc, Weak};
use std::task::{Context, Poll};

use bytes::Bytes;
use http::response;

use super::connections::BackendConnections;
use super::http1::PrivateConnections;
use super::{DialOptions, Progress, dial, http1, http2};
use crate::clock::Time;
use crate::config::{self, BackendProtocol};
use crate::proxy::failure::Failure;
use crate::proxy::message::{FramePoll, RequestHead, Upload};
use crate::proxy::net::{Stream, Timer};

/// One request and its response. Whoever holds it drives it: it has no task of its own.
pub(crate) enum Exchange {
    Http1(Box<http1::Connection>),
    Http2(Box<http2::Stream>),
}

/// With whom a request may share a backend connection.
pub(crate) struct Sharing {
    /// Set if the client has logged in its connection, so that it must not use a shared one.
    pub private: Option<Rc<PrivateConnections>>,
    /// The same for the requests of one user on one client connection.
    pub owner: u64,
}

macro_rules! either {
    ($exchange:expr, $side:ident => $call:expr) => {
        match $exchange {
            Exchange::Http1($side) => $call,
            Exchange::Http2($side) => $call,
        }
    };
}

impl Exchange {
    /// Starts on an idle connection unless `fresh` forbids it, or else on a new one.
    #[inline]
    pub(crate) async fn start(
        connections: &Rc<BackendConnections>,
        settings: &config::Pool,
        (request, sharing): (&RequestHead, &Sharing),
        upload: &Upload,
        fresh: bool,
        now: &mut Time,
    ) -> Result<Self, Failure> {
        let (backend, timeouts) = (&connections.backend, &settings.timeouts);
        let private = sharing.private.as_ref();
        if backend.transport.protocol == BackendProtocol::Http2 {
            let open =
                connections.http2.open_stream(backend, (request, upload), sharing.owner, timeouts);
            let stream = Box::pin(open).await?;
            *now = Time::now();
            return Ok(Self::Http2(stream));
        }
        let own = || private?.take(backend.serial);
        let idle = if fresh { None } else { own().or_else(|| connections.take_idle(*now)) };
        let mut connection = match idle {
            Some(connection) => connection,
            None => {
                let options = DialOptions::for_traffic(backend, *timeouts.connect);
                let stream = Box::pin(dial(backend, options)).await?;
                *now = Time::now();
                http1::Connection::new(stream)
            }
        };
        connection.begin(request, private, upload);
        Ok(Self::Http1(connection))
    }

    /// Sends as much as can be sent now. Only the client's failures are errors: if the backend
    /// stops listening, it may still have answered.
    #[inline]
    pub(crate) fn poll_send(
        &mut self,
        cx: &mut Context<'_>,
        upload: &mut Upload,
    ) -> Result<Progress, Failure> {
        either!(self, side => side.poll_send(cx, upload))
    }

    /// Whether some of the request is unsent, and the backend still takes it.
    #[inline]
    pub(crate) fn is_sending(&self) -> bool {
        either!(self, side => side.is_sending())
    }

    /// Whether the upload was withheld, and the backend has not yet said `100 Continue`.
    pub(crate) fn awaits_continue(&self) -> bool {
        either!(self, side => side.awaits_continue())
    }

    /// After an awaited `100 Continue` this wakes the task and is pending, so that the client gets
    /// its 100 before any final head.
    #[inline]
    pub(crate) fn poll_head(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Result<response::Parts, Failure>> {
        either!(self, side => side.poll_head(cx))
    }

    /// The whole response body, if it has all arrived already.
    #[inline]
    pub(crate) fn take_whole_body(&mut self) -> Option<Bytes> {
        either!(self, side => side.take_whole_body())
    }

    /// The same for HTTP/2, where trailers can come too.
    #[inline]
    pub(crate) fn take_arrived(&mut self) -> Option<(Bytes, Option<http::HeaderMap>)> {
        if let Self::Http2(stream) = self { stream.take_arrived() } else { None }
    }

    pub(crate) fn poll_frame(&mut self, cx: &mut Context<'_>) -> FramePoll {
        either!(self, side => side.poll_frame(cx))
    }

    /// Call this while nothing waits in [`Self::poll_frame`], and again when `cx` is woken.
    pub(crate) fn read_ahead(&mut self, cx: &mut Context<'_>) {
        if let Self::Http2(stream) = self {
            // A failure is met again when the frames before it have been taken.
            let _ = stream.poll_read_ahead(cx);
        }
    }

    pub(crate) fn is_complete(&self) -> bool {
        either!(self, side => side.is_complete())
    }

    /// Whether all the data has been taken. An HTTP/2 stream's end may follow later.
    pub(crate) fn has_given_body(&self) -> bool {
        self.is_complete() || matches!(self, Self::Http2(stream) if stream.bytes_left == Some(0))
    }

    /// Whether the backend has said that it closes the connection after this response.
    pub(crate) fn is_last(&self) -> bool {
        matches!(self, Self::Http1(connection) if !connection.keep_alive)
    }

    #[inline]
    pub(crate) fn timer(&mut self) -> &mut Timer {
        either!(self, side => &mut side.timer)
    }

    /// After a 101: the connection, with whatever followed the head. `None` if it cannot be a tunnel.
    pub(crate) fn into_stream(self) -> Option<Stream> {
        let Self::Http1(connection) = self else { return None };
        connection.into_stream()
    }

    /// Gives the connection back to the idle ones, or to the client that owns it, if it can carry
    /// another request.
    #[inline]
    pub(crate) fn finish(
        self,
        connections: &BackendConnections,
        now: Time,
        keep_alive: std::time::Duration,
    ) {
        let Self::Http1(mut connection) = self else { return };
        if !connection.end() {
            return connections.log_close(connection.close_reason());
        }
        match connection.owner.as_ref().map(Weak::upgrade) {
            Some(Some(owner)) => owner.put(connections.backend.serial, connection),
            None if !keep_alive.is_zero() => connections.keep_idle(connection, now + keep_alive),
            Some(None) => connections.log_close("the client that owned it has left"),
            None => connections.log_close("timeouts.keep_alive is 0"),
        }
    }
}
