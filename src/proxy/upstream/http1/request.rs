//! Writes a request: the head and small pieces of body together, large pieces without a copy.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use http::{HeaderMap, HeaderName, header};
use http_body::Frame;
use tokio::io::AsyncWrite;

use crate::proxy::failure::Failure;
use crate::proxy::message::{Forwarded, RequestHead, Upload};
use crate::proxy::net::Stream;
use crate::proxy::upstream::{Party, Progress};

const GATHER_BYTES: usize = 8 << 10;
const USUAL_HEAD_BYTES: usize = 1 << 10;

/// Owns the bytes of a request that are not yet written. It holds no buffer between requests.
#[derive(Default)]
pub(super) struct Sender {
    gathered: Vec<u8>,
    /// How much of `gathered` has been written.
    cursor: usize,
    /// Follows `gathered`.
    large: Bytes,
    chunked: bool,
    has_written: bool,
    stage: Stage,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Stage {
    #[default]
    Body,
    /// The end of the request is in the buffers.
    Ending,
    Complete,
    /// The backend stopped listening.
    Broken,
}

impl Sender {
    #[inline]
    pub(super) fn begin(&mut self, request: &RequestHead, upload: &Upload) {
        (self.chunked, self.has_written, self.stage) =
            (upload.length().is_none(), false, Stage::Body);
        self.gathered = Vec::with_capacity(USUAL_HEAD_BYTES);
        let out = &mut self.gathered;
        out.extend_from_slice(request.method.as_str().as_bytes());
        out.push(b' ');
        out.extend_from_slice(request.uri.path().as_bytes());
        if let Some(query) = request.uri.query() {
            out.push(b'?');
            out.extend_from_slice(query.as_bytes());
        }
        out.extend_from_slice(b" HTTP/1.1\r\n");
        write_fields(out, &request.headers);
        for (prefix, value) in Forwarded::PREFIXES.iter().zip(&request.forwarded.0) {
            if let Some(value) = value {
                out.extend_from_slice(prefix.as_bytes());
                out.extend_from_slice(value.as_bytes());
                out.extend_from_slice(b"\r\n");
            }
        }
        if self.chunked {
            out.extend_from_slice(b"Transfer-Encoding: chunked\r\n");
        }
        out.extend_from_slice(b"\r\n");
    }

    pub(super) fn has_written(&self) -> bool {
        self.has_written
    }

    pub(super) fn is_sending(&self) -> bool {
        matches!(self.stage, Stage::Body | Stage::Ending)
    }

    pub(super) fn is_complete(&self) -> bool {
        self.stage == Stage::Complete
    }

    #[inline]
    pub(super) fn poll(
        &mut self,
        cx: &mut Context<'_>,
        stream: &mut Stream,
        upload: &mut Upload,
    ) -> Result<Progress, Failure> {
        let mut advanced = false;
        let waiting_for = loop {
            match self.stage {
                // The socket may not have taken all of a queued write.
                Stage::Complete => {
                    break Pin::new(stream).poll_flush(cx).is_pending().then_some(Party::Backend);
                }
                Stage::Broken => break None,
                Stage::Body | Stage::Ending => {}
            }
            let starved = self.gather(cx, upload)?.is_pending();
            let is_whole =
                self.stage == Stage::Ending && !self.has_written && self.large.is_empty();
            if is_whole && stream.queue_write(cx, &[IoSlice::new(&self.gathered)]) {
                (self.stage, self.gathered, self.has_written) = (Stage::Complete, Vec::new(), true);
                advanced = true;
                break None;
            }
            match self.poll_write(cx, stream, &mut advanced) {
                Poll::Pending => break Some(Party::Backend),
                Poll::Ready(Err(_)) => self.stage = Stage::Broken,
                Poll::Ready(Ok(())) if self.stage == Stage::Ending => {
                    (self.stage, self.gathered) = (Stage::Complete, Vec::new())
                }
                Poll::Ready(Ok(())) if starved => break Some(Party::Client),
                Poll::Ready(Ok(())) => {}
            }
        };
        Ok(Progress { advanced, waiting_for })
    }

    /// Takes what the client has sent, until the buffers are full.
    #[inline]
    fn gather(&mut self, cx: &mut Context<'_>, upload: &mut Upload) -> Result<Poll<()>, Failure> {
        while self.stage == Stage::Body
            && self.large.is_empty()
            && (self.gathered.len() < GATHER_BYTES || upload.is_empty())
        {
            let Poll::Ready(frame) = upload.poll_frame(cx) else { return Ok(Poll::Pending) };
            match frame.transpose()?.map(Frame::into_data) {
                Some(Ok(piece)) => self.add(piece),
                Some(Err(trailers)) => self.end(trailers.trailers_ref()),
                None => self.end(None),
            }
        }
        Ok(Poll::Ready(()))
    }

    fn add(&mut self, piece: Bytes) {
        if self.chunked {
            self.gathered.extend_from_slice(format!("{:x}\r\n", piece.len()).as_bytes());
        }
        if piece.len() < GATHER_BYTES {
            self.gathered.extend_from_slice(&piece);
            self.end_chunk();
        } else {
            self.large = piece;
        }
    }

    fn end_chunk(&mut self) {
        if self.chunked {
            self.gathered.extend_from_slice(b"\r\n");
        }
    }

    #[inline]
    fn end(&mut self, trailers: Option<&HeaderMap>) {
        self.stage = Stage::Ending;
        if self.chunked {
            self.gathered.extend_from_slice(b"0\r\n");
            trailers.into_iter().for_each(|fields| write_fields(&mut self.gathered, fields));
            self.gathered.extend_from_slice(b"\r\n");
        }
    }

    #[inline]
    fn poll_write(
        &mut self,
        cx: &mut Context<'_>,
        stream: &mut Stream,
        advanced: &mut bool,
    ) -> Poll<io::Result<()>> {
        loop {
            if self.cursor < self.gathered.len() {
                self.cursor +=
                    ready!(Pin::new(&mut *stream).poll_write(cx, &self.gathered[self.cursor..]))?;
            } else if !self.large.is_empty() {
                let written = ready!(Pin::new(&mut *stream).poll_write(cx, &self.large))?;
                self.large.advance(written);
                if self.large.is_empty() {
                    self.large = Bytes::new();
                    self.end_chunk();
                }
            } else {
                self.gathered.clear();
                self.cursor = 0;
                return Pin::new(stream).poll_flush(cx);
            }
            (self.has_written, *advanced) = (true, true);
        }
    }
}

#[inline]
fn write_fields(out: &mut Vec<u8>, fields: &HeaderMap) {
    for (name, value) in fields {
        write_name(out, name);
        out.extend_from_slice(value.as_bytes());
        out.extend_from_slice(b"\r\n");
    }
}

/// hyper has lower-cased the names, so they get their customary capitals back. The table has the
/// commonest, for speed, and those that are irregular and that some servers compare byte for byte.
#[inline]
fn write_name(out: &mut Vec<u8>, name: &HeaderName) {
    let known = match *name {
        header::HOST => "Host: ",
        header::USER_AGENT => "User-Agent: ",
        header::ACCEPT => "Accept: ",
        header::ACCEPT_ENCODING => "Accept-Encoding: ",
        header::ACCEPT_LANGUAGE => "Accept-Language: ",
        header::AUTHORIZATION => "Authorization: ",
        header::CONTENT_LENGTH => "Content-Length: ",
        header::CONTENT_TYPE => "Content-Type: ",
        header::TE => "TE: ",
        header::COOKIE => "Cookie: ",
        header::REFERER => "Referer: ",
        header::SEC_WEBSOCKET_KEY => "Sec-WebSocket-Key: ",
        header::SEC_WEBSOCKET_VERSION => "Sec-WebSocket-Version: ",
        header::SEC_WEBSOCKET_PROTOCOL => "Sec-WebSocket-Protocol: ",
        header::SEC_WEBSOCKET_EXTENSIONS => "Sec-WebSocket-Extensions: ",
        _ if name.as_str() == "soapaction" => "SOAPAction: ",
        _ => {
            let (start, mut starts_word) = (out.len(), true);
            out.extend_from_slice(name.as_str().as_bytes());
            for byte in &mut out[start..] {
                if std::mem::replace(&mut starts_word, *byte == b'-') {
                    byte.make_ascii_uppercase();
                }
            }
            ": "
        }
    };
    out.extend_from_slice(known.as_bytes());
}
