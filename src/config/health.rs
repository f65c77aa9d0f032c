//! When a pool's backends count as down.

use std::num::NonZeroU16;
use std::str::FromStr;

use http::uri::{Authority, PathAndQuery};
use schemars::JsonSchema;
use serde::Deserialize;

use super::values::{Interval, written_as_text};

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Health {
    /// Probe the backends. Default: true.
    pub active: bool,
    /// Probe by GET on this path, where 2xx and 3xx pass. Default: by TCP connect.
    pub path: Option<ProbePath>,
    /// The probe's Host field. Default: the backend's address.
    pub host: Option<ProbeHost>,
    /// The probe's port. Default: the backend's.
    pub port: Option<NonZeroU16>,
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
            interval: Interval::secs(2),
            timeout: Interval::secs(1),
            fall: NonZeroU16::MIN.saturating_add(2),
            rise: NonZeroU16::MIN.saturating_add(1),
        }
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
