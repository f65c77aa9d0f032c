//! Percent-encodes the bytes of an HTTP/1 request's target that clients send raw and that hyper
//! would refuse, such as the quotes of JSON in a query.
//!
//! hyper alone decides what a request is. This reader holds back whatever follows a head until
//! hyper has said how the body is framed, so it never takes a body's bytes for a request line. If it
//! is ever in doubt, it changes nothing more.

mod chunks;
#[cfg(any(test, fuzzing))]
pub(crate) mod differential;
mod line;

use std::cell::Cell;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, BytesMut};
use http::header::UPGRADE;
use http::{Method, Request};
use http_body::Body;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::proxy::message::MAX_HEAD_BYTES;
use chunks::Chunks;

/// What the next byte for hyper is part of.
#[derive(Clone, Copy, Default, PartialEq)]
enum Stage {
    #[default]
    RequestLine,
    /// `is_blank` says whether the present line holds nothing but a CR so far.
    Head {
        is_blank: bool,
    },
    /// hyper has a whole head, and has not yet said what follows it.
    Undecided,
    Body(u64),
    Chunked(Chunks),
    /// Anything, and so it passes unchanged.
    Opaque,
}

/// Shared by the reader and hyper's service, for as long as hyper has the socket.
#[derive(Default)]
pub(super) struct Framing {
    stage: Cell<Stage>,
    /// Whether hyper has asked for bytes beyond the end of its last request.
    has_read_past_request: Cell<bool>,
    /// Whether another protocol may follow that request.
    may_switch: Cell<bool>,
}

impl Framing {
    /// The service must call this with each request, as soon as it gets it.
    #[inline]
    pub(super) fn follow(&self, request: &Request<impl Body>) {
        self.may_switch
            .set(request.method() == Method::CONNECT || request.headers().contains_key(UPGRADE));
        self.has_read_past_request.set(false);
        self.stage.set(match request.body().size_hint().exact() {
            _ if self.stage.get() != Stage::Undecided => Stage::Opaque,
            Some(0) => Stage::RequestLine,
            Some(length) => Stage::Body(length),
            None => Stage::Chunked(Chunks::default()),
        });
    }

    /// Whether no further target will be escaped, until a new reader starts at a request's start.
    pub(super) fn is_lost(&self) -> bool {
        self.may_switch.get() || self.stage.get() == Stage::Opaque
    }

    pub(super) fn has_read_past_request(&self) -> bool {
        self.has_read_past_request.get()
    }

    /// Moves past the first bytes, and gives how many of them hyper may have as they are.
    #[inline]
    fn pass(&self, bytes: &[u8]) -> usize {
        let (stage, count) = match self.stage.get() {
            Stage::RequestLine => match line::plain_length(bytes) {
                Some(length) => pass_head(bytes, length, false),
                None => (Stage::RequestLine, 0),
            },
            Stage::Head { is_blank } => pass_head(bytes, 0, is_blank),
            Stage::Body(left) if left > bytes.len() as u64 => {
                (Stage::Body(left - bytes.len() as u64), bytes.len())
            }
            Stage::Body(left) => (Stage::RequestLine, left as usize),
            Stage::Chunked(chunks) => chunks.pass(bytes),
            Stage::Undecided | Stage::Opaque => (Stage::Opaque, bytes.len()),
        };
        self.stage.set(stage);
        count
    }
}

/// Looks from `at` on for the blank line that ends a head. A bare LF ends a line too.
#[inline]
fn pass_head(bytes: &[u8], mut at: usize, mut is_blank: bool) -> (Stage, usize) {
    let start = at;
    for length in memchr::memchr_iter(b'\n', &bytes[start..]).map(|found| start + found + 1) {
        if is_blank && matches!(bytes[at..length], [b'\n'] | [b'\r', b'\n']) {
            return (Stage::Undecided, length);
        }
        (at, is_blank) = (length, true);
    }
    (Stage::Head { is_blank: is_blank && matches!(bytes[at..], [] | [b'\r']) }, bytes.len())
}

pub(super) struct TargetEscaper<'a, S> {
    pub inner: S,
    /// Read from `inner`, and not yet given to hyper.
    pub held: BytesMut,
    /// How much of `held` is known to hold no end of a request line.
    searched: usize,
    framing: &'a Framing,
}

impl<'a, S> TargetEscaper<'a, S> {
    /// The next byte of `inner` must start a request.
    pub(super) fn new(inner: S, framing: &'a Framing) -> Self {
        Self { inner, held: BytesMut::new(), searched: 0, framing }
    }

    /// Returns whether it has given hyper anything. If not, a request line is incomplete.
    fn give_held(&mut self, buffer: &mut ReadBuf<'_>) -> bool {
        if self.framing.stage.get() == Stage::RequestLine {
            let blank = line::blank_prefix(&self.held);
            self.held.advance(blank);
            self.searched = self.searched.saturating_sub(blank);
            match line::end(&self.held[self.searched..]) {
                Some(rest) => line::escape(&mut self.held, self.searched + rest),
                None if self.held.len() > MAX_HEAD_BYTES => {}
                None => {
                    self.searched = self.held.len();
                    return false;
                }
            }
            self.searched = 0;
            self.framing.stage.set(Stage::Head { is_blank: false });
        }
        let count = self.framing.pass(&self.held[..self.held.len().min(buffer.remaining())]);
        buffer.put_slice(&self.held[..count]);
        self.held.advance(count);
        if self.held.is_empty() {
            self.held = BytesMut::new();
        }
        true
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for TargetEscaper<'_, S> {
    #[inline]
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let (this, start) = (self.get_mut(), buffer.filled().len());
        if this.framing.stage.get() == Stage::RequestLine {
            this.framing.has_read_past_request.set(true);
            if this.framing.may_switch.get() {
                this.framing.stage.set(Stage::Opaque);
            }
        }
        while this.held.is_empty() || !this.give_held(buffer) {
            ready!(Pin::new(&mut this.inner).poll_read(cx, buffer))?;
            let fresh = &buffer.filled()[start..];
            if fresh.is_empty() {
                this.framing.stage.set(Stage::Opaque);
                this.give_held(buffer);
                break;
            }
            let count = if this.held.is_empty() { this.framing.pass(fresh) } else { 0 };
            if count < fresh.len() {
                this.held.extend_from_slice(&fresh[count..]);
                buffer.set_filled(start + count);
            }
            if count > 0 {
                break;
            }
        }
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for TargetEscaper<'_, S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.inner).poll_write(cx, bytes)
    }

    #[inline]
    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        pieces: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.inner).poll_write_vectored(cx, pieces)
    }

    fn is_write_vectored(&self) -> bool {
        self.inner.is_write_vectored()
    }

    #[inline]
    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_shutdown(cx)
    }
}
