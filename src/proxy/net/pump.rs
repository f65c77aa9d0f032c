//! One direction of a tunnel. It reads only when all that it read before has been written.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use tokio::io::{AsyncRead, AsyncWrite};

use super::splice::Pipe;
use crate::proxy::net::{Stream, with_scratch};

/// From this size on, moving pages through a pipe costs less than copying them twice.
const BULK_BYTES: usize = 16 << 10;

#[derive(Default)]
pub(super) struct Pump {
    stage: Stage,
    /// What the other side could not take at once.
    held: Bytes,
    /// Held while bulk data flows between two plain sockets.
    pipe: Option<Pipe>,
    bulk: bool,
}

#[derive(Default, PartialEq)]
enum Stage {
    #[default]
    Flowing,
    Closing,
    Closed,
}

impl Pump {
    pub(super) fn is_holding(&self) -> bool {
        !self.held.is_empty() || self.pipe.is_some()
    }

    /// Ready once the end of `from` has been passed on. Adds what it reads to `moved`.
    pub(super) fn poll(
        &mut self,
        cx: &mut Context<'_>,
        from: &mut Stream,
        to: &mut Stream,
        moved: &mut usize,
    ) -> Poll<io::Result<()>> {
        while self.stage == Stage::Flowing {
            while !self.held.is_empty() {
                let written = ready!(Pin::new(&mut *to).poll_write(cx, &self.held))?;
                self.held.advance(written);
            }
            self.held = Bytes::new();
            ready!(Pin::new(&mut *to).poll_flush(cx))?;
            if let Some(pipe) = &mut self.pipe {
                ready!(pipe.poll_drain(cx, to.tcp()))?;
            } else if self.bulk {
                self.pipe = Pipe::take();
            }
            let read = match self.pipe.as_mut().map(|pipe| pipe.poll_fill(cx, from.tcp())) {
                Some(Poll::Ready(Ok(read))) if read > 0 => read,
                Some(nothing) => {
                    self.pipe.take().into_iter().for_each(Pipe::give_back);
                    ready!(nothing)?
                }
                None => ready!(self.poll_copy(cx, from, to))?,
            };
            *moved += read;
            self.bulk =
                read >= BULK_BYTES && !from.is_tls() && !to.is_tls() && from.unread().is_empty();
            if read == 0 {
                self.stage = Stage::Closing;
            }
        }
        if self.stage == Stage::Closing {
            match ready!(Pin::new(to).poll_shutdown(cx)) {
                Err(error) if error.kind() != io::ErrorKind::NotConnected => {
                    return Poll::Ready(Err(error));
                }
                _ => self.stage = Stage::Closed,
            }
        }
        Poll::Ready(Ok(()))
    }

    fn poll_copy(
        &mut self,
        cx: &mut Context<'_>,
        from: &mut Stream,
        to: &mut Stream,
    ) -> Poll<io::Result<usize>> {
        with_scratch(|scratch| {
            match ready!(Pin::new(from).poll_read(cx, scratch)) {
                // Many TLS peers end with a bare FIN.
                Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {}
                other => other?,
            }
            let bytes = scratch.filled();
            if !bytes.is_empty() {
                let written = match Pin::new(to).poll_write(cx, bytes)? {
                    Poll::Ready(written) => written,
                    Poll::Pending => 0,
                };
                self.held = Bytes::copy_from_slice(&bytes[written..]);
            }
            Poll::Ready(Ok(bytes.len()))
        })
    }
}
