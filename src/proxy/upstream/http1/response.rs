//! Reads a response head, and how the body after it is framed (RFC 9112, section 6.3).

use std::mem::MaybeUninit;

use bytes::{Buf, BytesMut};
use http::header::{CONNECTION, CONTENT_LENGTH, TRANSFER_ENCODING};
use http::{HeaderName, Response, StatusCode};
use hyper::ext::ReasonPhrase;

use super::body::Decoder;
use super::fields::{field_map, within_limits};
use crate::proxy::failure::Failure;
use crate::proxy::message::MAX_RESPONSE_FIELDS;
use crate::proxy::message::fields::tokens;

pub(crate) struct Head {
    pub parts: http::response::Parts,
    pub body: Decoder,
    pub keep_alive: bool,
}

/// It takes the slips of old servers that can be read in only one way. The client gets a head that
/// is written anew, so it cannot read them in another.
#[inline]
fn lenient_parser() -> httparse::ParserConfig {
    let mut parser = httparse::ParserConfig::default();
    parser
        .allow_spaces_after_header_name_in_responses(true)
        .allow_multiple_spaces_in_response_status_delimiters(true)
        .allow_obsolete_multiline_headers_in_responses(true);
    parser
}

/// Takes interim heads off the front of `input` up to a `100 Continue`, and says if there was one.
pub(super) fn take_continue(input: &mut BytesMut) -> bool {
    loop {
        let mut fields = [const { MaybeUninit::uninit() }; MAX_RESPONSE_FIELDS];
        let mut parsed = httparse::Response::new(&mut []);
        let status =
            lenient_parser().parse_response_with_uninit_headers(&mut parsed, input, &mut fields);
        let (Ok(httparse::Status::Complete(length)), Some(code @ (100 | 102..200))) =
            (status, parsed.code)
        else {
            return false;
        };
        input.advance(length);
        if code == 100 {
            return true;
        }
    }
}

/// Takes a final head off the front of `input`, skipping interim ones. `None` if more is needed.
#[inline]
pub(crate) fn parse(input: &mut BytesMut, asked_for_head: bool) -> Result<Option<Head>, Failure> {
    while !input.is_empty() {
        let mut fields = [const { MaybeUninit::uninit() }; MAX_RESPONSE_FIELDS];
        let mut parsed = httparse::Response::new(&mut []);
        let status =
            lenient_parser().parse_response_with_uninit_headers(&mut parsed, input, &mut fields);
        let Some(length) = within_limits(status, input)? else { break };
        let status = parsed
            .code
            .and_then(|code| StatusCode::from_u16(code).ok())
            .ok_or(Failure::BadResponse)?;
        let interim = status.is_informational() && status != StatusCode::SWITCHING_PROTOCOLS;
        let head = (!interim)
            .then(|| read_head(&parsed, status, &input[..length], asked_for_head))
            .transpose()?;
        input.advance(length);
        if head.is_some() {
            return Ok(head);
        }
    }
    Ok(None)
}

/// What the fields say of the body and the connection.
#[derive(Default)]
struct Framing {
    length: Option<u64>,
    lengths: u32,
    has_no_body: bool,
    chunked: bool,
    closes: bool,
    stays: bool,
}

impl Framing {
    /// Returns whether the field is to stay in the head.
    #[inline]
    fn note(&mut self, name: &HeaderName, value: &[u8]) -> Result<bool, Failure> {
        match *name {
            CONTENT_LENGTH => {
                for text in value.split(|&byte| byte == b',') {
                    let agrees = |this: &u64| self.length.is_none_or(|known| known == *this);
                    let this =
                        decimal(text.trim_ascii()).filter(agrees).ok_or(Failure::BadResponse)?;
                    (self.length, self.lengths) = (Some(this), self.lengths + 1);
                }
                Ok(true)
            }
            TRANSFER_ENCODING if !self.chunked && value.eq_ignore_ascii_case(b"chunked") => {
                self.chunked = true;
                Ok(false)
            }
            // RFC 2616 had this name for no coding at all.
            TRANSFER_ENCODING if value.eq_ignore_ascii_case(b"identity") => {
                self.closes = true;
                Ok(false)
            }
            TRANSFER_ENCODING if self.has_no_body => {
                self.closes = true;
                Ok(false)
            }
            // No other coding was offered, and none could be passed on to an HTTP/2 client.
            TRANSFER_ENCODING => Err(Failure::BadResponse),
            CONNECTION if value.eq_ignore_ascii_case(b"keep-alive") => {
                self.stays = true;
                Ok(false)
            }
            CONNECTION => {
                self.closes |= tokens(value).any(|token| token.eq_ignore_ascii_case(b"close"));
                self.stays |= tokens(value).any(|token| token.eq_ignore_ascii_case(b"keep-alive"));
                Ok(true)
            }
            _ => Ok(true),
        }
    }
}

#[inline]
fn read_head(
    parsed: &httparse::Response<'_, '_>,
    status: StatusCode,
    raw: &[u8],
    asked_for_head: bool,
) -> Result<Head, Failure> {
    let is_http11 = parsed.version == Some(1);
    let is_bodiless = matches!(status.as_u16(), 101 | 204 | 304);
    let has_no_body = is_bodiless || asked_for_head;
    let mut framing = Framing { stays: is_http11, has_no_body, ..Framing::default() };
    let (mut parts, ()) = Response::new(()).into_parts();
    parts.status = status;
    parts.headers = field_map(parsed.headers, raw, |name, value| framing.note(name, value))?;
    let unusual = parsed
        .reason
        .filter(|&reason| !reason.is_empty() && Some(reason) != status.canonical_reason());
    if let Some(reason) = unusual.and_then(|reason| ReasonPhrase::try_from(reason.as_bytes()).ok())
    {
        parts.extensions.insert(reason);
    }

    let Framing { length, lengths, chunked, mut closes, stays, .. } = framing;
    match length {
        _ if chunked && !is_http11 => return Err(Failure::BadResponse),
        // Chunking wins, but a backend that says both is not trusted with another request.
        Some(_) if chunked => closes |= parts.headers.remove(CONTENT_LENGTH).is_some(),
        Some(length) if lengths > 1 => drop(parts.headers.insert(CONTENT_LENGTH, length.into())),
        _ => {}
    }
    // A backend that frames a body where none may be could go on to send it.
    closes |= chunked && has_no_body || is_bodiless && length > Some(0);
    let body = match length {
        _ if has_no_body => Decoder::Done,
        _ if chunked => Decoder::ChunkSize,
        Some(0) => Decoder::Done,
        Some(length) => Decoder::Length(length),
        None => Decoder::UntilClose,
    };
    Ok(Head { parts, keep_alive: stays && !closes && body != Decoder::UntilClose, body })
}

/// Digits only: `parse` would also take a sign.
fn decimal(text: &[u8]) -> Option<u64> {
    let append = |number: u64, byte: &u8| {
        number.checked_mul(10)?.checked_add(char::from(*byte).to_digit(10)?.into())
    };
    text.iter()
        .try_fold(0, append)
        .filter(|&number| !text.is_empty() && i64::try_from(number).is_ok())
}
