//! One request and its response on an HTTP/2 connection to a backend.

use std::collections::VecDeque;
use std::pin::Pin;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use h2::client::ResponseFuture;
use h2::{Reason, RecvStream, SendStream};
use http::header::{CONTENT_LENGTH, HOST};
use http::{HeaderMap, Method, Request, StatusCode, Uri, response};
use http_body::Frame;

use super::Lease;
use crate::balance::Backend;
use crate::clock::Time;
use crate::proxy::failure::Failure;
use crate::proxy::message::target::INVALID_HOST;
use crate::proxy::message::{FramePoll, RequestHead, Upload, fields, trailers};
use crate::proxy::net::Timer;
use crate::proxy::upstream::{Party, Progress};

/// A smaller piece is copied before it waits, since it would keep the buffer that it was read into.
const SMALL_PIECE: usize = 4 << 10;

/// Dropping it resets the stream, unless both the request and the response are complete.
pub(crate) struct Stream {
    pub timer: Timer,
    /// `None` once the request has been sent, or the backend wants no more of it.
    sender: Option<SendStream<Bytes>>,
    unsent: Bytes,
    head: ResponseFuture,
    body: Option<RecvStream>,
    /// Taken from h2 and not yet passed on. They still count against the stream's window.
    received: VecDeque<Bytes>,
    /// Small pieces that follow `received`, joined.
    joined: BytesMut,
    /// Of the length that the head gave.
    pub bytes_left: Option<u64>,
    asked_for_head: bool,
    awaits_continue: bool,
    complete: bool,
    reused: bool,
    connection: Lease,
}

impl Stream {
    pub(super) fn open(
        connection: Lease,
        reused: bool,
        backend: &Backend,
        request: &RequestHead,
        upload: &Upload,
    ) -> Result<Box<Self>, Failure> {
        let converted = to_http2(request, backend.transport.tls.is_some())?;
        let opened = connection.sender.borrow().clone().send_request(converted, upload.is_empty());
        let (head, sender) = opened.map_err(|_| {
            connection.retire();
            Failure::NotAccepted
        })?;
        let (timer, unsent, body, received, joined, complete) = Default::default();
        Ok(Box::new(Self {
            timer,
            sender: Some(sender).filter(|_| !upload.is_empty()),
            unsent,
            head,
            body,
            received,
            joined,
            bytes_left: None,
            asked_for_head: request.method == Method::HEAD,
            awaits_continue: upload.is_withheld(),
            complete,
            reused,
            connection,
        }))
    }

    pub(crate) fn is_sending(&self) -> bool {
        self.sender.is_some()
    }

    /// Waits until the backend has read the request. Call it as soon as the end has been sent,
    /// which wakes the driver.
    pub(crate) async fn await_receipt(&self) {
        let receipt = self.connection.liveness.ask_for_receipt();
        while !self.connection.liveness.has_receipt(receipt) && !self.connection.has_ended() {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    }

    pub(crate) fn awaits_continue(&self) -> bool {
        self.awaits_continue
    }

    pub(crate) fn poll_send(
        &mut self,
        cx: &mut Context<'_>,
        upload: &mut Upload,
    ) -> Result<Progress, Failure> {
        let mut advanced = false;
        while let Some(sender) = &mut self.sender {
            let goes_on = if sender.poll_reset(cx).is_ready() {
                false
            } else if !self.unsent.is_empty() {
                sender.reserve_capacity(self.unsent.len());
                match sender.capacity().min(self.unsent.len()) {
                    0 => match sender.poll_capacity(cx) {
                        Poll::Pending => {
                            self.connection.blocked_since.update(|it| it.or(Some(Time::now())));
                            return Ok(Progress { advanced, waiting_for: Some(Party::Backend) });
                        }
                        Poll::Ready(granted) => matches!(granted, Some(Ok(_))),
                    },
                    room => {
                        advanced = true;
                        self.connection.blocked_since.set(None);
                        let is_last = room == self.unsent.len() && upload.is_spent();
                        sender.send_data(self.unsent.split_to(room), is_last).is_ok() && !is_last
                    }
                }
            } else {
                let Poll::Ready(frame) = upload.poll_frame(cx) else {
                    return Ok(Progress { advanced, waiting_for: Some(Party::Client) });
                };
                advanced = true;
                // If ending the stream fails, the response side reports why.
                match frame.transpose()?.map(Frame::into_data) {
                    Some(Ok(piece)) if piece.len() < SMALL_PIECE => {
                        self.unsent = piece.to_vec().into()
                    }
                    Some(Ok(piece)) => self.unsent = piece,
                    Some(Err(frame)) => {
                        drop(sender.send_trailers(frame.into_trailers().unwrap_or_default()))
                    }
                    None => drop(sender.send_data(Bytes::new(), true)),
                }
                !self.unsent.is_empty()
            };
            self.sender.take_if(|_| !goes_on);
        }
        Ok(Progress { advanced, waiting_for: None })
    }

    pub(crate) fn poll_head(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Result<response::Parts, Failure>> {
        while self.awaits_continue
            && let Some(Ok(interim)) = ready!(self.head.poll_informational(cx))
        {
            if interim.status() == StatusCode::CONTINUE {
                self.awaits_continue = false;
                cx.waker().wake_by_ref();
                return Poll::Pending;
            }
        }
        let response =
            ready!(Pin::new(&mut self.head).poll(cx)).map_err(|error| self.classify(&error))?;
        let (mut parts, body) = response.into_parts();
        self.connection.liveness.note_frame(Time::now());
        fields::trim_values(&mut parts.headers);
        if fields::is_response_too_large(&parts.headers) {
            return Poll::Ready(Err(Failure::ResponseHeadTooLarge));
        }
        parts.version = http::Version::HTTP_11;
        let has_no_body = self.asked_for_head || matches!(parts.status.as_u16(), 204 | 304);
        self.complete = has_no_body || body.is_end_stream();
        self.bytes_left =
            parts.headers.get(CONTENT_LENGTH).and_then(|it| it.to_str().ok()?.parse().ok());
        self.body = Some(body);
        Poll::Ready(Ok(parts))
    }

    fn classify(&self, error: &h2::Error) -> Failure {
        // h2 gives a graceful GOAWAY only to the streams past the last one that the backend took.
        let went_away = error.is_go_away() && error.reason() == Some(Reason::NO_ERROR);
        let refused = error.is_reset() && error.reason() == Some(Reason::REFUSED_STREAM);
        match (error.is_remote(), error.is_library()) {
            (true, _) if went_away || refused => Failure::NotAccepted,
            (true, _) if error.is_reset() => cut_short(error),
            (_, true) => Failure::BadResponse,
            _ if self.reused => Failure::Stale,
            _ => Failure::Closed,
        }
    }

    pub(crate) fn take_whole_body(&mut self) -> Option<Bytes> {
        self.complete.then(Bytes::new)
    }

    /// A small body and its trailers, if all of that came with the head, as a unary gRPC reply does.
    pub(crate) fn take_arrived(&mut self) -> Option<(Bytes, Option<HeaderMap>)> {
        // A failure is met again by `poll_frame`, which also replaces this waker.
        let cx = &mut Context::from_waker(Waker::noop());
        if self.complete
            || !matches!(self.poll_read_ahead(cx), Poll::Ready(Ok(())))
            || !self.received.is_empty()
        {
            return None;
        }
        let body = self.body.as_mut()?;
        let Poll::Ready(Ok(mut fields)) = body.poll_trailers(cx) else { return None };
        fields.iter_mut().for_each(|fields| trailers::clean_response(fields, &[]));
        let _ = body.flow_control().release_capacity(self.joined.len());
        self.complete = true;
        Some((std::mem::take(&mut self.joined).freeze(), fields))
    }

    /// Takes the frames that h2 holds, each of which costs far more memory than a small message.
    /// Ready once no more data will come.
    pub(crate) fn poll_read_ahead(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Failure>> {
        let Some(body) = &mut self.body else { return Poll::Ready(Ok(())) };
        while let Some(piece) = ready!(body.poll_data(cx)) {
            let piece = piece.map_err(|error| cut_short(&error))?;
            self.connection.liveness.note_frame(Time::now());
            if piece.len() < SMALL_PIECE {
                self.joined.extend_from_slice(&piece);
            } else {
                let joined = std::mem::take(&mut self.joined).freeze();
                self.received.extend([joined, piece].into_iter().filter(|it| !it.is_empty()));
            }
        }
        Poll::Ready(Ok(()))
    }

    pub(crate) fn poll_frame(&mut self, cx: &mut Context<'_>) -> FramePoll {
        let end_of_data = self.poll_read_ahead(cx);
        let Some(body) = self.body.as_mut().filter(|_| !self.complete) else {
            return Poll::Ready(None);
        };
        let piece =
            self.received.pop_front().unwrap_or_else(|| std::mem::take(&mut self.joined).freeze());
        if !piece.is_empty() {
            // Open the window only as pieces are taken, so that the backend sends no faster than
            // the client reads.
            let _ = body.flow_control().release_capacity(piece.len());
            self.bytes_left = self.bytes_left.map(|left| left.saturating_sub(piece.len() as u64));
            self.complete =
                self.received.is_empty() && self.joined.is_empty() && body.is_end_stream();
            return Poll::Ready(Some(Ok(Frame::data(piece))));
        }
        ready!(end_of_data)?;
        let mut fields = ready!(body.poll_trailers(cx)).map_err(|error| cut_short(&error))?;
        fields.iter_mut().for_each(|fields| trailers::clean_response(fields, &[]));
        self.complete = true;
        Poll::Ready(fields.map(|fields| Ok(Frame::trailers(fields))))
    }

    pub(crate) fn is_complete(&self) -> bool {
        self.complete
    }
}

fn cut_short(error: &h2::Error) -> Failure {
    let code = error.reason().filter(|_| error.is_remote() && error.is_reset());
    code.map_or(Failure::CutShort, Failure::Reset)
}

fn to_http2(request: &RequestHead, over_tls: bool) -> Result<Request<()>, Failure> {
    let mut headers = request.headers.clone();
    request.forwarded.add_to(&mut headers);
    let host = headers.remove(HOST);
    let target = match request.uri.path_and_query() {
        Some(target) if target.as_str().starts_with(['/', '*']) => target.clone(),
        other => {
            let query = other.map_or("", |target| target.as_str());
            format!("/{query}").parse().map_err(|_| INVALID_HOST)?
        }
    };
    let uri = Uri::builder()
        .scheme(if over_tls { "https" } else { "http" })
        .authority(host.as_ref().map_or(&[][..], |host| host.as_bytes()))
        .path_and_query(target)
        .build()
        .map_err(|_| INVALID_HOST)?;
    let mut converted = Request::new(());
    (*converted.method_mut(), *converted.uri_mut(), *converted.headers_mut()) =
        (request.method.clone(), uri, headers);
    Ok(converted)
}
