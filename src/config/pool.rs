//! A pool's settings.

use std::num::{NonZeroU16, NonZeroU32};
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;

use super::address::{BackendAddress, Host};
use super::backend::{Backend, Source};
use super::headers::{HeaderEdits, WritableName};
use super::health::{Health, ProbeProtocol};
use super::key::{IssuedCookie, KeySource, MissingKey};
use super::placement::PlacementSettings;
use super::store::{Secret, StoreUrl};
use super::values::{Interval, Size, Span, written_as_text, yes};

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct Pool {
    /// The servers, each host:port or a map.
    pub backends: Vec<Backend>,
    /// Where the key comes from. The first source with a value wins. Default: client_ip.
    #[serde(default = "by_client_ip")]
    pub key: Vec<KeySource>,
    /// With no key: spread by weight, or reject with 400. Default: spread.
    #[serde(default)]
    pub missing_key: MissingKey,
    /// How keys are shared out.
    #[serde(default)]
    pub placement: PlacementSettings,
    /// A response header that names the backend that answered.
    pub backend_header: Option<WritableName>,
    /// Request headers to set; null removes one.
    #[serde(default)]
    pub request_headers: HeaderEdits,
    /// Response headers to set; null removes one.
    #[serde(default)]
    pub response_headers: HeaderEdits,
    /// http1, or http2 for gRPC. Default: http1.
    #[serde(default)]
    pub backend_protocol: BackendProtocol,
    /// Reach the backends over TLS, always verified. {} turns it on with the defaults.
    pub backend_tls: Option<BackendTls>,
    /// Start each backend connection with a PROXY header. For tcp listeners.
    pub send_proxy_protocol: Option<ProxyVersion>,
    /// When a backend counts as down.
    #[serde(default)]
    pub health: Health,
    /// false: a key whose backend is down gets 503, never another backend. Default: true.
    #[serde(default = "yes")]
    pub failover: bool,
    /// Further backends to try. Default: 2.
    #[serde(default = "two")]
    pub retries: u16,
    /// How long backends may take.
    #[serde(default)]
    pub timeouts: PoolTimeouts,
    /// Which keys are live, and whether they stay put.
    #[serde(default)]
    pub sessions: Sessions,
    /// A new or recovered backend takes its keys over this time. Default: 0s.
    #[serde(default)]
    pub slow_start: Span,
    /// A backend is full at this multiple of its fair share of what is in flight, such as 1.25.
    pub load_bound: Option<f64>,
    /// Tell a moved key's new backend where it was.
    #[serde(default)]
    pub migration: Migration,
    /// Send writes to several backends.
    #[serde(default)]
    pub replication: Replication,
}

impl Pool {
    pub(super) fn paths(&mut self) -> impl Iterator<Item = &mut PathBuf> {
        let sockets = self.backends.iter_mut().filter_map(|line| match &mut line.source {
            Source::Address(BackendAddress::Unix { path, .. }) => Some(path),
            _ => None,
        });
        let traffic =
            self.backend_tls.iter_mut().flat_map(|it| [&mut it.ca, &mut it.cert, &mut it.key]);
        let probes = self.health.tls.iter_mut().map(|it| &mut it.ca);
        traffic.chain(probes).flatten().chain(sockets)
    }

    pub(crate) fn probe_protocol(&self) -> ProbeProtocol {
        self.health.protocol.unwrap_or(match self.backend_protocol {
            BackendProtocol::Http1 => ProbeProtocol::Http1,
            BackendProtocol::Http2 => ProbeProtocol::Http2,
        })
    }

    /// `None` if probes go in the clear.
    pub(crate) fn probe_tls(&self) -> Option<BackendTls> {
        let Some(own) = &self.health.tls else { return self.backend_tls.clone() };
        let traffic = self.backend_tls.clone().unwrap_or_default();
        own.enabled.then(|| BackendTls {
            ca: own.ca.clone().or(traffic.ca),
            server_name: own.server_name.clone().or(traffic.server_name),
            ..traffic
        })
    }

    pub(crate) fn learns(&self) -> bool {
        self.key.iter().any(|source| source.learns(self.sessions.keep))
    }

    pub(crate) fn issued_cookies(&self) -> impl Iterator<Item = &IssuedCookie> {
        self.key.iter().filter_map(|source| match source {
            KeySource::IssuedCookie(cookie) => Some(cookie),
            _ => None,
        })
    }

    /// Whether new keys are placed by load.
    #[inline]
    pub(crate) fn assigns(&self) -> bool {
        self.sessions.assign != Assign::Owner
    }

    pub(crate) fn pins(&self) -> bool {
        self.issued_cookies().any(|cookie| cookie.pin)
    }

    /// Whether any key can stay on a backend that is not its home.
    pub(crate) fn holds_sessions(&self) -> bool {
        self.sessions.keep || self.learns() || self.pins()
    }

    /// Whether its keys go to disk. Those of any other pool find their backends without that.
    pub(crate) fn is_saved(&self) -> bool {
        self.sessions.keep || self.learns()
    }

    /// The longest that a silent key is remembered.
    pub(crate) fn remember(&self) -> Duration {
        let idle = *self.sessions.idle;
        if self.learns() { idle.max(*self.sessions.remember) } else { idle }
    }
}

fn by_client_ip() -> Vec<KeySource> {
    vec![KeySource::ClientIp]
}

fn two() -> u16 {
    2
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum BackendProtocol {
    #[default]
    Http1,
    Http2,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct BackendTls {
    /// A PEM file of the authorities to trust. Default: the system's.
    pub ca: Option<PathBuf>,
    /// The name to send and verify. Default: the backend's host.
    pub server_name: Option<Host>,
    /// A PEM file with the certificate, and its chain, that Stickler shows to backends.
    pub cert: Option<PathBuf>,
    /// A PEM file with that certificate's private key.
    pub key: Option<PathBuf>,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum ProxyVersion {
    V1,
    V2,
}

#[derive(Clone, Copy, Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct PoolTimeouts {
    /// To connect, TLS included. Default: 2s.
    pub connect: Interval,
    /// From request sent to response head. Default: 60s.
    pub response: Interval,
    /// Silence in a body or tunnel. Default: 1h.
    pub idle: Interval,
    /// The life of streams on a backend taken out of the file. Default: 5m.
    pub removed: Span,
    /// The life of an unused HTTP/1 backend connection. Default: 1s.
    pub keep_alive: Span,
}

impl Default for PoolTimeouts {
    fn default() -> Self {
        Self {
            connect: Interval::secs(2),
            response: Interval::secs(60),
            idle: Interval::secs(60 * 60),
            removed: Span::secs(5 * 60),
            // Under the 2 to 5 s at which common app servers close theirs, so that a POST does
            // not meet the close.
            keep_alive: Span::secs(1),
        }
    }
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Sessions {
    /// A key is live until it has been silent this long. Default: 5m.
    pub idle: Interval,
    /// A live key stays on its backend when its owner changes. Default: false.
    pub keep: bool,
    /// Where a key that is not live goes. Any but owner needs keep. Default: owner.
    pub assign: Assign,
    /// The longest that a key is kept away from its owner. Default: 1h.
    pub deadline: Interval,
    /// How long a learned id may be silent and still find its backend. Default: 24h.
    pub remember: Interval,
    /// Keys tracked, at up to 48 bytes each. Default: 1000000.
    pub capacity: NonZeroU32,
    /// Where replicas share sessions: redis://, redis+sentinel:// or redis+cluster://; rediss for TLS.
    pub store: Option<StoreUrl>,
    /// Keys the digests in the store, so that guessable keys cannot be recovered from it.
    pub secret: Option<Secret>,
    /// With a store: the longest that a new backend waits for every replica to know it. Default: 2m.
    pub join_wait: Span,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Assign {
    Owner,
    LeastKeys,
    LeastInFlight,
}

impl Default for Sessions {
    fn default() -> Self {
        Self {
            idle: Interval::secs(5 * 60),
            keep: false,
            assign: Assign::Owner,
            deadline: Interval::secs(60 * 60),
            remember: Interval::secs(24 * 60 * 60),
            capacity: NonZeroU32::MIN.saturating_add(999_999),
            store: None,
            secret: None,
            // Kubernetes can take a minute and a half to show a new ConfigMap to every pod.
            join_wait: Span::secs(2 * 60),
        }
    }
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Migration {
    /// A request header that gives the address of a moved key's former backend.
    pub header: Option<WritableName>,
    /// For how long after the move. Default: 10m.
    pub window: Interval,
}

impl Default for Migration {
    fn default() -> Self {
        Self { header: None, window: Interval::secs(10 * 60) }
    }
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Replication {
    /// Writes go to this many backends in the key's order. Default: 1.
    pub copies: NonZeroU16,
    /// How many of them must succeed. Default: all.
    pub acks: Acks,
    /// Which requests are writes. Default: [PUT, DELETE].
    pub methods: Vec<MethodName>,
    /// A larger write gets 413. Default: 1MiB.
    pub max_body: Size,
}

impl Default for Replication {
    fn default() -> Self {
        Self {
            copies: NonZeroU16::MIN,
            acks: Acks::All,
            methods: vec![MethodName(http::Method::PUT), MethodName(http::Method::DELETE)],
            max_body: Size(1 << 20),
        }
    }
}

impl Replication {
    pub(crate) fn is_on(&self) -> bool {
        self.copies.get() > 1
    }
}

#[derive(Clone, Copy, Debug, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Acks {
    All,
    Majority,
    One,
}

#[derive(Debug)]
pub(crate) struct MethodName(pub http::Method);
written_as_text!(MethodName: "string");

impl FromStr for MethodName {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        text.to_ascii_uppercase().parse().map(Self).map_err(|_| format!("{text:?} is not a method"))
    }
}
