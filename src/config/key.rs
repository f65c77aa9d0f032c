//! Where a pool finds its keys.

use std::num::NonZeroU16;
use std::ops::Deref;
use std::str::FromStr;

use schemars::JsonSchema;
use serde::Deserialize;

use super::headers::FieldName;
use super::values::{Interval, Size, written_as_text};

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum KeySource {
    /// The first field of this header, trimmed.
    Header(HeaderSource),
    /// This cookie, less one pair of surrounding quotes.
    Cookie(CookieSource),
    /// This query parameter, percent-decoded.
    Query(QuerySource),
    /// This string or number at the top level of a JSON request body.
    Json(JsonSource),
    /// The whole path, without the query.
    Path,
    /// This segment of the path, counted from 1.
    PathSegment(NonZeroU16),
    /// The host, in lower case and without port.
    Host,
    /// The client's address.
    ClientIp,
    /// The TLS server name.
    Sni,
    /// This cookie; a client that lacks it is given a random one.
    IssuedCookie(IssuedCookie),
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct HeaderSource {
    /// The header's name.
    pub name: FieldName,
    /// Bind an id that a response gives in this header to its backend. Default: as sessions.keep.
    pub learn: Option<bool>,
    /// For a request that had no key: the id is what follows this text in the response's body.
    pub learn_after: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct QuerySource {
    /// The parameter's name.
    pub name: String,
    /// For a request that had no key: the id is what follows this text in the response's body.
    pub learn_after: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct JsonSource {
    /// The field's name.
    pub field: String,
    /// A larger body yields no key. Default: 64KiB.
    #[serde(default = "default_max_body")]
    pub max_body: Size,
}

fn default_max_body() -> Size {
    Size(64 << 10)
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct CookieSource {
    /// The cookie's name.
    pub name: CookieName,
    /// Bind an id that a response sets in this cookie to its backend. Default: as sessions.keep.
    pub learn: Option<bool>,
}

impl KeySource {
    /// Whether it learns ids from responses, in a pool with this `sessions.keep`.
    #[inline]
    pub(crate) fn learns(&self, keep: bool) -> bool {
        match self {
            Self::Header(HeaderSource { learn, .. }) | Self::Cookie(CookieSource { learn, .. }) => {
                learn.unwrap_or(keep || self.learn_after().is_some())
            }
            _ => self.learn_after().is_some(),
        }
    }

    /// The text that comes before an id in a response's body.
    #[inline]
    pub(crate) fn learn_after(&self) -> Option<&str> {
        match self {
            Self::Header(HeaderSource { learn_after, .. })
            | Self::Query(QuerySource { learn_after, .. }) => learn_after.as_deref(),
            _ => None,
        }
    }

    pub(crate) fn needs_http(&self) -> bool {
        !matches!(self, Self::ClientIp | Self::Sni)
    }
}

impl std::fmt::Display for KeySource {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Header(source) => write!(f, "header: {}", source.name.0),
            Self::Cookie(source) => write!(f, "cookie: {}", source.name.0),
            Self::Query(source) => write!(f, "query: {}", source.name),
            Self::Json(source) => write!(f, "json: {}", source.field),
            Self::Path => f.write_str("path"),
            Self::PathSegment(number) => write!(f, "path_segment: {number}"),
            Self::Host => f.write_str("host"),
            Self::ClientIp => f.write_str("client_ip"),
            Self::Sni => f.write_str("sni"),
            Self::IssuedCookie(cookie) => write!(f, "issued_cookie: {}", cookie.name.0),
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum MissingKey {
    #[default]
    Spread,
    Reject,
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct IssuedCookie {
    /// The cookie's name.
    pub name: CookieName,
    /// How long the browser keeps it. Default: until the browser closes.
    pub max_age: Option<Interval>,
    /// The Path attribute. Default: /.
    pub path: Option<Attribute>,
    /// The Domain attribute. Default: none.
    pub domain: Option<Attribute>,
    /// The Secure attribute. Default: set when the client came over TLS.
    pub secure: Option<bool>,
    /// The SameSite attribute. Default: lax.
    #[serde(default)]
    pub same_site: SameSite,
    /// The Partitioned attribute, for an app that is embedded in other sites. Default: false.
    #[serde(default)]
    pub partitioned: bool,
    /// The cookie also carries a tag of its backend, so the session needs no state. Default: false.
    #[serde(default)]
    pub pin: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum SameSite {
    #[default]
    Lax,
    Strict,
    None,
}

impl IssuedCookie {
    /// Browsers drop these cookies unless they are `Secure`.
    pub(super) fn must_be_secure(&self) -> bool {
        self.same_site == SameSite::None
            || self.partitioned
            || ["__Secure-", "__Host-"].iter().any(|prefix| self.name.starts_with(prefix))
    }

    /// Whether a browser sends the cookie with a request for this path (RFC 6265, section 5.1.4).
    pub(crate) fn covers_path(&self, path: &str) -> bool {
        let Some(own) = self.path.as_ref().map(|own| &*own.0).filter(|own| own.starts_with('/'))
        else {
            return true;
        };
        path.strip_prefix(own)
            .is_some_and(|rest| rest.is_empty() || own.ends_with('/') || rest.starts_with('/'))
    }

    /// Whether a browser sends the cookie with a request to this host (RFC 6265, section 5.1.3).
    pub(crate) fn covers_host(&self, host: &str) -> bool {
        self.domain.as_ref().is_none_or(|domain| {
            let (domain, host) =
                (domain.0.trim_matches('.').as_bytes(), host.trim_end_matches('.').as_bytes());
            let (below, end) = host.split_at(host.len().saturating_sub(domain.len()));
            end.eq_ignore_ascii_case(domain) && matches!(below, [] | [.., b'.'])
        })
    }

    /// The value of a `Set-Cookie` header that issues `value`.
    pub(crate) fn set_to(&self, value: &[u8], over_tls: bool) -> Vec<u8> {
        let path = self.path.as_ref().map_or("/", |path| &path.0);
        let mut attributes = format!("; Path={path}; HttpOnly; SameSite={:?}", self.same_site);
        attributes.extend(self.domain.iter().map(|domain| format!("; Domain={}", domain.0)));
        attributes
            .extend(self.max_age.iter().map(|age| format!("; Max-Age={}", age.as_secs().max(1))));
        attributes
            .extend(self.secure.unwrap_or(over_tls || self.must_be_secure()).then_some("; Secure"));
        attributes.extend(self.partitioned.then_some("; Partitioned"));
        [self.name.as_bytes(), b"=", value, attributes.as_bytes()].concat()
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct CookieName(String);
written_as_text!(CookieName: "string");

impl FromStr for CookieName {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let allowed = |b: u8| b.is_ascii_graphic() && !b"=;,\"".contains(&b);
        if text.is_empty() || !text.bytes().all(allowed) {
            return Err(format!("{text:?} is not a valid cookie name"));
        }
        Ok(Self(text.into()))
    }
}

impl Deref for CookieName {
    type Target = str;

    fn deref(&self) -> &str {
        &self.0
    }
}

/// The value of a cookie attribute, which must not be able to start another.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Attribute(String);
written_as_text!(Attribute: "string");

impl FromStr for Attribute {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.is_empty() || !text.bytes().all(|b| b.is_ascii_graphic() && b != b';') {
            return Err(format!("{text:?} must be printable ASCII with no space or semicolon"));
        }
        Ok(Self(text.into()))
    }
}
