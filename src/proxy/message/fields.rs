//! What a proxy must do to header fields: drop the hop-by-hop ones, and let no client forge those
//! that it adds.

use http::header::{self, CONNECTION, CONTENT_LENGTH, COOKIE, EXPECT, HOST, TE};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Version};

use super::head::Forwarded;
use super::{MAX_HEAD_BYTES, MAX_REQUEST_FIELDS, MAX_RESPONSE_FIELDS};
use crate::balance::key::forwarded::{X_FORWARDED_FOR, X_FORWARDED_PROTO};
use crate::config::{self, BackendProtocol, is_hop_by_hop};

const CLIENT_SUBJECT: HeaderName = HeaderName::from_static("x-forwarded-client-subject");

/// The elements of a comma-separated list.
pub(crate) fn tokens(value: &(impl AsRef<[u8]> + ?Sized)) -> impl Iterator<Item = &[u8]> {
    value
        .as_ref()
        .split(|&byte| byte == b',')
        .map(<[u8]>::trim_ascii)
        .filter(|token| !token.is_empty())
}

pub(super) fn lists(headers: &HeaderMap, name: HeaderName, token: &str) -> bool {
    headers
        .get_all(name)
        .iter()
        .flat_map(tokens)
        .any(|listed| listed.eq_ignore_ascii_case(token.as_bytes()))
}

/// Whether a head that came by HTTP/2 would be past the limits had it come by HTTP/1.
pub(crate) fn is_request_too_large(Parts { uri, headers, .. }: &Parts) -> bool {
    let target = uri.path_and_query().map_or(0, |target| target.as_str().len());
    let host = uri.authority().filter(|_| !headers.contains_key(HOST));
    headers.len() + usize::from(host.is_some()) > MAX_REQUEST_FIELDS
        || target + host.map_or(0, |host| host.as_str().len()) + size_of(headers) > MAX_HEAD_BYTES
}

pub(crate) fn is_response_too_large(headers: &HeaderMap) -> bool {
    headers.len() > MAX_RESPONSE_FIELDS || size_of(headers) > MAX_HEAD_BYTES
}

fn size_of(headers: &HeaderMap) -> usize {
    headers.iter().map(|(name, value)| name.as_str().len() + value.len() + ": \r\n".len()).sum()
}

/// HTTP/2 allows no white space round a value (RFC 9113, section 8.2.1), and h2 does not check.
pub(crate) fn trim_values(headers: &mut HeaderMap) {
    for value in headers.values_mut() {
        let trimmed = value.as_bytes().trim_ascii();
        if trimmed.len() < value.len()
            && let Ok(trimmed) = HeaderValue::from_bytes(trimmed)
        {
            *value = trimmed;
        }
    }
}

fn joined<'a>(
    values: impl IntoIterator<Item = &'a HeaderValue>,
    separator: &str,
) -> Option<HeaderValue> {
    let values = values.into_iter().map(HeaderValue::as_bytes).filter(|value| !value.is_empty());
    let values: Vec<&[u8]> = values.collect();
    HeaderValue::from_bytes(&values.join(separator.as_bytes())).ok()
}

/// HTTP/2 clients send each cookie as a field of its own, and HTTP/1 allows only one such field.
pub(crate) fn join_cookies(headers: &mut HeaderMap) {
    let cookies = headers.get_all(COOKIE);
    if let Some(line) = cookies.iter().nth(1).and_then(|_| joined(&cookies, "; ")) {
        headers.insert(COOKIE, line);
    }
}

/// The names of the fields that are meant for this hop alone.
pub(crate) fn connection_options(headers: &HeaderMap) -> impl Iterator<Item = HeaderName> {
    headers.get_all(CONNECTION).into_iter().flat_map(names_in)
}

#[inline]
fn names_in(connection: &HeaderValue) -> impl Iterator<Item = HeaderName> {
    let named = tokens(connection).filter(|token| !token.eq_ignore_ascii_case(b"keep-alive"));
    // Naming the length must not be a way to change how the message is framed.
    named.filter_map(|token| HeaderName::from_bytes(token).ok()).filter(|it| it != CONTENT_LENGTH)
}

/// Removes the hop-by-hop fields, those that `Connection` names, and those that `also` picks.
#[inline]
pub(super) fn remove_hop_by_hop(headers: &mut HeaderMap, also: impl Fn(&HeaderName) -> bool) {
    let mut unwanted: Vec<HeaderName> = Vec::new();
    let mut has_connection = false;
    for (name, value) in &*headers {
        if name == CONNECTION {
            has_connection = true;
            unwanted.extend(names_in(value));
        } else if is_hop_by_hop(name) || also(name) {
            unwanted.push(name.clone());
        }
    }
    for name in unwanted.iter().chain(has_connection.then_some(&CONNECTION)) {
        headers.remove(name);
    }
}

/// CGI-style servers read `x_a` and `x-a` as one name, so a forgery can use either.
fn starts_like(name: &str, prefix: &str) -> bool {
    let fold = |byte: u8| if byte == b'_' { b'-' } else { byte };
    name.len() >= prefix.len() && name.bytes().zip(prefix.bytes()).all(|(a, b)| fold(a) == fold(b))
}

pub(super) fn claims_forwarding(name: &HeaderName) -> bool {
    name == header::FORWARDED || starts_like(name.as_str(), "x-forwarded-")
}

pub(super) fn is_spelling_of(name: &HeaderName, reserved: &HeaderName) -> bool {
    name.as_str().len() == reserved.as_str().len() && starts_like(name.as_str(), reserved.as_str())
}

/// Whether the client waits for `100 Continue` before it sends its body.
pub(crate) fn expects_continue(head: &Parts) -> bool {
    let mut expectations = head.headers.get_all(EXPECT).into_iter();
    head.version != Version::HTTP_10
        && expectations
            .next_back()
            .is_some_and(|it| it.as_bytes().eq_ignore_ascii_case(b"100-continue"))
}

/// The hop that a request came by.
pub(crate) struct Hop<'a> {
    pub trusted: bool,
    pub over_tls: bool,
    /// Of the peer's verified certificate.
    pub subject: Option<&'a HeaderValue>,
}

impl Hop<'_> {
    /// Whether the client itself used HTTPS.
    pub(crate) fn is_secure(&self, headers: &HeaderMap) -> bool {
        let is_listed = |scheme| lists(headers, X_FORWARDED_PROTO, scheme);
        self.over_tls || self.trusted && (is_listed("https") || is_listed("wss"))
    }

    #[inline]
    pub(crate) fn set_subject(&self, headers: &mut HeaderMap) {
        if let Some(subject) = self.subject {
            headers.insert(CLIENT_SUBJECT, subject.clone());
        }
    }
}

/// Turns the client's fields into the backend's. `peer` is the address that they came from.
#[inline]
pub(crate) fn prepare_request(
    headers: &mut HeaderMap,
    (peer, authority): (HeaderValue, Option<HeaderValue>),
    hop: &Hop<'_>,
    settings: &config::Pool,
) -> Forwarded {
    let takes_trailers = lists(headers, TE, "trailers");
    let reserved = settings.migration.header.as_deref();
    remove_hop_by_hop(headers, |name| {
        // A trusted proxy may pass on a subject that its own client has made up.
        name == EXPECT
            || claims_forwarding(name) && (!hop.trusted || is_spelling_of(name, &CLIENT_SUBJECT))
            || reserved.is_some_and(|reserved| is_spelling_of(name, reserved))
    });
    if takes_trailers {
        headers.insert(TE, HeaderValue::from_static("trailers"));
        if settings.backend_protocol == BackendProtocol::Http1 {
            headers.insert(CONNECTION, HeaderValue::from_static("TE"));
        }
    }
    hop.set_subject(headers);
    if let Some(host) = authority.as_ref().filter(|&host| headers.get(HOST) != Some(host)) {
        headers.insert(HOST, host.clone());
    }

    let scheme = match hop.over_tls {
        true => const { HeaderValue::from_static("https") },
        false => const { HeaderValue::from_static("http") },
    };
    let mut forwarded = Forwarded([Some(peer), Some(scheme), authority]);
    if hop.trusted {
        let [chain, rest @ ..] = &mut forwarded.0;
        *chain = joined(headers.get_all(X_FORWARDED_FOR).iter().chain(&*chain), ", ");
        headers.remove(X_FORWARDED_FOR);
        for (value, name) in rest.iter_mut().zip(&Forwarded::NAMES[1..]) {
            value.take_if(|_| headers.contains_key(name));
        }
    }
    if settings.request_headers.is_empty() {
        return forwarded;
    }
    forwarded.add_to(headers);
    settings.request_headers.apply(headers);
    Forwarded([None, None, None])
}

/// States the length of the body that will really be sent; `None` leaves it to chunking.
#[inline]
pub(crate) fn set_length(headers: &mut HeaderMap, method: &Method, length: Option<u64>) {
    match length {
        Some(0) if !matches!(*method, Method::POST | Method::PUT | Method::PATCH) => None,
        Some(length) => headers.insert(CONTENT_LENGTH, length.into()),
        None => headers.remove(CONTENT_LENGTH),
    };
}

/// Turns the backend's fields into the client's.
#[inline]
pub(crate) fn prepare_response(
    headers: &mut HeaderMap,
    backend: &HeaderValue,
    settings: &config::Pool,
) {
    remove_hop_by_hop(headers, |_| false);
    if let Some(name) = &settings.backend_header {
        headers.insert(name.own_copy(), config::own_copy(backend));
    }
    settings.response_headers.apply(headers);
}

pub(crate) fn asks_to_close<B>(request: &http::Request<B>) -> bool {
    match request.version() {
        Version::HTTP_10 => !lists(request.headers(), CONNECTION, "keep-alive"),
        Version::HTTP_11 => lists(request.headers(), CONNECTION, "close"),
        _ => false,
    }
}

pub(crate) fn is_grpc(headers: &HeaderMap) -> bool {
    let subtype = headers
        .get(header::CONTENT_TYPE)
        .and_then(|value| value.as_bytes().strip_prefix(b"application/grpc"));
    matches!(subtype, Some([] | [b'+' | b';', ..]))
}
