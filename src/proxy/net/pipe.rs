//! Moves bytes from one socket to another through a pipe, without copying them. Linux only.

use std::cell::RefCell;
use std::io;
use std::os::fd::OwnedFd;
use std::task::{Context, Poll, ready};

use rustix::pipe::{PipeFlags, SpliceFlags, fcntl_setpipe_size, pipe_with, splice};
use tokio::io::Interest;
use tokio::net::TcpStream;

use crate::proxy::net::descriptors::Permit;

/// The most that an unprivileged process may ask for by default.
const PIPE_BYTES: usize = 1 << 20;
const FLAGS: SpliceFlags = SpliceFlags::NONBLOCK.union(SpliceFlags::MOVE);

thread_local! {
    /// Empty pipes. A tunnel holds one only while bytes are in it.
    static SPARE: RefCell<Vec<Pipe>> = const { RefCell::new(Vec::new()) };
}

pub(crate) fn close_spare_pipes() {
    SPARE.take();
}

pub(crate) struct Pipe {
    outlet: OwnedFd,
    inlet: OwnedFd,
    filled: usize,
    _permits: (Permit, Permit),
}

impl Pipe {
    pub(crate) fn take() -> Option<Self> {
        SPARE.with_borrow_mut(Vec::pop).or_else(|| {
            let permits = Permit::take().zip(Permit::take())?;
            let (outlet, inlet) = pipe_with(PipeFlags::NONBLOCK | PipeFlags::CLOEXEC).ok()?;
            // A pipe of the default size still works, with more calls.
            let _ = fcntl_setpipe_size(&inlet, PIPE_BYTES);
            Some(Self { outlet, inlet, filled: 0, _permits: permits })
        })
    }

    pub(crate) fn give_back(self) {
        if self.filled == 0 {
            SPARE.with_borrow_mut(|spare| spare.push(self));
        }
    }

    /// The pipe must be empty, so that "would block" can only be the socket's word.
    pub(crate) fn poll_fill(
        &mut self,
        cx: &mut Context<'_>,
        from: &TcpStream,
    ) -> Poll<io::Result<usize>> {
        loop {
            ready!(from.poll_read_ready(cx))?;
            match from.try_io(Interest::READABLE, || {
                Ok(splice(from, None, &self.inlet, None, PIPE_BYTES, FLAGS)?)
            }) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                result => return Poll::Ready(result.inspect(|&read| self.filled = read)),
            }
        }
    }

    pub(crate) fn poll_drain(
        &mut self,
        cx: &mut Context<'_>,
        to: &TcpStream,
    ) -> Poll<io::Result<()>> {
        while self.filled > 0 {
            ready!(to.poll_write_ready(cx))?;
            match to.try_io(Interest::WRITABLE, || {
                Ok(splice(&self.outlet, None, to, None, self.filled, FLAGS)?)
            }) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                result => self.filled -= result?,
            }
        }
        Poll::Ready(Ok(()))
    }
}
