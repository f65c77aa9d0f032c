//! Holds what hyper makes of a client's bytes through the escaper against what it makes of them
//! alone. The escaper may let more requests through, but must change none that hyper takes.

use std::cell::RefCell;
use std::convert::Infallible;
use std::io;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, Waker};

use bytes::Bytes;
use http::{HeaderMap, Method, Request, Response, Uri};
use http_body_util::{BodyExt, Empty};
use hyper::body::Incoming;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf, join, sink};
use tokio::task::coop::unconstrained;

use super::{Framing, TargetEscaper};

#[derive(Debug, PartialEq)]
struct Reading {
    method: Method,
    target: Uri,
    fields: HeaderMap,
    /// With its trailers. `None` if it is malformed or cut short.
    body: Option<(Bytes, Option<HeaderMap>)>,
}

/// Gives the bytes `step` at a time.
struct Pieces<'a> {
    bytes: &'a [u8],
    step: usize,
}

impl AsyncRead for Pieces<'_> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let count = self.step.min(self.bytes.len()).min(buffer.remaining());
        buffer.put_slice(self.bytes.split_off(..count).unwrap_or_default());
        Poll::Ready(Ok(()))
    }
}

fn read_all(stream: impl AsyncRead + AsyncWrite + Unpin, framing: &Framing) -> Vec<Reading> {
    let readings = &RefCell::new(Vec::new());
    let service = service_fn(|request: Request<Incoming>| {
        framing.follow(&request);
        let (head, body) = request.into_parts();
        let (method, target, fields) = (head.method, head.uri, head.headers);
        readings.borrow_mut().push(Reading { method, target, fields, body: None });
        async move {
            let body =
                body.collect().await.ok().map(|all| (all.trailers().cloned(), all.to_bytes()));
            if let Some(reading) = readings.borrow_mut().last_mut() {
                reading.body = body.map(|(trailers, bytes)| (bytes, trailers));
            }
            Ok::<_, Infallible>(Response::new(Empty::<Bytes>::new()))
        }
    });
    let mut builder = hyper::server::conn::http1::Builder::new();
    let connection = builder.half_close(true).serve_connection(TokioIo::new(stream), service);
    let mut connection = pin!(unconstrained(connection));
    while connection.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending() {}
    readings.take()
}

fn escaped(bytes: &[u8], step: usize) -> Vec<Reading> {
    let framing = &Framing::default();
    read_all(TargetEscaper::new(join(Pieces { bytes, step }, sink()), framing), framing)
}

/// Panics on a disagreement. Gives the targets of the requests that were let through.
pub(crate) fn check(bytes: &[u8]) -> Vec<String> {
    let alone = read_all(join(Pieces { bytes, step: usize::MAX }, sink()), &Framing::default());
    let whole = escaped(bytes, usize::MAX);
    assert_eq!(whole.get(..alone.len()), Some(&alone[..]), "a request was changed or lost");
    assert_eq!(escaped(bytes, 1 + bytes.len() / 512), whole, "it depends on how the bytes arrive");
    if let Some(first_gained) = whole.get(alone.len()) {
        assert!(first_gained.target.to_string().contains('%') || bytes.contains(&b'#'));
    }
    whole.iter().map(|reading| reading.target.to_string()).collect()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    const RAW: &str = "GET /<a>?q={\"b\":\"<c>\"} HTTP/1.1\r\nHost: t\r\n\r\n";
    const ESCAPED: &str = "/%3Ca%3E?q={%22b%22:%22%3Cc%3E%22}";

    /// Each is followed by another request, and most have a body that looks like one.
    fn sound() -> Vec<String> {
        let chunked = "POST / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n";
        vec![
            "GET /\"é?`é HTTP/1.1\nA: \"<\n\n\r\n\n".into(),
            format!("PUT / HTTP/1.1\r\nContent-Length: {}\r\n\r\n{RAW}\r\n", RAW.len()),
            format!("{chunked}{:x};a=\"<\"\r\n{RAW}\r\n0\r\n\r\n", RAW.len()),
            format!("{chunked}1\r\n\n\r\n00\r\nT: /< a\r\n\r\n"),
        ]
    }

    #[test]
    fn a_target_is_escaped_after_any_kind_of_body_and_no_body_is() {
        for first in sound() {
            let targets = check(format!("{first}{RAW}{RAW}").as_bytes());
            assert_eq!(targets[1..], [ESCAPED; 2], "{first:?}");
        }
    }

    #[test]
    fn only_what_hyper_refuses_is_escaped() {
        let targets = check(b"GET /\"`\xe9?\"`\xc3\xa9 HTTP/1.1\r\n\r\n");
        assert_eq!(targets, ["/\"%60%E9?%22`é"]);
    }

    #[test]
    fn nothing_is_changed_after_an_offer_to_upgrade() {
        let bytes = format!("GET / HTTP/1.1\r\nUpgrade: x\r\n\r\n{RAW}");
        assert_eq!(check(bytes.as_bytes()), ["/"]);
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 10_000, rng_seed: RngSeed::Fixed(7), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn damaged_requests_are_read_as_hyper_alone_reads_them(
            requests in prop::collection::vec(prop::sample::select(sound()), 1..4),
            edits in prop::collection::vec((any::<prop::sample::Index>(), 0..2usize, prop::option::of(prop::sample::select(&b"\r\n\t ;:\"<?01aF\0\xff"[..]))), 1..4),
        ) {
            let mut bytes = (requests.concat() + RAW).into_bytes();
            for (at, removed, inserted) in edits {
                let at = at.index(bytes.len());
                bytes.splice(at..at + removed, inserted);
            }
            check(&bytes);
        }
    }
}
