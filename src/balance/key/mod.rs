//! Finds the key of a request or connection by a pool's chain of sources.

pub(crate) mod cookie;
pub(crate) mod forwarded;
pub(crate) mod issued;
pub(crate) mod json;
pub(crate) mod marker;
mod response;

use std::borrow::Cow;
use std::net::IpAddr;

use http::{HeaderMap, HeaderName, Uri};
use percent_encoding::percent_decode_str;

use issued::Issued;
pub(crate) use response::{IdChange, id_change};

use crate::config::{self, IssuedCookie, KeySource};
use crate::placement::{Algorithm, Key};

/// What a key can be read from.
#[derive(Clone, Copy)]
pub(crate) struct Sources<'a> {
    pub client: IpAddr,
    pub server_name: Option<&'a str>,
    pub http: Option<HttpSources<'a>>,
}

#[derive(Clone, Copy)]
pub(crate) struct HttpSources<'a> {
    pub uri: &'a Uri,
    pub headers: &'a HeaderMap,
    /// Without port, in the case in which it was sent.
    pub host: &'a str,
    /// Empty unless it has been read whole, for a `json` source.
    pub body: &'a [u8],
}

/// A key. It has no `Debug` or `Display`, because keys are often secrets.
pub(crate) enum Found<'a> {
    Text(Cow<'a, [u8]>),
    Address(IpAddr, String),
    Repeated(Vec<&'a [u8]>),
    Issued(Issued<'a>),
}

impl Found<'_> {
    pub(crate) fn key(&self) -> Key<'_> {
        match self {
            Self::Text(bytes) => Key::Text(bytes),
            Self::Address(address, text) => Key::Address(*address, text.as_bytes()),
            Self::Repeated(values) => Key::Repeated(values),
            Self::Issued(cookie) => Key::Text(&cookie.id),
        }
    }

    fn address(address: IpAddr) -> Self {
        Self::Address(address, address.to_string())
    }
}

/// The first source that yields a non-empty value wins. Under a peer's placement, a value is read
/// as that peer reads it.
#[inline]
pub(crate) fn find<'a>(
    chain: &'a [KeySource],
    algorithm: &Algorithm,
    sources: Sources<'a>,
) -> Option<Found<'a>> {
    chain.iter().find_map(|source| {
        read(source, algorithm, sources).filter(|found| !found.key().bytes().is_empty())
    })
}

/// How much of the body is wanted, unless a source before the first `json` one has a key.
pub(crate) fn body_wanted(
    chain: &[KeySource],
    algorithm: &Algorithm,
    sources: Sources<'_>,
) -> Option<u64> {
    let limit = |source: &KeySource| {
        if let KeySource::Json(it) = source { Some(it.max_body.0) } else { None }
    };
    let first = chain.iter().position(|source| limit(source).is_some())?;
    chain
        .iter()
        .filter_map(limit)
        .max()
        .filter(|_| find(&chain[..first], algorithm, sources).is_none())
}

#[inline]
fn read<'a>(
    source: &'a KeySource,
    algorithm: &Algorithm,
    sources: Sources<'a>,
) -> Option<Found<'a>> {
    let http = sources.http;
    let cookie = |name: &str| Some(cookie_key(cookie::find(http?.headers, name)?, algorithm));
    let text: Cow<'a, [u8]> = match source {
        KeySource::ClientIp => return Some(Found::address(sources.client)),
        KeySource::Header(source) if matches!(algorithm, Algorithm::Envoy | Algorithm::Maglev) => {
            let values = http?.headers.get_all(&source.name.0).iter();
            return Some(Found::Repeated(
                values.map(|value| value.as_bytes().trim_ascii()).collect(),
            ));
        }
        KeySource::Header(source) => header(http?.headers, &source.name.0, algorithm)?.into(),
        KeySource::Sni => sources.server_name?.as_bytes().into(),
        KeySource::Cookie(source) => cookie(&source.name)?.into(),
        KeySource::IssuedCookie(settings) => {
            let carried = cookie(&settings.name).map(|value| Issued::carried(settings, value));
            let new = || is_in_scope(settings, http?).then(|| Issued::new(settings));
            return carried.or_else(new).map(Found::Issued);
        }
        KeySource::Json(source) => {
            let body = Some(http?.body).filter(|body| body.len() as u64 <= source.max_body.0)?;
            json::field(body, &source.field)?
        }
        KeySource::Query(source) => {
            let mut pairs = http?.uri.query()?.split('&').filter_map(|pair| pair.split_once('='));
            let (_, value) =
                pairs.find(|(found, _)| percent_decode_str(found).eq(source.name.bytes()))?;
            if *algorithm == Algorithm::Nginx {
                value.as_bytes().into()
            } else {
                percent_decode_str(value).into()
            }
        }
        KeySource::Path => http?.uri.path().as_bytes().into(),
        KeySource::PathSegment(number) => {
            http?.uri.path().split('/').nth(number.get().into())?.as_bytes().into()
        }
        KeySource::Host => match http?.host.strip_suffix('.').unwrap_or(http?.host) {
            host if host.bytes().any(|b| b.is_ascii_uppercase()) => {
                host.as_bytes().to_ascii_lowercase().into()
            }
            host => host.as_bytes().into(),
        },
    };
    Some(Found::Text(text))
}

#[inline]
fn header<'a>(
    headers: &'a HeaderMap,
    name: &HeaderName,
    algorithm: &Algorithm,
) -> Option<&'a [u8]> {
    let first = headers.get(name)?.as_bytes().trim_ascii();
    Some(if *algorithm == Algorithm::Haproxy { first_element(first) } else { first })
}

fn cookie_key<'a>(value: &'a [u8], algorithm: &Algorithm) -> &'a [u8] {
    let keeps_quotes = matches!(algorithm, Algorithm::Nginx | Algorithm::Haproxy);
    if keeps_quotes { value } else { cookie::unquoted(value) }
}

/// Whether a browser that had the cookie would have sent it. If not, a new one would overwrite it.
fn is_in_scope(cookie: &IssuedCookie, http: HttpSources<'_>) -> bool {
    // A proxy in front may have replaced the host that the browser asked for.
    let forwarded =
        http.headers.get_all("x-forwarded-host").iter().filter_map(|value| value.to_str().ok());
    let forwarded =
        forwarded.flat_map(|list| list.split(',')).filter_map(|host| host.trim().split(':').next());
    cookie.covers_path(http.uri.path())
        && forwarded.chain([http.host]).any(|host| cookie.covers_host(host))
}

/// Up to the first comma that is not inside quotes.
fn first_element(value: &[u8]) -> &[u8] {
    let (mut quoted, mut escaped) = (false, false);
    let end = value.iter().position(|&byte| {
        let was_escaped = std::mem::take(&mut escaped);
        escaped = quoted && !was_escaped && byte == b'\\';
        quoted ^= !was_escaped && byte == b'"';
        !quoted && byte == b','
    });
    value[..end.unwrap_or(value.len())].trim_ascii()
}

/// A key that an operator typed, read as the pool would read it from a request.
pub(crate) fn typed<'a>(
    text: &'a [u8],
    settings: &'a config::Pool,
    algorithm: &Algorithm,
) -> Found<'a> {
    let by_address = settings.key.contains(&KeySource::ClientIp);
    let address = by_address.then(|| str::from_utf8(text).ok()?.parse::<IpAddr>().ok()).flatten();
    let issued = settings.issued_cookies().map(|cookie| Issued::carried(cookie, text));
    if let Some(pinned) = { issued }.find(|issued| issued.tag.is_some()) {
        return Found::Issued(pinned);
    }
    match (address, settings.key.first()) {
        (Some(address), _) => Found::address(address.to_canonical()),
        (_, Some(KeySource::Header(_))) if *algorithm == Algorithm::Haproxy => {
            Found::Text(first_element(text).into())
        }
        (_, Some(KeySource::Host | KeySource::Sni)) if settings.key.len() == 1 => {
            Found::Text(text.strip_suffix(b".").unwrap_or(text).to_ascii_lowercase().into())
        }
        _ => Found::Text(text.into()),
    }
}
