//! RFC 6455's spelling of the WebSocket handshake's fields, which embedded clients compare byte
//! for byte. hyper would write `Sec-Websocket-Accept`.

use std::pin::pin;
use std::sync::LazyLock;
use std::task::{Context, Poll, Waker};

use bytes::Bytes;
use http::response::Parts;
use http::{Extensions, Request, StatusCode};
use http_body_util::Empty;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::task::coop::unconstrained;

/// One line spells one field of a response. Only the last two names may be repeated.
const SAMPLE: &str = "HTTP/1.1 204 No Content\r\n\
    Sec-WebSocket-Accept:\r\nSec-WebSocket-Protocol:\r\n\
    Sec-WebSocket-Extensions:\r\nSec-WebSocket-Extensions:\r\nSec-WebSocket-Extensions:\r\n\
    Sec-WebSocket-Version:\r\nSec-WebSocket-Version:\r\nSec-WebSocket-Version:\r\n\r\n";
/// The exchange is in memory, and takes a few polls.
const MAX_POLLS: usize = 100;

static SPELLINGS: LazyLock<Extensions> = LazyLock::new(|| parse_sample().unwrap_or_default());

/// A refusal of the handshake lists the versions that the server has.
#[inline]
pub(super) fn keep_for_websocket(head: &mut Parts) {
    use StatusCode as Status;
    if matches!(
        head.status,
        Status::SWITCHING_PROTOCOLS | Status::BAD_REQUEST | Status::UPGRADE_REQUIRED
    ) {
        head.extensions.extend(SPELLINGS.clone());
    }
}

/// hyper writes names as they are spelt in an extension whose type is private, and which only its
/// parser makes. So have it parse one response that has them all.
fn parse_sample() -> Option<Extensions> {
    let (near, mut far) = tokio::io::duplex(1024);
    let mut exchange = pin!(unconstrained(async {
        let mut builder = hyper::client::conn::http1::Builder::new();
        let (mut sender, driver) =
            builder.preserve_header_case(true).handshake(TokioIo::new(near)).await.ok()?;
        let ask = async move { sender.send_request(Request::new(Empty::<Bytes>::new())).await };
        let answer = async {
            far.read_u8().await?;
            far.write_all(SAMPLE.as_bytes()).await
        };
        Some(tokio::join!(ask, driver, answer).0.ok()?.into_parts().0.extensions)
    }));
    (0..MAX_POLLS).find_map(|_| {
        match exchange.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(extensions) => Some(extensions),
            Poll::Pending => None,
        }
    })?
}
