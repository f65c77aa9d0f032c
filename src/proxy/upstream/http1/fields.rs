//! A section of fields from a backend: a response's head, or its trailers.

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue};

use crate::proxy::failure::Failure;
use crate::proxy::message::{MAX_HEAD_BYTES, empty_map};

/// The length of a complete head or trailer section.
pub(super) fn within_limits(
    parsed: httparse::Result<usize>,
    input: &[u8],
) -> Result<Option<usize>, Failure> {
    match parsed {
        Ok(httparse::Status::Complete(length)) if length <= MAX_HEAD_BYTES => Ok(Some(length)),
        Ok(httparse::Status::Partial) if input.len() < MAX_HEAD_BYTES => Ok(None),
        Ok(_) | Err(httparse::Error::TooManyHeaders) => Err(Failure::ResponseHeadTooLarge),
        Err(_) => Err(Failure::BadResponse),
    }
}

/// The fields that `keep` wants. `raw` is what they were parsed from: it is copied once, and the
/// values share the copy.
#[inline]
pub(super) fn field_map(
    fields: &[httparse::Header<'_>],
    raw: &[u8],
    mut keep: impl FnMut(&HeaderName, &[u8]) -> Result<bool, Failure>,
) -> Result<HeaderMap, Failure> {
    let (copy, mut map) = (Bytes::copy_from_slice(raw), empty_map(fields.len()));
    for field in fields {
        let name =
            HeaderName::from_bytes(field.name.as_bytes()).map_err(|_| Failure::BadResponse)?;
        if keep(&name, field.value)? {
            let start = field.value.as_ptr().addr().wrapping_sub(raw.as_ptr().addr());
            let range =
                if field.value.is_empty() { 0..0 } else { start..start + field.value.len() };
            let value = HeaderValue::from_maybe_shared(copy.slice(range));
            let value = value.or_else(|_| HeaderValue::try_from(unfold(field.value)));
            map.append(name, value.map_err(|_| Failure::BadResponse)?);
        }
    }
    Ok(map)
}

/// Joins a value that goes over several lines (RFC 9112, section 5.2).
#[cold]
fn unfold(value: &[u8]) -> Vec<u8> {
    let lines = value.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii);
    lines.collect::<Vec<_>>().join(&b' ')
}
