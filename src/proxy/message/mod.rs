//! The parts of an HTTP message, as both the client's side and the backend's side need them.

mod budget;
pub(super) mod fields;
mod head;
mod replay;
pub(crate) mod target;
pub(super) mod trailers;
pub(super) mod upgrade;
mod upload;

use std::task::Poll;

use bytes::Bytes;
use http_body::Frame;

pub(super) use head::{Forwarded, RequestHead, empty_map};
pub(super) use upload::{ReadAhead, Upload};

use super::failure::Failure;

/// The most that a request or response head may hold, on HTTP/1 and HTTP/2 alike.
pub(super) const MAX_HEAD_BYTES: usize = 64 << 10;
pub(super) const MAX_REQUEST_FIELDS: usize = 100;
pub(super) const MAX_RESPONSE_FIELDS: usize = 1000;

pub(super) type FramePoll = Poll<Option<Result<Frame<Bytes>, Failure>>>;
