//! A listener's settings.

use std::net::IpAddr;
use std::num::{NonZeroU16, NonZeroU32};
use std::path::PathBuf;
use std::str::FromStr;

use schemars::JsonSchema;
use serde::Deserialize;

use super::address::{Host, ListenAddress, Network};
use super::values::{Interval, boolean, written_as_text};

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct Listener {
    /// host:port. ":8080" or 8080 is every interface, IPv4 and IPv6.
    pub address: ListenAddress,
    /// http (HTTP/1.x and HTTP/2) or tcp. Default: http.
    #[serde(default)]
    pub protocol: Protocol,
    /// Where traffic goes when no route matches. Default: the only pool, if there is one.
    pub pool: Option<String>,
    /// Rules that choose a pool. The first match wins.
    #[serde(default)]
    pub routes: Vec<Route>,
    /// Certificates, chosen by server name. The first is the fallback.
    pub tls: Option<Vec<CertificateFiles>>,
    /// A PEM file of authorities. Clients must show a certificate from one of them.
    pub client_ca: Option<PathBuf>,
    /// true or a port: answer all that did not come by HTTPS with a 308. Default: false.
    #[serde(default)]
    pub redirect_to_https: Redirect,
    /// Every connection starts with a PROXY v1 or v2 header. Default: false.
    #[serde(default)]
    pub proxy_protocol: bool,
    /// Addresses or CIDR ranges whose X-Forwarded-* is believed. If set, only they may send a
    /// PROXY header.
    #[serde(default)]
    pub trusted_proxies: Vec<Network>,
    /// Further clients wait in the backlog. Default: what fits the descriptor limit.
    pub max_connections: Option<NonZeroU32>,
    /// How long clients may take.
    #[serde(default)]
    pub timeouts: ListenerTimeouts,
}

impl Listener {
    pub(super) fn paths(&mut self) -> impl Iterator<Item = &mut PathBuf> {
        let pairs = self.tls.iter_mut().flatten();
        pairs.flat_map(|pair| [&mut pair.cert, &mut pair.key]).chain(&mut self.client_ca)
    }

    pub(crate) fn trusts(&self, address: IpAddr) -> bool {
        self.trusted_proxies.iter().any(|network| network.0.contains(&address))
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Protocol {
    #[default]
    Http,
    Tcp,
}

#[derive(Clone, Copy, Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct ListenerTimeouts {
    /// To send a request head once begun, or finish a TLS or PROXY handshake. Default: 10s.
    pub request_head: Interval,
    /// Between requests. Default: 75s.
    pub keep_alive: Interval,
    /// Silence in the middle of an upload, gRPC excepted. Default: 60s.
    pub request_body: Interval,
}

impl Default for ListenerTimeouts {
    fn default() -> Self {
        Self {
            request_head: Interval::secs(10),
            keep_alive: Interval::secs(75),
            request_body: Interval::secs(60),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct Route {
    /// A host, or "*.example.com" for every name below one. On tcp, the TLS server name.
    pub host: Option<HostPattern>,
    /// Matches whole path segments.
    pub path_prefix: Option<PathPrefix>,
    /// The pool that takes what matches.
    pub pool: String,
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct CertificateFiles {
    /// A PEM file with the certificate and its chain.
    pub cert: PathBuf,
    /// A PEM file with the private key.
    pub key: PathBuf,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Redirect(Option<NonZeroU16>);
written_as_text!(Redirect: "boolean" | "integer" | "string");

impl Redirect {
    pub(crate) fn port(self) -> Option<u16> {
        self.0.map(NonZeroU16::get)
    }
}

impl FromStr for Redirect {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match (boolean(text), text.parse()) {
            (Some(on), _) => Ok(Self(NonZeroU16::new(443).filter(|_| on))),
            (None, Ok(port)) => Ok(Self(Some(port))),
            (None, Err(_)) => Err(format!("expected true, false or a port, found {text:?}")),
        }
    }
}

/// In lower case, with no final dot.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum HostPattern {
    Exact(String),
    /// Holds the suffix with its leading dot.
    Below(String),
}
written_as_text!(HostPattern: "string");

impl FromStr for HostPattern {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let parent = text.strip_prefix("*.");
        let invalid =
            |_| format!("{text:?} is not a host or \"*.\" and a host; leave out any port");
        let host = parent.unwrap_or(text).parse::<Host>().map_err(invalid)?.to_string();
        let host = host.trim_end_matches('.');
        Ok(if parent.is_some() {
            Self::Below(format!(".{host}"))
        } else {
            Self::Exact(host.into())
        })
    }
}

/// The percent-decoded segments that a path must start with.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct PathPrefix(pub Vec<Vec<u8>>);
written_as_text!(PathPrefix: "string");

impl FromStr for PathPrefix {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let segments = text.split('/').filter(|segment| !segment.is_empty());
        let dots = segments.clone().any(|segment| matches!(segment, "." | ".."));
        if !text.starts_with('/') || text.contains(['?', '#', '*']) || dots {
            return Err(format!(
                "{text:?} must be a plain path such as /api, with no pattern or query"
            ));
        }
        Ok(Self(
            segments.map(|part| percent_encoding::percent_decode_str(part).collect()).collect(),
        ))
    }
}
