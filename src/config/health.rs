//! When a pool's backends count as down.

use std::num::NonZeroU16;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::str::FromStr;

use http::StatusCode;
use http::uri::{Authority, PathAndQuery};
use schemars::JsonSchema;
use serde::Deserialize;

use super::address::Host;
use super::values::{Interval, written_as_text, yes};

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Health {
    /// Probe the backends. Default: true.
    pub active: bool,
    /// Probe by GET on this path. Default: by TCP connect.
    pub path: Option<ProbePath>,
    /// The probe's Host field. Default: the backend's address.
    pub host: Option<ProbeHost>,
    /// The probe's port. Default: the backend's.
    pub port: Option<NonZeroU16>,
    /// Whether the probe uses TLS: true, false, or a map. Default: as the pool's traffic.
    pub tls: Option<ProbeTls>,
    /// http1, http2, or grpc for gRPC's health service. Default: as backend_protocol.
    pub protocol: Option<ProbeProtocol>,
    /// The service that a grpc probe asks about. Default: the whole server.
    pub service: Option<String>,
    /// The statuses and ranges that pass, such as [200, 401]. Default: [200-399].
    pub statuses: Option<Vec<StatusRange>>,
    /// Between probes. Default: 2s.
    pub interval: Interval,
    /// For one probe. Default: 1s.
    pub timeout: Interval,
    /// Failures in a row that mark a backend down. Default: 3.
    pub fall: NonZeroU16,
    /// Good probes in a row that bring it back. Default: 2.
    pub rise: NonZeroU16,
}

impl Default for Health {
    fn default() -> Self {
        Self {
            active: true,
            path: None,
            host: None,
            port: None,
            tls: None,
            protocol: None,
            service: None,
            statuses: None,
            interval: Interval::secs(2),
            timeout: Interval::secs(1),
            fall: NonZeroU16::MIN.saturating_add(2),
            rise: NonZeroU16::MIN.saturating_add(1),
        }
    }
}

impl Health {
    /// Whether a probe needs an answer from the app, and not only a connection.
    pub(crate) fn sends_request(&self) -> bool {
        self.path.is_some() || self.protocol == Some(ProbeProtocol::Grpc)
    }

    pub(crate) fn accepts(&self, status: StatusCode) -> bool {
        let listed = self.statuses.as_deref().unwrap_or(&[StatusRange(200..=399)]);
        listed.iter().any(|range| range.0.contains(&status.as_u16()))
    }
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct ProbeTls {
    /// What the short form sets. Default: true.
    #[serde(default = "yes")]
    pub enabled: bool,
    /// A PEM file of the authorities to trust. Default: as backend_tls.
    pub ca: Option<PathBuf>,
    /// The name to send and verify. Default: as backend_tls.
    pub server_name: Option<Host>,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum ProbeProtocol {
    Http1,
    Http2,
    Grpc,
}

#[derive(Debug)]
pub(crate) struct StatusRange(RangeInclusive<u16>);
written_as_text!(StatusRange: "string" | "integer");

impl FromStr for StatusRange {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (first, last) = text.split_once('-').unwrap_or((text, text));
        let status = |text: &str| text.trim().parse().ok().filter(|it| (200..=599).contains(it));
        let range = status(first).zip(status(last)).filter(|(first, last)| first <= last);
        range.map(|(first, last)| Self(first..=last)).ok_or_else(|| {
            format!("{text:?} is not a status from 200 to 599, or a range such as 200-299")
        })
    }
}

#[derive(Debug)]
pub(crate) struct ProbePath(pub PathAndQuery);
written_as_text!(ProbePath: "string");

impl FromStr for ProbePath {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let path = text.parse().ok().filter(|_| text.starts_with('/'));
        path.map(Self).ok_or_else(|| format!("{text:?} is not a path such as /healthz"))
    }
}

#[derive(Debug)]
pub(crate) struct ProbeHost(pub Authority);
written_as_text!(ProbeHost: "string");

impl FromStr for ProbeHost {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        text.parse().map(Self).map_err(|_| format!("{text:?} is not a host with an optional port"))
    }
}
