//! The client's stream as hyper gets it. hyper has no timeout for writes, and does not see a client
//! leave while it has no reason to read. This records both, for the connection's driver to act on.

use std::cell::Cell;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::clock::Time;
use crate::proxy::net::{Batching, Stream};

/// How long a client that has closed its side is served while nothing moves. It may have sent all
/// its requests ahead, and be waiting for the responses.
pub(super) const HANGUP_GRACE: Duration = Duration::from_millis(500);

/// What a connection's driver knows of hyper's writes, and how the last of them is to be made.
#[derive(Default)]
pub(super) struct WriteState {
    /// When a write first had to wait, if none has succeeded since.
    pub blocked_since: Cell<Option<Time>>,
    pub has_written: Cell<bool>,
    /// Set once the present response is known to be an HTTP/1 connection's last.
    pub close_mode: Cell<Option<CloseMode>>,
    /// When the client was seen to have closed, if nothing has been read or written since.
    pub hung_up_at: Cell<Option<Time>>,
}

/// How an HTTP/1 connection is closed.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum CloseMode {
    /// The client asked for the close, and the whole response is in hand.
    Immediate,
    /// The client may still be sending, and closing on unread bytes would reset the response away.
    Linger,
    /// The close is what ends the body. Until that is whole, any close is a reset, even a crash.
    EndOfBody,
    /// The response was cut short, and its framing shows that.
    Abrupt,
    /// The response was cut short, and only a reset shows that.
    Reset,
}

pub(super) struct MonitoredStream<'a> {
    pub stream: &'a mut Stream,
    state: &'a WriteState,
    /// Off unless hyper will go on polling after a response, as a queued write needs.
    batching: Batching,
    /// Whether the last read had to wait, so that hyper will see a close by itself.
    is_reading: bool,
}

impl<'a> MonitoredStream<'a> {
    pub(super) fn new(stream: &'a mut Stream, state: &'a WriteState, batching: Batching) -> Self {
        Self { stream, state, batching, is_reading: false }
    }

    #[inline]
    fn note<T>(&self, write: Poll<T>) -> Poll<T> {
        let blocked = &self.state.blocked_since;
        blocked.set(write.is_pending().then(|| blocked.get().unwrap_or_else(Time::now)));
        write
    }

    #[inline]
    fn note_write(&self, write: Poll<io::Result<usize>>) -> Poll<io::Result<usize>> {
        if write.is_ready() {
            self.state.has_written.set(true);
            self.state.hung_up_at.set(None);
        }
        self.note(write)
    }
}

impl AsyncRead for MonitoredStream<'_> {
    #[inline]
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let read = Pin::new(&mut *self.stream).poll_read(cx, buffer);
        self.is_reading = read.is_pending();
        self.state.hung_up_at.set(None);
        read
    }
}

impl AsyncWrite for MonitoredStream<'_> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let write = Pin::new(&mut *self.stream).poll_write(cx, bytes);
        self.note_write(write)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        pieces: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let write = match self.state.close_mode.get() {
            Some(CloseMode::Immediate) => self.stream.poll_write_last(cx, pieces),
            Some(CloseMode::EndOfBody) => {
                self.stream.reset_on_drop();
                Pin::new(&mut *self.stream).poll_write_vectored(cx, pieces)
            }
            None => {
                let batching = self.batching;
                self.stream.poll_write_batched(cx, pieces, batching)
            }
            _ => Pin::new(&mut *self.stream).poll_write_vectored(cx, pieces),
        };
        self.note_write(write)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    #[inline]
    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        // hyper flushes each time that it is polled.
        if !self.is_reading && self.stream.poll_hangup(cx).is_ready() {
            self.state.hung_up_at.update(|since| since.or_else(|| Some(Time::now())));
        }
        let flush = Pin::new(&mut *self.stream).poll_flush(cx);
        self.note(flush)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let shutdown = Pin::new(&mut *self.stream).poll_shutdown(cx);
        self.note(shutdown)
    }
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;

    use super::*;
    use crate::proxy::net::pair::{queue_write, with_pair};

    #[test]
    fn a_shutdown_that_waits_behind_a_queued_write_counts_as_blocked() {
        with_pair(async |mut stream, _unread| {
            // A fixed size, so that the socket cannot find room later.
            socket2::SockRef::from(stream.socket()).set_send_buffer_size(4096).unwrap();
            while queue_write(&stream, &[0; 7000]).await {
                tokio::time::sleep(std::time::Duration::from_millis(1)).await;
            }
            let state @ WriteState { blocked_since, .. } = &WriteState::default();
            let mut watched = MonitoredStream::new(&mut stream, state, Batching::Small);
            let end = poll_fn(|cx| Poll::Ready(Pin::new(&mut watched).poll_shutdown(cx))).await;
            assert!(end.is_pending() && blocked_since.get().is_some());
        });
    }
}
