//! Holds this module's reading of a response against hyper's reading of the same bytes. Stickler
//! may be the stricter of the two, but what it accepts must mean the same to both.

use std::pin::pin;
use std::task::{Context, Poll, Waker};

use bytes::{Bytes, BytesMut};
use http::header::{CONNECTION, CONTENT_LENGTH, TRANSFER_ENCODING};
use http::{HeaderMap, Request, StatusCode};
use http_body_util::{BodyExt, Empty};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::body::Decoded;
use super::response;
use crate::proxy::message::MAX_RESPONSE_FIELDS;

#[derive(Debug, PartialEq)]
struct Reading {
    status: StatusCode,
    fields: HeaderMap,
    body: Vec<u8>,
}

impl Reading {
    fn new(status: StatusCode, mut fields: HeaderMap, body: Vec<u8>) -> Self {
        // The two tidy the framing differently. The bodies show whether they agree on it.
        for name in [CONNECTION, CONTENT_LENGTH, TRANSFER_ENCODING] {
            fields.remove(name);
        }
        Self { status, fields, body }
    }
}

/// Reads `bytes` as they would come, `step` at a time.
fn ours(bytes: &[u8], step: usize) -> Option<Reading> {
    let (mut pieces, mut input, mut body) = (bytes.chunks(step), BytesMut::new(), Vec::new());
    let mut head = loop {
        match response::parse(&mut input, false).ok()? {
            Some(head) => break head,
            None => input.extend_from_slice(pieces.next()?),
        }
    };
    loop {
        match head.body.decode(&mut input).ok()? {
            Decoded::Frame(frame) => body.extend(frame.into_data().unwrap_or_default()),
            Decoded::End => return Some(Reading::new(head.parts.status, head.parts.headers, body)),
            Decoded::NeedMore => match pieces.next() {
                Some(piece) => input.extend_from_slice(piece),
                None => head.body.at_end_of_stream().ok()?,
            },
        }
    }
}

fn hypers(bytes: &[u8]) -> Option<Reading> {
    let (near, mut far) = tokio::io::duplex(bytes.len() + 1024);
    let mut exchange = pin!(async {
        let (mut sender, driver) = hyper::client::conn::http1::Builder::new()
            .allow_spaces_after_header_name_in_responses(true)
            .allow_obsolete_multiline_headers_in_responses(true)
            .max_headers(MAX_RESPONSE_FIELDS)
            .handshake(TokioIo::new(near))
            .await
            .ok()?;
        let read = async move {
            let (head, body) =
                sender.send_request(Request::new(Empty::<Bytes>::new())).await.ok()?.into_parts();
            Some(Reading::new(
                head.status,
                head.headers,
                body.collect().await.ok()?.to_bytes().into(),
            ))
        };
        let answer = async {
            far.read_u8().await?;
            far.write_all(bytes).await?;
            far.shutdown().await
        };
        tokio::join!(read, driver, answer).0
    });
    loop {
        if let Poll::Ready(reading) =
            exchange.as_mut().poll(&mut Context::from_waker(Waker::noop()))
        {
            return reading;
        }
    }
}

/// hyper has no option for two spaces in a status line, and takes `identity` for an unknown coding.
fn is_beyond_hyper(bytes: &[u8]) -> bool {
    let has = |word: &[u8]| bytes.windows(word.len()).any(|it| it.eq_ignore_ascii_case(word));
    has(b"identity") || has(b"HTTP/1.0  ") || has(b"HTTP/1.1  ")
}

/// Panics on a disagreement. Returns whether the response was accepted.
pub(crate) fn check(bytes: &[u8]) -> bool {
    let reading = ours(bytes, bytes.len().max(1));
    assert_eq!(ours(bytes, 1 + bytes.len() / 512), reading, "it depends on how the bytes arrive");
    if reading.is_some() && !is_beyond_hyper(bytes) {
        assert_eq!(hypers(bytes), reading);
    }
    reading.is_some()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::check;

    const SOUND: [&str; 8] = [
        "HTTP/1.1 200  OK\r\nContent-Length : 2\r\nA: b \r\n\t c\r\n\r\nhi",
        "HTTP/1.1 200 OK\r\nContent-Length: 5\r\nA: b\r\nA:\r\n\r\nhello",
        "HTTP/1.1 200 OK\r\nContent-Length: 2, 2\r\nContent-Length: 2\r\n\r\nhi",
        "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2;x=y\r\nhi\r\nA \r\n0123456789\r\n0\r\nT: 1\r\n\r\n",
        "HTTP/1.1 200 OK\r\nContent-Length: 1\r\nTransfer-Encoding: Chunked\r\n\r\n2\r\nhi\r\n0\r\n\r\n",
        "HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\nHTTP/1.1 304 Not Modified\r\nContent-Length: 9\r\n\r\n",
        "HTTP/1.0 404 Gone Fishing\nServer: old\n\nuntil the end",
        "HTTP/1.1 204\r\nConnection: close\r\n\r\n",
    ];

    #[test]
    fn sound_responses_are_accepted() {
        SOUND.iter().for_each(|response| assert!(check(response.as_bytes()), "{response:?}"));
    }

    #[test]
    fn a_body_ends_in_one_way_only() {
        for body in [
            "2\nhi\r\n0\r\n\r\n",
            "2\r\nhi\n0\r\n\r\n",
            "\r\n\r\n",
            "2;a\nb\r\nhi\r\n0\r\n\r\n",
            "0\r\nT: 1\n\n",
            "0\r\nT: 1\nU: 2\r\n\r\n",
            "+2\r\nhi\r\n0\r\n\r\n",
        ] {
            let response = format!("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n{body}");
            assert!(!check(response.as_bytes()), "{body:?}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 20_000, rng_seed: RngSeed::Fixed(7), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn damaged_responses_are_refused_or_read_as_hyper_reads_them(
            response in prop::sample::select(&SOUND[..]),
            edits in prop::collection::vec((any::<prop::sample::Index>(), 0..2usize, prop::option::of(prop::sample::select(&b"\r\n\t ;:,01aF-\0\xff"[..]))), 1..4),
        ) {
            let mut bytes = response.as_bytes().to_vec();
            for (at, removed, inserted) in edits {
                let at = at.index(bytes.len());
                bytes.splice(at..at + removed, inserted);
            }
            check(&bytes);
        }
    }
}
