//! A connection to a client or a backend: TCP, perhaps under TLS, with room to put bytes back.

use std::cell::RefCell;
use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::net::{Shutdown, TcpStream};
use std::pin::{Pin, pin};
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use bytes::{Buf, Bytes};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::task::coop::unconstrained;
use tokio_rustls::TlsStream;

use super::write_batch::{Batching, WriteStatus};
use super::{Tcp, system};

const SCRATCH_BYTES: usize = 64 << 10;

/// Up to this size, copying pieces together and calling `send` is cheaper than `writev`.
const GATHER_BYTES: usize = 8 << 10;

/// A frame of HTTP/2 at its usual largest, with the small ones before it.
const FRAME_BYTES: usize = 40 << 10;

#[inline]
fn length(pieces: &[IoSlice<'_>]) -> usize {
    pieces.iter().map(|piece| piece.len()).sum()
}

#[inline]
fn is_small(pieces: &[IoSlice<'_>]) -> bool {
    length(pieces) <= GATHER_BYTES
}

/// Lends the thread's one read buffer, so that a connection holds memory only for bytes that wait.
#[inline]
pub(crate) fn with_scratch<T>(most: usize, read: impl FnOnce(&mut ReadBuf<'_>) -> T) -> T {
    thread_local!(static SCRATCH: RefCell<Vec<u8>> = RefCell::new(vec![0; SCRATCH_BYTES]));
    SCRATCH
        .with_borrow_mut(|scratch| read(&mut ReadBuf::new(&mut scratch[..most.min(SCRATCH_BYTES)])))
}

/// Owns the connection, which closes when this is dropped. One task does all its reading and writing.
pub(crate) struct Stream {
    wire: Wire,
    /// Read already, and to be read again first.
    unread: Bytes,
}

enum Wire {
    Plain(Tcp),
    Tls(Box<TlsStream<Stream>>),
}

impl Stream {
    pub(crate) fn plain(tcp: Tcp) -> Self {
        Self { wire: Wire::Plain(tcp), unread: Bytes::new() }
    }

    pub(crate) fn tls(tls: impl Into<TlsStream<Self>>) -> Self {
        Self { wire: Wire::Tls(Box::new(tls.into())), unread: Bytes::new() }
    }

    pub(crate) fn is_tls(&self) -> bool {
        matches!(self.wire, Wire::Tls(_))
    }

    pub(crate) fn socket(&self) -> &TcpStream {
        self.tcp().socket()
    }

    fn tcp(&self) -> &Tcp {
        match &self.wire {
            Wire::Plain(tcp) => tcp,
            Wire::Tls(tls) => tls.get_ref().0.tcp(),
        }
    }

    pub(super) fn tcp_mut(&mut self) -> &mut Tcp {
        match &mut self.wire {
            Wire::Plain(tcp) => tcp,
            Wire::Tls(tls) => tls.get_mut().0.tcp_mut(),
        }
    }

    /// Whether it has been neither closed nor written to. This costs no system call unless the
    /// runtime has seen an event for it.
    #[inline]
    pub(crate) fn is_quiet(&mut self) -> bool {
        if matches!(&self.wire, Wire::Plain(tcp) if tcp.is_silent()) {
            return true;
        }
        let read = poll_fn(|cx| self.poll_wire(cx, &mut ReadBuf::new(&mut [0; 2])));
        // Bypass tokio's task budget, which once spent would report nothing even if bytes had arrived.
        pin!(unconstrained(read)).poll(&mut Context::from_waker(Waker::noop())).is_pending()
    }

    #[inline]
    fn poll_wire(
        &mut self,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        match &mut self.wire {
            Wire::Plain(tcp) => tcp.poll_read(cx, buffer),
            Wire::Tls(tls) => Pin::new(tls).poll_read(cx, buffer),
        }
    }

    pub(crate) fn unread(&self) -> &[u8] {
        &self.unread
    }

    /// Makes `bytes` the next to be read.
    pub(crate) fn put_back(&mut self, bytes: &[u8]) {
        if !bytes.is_empty() {
            self.unread = [bytes, &self.unread].concat().into();
        }
    }

    pub(crate) fn skip(&mut self, count: usize) {
        self.unread.advance(count);
        if self.unread.is_empty() {
            self.unread = Bytes::new();
        }
    }

    /// Reads more into [`Self::unread`]. Gives how much, which is 0 at the end of the stream.
    pub(crate) fn poll_peek(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<usize>> {
        with_scratch(usize::MAX, |scratch| {
            ready!(self.poll_wire(cx, scratch))?;
            let mut all = Vec::from(std::mem::take(&mut self.unread));
            all.extend_from_slice(scratch.filled());
            self.unread = all.into();
            Poll::Ready(Ok(scratch.filled().len()))
        })
    }

    /// Reads more into [`Self::unread`]. The end of the stream is an error.
    pub(crate) async fn peek(&mut self) -> io::Result<()> {
        match poll_fn(|cx| self.poll_peek(cx)).await? {
            0 => Err(io::ErrorKind::UnexpectedEof.into()),
            _ => Ok(()),
        }
    }

    /// Takes a small write and sends it at the end of the worker's round. False if it must be
    /// written in the usual way.
    ///
    /// Should the socket not take it all, the task is woken, and must flush. A flush does not wait
    /// for the round to end, so [`Self::poll_flush_queued`] before letting go of the stream.
    #[inline]
    pub(crate) fn queue_write(&self, cx: &Context<'_>, pieces: &[IoSlice<'_>]) -> bool {
        matches!(&self.wire, Wire::Plain(tcp) if is_small(pieces) && tcp.queue_write(cx, pieces))
    }

    /// Writes, or queues what `batching` allows. Under TLS that applies to the records.
    #[inline]
    pub(crate) fn poll_write_batched(
        &mut self,
        cx: &mut Context<'_>,
        pieces: &[IoSlice<'_>],
        batching: Batching,
    ) -> Poll<io::Result<usize>> {
        self.set_batching(batching);
        let write = Pin::new(&mut *self).poll_write_vectored(cx, pieces);
        self.set_batching(Batching::Off);
        write
    }

    #[inline]
    pub(super) fn set_batching(&mut self, batching: Batching) {
        self.tcp_mut().batching = batching;
    }

    /// Ready once the kernel has all of the queued write.
    pub(crate) fn poll_flush_queued(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.tcp_mut().poll_flush_queued(cx)
    }

    #[inline]
    pub(crate) fn is_flushed(&self) -> bool {
        self.tcp().write_status() == WriteStatus::Sent
    }

    /// Whether it is certain that none of the last queued write was sent, nor will be.
    pub(crate) fn has_failed_queued_write(&self) -> bool {
        matches!(self.tcp().write_status(), WriteStatus::Failed(_))
    }

    /// Writes a connection's last bytes, held back so that they share a packet with the close.
    pub(crate) fn poll_write_last(
        &mut self,
        cx: &mut Context<'_>,
        pieces: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        match &mut self.wire {
            Wire::Plain(tcp) => {
                tcp.poll_write_with(cx, |socket| system::send_pieces(socket, pieces, true))
            }
            Wire::Tls(tls) => Pin::new(tls).poll_write_vectored(cx, pieces),
        }
    }

    /// Sends the TCP acknowledgement that the kernel would hold back for 40 ms.
    pub(crate) fn acknowledge_now(&self) {
        system::acknowledge_now(self.socket());
    }

    /// Makes the close a reset, so that the other end cannot take it for a proper end.
    pub(crate) fn reset_on_drop(&self) {
        self.set_linger(Some(Duration::ZERO));
    }

    /// Undoes [`Self::reset_on_drop`].
    pub(crate) fn close_on_drop(&self) {
        self.set_linger(None);
    }

    fn set_linger(&self, linger: Option<Duration>) {
        // If this fails, the connection is already gone.
        let _ = socket2::SockRef::from(self.socket()).set_linger(linger);
    }

    /// See [`Tcp::poll_hangup`].
    pub(crate) fn poll_hangup(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        self.tcp_mut().poll_hangup(cx)
    }
}

#[inline]
fn try_batch(tcp: &Tcp, cx: &Context<'_>, pieces: &[IoSlice<'_>]) -> bool {
    match tcp.batching {
        Batching::Off => false,
        Batching::Small => is_small(pieces) && tcp.queue_write(cx, pieces),
        Batching::Frames => length(pieces) <= FRAME_BYTES && tcp.queue_frame(cx, pieces),
    }
}

impl AsyncRead for Stream {
    #[inline]
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.unread.is_empty() {
            return self.poll_wire(cx, buffer);
        }
        let count = self.unread.len().min(buffer.remaining());
        buffer.put_slice(&self.unread[..count]);
        self.skip(count);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Stream {
    #[inline]
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        match &mut self.get_mut().wire {
            Wire::Plain(tcp) if try_batch(tcp, cx, &[IoSlice::new(bytes)]) => {
                Poll::Ready(Ok(bytes.len()))
            }
            Wire::Plain(tcp) => tcp.poll_write_with(cx, |socket| system::send(socket, bytes)),
            Wire::Tls(tls) => Pin::new(tls).poll_write(cx, bytes),
        }
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        pieces: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        thread_local!(static GATHERED: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) });
        match &mut self.get_mut().wire {
            Wire::Plain(tcp) if try_batch(tcp, cx, pieces) => Poll::Ready(Ok(length(pieces))),
            Wire::Plain(tcp) if is_small(pieces) => GATHERED.with_borrow_mut(|gathered| {
                gathered.clear();
                pieces.iter().for_each(|piece| gathered.extend_from_slice(piece));
                tcp.poll_write_with(cx, |socket| system::send(socket, gathered))
            }),
            Wire::Plain(tcp) => {
                tcp.poll_write_with(cx, |socket| system::send_pieces(socket, pieces, false))
            }
            Wire::Tls(tls) => Pin::new(tls).poll_write_vectored(cx, pieces),
        }
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    #[inline]
    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        match &mut self.get_mut().wire {
            Wire::Plain(tcp) if tcp.write_status() == WriteStatus::Queued => Poll::Ready(Ok(())),
            Wire::Plain(tcp) => tcp.poll_flush_queued(cx),
            Wire::Tls(tls) => Pin::new(tls).poll_flush(cx),
        }
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        match &mut self.get_mut().wire {
            Wire::Plain(tcp) => {
                ready!(tcp.poll_flush_queued(cx))?;
                Poll::Ready(tcp.socket().shutdown(Shutdown::Write))
            }
            Wire::Tls(tls) => Pin::new(tls).poll_shutdown(cx),
        }
    }
}
