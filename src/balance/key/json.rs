//! Takes a key from the top level of a JSON body.

use std::borrow::Cow;
use std::fmt;

use http::HeaderMap;
use http::header::{CONTENT_ENCODING, CONTENT_TYPE};
use serde::de::{Deserializer as _, IgnoredAny, MapAccess, Visitor};
use serde_json::value::RawValue;

const MAX_DEPTH: usize = 128;
const BYTE_ORDER_MARK: &[u8] = b"\xef\xbb\xbf";
/// How their names end.
const DOCUMENT_TYPES: [&str; 8] = [
    "/json",
    "+json",
    "/x-json",
    "/json-rpc",
    "/x-amz-json-1.0",
    "/x-amz-json-1.1",
    "text/plain",
    "/x-www-form-urlencoded",
];

/// Whether a body with these fields may be one JSON document. Browsers and curl send it under
/// their default types. A stream of documents is left out, since its client may wait for answers.
pub(crate) fn may_be_announced_by(headers: &HeaderMap) -> bool {
    let kind = headers.get(CONTENT_TYPE).map_or(&b""[..], |value| value.as_bytes());
    let kind = kind.split(|&byte| byte == b';').next().unwrap_or_default().trim_ascii();
    let ends_with = |end: &str| {
        kind[kind.len().saturating_sub(end.len())..].eq_ignore_ascii_case(end.as_bytes())
    };
    let is_document = DOCUMENT_TYPES.into_iter().any(ends_with);
    (kind.is_empty() || is_document && !ends_with("stream+json") && !ends_with("grpc+json"))
        && headers
            .get(CONTENT_ENCODING)
            .is_none_or(|it| it.as_bytes().eq_ignore_ascii_case(b"identity"))
}

/// False as soon as the start of a body shows that it is no object.
pub(crate) fn may_start_with(start: &[u8]) -> bool {
    let text = start.strip_prefix(BYTE_ORDER_MARK).unwrap_or(start);
    // Only so much is looked at, since this is asked again for each piece.
    BYTE_ORDER_MARK.starts_with(start)
        || matches!(text[..text.len().min(64)].trim_ascii_start(), [] | [b'{', ..])
}

/// A string's value, or a number as it is written. Of a repeated field the last counts, as it does
/// for JavaScript, Python and Go.
pub(crate) fn field<'a>(body: &'a [u8], name: &str) -> Option<Cow<'a, [u8]>> {
    let body = body.strip_prefix(BYTE_ORDER_MARK).unwrap_or(body);
    if body.is_empty() || is_too_deep(body) {
        return None;
    }
    let mut parser = serde_json::Deserializer::from_slice(body);
    let text = parser.deserialize_map(Field(name)).ok()??.get();
    parser.end().ok()?;
    match text.as_bytes() {
        [b'"', plain @ .., b'"'] if !plain.contains(&b'\\') => Some(plain.into()),
        [b'"', ..] => serde_json::from_str::<String>(text).ok().map(|it| it.into_bytes().into()),
        number @ [b'-' | b'0'..=b'9', ..] => Some(number.into()),
        _ => None,
    }
}

struct Field<'a>(&'a str);

#[derive(serde::Deserialize)]
struct Name<'a>(#[serde(borrow)] Cow<'a, str>);

impl<'de> Visitor<'de> for Field<'_> {
    type Value = Option<&'de RawValue>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut fields: A) -> Result<Self::Value, A::Error> {
        let mut found = None;
        while let Some(Name(name)) = fields.next_key()? {
            match name == self.0 {
                true => found = Some(fields.next_value()?),
                false => _ = fields.next_value::<IgnoredAny>()?,
            }
        }
        Ok(found)
    }
}

/// The parser sets no limit on the values that it skips.
fn is_too_deep(body: &[u8]) -> bool {
    if memchr::memchr2_iter(b'{', b'[', body).nth(MAX_DEPTH).is_none() {
        return false;
    }
    let (mut depth, mut is_quoted, mut bytes) = (0_usize, false, body.iter());
    while let Some(byte) = bytes.next().filter(|_| depth <= MAX_DEPTH) {
        match (byte, is_quoted) {
            (b'"', _) => is_quoted = !is_quoted,
            (b'\\', true) => _ = bytes.next(),
            (b'{' | b'[', false) => depth += 1,
            (b'}' | b']', false) => depth = depth.saturating_sub(1),
            _ => {}
        }
    }
    depth > MAX_DEPTH
}

#[cfg(test)]
mod tests {
    use super::*;

    fn id(body: &str) -> Option<String> {
        field(body.as_bytes(), "id").map(|key| String::from_utf8(key.into()).unwrap())
    }

    #[test]
    fn only_a_string_or_number_at_the_top_of_a_whole_object_is_a_key() {
        for (body, key) in [
            ("\u{feff} {\"a\": {\"id\": 1}, \"id\": \"x\"}\n", "x"),
            (r#"{"\u0069d": "a\u00e9\"", "other": "\ud800"}"#, "aé\""),
            (
                r#"{"id": 1, "id": 123456789012345678901234567890}"#,
                "123456789012345678901234567890",
            ),
            (r#"{"id": -1.50 }"#, "-1.50"),
        ] {
            assert_eq!(id(body).as_deref(), Some(key));
            assert!((0..=body.len()).all(|end| may_start_with(&body.as_bytes()[..end])));
        }
        for body in [
            r#"{"id": null}"#,
            r#"{"id": ["x"]}"#,
            r#"[{"id": 1}]"#,
            r#"{"id": 1"#,
            r#"{"id": 1} x"#,
            r#"{"a": {"id": 1}}"#,
        ] {
            assert_eq!(id(body), None, "{body}");
        }
    }

    #[test]
    fn nesting_has_a_limit_and_brackets_in_strings_do_not_count() {
        let nested = |depth| {
            id(&format!(
                r#"{{"id": 1, "s": "\"[{{", "a": {}{}}}"#,
                "[".repeat(depth),
                "]".repeat(depth)
            ))
        };
        assert_eq!([nested(MAX_DEPTH - 1), nested(MAX_DEPTH)], [Some("1".into()), None]);
    }
}
