//! The two messages of `grpc.health.v1.Health/Check`. Each has one field, which is too little to
//! need a protobuf library.

use bytes::{BufMut, Bytes};
use h2::RecvStream;
use http::header::{CONTENT_TYPE, TE};
use http::{Method, Request, Response, StatusCode, request};

pub(super) const PATH: &str = "/grpc.health.v1.Health/Check";

/// A flag for compression, and the message's length.
const PREFIX_BYTES: usize = 5;
const MAX_RESPONSE_BYTES: usize = 4 << 10;
/// The keys of field 1, as a string and as a number.
const SERVICE: u8 = 0x0a;
const STATUS: u64 = 0x08;

#[derive(Debug, PartialEq, thiserror::Error)]
pub(super) enum Unhealthy {
    #[error("the health service says {0}")]
    Says(&'static str),
    #[error("the health service does not know health.service")]
    UnknownService,
    #[error("the backend has no gRPC health service")]
    Unimplemented,
    #[error("the health call ended with gRPC status {0}")]
    Failed(u8),
    #[error("the health call was answered with HTTP status {0}")]
    Http(StatusCode),
    #[error("the answer to the health call is malformed or cut short")]
    Malformed,
}

pub(super) fn request(service: &str) -> (request::Builder, Bytes) {
    let mut message = Vec::new();
    if !service.is_empty() {
        message.push(SERVICE);
        let mut length = service.len();
        while length >= 0x80 {
            message.push(length as u8 | 0x80);
            length >>= 7;
        }
        message.push(length as u8);
        message.extend_from_slice(service.as_bytes());
    }
    let mut body = vec![0];
    body.put_u32(message.len() as u32);
    body.extend(message);
    let head = Request::builder().method(Method::POST).header(CONTENT_TYPE, "application/grpc");
    (head.header(TE, "trailers"), body.into())
}

pub(super) async fn read_verdict(response: Response<RecvStream>) -> Result<(), Unhealthy> {
    let (head, mut stream) = response.into_parts();
    if head.status != StatusCode::OK {
        return Err(Unhealthy::Http(head.status));
    }
    let mut body = Vec::new();
    while let Some(piece) = stream.data().await {
        let piece = piece.ok().filter(|piece| body.len() + piece.len() <= MAX_RESPONSE_BYTES);
        body.extend(piece.ok_or(Unhealthy::Malformed)?);
    }
    // A call that fails at once has its status in the head.
    let fields = stream.trailers().await.ok().flatten().unwrap_or(head.headers);
    let code = fields.get("grpc-status").and_then(|code| code.to_str().ok()?.parse().ok());
    match code.ok_or(Unhealthy::Malformed)? {
        0 => verdict(&body),
        5 => Err(Unhealthy::UnknownService),
        12 => Err(Unhealthy::Unimplemented),
        code => Err(Unhealthy::Failed(code)),
    }
}

fn verdict(body: &[u8]) -> Result<(), Unhealthy> {
    match serving_status(body).ok_or(Unhealthy::Malformed)? {
        1 => Ok(()),
        2 => Err(Unhealthy::Says("NOT_SERVING")),
        3 => Err(Unhealthy::UnknownService),
        _ => Err(Unhealthy::Says("UNKNOWN")),
    }
}

/// Skips the fields that a later version of the service may add.
fn serving_status(body: &[u8]) -> Option<u64> {
    let (&[0, length @ ..], mut message) = body.split_first_chunk::<PREFIX_BYTES>()? else {
        return None;
    };
    let mut status = (u32::from_be_bytes(length) as usize == message.len()).then_some(0)?;
    while !message.is_empty() {
        let key = take_varint(&mut message)?;
        let skipped = match key & 7 {
            0 if key == STATUS => take_varint(&mut message).map(|it| status = it).map(|()| 0)?,
            0 => take_varint(&mut message).map(|_| 0)?,
            1 => 8,
            2 => take_varint(&mut message)?.try_into().ok()?,
            5 => 4,
            _ => return None,
        };
        message = message.get(skipped..)?;
    }
    Some(status)
}

fn take_varint(bytes: &mut &[u8]) -> Option<u64> {
    let length = bytes.iter().take(10).position(|byte| byte & 0x80 == 0)? + 1;
    let digits = bytes.split_off(..length)?.iter().rev();
    Some(digits.fold(0, |number, byte| number << 7 | u64::from(byte & 0x7f)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_request_holds_the_service_with_its_length() {
        assert_eq!(request("").1, [0; 5][..]);
        assert_eq!(request("a.B").1, b"\0\0\0\0\x05\x0a\x03a.B"[..]);
        assert_eq!(request(&"x".repeat(300)).1[..8], *b"\0\0\0\x01\x2f\x0a\xac\x02");
    }

    #[test]
    fn only_serving_passes_and_unknown_fields_are_skipped() {
        let of = |message: &[u8]| verdict(&[&[0, 0, 0, 0, message.len() as u8], message].concat());
        assert_eq!(of(b"\x08\x01"), Ok(()));
        assert_eq!(of(b"\x12\x02\x08\x02\x08\x01\x18\x80\x01"), Ok(()));
        assert_eq!(of(b"\x08\x02"), Err(Unhealthy::Says("NOT_SERVING")));
        assert_eq!(of(b""), Err(Unhealthy::Says("UNKNOWN")));
        assert_eq!(of(b"\x08"), Err(Unhealthy::Malformed));
        assert_eq!(verdict(b"\0\0\0\0\x03\x08\x01"), Err(Unhealthy::Malformed));
    }
}
