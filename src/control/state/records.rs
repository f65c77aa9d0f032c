//! One key in the state format, in 24 bytes.
//!
//! ```text
//! digest 6 | backend 3 | kind 1 | standing 1 | flags 1 | version 4 | silent for 4 | detail 4
//! ```
//!
//! The two times are signed tenths of a second before the block was written. `detail` is how long a
//! kept key has been kept, or else the backend that the key has moved from.

use super::blocks::{self, Block};
use crate::balance::{BackendId, Binding, Digest, Entry, Kind, Standing, Version};
use crate::clock::{Time, WallClock};

pub(super) const RECORD_BYTES: usize = 24;
/// What one damaged byte can cost.
const RECORDS_IN_BLOCK: usize = 128;
const TENTH_MICROS: i64 = 100_000;
const KINDS: [Kind; 4] = [Kind::Hashed, Kind::Pinned, Kind::Learned, Kind::Replaced];

const IS_FIRST: u8 = 1;
const REUSED: u8 = 2;
const DUPLICATE: u8 = 4;
const HAS_MOVED: u8 = 8;
const HAS_REQUEST: u8 = 16;
const HAS_TUNNEL: u8 = 32;

/// Appends blocks with these entries of the table with this serial.
pub(crate) fn write(out: &mut Vec<u8>, table: u64, entries: &[Entry], clock: WallClock, now: Time) {
    for entries in entries.chunks(RECORDS_IN_BLOCK) {
        blocks::write(out, blocks::Kind::Keys, clock.unix_millis(now), |out| {
            out.extend(table.to_le_bytes());
            entries.iter().for_each(|entry| out.extend_from_slice(&encode(entry, now)));
        });
    }
}

/// The entries that [`write`] has given, each with its table's serial.
pub(crate) fn read(bytes: &[u8], clock: WallClock) -> Vec<(u64, Entry)> {
    let blocks = blocks::read(bytes).0;
    let tables = blocks.iter().filter_map(|block| Some((table_of(block)?, block)));
    tables.flat_map(|(table, block)| entries(block, clock).map(move |it| (table, it))).collect()
}

/// `None` for a block of another kind.
pub(super) fn table_of(block: &Block<'_>) -> Option<u64> {
    let serial = block.payload.first_chunk().filter(|_| block.kind == blocks::Kind::Keys)?;
    Some(u64::from_le_bytes(*serial))
}

/// A key's open streams count as one of each kind.
pub(super) fn entries(block: &Block<'_>, clock: WallClock) -> impl Iterator<Item = Entry> {
    let written_at = clock.time_at(block.written_at);
    let (records, _) = block.payload.get(8..).unwrap_or_default().as_chunks();
    records.iter().filter_map(move |record| decode(record, written_at))
}

fn encode(&(digest, binding): &Entry, now: Time) -> [u8; RECORD_BYTES] {
    let age = |time: Time| {
        let tenths = (now.micros() as i64 - time.micros() as i64).div_euclid(TENTH_MICROS);
        (tenths.clamp(i32::MIN.into(), i32::MAX.into()) as i32).cast_unsigned()
    };
    let former = binding.moved_from.filter(|_| binding.kept_since().is_none());
    let (standing, detail) = match binding.standing {
        Standing::AtOwner => (0, former.map_or(0, |id| id.0)),
        Standing::Displaced => (1, former.map_or(0, |id| id.0)),
        Standing::Kept { since } => (2, age(since)),
    };
    let flags = [
        (IS_FIRST, binding.is_first),
        (REUSED, binding.reused),
        (DUPLICATE, binding.duplicate),
        (HAS_MOVED, former.is_some()),
        (HAS_REQUEST, binding.requests > 0),
        (HAS_TUNNEL, binding.tunnels > 0),
    ];
    let mut record = [0; RECORD_BYTES];
    record[..6].copy_from_slice(&digest.number().to_le_bytes()[..6]);
    record[6..9].copy_from_slice(&binding.backend.0.to_le_bytes()[..3]);
    record[9] = KINDS.iter().position(|&kind| kind == binding.kind).unwrap_or(0) as u8;
    record[10] = standing;
    record[11] = flags.iter().map(|&(flag, is_set)| flag * u8::from(is_set)).sum();
    record[12..16].copy_from_slice(&binding.version.0.to_le_bytes());
    record[16..20].copy_from_slice(&age(binding.seen).to_le_bytes());
    record[20..].copy_from_slice(&detail.to_le_bytes());
    record
}

fn decode(record: &[u8; RECORD_BYTES], written_at: Time) -> Option<Entry> {
    let word = |at: usize| record[at..].first_chunk().map(|&word| u32::from_le_bytes(word));
    let time = |age: u32| {
        let micros = i64::from(age.cast_signed()) * TENTH_MICROS;
        Time::from_micros(written_at.micros().saturating_add_signed(-micros))
    };
    let backend = |id: u32| (id < BackendId::LIMIT).then_some(BackendId(id));
    let (has, detail) = (|flag: u8| record[11] & flag != 0, word(20)?);
    let digest =
        Digest::from_number(u64::from_le_bytes(*record.first_chunk()?) & 0xffff_ffff_ffff)?;
    let binding = Binding {
        backend: backend(word(6)? & 0xff_ffff)?,
        kind: *KINDS.get(usize::from(record[9]))?,
        version: Version(word(12)?),
        is_first: has(IS_FIRST),
        seen: time(word(16)?),
        standing: match record[10] {
            0 => Standing::AtOwner,
            1 => Standing::Displaced,
            _ => Standing::Kept { since: time(detail) },
        },
        moved_from: backend(detail).filter(|_| has(HAS_MOVED)),
        reused: has(REUSED),
        duplicate: has(DUPLICATE),
        tunnels: has(HAS_TUNNEL).into(),
        requests: has(HAS_REQUEST).into(),
    };
    Some((digest, binding))
}
