//! Small writes that wait for the end of the worker's *round*: one run of all its ready tasks.
//!
//! A busy worker then runs its own code for a batch of requests, and the kernel's for a batch of
//! writes. Each stays in the processor's caches, which saves about 7% of a request's cost.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::io::{ErrorKind, IoSlice};
use std::net::TcpStream;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};

use bytes::Bytes;

use super::system;

/// Past this much, the batch goes out without waiting for the round to end.
const FULL_BYTES: usize = 128 << 10;

thread_local!(static BATCH: RefCell<WriteBatch> = RefCell::default());

/// One for each thread. It holds at most one write for each socket.
#[derive(Default)]
struct WriteBatch {
    writes: Vec<QueuedWrite>,
    /// The bytes of all the writes, end to end.
    bytes: Vec<u8>,
    flusher: Option<Waker>,
}

struct QueuedWrite {
    to: Rc<QueuedSocket>,
    end: usize,
}

/// Shared by a socket's owner and the batch, so the socket stays open until its write has gone out.
pub(super) struct QueuedSocket {
    pub socket: TcpStream,
    pub write_status: Cell<WriteStatus>,
    /// What is left of a write that was [`WriteStatus::Partial`].
    pub rest: Cell<Option<Box<Bytes>>>,
    /// Woken only if a queued write is not sent whole.
    writer: RefCell<Waker>,
}

impl QueuedSocket {
    pub(super) fn new(socket: TcpStream) -> Rc<Self> {
        let (write_status, writer) = (WriteStatus::Sent.into(), Waker::noop().clone().into());
        Rc::new(Self { socket, write_status, rest: None.into(), writer })
    }
}

/// Which writes are left to the end of the worker's round. Should the socket not take one
/// whole, the task is woken, and must flush.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Batching {
    Off,
    Small,
    /// The HTTP/2 library writes each large frame by itself, and one packet costs far less than several.
    Frames,
}

/// What became of a socket's last queued write.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum WriteStatus {
    Sent,
    Queued,
    /// The socket had no room for all of it.
    Partial,
    /// None of it was sent, and the connection is gone.
    Failed(ErrorKind),
}

/// The last queued write to this socket must have been [`WriteStatus::Sent`].
#[inline]
pub(super) fn queue_write(cx: &Context<'_>, to: &Rc<QueuedSocket>, pieces: &[IoSlice<'_>]) {
    to.write_status.set(WriteStatus::Queued);
    to.writer.borrow_mut().clone_from(cx.waker());
    BATCH.with_borrow_mut(|batch| {
        pieces.iter().for_each(|piece| batch.bytes.extend_from_slice(piece));
        let end = batch.bytes.len();
        batch.writes.push(QueuedWrite { to: to.clone(), end });
        if end >= FULL_BYTES {
            batch.send_all();
        } else if let Some(flusher) = batch.flusher.take() {
            flusher.wake();
        }
    });
}

/// Adds to this socket's queued write, if that is the last in the batch.
#[inline]
pub(super) fn extend_write(to: &Rc<QueuedSocket>, pieces: &[IoSlice<'_>]) -> bool {
    BATCH.with_borrow_mut(|batch| {
        let Some(last) = batch.writes.last_mut().filter(|last| Rc::ptr_eq(&last.to, to)) else {
            return false;
        };
        pieces.iter().for_each(|piece| batch.bytes.extend_from_slice(piece));
        last.end = batch.bytes.len();
        if last.end >= FULL_BYTES {
            batch.send_all();
        }
        true
    })
}

pub(super) fn send_now() {
    BATCH.with_borrow_mut(WriteBatch::send_all);
}

/// A thread that queues writes must run this as a task. The first write of a round wakes it, which
/// puts it behind all the tasks that are ready.
pub(crate) async fn run_flusher() {
    poll_fn(|cx| {
        BATCH.with_borrow_mut(|batch| {
            batch.send_all();
            batch.flusher = Some(cx.waker().clone());
        });
        Poll::Pending
    })
    .await
}

/// Puts this task behind all that are ready. tokio's `yield_now` would also poll the system.
pub(crate) fn end_of_round() -> impl Future<Output = ()> {
    let mut has_waited = false;
    poll_fn(move |cx| {
        if std::mem::replace(&mut has_waited, true) {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
}

impl WriteBatch {
    fn send_all(&mut self) {
        let mut start = 0;
        for QueuedWrite { to, end } in self.writes.drain(..) {
            let bytes = &self.bytes[std::mem::replace(&mut start, end)..end];
            let returned = |rest: &[u8]| {
                to.rest.set(Some(Box::new(Bytes::copy_from_slice(rest))));
                WriteStatus::Partial
            };
            to.write_status.set(match system::send(&to.socket, bytes) {
                Ok(count) if count == bytes.len() => WriteStatus::Sent,
                Ok(count) => returned(&bytes[count..]),
                Err(error) if error.kind() == ErrorKind::WouldBlock => returned(bytes),
                Err(error) => WriteStatus::Failed(error.kind()),
            });
            if to.write_status.get() != WriteStatus::Sent {
                to.writer.borrow().wake_by_ref();
            }
        }
        self.bytes.clear();
    }
}
