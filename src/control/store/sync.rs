//! Brings keys in step: reads their entries, lets the newer side win, and writes what is missing.
//!
//! No write is conditional on a version. Instead each change is announced on a stream, and every
//! replica that knows the key compares it again. So of two that cross, the newer is written last.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;

use redis::Value;

use super::entry::{Codec, Entry};
use super::session::{BATCH, Environment, Interruption, Session, despite_gaps};
use crate::balance::{Binding, BindingTable, Digest, Kind};

/// Stream entries, each a batch. A replica that falls further behind catches up by renewal.
const STREAM_LENGTH: usize = 1000;
const STREAM_LIFETIME_MS: u64 = 60_000;
const ENTRIES_PER_READ: usize = 20;

/// An entry's id, and its fields and values in turn.
type StreamEntry = (String, Vec<Vec<u8>>);

/// Why a key is compared with its entry.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Occasion {
    /// It has changed here.
    Change,
    /// It has changed elsewhere. That is no sign of life, so its entry is not renewed.
    Announcement,
    /// An earlier comparison could not be finished.
    Doubt,
    Renewal,
}

/// The keys that wait to be compared, and this replica's place in the stream.
#[derive(Default)]
pub(super) struct Synchronizer {
    in_doubt: BTreeSet<Digest>,
    last_read: Option<String>,
    own_announcements: HashSet<String>,
}

impl Synchronizer {
    /// Starts at the end of the stream. What came before is found by comparing the whole table.
    pub(super) async fn new(session: &Session<impl Environment>) -> Result<Self, Interruption> {
        let mut commands = redis::pipe();
        commands.cmd("XREVRANGE").arg(session.names.moves()).arg(&["+", "-", "COUNT", "1"]);
        let (mut last,): (Vec<StreamEntry>,) = session.send(&commands).await?;
        Ok(Self { last_read: last.pop().map(|(id, _)| id), ..Self::default() })
    }

    /// Compares the keys that other replicas have announced, and those that are in doubt.
    pub(super) async fn follow(
        &mut self,
        session: &Session<impl Environment>,
    ) -> Result<(), Interruption> {
        loop {
            let mut commands = redis::pipe();
            let after = format!("({}", self.last_read.as_deref().unwrap_or("0-0"));
            commands.cmd("XRANGE").arg(session.names.moves()).arg((
                after,
                "+",
                "COUNT",
                ENTRIES_PER_READ,
            ));
            let (entries,): (Vec<StreamEntry>,) = session.send_for_keys(&commands).await?;
            let (is_last, mut announced) = (entries.len() < ENTRIES_PER_READ, BTreeSet::new());
            for (id, fields) in entries {
                if !self.own_announcements.remove(&id) {
                    announced
                        .extend(fields.iter().step_by(2).filter_map(|field| Digest::parse(field)));
                }
                self.last_read = Some(id);
            }

            self.compare_digests(session, announced, Occasion::Announcement).await?;
            if is_last {
                self.own_announcements.clear();
                let in_doubt = std::mem::take(&mut self.in_doubt);
                return self.compare_digests(session, in_doubt, Occasion::Doubt).await;
            }
        }
    }

    pub(super) async fn compare_digests(
        &mut self,
        session: &Session<impl Environment>,
        digests: BTreeSet<Digest>,
        occasion: Occasion,
    ) -> Result<(), Interruption> {
        let pool = session.pool()?;
        for table in pool.bindings.tables(session.now()).filter(|table| table.is_shared()) {
            let keys = digests.iter().filter_map(|&digest| Some((digest, table.get(digest)?)));
            self.compare(session, table, keys.collect(), occasion).await?;
        }
        Ok(())
    }

    pub(super) async fn compare(
        &mut self,
        session: &Session<impl Environment>,
        table: &BindingTable,
        mut keys: Vec<(Digest, Binding)>,
        occasion: Occasion,
    ) -> Result<(), Interruption> {
        let at = session.pool()?.lifetimes(session.now());
        keys.retain(|(_, binding)| binding.is_remembered(at) && binding.kind != Kind::Pinned);
        for batch in keys.chunks(BATCH / 2) {
            tracing::trace!(
                pool = session.link.pool_name,
                keys = batch.len(),
                ?occasion,
                "comparing with the store"
            );
            let entries = read(session, batch, occasion).await?;
            self.correct(session, table, batch.iter().zip(entries), occasion).await?;
        }
        Ok(())
    }

    async fn correct(
        &mut self,
        session: &Session<impl Environment>,
        table: &BindingTable,
        keys: impl Iterator<Item = (&(Digest, Binding), Entry)>,
        occasion: Occasion,
    ) -> Result<(), Interruption> {
        let pool = session.pool()?;
        let codec = Codec::new(session, &pool);
        let (mut commands, mut news, mut writes) = (redis::pipe(), Vec::new(), Vec::new());
        for (&(digest, as_read), entry) in keys {
            let stored = codec.decode(&entry);
            // Only the location was read, and that is enough only if nothing has changed.
            let is_unchanged = || {
                stored.is_some_and(|stored| stored.backend == Some(as_read.backend))
                    && table.get(digest).is_some_and(|binding| binding.is_first)
            };
            if !reads_record(&as_read, occasion) && !is_unchanged() {
                self.in_doubt.insert(digest);
                continue;
            }
            let Some(binding) = pool.reconcile((table, digest), stored, codec.now) else {
                continue;
            };
            if binding.precedence() != as_read.precedence() {
                let others =
                    pool.bindings.links(codec.now).filter(|link| !Arc::ptr_eq(link, &session.link));
                others.for_each(|link| link.note_change(digest));
            }
            let renewed_as = match (occasion, stored) {
                (Occasion::Announcement | Occasion::Doubt, Some(stored)) => stored.kind,
                _ => as_read.kind,
            };
            let Some(correction) = codec.correction(&binding, &entry, renewed_as) else { continue };
            tracing::debug!(
                pool = pool.state.name,
                user = digest.short(),
                entry = correction.location,
                ?occasion,
                "wrote to the store"
            );
            let news_item = (digest.to_string(), correction.location.clone());
            let expected = codec.write(&mut commands, (digest, &entry), &correction);
            if correction.is_news || occasion == Occasion::Change {
                news.push(news_item.clone());
            }
            let overwrites = (!correction.gives_way(&entry)).then_some(news_item);
            writes.push((digest, expected, overwrites));
        }
        let replies: Vec<Value> = session.send_for_keys(&commands).await?;
        despite_gaps(self.announce(session, news).await)?;

        // Another replica has written these since they were read, and must hear if it was overwritten.
        writes.retain(|(_, expected, _)| {
            expected.iter().any(|(at, was)| replies.get(*at) != Some(was))
        });
        let mut overwritten = Vec::new();
        for (digest, _, overwrites) in writes {
            self.in_doubt.insert(digest);
            overwritten.extend(overwrites);
        }
        despite_gaps(self.announce(session, overwritten).await)
    }

    /// `news` are digests and locations. Call after the writes, so that whoever hears of one finds it.
    async fn announce(
        &mut self,
        session: &Session<impl Environment>,
        news: Vec<(String, String)>,
    ) -> Result<(), Interruption> {
        if news.is_empty() {
            return Ok(());
        }
        let (stream, mut commands) = (session.names.moves(), redis::pipe());
        commands.cmd("XADD").arg(&stream).arg(("MAXLEN", "~", STREAM_LENGTH, "*")).arg(news);
        commands.cmd("PEXPIRE").arg(stream).arg(STREAM_LIFETIME_MS);
        let (id, _): (String, Value) = session.send(&commands).await?;
        self.own_announcements.insert(id);
        Ok(())
    }
}

/// Most keys have never moved and have no record, so their renewal takes one command.
fn reads_record(binding: &Binding, occasion: Occasion) -> bool {
    occasion != Occasion::Renewal || !binding.is_first
}

async fn read(
    session: &Session<impl Environment>,
    keys: &[(Digest, Binding)],
    occasion: Occasion,
) -> Result<Vec<Entry>, Interruption> {
    let (lifetimes, mut commands) = (session.lifetimes(&*session.pool()?), redis::pipe());
    for (digest, binding) in keys {
        let record = reads_record(binding, occasion).then(|| session.names.record(*digest));
        for name in [session.names.location(*digest)].into_iter().chain(record) {
            match occasion {
                Occasion::Announcement | Occasion::Doubt => commands.cmd("GET").arg(name),
                _ => commands.cmd("GETEX").arg(name).arg(("PX", lifetimes.millis(binding.kind))),
            };
        }
    }
    let mut replies = session.send_for_keys::<Vec<Option<Vec<u8>>>>(&commands).await?.into_iter();
    let entry = |(_, binding): &(Digest, Binding)| Entry {
        location: replies.next().flatten(),
        record: reads_record(binding, occasion).then(|| replies.next()).flatten().flatten(),
        was_announced: occasion == Occasion::Announcement,
    };
    Ok(keys.iter().map(entry).collect())
}
