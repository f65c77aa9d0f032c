//! A connected socket on a worker's runtime. Unlike tokio's own, it can leave a small write to the
//! [`write_batch`], and a client's is watched for room to write only once it has run out.

use std::io::{self, ErrorKind, IoSlice};
use std::net::TcpStream;
use std::os::fd::{AsRawFd, RawFd};
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use bytes::Buf;
use rustix::io::Errno;
use socket2::SockAddr;
use tokio::io::unix::AsyncFd;
use tokio::io::{Interest, ReadBuf};
use tokio::task::coop;

use super::descriptors::Permit;
use super::system;
use super::write_batch::{self, Batching, QueuedSocket, WriteStatus};

cfg_select! {
    target_os = "linux" => {
        const URGENT: Interest = Interest::PRIORITY;
    }
    // The runtime cannot tell of urgent data here, so any data may be urgent.
    _ => {
        const URGENT: Interest = Interest::READABLE;
    }
}
const READS: Interest = Interest::READABLE.add(URGENT);
const BOTH_WAYS: Interest = READS.add(Interest::WRITABLE);
const RESET: ErrorKind = ErrorKind::ConnectionReset;

/// Owns the socket, its registration with the runtime and its descriptor permit. It has at most one
/// queued write, and no later write or shutdown overtakes that.
pub(crate) struct Tcp {
    /// Declared before `shared`, so that it is dropped first.
    watch: Option<AsyncFd<RawFd>>,
    shared: Rc<QueuedSocket>,
    pub(super) batching: Batching,
    watches_writes: bool,
    /// Whether the last write had to wait.
    congested: bool,
    /// Whether to read without asking the runtime, which may not have been watching.
    reads_unwatched: bool,
    /// Whether the first read is yet to come. A client's request is often there before the accept.
    is_fresh: bool,
    /// The system reports a reset only once. If it told a write, the reader must still hear of it.
    write_met_reset: bool,
    _permit: Permit,
}

impl Tcp {
    /// The socket must be non-blocking, and one task must do both its reading and its writing.
    pub(crate) fn accepted(socket: TcpStream, permit: Permit) -> Self {
        let shared = QueuedSocket::new(socket);
        Self {
            watch: None,
            shared,
            batching: Batching::Off,
            watches_writes: false,
            congested: false,
            reads_unwatched: false,
            is_fresh: true,
            write_met_reset: false,
            _permit: permit,
        }
    }

    pub(crate) async fn connect(address: &SockAddr) -> io::Result<Self> {
        let permit = Permit::take().ok_or(Errno::MFILE)?;
        let socket = system::begin_connecting(address)?;
        let mut tcp =
            Self { watches_writes: true, is_fresh: false, ..Self::accepted(socket, permit) };
        tcp.watch()?.0.writable().await?.retain_ready();
        tcp.socket().take_error()?.map_or(Ok(tcp), Err)
    }

    pub(crate) fn socket(&self) -> &TcpStream {
        &self.shared.socket
    }

    #[inline]
    fn watch(&mut self) -> io::Result<(&AsyncFd<RawFd>, &QueuedSocket)> {
        let watch = match &mut self.watch {
            Some(watch) => watch,
            none => {
                let interest = if self.watches_writes { BOTH_WAYS } else { READS };
                let descriptor = self.shared.socket.as_raw_fd();
                #[allow(unsafe_code)]
                // SAFETY: `shared` owns the descriptor, is never replaced, and is dropped later.
                none.insert(unsafe { AsyncFd::register_with_interest(descriptor, interest) }?)
            }
        };
        Ok((watch, &self.shared))
    }

    /// Stops watching the socket until the next read, so that arriving packets do not wake the worker.
    pub(super) fn pause_reading(&mut self) {
        if !self.congested {
            (self.watch, self.reads_unwatched) = (None, true);
        }
    }

    /// Whether the runtime has seen nothing arrive since the last read.
    #[inline]
    pub(super) fn is_silent(&self) -> bool {
        let is_silent = |watch: &AsyncFd<_>| watch.try_io(Interest::READABLE, |_| Ok(())).is_err();
        !self.reads_unwatched && self.watch.as_ref().is_some_and(is_silent)
    }

    /// A read stops short at urgent data, and `splice` cannot get past it.
    pub(super) fn may_have_urgent_data(&self) -> bool {
        self.watch.as_ref().is_some_and(has_seen_urgent_data)
    }

    /// Ready once the other end has closed or reset, even if what it sent before is unread. Call it
    /// only while the task is not waiting to read.
    pub(super) fn poll_hangup(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        loop {
            let Ok((watch, _)) = self.watch() else { return Poll::Ready(()) };
            match ready!(watch.poll_read_ready(cx)) {
                Ok(mut event) if !event.ready().is_read_closed() => event.clear_ready(),
                _ => return Poll::Ready(()),
            }
            self.reads_unwatched = true;
        }
    }

    /// Calls `read` when there is something to read. Fewer bytes than `drained_below` show that
    /// nothing is left, which saves asking again.
    #[inline]
    pub(super) fn poll_read_with(
        &mut self,
        cx: &mut Context<'_>,
        drained_below: usize,
        mut read: impl FnMut(&TcpStream) -> io::Result<usize>,
    ) -> Poll<io::Result<usize>> {
        if self.reads_unwatched || self.is_fresh {
            ready!(coop::poll_proceed(cx)).made_progress();
            self.is_fresh = false;
            match read(self.socket()) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => self.reads_unwatched = false,
                result => return self.end_read(result),
            }
        }
        let (watch, shared) = self.watch()?;
        let result = loop {
            let mut event = ready!(watch.poll_read_ready(cx))?;
            match read(&shared.socket) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => event.clear_ready(),
                Ok(count @ 1..) if count < drained_below && !has_seen_urgent_data(watch) => {
                    event.clear_ready();
                    break Ok(count);
                }
                result => break result,
            }
        };
        self.end_read(result)
    }

    #[inline]
    fn end_read(&self, result: io::Result<usize>) -> Poll<io::Result<usize>> {
        Poll::Ready(match result {
            Ok(0) if self.write_met_reset || self.write_status() == WriteStatus::Failed(RESET) => {
                Err(RESET.into())
            }
            result => result,
        })
    }

    #[inline]
    pub(super) fn poll_read(
        &mut self,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let room = buffer.remaining();
        self.poll_read_with(cx, room, |socket| system::receive(socket, buffer)).map_ok(drop)
    }

    /// Calls `write`, after any queued write, until it no longer has to wait.
    #[inline]
    pub(super) fn poll_write_with(
        &mut self,
        cx: &mut Context<'_>,
        write: impl FnMut(&TcpStream) -> io::Result<usize>,
    ) -> Poll<io::Result<usize>> {
        ready!(self.poll_flush_queued(cx))?;
        self.poll_write_next(cx, write)
    }

    #[inline]
    fn poll_write_next(
        &mut self,
        cx: &mut Context<'_>,
        mut write: impl FnMut(&TcpStream) -> io::Result<usize>,
    ) -> Poll<io::Result<usize>> {
        if !self.congested {
            match write(self.socket()) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => self.congested = true,
                result => return self.end_write(result),
            }
        }
        if !std::mem::replace(&mut self.watches_writes, true) {
            // Registering again loses the task's wait to read, so wake the task to repeat it.
            self.watch = None;
            cx.waker().wake_by_ref();
        }
        let (watch, shared) = self.watch()?;
        let result = loop {
            let mut event = ready!(watch.poll_write_ready(cx))?;
            if let Ok(result) = event.try_io(|_| write(&shared.socket)) {
                break result;
            }
        };
        self.end_write(result)
    }

    #[inline]
    fn end_write(&mut self, result: io::Result<usize>) -> Poll<io::Result<usize>> {
        self.congested = false;
        self.write_met_reset |= result.as_ref().is_err_and(|error| error.kind() == RESET);
        Poll::Ready(result)
    }

    /// Adds the bytes to the write batch, unless an earlier write is unfinished.
    #[inline]
    pub(super) fn queue_write(&self, cx: &Context<'_>, pieces: &[IoSlice<'_>]) -> bool {
        let is_clear = self.write_status() == WriteStatus::Sent && !self.congested;
        is_clear.then(|| write_batch::queue_write(cx, &self.shared, pieces)).is_some()
    }

    /// The same, but it may also add to a write that the same task has just queued.
    #[inline]
    pub(super) fn queue_frame(&self, cx: &Context<'_>, pieces: &[IoSlice<'_>]) -> bool {
        match self.write_status() {
            WriteStatus::Queued => write_batch::extend_write(&self.shared, pieces),
            _ => self.queue_write(cx, pieces),
        }
    }

    #[inline]
    pub(super) fn write_status(&self) -> WriteStatus {
        self.shared.write_status.get()
    }

    /// Ready once the kernel has all of the queued write.
    #[inline]
    pub(super) fn poll_flush_queued(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        loop {
            match self.write_status() {
                WriteStatus::Sent => return Poll::Ready(Ok(())),
                WriteStatus::Queued => write_batch::send_now(),
                WriteStatus::Partial => ready!(self.poll_rest(cx))?,
                WriteStatus::Failed(kind) => return Poll::Ready(Err(kind.into())),
            }
        }
    }

    #[cold]
    fn poll_rest(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let mut rest = self.shared.rest.take().unwrap_or_default();
        let write = self.poll_write_next(cx, |socket| system::send(socket, &rest));
        let write = write.map_ok(|count| rest.advance(count));
        match rest.is_empty() {
            true => self.shared.write_status.set(WriteStatus::Sent),
            false => self.shared.rest.set(Some(rest)),
        }
        write
    }
}

/// The event is never cleared, so this stays true. It is also true once the other end has closed.
#[inline]
fn has_seen_urgent_data(watch: &AsyncFd<RawFd>) -> bool {
    watch.try_io(URGENT, |_| Ok(())).is_ok()
}
