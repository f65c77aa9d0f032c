//! A request line, and which of its bytes hyper would refuse.

use bytes::BytesMut;
use percent_encoding::percent_encode_byte;

/// The bytes that end a line or may need escaping.
static NOTABLE: [bool; 256] = {
    let (mut table, mut byte) = ([false; 256], 0);
    while byte < table.len() {
        table[byte] = matches!(byte as u8, ..b' ' | b'"' | b'<' | b'>' | b'`' | 0x80..);
        byte += 1;
    }
    table
};

/// The length of the line at the start of `bytes`, if it is all there and needs no change.
#[inline]
pub(super) fn plain_length(bytes: &[u8]) -> Option<usize> {
    let length = bytes.iter().position(|&byte| NOTABLE[usize::from(byte)])?;
    (length > 0 && bytes[length] < b' ').then_some(length)
}

/// The length of the blank lines that may come before a request. hyper would skip them too.
pub(super) fn blank_prefix(bytes: &[u8]) -> usize {
    let mut rest = bytes;
    while let [b'\r', b'\n', after @ ..] | [b'\n', after @ ..] = rest {
        rest = after;
    }
    bytes.len() - rest.len()
}

/// Any control byte counts as the end, so that what is not HTTP reaches hyper, and is refused, at
/// once. A CR counts only with the byte after it, which may make it a blank line.
pub(super) fn end(bytes: &[u8]) -> Option<usize> {
    bytes.iter().position(|&byte| byte < b' ').filter(|_| bytes != b"\r")
}

/// Rewrites the target in the line that is the first `length` of `bytes`.
pub(super) fn escape(bytes: &mut BytesMut, length: usize) {
    let mut spaces = memchr::memchr_iter(b' ', &bytes[..length]);
    let Some((before, end)) = spaces.next().zip(spaces.next()) else { return };
    let mut line = bytes[..=before].to_vec();
    let mut is_in_query = false;
    for chunk in bytes[before + 1..end].utf8_chunks() {
        for byte in chunk.valid().bytes() {
            is_in_query |= byte == b'?';
            match (byte, is_in_query) {
                (b'<' | b'>', _) | (b'"', true) | (b'`', false) => {
                    line.extend_from_slice(percent_encode_byte(byte).as_bytes());
                }
                _ => line.push(byte),
            }
        }
        line.extend(chunk.invalid().iter().flat_map(|&byte| percent_encode_byte(byte).bytes()));
    }
    if line.len() > end {
        line.extend_from_slice(&bytes[end..]);
        *bytes = BytesMut::from(&line[..]);
    }
}
