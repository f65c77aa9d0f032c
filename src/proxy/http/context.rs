//! What one request carries from its first byte to its last.

use std::time::Duration;

use http::{Method, Request, Version};
use http_body::Body;

use super::connection::OpenRequest;
use super::monitor::CloseMode;
use crate::clock::Time;
use crate::config;
use crate::proxy::context::{AccessLogEntry, RequestStats};
use crate::proxy::failure::Failure;
use crate::proxy::message::fields;

/// The one owner of a request's end, on HTTP/1 and HTTP/2 alike. It goes with the response's body,
/// and whatever sends the last of that calls [`Self::finish`]. If the client leaves first, dropping
/// it counts the request and frees the connection all the same.
pub(super) struct RequestContext {
    pub connection: OpenRequest,
    pub stats: RequestStats,
    pub version: Version,
    pub is_grpc: bool,
    /// Whether an HTTP/1 connection closes after this response.
    pub is_last: bool,
    /// Whether the client had more to send when the response began.
    pub has_unread_body: bool,
    pub upload_fate: UploadFate,
    pub is_head: bool,
}

/// What becomes of an upload that is unfinished when its response ends.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum UploadFate {
    Dropped,
    Forwarded,
    /// It is forwarded if it comes, but the client was never sent the `100 Continue` it asked for.
    Uninvited,
}

impl RequestContext {
    #[inline]
    pub(super) fn new(
        connection: OpenRequest,
        request: &Request<impl Body>,
        logs_access: bool,
    ) -> Self {
        let entry = logs_access.then(|| AccessLogEntry::of_request(&connection, request));
        Self {
            stats: RequestStats::of_request(connection.id, Time::now(), entry),
            version: request.version(),
            is_grpc: request.version() == Version::HTTP_2 && fields::is_grpc(request.headers()),
            is_last: fields::asks_to_close(request),
            has_unread_body: !request.body().is_end_stream(),
            upload_fate: UploadFate::Dropped,
            is_head: request.method() == Method::HEAD,
            connection,
        }
    }

    /// How long the client may pause in its upload. A gRPC call may be silent for long.
    pub(super) fn upload_timeout(&self, settings: &config::Pool) -> Duration {
        match self.is_grpc {
            true => *settings.timeouts.idle,
            false => *self.connection.timeouts.get().request_body,
        }
    }

    /// Ends the request. `failure` is what cut its response short, if anything did.
    #[inline]
    pub(super) fn finish(&mut self, failure: Option<Failure>, now: Time) {
        failure.into_iter().for_each(|failure| self.stats.fail(failure));
        self.stats.close(now);
        self.connection.note_activity(now);
        match (self.version, failure) {
            // Release the connection now, so that its driver times out a client that never reads
            // the last frame. An HTTP/1 connection stays with hyper until that has dropped the body.
            (Version::HTTP_2, _) => self.connection.release(),
            (_, None) => {}
            // An HTTP/1.0 body may end with the close, so only a reset shows that it is incomplete.
            (Version::HTTP_10, Some(_)) => self.connection.close_with(CloseMode::Reset),
            (_, Some(_)) => self.connection.close_with(CloseMode::Abrupt),
        }
    }
}
