//! Opens a connection to a backend: the socket, then any PROXY header, then any TLS.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr};
use std::path::Path;
use std::time::Duration;

use proxy_header::{ProxiedAddress, ProxyHeader};
use socket2::SockAddr;
use tokio::io::AsyncWriteExt;
use tokio::time::{Instant, timeout, timeout_at};
use tokio_rustls::TlsConnector;

use crate::balance::{Backend, Transport};
use crate::clock::Time;
use crate::config::{BackendProtocol, ProxyVersion};
use crate::proxy::failure::Failure;
use crate::proxy::net::descriptors::is_shortage;
use crate::proxy::net::{Stream, Tcp};
use crate::tls::Connector;

/// How soon a Unix socket whose backlog is full is tried again. TCP does its own retrying.
const BACKLOG_PAUSE: Duration = Duration::from_millis(5);

/// How to reach a backend. Traffic and probes can differ in all of it.
#[derive(Clone, Copy)]
pub(crate) struct DialOptions<'a> {
    /// In place of the backend's own.
    pub port: Option<u16>,
    /// Written before anything else.
    pub preamble: Option<&'a [u8]>,
    pub tls: Option<&'a Connector>,
    pub protocol: BackendProtocol,
    pub timeout: Duration,
}

impl<'a> DialOptions<'a> {
    pub(crate) fn for_traffic(backend: &'a Backend, timeout: Duration) -> Self {
        let Transport { protocol, tls, .. } = &backend.transport;
        Self { port: None, preamble: None, tls: tls.as_deref(), protocol: *protocol, timeout }
    }
}

pub(crate) async fn dial(backend: &Backend, options: DialOptions<'_>) -> Result<Stream, Failure> {
    let deadline = Instant::now() + options.timeout;
    let mut stream = Stream::plain(match backend.address.unix_path() {
        Some(path) => connect_unix(path, deadline).await?,
        None => connect(&backend.sockets, options.port, deadline).await?,
    });
    if let Some(preamble) = options.preamble {
        stream.write_all(preamble).await.map_err(|_| Failure::Refused)?;
    }
    let Some(tls) = options.tls else { return Ok(stream) };
    let host = backend.address.tcp().map(|address| &address.host);
    let name = tls.server_name(host).ok_or(Failure::TlsCertificate)?;
    let handshake =
        Box::pin(TlsConnector::from(tls.config(options.protocol)).connect(name, stream));
    match timeout_at(deadline, handshake).await.map_err(|_| Failure::ConnectTimeout)? {
        Ok(stream) => Ok(Stream::tls(stream)),
        Err(error) => {
            if backend.state.log_throttle.allows(Time::now()) {
                tracing::warn!(pool = backend.pool.name, backend = backend.name(), cause = %error, "TLS to the backend failed");
            }
            Err(match error.get_ref().and_then(|cause| cause.downcast_ref()) {
                Some(rustls::Error::InvalidCertificate(_)) => Failure::TlsCertificate,
                _ => Failure::TlsProtocol,
            })
        }
    }
}

/// Tries a host's addresses in turn, each with an equal part of the time that is left.
async fn connect(
    addresses: &[SocketAddr],
    port: Option<u16>,
    deadline: Instant,
) -> Result<Tcp, Failure> {
    let mut failure = None;
    for (tried, address) in addresses.iter().enumerate() {
        let address = SocketAddr::new(address.ip(), port.unwrap_or(address.port()));
        let share =
            deadline.saturating_duration_since(Instant::now()) / (addresses.len() - tried) as u32;
        let this = match timeout(share, Tcp::connect(&address.into())).await {
            Ok(Ok(tcp)) => {
                tracing::trace!(%address, "connected");
                return Ok(tcp);
            }
            Ok(Err(error)) => classify(&error, address),
            Err(_) => Failure::ConnectTimeout,
        };
        failure = failure.or(Some(this));
    }
    Err(failure.unwrap_or(Failure::Unresolved))
}

async fn connect_unix(path: &Path, deadline: Instant) -> Result<Tcp, Failure> {
    let address = SockAddr::unix(path).map_err(|_| Failure::Unroutable)?;
    while Instant::now() < deadline {
        let error = match Tcp::connect(&address).await {
            Ok(socket) => return Ok(socket),
            Err(error) => error,
        };
        match error.kind() {
            ErrorKind::WouldBlock => tokio::time::sleep(BACKLOG_PAUSE).await,
            ErrorKind::NotFound => return Err(Failure::NoSocket),
            ErrorKind::PermissionDenied => return Err(Failure::SocketForbidden),
            _ if is_shortage(&error) => return Err(Failure::OutOfResources),
            _ => return Err(Failure::Refused),
        }
    }
    Err(Failure::ConnectTimeout)
}

fn classify(error: &io::Error, address: SocketAddr) -> Failure {
    match error.kind() {
        ErrorKind::ConnectionRefused | ErrorKind::ConnectionReset => Failure::Refused,
        ErrorKind::TimedOut => Failure::ConnectTimeout,
        // For IPv6 this nearly always means that the machine has no such address of its own.
        ErrorKind::AddrNotAvailable if address.is_ipv6() => Failure::Unroutable,
        _ if is_shortage(error) => Failure::OutOfResources,
        _ => Failure::Unroutable,
    }
}

/// A PROXY header for a source and destination, or for a connection of Stickler's own.
pub(crate) fn proxy_header(
    version: ProxyVersion,
    addresses: Option<(SocketAddr, SocketAddr)>,
) -> Vec<u8> {
    let header = addresses.map_or_else(ProxyHeader::with_local, |(source, destination)| {
        // The header has one address family for both ends.
        let widen = |address: SocketAddr| match address.ip() {
            IpAddr::V4(ip) if source.is_ipv6() || destination.is_ipv6() => {
                (ip.to_ipv6_mapped(), address.port()).into()
            }
            _ => address,
        };
        ProxyHeader::with_address(ProxiedAddress::stream(widen(source), widen(destination)))
    });
    let mut bytes = Vec::new();
    // Encoding fails only for mixed families or TLVs.
    let _ = match version {
        ProxyVersion::V1 => header.encode_v1(&mut bytes),
        ProxyVersion::V2 => header.encode_v2(&mut bytes),
    };
    bytes
}
