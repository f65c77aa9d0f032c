//! Keeps the state file in step with the tables. Each round appends what has changed. When the file
//! has grown too long, a new one is written beside it over some rounds, and then takes its place.

use std::hash::{DefaultHasher, Hasher};
use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::blocks::Kind;
use super::dump::{self, Dump};
use super::file::StateFile;
use super::location::Location;
use super::records::{self, RECORD_BYTES};
use crate::balance::{Follower, Pool};
use crate::clock::{Time, WallClock};
use crate::control::discovery::SavedDiscovery;
use crate::proxy::Snapshot;

/// The keys are counted when the file reaches this multiple of what they last needed, so that it
/// stays within twice.
const GROWTH: f64 = 1.9;
/// It is written anew if a count finds it above this multiple.
const WORTHWHILE: f64 = 1.75;
const LEAST_LIMIT: u64 = 4096;
/// How much of a new file is written between two appends.
const PIECE_BYTES: usize = 8 << 20;
/// Keys are counted again this many times in `sessions.idle`, so that the file shrinks with them.
const COUNTS: u32 = 4;

/// What is to be saved, and where.
pub(crate) struct Subject {
    pub location: Location,
    pub snapshot: Arc<Snapshot>,
    pub discovery: SavedDiscovery,
}

impl Subject {
    pub(super) fn pools(&self) -> Vec<&Pool> {
        self.snapshot.pools.iter().filter(|pool| pool.settings.is_saved()).collect()
    }
}

pub(super) struct Writer {
    file: StateFile,
    rewrite: Option<Dump>,
    /// When the last rewrite began, and when it last wrote.
    rewrite_span: (Time, Time),
    /// False while the file lacks something that only a rewrite can give it.
    is_complete: bool,
    /// The serial and the step of each table that is followed.
    followed: Vec<(u64, Duration)>,
    description: Vec<u8>,
    /// Of the pools' progress when they were described. `None` once the snapshot has changed.
    described: Option<u64>,
    keys: u64,
    next_count: Time,
    next_heartbeat: Time,
}

impl Writer {
    pub(super) fn open(location: &Location) -> io::Result<Self> {
        Ok(Self {
            file: StateFile::open(location)?,
            rewrite: None,
            rewrite_span: (Time::ZERO, Time::ZERO),
            is_complete: false,
            followed: Vec::new(),
            description: Vec::new(),
            described: None,
            keys: 0,
            next_count: Time::ZERO,
            next_heartbeat: Time::ZERO,
        })
    }

    pub(super) fn note_new_snapshot(&mut self) {
        self.described = None;
    }

    pub(super) fn is_locked(&self) -> bool {
        self.file.is_locked()
    }

    pub(super) fn is_rewriting(&self) -> bool {
        self.rewrite.is_some()
    }

    pub(super) fn time_of_rewrite(&self) -> Duration {
        self.rewrite_span.1.since(self.rewrite_span.0)
    }

    /// Whether a restart would now find everything.
    pub(super) fn is_complete(&self) -> bool {
        self.is_complete
    }

    /// One round. It begins a new file only if it `may_rewrite`.
    pub(super) fn write(
        &mut self,
        subject: &Subject,
        may_rewrite: bool,
        now: Time,
    ) -> io::Result<()> {
        let pools = subject.pools();
        let written = self.append(subject, &pools, now).and_then(|()| {
            if may_rewrite && self.rewrite.is_none() && self.needs_rewrite(&pools, now) {
                self.begin_rewrite(&pools, now)?;
            }
            self.advance_rewrite(Kind::Complete, now)
        });
        if written.is_err() {
            self.abandon_rewrite();
        }
        written
    }

    /// Leaves a file with exact times. The changes go first, in case there is no room for that.
    pub(super) fn close(mut self, subject: &Subject, now: Time) -> io::Result<()> {
        let pools = subject.pools();
        self.abandon_rewrite();
        self.note_new_snapshot();
        let _ = self.append(subject, &pools, now);
        self.begin_rewrite(&pools, now)?;
        while self.is_rewriting() {
            self.advance_rewrite(Kind::Closed, now)?;
        }
        Ok(())
    }

    fn abandon_rewrite(&mut self) {
        (self.rewrite, self.is_complete) = (None, false);
        self.file.discard_draft();
    }

    fn append(&mut self, subject: &Subject, pools: &[&Pool], now: Time) -> io::Result<()> {
        self.follow(pools, now);
        let (mut out, mut progress, clock) = (Vec::new(), DefaultHasher::new(), WallClock::read());
        pools.iter().for_each(|pool| pool.hash_progress(&mut progress, now));
        if self.described.replace(progress.finish()) != Some(progress.finish()) {
            self.description = dump::describe(pools, &subject.discovery, now);
            // Twice, since one damaged byte would otherwise cost all keys of a new backend.
            out.extend(self.description.repeat(2));
        }
        for table in pools.iter().flat_map(|pool| pool.bindings.tables(now)) {
            records::write(&mut out, table.serial, &table.take_changes(Follower::Disk), clock, now);
        }
        // A key with an open stream is live without changing, so the file must tell until when.
        let has_streams = || {
            pools
                .iter()
                .flat_map(|pool| &pool.backends)
                .any(|backend| backend.state.in_flight() > 0)
        };
        if out.is_empty() && self.is_complete && self.next_heartbeat <= now && has_streams() {
            dump::mark(&mut out, Kind::Complete, now);
        }
        if out.is_empty() {
            return Ok(());
        }
        self.next_heartbeat =
            now + self.followed.iter().map(|it| it.1 / 2).min().unwrap_or_default();
        self.file.append(&out)
    }

    /// Nothing is known of what happened in a table before it was followed.
    fn follow(&mut self, pools: &[&Pool], now: Time) {
        let mut followed = Vec::new();
        for pool in pools {
            for table in pool.bindings.tables(now) {
                table.track_for_disk(pool.saving_step());
                followed.push((table.serial, pool.saving_step()));
            }
        }
        if followed != self.followed {
            self.followed = followed;
            self.abandon_rewrite();
        }
    }

    fn needs_rewrite(&mut self, pools: &[&Pool], now: Time) -> bool {
        let Some(length) = self.file.length().filter(|_| self.is_complete) else { return true };
        if now < self.next_count && length <= self.limit(GROWTH) {
            return false;
        }
        // Most of a growing table's records are new keys, which a rewrite would not make fewer.
        self.count_keys(pools, now);
        length > self.limit(WORTHWHILE)
    }

    fn limit(&self, multiple: f64) -> u64 {
        let needed = self.keys * RECORD_BYTES as u64 + 2 * self.description.len() as u64;
        ((needed as f64 * multiple) as u64).max(LEAST_LIMIT)
    }

    fn count_keys(&mut self, pools: &[&Pool], now: Time) {
        self.keys = 0;
        for pool in pools {
            let tables = pool.bindings.tables(now);
            tables.for_each(|table| table.sweep(pool.lifetimes(now), |_| self.keys += 1));
        }
        let idle = pools.iter().map(|pool| *pool.settings.sessions.idle).min().unwrap_or_default();
        self.next_count = now + (idle / COUNTS).max(Duration::from_secs(1));
    }

    fn begin_rewrite(&mut self, pools: &[&Pool], now: Time) -> io::Result<()> {
        let mut out = Vec::new();
        self.rewrite_span = (now, now);
        self.file.begin_draft()?;
        self.rewrite = Some(Dump::begin(&mut out, pools, &self.description, now));
        self.file.add_to_draft(&out)
    }

    fn advance_rewrite(&mut self, last_block: Kind, now: Time) -> io::Result<()> {
        let (Some(dump), mut out) = (&mut self.rewrite, Vec::new()) else { return Ok(()) };
        self.rewrite_span.1 = now;
        if !dump.advance(&mut out, PIECE_BYTES, now) {
            return self.file.add_to_draft(&out);
        }
        Dump::end(&mut out, &self.description, last_block, now);
        self.file.add_to_draft(&out)?;
        self.file.replace_with_draft()?;
        (self.rewrite, self.is_complete) = (None, true);
        Ok(())
    }
}
