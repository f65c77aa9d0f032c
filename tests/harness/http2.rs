//! HTTP/2 clients and backends, frame by frame.

use std::net::SocketAddr;

use bytes::Bytes;
use h2::client::{ResponseFuture, SendRequest};
use h2::server::SendResponse;
use h2::{RecvStream, SendStream};
use http::{HeaderMap, Request, Response};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;

use super::{App, Message, TIMEOUT, Wire};

pub type ServerConnection = h2::server::Connection<TcpStream, Bytes>;

pub fn block_on<T>(work: impl Future<Output = T>) -> T {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    runtime.block_on(async { tokio::time::timeout(2 * TIMEOUT, work).await.expect("it hung") })
}

#[derive(Clone)]
pub struct Client(SendRequest<Bytes>);

impl Client {
    pub async fn to(address: SocketAddr) -> Self {
        let tcp = TcpStream::connect(address).await.unwrap();
        tcp.set_nodelay(true).unwrap();
        Self::over(tcp).await
    }

    pub async fn over(io: impl AsyncRead + AsyncWrite + Unpin + Send + 'static) -> Self {
        Self::start(io, 65_535).await
    }

    /// `window` is each stream's.
    pub async fn with_window(address: SocketAddr, window: u32) -> Self {
        Self::start(TcpStream::connect(address).await.unwrap(), window).await
    }

    async fn start(io: impl AsyncRead + AsyncWrite + Unpin + Send + 'static, window: u32) -> Self {
        let mut builder = h2::client::Builder::new();
        let handshake = builder
            .initial_window_size(window)
            .initial_connection_window_size(64 << 20)
            .handshake(io);
        let (sender, connection) = handshake.await.unwrap();
        tokio::spawn(connection);
        Self(sender)
    }

    pub async fn try_open(
        &self,
        method: &str,
        path: &str,
        fields: &[(&str, &str)],
    ) -> Result<(ResponseFuture, SendStream<Bytes>), h2::Error> {
        let request = Request::builder().method(method).uri(format!("http://site.test{path}"));
        let request =
            fields.iter().fold(request, |request, &(name, value)| request.header(name, value));
        self.0.clone().ready().await?.send_request(request.body(()).unwrap(), method == "GET")
    }

    pub async fn open(
        &self,
        method: &str,
        path: &str,
        fields: &[(&str, &str)],
    ) -> (ResponseFuture, SendStream<Bytes>) {
        self.try_open(method, path, fields).await.unwrap()
    }

    pub async fn get(&self, path: &str, fields: &[(&str, &str)]) -> Message {
        whole(self.open("GET", path, fields).await.0).await.unwrap()
    }

    pub async fn call(&self, path: &str, user: &str) -> (ResponseFuture, SendStream<Bytes>) {
        self.open(
            "POST",
            path,
            &[("x-user", user), ("content-type", "application/grpc"), ("te", "trailers")],
        )
        .await
    }
}

fn pairs(map: &HeaderMap, prefix: &str) -> Vec<(String, String)> {
    map.iter()
        .map(|(name, value)| (format!("{prefix}{name}"), value.to_str().unwrap().into()))
        .collect()
}

/// A response to its end. A trailer's name gets `trailer:` before it.
pub async fn whole(response: ResponseFuture) -> Result<Message, h2::Error> {
    let (head, mut stream) = response.await?.into_parts();
    let line = format!("HTTP/2.0 {}", head.status);
    let mut message = Message { line, fields: pairs(&head.headers, ""), body: Vec::new() };
    while let Some(piece) = next_piece(&mut stream).await {
        message.body.extend(piece?);
    }
    message.fields.extend(stream.trailers().await?.iter().flat_map(|map| pairs(map, "trailer:")));
    Ok(message)
}

pub async fn next_piece(stream: &mut RecvStream) -> Option<Result<Bytes, h2::Error>> {
    let piece = stream.data().await?;
    Some(piece.inspect(|piece| _ = stream.flow_control().release_capacity(piece.len())))
}

/// A backend that runs `script` on each connection.
pub fn backend<F: Future>(
    name: &str,
    script: impl Fn(ServerConnection) -> F + Send + Sync + 'static,
) -> App {
    App::new(name, move |tcp, _| {
        tcp.set_nonblocking(true).unwrap();
        tcp.set_nodelay(true).unwrap();
        block_on(async {
            if let Ok(connection) = h2::server::handshake(TcpStream::from_std(tcp).unwrap()).await {
                script(connection).await;
            }
        });
    })
}

/// Echoes each piece as it comes, and ends with unannounced trailers, as gRPC does.
pub async fn echo(
    name: &str,
    request: Request<RecvStream>,
    mut reply: SendResponse<Bytes>,
) -> Result<(), h2::Error> {
    let mut head =
        Response::builder().header("x-app", name).header("content-type", "application/grpc");
    if request.uri().path() == "/missing" {
        return reply
            .send_response(head.header("grpc-status", "5").body(()).unwrap(), true)
            .map(drop);
    }
    head = head.header("x-authority", request.uri().authority().unwrap().as_str());
    head = request.headers().get("te").into_iter().fold(head, |head, te| head.header("x-te", te));
    let (mut from, mut to) =
        (request.into_body(), reply.send_response(head.body(()).unwrap(), false)?);
    while let Some(piece) = next_piece(&mut from).await {
        to.send_data(piece?, false)?;
    }
    to.send_trailers(HeaderMap::from_iter([("grpc-status".parse().unwrap(), 0.into())]))
}

pub fn echoing(name: &'static str) -> App {
    backend(name, move |mut connection| async move {
        while let Some(Ok((request, reply))) = connection.accept().await {
            tokio::spawn(echo(name, request, reply));
        }
    })
}

/// Sends no head until it has the whole request.
pub fn answering_at_the_end(name: &str) -> App {
    backend(name, |mut connection| async move {
        while let Some(Ok((request, mut reply))) = connection.accept().await {
            tokio::spawn(async move {
                let mut body = request.into_body();
                while next_piece(&mut body).await.is_some() {}
                reply.send_response(Response::new(()), true)
            });
        }
    })
}

pub fn frame(kind: u8, flags: u8, stream: u8, payload: &[u8]) -> Vec<u8> {
    [&[0, 0, payload.len() as u8, kind, flags, 0, 0, 0, stream], payload].concat()
}

/// Its kind and its payload.
pub fn next_frame(wire: &mut Wire) -> Option<(u8, Vec<u8>)> {
    let head = wire.bytes(9)?;
    Some((head[3], wire.bytes(usize::from(head[1]) << 8 | usize::from(head[2]))?))
}
