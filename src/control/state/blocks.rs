//! The outer layer of the state format: a line with the version, then checksummed blocks.
//!
//! ```text
//! marker 4 | kind 1 | payload length 4 | written at 8 | payload CRC-32 4 | CRC-32 of all these 4
//! ```
//!
//! Numbers are little-endian, and the time is in milliseconds since 1970. After damage, a reader
//! finds the next block by its marker.

pub(super) const FIRST_LINE: &[u8] = b"stickler state 1\n";
const MARKER: &[u8; 4] = b"\xffSTK";
const HEADER_BYTES: usize = 25;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Kind {
    /// The pools, as JSON. The last one counts.
    Description = 1,
    /// A table's serial, and records. A key's last record counts.
    Keys = 2,
    /// All keys have been written, and the process was still running at this time.
    Complete = 3,
    /// As the last block: the process has stopped, and each key's time is exact.
    Closed = 4,
}

pub(super) struct Block<'a> {
    pub kind: Kind,
    pub written_at: u64,
    pub payload: &'a [u8],
}

/// The version of a file that a later release has written.
pub(super) fn later_version(file: &[u8]) -> Option<u32> {
    let rest = file.strip_prefix(b"stickler state ")?;
    let digits = rest.iter().take_while(|byte| byte.is_ascii_digit()).count();
    str::from_utf8(&rest[..digits]).ok()?.parse().ok().filter(|&version| version > 1)
}

pub(super) fn write(
    out: &mut Vec<u8>,
    kind: Kind,
    written_at: u64,
    fill: impl FnOnce(&mut Vec<u8>),
) {
    let start = out.len();
    out.resize(start + HEADER_BYTES, 0);
    fill(out);
    let (header, payload) = out[start..].split_at_mut(HEADER_BYTES);
    header[..4].copy_from_slice(MARKER);
    header[4] = kind as u8;
    header[5..9].copy_from_slice(&(payload.len() as u32).to_le_bytes());
    header[9..17].copy_from_slice(&written_at.to_le_bytes());
    header[17..21].copy_from_slice(&crc32fast::hash(payload).to_le_bytes());
    let checksum = crc32fast::hash(&header[..21]);
    header[21..].copy_from_slice(&checksum.to_le_bytes());
}

/// The blocks that are intact, and how many bytes belong to none.
pub(super) fn read(mut bytes: &[u8]) -> (Vec<Block<'_>>, usize) {
    let (mut blocks, mut damaged) = (Vec::new(), 0);
    while !bytes.is_empty() {
        let block = read_one(bytes);
        let length = match &block {
            Some(block) => HEADER_BYTES + block.payload.len(),
            None => memchr::memmem::find(&bytes[1..], MARKER).map_or(bytes.len(), |at| at + 1),
        };
        damaged += if block.is_none() { length } else { 0 };
        blocks.extend(block);
        bytes = &bytes[length..];
    }
    (blocks, damaged)
}

fn read_one(bytes: &[u8]) -> Option<Block<'_>> {
    let (header, rest) = bytes.split_first_chunk::<HEADER_BYTES>()?;
    let word = |at: usize| header[at..].first_chunk().map(|&word| u32::from_le_bytes(word));
    if !header.starts_with(MARKER) || word(21)? != crc32fast::hash(&header[..21]) {
        return None;
    }
    let payload =
        rest.get(..word(5)? as usize).filter(|it| word(17) == Some(crc32fast::hash(it)))?;
    let kinds = [Kind::Description, Kind::Keys, Kind::Complete, Kind::Closed];
    let kind = kinds.into_iter().find(|&kind| kind as u8 == header[4])?;
    Some(Block { kind, written_at: u64::from_le_bytes(*header[9..].first_chunk()?), payload })
}
