//! Every way in which a request can fail, and the one table of what follows from each.

use std::fmt;

use h2::Reason;
use http::StatusCode;

use crate::balance::Fault;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Failure {
    // The request
    Malformed(&'static str),
    ConnectMethod,
    HeadTooLarge,
    BodyTooLarge,
    MissingKey,
    NoRoute,
    UploadStalled,
    UploadBroken,
    // Before a backend has seen it
    BackendDown,
    OutOfResources,
    Unresolved,
    Refused,
    NoSocket,
    SocketForbidden,
    Unroutable,
    ConnectTimeout,
    TlsCertificate,
    TlsProtocol,
    TlsAlert,
    NotHttp2,
    NotAccepted,
    // After
    Stale,
    Closed,
    SendTimeout,
    ResponseTimeout,
    BadResponse,
    ResponseHeadTooLarge,
    BadUpgrade,
    // Once the response has begun
    CutShort,
    /// An HTTP/2 backend reset the stream.
    Reset(Reason),
    Idle,
    Removed,
}

/// Whether the request may be sent again. Its body must also be replayable.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Retry {
    Never,
    /// No backend has acted on it.
    Always,
    /// A backend may have acted on it.
    IfIdempotent,
}

pub(crate) struct Rule {
    pub status: StatusCode,
    pub grpc_status: u16,
    /// The RFC 9209 error type.
    pub token: &'static str,
    pub retry: Retry,
    /// What it counts as against the backend's health.
    pub fault: Option<Fault>,
    pub details: &'static str,
}

const CANCELLED: u16 = 1;
const INVALID_ARGUMENT: u16 = 3;
const DEADLINE_EXCEEDED: u16 = 4;
const PERMISSION_DENIED: u16 = 7;
const RESOURCE_EXHAUSTED: u16 = 8;
const UNIMPLEMENTED: u16 = 12;
const INTERNAL: u16 = 13;
const UNAVAILABLE: u16 = 14;

/// What a gRPC client would make of this reset with no proxy, by gRPC's PROTOCOL-HTTP2.
fn grpc_status_of(code: Reason) -> u16 {
    match code {
        Reason::REFUSED_STREAM => UNAVAILABLE,
        Reason::CANCEL => CANCELLED,
        Reason::ENHANCE_YOUR_CALM => RESOURCE_EXHAUSTED,
        Reason::INADEQUATE_SECURITY => PERMISSION_DENIED,
        _ => INTERNAL,
    }
}

impl Failure {
    #[rustfmt::skip]
    pub(crate) fn rule(self) -> Rule {
        use Retry::{Always, IfIdempotent, Never};
        let (unreachable, silent) = (Some(Fault::Unreachable), Some(Fault::NoResponse));
        let (status, grpc_status, token, retry, fault, details) = match self {
            Self::Malformed(details)   => (400, INVALID_ARGUMENT,   "http_request_error",       Never,        None,        details),
            Self::ConnectMethod        => (405, UNIMPLEMENTED,      "http_request_error",       Never,        None,        "CONNECT is not served"),
            Self::HeadTooLarge         => (431, RESOURCE_EXHAUSTED, "http_request_error",       Never,        None,        "the request head passes the limit of 64 KiB or 100 fields"),
            Self::BodyTooLarge         => (413, RESOURCE_EXHAUSTED, "http_request_error",       Never,        None,        "the body passes the limit of replication.max_body"),
            Self::MissingKey           => (400, INVALID_ARGUMENT,   "http_request_error",       Never,        None,        "the request has no key"),
            Self::NoRoute              => (404, UNIMPLEMENTED,      "destination_not_found",    Never,        None,        "no route matches"),
            Self::UploadStalled        => (408, DEADLINE_EXCEEDED,  "http_request_error",       Never,        None,        "the request body stopped coming"),
            Self::UploadBroken         => (400, INTERNAL,           "http_request_error",       Never,        None,        "the request body is malformed or cut short"),
            Self::BackendDown          => (503, UNAVAILABLE,        "destination_unavailable",  Never,        None,        "the backend is down"),
            Self::OutOfResources       => (503, UNAVAILABLE,        "connection_limit_reached", Never,        None,        "the proxy is out of descriptors or ports"),
            Self::Unresolved           => (502, UNAVAILABLE,        "dns_error",                Always,       unreachable, "the backend's name does not resolve"),
            Self::Refused              => (502, UNAVAILABLE,        "connection_refused",       Always,       unreachable, "the backend refused the connection"),
            Self::NoSocket             => (502, UNAVAILABLE,        "connection_refused",       Always,       unreachable, "the backend's socket does not exist"),
            Self::SocketForbidden      => (502, UNAVAILABLE,        "connection_refused",       Always,       unreachable, "the proxy's user may not open the backend's socket"),
            Self::Unroutable           => (502, UNAVAILABLE,        "destination_ip_unroutable", Always,      unreachable, "there is no route to the backend"),
            Self::ConnectTimeout       => (504, UNAVAILABLE,        "connection_timeout",       Always,       unreachable, "connecting to the backend timed out"),
            Self::TlsCertificate       => (502, UNAVAILABLE,        "tls_certificate_error",    Always,       unreachable, "the backend's certificate did not verify"),
            Self::TlsProtocol          => (502, UNAVAILABLE,        "tls_protocol_error",       Always,       unreachable, "the TLS handshake with the backend failed"),
            Self::TlsAlert             => (502, UNAVAILABLE,        "tls_alert_received",       IfIdempotent, unreachable, "the backend refused the TLS connection; it may want another certificate in backend_tls.cert"),
            Self::NotHttp2             => (502, UNAVAILABLE,        "http_protocol_error",      Always,       unreachable, "the backend did not complete an HTTP/2 handshake"),
            Self::NotAccepted          => (502, UNAVAILABLE,        "connection_terminated",    Always,       None,        "the backend did not accept the request"),
            Self::Stale                => (502, UNAVAILABLE,        "connection_terminated",    IfIdempotent, None,        "the backend closed a kept-alive connection without answering"),
            Self::Closed               => (502, UNAVAILABLE,        "connection_terminated",    IfIdempotent, None,        "the backend closed the connection without answering"),
            Self::SendTimeout          => (504, DEADLINE_EXCEEDED,  "connection_write_timeout", Never,        silent,      "the backend stopped reading the request"),
            Self::ResponseTimeout      => (504, DEADLINE_EXCEEDED,  "http_response_timeout",    Never,        silent,      "the backend did not answer in time"),
            Self::BadResponse          => (502, INTERNAL,           "http_protocol_error",      Never,        None,        "the backend's response is malformed; if it speaks HTTP/2, set backend_protocol"),
            Self::ResponseHeadTooLarge => (502, INTERNAL,           "http_response_header_section_size", Never, None,      "the response head passes the limit of 64 KiB or 1,000 fields"),
            Self::BadUpgrade           => (502, INTERNAL,           "http_upgrade_failed",      Never,        None,        "the backend switched to a protocol that was not offered"),
            Self::CutShort             => (502, UNAVAILABLE,        "http_response_incomplete", IfIdempotent, None,        "the backend's response was cut short"),
            Self::Reset(code)          => (502, grpc_status_of(code), "http_response_incomplete", IfIdempotent, None,      "the backend reset the stream"),
            Self::Idle                 => (504, UNAVAILABLE,        "connection_read_timeout",  Never,        None,        "the stream was silent for too long"),
            Self::Removed              => (503, UNAVAILABLE,        "destination_unavailable",  Never,        None,        "the backend was taken out of service"),
        };
        let status = StatusCode::from_u16(status).unwrap_or(StatusCode::BAD_GATEWAY);
        Rule { status, grpc_status, token, retry, fault, details }
    }

    /// Whether the fault was the connection's, so that the same backend is tried again on a new one.
    pub(super) fn blames_connection(self) -> bool {
        matches!(self, Self::Stale | Self::NotAccepted)
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.rule().details)
    }
}

impl std::error::Error for Failure {}

#[cfg(test)]
mod tests {
    use super::*;

    /// The codes are those of gRPC's PROTOCOL-HTTP2, under "Errors".
    #[test]
    fn a_reset_gets_the_grpc_status_that_it_would_with_no_proxy() {
        let status = |code: u32| Failure::Reset(code.into()).rule().grpc_status;
        assert_eq!([0, 1, 2, 7, 8, 11, 12].map(status), [13, 13, 13, 14, 1, 8, 7]);
    }
}
