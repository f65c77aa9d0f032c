//! HTTP/1.1 to a backend, driven by the request's own task: one write and one read for a small
//! exchange, with no channel or second task between them.

pub(crate) mod body;
#[cfg(any(test, fuzzing))]
pub(crate) mod differential;
mod fields;
mod private;
mod request;
pub(crate) mod response;

use std::cell::RefCell;
use std::io;
use std::pin::pin;
use std::rc::{Rc, Weak};
use std::task::{Context, Poll, ready};

use bytes::{Bytes, BytesMut};
use http::{HeaderName, Method};
use tokio::io::AsyncReadExt;

use super::{Progress, is_tls_alert};
use crate::proxy::failure::Failure;
use crate::proxy::message::fields::connection_options;
use crate::proxy::message::{FramePoll, RequestHead, Upload, trailers};
use crate::proxy::net::{Stream, Timer};
use body::{Decoded, Decoder};
pub(crate) use private::{PrivateConnections, logs_in_connection};
use request::Sender;

/// Most pages and API responses fit, and are then passed on whole, after one read.
const SMALL_READ: usize = 32 << 10;
/// The size of one read of a large body. It bounds the memory that a slow client's response holds.
const LARGE_READ: usize = 256 << 10;

/// Carries one exchange at a time. It has one owner: an exchange, or a list of idle connections.
/// It may be used again only if [`Self::end`] says so.
pub(crate) struct Connection {
    stream: Stream,
    pub(super) timer: Timer,
    sender: Sender,
    input: BytesMut,
    /// Whether the last read was a large one.
    bulk: bool,
    decoder: Decoder,
    /// The fields that the response's `Connection` named, which its trailers may not have either.
    hop_fields: Vec<HeaderName>,
    asked_for_head: bool,
    awaits_continue: bool,
    /// Whether the backend has sent any bytes in this exchange.
    has_received: bool,
    reused: bool,
    pub(super) keep_alive: bool,
    /// Set once a login is bound to this connection. From then on it is never shared.
    pub(super) owner: Option<Weak<PrivateConnections>>,
}

impl Connection {
    pub(super) fn new(stream: Stream) -> Box<Self> {
        let (timer, sender, input, bulk, asked_for_head, has_received, reused, keep_alive) =
            Default::default();
        Box::new(Self {
            stream,
            timer,
            sender,
            input,
            bulk,
            decoder: Decoder::Done,
            hop_fields: Vec::new(),
            asked_for_head,
            awaits_continue: false,
            has_received,
            reused,
            keep_alive,
            owner: None,
        })
    }

    /// Whether an idle connection has been neither closed nor written to.
    #[inline]
    pub(crate) fn is_quiet(&mut self) -> bool {
        self.stream.is_quiet()
    }

    #[inline]
    pub(super) fn begin(
        &mut self,
        request: &RequestHead,
        owner: Option<&Rc<PrivateConnections>>,
        upload: &Upload,
    ) {
        self.sender.begin(request, upload);
        self.owner = owner.map(Rc::downgrade);
        self.asked_for_head = request.method == Method::HEAD;
        self.awaits_continue = upload.is_withheld();
        (self.has_received, self.keep_alive) = (false, false);
    }

    #[inline]
    pub(super) fn is_sending(&self) -> bool {
        self.sender.is_sending()
    }

    pub(super) fn awaits_continue(&self) -> bool {
        self.awaits_continue
    }

    #[inline]
    pub(super) fn poll_send(
        &mut self,
        cx: &mut Context<'_>,
        upload: &mut Upload,
    ) -> Result<Progress, Failure> {
        self.sender.poll(cx, &mut self.stream, upload)
    }

    #[inline]
    pub(super) fn poll_head(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Result<http::response::Parts, Failure>> {
        loop {
            if self.awaits_continue && response::take_continue(&mut self.input) {
                self.awaits_continue = false;
                cx.waker().wake_by_ref();
                return Poll::Pending;
            }
            if let Some(head) = response::parse(&mut self.input, self.asked_for_head)? {
                if head.body == Decoder::ChunkSize {
                    self.hop_fields = connection_options(&head.parts.headers).collect();
                }
                (self.decoder, self.keep_alive) = (head.body, head.keep_alive);
                return Poll::Ready(Ok(head.parts));
            }
            if let ended @ (Ok(0) | Err(_)) = ready!(self.poll_read(cx)) {
                let unsent = !self.sender.has_written() || self.stream.has_failed_queued_write();
                return Poll::Ready(Err(match (self.has_received, self.reused) {
                    (true, _) => Failure::CutShort,
                    (false, true) if unsent => Failure::NotAccepted,
                    (false, true) => Failure::Stale,
                    (false, false) if ended.is_err_and(|it| is_tls_alert(&it)) => Failure::TlsAlert,
                    (false, false) if unsent => Failure::Refused,
                    (false, false) => Failure::Closed,
                }));
            }
            self.has_received = true;
        }
    }

    #[inline]
    pub(super) fn take_whole_body(&mut self) -> Option<Bytes> {
        self.decoder.take_whole(&mut self.input)
    }

    pub(super) fn poll_frame(&mut self, cx: &mut Context<'_>) -> FramePoll {
        loop {
            match self.decoder.decode(&mut self.input)? {
                Decoded::Frame(mut frame) => {
                    if let Some(fields) = frame.trailers_mut() {
                        trailers::clean_response(fields, &self.hop_fields);
                    }
                    return Poll::Ready(Some(Ok(frame)));
                }
                Decoded::End => return Poll::Ready(None),
                Decoded::NeedMore => {}
            }
            match ready!(self.poll_read(cx)) {
                Ok(0) => self.decoder.at_end_of_stream()?,
                Ok(_) => {}
                Err(_) => return Poll::Ready(Some(Err(Failure::CutShort))),
            }
        }
    }

    /// If `least` bytes or more of the body are yet to arrive, and could be passed on just as they
    /// come, takes what has arrived. The rest is then for [`Self::poll_raw_body`].
    pub(crate) fn take_start_of_raw_body(&mut self, least: u64) -> Option<Bytes> {
        let Decoder::Length(length) = &mut self.decoder else { return None };
        let left = length.saturating_sub(self.input.len() as u64);
        (left >= least
            && !self.stream.is_tls()
            && self.sender.is_complete()
            && self.stream.is_flushed())
        .then(|| {
            *length = left;
            std::mem::take(&mut self.input).freeze()
        })
    }

    pub(crate) fn stream_mut(&mut self) -> &mut Stream {
        &mut self.stream
    }

    /// Calls `read` with the stream and the body's remaining length. Gives false once that is 0.
    pub(crate) fn poll_raw_body(
        &mut self,
        read: impl FnOnce(&mut Stream, usize) -> Poll<io::Result<usize>>,
    ) -> Poll<Result<bool, Failure>> {
        let Decoder::Length(left) = self.decoder else { return Poll::Ready(Ok(false)) };
        self.decoder = match ready!(read(&mut self.stream, left.try_into().unwrap_or(usize::MAX))) {
            Ok(0) | Err(_) => return Poll::Ready(Err(Failure::CutShort)),
            Ok(count) if count as u64 == left => Decoder::Done,
            Ok(count) => Decoder::Length(left - count as u64),
        };
        Poll::Ready(Ok(true))
    }

    /// Small reads go through the thread's buffer, which is warm, and leave a connection holding
    /// nothing between responses. A read that mostly fills that takes it over, to spare the copy.
    /// Bulk data is read in place.
    #[inline]
    fn poll_read(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<usize>> {
        thread_local!(static SPARE: RefCell<BytesMut> = RefCell::default());
        let read = if self.bulk {
            if self.input.capacity() - self.input.len() < LARGE_READ / 2 {
                self.input.reserve(LARGE_READ);
            }
            ready!(pin!(self.stream.read_buf(&mut self.input)).poll(cx))?
        } else {
            ready!(SPARE.with_borrow_mut(|spare| {
                spare.reserve(SMALL_READ);
                let read = ready!(pin!(self.stream.read_buf(spare)).poll(cx))?;
                if read > SMALL_READ / 2 && self.input.is_empty() {
                    self.input = std::mem::take(spare);
                } else {
                    self.input.extend_from_slice(spare);
                    spare.clear();
                }
                Poll::Ready(io::Result::Ok(read))
            }))?
        };
        self.bulk = read >= SMALL_READ;
        Poll::Ready(Ok(read))
    }

    pub(super) fn is_complete(&self) -> bool {
        self.decoder == Decoder::Done
    }

    /// Returns whether the connection can carry another request.
    #[inline]
    pub(super) fn end(&mut self) -> bool {
        let clean = self.keep_alive
            && self.is_complete()
            && self.sender.is_complete()
            && self.stream.is_flushed()
            && self.input.is_empty();
        (self.input, self.bulk, self.reused) = (BytesMut::new(), false, true);
        clean
    }

    /// Why [`Self::end`] has said that the connection cannot be used again.
    pub(super) fn close_reason(&self) -> &'static str {
        match (self.is_complete(), self.sender.is_complete(), self.keep_alive) {
            (false, ..) => "the response was not all read",
            (_, false, _) => "the request was not all sent",
            (_, _, false) => "the backend does not keep it alive",
            _ => "it has bytes left over",
        }
    }

    /// After a 101: the connection, with whatever followed the head. `None` if the request has not
    /// all been sent.
    pub(crate) fn into_stream(mut self) -> Option<Stream> {
        self.stream.put_back(&self.input);
        self.sender.is_complete().then_some(self.stream)
    }
}
