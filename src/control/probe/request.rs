//! One probe: a connection, a GET, or a call of gRPC's health service.

use std::future::poll_fn;

use bytes::{Bytes, BytesMut};
use h2::RecvStream;
use http::header::USER_AGENT;
use http::{Request, Response, StatusCode, request};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::task::JoinSet;

use super::grpc;
use crate::balance::Backend;
use crate::clock::Time;
use crate::config::{self, BackendProtocol, ProbeProtocol};
use crate::proxy::Failure;
use crate::proxy::net::Stream;
use crate::proxy::upstream::{DialOptions, dial, http1, proxy_header};

const AGENT: &str = concat!("stickler/", env!("CARGO_PKG_VERSION"));

#[derive(Debug, thiserror::Error)]
pub(super) enum ProbeError {
    #[error(transparent)]
    Failure(#[from] Failure),
    #[error("the backend answered {0}")]
    Status(StatusCode),
    #[error(transparent)]
    Grpc(#[from] grpc::Unhealthy),
}

pub(super) async fn send(backend: &Backend, settings: &config::Pool) -> Result<(), ProbeError> {
    let (health, protocol) = (&settings.health, settings.probe_protocol());
    let deadline = (Time::now() + *health.timeout).instant();
    let preamble = settings.send_proxy_protocol.map(|version| proxy_header(version, None));
    let options = DialOptions {
        port: health.port.map(u16::from),
        preamble: preamble.as_deref(),
        tls: backend.transport.probe_tls.as_deref(),
        protocol: match protocol {
            ProbeProtocol::Http1 => BackendProtocol::Http1,
            ProbeProtocol::Http2 | ProbeProtocol::Grpc => BackendProtocol::Http2,
        },
        timeout: *health.timeout,
    };
    let stream = dial(backend, options).await?;
    let host = health.host.as_ref().map_or(backend.address.default_host(), |host| host.0.as_str());
    let ask = async {
        // Dropping this ends the task that drives an HTTP/2 connection.
        let driver = &mut JoinSet::new();
        let status = match (protocol, health.path.as_ref().map(|path| path.0.as_str())) {
            (ProbeProtocol::Grpc, _) => {
                let (head, body) = grpc::request(health.service.as_deref().unwrap_or_default());
                let response = over_http2(stream, (host, grpc::PATH), (head, body), driver).await?;
                return Ok(grpc::read_verdict(response).await?);
            }
            (_, None) => return Ok(()),
            (ProbeProtocol::Http1, Some(path)) => over_http1(stream, host, path).await?,
            (ProbeProtocol::Http2, Some(path)) => {
                let get = (Request::builder(), Bytes::new());
                over_http2(stream, (host, path), get, driver).await?.status()
            }
        };
        if health.accepts(status) { Ok(()) } else { Err(ProbeError::Status(status)) }
    };
    tokio::time::timeout_at(deadline, ask).await.map_err(|_| Failure::ResponseTimeout)?
}

/// The response is read as traffic's are, so that a backend which can serve also passes.
async fn over_http1(mut stream: Stream, host: &str, path: &str) -> Result<StatusCode, Failure> {
    let request = format!(
        "GET {path} HTTP/1.1\r\nUser-Agent: {AGENT}\r\nHost: {host}\r\nConnection: close\r\n\r\n"
    );
    stream.write_all(request.as_bytes()).await.map_err(|_| Failure::Closed)?;
    stream.flush().await.map_err(|_| Failure::Closed)?;
    let mut input = BytesMut::with_capacity(4 << 10);
    loop {
        if let Ok(0) | Err(_) = stream.read_buf(&mut input).await {
            return Err(Failure::Closed);
        }
        if let Some(head) = http1::response::parse(&mut input, false)? {
            return Ok(head.parts.status);
        }
    }
}

async fn over_http2(
    stream: Stream,
    (host, path): (&str, &str),
    (head, body): (request::Builder, Bytes),
    driver: &mut JoinSet<bool>,
) -> Result<Response<RecvStream>, Failure> {
    let scheme = if stream.is_tls() { "https" } else { "http" };
    let head = head.uri(format!("{scheme}://{host}{path}")).header(USER_AGENT, AGENT).body(());
    let head = head.map_err(|_| Failure::Malformed("health.host is invalid"))?;
    let exchange = async {
        let (mut sender, connection) = h2::client::handshake(stream).await?;
        driver.spawn_local(async { connection.await.is_ok() });
        poll_fn(|cx| sender.poll_ready(cx)).await?;
        let (response, mut upload) = sender.send_request(head, body.is_empty())?;
        if !body.is_empty() {
            upload.send_data(body, true)?;
        }
        response.await
    };
    exchange.await.map_err(|error| match error.is_library() {
        true => Failure::NotHttp2,
        false => Failure::Closed,
    })
}
