//! Whom a request is for. What could be read in two ways is refused here and reaches no backend.

use http::header::{HOST, TRANSFER_ENCODING};
use http::request::Parts;
use http::{HeaderValue, Method, Version};

use super::fields::{is_request_too_large, join_cookies};
use crate::proxy::failure::Failure::{self, Malformed};

/// Checks the head and gives its authority, which only an HTTP/1.0 request may lack.
#[inline]
pub(crate) fn check(head: &mut Parts) -> Result<Option<HeaderValue>, Failure> {
    if head.method == Method::CONNECT {
        return Err(Failure::ConnectMethod);
    }
    if head.version == Version::HTTP_2 {
        // Written as HTTP/1, the padding would be lost, and the backend would see another value.
        if head.headers.values().any(|value| value.as_bytes().trim_ascii().len() != value.len()) {
            return Err(Malformed("a field's value starts or ends with white space"));
        }
        join_cookies(&mut head.headers);
        if is_request_too_large(head) {
            return Err(Failure::HeadTooLarge);
        }
    }
    let path = head.uri.path();
    if !(path.starts_with('/') || path == "*" && head.method == Method::OPTIONS) {
        return Err(Malformed("the request target is not a path"));
    }

    let (mut host, mut hosts, mut codings) = (None, 0, 0);
    for (name, value) in &head.headers {
        match *name {
            HOST => (host, hosts) = (Some(value), hosts + 1),
            TRANSFER_ENCODING
                if codings == 0 && value.as_bytes().eq_ignore_ascii_case(b"chunked") =>
            {
                codings = 1
            }
            TRANSFER_ENCODING => {
                return Err(Malformed("the only transfer coding served is chunked"));
            }
            _ => {}
        }
    }
    let authority = match (head.uri.authority(), host) {
        _ if hosts > 1 => return Err(Malformed("the request has several Host fields")),
        (Some(authority), Some(host))
            if head.version == Version::HTTP_2
                && !host.as_bytes().eq_ignore_ascii_case(authority.as_str().as_bytes()) =>
        {
            return Err(Malformed("Host and :authority differ"));
        }
        (Some(_), None) if head.version == Version::HTTP_11 => {
            return Err(Malformed("the request has no Host"));
        }
        (Some(authority), _) => HeaderValue::from_str(authority.as_str()).ok(),
        (None, None) if head.version == Version::HTTP_10 => return Ok(None),
        (None, None) => return Err(Malformed("the request has no Host")),
        (None, Some(host)) => Some(host.clone()),
    };
    authority.map(Some).ok_or(INVALID_HOST)
}

pub(crate) const INVALID_HOST: Failure = Malformed("the host is invalid");

/// The host of a well-formed `host[:port]`.
#[inline]
pub(crate) fn host_of(authority: &[u8]) -> Option<&str> {
    let length = match authority {
        [b'[', rest @ ..] => {
            let inside = rest
                .iter()
                .take_while(|b| b.is_ascii_hexdigit() || matches!(b, b':' | b'.'))
                .count();
            (rest.get(inside) == Some(&b']')).then_some(inside + 2)?
        }
        _ => authority
            .iter()
            .take_while(|b| b.is_ascii_alphanumeric() || matches!(b, b'.' | b'-' | b'_' | b'~'))
            .count(),
    };
    let (host, port) = authority.split_at(length);
    let port_is_valid = match port {
        [b':', digits @ ..] => digits.len() <= 5 && digits.iter().all(u8::is_ascii_digit),
        other => other.is_empty(),
    };
    str::from_utf8(host).ok().filter(|host| port_is_valid && !host.is_empty())
}
