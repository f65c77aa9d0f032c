//! Takes a response body out of its framing.

use bytes::{Buf, Bytes, BytesMut};
use http_body::Frame;

use super::fields::{field_map, within_limits};
use crate::proxy::failure::Failure;
use crate::proxy::message::MAX_RESPONSE_FIELDS;

/// A size with its extensions. Real ones take a few bytes.
const MAX_CHUNK_LINE: usize = 16 << 10;

/// What comes next on the connection.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Decoder {
    Length(u64),
    UntilClose,
    ChunkSize,
    Chunk(u64),
    ChunkEnd,
    Trailers,
    Done,
}

pub(crate) enum Decoded {
    Frame(Frame<Bytes>),
    NeedMore,
    End,
}

impl Decoder {
    #[inline]
    pub(super) fn take_whole(&mut self, input: &mut BytesMut) -> Option<Bytes> {
        let body = match *self {
            Self::Done => Bytes::new(),
            Self::Length(length) if length <= input.len() as u64 => {
                input.split_to(length as usize).freeze()
            }
            _ => return None,
        };
        *self = Self::Done;
        Some(body)
    }

    pub(crate) fn decode(&mut self, input: &mut BytesMut) -> Result<Decoded, Failure> {
        loop {
            match *self {
                Self::Done => return Ok(Decoded::End),
                _ if input.is_empty() => return Ok(Decoded::NeedMore),
                Self::UntilClose => return Ok(Decoded::Frame(Frame::data(input.split().freeze()))),
                Self::Length(left) => return Ok(self.take(input, left, Self::Length, Self::Done)),
                Self::Chunk(left) => {
                    return Ok(self.take(input, left, Self::Chunk, Self::ChunkEnd));
                }
                Self::ChunkSize => {
                    let Some(size) = chunk_size(input)? else { return Ok(Decoded::NeedMore) };
                    *self = if size == 0 { Self::Trailers } else { Self::Chunk(size) };
                }
                Self::ChunkEnd | Self::Trailers if input[..] == *b"\r" => {
                    return Ok(Decoded::NeedMore);
                }
                Self::ChunkEnd | Self::Trailers if input.starts_with(b"\r\n") => {
                    input.advance(2);
                    *self = if *self == Self::Trailers { Self::Done } else { Self::ChunkSize };
                }
                Self::ChunkEnd => return Err(Failure::BadResponse),
                Self::Trailers => return self.trailers(input),
            }
        }
    }

    fn take(
        &mut self,
        input: &mut BytesMut,
        left: u64,
        more: fn(u64) -> Self,
        then: Self,
    ) -> Decoded {
        let count = left.min(input.len() as u64);
        *self = if count == left { then } else { more(left - count) };
        Decoded::Frame(Frame::data(input.split_to(count as usize).freeze()))
    }

    fn trailers(&mut self, input: &mut BytesMut) -> Result<Decoded, Failure> {
        let mut room = [httparse::EMPTY_HEADER; MAX_RESPONSE_FIELDS];
        let mut fields: &[httparse::Header<'_>] = &[];
        let parsed = httparse::parse_headers(input, &mut room).map(|status| match status {
            httparse::Status::Complete((length, found)) => {
                fields = found;
                httparse::Status::Complete(length)
            }
            httparse::Status::Partial => httparse::Status::Partial,
        });
        let Some(length) = within_limits(parsed, input)? else { return Ok(Decoded::NeedMore) };
        // httparse takes a bare LF for a line's end. Here that would be a second way to end a body.
        let mut lines = input[..length].split_inclusive(|&byte| byte == b'\n');
        if !lines.all(|line| line.ends_with(b"\r\n")) {
            return Err(Failure::BadResponse);
        }
        let trailers = field_map(fields, &input[..length], |_, _| Ok(true))?;
        input.advance(length);
        *self = Self::Done;
        Ok(Decoded::Frame(Frame::trailers(trailers)))
    }

    pub(crate) fn at_end_of_stream(&mut self) -> Result<(), Failure> {
        if *self != Self::UntilClose {
            return Err(Failure::CutShort);
        }
        *self = Self::Done;
        Ok(())
    }
}

fn chunk_size(input: &mut BytesMut) -> Result<Option<u64>, Failure> {
    let Some(end) = memchr::memchr(b'\n', &input[..input.len().min(MAX_CHUNK_LINE)]) else {
        return if input.len() < MAX_CHUNK_LINE { Ok(None) } else { Err(Failure::BadResponse) };
    };
    // httparse alone would read an empty line as size 0, and let an extension hold a bare LF.
    match httparse::parse_chunk_size(&input[..=end]) {
        Ok(httparse::Status::Complete((length, size))) if input[0].is_ascii_hexdigit() => {
            input.advance(length);
            Ok(Some(size))
        }
        _ => Err(Failure::BadResponse),
    }
}
