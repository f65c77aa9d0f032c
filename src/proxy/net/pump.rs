//! Moves bytes from one stream to another, as they are. It holds memory only for those that wait.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::task::coop;

use super::pipe::Pipe;
use super::{Stream, with_scratch, write_batch};

/// From this size on, moving pages through a pipe costs less than copying them twice.
const BULK_BYTES: usize = 16 << 10;

/// Fetch only once all that was fetched before has been delivered. Fetching and delivering add
/// the bytes that they write to `written`.
#[derive(Default)]
pub(crate) struct Pump {
    /// What the other side could not take at once.
    held: Option<Bytes>,
    /// Held while bulk data flows between two plain sockets.
    pipe: Option<Pipe>,
    bulk: bool,
}

impl Pump {
    /// For two plain streams with nothing put back, and much to move.
    pub(crate) fn for_bulk() -> Self {
        Self { held: None, pipe: None, bulk: true }
    }

    /// Whether `to` has had no room for some of what was fetched.
    pub(crate) fn is_holding(&self, to: &Stream) -> bool {
        write_batch::send_now();
        self.held.is_some() || self.pipe.is_some() || !to.is_flushed()
    }

    /// Any error is the fault of `to`.
    #[inline]
    pub(crate) fn poll_deliver(
        &mut self,
        cx: &mut Context<'_>,
        (from, to): (&mut Stream, &mut Stream),
        written: &mut usize,
    ) -> Poll<io::Result<()>> {
        while let Some(held) = &mut self.held {
            let count = ready!(Pin::new(&mut *to).poll_write(cx, held))?;
            held.advance(count);
            *written += count;
            self.held.take_if(|held| held.is_empty());
        }
        while let Some(pipe) = &mut self.pipe {
            let Poll::Ready(count) = pipe.poll_drain(cx, to.tcp_mut())? else {
                from.tcp_mut().pause_reading();
                return Poll::Pending;
            };
            *written += count;
            self.pipe.take_if(|pipe| pipe.is_empty()).into_iter().for_each(Pipe::give_back);
        }
        Pin::new(to).poll_flush(cx)
    }

    /// Reads up to `most` bytes, and gives how many: 0 at the end. Any error is the fault of `from`.
    #[inline]
    pub(crate) fn poll_fetch(
        &mut self,
        cx: &mut Context<'_>,
        (from, to): (&mut Stream, &mut Stream),
        most: usize,
        written: &mut usize,
    ) -> Poll<io::Result<usize>> {
        let may_splice = self.bulk && !from.tcp_mut().may_have_urgent_data();
        let mut read = 0;
        if let Some(mut pipe) = may_splice.then(Pipe::take).flatten() {
            let filled = pipe.poll_fill(cx, from.tcp_mut(), most);
            if pipe.is_empty() {
                pipe.give_back()
            } else {
                self.pipe = Some(pipe)
            }
            read = ready!(filled)?;
        }
        // `splice` also gives 0 at urgent data, so only a plain read shows the end.
        if read == 0 {
            read =
                ready!(with_scratch(most, |room| self.poll_copy(cx, (from, to), room, written)))?;
        }
        // Charge tokio's budget of 128 steps by size, so that the task yields after about 2 MiB.
        for _ in 0..read / BULK_BYTES {
            let Poll::Ready(step) = coop::poll_proceed(cx) else { break };
            step.made_progress();
        }
        self.bulk =
            read >= BULK_BYTES && !from.is_tls() && !to.is_tls() && from.unread().is_empty();
        Poll::Ready(Ok(read))
    }

    #[inline]
    fn poll_copy(
        &mut self,
        cx: &mut Context<'_>,
        (from, to): (&mut Stream, &mut Stream),
        room: &mut ReadBuf<'_>,
        written: &mut usize,
    ) -> Poll<io::Result<usize>> {
        match ready!(Pin::new(from).poll_read(cx, room)) {
            // Many TLS peers end with a bare FIN.
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {}
            other => other?,
        }
        let bytes = room.filled();
        let taken = match bytes.is_empty() || to.queue_write(cx, &[IoSlice::new(bytes)]) {
            true => bytes.len(),
            false => match Pin::new(to).poll_write(cx, bytes) {
                Poll::Ready(Ok(count)) => count,
                // A write that fails here fails again when the bytes are delivered.
                _ => 0,
            },
        };
        *written += taken;
        if taken < bytes.len() {
            self.held = Some(Bytes::copy_from_slice(&bytes[taken..]));
        }
        Poll::Ready(Ok(room.filled().len()))
    }
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;
    use std::io::Write;

    use super::*;
    use crate::proxy::net::pair::{pair, with_pair};

    #[test]
    fn bulk_data_uses_up_a_turn_by_its_size() {
        with_pair(async |mut from, mut source| {
            let ((mut to, mut sink), size) = (pair().await, 32 << 20);
            std::thread::spawn(move || source.write_all(&vec![0; size]));
            std::thread::spawn(move || io::copy(&mut sink, &mut io::sink()));
            let (mut pump, mut total) = (Pump::default(), 0);
            let mut turn = |cx: &mut Context<'_>, fetched: &mut usize| loop {
                ready!(pump.poll_deliver(cx, (&mut from, &mut to), &mut 0)).unwrap();
                // Let the other threads get ahead, so that no socket makes the task wait.
                std::thread::sleep(std::time::Duration::from_millis(1));
                match ready!(pump.poll_fetch(cx, (&mut from, &mut to), usize::MAX, &mut 0)).unwrap()
                {
                    0 => return Poll::Ready(()),
                    count => *fetched += count,
                }
            };
            poll_fn(|cx| {
                let before = total;
                let ended = turn(cx, &mut total);
                assert!(total - before <= 3 << 20, "{} bytes in one turn", total - before);
                ended
            })
            .await;
            assert_eq!(total, size);
        });
    }
}
