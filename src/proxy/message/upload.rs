//! A request's body on its way to a backend.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use http::request::Parts;
use http::{HeaderMap, HeaderName, Version};
use http_body::{Body, Frame};
use hyper::body::Incoming;

use super::budget::{Buffer, Purpose};
use super::replay::ReplayBuffer;
use super::{FramePoll, fields, trailers};
use crate::config::WritableName;
use crate::proxy::failure::Failure;

/// A body of up to this size fits any HTTP/2 backend's first window several times over.
const SMALL_BYTES: usize = 16_000;

/// Owns the client's body. Each try reads what is in hand first, and then the client. It holds
/// `None` for a request with no body, which is most of them.
pub(crate) struct Upload(Option<Box<State>>);

#[derive(Default)]
struct State {
    /// `None` once it has ended.
    source: Option<Incoming>,
    from_http2: bool,
    length: Option<u64>,
    /// Read from the client already, and next to be sent.
    in_hand: Bytes,
    replay: ReplayBuffer,
    /// While set, the source is not polled, since that makes hyper send `100 Continue`.
    is_withheld: bool,
    trailers: Option<HeaderMap>,
    trailers_sent: bool,
    /// Fields that this client may not send as trailers, beside those that none may.
    reserved: Vec<HeaderName>,
}

/// How far [`Upload::read_ahead`] has come.
pub(crate) enum ReadAhead {
    Whole(Bytes),
    /// It is too large, or not what was looked for.
    Unwanted,
    /// Other uploads hold all the memory that there is for this.
    NoMemory,
}

impl Upload {
    /// Keeps up to `room` bytes for another try. `head` must be as the client sent it.
    #[inline]
    pub(crate) fn new(
        head: &Parts,
        body: Incoming,
        room: usize,
        reserved: Option<&WritableName>,
    ) -> Self {
        Self((!body.is_end_stream()).then(|| {
            Box::new(State {
                length: body.size_hint().exact(),
                source: Some(body),
                from_http2: head.version == Version::HTTP_2,
                replay: ReplayBuffer::with_room(room),
                reserved: fields::connection_options(&head.headers)
                    .chain(reserved.map(WritableName::own_copy))
                    .collect(),
                ..State::default()
            })
        }))
    }

    pub(crate) fn of_bytes(bytes: Bytes) -> Self {
        Self((!bytes.is_empty()).then(|| {
            let (length, replay) = (Some(bytes.len() as u64), ReplayBuffer::Whole(bytes.clone()));
            Box::new(State { length, in_hand: bytes, replay, ..State::default() })
        }))
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    /// `None` if it is not known beforehand.
    pub(crate) fn length(&self) -> Option<u64> {
        self.0.as_ref().map_or(Some(0), |state| state.length)
    }

    /// `None` if it could be large enough to use up a backend's flow-control window.
    pub(crate) fn length_if_small(&self) -> Option<usize> {
        let Some(state) = &self.0 else { return Some(0) };
        let prefetched = state.source.is_none().then_some(state.in_hand.len() as u64);
        let length = state.length.or(prefetched)?.try_into().ok();
        length.filter(|&length| length <= SMALL_BYTES)
    }

    /// Whether it is certain that no more data or trailers will be given.
    pub(crate) fn is_spent(&self) -> bool {
        let is_spent =
            |it: &State| it.source.is_none() && it.in_hand.is_empty() && it.trailers.is_none();
        self.0.as_deref().is_none_or(is_spent)
    }

    /// Whether the client has more to send.
    pub(crate) fn is_unfinished(&self) -> bool {
        self.0.as_ref().is_some_and(|state| state.source.is_some())
    }

    /// Leaves the body with the client, which waits for `100 Continue`, until [`Self::release`].
    pub(crate) fn withhold(&mut self) {
        self.0.iter_mut().for_each(|state| state.is_withheld = true);
    }

    #[inline]
    pub(crate) fn is_withheld(&self) -> bool {
        self.0.as_ref().is_some_and(|state| state.is_withheld)
    }

    pub(crate) fn release(&mut self) {
        self.0.iter_mut().for_each(|state| state.is_withheld = false);
    }

    /// Goes back to the start, if all that was read has been kept.
    pub(crate) fn rewind(&mut self) -> bool {
        self.0.as_mut().is_none_or(|state| {
            let start = state.replay.contents();
            start.map(|start| (state.in_hand, state.trailers_sent) = (start, false)).is_some()
        })
    }

    /// Call once no other try can follow, to free the buffer.
    pub(crate) fn stop_buffering(&mut self) {
        self.0.iter_mut().for_each(|state| state.replay = ReplayBuffer::Overflowed);
    }

    /// Reads what has arrived of a body of unknown length, to learn whether it is small or empty.
    /// Ready once it has any byte or the end. Call it only before the first try.
    pub(crate) fn poll_prefetch(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Failure>> {
        let Some(state) = &mut self.0 else { return Poll::Ready(Ok(())) };
        if !state.in_hand.is_empty() {
            return Poll::Ready(Ok(()));
        }
        let mut start = BytesMut::new();
        while start.len() <= SMALL_BYTES
            && let Poll::Ready(Some(piece)) = state.poll_source(cx)?
        {
            start.extend_from_slice(&piece);
        }
        match (start.is_empty(), &state.source, &state.trailers) {
            (true, Some(_), _) => return Poll::Pending,
            (true, None, None) => self.0 = None,
            _ => state.in_hand = start.freeze(),
        }
        Poll::Ready(Ok(()))
    }

    /// Reads the body, while it is within `limit` and its start `is_wanted`. All that was read is
    /// still sent. Call it only before the first try.
    pub(crate) async fn read_ahead(
        &mut self,
        limit: usize,
        is_wanted: impl Fn(&[u8]) -> bool,
        pause: Duration,
    ) -> Result<ReadAhead, Failure> {
        let Some(state) =
            self.0.as_mut().filter(|it| it.length.is_none_or(|it| it <= limit as u64))
        else {
            return Ok(ReadAhead::Unwanted);
        };
        let limit = state.length.map_or(limit, |length| length as usize);
        let (mut replay, mut start) =
            (std::mem::take(&mut state.replay), Buffer::new(Purpose::ReadAhead));
        state.is_withheld = false;
        while state.source.is_some() && is_wanted(&start) {
            let next = tokio::time::timeout(pause, poll_fn(|cx| state.poll_source(cx))).await;
            let piece = next.map_err(|_| Failure::UploadStalled)?.transpose()?.unwrap_or_default();
            let allowance = start.allowance(limit);
            start.extend(&piece, allowance);
            if start.len() > allowance {
                break;
            }
        }
        state.in_hand = Bytes::from_owner(start);
        if state.source.is_none() {
            state.replay = ReplayBuffer::Whole(state.in_hand.clone());
            return Ok(ReadAhead::Whole(state.in_hand.clone()));
        }
        replay.add(&state.in_hand);
        state.replay = replay;
        let was_wanted = state.in_hand.len() <= limit && is_wanted(&state.in_hand);
        Ok(if was_wanted { ReadAhead::NoMemory } else { ReadAhead::Unwanted })
    }

    #[inline]
    pub(crate) fn poll_frame(&mut self, cx: &mut Context<'_>) -> FramePoll {
        self.0.as_mut().map_or(Poll::Ready(None), |state| state.poll_frame(cx))
    }
}

impl State {
    fn poll_frame(&mut self, cx: &mut Context<'_>) -> FramePoll {
        if !self.in_hand.is_empty() {
            return Poll::Ready(Some(Ok(Frame::data(std::mem::take(&mut self.in_hand)))));
        }
        if let Some(piece) = ready!(self.poll_source(cx)?) {
            return Poll::Ready(Some(Ok(Frame::data(piece))));
        }
        let first_time = !std::mem::replace(&mut self.trailers_sent, true);
        Poll::Ready(
            self.trailers.clone().filter(|_| first_time).map(|fields| Ok(Frame::trailers(fields))),
        )
    }

    /// The client's next piece, which is never empty.
    fn poll_source(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Bytes, Failure>>> {
        if self.is_withheld {
            return Poll::Pending;
        }
        while let Some(source) = &mut self.source {
            let mut frame = ready!(Pin::new(&mut *source).poll_frame(cx));
            // When hyper is dropped, it reports an error ahead of trailers that it has read. Those
            // show that the body is whole.
            if let (Some(Err(_)), false) = (&frame, self.from_http2)
                && let Poll::Ready(trailers @ Some(Ok(_))) = Pin::new(&mut *source).poll_frame(cx)
            {
                frame = trailers;
            }
            let ended = source.is_end_stream();
            match frame.map(|frame| frame.map(Frame::into_data)) {
                Some(Ok(Ok(piece))) => {
                    self.source.take_if(|_| ended);
                    if !piece.is_empty() {
                        self.replay.add(&piece);
                        return Poll::Ready(Some(Ok(piece)));
                    }
                }
                Some(Ok(Err(frame))) => {
                    self.trailers = frame.into_trailers().ok();
                    let clean = |fields| trailers::clean_request(fields, &self.reserved);
                    self.trailers.iter_mut().for_each(clean);
                    self.source = None;
                }
                // hyper reports some resets of an HTTP/2 stream as the body's end.
                None if ended || !self.from_http2 => self.source = None,
                None | Some(Err(_)) => return Poll::Ready(Some(Err(Failure::UploadBroken))),
            }
        }
        Poll::Ready(None)
    }
}
