//! The fields by which a connection switches to another protocol (RFC 9110, section 7.8).

use http::header::{CONNECTION, TE, UPGRADE};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Version};

use super::fields::{lists, tokens};
use crate::config::{self, BackendProtocol};

/// The protocols that the client offers to switch to. h2c is never passed on: a tunnel that spoke
/// it would bypass routes and the cleaning of fields.
#[inline]
pub(crate) fn offer(head: &Parts, settings: &config::Pool) -> Option<HeaderValue> {
    let offer = head.headers.get(UPGRADE)?;
    let is_http = |token: &[u8]| {
        [&b"h2"[..], b"http"].iter().any(|name| token.to_ascii_lowercase().starts_with(name))
    };
    let passes = head.version == Version::HTTP_11
        && settings.backend_protocol == BackendProtocol::Http1
        && lists(&head.headers, CONNECTION, "upgrade")
        && !tokens(offer).any(is_http);
    passes.then(|| offer.clone())
}

pub(crate) fn set(headers: &mut HeaderMap, protocols: HeaderValue) {
    // `Connection` will no longer name it.
    headers.remove(TE);
    headers.insert(CONNECTION, HeaderValue::from_static("Upgrade"));
    headers.insert(UPGRADE, protocols);
}

/// Whether a 101 names a protocol, and only such as the request offered.
pub(crate) fn is_accepted_offer(request: &HeaderMap, response: &HeaderMap) -> bool {
    let mut chosen = protocol_names(response).peekable();
    chosen.peek().is_some()
        && chosen.all(|name| protocol_names(request).any(|it| it.eq_ignore_ascii_case(name)))
}

/// Without their versions.
fn protocol_names(headers: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    let protocols = headers.get_all(UPGRADE).into_iter().flat_map(tokens);
    protocols.filter_map(|protocol| protocol.split(|&byte| byte == b'/').next())
}
