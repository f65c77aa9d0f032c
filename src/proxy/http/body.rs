//! The body of a response to a client.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use http::HeaderMap;
use http_body::{Body, Frame, SizeHint};

use super::bulk::BulkTransfer;
use super::learning::LearningBody;
use super::streaming::StreamingBody;
use crate::proxy::context::RequestStats;
use crate::proxy::failure::Failure;
use crate::proxy::message::FramePoll;
use crate::proxy::net::Stream;

pub(super) enum ResponseBody {
    /// All of it is in hand, and the request has been finished.
    Full(Bytes),
    /// The same, and trailers follow it.
    Trailed(Bytes, Option<Box<HeaderMap>>),
    /// It is pulled from the backend as the client reads.
    Streaming(StreamingBody),
    /// The same, and it is searched for an id.
    Learning(Box<LearningBody>),
    /// hyper sends `start` and never sees an end, because the socket is then taken from it.
    Bulk { start: Bytes, rest: Option<Box<BulkTransfer>> },
    /// There is none. The socket is taken from hyper for a tunnel.
    Upgrade(Option<Box<Upgrade>>),
}

/// What carries on with an HTTP/1 client's socket once hyper has sent the response's head.
pub(super) enum Takeover {
    Bulk(Box<BulkTransfer>),
    Upgrade(Box<Upgrade>),
}

/// The backend's half of a connection that has switched protocols.
pub(super) struct Upgrade {
    pub backend: Stream,
    pub stats: RequestStats,
    pub idle_timeout: Duration,
}

impl Takeover {
    pub(super) fn stats(&mut self) -> &mut RequestStats {
        match self {
            Self::Bulk(bulk) => &mut bulk.context.stats,
            Self::Upgrade(upgrade) => &mut upgrade.stats,
        }
    }
}

impl ResponseBody {
    pub(super) fn followed_by(self, trailers: Option<HeaderMap>) -> Self {
        match (self, trailers) {
            (Self::Full(bytes), Some(fields)) => Self::Trailed(bytes, Some(fields.into())),
            (body, _) => body,
        }
    }

    /// The HTTP/1 driver calls this before it gives the response to hyper.
    #[inline]
    pub(super) fn split_takeover(&mut self) -> Option<Takeover> {
        match self {
            Self::Full(_) | Self::Trailed(..) | Self::Streaming(_) | Self::Learning(_) => None,
            Self::Bulk { rest, .. } => rest.take().map(Takeover::Bulk),
            Self::Upgrade(upgrade) => upgrade.take().map(Takeover::Upgrade),
        }
    }
}

impl Body for ResponseBody {
    type Data = Bytes;
    type Error = Failure;

    #[inline]
    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> FramePoll {
        match self.get_mut() {
            Self::Full(bytes) | Self::Trailed(bytes, _) | Self::Bulk { start: bytes, .. }
                if !bytes.is_empty() =>
            {
                Poll::Ready(Some(Ok(Frame::data(std::mem::take(bytes)))))
            }
            Self::Full(_) | Self::Upgrade(_) => Poll::Ready(None),
            Self::Trailed(_, fields) => {
                Poll::Ready(fields.take().map(|it| Ok(Frame::trailers(*it))))
            }
            Self::Bulk { .. } => Poll::Pending,
            Self::Streaming(body) => body.poll_frame(cx),
            Self::Learning(body) => body.poll_frame(cx),
        }
    }

    #[inline]
    fn is_end_stream(&self) -> bool {
        match self {
            Self::Full(bytes) => bytes.is_empty(),
            Self::Trailed(_, fields) => fields.is_none(),
            Self::Streaming(body) => body.is_complete(),
            Self::Learning(body) => body.is_complete(),
            Self::Bulk { .. } => false,
            Self::Upgrade(_) => true,
        }
    }

    /// The length of a body that is still arriving, if it has one, is in the head already.
    #[inline]
    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Full(bytes) => SizeHint::with_exact(bytes.len() as u64),
            Self::Upgrade(_) => SizeHint::with_exact(0),
            _ => SizeHint::default(),
        }
    }
}
