//! What comes before a client's traffic: the PROXY header, then TLS or a look at the ClientHello.
//! All of it must be over within `timeouts.request_head`.

use std::fmt::Display;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use proxy_header::{ParseConfig, ProxyHeader};
use tokio::io::AsyncWriteExt;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;

use super::hello;
use crate::config::{self, KeySource, Protocol};
use crate::proxy::context::{Client, ClientStream};
use crate::proxy::net::{Stream, socket};
use crate::proxy::routing::{ClientError, Listener, Snapshot};
use crate::tls::{Acceptor, subject_of};

const PROXY_SIGNATURES: [&[u8]; 2] = [b"PROXY ", b"\r\n\r\n\0\r\nQUIT\n"];
const NOT_HTTPS: &[u8] = b"HTTP/1.1 400 Bad Request\r\nConnection: close\r\nContent-Length: 24\r\n\r\nthis port expects HTTPS\n";

const ALERT_LINGER: Duration = Duration::from_millis(250);

enum Refusal {
    /// It closed without a byte, as load balancers' probes do.
    Silent,
    Error(ClientError, String),
}

fn refusal(error: ClientError, details: impl Display) -> Refusal {
    Refusal::Error(error, details.to_string())
}

pub(super) struct Handshake {
    tls: Option<Arc<Acceptor>>,
    peeks: bool,
}

impl Handshake {
    /// `None` if this listener's traffic starts at once.
    pub(super) fn of(listener: &Listener, snapshot: &Snapshot) -> Option<Self> {
        let tls = listener.tls.clone();
        let peeks = tls.is_none() && needs_server_name(listener, snapshot);
        (listener.settings.proxy_protocol || tls.is_some() || peeks).then_some(Self { tls, peeks })
    }

    pub(super) async fn perform(self, opened: Box<ClientStream>) -> Option<Box<ClientStream>> {
        let ClientStream { stream, mut client, settings } = *opened;
        let steps = self.run_steps(stream, &mut client, &settings);
        match timeout(*settings.timeouts.request_head, steps).await {
            Ok(Ok(stream)) => return Some(Box::new(ClientStream { stream, client, settings })),
            Ok(Err(Refusal::Silent)) => {}
            Ok(Err(Refusal::Error(error, details))) => client.report_error(error, details),
            Err(_) => client.report_error(
                ClientError::Timeout,
                "the handshake outlasted timeouts.request_head",
            ),
        }
        client.id.log_close("the handshake was not completed");
        None
    }

    async fn run_steps(
        self,
        mut stream: Stream,
        client: &mut Client,
        settings: &config::Listener,
    ) -> Result<Stream, Refusal> {
        if settings.proxy_protocol {
            read_proxy_header(&mut stream, client, settings).await?;
        }
        if let Some(tls) = self.tls {
            return accept_tls(stream, client, settings, &tls).await;
        }
        if self.peeks {
            client.server_name = peek_server_name(&mut stream).await?;
        }
        Ok(stream)
    }
}

/// Whether a TCP listener must read the ClientHello to route. If not, it reads nothing before it
/// connects, so that a server can speak first.
fn needs_server_name(listener: &Listener, snapshot: &Snapshot) -> bool {
    let mut pools = listener.route_pools.iter().chain([&listener.default_pool]).flatten();
    // `client_ip` always yields, so an `sni` after it is never reached.
    let keyed_by_name =
        |&pool: &usize| snapshot.pools[pool].settings.key.first() == Some(&KeySource::Sni);
    listener.settings.protocol == Protocol::Tcp
        && (listener.settings.routes.iter().any(|route| route.host.is_some())
            || pools.any(keyed_by_name))
}

async fn first_byte(stream: &mut Stream) -> Result<u8, Refusal> {
    if stream.unread().is_empty() {
        stream.peek().await.map_err(|_| Refusal::Silent)?;
    }
    stream.unread().first().copied().ok_or(Refusal::Silent)
}

async fn read_proxy_header(
    stream: &mut Stream,
    client: &mut Client,
    settings: &config::Listener,
) -> Result<(), Refusal> {
    if !settings.trusted_proxies.is_empty() && !settings.trusts(client.address.ip()) {
        return Err(refusal(ClientError::UntrustedProxy, "the peer is not in trusted_proxies"));
    }
    first_byte(stream).await?;
    loop {
        let bytes = stream.unread();
        if !PROXY_SIGNATURES
            .iter()
            .any(|signature| signature.iter().zip(bytes).all(|(a, b)| a == b))
        {
            return Err(refusal(
                ClientError::ProxyHeader,
                "the connection starts with no PROXY header",
            ));
        }
        match parse_proxy_header(bytes) {
            Ok((header, length)) => {
                // LOCAL and UNKNOWN carry no address, and the socket's own stands.
                if let Some(proxied) = header.proxied_address() {
                    client.address = socket::canonical(proxied.source);
                    client.destination = Some(socket::canonical(proxied.destination).into());
                }
                stream.skip(length);
                return Ok(());
            }
            Err(proxy_header::Error::BufferTooShort) if stream.peek().await.is_ok() => {}
            Err(_) => {
                return Err(refusal(
                    ClientError::ProxyHeader,
                    "the PROXY header is malformed or cut short",
                ));
            }
        }
    }
}

/// The library reads the addresses of a version 2 header even where the protocol says to ignore them.
fn parse_proxy_header(bytes: &[u8]) -> Result<(ProxyHeader<'static>, usize), proxy_header::Error> {
    const LOCAL: u8 = 0x20;
    const PROXY: u8 = 0x21;
    if let Some(&[command, family, high, low, ref rest @ ..]) =
        bytes.strip_prefix(PROXY_SIGNATURES[1])
        && let (LOCAL, _) | (PROXY, 0x00..=0x02 | 0x10 | 0x20 | 0x30) = (command, family)
    {
        let after = rest.get(u16::from_be_bytes([high, low]).into()..);
        let after = after.ok_or(proxy_header::Error::BufferTooShort)?;
        return Ok((ProxyHeader::with_local(), bytes.len() - after.len()));
    }
    let config = ParseConfig { include_tlvs: false, ..ParseConfig::default() };
    ProxyHeader::parse(bytes, config).map(|(header, length)| (header.into_owned(), length))
}

async fn accept_tls(
    mut stream: Stream,
    client: &mut Client,
    settings: &config::Listener,
    tls: &Acceptor,
) -> Result<Stream, Refusal> {
    let first = first_byte(&mut stream).await?;
    if first != hello::HANDSHAKE_RECORD {
        if settings.protocol == Protocol::Http && first.is_ascii_uppercase() {
            let _ = stream.write_all(NOT_HTTPS).await;
        }
        return Err(refusal(ClientError::TlsHandshake, "the client does not speak TLS"));
    }
    let accepted = match TlsAcceptor::from(tls.config()).accept(stream).into_fallible().await {
        Ok(accepted) => accepted,
        Err((error, mut stream)) => {
            // A TLS 1.3 client is already sending, and a reset could discard the alert unread.
            let _ = timeout(ALERT_LINGER, stream.shutdown()).await;
            let _ =
                timeout(ALERT_LINGER, tokio::io::copy(&mut stream, &mut tokio::io::sink())).await;
            return Err(refusal(ClientError::TlsHandshake, error));
        }
    };
    let (socket, session) = accepted.get_ref();
    // Nothing answers a client's last handshake message, and one that lacks TCP_NODELAY holds its
    // request until that has been acknowledged.
    if session.wants_read() {
        socket.acknowledge_now();
    }
    client.server_name = session.server_name().map(hello::normal_name);
    if let Some([leaf, ..]) = session.peer_certificates() {
        let unreadable =
            || refusal(ClientError::TlsHandshake, "the client's subject is unreadable");
        client.subject = Some(Box::new(subject_of(leaf).ok_or_else(unreadable)?));
    }
    client.over_tls = true;
    Ok(Stream::tls(accepted))
}

/// Reads the name and leaves every byte in the stream for the backend.
/// What is not TLS at all simply has no name.
async fn peek_server_name(stream: &mut Stream) -> Result<hello::ServerName, Refusal> {
    if first_byte(stream).await? != hello::HANDSHAKE_RECORD {
        return Ok(None);
    }
    let (mut reader, mut fed) = (hello::Reader::default(), 0);
    let broken = |error: io::Error| refusal(ClientError::ClientHello, error);
    loop {
        if let Some(name) = reader.feed(&stream.unread()[fed..]).map_err(broken)? {
            return Ok(name);
        }
        fed = stream.unread().len();
        stream.peek().await.map_err(broken)?;
    }
}
