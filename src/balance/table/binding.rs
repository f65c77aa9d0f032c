//! What is known of one key, and how it is packed into a word and a note.
//!
//! ```text
//! word  digest 48 | seen 32 | backend 17 | tunnels 13 | requests 10 | is first 1 | kind 2
//!       | standing 2 | has moved 1 | reused 1 | duplicate 1
//! note  version 32 | kept since, or the former backend 32
//! ```

use std::time::Duration;

use crate::clock::Time;

/// Times are stored in tenths of a second, and 32 bits of those outlast 12 years of running.
const TICK_MICROS: u64 = 100_000;
const MAX_GRAIN: Duration = Duration::from_secs(1);
const MAX_TUNNELS: u16 = (1 << 13) - 1;
const MAX_REQUESTS: u16 = (1 << 10) - 1;

/// 48 bits of a keyed hash of a key. Never zero, which marks a free slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Digest(u64);

impl Digest {
    pub(super) fn new(hash: u64) -> Self {
        Self((hash >> 16).max(1))
    }

    /// `None` for a free slot.
    #[inline]
    pub(super) fn of_word(word: u128) -> Option<Self> {
        Some(Self((word >> 80) as u64)).filter(|digest| digest.0 != 0)
    }

    pub(crate) fn number(self) -> u64 {
        self.0
    }

    /// Stands for the key in debug events.
    pub(crate) fn short(self) -> String {
        format!("{:08x}", self.0 >> 16)
    }

    pub(crate) fn parse(text: &[u8]) -> Option<Self> {
        Self::from_number(u64::from_str_radix(str::from_utf8(text).ok()?, 16).ok()?)
    }

    pub(crate) fn from_number(number: u64) -> Option<Self> {
        (1..1 << 48).contains(&number).then_some(Self(number))
    }
}

impl std::fmt::Display for Digest {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:012x}", self.0)
    }
}

/// A small number that stands for a backend within its pool, and follows it through a rename.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
pub(crate) struct BackendId(pub u32);

impl BackendId {
    pub(crate) const LIMIT: u32 = 1 << 17;
}

/// When a binding was made, so that the newer of two can win. It counts quarter seconds on the
/// wall clock from 2025, which lasts until 2059.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Version(pub u32);

impl Version {
    /// For an entry in the store that has no version. Any other outranks it.
    pub(crate) const UNKNOWN: Self = Self(0);
    const EPOCH_MILLIS: u64 = 1_735_689_600_000;
    const STEP_MILLIS: u64 = 250;

    pub(crate) fn at(unix_millis: u64) -> Self {
        let steps = unix_millis.saturating_sub(Self::EPOCH_MILLIS) / Self::STEP_MILLIS;
        Self(steps.clamp(1, u32::MAX.into()) as u32)
    }

    pub(crate) fn unix_millis(self) -> u64 {
        Self::EPOCH_MILLIS + u64::from(self.0) * Self::STEP_MILLIS
    }

    /// A change outranks what it replaces, even if that was made by a clock that runs ahead.
    pub(crate) fn successor(self, now: Self) -> Self {
        Self(self.0.saturating_add(1)).max(now)
    }
}

/// A key's backend, and what decides how long it stays there.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Binding {
    pub backend: BackendId,
    pub kind: Kind,
    pub version: Version,
    /// It is what the store answered to the key's first claim. Nearly all are, so the store is not
    /// told their version unless there is a conflict.
    pub is_first: bool,
    /// No earlier than the last request, and later by at most [`Lifetimes::grain`] and a tick.
    pub seen: Time,
    pub standing: Standing,
    /// Where it was before [`Self::version`]. A kept key has none, as the two share the note.
    pub moved_from: Option<BackendId>,
    /// Whether a client has come back with this key.
    pub reused: bool,
    /// Whether another table of the pool counts this key. See [`Bindings`](crate::balance::bindings::Bindings).
    pub duplicate: bool,
    pub tunnels: u16,
    pub requests: u16,
}

/// How a key came to its backend.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Kind {
    /// By its order. With `keep` it stays until it goes idle or its deadline comes.
    Hashed,
    /// Its cookie names the backend. The table only counts it, and the store never hears of it.
    Pinned,
    /// The backend issued it.
    Learned,
    /// It was learned, and a response has since replaced or deleted it.
    Replaced,
}

impl Kind {
    pub(crate) fn is_learned(self) -> bool {
        matches!(self, Self::Learned | Self::Replaced)
    }
}

/// Where a key is, compared with where its order would put it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Standing {
    AtOwner,
    /// The backends before this one in its order were down or had not ramped up to it, or the
    /// order was not asked.
    Displaced,
    /// Its deadline counts from this time.
    Kept {
        since: Time,
    },
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum HoldKind {
    /// An open request keeps a key live.
    Request,
    /// A WebSocket or TCP connection also holds it past its deadline.
    Tunnel,
}

/// What decides, at one moment, whether a binding still counts.
#[derive(Clone, Copy)]
pub(crate) struct Lifetimes {
    pub now: Time,
    pub idle: Duration,
    /// No shorter than `idle`.
    pub remember: Duration,
    /// A key last seen before this may no longer be at its owner, so it is never evicted.
    pub protected_until: Time,
}

impl Lifetimes {
    /// A busy key's time is written this seldom, so that its cache line is mostly only read.
    fn grain(&self) -> Duration {
        MAX_GRAIN.min(self.idle / 16)
    }

    /// What to store as the time of a request that comes now.
    #[inline]
    pub(crate) fn seen(&self, before: Time) -> Time {
        if before >= self.now { before } else { tick_after(self.now + self.grain()) }
    }

    /// The earliest that the request behind a stored time can have come.
    pub(crate) fn earliest(&self, seen: Time) -> Time {
        seen.before(self.grain() + Duration::from_micros(TICK_MICROS))
    }
}

pub(super) fn tick_after(time: Time) -> Time {
    Time::from_micros(time.micros().next_multiple_of(TICK_MICROS))
}

fn ticks(time: Time) -> u32 {
    (time.micros() / TICK_MICROS).min(u32::MAX.into()) as u32
}

fn time_of(ticks: u32) -> Time {
    Time::from_micros(u64::from(ticks) * TICK_MICROS)
}

impl Binding {
    /// A key that is met now for the first time.
    pub(crate) fn new(backend: BackendId, kind: Kind, version: Version, at: Lifetimes) -> Self {
        Self {
            backend,
            kind,
            version,
            is_first: false,
            seen: at.seen(Time::ZERO),
            standing: Standing::Displaced,
            moved_from: None,
            reused: false,
            duplicate: false,
            tunnels: 0,
            requests: 0,
        }
    }

    #[inline]
    pub(crate) fn is_held(&self) -> bool {
        self.tunnels > 0 || self.requests > 0
    }

    #[inline]
    pub(crate) fn is_live(&self, at: Lifetimes) -> bool {
        self.is_held() || at.now < self.seen + at.idle
    }

    /// Whether it still leads to its backend. A learned id does so long after it was last live.
    #[inline]
    pub(crate) fn is_remembered(&self, at: Lifetimes) -> bool {
        self.is_live(at) || self.kind == Kind::Learned && at.now < self.seen + at.remember
    }

    pub(crate) fn kept_since(&self) -> Option<Time> {
        if let Standing::Kept { since } = self.standing { Some(since) } else { None }
    }

    /// Of two bindings of one key, the greater wins. What a backend issued outranks any guess by
    /// hashing, since only that backend has the session.
    pub(crate) fn precedence(&self) -> (bool, Version) {
        (self.kind.is_learned(), self.version)
    }

    /// This binding as a change that outranks the one that it replaces.
    pub(crate) fn changed(self, now: Version) -> Self {
        Self { version: self.version.successor(now), is_first: false, ..self }
    }

    /// This binding, with the open streams of the one that it replaces in its slot.
    pub(crate) fn with_holds_of(self, other: Option<Self>) -> Self {
        let (tunnels, requests) = other.map_or((0, 0), |other| (other.tunnels, other.requests));
        Self { tunnels, requests, ..self }
    }

    pub(super) fn with_holds(mut self, kind: HoldKind, change: i16) -> Option<Self> {
        let (count, max) = match kind {
            HoldKind::Request => (&mut self.requests, MAX_REQUESTS),
            HoldKind::Tunnel => (&mut self.tunnels, MAX_TUNNELS),
        };
        *count = count.checked_add_signed(change).filter(|&count| count <= max)?;
        Some(self)
    }

    #[inline]
    pub(super) fn pack(self, digest: Digest) -> (u128, u64) {
        let former = self.moved_from.map_or(0, |backend| backend.0);
        let (standing, detail) = match self.standing {
            Standing::AtOwner => (0, former),
            Standing::Displaced => (1, former),
            Standing::Kept { since } => (2, ticks(since)),
        };
        let word = u128::from(digest.0) << 80
            | u128::from(ticks(self.seen)) << 48
            | u128::from(self.backend.0) << 31
            | u128::from(self.tunnels) << 18
            | u128::from(self.requests) << 8
            | u128::from(self.is_first) << 7
            | (self.kind as u128) << 5
            | standing << 3
            | u128::from(self.moved_from.is_some() && standing != 2) << 2
            | u128::from(self.reused) << 1
            | u128::from(self.duplicate);
        (word, u64::from(self.version.0) << 32 | u64::from(detail))
    }

    /// The note is written before the word, so it may already belong to another worker's change.
    /// A former backend that is read as a time makes the key overdue, as that worker found it.
    #[inline]
    pub(super) fn unpack(word: u128, note: u64) -> Self {
        let detail = note as u32;
        Self {
            backend: BackendId((word >> 31) as u32 % BackendId::LIMIT),
            kind: [Kind::Hashed, Kind::Pinned, Kind::Learned, Kind::Replaced]
                [(word >> 5) as usize & 3],
            version: Version((note >> 32) as u32),
            is_first: word & 1 << 7 != 0,
            seen: time_of((word >> 48) as u32),
            standing: match word >> 3 & 3 {
                0 => Standing::AtOwner,
                1 => Standing::Displaced,
                _ => Standing::Kept { since: time_of(detail) },
            },
            moved_from: (word & 4 != 0 && detail < BackendId::LIMIT).then_some(BackendId(detail)),
            reused: word & 2 != 0,
            duplicate: word & 1 != 0,
            tunnels: (word >> 18) as u16 & MAX_TUNNELS,
            requests: (word >> 8) as u16 & MAX_REQUESTS,
        }
    }
}
