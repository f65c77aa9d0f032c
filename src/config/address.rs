//! Addresses as they are written in the file.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::str::FromStr;

use ipnet::IpNet;

use super::values::written_as_text;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Host {
    Ip(IpAddr),
    /// In lower case.
    Name(String),
}

impl FromStr for Host {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let bracketed = text.strip_prefix('[').and_then(|text| text.strip_suffix(']'));
        if let Ok(address) = bracketed.unwrap_or(text).parse() {
            return Ok(Self::Ip(address));
        }
        let is_label = |label: &str| {
            (1..=63).contains(&label.len())
                && label.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'-' || b == b'_')
        };
        let name = text.strip_suffix('.').unwrap_or(text);
        // All digits is a mistyped address, not a name.
        let numeric = name.bytes().all(|b| b.is_ascii_digit() || b == b'.');
        if numeric || name.len() > 253 || !name.split('.').all(is_label) {
            return Err(format!("{text:?} is neither an IP address nor a host name"));
        }
        Ok(Self::Name(text.to_ascii_lowercase()))
    }
}
written_as_text!(Host: "string");

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ip(IpAddr::V6(address)) => write!(f, "[{address}]"),
            Self::Ip(address) => address.fmt(f),
            Self::Name(name) => name.fmt(f),
        }
    }
}

fn host_and_port(text: &str) -> Result<(Host, u16), String> {
    let no_port = || format!("the address {text:?} has no port; write it like \"{text}:8080\"");
    if let Ok(port) = text.trim_start_matches(':').parse::<u16>()
        && !text.starts_with("::")
    {
        return Err(format!(
            "the address {text:?} has no host; write it like \"127.0.0.1:{port}\""
        ));
    }
    if text.parse::<Ipv6Addr>().is_ok() {
        return Err(format!("the address {text:?} has no port; write IPv6 like \"[::1]:8080\""));
    }
    let (host, port) =
        text.rsplit_once(':').filter(|_| !text.ends_with(']')).ok_or_else(no_port)?;
    if host.contains(':') && !host.starts_with('[') {
        return Err(format!("{text:?} is not host:port; write IPv6 like \"[::1]:8080\""));
    }
    Ok((host.parse()?, parse_port(port)?))
}

fn parse_port(text: &str) -> Result<u16, String> {
    text.parse().map_err(|_| format!("the port {text:?} is not a number up to 65535"))
}

/// A backend's `host:port`.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct HostPort {
    pub host: Host,
    pub port: u16,
    written: String,
}
written_as_text!(HostPort: "string");

impl HostPort {
    pub(crate) fn new(host: Host, port: u16) -> Self {
        Self { written: format!("{host}:{port}"), host, port }
    }
}

fn without_scheme(text: &str) -> &str {
    match text.split_once("://") {
        Some((_, rest)) => rest.strip_suffix('/').unwrap_or(rest),
        None => text,
    }
}

impl FromStr for HostPort {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.contains('@') {
            return Err("an address cannot hold a user name or password".into());
        }
        if text.split_once("://").is_some_and(|(scheme, _)| !scheme.eq_ignore_ascii_case("http")) {
            return Err(format!(
                "write {text:?} as host:port; for TLS, set backend_tls on the pool"
            ));
        }
        if without_scheme(text).contains('/') {
            return Err(format!("{text:?} has a path; a backend is just host:port"));
        }
        match host_and_port(without_scheme(text))? {
            (_, 0) => Err(format!("{text:?} has port 0, which nothing can listen on")),
            (host, port) => Ok(Self { host, port, written: text.into() }),
        }
    }
}

/// Where a backend is reached.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum BackendAddress {
    Tcp(HostPort),
    Unix { written: String, path: PathBuf },
}
written_as_text!(BackendAddress: "string");

impl BackendAddress {
    pub(crate) fn tcp(&self) -> Option<&HostPort> {
        if let Self::Tcp(address) = self { Some(address) } else { None }
    }

    pub(crate) fn unix_path(&self) -> Option<&Path> {
        if let Self::Unix { path, .. } = self { Some(path) } else { None }
    }

    pub(crate) fn as_written(&self) -> &str {
        match self {
            Self::Tcp(address) => &address.written,
            Self::Unix { written, .. } => written,
        }
    }

    /// What tells it from other addresses: as written, less any `http://` and final slash.
    pub(crate) fn authority(&self) -> &str {
        self.tcp().map_or(self.as_written(), |address| without_scheme(&address.written))
    }

    /// The Host field of a request that has no other.
    pub(crate) fn default_host(&self) -> &str {
        self.tcp().map_or("localhost", |_| self.authority())
    }
}

impl FromStr for BackendAddress {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        // `unix:8080` is a host of that name.
        let is_unix = |(scheme, rest): &(&str, &str)| {
            scheme.eq_ignore_ascii_case("unix") && rest.parse::<u16>().is_err()
        };
        let Some((_, path)) = text.split_once(':').filter(is_unix) else {
            return match text.starts_with('/') {
                true => Err(format!("write a socket's path like \"unix:{text}\"")),
                false => text.parse().map(Self::Tcp),
            };
        };
        let path = path.trim_start();
        let path = path.strip_prefix("//").unwrap_or(path);
        if path.is_empty()
            || path.starts_with('@')
            || path.ends_with(':')
            || path.contains(char::is_control)
        {
            return Err(format!(
                "{text:?} is no socket's path; write it like \"unix:/run/app.sock\""
            ));
        }
        Ok(Self::Unix { written: text.into(), path: path.into() })
    }
}

/// Where to listen. No host means every interface, IPv4 and IPv6; port 0 lets the system choose.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct ListenAddress {
    pub host: Option<Host>,
    pub port: u16,
}
written_as_text!(ListenAddress: "string" | "integer");

impl ListenAddress {
    pub(super) fn loopback(port: u16) -> Self {
        Self { host: Some(Host::Ip(Ipv4Addr::LOCALHOST.into())), port }
    }

    /// Whether the two cannot both be bound.
    pub(crate) fn overlaps(&self, other: &Self) -> bool {
        let same_interface = match (&self.host, &other.host) {
            (Some(Host::Ip(a)), Some(Host::Ip(b))) => {
                a.is_ipv4() == b.is_ipv4() && (a == b || a.is_unspecified() || b.is_unspecified())
            }
            (Some(a), Some(b)) => a == b,
            _ => true,
        };
        self.port != 0 && self.port == other.port && same_interface
    }
}

impl FromStr for ListenAddress {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let port = text.strip_prefix(':').unwrap_or(text);
        if port.bytes().all(|b| b.is_ascii_digit()) {
            return Ok(Self { host: None, port: parse_port(port)? });
        }
        host_and_port(text).map(|(host, port)| Self { host: Some(host), port })
    }
}

impl fmt::Display for ListenAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.host.iter().try_for_each(|host| host.fmt(f))?;
        write!(f, ":{}", self.port)
    }
}

/// An address or a CIDR range.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Network(pub IpNet);
written_as_text!(Network: "string");

impl FromStr for Network {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let single = |_| text.parse().map(|address: IpAddr| address.to_canonical().into());
        let invalid = |_| format!("{text:?} is not an address or a range such as 10.0.0.0/8");
        text.parse().or_else(single).map(Self).map_err(invalid)
    }
}

/// A DNS server. The port defaults to 53.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Nameserver(pub SocketAddr);
written_as_text!(Nameserver: "string");

impl FromStr for Nameserver {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let bare = |_| text.parse().map(|address| SocketAddr::new(address, 53));
        let invalid = |_| format!("{text:?} is not an IP address with an optional port");
        text.parse().or_else(bare).map(Self).map_err(invalid)
    }
}
